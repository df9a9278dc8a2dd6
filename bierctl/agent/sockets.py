"""The sockets that OAM leaves by, and that UDP replies arrive on."""

import socket
import struct
from functools import lru_cache
from ipaddress import ip_address

from bierctl.errors import BierctlError
from bierctl.kernel.bpf import Program
from bierctl.kernel.host import FORWARDER_PORT
from bierctl.kernel.netlink import SO_RCVBUFFORCE
from bierctl.oam.packets import Datagram, InBand
from bierctl.wire.tlv import Address

_SO_SNDBUFFORCE, _SO_ATTACH_BPF, _SO_BINDTOIFINDEX, _IP_FREEBIND = 32, 50, 62, 15
_RECEIVE_BUFFER = 64 << 20  # a limit, not an allocation: room for a reply from every BFR-id at once
_SEND_BUFFER = 16 << 20
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
# All zeros mark a frame as the agent's own; see struct source_mark in bpf/tc.h.
_MACS = bytes(12)

parse_address = lru_cache(maxsize=65536)(ip_address)


def bind_freely(sock: socket.socket, address: str, port: int) -> None:
    """Binds even while the address is not up yet, as `lo` is not in a new namespace."""
    sock.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
    sock.bind((address, port))


class OamSockets:
    def __init__(self, prefix: Address, port: int) -> None:
        self.endpoint = (prefix, port)
        self.udp = _nonblocking(_FAMILIES[prefix.version], socket.SOCK_DGRAM)
        try:
            self.udp.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, _RECEIVE_BUFFER)
            bind_freely(self.udp, str(prefix), port)
        except OSError as error:
            self.udp.close()
            raise BierctlError(
                f"cannot listen on UDP port {port} of {prefix}: {error.strerror}; free it, or set port under [oam]"
            ) from None
        self._frames = _nonblocking(socket.AF_PACKET, socket.SOCK_RAW)
        self._vrf = 0
        self._filter: Program | None = None
        self._by_version = {prefix.version: self.udp}
        self._last: tuple[Address | None, socket.socket, tuple[str, int]] = (None, self.udp, ("", 0))

    def protect(self, program: Program) -> None:
        if program is not self._filter:
            self.udp.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_BPF, program.fd)
            self._filter = program

    def use_vrf(self, ifindex: int) -> None:
        """Datagrams are then sent and received in that VRF, or with 0 in none."""
        if ifindex != self._vrf:
            self._vrf = ifindex
            for sock in self._by_version.values():
                sock.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, ifindex)

    def send(self, packet: InBand | Datagram) -> None:
        if isinstance(packet, InBand):
            frame = _MACS + struct.pack("!H", packet.ethertype) + packet.packet
            self._frames.sendto(frame, (FORWARDER_PORT, packet.ethertype))
            return
        if packet.to is not self._last[0]:
            version = packet.to.version
            if version not in self._by_version:  # a BFIR of the other IP version: the kernel picks our address
                self._by_version[version] = _nonblocking(_FAMILIES[version], socket.SOCK_DGRAM)
                self._by_version[version].setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, self._vrf)
            self._last = (packet.to, self._by_version[version], (str(packet.to), self.endpoint[1]))
        self._last[1].sendto(packet.payload, self._last[2])

    def close(self) -> None:
        for sock in (self._frames, *self._by_version.values()):
            sock.close()


def _nonblocking(family: socket.AddressFamily, kind: socket.SocketKind) -> socket.socket:
    sock = socket.socket(family, kind | socket.SOCK_NONBLOCK)
    sock.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BUFFER)
    return sock
