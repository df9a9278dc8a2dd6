"""Netlink events, boiled down to what must be looked at again. The state itself is always read afresh."""

import errno
import socket
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from ipaddress import ip_address

from bierctl.domain.bift import NextHop
from bierctl.kernel import netlink
from bierctl.kernel.links import IFF_UP, is_up
from bierctl.kernel.routes import MAIN_TABLE, RTA_DST, RTA_TABLE, RTM_NEWNEXTHOP, RTM_NEWROUTE, RTMSG, wait_for_writers

GROUP_LINK = 1
# link, neighbour, tc, IPv4 address, route and rule, IPv6 address, route and rule, IPv4 sysctls, nexthop
_GROUPS = (GROUP_LINK, 3, 4, 5, 7, 8, 9, 11, 19, 24, 32)
_NEWLINK, _DELLINK, _NEWADDR, _DELADDR, _DELROUTE, _NEWNEIGH, _DELNEIGH = 16, 17, 20, 21, 25, 28, 29
_NEWRULE, _DELRULE, _DELQDISC, _NEWTFILTER, _DELTFILTER, _NEWNETCONF, _DELNEXTHOP = 32, 33, 37, 44, 45, 80, 105
_ADDRESS_SIZES: dict[int, int] = {socket.AF_INET: 4, socket.AF_INET6: 16}
_NDA_DST = _NETCONFA_IFINDEX = 1
_LINK = struct.Struct("B3xiII")  # family, ifindex, flags, those that changed
_JUST_MADE = 0xFFFFFFFF
_MOST_AT_ONCE = 20000


@dataclass
class Changes:
    lost: bool = False  # the socket overflowed, so anything may have changed
    links: set[int] = field(default_factory=set)
    removed_links: set[int] = field(default_factory=set)
    lowered_links: set[int] = field(default_factory=set)  # were down at some moment, if only briefly
    lost_filters: set[int] = field(default_factory=set)  # the links on which a tc filter was removed or replaced
    addresses: bool = False
    all_routes: bool = False
    routes: set[tuple[bytes, int]] = field(default_factory=set)  # destination and prefix length
    ipv6_tables: set[int] = field(default_factory=set)  # in which a route changed
    neighbors: set[NextHop] = field(default_factory=set)
    down_links: set[int] = field(default_factory=set)  # were down in their last event
    reconfigured: set[int] = field(default_factory=set)  # the links whose addresses or IPv4 sysctls changed


class Events:
    def __init__(self) -> None:
        self.socket = netlink.open_socket(socket.NETLINK_ROUTE, _GROUPS)
        self.socket.setblocking(False)
        self._ipv6_tables: set[int] = set()

    def read(self, matters: Callable[[tuple[bytes, int]], bool] | None = None) -> Changes:
        """What is looked up afterwards includes these changes. Routes that do not matter are not waited for."""
        changes = _receive(self.socket)
        changes.routes = set(filter(matters, changes.routes))
        self._ipv6_tables |= changes.ipv6_tables
        if changes.lost or changes.routes or changes.all_routes or changes.links:
            self.wait()
        return changes

    def wait(self) -> None:
        """Until all that has been read of has happened. Call it before other routes come to matter."""
        wait_for_writers(self._ipv6_tables)
        self._ipv6_tables = set()


class Carriers:
    """The links' events alone, on a socket of their own, so that they never queue behind those of routes."""

    def __init__(self) -> None:
        self.socket = netlink.open_socket(socket.NETLINK_ROUTE, [GROUP_LINK])
        self.socket.setblocking(False)
        self.down: set[int] = set()  # by their last event
        self._removed: set[int] | None = set()

    def read(self) -> None:
        """It waits for no lock of the kernel's."""
        changes = _receive(self.socket)
        if changes.lost:
            self.down, self._removed = set(), None
        self.down = self.down - changes.links | changes.down_links
        if self._removed is not None:
            self._removed |= changes.removed_links

    def take_removed(self) -> set[int] | None:
        """The links that were removed since the last call. None if that is not known."""
        removed, self._removed = self._removed, set()
        return removed


def _receive(sock: socket.socket) -> Changes:
    changes = Changes()
    for _ in range(_MOST_AT_ONCE):
        try:
            datagram = sock.recv(65536)
        except BlockingIOError:
            break
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            # The kernel reports no further loss until the queue has run empty.
            drain(sock)
            return Changes(lost=True, ipv6_tables={MAIN_TABLE})
        note(changes, datagram)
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


def note(changes: Changes, datagram: bytes) -> None:
    for kind, body in netlink.messages(datagram):
        if len(body) >= 8:  # the shortest of the fixed parts
            _note(changes, kind, body)


def _note(changes: Changes, kind: int, body: bytes) -> None:
    size = _ADDRESS_SIZES.get(body[0])
    if kind in (RTM_NEWROUTE, _DELROUTE) and size:
        found = netlink.attributes(body, RTMSG.size)
        if len(destination := found.get(RTA_DST, bytes(size))) == size and body[1] <= 8 * size:
            changes.routes.add((destination, body[1]))
        if body[0] == socket.AF_INET6:
            changes.ipv6_tables.add(netlink.number(found.get(RTA_TABLE, b"")[:4]))
    elif kind in (_NEWNEIGH, _DELNEIGH) and size:
        if len(address := netlink.attributes(body, 12).get(_NDA_DST, b"")) == size:
            changes.neighbors.add(NextHop(_ifindex(body), ip_address(address)))
    elif kind in (_NEWLINK, _DELLINK) and body[0] == socket.AF_UNSPEC and len(body) >= _LINK.size:
        _, ifindex, flags, changed = _LINK.unpack_from(body)
        changes.links.add(ifindex)
        # A link that is shut loses its IPv4 routes without an event, even if it had no carrier.
        changes.all_routes |= bool(changed & IFF_UP) and changed != _JUST_MADE
        changes.down_links.discard(ifindex)
        if kind == _DELLINK or not is_up(flags):
            changes.lowered_links.add(ifindex)
            changes.down_links.add(ifindex)
        if kind == _DELLINK:
            changes.removed_links.add(ifindex)
    elif kind in (_DELQDISC, _NEWTFILTER, _DELTFILTER):
        changes.lost_filters.add(_ifindex(body))
    elif kind == _NEWNETCONF:
        changes.reconfigured.add(netlink.number(netlink.attributes(body, 4).get(_NETCONFA_IFINDEX, b"")))
    elif kind in (_NEWADDR, _DELADDR):
        changes.addresses = True
        changes.reconfigured.add(_ifindex(body))
        # IPv4 next hops die with the link's last address, and revive with its next, without an event.
        changes.all_routes |= body[0] == socket.AF_INET
    elif kind in (_NEWRULE, _DELRULE, RTM_NEWNEXTHOP, _DELNEXTHOP):
        changes.all_routes = True


def _ifindex(body: bytes) -> int:
    return int(struct.unpack_from("i", body, 4)[0])
