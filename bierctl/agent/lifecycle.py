"""Starting the agent, in the foreground or the background, and stopping it. One runs per network namespace."""

import fcntl
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from bierctl import process, runtime
from bierctl.errors import BierctlError


def remembered() -> dict[str, str | None]:
    """The domain file and the router's name that the last agent here ran with."""
    return _read("agent.json")


def _read(name: str) -> dict[str, str | None]:
    try:
        return dict(json.loads(Path(runtime.path(name)).read_text()))
    except (OSError, ValueError):
        return {}


def run_agent(
    config: str,
    router: str | None,
    ports: Mapping[str, str | None],
    log_file: str | None,
    on_ready: Callable[[], None],
    wait: bool = False,
    exact: bool = False,
) -> None:
    """`wait` and `exact` are the flags of `bierctl agent`."""
    import asyncio  # these are slow to import, and `attach` to a running agent needs none of them

    from bierctl.agent import footprint, logs, service
    from bierctl.agent.agent import Agent

    footprint.keep_small()
    runtime.make_directory(runtime.directory())
    lock = os.open(runtime.path(process.LOCK), os.O_CREAT | os.O_RDWR, 0o600)
    try:
        fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        pid = process.running_pid()
        raise BierctlError(f"an agent runs in this network namespace already; stop it first: kill {pid}") from None
    logs.configure(log_file)

    def remember(loaded: Path) -> None:
        Path(runtime.path("agent.json")).write_text(json.dumps({"config": str(loaded), "router": router}))

    async def main(ports: Mapping[str, str | None]) -> None:
        await Agent(router, log_file, remember).run(Path(config), ports, on_ready)

    try:
        if wait or exact:  # a file that is wrong must fail before any port is touched
            me = service.await_prefix(Path(config), router, notify_systemd if wait else None)
            if me is None:
                return
            if wait:
                service.expect_ports([name for name in ports if name not in me.edge])
        if exact:
            named, ports = ports, service.withdraw_others(ports, _read("named.json"))
            Path(runtime.path("named.json")).write_text(json.dumps(named))
        asyncio.run(main(ports))
    except PermissionError as error:
        raise BierctlError(f"{error.strerror}; the agent needs root with CAP_BPF, CAP_NET_ADMIN and more") from None
    except OSError as error:
        raise BierctlError(f"{error.strerror}; `bierctl doctor` says what this machine lacks") from None


def start_in_background(config: str, router: str | None, ports: Mapping[str, str | None]) -> None:
    """Returns once the new agent forwards, and raises its error if it does not get that far."""
    log_file = runtime.path("agent.log")
    is_first = not runtime.has_ports()
    reader, writer = os.pipe()
    settings = json.dumps([config, router, ports, log_file, writer])
    with open(log_file, "ab") as log, open(reader) as pipe:
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, settings],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[writer],
            cwd="/",
            start_new_session=True,
        )
        os.close(writer)
        try:
            verdict = pipe.read()
        except KeyboardInterrupt:
            child.terminate()
            child.wait()
            if is_first:
                release_ports([])
            raise
    if verdict != "ready":
        child.wait()
        last_words = Path(log_file).read_text(errors="replace").strip().rpartition("\n")[2]
        raise BierctlError(verdict or f"the agent ended with status {child.returncode} while starting: {last_words}")


def await_socket() -> bool:
    """Waits while an agent is starting or stopping. Returns whether one is there to talk to."""
    while process.running_pid() is not None:
        if reason := runtime.waiting_for():
            raise BierctlError(f"the agent is waiting: {reason}")
        with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
            probe.connect(runtime.path("agent.sock"))
            return True
        time.sleep(0.05)
    return False


def release_ports(names: list[str]) -> list[str]:
    """Without an agent: puts back the ports named, or with no name everything. Returns the core ports released."""
    from bierctl.kernel import stranded
    from bierctl.kernel.links import Links
    from bierctl.kernel.ports import Ports, require_core_ports

    links = Links()
    stranded.review(links)
    ports = Ports(links)
    core = list(ports.core_modes())
    if names:
        require_core_ports(names, core)
        ports.release(names)
        return names
    ports.release_all()
    return core


def remove_directory_if_unused() -> None:
    """Unless an agent runs or a port is still attached."""
    if process.running_pid() is None and not runtime.has_ports():
        shutil.rmtree(runtime.directory(), ignore_errors=True)


def notify_systemd(status: str | None = None) -> None:
    """Says that we have started, and what `systemctl status` is to show."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, suppress(OSError):
            sock.connect("\0" + address[1:] if address.startswith("@") else address)
            sock.send(b"READY=1" if status is None else f"READY=1\nSTATUS={status}".encode())


def _background_main() -> None:
    config, router, ports, log_file, writer = json.loads(sys.argv[1])

    def report(verdict: str) -> None:
        with suppress(OSError), open(writer, "w") as pipe:
            pipe.write(verdict)

    try:
        run_agent(config, router, ports, log_file, lambda: report("ready"))
    except BierctlError as error:
        report(str(error))
        sys.exit(2)


if __name__ == "__main__":
    _background_main()
