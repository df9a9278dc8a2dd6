"""Whether a port can transmit XDP frames. A redirect to one that cannot is lost without a trace.

Linux 6.3 and later say so per device, and announce changes. On older kernels it follows from the
driver, and for a veth from whether its peer runs native XDP.
"""

import errno
import socket
import struct
from functools import cache
from typing import NamedTuple

from pyroute2.netlink import NLM_F_REQUEST, genlmsg
from pyroute2.netlink.exceptions import NetlinkError
from pyroute2.netlink.generic import GenericNetlinkSocket

from bierctl.kernel import ethtool, netlink
from bierctl.kernel.events import GROUP_LINK
from bierctl.kernel.links import Link, Links, explained, parse_link
from bierctl.kernel.modes import XDP_TRANSMIT

_NETLINK_GENERIC = 16
_LISTEN_ALL_NAMESPACES = 8
_DEV_GET, _DEV_IFINDEX, _DEV_XDP_FEATURES = 1, 1, 3
# Server and cloud drivers that have ndo_xdp_xmit in Linux 6.1, once a native program is attached.
_DRIVERS = frozenset(
    ["bnxt_en", "ena", "hv_netvsc", "i40e", "ice", "igb", "igc", "ixgbe", "mlx5_core", "qede", "sfc", "virtio_net"]
)


class _Family(NamedTuple):
    id: int
    groups: dict[str, int]


@cache
def _family(name: str) -> _Family | None:
    with GenericNetlinkSocket() as sock:
        try:
            sock.bind(name, genlmsg)
        except NetlinkError:
            return None
        return _Family(sock.prid, dict(sock.mcast_groups))


def xdp_features(link: Link) -> int | None:
    """None if the kernel does not say."""
    if (netdev := _family("netdev")) is None:
        return None
    body = struct.pack("BBxxHHI", _DEV_GET, 1, 8, _DEV_IFINDEX, link.ifindex)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_GENERIC) as sock:
        sock.send(netlink.HEADER.pack(netlink.HEADER.size + len(body), netdev.id, NLM_F_REQUEST, 0, 0) + body)
        kind, answer = next(netlink.messages(sock.recv(4096)))
    return int(struct.unpack("Q", netlink.attributes(answer, 4)[_DEV_XDP_FEATURES])[0]) if kind == netdev.id else 0


class Transmitters:
    """`events` becomes readable when an answer may have changed, and `settings` when ethtool has changed a port."""

    def __init__(self, links: Links) -> None:
        self._links = links
        monitor = _family("ethtool")
        self.settings = netlink.open_socket(_NETLINK_GENERIC, [monitor.groups["monitor"]] if monitor else [])
        if netdev := _family("netdev"):
            self.events = netlink.open_socket(_NETLINK_GENERIC, [netdev.groups["mgmt"]])
        else:
            self.events = netlink.open_socket(socket.NETLINK_ROUTE, [GROUP_LINK])
            self.events.setsockopt(netlink.SOL_NETLINK, _LISTEN_ALL_NAMESPACES, 1)

    def can_transmit(self, link: Link) -> bool:
        if (features := xdp_features(link)) is not None:
            return bool(features & XDP_TRANSMIT)
        if link.kind != "veth":
            return bool(link.native_xdp) and ethtool.driver(link.name) in _DRIVERS
        with explained(f"read the XDP features of {link.name}", ignore=(errno.ENODEV, errno.EINVAL)):
            where = {} if link.peer_namespace is None else {"if_netnsid": link.peer_namespace}
            return bool(parse_link(self._links.netlink.link("get", index=link.peer, **where)[0]).native_xdp)
        return False
