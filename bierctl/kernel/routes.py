"""The kernel's route to each BFR-prefix.

Each prefix is put to the kernel's own lookup, which returns the matching route with all its next
hops. Longest match, metrics, rules and nexthop objects are thus the kernel's business, and no copy
of the routing table is kept.
"""

import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from itertools import chain, count, takewhile
from typing import NamedTuple, TypeAlias

from bierctl.domain.bift import NextHop, Paths
from bierctl.kernel import netlink
from bierctl.wire.tlv import Address

RTMSG = struct.Struct("8BI")  # family, dst_len, src_len, tos, table, protocol, scope, type, flags
RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_MULTIPATH, RTA_TABLE, _RTA_VIA = 1, 4, 5, 9, 15, 18
_RTM_SETLINK, RTM_NEWROUTE, _RTM_GETROUTE = 19, 24, 26
_RTA_SRC, _RTA_PRIORITY, _RTA_METRICS, _RTAX_MTU = 2, 6, 8, 2
_RTA_NH_ID, RTM_NEWNEXTHOP, _RTM_GETNEXTHOP = 30, 104, 106
_NHA_ID, _NHA_GROUP, _NHA_OIF, _NHA_GATEWAY = 1, 2, 5, 6
_WHOLE_ROUTE = 0x3000  # RTM_F_FIB_MATCH and RTM_F_LOOKUP_TABLE
_FAMILIES = {4: (socket.AF_INET, 4), 6: (socket.AF_INET6, 16)}
_ATTRIBUTES_AT = netlink.HEADER.size + RTMSG.size
_DESTINATION_AT, _DESTINATION_TYPE = RTMSG.size + 8, struct.pack("H", RTA_DST)
_REQUEST, _DUMP_REQUEST, _GET_STRICT_CHK = 1, 0x301, 12
_RTN_UNICAST = 1
_RTNH_F_DEAD = 1
_NEXT_HOP = struct.Struct("HBBi")  # length, flags, weight, ifindex
_BATCH = 128
MAIN_TABLE = 254
_NO_CHANGE_TO_LOOPBACK = struct.pack("4xi8x", 1)
_Hops: TypeAlias = tuple[tuple[int, bytes], ...]  # ifindex and gateway


class Match(NamedTuple):
    paths: Paths
    table: int = 0
    length: int = -1
    metric: int = 0
    nexthop: int = 0  # an object's id, where nexthop_compat_mode is off and the route names nothing else


NO_MATCH = Match(())


def look_up(prefixes: Sequence[Address]) -> Iterator[Paths]:
    return (match.paths for match in matches(prefixes))


def matches(prefixes: Sequence[Address], source: Address | None = None, device: int = 0) -> Iterator[Match]:
    """As for a packet from `source`. With a VRF as `device` it is that VRF's route; with a port, the best over it."""
    hops_of = cache(_hops_of)
    for answer, prefix in _ask(prefixes, source, device, _WHOLE_ROUTE):
        match = parse_match(answer, prefix)
        yield match._replace(paths=_paths(hops_of(match.nexthop), prefix)) if match.nexthop else match


def path_mtus(prefixes: Sequence[Address], source: Address | None, device: int) -> Iterator[int]:
    """What a route says or the kernel has learned, else 0."""
    for answer, _ in _ask(prefixes, source, device, 0):
        metrics = netlink.attributes(answer, _ATTRIBUTES_AT).get(_RTA_METRICS, b"") if _is_unicast(answer) else b""
        yield netlink.number(netlink.attributes(metrics, 0).get(_RTAX_MTU, b""))


def _ask(
    prefixes: Sequence[Address], source: Address | None, device: int, flags: int
) -> Iterator[tuple[bytes, Address]]:
    heads = {version: _request_head(version, source, device, flags) for version in _FAMILIES}
    with netlink.open_socket(socket.NETLINK_ROUTE) as sock:
        for start in range(0, len(prefixes), _BATCH):
            batch = prefixes[start : start + _BATCH]
            sock.send(b"".join([heads[prefix.version] + prefix.packed for prefix in batch]))
            for prefix in batch:  # the kernel answers in order, with a route or an error
                yield sock.recv(65536), prefix


def _request_head(version: int, source: Address | None, device: int, flags: int) -> bytes:
    """All of a request but the destination's address."""
    family, size = _FAMILIES[version]
    own = source.packed if source and source.version == version else b""
    body = RTMSG.pack(family, 8 * size, 8 * len(own), 0, 0, 0, 0, 0, flags)
    body += struct.pack("HH", 4 + size, _RTA_SRC) + own if own else b""
    body += struct.pack("HHI", 8, _RTA_OIF, device) + struct.pack("HH", 4 + size, RTA_DST)
    return netlink.HEADER.pack(netlink.HEADER.size + len(body) + size, _RTM_GETROUTE, _REQUEST, 0, 0) + body


def destinations(protocol: int, ifindex: int) -> Iterator[Address]:
    return (network.network_address for network in networks(protocol, ifindex))


def networks(protocol: int, ifindex: int) -> Iterator[IPv4Network | IPv6Network]:
    """Of the routes that one protocol has over one link. The kernel filters, as the table may be huge."""
    with netlink.open_socket(socket.NETLINK_ROUTE) as sock:
        for family in (socket.AF_INET, socket.AF_INET6):
            _start_dump(sock, family, _RTA_OIF, ifindex, protocol)
            answers = chain.from_iterable(netlink.messages(sock.recv(65536)) for _ in count())
            for _, route in takewhile(lambda message: message[0] == RTM_NEWROUTE, answers):
                if route[0] == family and (address := netlink.attributes(route, RTMSG.size).get(RTA_DST)):
                    yield ip_network((address, route[1]))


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


def parse_match(answer: bytes, prefix: Address) -> Match:
    if not _is_unicast(answer):
        return NO_MATCH
    # Host routes differ in their destination, which follows the table. Without it few answers need parsing.
    route = answer[netlink.HEADER.size :]
    if route[_DESTINATION_AT + 2 : _DESTINATION_AT + 4] == _DESTINATION_TYPE:
        route = route[:_DESTINATION_AT] + route[_DESTINATION_AT + 4 + _FAMILIES[prefix.version][1] :]
    match, hops = _parse(route)
    return match if match.paths else match._replace(paths=_paths(hops, prefix))


def _paths(hops: _Hops, prefix: Address) -> Paths:
    """Without a gateway the prefix is on the link, and is its own next hop."""
    return _intern(tuple([(ifindex, gateway or prefix.packed) for ifindex, gateway in hops]))


def _hops_of(nexthop: int) -> _Hops:
    """Of a nexthop object, or of each member of a group."""
    with netlink.open_socket(socket.NETLINK_ROUTE) as sock:
        _send(sock, _RTM_GETNEXTHOP, _REQUEST, struct.pack("8xHHI", 8, _NHA_ID, nexthop))
        kind, body = next(netlink.messages(sock.recv(65536)))
    found = netlink.attributes(body, 8) if kind == RTM_NEWNEXTHOP else {}
    if _NHA_OIF in found:
        return ((netlink.number(found[_NHA_OIF]), found.get(_NHA_GATEWAY, b"")),)
    return tuple(hop for (member,) in struct.iter_unpack("I4x", found.get(_NHA_GROUP, b"")) for hop in _hops_of(member))


def _is_unicast(answer: bytes) -> bool:
    is_route = len(answer) >= _ATTRIBUTES_AT and netlink.HEADER.unpack_from(answer)[1] == RTM_NEWROUTE
    return is_route and answer[netlink.HEADER.size + 7] == _RTN_UNICAST


@lru_cache(maxsize=1024)
def _parse(route: bytes) -> tuple[Match, _Hops]:
    """The match lacks its paths where they depend on the prefix."""
    found, nexthop = netlink.attributes(route, RTMSG.size), 0
    if _RTA_MULTIPATH in found:
        hops = _multipath(found[_RTA_MULTIPATH])
    elif _RTA_NH_ID in found and _RTA_OIF not in found:
        hops, nexthop = (), netlink.number(found[_RTA_NH_ID][:4])
    else:
        hops = ((netlink.number(found.get(_RTA_OIF, b"")), _gateway(found)),)
    hops = tuple(hop for hop in hops if len(hop[1]) in (0, 4, 16))
    table, metric = (netlink.number(found.get(kind, b"")) for kind in (RTA_TABLE, _RTA_PRIORITY))
    return Match(_intern(hops) if all(gateway for _, gateway in hops) else (), table, route[1], metric, nexthop), hops


def _gateway(found: dict[int, bytes]) -> bytes:
    return found.get(_RTA_GATEWAY) or found.get(_RTA_VIA, b"")[2:]


def _multipath(data: bytes) -> _Hops:
    hops, offset = [], 0
    while offset + _NEXT_HOP.size <= len(data):
        length, flags, _, ifindex = _NEXT_HOP.unpack_from(data, offset)
        if not flags & _RTNH_F_DEAD:
            hops.append((ifindex, _gateway(netlink.attributes(data[offset : offset + length], _NEXT_HOP.size))))
        offset += max(_NEXT_HOP.size, length + 3 & ~3)
    return tuple(hops)


@lru_cache(maxsize=1024)
def _intern(hops: _Hops) -> Paths:
    """Ordered by address first, so that ECMP does not depend on the order in which routes were added."""
    return tuple(NextHop(ifindex, ip_address(gateway)) for gateway, ifindex in sorted({hop[::-1] for hop in hops}))
