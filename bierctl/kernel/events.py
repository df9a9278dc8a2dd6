"""Netlink events, boiled down to what must be looked at again. The state itself is always read afresh."""

import errno
import socket
import struct
from dataclasses import dataclass, field
from ipaddress import ip_address

from bierctl.domain.bift import NextHop
from bierctl.kernel import netlink
from bierctl.kernel.links import is_up
from bierctl.kernel.routes import MAIN_TABLE, RTA_DST, RTA_TABLE, RTM_NEWROUTE, RTMSG, wait_for_writers

GROUP_LINK = 1
# link, neighbour, tc, IPv4 address, route and rule, IPv6 address, route and rule, nexthop
_GROUPS = (GROUP_LINK, 3, 4, 5, 7, 8, 9, 11, 19, 32)
_NEWLINK, _DELLINK, _NEWADDR, _DELADDR, _DELROUTE, _NEWNEIGH, _DELNEIGH = 16, 17, 20, 21, 25, 28, 29
_NEWRULE, _DELRULE, _DELQDISC, _DELTFILTER, _DELNEXTHOP = 32, 33, 37, 45, 105
_ADDRESS_SIZES: dict[int, int] = {socket.AF_INET: 4, socket.AF_INET6: 16}
_NDA_DST = 1
_MOST_AT_ONCE = 20000


@dataclass
class Changes:
    lost: bool = False  # the socket overflowed, so anything may have changed
    links: set[int] = field(default_factory=set)
    removed_links: set[int] = field(default_factory=set)
    lowered_links: set[int] = field(default_factory=set)  # were down at some moment, if only briefly
    lost_filters: set[int] = field(default_factory=set)  # the links on which a tc filter was removed
    addresses: bool = False
    all_routes: bool = False
    routes: set[tuple[bytes, int]] = field(default_factory=set)  # destination and prefix length
    ipv6_tables: set[int] = field(default_factory=set)  # in which a route changed
    neighbors: set[NextHop] = field(default_factory=set)


class Events:
    def __init__(self) -> None:
        self.socket = netlink.open_socket(socket.NETLINK_ROUTE, _GROUPS)
        self.socket.setblocking(False)

    def read(self) -> Changes:
        """What is looked up afterwards includes these changes."""
        changes = self._receive()
        if changes.lost or changes.routes or changes.all_routes or changes.links:
            wait_for_writers(changes.ipv6_tables)
        return changes

    def _receive(self) -> Changes:
        changes = Changes()
        for _ in range(_MOST_AT_ONCE):
            try:
                datagram = self.socket.recv(65536)
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                # The kernel reports no further loss until the queue has run empty.
                drain(self.socket)
                return Changes(lost=True, ipv6_tables={MAIN_TABLE})
            for kind, body in netlink.messages(datagram):
                _note(changes, kind, body)
        return changes


def drain(sock: socket.socket) -> None:
    while True:
        try:
            sock.recv(1, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise


def _note(changes: Changes, kind: int, body: bytes) -> None:
    size = _ADDRESS_SIZES.get(body[0])
    if kind in (RTM_NEWROUTE, _DELROUTE) and size:
        found = netlink.attributes(body, RTMSG.size)
        changes.routes.add((found.get(RTA_DST, bytes(size)), body[1]))
        if body[0] == socket.AF_INET6:
            changes.ipv6_tables.add(struct.unpack("I", found[RTA_TABLE])[0])
    elif kind in (_NEWNEIGH, _DELNEIGH) and size:
        if address := netlink.attributes(body, 12).get(_NDA_DST):
            changes.neighbors.add(NextHop(_ifindex(body), ip_address(address)))
    elif kind in (_NEWLINK, _DELLINK) and body[0] == socket.AF_UNSPEC:
        changes.links.add(_ifindex(body))
        if not is_up(struct.unpack_from("I", body, 8)[0]):
            changes.lowered_links.add(_ifindex(body))
        if kind == _DELLINK:
            changes.removed_links.add(_ifindex(body))
    elif kind in (_DELQDISC, _DELTFILTER):
        changes.lost_filters.add(_ifindex(body))
    elif kind in (_NEWADDR, _DELADDR):
        changes.addresses = True
        changes.all_routes |= kind == _DELADDR  # IPv4 routes that needed the address vanish without an event
    elif kind in (_NEWRULE, _DELRULE, _DELNEXTHOP):
        changes.all_routes = True


def _ifindex(body: bytes) -> int:
    return int(struct.unpack_from("i", body, 4)[0])
