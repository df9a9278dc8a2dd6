"""Raw netlink, for the two hot spots: route lookups and the stream of events.

pyroute2 does all else. It needs hundreds of microseconds to parse a message, which is too slow for
65,535 BFR-prefixes, or for the events of a router that also carries a full BGP table.
"""

import socket
import struct
import sys
from collections.abc import Iterable, Iterator

HEADER = struct.Struct("IHHII")  # length, type, flags, sequence, port
SOL_NETLINK = 270
SO_RCVBUFFORCE = 33
_ADD_MEMBERSHIP = 1
_ATTRIBUTE = struct.Struct("HH")


def open_socket(protocol: int, groups: Iterable[int] = ()) -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
    sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 4 << 20)
    sock.bind((0, 0))
    for group in groups:
        sock.setsockopt(SOL_NETLINK, _ADD_MEMBERSHIP, group)
    return sock


def messages(datagram: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and the body of each message."""
    offset = 0
    while offset + HEADER.size <= len(datagram):
        length, kind, _, _, _ = HEADER.unpack_from(datagram, offset)
        yield kind, datagram[offset + HEADER.size : offset + length]
        offset += max(HEADER.size, length + 3 & ~3)


def number(value: bytes) -> int:
    """Of an attribute; 0 if it is empty."""
    return int.from_bytes(value, sys.byteorder)


def attributes(body: bytes, offset: int) -> dict[int, bytes]:
    found = {}
    while offset + 4 <= len(body):
        length, kind = _ATTRIBUTE.unpack_from(body, offset)
        found[kind & 0x3FFF] = body[offset + 4 : offset + length]
        offset += max(4, length + 3 & ~3)
    return found
