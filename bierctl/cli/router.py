"""attach, detach, agent and reload."""

import os
from collections.abc import Iterator
from typing import Any

import click

from bierctl import process, runtime
from bierctl.agent import lifecycle
from bierctl.cli import options
from bierctl.cli.client import ask
from bierctl.cli.options import common, report

_mode = click.option(
    "--mode",
    type=click.Choice(["auto", "native", "generic", "tc"], case_sensitive=False),
    help="Native or generic XDP, or tc alone. Default: auto, which is native where that works, and else tc.",
)


def _settings(afresh: bool = False) -> tuple[str, str | None]:
    """A restart needs no flags: the last agent's still hold."""
    last = {} if afresh else lifecycle.remembered()
    config = options.config_path() or last.get("config") or runtime.DEFAULT_CONFIG
    return config, options.router_name() or (last.get("router") if config == last.get("config") else None)


def _warnings(status: dict[str, Any]) -> Iterator[str]:
    return (f"warning: {warning}" for warning in status["warnings"])


def _how(port: dict[str, Any]) -> str:
    if port["state"] == "missing":
        return "missing"
    if port["mode"] == "tc":
        return f"tc alone ({port['mode_reason']})"
    copies = f"; copies by tc, as {port['copies_reason']}" if port["copies"] == "tc" else ""
    return f"{port['mode']} XDP ({port['mode_reason']}){copies}"


@click.command()
@click.argument("ports", nargs=-1, required=True, metavar="IFACE...")
@_mode
@common(show=("config", "router", "json"))
def attach(ports: tuple[str, ...], mode: str | None) -> int:
    """Make these interfaces core ports, and start forwarding.

    Starts the agent in the background if this network namespace has none. Edge ports come from
    the domain file; name one with --mode to choose its mode.

    \b
    Examples:
      bierctl attach eth0 eth1
      bierctl attach eth0 --config domain.toml --mode tc
    """
    runtime.require_root("attach")
    with runtime.exclusive(runtime.directory()):
        try:
            if lifecycle.await_socket():
                status = ask("attach", ports=ports, mode=mode, config=options.config_path())
            else:
                lifecycle.start_in_background(*_settings(), dict.fromkeys(ports, mode))
                status = ask("status")
        finally:
            lifecycle.remove_directory_if_unused()

    def as_text(status: dict[str, Any]) -> Iterator[str]:
        for port in status["ports"]:
            if port["name"] in ports:
                yield f"{port['name']}: {_how(port)}"
        yield f"Forwarding as {status['router']['name']}; the agent has pid {status['agent']['pid']}."
        yield from _warnings(status)

    return report(status, as_text)


@click.command()
@click.argument("ports", nargs=-1, metavar="[IFACE]...")
@common()
def detach(ports: tuple[str, ...]) -> int:
    """Stop forwarding on these ports, or on all.

    With no name it also stops the agent and leaves nothing behind. It works when the agent is dead.

    \b
    Examples:
      bierctl detach eth1
      bierctl detach
    """
    runtime.require_root("detach")
    stops_agent = not ports and process.running_pid() is not None
    if not ports:
        process.stop_agent()  # another command may hold the lock while it waits for an agent that hangs
    with runtime.exclusive(runtime.directory()):
        try:
            if ports and lifecycle.await_socket():
                detached = ask("detach", ports=ports)["detached"]
            else:
                process.stop_agent()
                detached = lifecycle.release_ports(list(ports))
        finally:
            lifecycle.remove_directory_if_unused()
    message = f"Detached {', '.join(detached)}." if detached else "No core port was attached."
    return report({"detached": detached}, lambda _: [message + " The agent is stopped." * stops_agent])


@click.command()
@click.argument("ports", nargs=-1, metavar="[IFACE]...")
@_mode
@click.option("--wait", is_flag=True, help="Wait for ports and a BFR-prefix that are not there yet.")
@click.option("--exact", is_flag=True, help="Detach core ports that are not named, and reuse no earlier --config.")
@common(show=("config", "router"))
def agent(ports: tuple[str, ...], mode: str | None, wait: bool, exact: bool) -> int:
    """Run the agent in the foreground, as for systemd.

    It takes over the ports that carry bierctl's program already, and attaches those named.
    SIGHUP reloads. SIGTERM stops the agent, and the kernel goes on forwarding.

    \b
    Example:
      bierctl agent eth0 eth1
    """
    runtime.require_root("the agent")
    wait |= "NOTIFY_SOCKET" in os.environ  # a unit that was installed without the flag
    try:
        lifecycle.run_agent(*_settings(exact), dict.fromkeys(ports, mode), None, lifecycle.notify_systemd, wait, exact)
    finally:
        lifecycle.remove_directory_if_unused()
    return 0


@click.command()
@common(show=("config", "json"))
def reload() -> int:
    """Apply the domain file, without losing a packet.

    If the file is wrong, nothing changes.

    \b
    Example:
      bierctl check && bierctl reload
    """

    def as_text(status: dict[str, Any]) -> Iterator[str]:
        yield f"Reloaded {status['agent']['config']}{'; the program was compiled again' * status['recompiled']}."
        yield from _warnings(status)

    return report(ask("reload", config=options.config_path()), as_text)
