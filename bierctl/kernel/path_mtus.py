"""The path MTU to the far end of each tunnel.

Our datagrams come from no socket, so most kernels learn nothing from the ICMP errors that they draw. We read those
ourselves. What a route says, and what the kernel has learned from other traffic, counts as well.
"""

import select
import socket
import struct
import time
from collections.abc import Set
from contextlib import suppress
from ipaddress import ip_address

from bierctl.kernel import routes
from bierctl.wire.tlv import Address

_SECONDS_KEPT = 600  # RFC 1191 section 6.3, RFC 8201 section 4
_SECONDS_BETWEEN_LOOKS = 60
_LEAST = {4: 552, 6: 1280}  # as in the kernel, so that a forged error can do only so much harm
_SOL_RAW, _FILTER = 255, 1
_UNREACHABLE, _FRAGMENTATION_NEEDED, _PACKET_TOO_BIG = 3, 4, 2
_MOST_AT_ONCE = 256


def parse_error(packet: bytes, version: int) -> tuple[Address, Address, int] | None:
    """The source and destination of the packet that was too big, and the MTU. An IPv6 socket gives no IP header."""
    if version == 6:
        if len(packet) < 48 or packet[0] != _PACKET_TOO_BIG:
            return None
        return ip_address(packet[16:32]), ip_address(packet[32:48]), int.from_bytes(packet[4:8])
    icmp = packet[4 * (packet[0] & 0xF) :] if packet else b""
    if len(icmp) < 28 or tuple(icmp[:2]) != (_UNREACHABLE, _FRAGMENTATION_NEEDED):
        return None
    if int.from_bytes(icmp + bytes(len(icmp) % 2)) % 0xFFFF:  # a raw socket gets it before the kernel has checked
        return None
    return ip_address(icmp[20:24]), ip_address(icmp[24:28]), int.from_bytes(icmp[6:8])


class PathMtus:
    """`events` becomes readable when an error has come. Without tunnels there is no socket."""

    def __init__(self) -> None:
        self.events = select.epoll()
        self._socket: socket.socket | None = None
        self._prefix: Address | None = None
        self._ends: Set[Address] = frozenset()
        self._heard: dict[Address, tuple[int, float]] = {}  # the MTU, and until when it holds
        self.known: dict[Address, int] = {}
        self.look_again_at: float | None = None

    def track(self, prefix: Address, ends: Set[Address], source: Address | None, vrf: int) -> None:
        if (wanted := prefix if ends else None) != self._prefix:
            self._listen(wanted)
        now = time.monotonic()
        self._ends = ends
        self._heard = {end: heard for end, heard in self._heard.items() if heard[1] > now}
        said = dict(zip(ends, routes.path_mtus(list(ends), source, vrf), strict=True)) if ends else {}
        self.known = {end: max(mtu, _LEAST[end.version]) for end, mtu in said.items() if mtu}
        for end, (mtu, _) in self._heard.items():
            self.known[end] = min(mtu, self.known.get(end, mtu))
        self.look_again_at = now + _SECONDS_BETWEEN_LOOKS if self.known else None

    def read(self) -> bool:
        """Whether any MTU has gone down."""
        lowered = False
        with suppress(BlockingIOError):
            for _ in range(_MOST_AT_ONCE if self._socket else 0):
                assert self._socket and self._prefix
                error = parse_error(self._socket.recv(2048), self._prefix.version)
                if error and error[0] == self._prefix and (end := error[1]) in self._ends:
                    mtu = max(error[2], _LEAST[end.version])
                    if mtu < self.known.get(end, 1 << 16):
                        self._heard[end] = (mtu, time.monotonic() + _SECONDS_KEPT)
                        self.known = self.known | {end: mtu}
                        lowered = True
        return lowered

    def _listen(self, prefix: Address | None) -> None:
        if self._socket:
            self._socket.close()
        self._socket, self._prefix = None, None
        if prefix is None:
            return
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        if prefix.version == 4:
            sock = socket.socket(socket.AF_INET, kind, socket.IPPROTO_ICMP)
            sock.setsockopt(_SOL_RAW, _FILTER, struct.pack("i", ~(1 << _UNREACHABLE)))
        else:
            sock = socket.socket(socket.AF_INET6, kind, socket.IPPROTO_ICMPV6)
            sock.setsockopt(socket.IPPROTO_ICMPV6, _FILTER, struct.pack("8i", ~(1 << _PACKET_TOO_BIG), *[-1] * 7))
        self.events.register(sock, select.EPOLLIN)
        self._socket, self._prefix = sock, prefix
