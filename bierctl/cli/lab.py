"""lab up, down, exec, page, fault and heal."""

import os
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bierctl import runtime
from bierctl.cli import options
from bierctl.cli.text import counted, table
from bierctl.errors import BierctlError

if TYPE_CHECKING:
    from bierctl.lab.lab import Lab

_KINDS = ("missing-route", "black-hole", "wrong-label", "wrong-mask", "duplicate", "loop", "ecmp-member")
_WIRE_KINDS = ("lossy", "mtu")


def _the_lab() -> "Lab":
    from bierctl.lab.lab import Lab

    runtime.require_root("the lab")
    return Lab(click.get_current_context().obj)


@click.group()
@click.option("--name", default="lab", envvar="BIERCTL_LAB", help="For several labs at once. Also $BIERCTL_LAB.")
@click.pass_context
def lab(ctx: click.Context, name: str) -> None:
    """Run a whole domain in network namespaces on this machine.

    \b
    Example:
      bierctl lab up
      bierctl lab fault black-hole fra
      bierctl lab exec ams -- bierctl trace
      bierctl lab heal
      bierctl lab down
    """
    ctx.obj = name


@lab.command()
@click.argument("file", required=False)
@click.option("--mode", type=click.Choice(["auto", "native", "generic", "tc"]), default="auto", help="As for attach.")
@click.option(
    "--mtu", type=click.IntRange(1280, 9216), help="Of every link. Default: 1500, less the headers at the edge."
)
@click.option("--no-routes", is_flag=True, help="Install no routes, so as to run a routing daemon.")
@options.common()
def up(file: str | None, mode: str, mtu: int | None, no_routes: bool) -> int:
    """Build the domain of FILE, or the built-in one.

    FILE is a domain file with [lab] links. The lab assigns the link addresses, and puts a host
    behind each edge port.

    \b
    Examples:
      bierctl lab up
      bierctl lab up examples/double-diamond.toml
    """
    from bierctl.lab import frr
    from bierctl.lab.lab import BUILTIN

    the_lab = _the_lab()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    out = sys.stderr if options.wants_json() else sys.stdout
    the_lab.up(Path(file or BUILTIN), lambda line: print(line, file=out, flush=True), mode, mtu, not no_routes)

    topology, domain = the_lab.topology, the_lab.domain
    routers = [
        {
            "name": name,
            "namespace": namespace,
            "config": str(the_lab.config_of(name)),
            "prefix": str(domain.routers[name].prefix),
            "bfr_ids": list(domain.routers[name].bfr_ids.values()),
            "ports": topology.core_ports(name),
            "neighbors": list(dict.fromkeys(far.node for _, far in topology.adjacencies(name))),
            "hosts": [f"{name}/{port}" for port in domain.routers[name].edge],
        }
        | ({"frr": str(frr.home(the_lab.directory, topology, name))} if domain.lab_igp == "ospf" else {})
        for name, namespace in topology.namespaces.items()
        if name in domain.routers
    ]
    ip_routers = [{"name": n, "namespace": ns} for n, ns in topology.namespaces.items() if n in domain.lab_ip_routers]
    return options.report({"config": str(the_lab.config), "routers": routers, "ip_routers": ip_routers}, _describe)


def _describe(document: dict[str, Any]) -> Iterator[str]:
    import shlex

    routers = document["routers"]
    lists = ("bfr_ids", "neighbors", "hosts")
    rows = ([each["name"], each["prefix"], *(", ".join(map(str, each[k])) or None for k in lists)] for each in routers)
    yield ""
    yield from table(["ROUTER", "PREFIX", "BFR-ID", "NEIGHBORS", "HOSTS"], rows)
    if document["ip_routers"]:
        yield f"\nIP routers, which know no BIER: {', '.join(each['name'] for each in document['ip_routers'])}"
    first = next((each for each in routers if each["bfr_ids"]), routers[0])
    yield f"\nThe lab is up. Try: bierctl lab exec {shlex.quote(first['name'])} -- bierctl ping -c 3"


@lab.command()
@options.common()
def down() -> int:
    """Remove the lab, however far `up` got.

    \b
    Example:
      bierctl lab down
    """
    removed = _the_lab().down()
    message = f"The lab is down; {counted(removed, 'namespace')} removed." if removed else "No lab was up."
    return options.report({"namespaces_removed": removed}, lambda _: [message])


@lab.command("exec", context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False})
@click.argument("router")
@click.argument("command", nargs=-1, type=click.UNPROCESSED, metavar="-- COMMAND...")
def exec_(router: str, command: tuple[str, ...]) -> None:
    """Run a command on a router, with $BIERCTL_CONFIG set.

    ROUTER/PORT names the host behind an edge port. The exit status is the command's.

    \b
    Examples:
      bierctl lab exec ams -- bierctl ping -c 3
      bierctl lab exec vie/edge0 -- ip address
    """
    command = command[1:] if command[:1] == ("--",) else command
    if not command:
        raise click.UsageError("name a command, as in: bierctl lab exec ams -- bierctl status")
    the_lab = _the_lab()
    argv, environment = the_lab.command(the_lab.node(router), *command)
    if not shutil.which(command[0], path=environment["PATH"]):
        raise BierctlError(f"{command[0]!r}: no such command")
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and the command would inherit that
    os.execvpe(argv[0], argv, environment)


@lab.command()
@click.argument("where", metavar="ROUTER")
@click.option("--port", type=click.IntRange(1, 65535), help="On this machine's loopback. Default: any that is free.")
@options.common()
def page(where: str, port: int | None) -> int:
    """Let this machine's browser open a router's page, until Ctrl-C.

    It relays a port on the loopback to the router's HTTP port, so /metrics and /probe are there too.

    \b
    Example:
      bierctl lab page ams --port 8080
    """
    from bierctl.lab.relay import Relay

    the_lab = _the_lab()
    if (name := the_lab.node(where)) not in the_lab.domain.routers:
        raise BierctlError(f"{name} runs no agent; name a BIER router")
    if the_lab.domain.metrics is None:
        raise BierctlError('the lab\'s agents serve no HTTP; take metrics = "off" out of [agent]')
    relay = Relay(the_lab.topology.namespaces[name], the_lab.domain.metrics, port or 0)
    with relay, suppress(KeyboardInterrupt):
        line = f"The page of {name} is at {relay.url} until you press Ctrl-C."
        options.report({"router": name, "url": relay.url}, lambda _: [line])
        sys.stdout.flush()
        relay.serve_forever(poll_interval=3600)
    return 0


@lab.command()
@click.argument("kind", type=click.Choice(_KINDS + _WIRE_KINDS, case_sensitive=False), metavar="KIND")
@click.argument("where", metavar="ROUTER")
@click.argument("argument", required=False, metavar="[ARG]")
@click.option("--percent", type=float, metavar="P", help="For lossy: how much is lost, up to 100. Default: 10.")
@click.option("--data-only", is_flag=True, help="For lossy: spare probes, replies and plain IP.")
@click.option("--mtu", type=click.IntRange(68, 9216), help="For mtu: what the link really carries. Default: 1400.")
@options.common()
def fault(
    kind: str,
    where: str,
    argument: str | None,
    percent: float | None = None,
    data_only: bool = False,
    mtu: int | None = None,
) -> int:
    """Break a router or a link, for `bierctl trace` or `bierctl loss` to find.

    \b
    KIND           ARG         what happens
    missing-route  a BFER      the route to it becomes unreachable
    loop           a BFER      the route to it points backwards
    wrong-mask     a BFER      its bit moves to another neighbour's F-BM in the kernel
    black-hole     a neighbour frames to it get a wrong MAC address; without ARG, to all onward ones
    wrong-label    a neighbour labels to it are one too high
    duplicate      a neighbour the link to it delivers each frame twice
    ecmp-member    a neighbour a black hole on one of several equal-cost links
    lossy          a neighbour the link or tunnel to it loses frames at random, in that direction
    mtu            a neighbour the link or tunnel to it silently loses frames above a size

    A BFER in place of a neighbour stands for the neighbour that leads to it. Without ARG, the fault
    hits what lies behind ROUTER, as seen from the file's first BFER. lossy and mtu need ARG, and
    take IP routers too; between two BIER routers they put ROUTER's port into tc mode.

    \b
    Examples:
      bierctl lab fault wrong-label bru fra
      bierctl lab fault lossy bru fra --percent 2
    """
    from bierctl.lab import faults, wires
    from bierctl.oam.diagnosis import Kind

    if (percent is not None or data_only) and kind != "lossy":
        raise click.UsageError("--percent and --data-only go with the kind lossy")
    if mtu is not None and kind != "mtu":
        raise click.UsageError("--mtu goes with the kind mtu")
    if percent is not None and not 0 <= percent <= 100:
        raise click.UsageError(f"--percent is from 0 to 100, not {percent:g}")
    if kind not in _WIRE_KINDS:
        message = faults.cause(_the_lab(), Kind(kind), where, argument)
    elif argument is None:
        raise click.UsageError(f"name both ends of the link, as in: bierctl lab fault {kind} bru fra")
    else:
        lossy = wires.Flaw(10 if percent is None else percent, data_only)
        message = wires.impair(_the_lab(), where, argument, lossy if kind == "lossy" else wires.Flaw(mtu=mtu or 1400))
    return options.report({"kind": kind, "router": where, "message": message}, lambda _: [message])


@lab.command()
@options.common()
def heal() -> int:
    """Undo every fault, and say what each lossy link has lost.

    \b
    Example:
      bierctl lab heal
    """
    from bierctl.lab import faults, wires

    the_lab = _the_lab()
    links = wires.mend(the_lab)
    healed = list(dict.fromkeys([*(each["from"] for each in links), *faults.heal(the_lab)]))
    lines = [f"From {x['from']} to {x['to']}, {x['lost']} of {counted(x['frames'], 'frame')} were lost." for x in links]
    lines.append(f"Healed {', '.join(healed)}." if healed else "No fault to heal.")
    return options.report({"healed": healed, "links": links}, lambda _: lines)
