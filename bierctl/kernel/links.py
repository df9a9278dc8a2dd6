"""Links, addresses and neighbours, through pyroute2. Its synchronous API belongs to one thread."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from ipaddress import IPv4Interface, IPv6Interface, ip_interface
from typing import Any, NamedTuple

from pyroute2 import IPRoute
from pyroute2.netlink.exceptions import NetlinkDumpInterrupted, NetlinkError

from bierctl.domain.bift import Interface, NextHop
from bierctl.errors import BierctlError

IFF_UP, IFF_ALLMULTI, _IFF_LOWER_UP = 0x1, 0x200, 0x10000
_ARPHRD_ETHER = 1
_NTF_USE = 1
_STACKED = frozenset(["vlan", "macvlan", "macvtap", "ipvlan", "ipvtap", "macsec"])
_NEIGHBOR_STATES = {1: "incomplete", 2: "reachable", 4: "stale", 8: "delay", 16: "probe", 32: "failed", 64: "noarp"}
_NEIGHBOR_STATES[128] = "permanent"


class Link(NamedTuple):
    ifindex: int
    name: str
    flags: int
    mtu: int
    mac: bytes  # empty unless it is Ethernet
    kind: str
    peer: int
    peer_namespace: int | None
    native_xdp: int  # the id of the program, or 0
    generic_xdp: int
    master: int = 0  # the bond, bridge or VRF that it is a member of

    @property
    def up(self) -> bool:
        return is_up(self.flags)

    @property
    def parent(self) -> int:
        """The link of this namespace that a VLAN or the like is made on, or 0."""
        return self.peer if self.kind in _STACKED and self.peer_namespace is None else 0


def is_up(flags: int) -> bool:
    return bool(flags & IFF_UP and flags & _IFF_LOWER_UP)


def open_netlink() -> Any:
    return IPRoute(groups=0, ext_ack=True)


def cause_of(error: Any) -> str:
    """The kernel's own words for a NetlinkError."""
    return str(error.args[1] if len(error.args) > 1 else os.strerror(error.code)).rstrip(".")


@contextmanager
def explained(action: str, ignore: tuple[int, ...] = ()) -> Iterator[None]:
    try:
        yield
    except NetlinkError as error:
        if error.code not in ignore:
            raise BierctlError(f"cannot {action}: {cause_of(error)}") from None


def parse_mac(text: str) -> bytes:
    return bytes.fromhex(text.replace(":", ""))


def parse_link(message: Any) -> Link:
    return Link(
        message["index"],
        message.get("ifname"),
        message["flags"],
        message.get("mtu"),
        parse_mac(message.get("address")) if message["ifi_type"] == _ARPHRD_ETHER else b"",
        message.get(("linkinfo", "kind")) or "",
        message.get("link") or 0,
        message.get("link_netnsid"),
        message.get(("IFLA_XDP", "IFLA_XDP_DRV_PROG_ID")) or 0,
        message.get(("IFLA_XDP", "IFLA_XDP_SKB_PROG_ID")) or 0,
        message.get("master") or 0,
    )


class Links:
    """The links and addresses of this network namespace, as of the last refresh."""

    def __init__(self) -> None:
        self.netlink = open_netlink()
        self.by_index: dict[int, Link] = {}
        self.addresses: dict[int, list[IPv4Interface | IPv6Interface]] = {}
        self.refresh_all()

    def named(self, name: str) -> Link | None:
        return next((link for link in self.by_index.values() if link.name == name), None)

    def uppers(self, link: Link) -> list[Link]:
        return [each for each in self.by_index.values() if each.ifindex == link.master or each.parent == link.ifindex]

    def lowers(self, link: Link) -> list[Link]:
        parent = link.parent
        return [each for each in self.by_index.values() if each.master == link.ifindex or each.ifindex == parent]

    def vrf_of(self, link: Link) -> int:
        """The index of the VRF that the link is in, or 0."""
        master = self.by_index.get(link.master)
        return master.ifindex if master and master.kind == "vrf" else 0

    def interface(self, link: Link) -> Interface:
        return Interface(link.ifindex, link.name, link.mtu, tuple(self.addresses.get(link.ifindex, ())))

    def refresh_all(self) -> None:
        self.by_index = {message["index"]: parse_link(message) for message in self._dump(self.netlink.link)}
        self.refresh_addresses()

    def refresh(self, ifindexes: Iterable[int]) -> None:
        for ifindex in ifindexes:
            self.by_index.pop(ifindex, None)
            with explained("read a link", ignore=(errno.ENODEV,)):
                self.by_index[ifindex] = parse_link(self.netlink.link("get", index=ifindex)[0])

    def refresh_addresses(self) -> None:
        self.addresses = {}
        for message in self._dump(self.netlink.addr):
            if address := message.get("local") or message.get("address"):
                self.addresses.setdefault(message["index"], []).append(ip_interface((address, message["prefixlen"])))

    def change(self, link: Link, **settings: object) -> None:
        with explained(f"set {', '.join(settings)} on {link.name}"):
            self.netlink.link("set", index=link.ifindex, **settings)
        self.refresh([link.ifindex])

    def neighbor(self, hop: NextHop) -> tuple[str, bytes | None]:
        """The state of a neighbour entry, and its MAC address if it has one."""
        with explained("read a neighbour", ignore=(errno.ENOENT, errno.ENODEV)):
            entry = self.netlink.neigh("get", ifindex=hop.ifindex, dst=str(hop.address))[0]
            mac = parse_mac(entry.get("lladdr") or "")
            return _NEIGHBOR_STATES.get(entry["state"], "none"), mac if len(mac) == 6 else None
        return "none", None

    def solicit(self, hop: NextHop) -> None:
        """Has the kernel resolve or confirm a neighbour, as it would if IP traffic were sent to it."""
        with explained("resolve a neighbour", ignore=(errno.ENODEV, errno.ENOBUFS, errno.EINVAL)):
            self.netlink.neigh("replace", ifindex=hop.ifindex, dst=str(hop.address), state=0, flags=_NTF_USE)

    @staticmethod
    def _dump(kind: Any) -> list[Any]:
        while True:
            try:
                return list(kind("dump"))
            except NetlinkDumpInterrupted:
                continue
