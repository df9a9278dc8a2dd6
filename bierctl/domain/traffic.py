"""The multicast that enters or leaves the domain at one router, and how large its packets may be."""

from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

from bierctl.domain.bift import TUNNEL_OVERHEAD, Forwarding
from bierctl.domain.model import Domain, Flow, Router
from bierctl.wire.bier import header_size
from bierctl.wire.tlv import Address

_LEAST_MTU = {4: 68, 6: 1280}


class Traffic(NamedTuple):
    flows: list[Flow]
    ranges: tuple[IPv4Network | IPv6Network, ...]  # of the groups that follow joins
    enters: bool  # whether any of it may enter here
    bsl: int  # the largest that is imposed here
    least_mtu: int  # that its IP versions allow

    @property
    def groups(self) -> list[Address | IPv4Network | IPv6Network]:
        return [*(flow.group for flow in self.flows), *self.ranges]

    def largest_packet(self, forwarding: Forwarding) -> int:
        """That fits the core with its headers. A router further on may tunnel what we send natively."""
        outer = TUNNEL_OVERHEAD[forwarding.router.prefix.version] if forwarding.domain.tunnels.enabled else 0
        ports = min((interface.mtu for interface in forwarding.interfaces.values()), default=forwarding.mtu)
        return min(ports - outer, forwarding.mtu) - header_size(self.bsl)


def traffic_at(domain: Domain, router: Router) -> Traffic:
    flows = [
        flow
        for flow in domain.flows.values()
        if flow.bfir == router.name or router.bfr_ids.get(flow.treatment.sub_domain) in flow.bfers
    ]
    imposed = {flow.treatment.sub_domain for flow in flows if flow.bfir == router.name}
    versions = {flow.group.version for flow in flows}
    joins = domain.joins if domain.joins and domain.joins.sub_domain in router.bfr_ids else None
    if joins:
        versions |= {each.version for each in joins.groups}
        if joins.bfirs is None or {router.name, router.name.casefold()} & joins.bfirs:
            imposed.add(joins.sub_domain)
    smallest = min(each.bsl for each in domain.sub_domains.values())
    bsl = max((domain.sub_domains[id_].bsl for id_ in imposed), default=smallest)
    return Traffic(flows, joins.groups if joins else (), bool(imposed), bsl, _LEAST_MTU[max(versions, default=4)])
