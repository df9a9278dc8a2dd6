"""The kernel's route to each BFR-prefix.

Each prefix is put to the kernel's own lookup, which returns the matching route with all its next
hops. Longest match, metrics, rules and nexthop objects are thus the kernel's business, and no copy
of the routing table is kept.
"""

import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from ipaddress import ip_address
from itertools import chain, count, takewhile

from bierctl.domain.bift import NextHop, Paths
from bierctl.kernel import netlink
from bierctl.wire.tlv import Address

RTMSG = struct.Struct("8BI")  # family, dst_len, src_len, tos, table, protocol, scope, type, flags
RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_MULTIPATH, RTA_TABLE, _RTA_VIA = 1, 4, 5, 9, 15, 18
_RTM_SETLINK, RTM_NEWROUTE, _RTM_GETROUTE = 19, 24, 26
_RTM_F_FIB_MATCH = 0x2000
_REQUEST, _DUMP_REQUEST, _GET_STRICT_CHK = 1, 0x301, 12
_RTN_UNICAST = 1
_RTNH_F_DEAD = 1
_NEXT_HOP = struct.Struct("HBBi")  # length, flags, weight, ifindex
_BATCH = 128
MAIN_TABLE = 254
_NO_CHANGE_TO_LOOPBACK = struct.pack("4xi8x", 1)


def _request_head(family: int, size: int) -> bytes:
    body = RTMSG.pack(family, 8 * size, 0, 0, 0, 0, 0, 0, _RTM_F_FIB_MATCH) + struct.pack("HH", 4 + size, RTA_DST)
    return netlink.HEADER.pack(netlink.HEADER.size + len(body) + size, _RTM_GETROUTE, _REQUEST, 0, 0) + body


_HEADS = {4: _request_head(socket.AF_INET, 4), 6: _request_head(socket.AF_INET6, 16)}


def look_up(prefixes: Sequence[Address]) -> Iterator[Paths]:
    with netlink.open_socket(socket.NETLINK_ROUTE) as sock:
        for start in range(0, len(prefixes), _BATCH):
            batch = prefixes[start : start + _BATCH]
            sock.send(b"".join([_HEADS[prefix.version] + prefix.packed for prefix in batch]))
            for prefix in batch:  # the kernel answers in order, with a route or an error
                yield _paths(sock.recv(65536), prefix)


def destinations(protocol: int, ifindex: int) -> Iterator[Address]:
    """Of the routes that one protocol has over one link. The kernel filters, as the table may be huge."""
    with netlink.open_socket(socket.NETLINK_ROUTE) as sock:
        for family in (socket.AF_INET, socket.AF_INET6):
            _start_dump(sock, family, _RTA_OIF, ifindex, protocol)
            answers = chain.from_iterable(netlink.messages(sock.recv(65536)) for _ in count())
            for _, route in takewhile(lambda message: message[0] == RTM_NEWROUTE, answers):
                if route[0] == family and (address := netlink.attributes(route, RTMSG.size).get(RTA_DST)):
                    yield ip_address(address)


def wait_for_writers(ipv6_tables: Iterable[int]) -> None:
    """Returns once the changes that have been announced have been made.

    A lookup takes no lock, and can overtake a writer: the kernel announces that it deletes an IPv4 route, or adds an
    IPv6 one, before it is done. So we queue for the writers' locks, with requests that do nothing. Setting a link takes
    the RTNL lock. IPv6 routes no longer need that on newer kernels, but the first step of a dump takes their table's.
    """
    with netlink.open_socket(socket.NETLINK_ROUTE) as sock:
        _send(sock, _RTM_SETLINK, _REQUEST, _NO_CHANGE_TO_LOOPBACK)
    for table in ipv6_tables:
        with netlink.open_socket(socket.NETLINK_ROUTE) as sock:
            _start_dump(sock, socket.AF_INET6, RTA_TABLE, table)


def _start_dump(sock: socket.socket, family: int, attribute: int, value: int, protocol: int = 0) -> None:
    sock.setsockopt(netlink.SOL_NETLINK, _GET_STRICT_CHK, 1)
    body = RTMSG.pack(family, 0, 0, 0, 0, protocol, 0, 0, 0) + struct.pack("HHI", 8, attribute, value)
    _send(sock, _RTM_GETROUTE, _DUMP_REQUEST, body)


def _send(sock: socket.socket, kind: int, flags: int, body: bytes) -> None:
    sock.send(netlink.HEADER.pack(netlink.HEADER.size + len(body), kind, flags, 0, 0) + body)


def _paths(answer: bytes, prefix: Address) -> Paths:
    if netlink.HEADER.unpack_from(answer)[1] != RTM_NEWROUTE or answer[netlink.HEADER.size + 7] != _RTN_UNICAST:
        return ()
    found = netlink.attributes(answer, netlink.HEADER.size + RTMSG.size)
    if _RTA_MULTIPATH in found:
        hops = _multipath(found[_RTA_MULTIPATH])
    else:
        hops = ((int.from_bytes(found.get(_RTA_OIF, b""), "little"), _gateway(found)),)
    # Without a gateway the prefix is on the link, and is its own next hop.
    return _intern(tuple([(ifindex, gateway or prefix.packed) for ifindex, gateway in hops]))


def _gateway(found: dict[int, bytes]) -> bytes:
    return found.get(_RTA_GATEWAY) or found.get(_RTA_VIA, b"")[2:]


@lru_cache(maxsize=1024)
def _multipath(data: bytes) -> tuple[tuple[int, bytes], ...]:
    hops, offset = [], 0
    while offset < len(data):
        length, flags, _, ifindex = _NEXT_HOP.unpack_from(data, offset)
        if not flags & _RTNH_F_DEAD:
            hops.append((ifindex, _gateway(netlink.attributes(data[offset : offset + length], _NEXT_HOP.size))))
        offset += length + 3 & ~3
    return tuple(hops)


@lru_cache(maxsize=1024)
def _intern(hops: tuple[tuple[int, bytes], ...]) -> Paths:
    """Ordered by address first, so that ECMP does not depend on the order in which routes were added."""
    return tuple(NextHop(ifindex, ip_address(gateway)) for gateway, ifindex in sorted({hop[::-1] for hop in hops}))
