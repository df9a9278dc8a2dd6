"""What an agent does before it starts as a service: it waits for what comes late at boot, and obeys its settings."""

import logging
import os
import select
import signal
import socket
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from bierctl import runtime
from bierctl.domain.load import load_domain
from bierctl.domain.model import Domain, Router
from bierctl.errors import BierctlError
from bierctl.kernel import netlink
from bierctl.kernel.events import drain
from bierctl.kernel.links import Links
from bierctl.kernel.ports import Ports
from bierctl.kernel.prefix_loan import own_addresses

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LOOKS = 0.25
_ADDRESS_GROUPS = (5, 9)  # IPv4 and IPv6
_SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP}


def await_prefix(path: Path, name: str | None, tell: Callable[[str], None] | None) -> Router | None:
    """The router that this machine is, or None if we were told to stop. Without `tell` it does not wait."""
    written, domain = _written(path), load_domain(path)
    with ExitStack() as waiting:
        events = waiting.enter_context(netlink.open_socket(socket.NETLINK_ROUTE, _ADDRESS_GROUPS))
        links = Links()
        waiting.callback(links.netlink.close)
        try:
            return _identify(domain, links, name)
        except BierctlError as error:
            if tell is None or name is not None:
                raise
            blocked = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
            waiting.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)
            note = Path(runtime.path("waiting"))
            note.write_text(f"{os.getpid()}\n{error}")
            waiting.callback(note.unlink)
            log.warning("waiting: %s", error)
            tell(f"waiting: {error}")  # the rest of the boot, which may bring the prefix, must go on
            waiting.callback(tell, "")
        while (got := signal.sigtimedwait(_SIGNALS, _SECONDS_BETWEEN_LOOKS)) is None or got.si_signo == signal.SIGHUP:
            if select.select([events], [], [], 0)[0]:
                drain(events)
                links.refresh_addresses()
            with suppress(BierctlError):
                if written != (written := _written(path)):  # it may be the file that was wrong
                    domain = load_domain(path)
                return _identify(domain, links, None)
    return None


def expect_ports(names: Collection[str]) -> None:
    """Those that are missing become core ports as they would if they had vanished: they are attached when they come."""
    links = Links()
    with links.netlink:
        if missing := [name for name in names if links.named(name) is None]:
            Ports(links).expect(missing)


def withdraw_others(named: Mapping[str, str | None], last_named: Mapping[str, str | None]) -> dict[str, str | None]:
    """Undoes what the service's settings no longer say. Returns the ports to start with, and their modes.

    Settings that name no port leave those that were attached by hand, and a mode that was chosen by hand stays too.
    """
    links = Links()
    with links.netlink:
        ports = Ports(links)
        ports.release([name for name in ports.core_modes() if name not in named and (named or name in last_named)])
    return {name: mode or ("auto" if last_named.get(name) else None) for name, mode in named.items()}


def _identify(domain: Domain, links: Links, name: str | None) -> Router:
    return domain.identify(own_addresses(links), name)


def _written(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_mtime_ns
    return None
