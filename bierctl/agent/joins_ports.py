"""The ports on which the agent speaks IGMP and MLD: keeps their sockets, and reads them in short turns."""

import asyncio
import logging
import socket
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping

from bierctl.agent.logs import LimitedLog
from bierctl.agent.view import View
from bierctl.domain.joins import JoinSettings
from bierctl.joins.edge import Link
from bierctl.kernel.host import FORWARDER_PORT, HOST_PORT
from bierctl.kernel.report_sockets import RateLimiter, ReportSockets
from bierctl.wire.errors import Malformed
from bierctl.wire.igmp_packet import Packet, decode_packet

log = LimitedLog(logging.getLogger(__name__))
SECONDS_PER_TURN = 0.001
_SHARE, _SHARE_WITHOUT_LIMITER = 0.25, 0.05  # of our time, that a socket with a backlog gets


class EdgeSockets:
    """bier0 is spoken to through its far end."""

    def __init__(self, hear: Callable[[str, Packet], None], after_turn: Callable[[], None]) -> None:
        self._hear, self._after_turn = hear, after_turn
        self._loop = asyncio.get_running_loop()
        self._open: dict[str, ReportSockets] = {}
        self._wanted: tuple[frozenset[int], RateLimiter | None, tuple[int, int]] = (frozenset(), None, (0, 0))
        self.refused: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def configure(self, sizes: Collection[int], limiter: RateLimiter | None, settings: JoinSettings | None) -> None:
        wanted = (frozenset(sizes), limiter, (settings.report_rate, settings.report_burst) if settings else (0, 0))
        if wanted != self._wanted:
            self.close()
            self._wanted = wanted

    def follow(self, view: View, names: Collection[str]) -> Mapping[str, Link]:
        """Opens and closes sockets, and says what is true of each port that has them."""
        links = {port.link.name: port.link for port in view.ports} if names else {}
        present = {name: links[device] for name in names if (device := _device(name)) in links}
        for name, sockets in list(self._open.items()):
            if name not in present or present[name].ifindex != sockets.ifindex:
                self._close(name)
        for name in present.keys() - self._open.keys():
            self._start(name, present[name].ifindex)
        return {name: _link(view, name, present[name].up, present[name].mac) for name in self._open}

    def send(self, name: str, packet: Packet) -> None:
        try:
            if sockets := self._open.get(name):
                sockets.send(packet.encode(), packet.mac)
        except OSError as error:
            log.warn("joins: sending", f"on {name}: {error.strerror}")

    def count(self) -> None:
        """Brings the kernel's refusals into `refused`."""
        for name, sockets in self._open.items():
            self.refused[name]["rate_limit"] += sockets.take_refused()

    def close(self) -> None:
        for name in list(self._open):
            self._close(name)

    def _start(self, name: str, ifindex: int) -> None:
        sizes, limiter, limits = self._wanted
        try:
            sockets = ReportSockets(_device(name), ifindex, sizes, limiter)
        except OSError as error:  # it has just gone, and the next view will say so
            log.warn("joins: listening", f"on {name}: {error.strerror}")
            return
        if limiter:
            limiter.limit(ifindex, *limits)
        self._open[name] = sockets
        for sock in sockets.sockets:
            self._watch(name, sock)

    def _close(self, name: str) -> None:
        sockets = self._open.pop(name)
        self.refused[name]["rate_limit"] += sockets.take_refused()
        for sock in sockets.sockets:
            self._loop.remove_reader(sock)
        sockets.close()

    def _watch(self, name: str, sock: socket.socket) -> None:
        if sock.fileno() >= 0:
            self._loop.add_reader(sock, self._read, name, sock)

    def _read(self, name: str, sock: socket.socket) -> None:
        sockets, began = self._open[name], time.thread_time()
        while (data := sockets.receive(sock)) is not None:
            try:
                if packet := decode_packet(data):
                    self._hear(name, packet)
            except Malformed:
                self.refused[name]["malformed"] += 1
            if time.thread_time() - began > SECONDS_PER_TURN:
                break
        self._after_turn()
        if data is not None:
            share = _SHARE if self._wanted[1] else _SHARE_WITHOUT_LIMITER
            self._loop.remove_reader(sock)
            self._loop.call_later((time.thread_time() - began) * (1 / share - 1), self._watch, name, sock)


def _device(name: str) -> str:
    return FORWARDER_PORT if name == HOST_PORT else name


def _link(view: View, name: str, up: bool, mac: bytes) -> Link:
    """IGMP may come from no address. MLD may not, so a port without one takes what its MAC address would give it."""
    addresses = [own.ip for own in view.edges[name].addresses] if name in view.edges else []
    ipv4 = next((each.packed for each in addresses if each.version == 4), bytes(4))
    made_up = b"\xfe\x80" + bytes(6) + bytes([mac[0] ^ 2]) + mac[1:3] + b"\xff\xfe" + mac[3:]
    return Link(
        up, ipv4, next((each.packed for each in addresses if each.version == 6 and each.is_link_local), made_up)
    )
