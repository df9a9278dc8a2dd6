"""Whether a port can transmit XDP frames. A redirect to one that cannot is lost without a trace.

Linux 6.3 and later say so per device, and announce changes. On older kernels it follows from the
driver, and for a veth from whether its peer runs native XDP.
"""

import errno
import socket
from typing import Any

from pyroute2.netlink import NLM_F_REQUEST, genlmsg
from pyroute2.netlink.exceptions import NetlinkError
from pyroute2.netlink.generic import GenericNetlinkSocket

from bierctl.kernel import ethtool, netlink
from bierctl.kernel.events import GROUP_LINK
from bierctl.kernel.links import Link, Links, explained, parse_link

_NETLINK_GENERIC = 16
_LISTEN_ALL_NAMESPACES = 8
_DEV_GET = 1
_NDO_XMIT = 4
# Server and cloud drivers that have ndo_xdp_xmit in Linux 6.1, once a native program is attached.
_DRIVERS = frozenset(
    ["bnxt_en", "ena", "hv_netvsc", "i40e", "ice", "igb", "igc", "ixgbe", "mlx5_core", "qede", "sfc", "virtio_net"]
)


class _Device(genlmsg):  # type: ignore[misc]
    prefix = "NETDEV_A_DEV_"
    nla_map = (
        ("NETDEV_A_DEV_UNSPEC", "none"),
        ("NETDEV_A_DEV_IFINDEX", "uint32"),
        ("NETDEV_A_DEV_PAD", "none"),
        ("NETDEV_A_DEV_XDP_FEATURES", "uint64"),
    )


class Transmitters:
    """`events` becomes readable when an answer may have changed."""

    def __init__(self, links: Links) -> None:
        self._links = links
        self._netdev: Any = GenericNetlinkSocket()
        try:
            self._netdev.bind("netdev", _Device)
            self.events = netlink.open_socket(_NETLINK_GENERIC, [self._netdev.mcast_groups["mgmt"]])
        except NetlinkError:
            self._netdev.close()
            self._netdev = None
            self.events = netlink.open_socket(socket.NETLINK_ROUTE, [GROUP_LINK])
            self.events.setsockopt(netlink.SOL_NETLINK, _LISTEN_ALL_NAMESPACES, 1)

    def can_transmit(self, link: Link) -> bool:
        with explained(f"read the XDP features of {link.name}", ignore=(errno.ENODEV, errno.EINVAL)):
            if self._netdev is not None:
                request = _Device()
                request["cmd"], request["version"] = _DEV_GET, 1
                request["attrs"] = [("NETDEV_A_DEV_IFINDEX", link.ifindex)]
                (answer,) = self._netdev.nlm_request(request, msg_type=self._netdev.prid, msg_flags=NLM_F_REQUEST)
                return bool(answer.get_attr("NETDEV_A_DEV_XDP_FEATURES") & _NDO_XMIT)
            if link.kind != "veth":
                return bool(link.native_xdp) and ethtool.driver(link.name) in _DRIVERS
            where = {} if link.peer_namespace is None else {"if_netnsid": link.peer_namespace}
            return bool(parse_link(self._links.netlink.link("get", index=link.peer, **where)[0]).native_xdp)
        return False
