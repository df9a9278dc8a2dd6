"""bier0 borrows an IPv4 BFR-prefix, so that senders on the router need not name it.

Linux sends IPv4 multicast from a bound or connected socket by the link that got its source address last, whatever the
routes say. That would be `lo`, or a cloud machine's port, and neither leads to a receiver.
"""

import errno
from ipaddress import ip_address

from bierctl.kernel.host import HOST_PORT, route_groups, routed_groups
from bierctl.kernel.links import Link, Links, explained
from bierctl.wire.tlv import Address

_LOOPBACK = 1
_LABEL = f"{HOST_PORT}:prefix"
_ANY_GROUP = "233.252.0.0"
_RACES = (errno.EEXIST, errno.EADDRNOTAVAIL, errno.ENODEV, errno.ENETUNREACH, errno.EINVAL)


def own_addresses(links: Links) -> list[Address]:
    """Without bier0's, which say only who this router was."""
    host = links.named(HOST_PORT)
    return [own.ip for index, each in links.addresses.items() if not host or index != host.ifindex for own in each]


class PrefixLoan:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._seen: object = None
        self._terms: object = None

    def update(self, prefix: Address | None, from_ports: bool) -> None:
        """For as long as `lo` has the prefix, or with `from_ports` any link outside a VRF. None ends the loan."""
        links, host = self._links, self._links.named(HOST_PORT)
        if host is None or (self._seen is links.addresses and self._terms == (prefix, from_ports, host.ifindex)):
            return
        self._seen, self._terms = links.addresses, (prefix, from_ports, host.ifindex)
        lenders = {
            link.ifindex
            for link in links.by_index.values()
            if any(own.ip == prefix and own.version == 4 for own in links.addresses.get(link.ifindex, ()))
            and (link.ifindex == _LOOPBACK or (from_ports and link is not host))
            and not (links.vrf_of(link) or link.kind == "vrf")
        }
        with explained(f"give {HOST_PORT} the BFR-prefix", ignore=_RACES):
            for address in self._borrowed(host):
                if address == prefix and lenders and self._outlet(address) not in lenders:
                    return
                groups = routed_groups(host)  # a link's IPv4 routes go with its last address, and without an event
                links.netlink.addr("del", index=host.ifindex, address=str(address), prefixlen=32, label=_LABEL)
                route_groups(links, groups)
            if lenders:
                links.netlink.addr("add", index=host.ifindex, address=str(prefix), prefixlen=32, label=_LABEL)
                links.refresh_addresses()

    def _borrowed(self, host: Link) -> list[Address]:
        if not any(own.version == 4 for own in self._links.addresses.get(host.ifindex, ())):
            return []
        return [ip_address(each.get("address")) for each in self._links.netlink.addr("dump", label=_LABEL)]

    def _outlet(self, source: Address) -> int:
        return int(self._links.netlink.route("get", dst=_ANY_GROUP, src=str(source))[0].get("oif"))
