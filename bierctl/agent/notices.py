"""Acts on what the kernel notices about packets that it drops: logs a wrong version, and answers Packet Too Big."""

import asyncio
import logging
import socket
import struct
from ipaddress import IPv6Address

from bierctl.agent.logs import LimitedLog
from bierctl.agent.parts import Part
from bierctl.agent.view import View
from bierctl.kernel import layout
from bierctl.kernel.host import FORWARDER_PORT, HOST_PORT
from bierctl.kernel.ring import Ring

log = LimitedLog(logging.getLogger(__name__))
_NOTICE = struct.Struct("III")
assert _NOTICE.size == layout.Notice.packet.offset
_PACKET_TOO_BIG = struct.Struct("!BxxxI")  # the kernel fills in the checksum
_ICMPV6_TOO_BIG = 2


class Notices(Part):
    _ring: Ring | None = None

    async def configure(self, view: View) -> None:
        if self._ring is None:
            self._ring = Ring(self.core.shared.notices)
            asyncio.get_running_loop().add_reader(self._ring, self._read, self._ring)

    def _read(self, ring: Ring) -> None:
        names = {port.link.ifindex: port.link.name for port in self.core.view.ports}
        for record in ring.read(64):
            ifindex, kind, mtu = _NOTICE.unpack_from(record)
            port, packet = names.get(ifindex, str(ifindex)), record[_NOTICE.size :]
            if kind == layout.NoticeKind.BAD_VERSION:
                log.warn("bad_version", f"dropped a packet of BIER version {packet[4] & 0xF} on {port}")
            else:
                _answer_too_big(HOST_PORT if port == FORWARDER_PORT else port, packet, mtu)


def _answer_too_big(port: str, packet: bytes, mtu: int) -> None:
    """Multicast gets this error, though no other (RFC 4443 section 2.4). The kernel has limited their rate."""
    source = IPv6Address(packet[8:24])
    if source.is_unspecified or source.is_multicast:
        return
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_ICMPV6) as sock:
            if port != HOST_PORT:  # the answer belongs in the port's VRF, and on its link
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, port.encode())
            sock.sendto(_PACKET_TOO_BIG.pack(_ICMPV6_TOO_BIG, mtu) + packet, (str(source), 0))
    except OSError as error:
        log.warn("ingress_too_big", f"cannot tell {source} on {port} to keep within {mtu} bytes: {error.strerror}")
