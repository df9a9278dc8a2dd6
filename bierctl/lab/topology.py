"""Plans a lab from a domain file: namespaces, ports, addresses and shortest-path routes. No I/O."""

import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from ipaddress import IPv4Network, IPv6Network, ip_address
from itertools import count

from bierctl.domain.limits import MAX_NEIGHBORS
from bierctl.domain.model import Domain
from bierctl.errors import BierctlError

MAX_LAB_ROUTERS = 250
SWITCH = "/switch"  # the node that holds the bridges; a router's name cannot clash, as hosts are "ROUTER/PORT"
_SAFE = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]*")


@dataclass
class End:
    node: str
    port: str
    mac: str
    addresses: list[str]  # with their prefix lengths

    def address(self, version: int) -> str:
        return next(a.partition("/")[0] for a in self.addresses if (":" in a) == (version == 6))


@dataclass
class Segment:
    """A link of two ends, or a LAN of more."""

    ends: list[End]
    edge: bool = False  # its first end is a router's edge port, its second a host


@dataclass
class Topology:
    namespaces: dict[str, str] = field(default_factory=dict)  # by node
    segments: list[Segment] = field(default_factory=list)
    mode: str = "auto"  # that core ports were attached with

    def adjacencies(self, router: str) -> list[tuple[End, End]]:
        """The near and the far end of each way to a neighbour."""
        core = [segment.ends for segment in self.segments if not segment.edge]
        return [(a, b) for ends in core for a in ends if a.node == router for b in ends if b is not a]

    def core_ports(self, router: str) -> list[str]:
        return list(dict.fromkeys(near.port for near, _ in self.adjacencies(router)))

    def leg(self, end: End) -> str | None:
        """The switch's port for an end that is on a LAN."""
        lans = ((number, segment.ends) for number, segment in enumerate(self.segments) if len(segment.ends) > 2)
        return next((f"lan{number}p{ends.index(end)}" for number, ends in lans if end in ends), None)

    def behind(self, near: End) -> set[str]:
        """The nodes that a port leads to, without passing its own node again."""
        found = {far.node for end, far in self.adjacencies(near.node) if end is near}
        pending = list(found)
        while pending:
            new = {far.node for _, far in self.adjacencies(pending.pop())} - found - {near.node}
            found |= new
            pending += new
        return found

    def distances(self) -> dict[str, dict[str, int]]:
        """Hop counts between the routers that have a link."""
        neighbors = cache(lambda router: {far.node for _, far in self.adjacencies(router)})
        table = {}
        for start in filter(neighbors, self.namespaces):
            table[start], pending = {start: 0}, deque([start])
            while pending:
                router = pending.popleft()
                for neighbor in neighbors(router) - table[start].keys():
                    table[start][neighbor] = table[start][router] + 1
                    pending.append(neighbor)
        return table


def plan(domain: Domain, lab_name: str) -> tuple[Topology, Domain]:
    """The topology, and the domain with the link addresses filled in. Routers without a link are left out."""
    linked = {name for link in domain.lab_links for name in link}
    if not linked:
        raise BierctlError('the domain file has no links for the lab; add [lab] with links = [["ams", "fra"]]')
    if len(linked) > MAX_LAB_ROUTERS:
        raise BierctlError(f"the lab takes at most {MAX_LAB_ROUTERS} routers, and [lab] links has {len(linked)}")
    planner = _Planner(domain, lab_name)
    routers = [name for name in domain.routers if name in linked]
    for name in [*routers, *filter(linked.__contains__, domain.lab_ip_routers)]:
        planner.add_node(name)
    for link in domain.lab_links:
        planner.add_link(link)
    for name in routers:
        if len(planner.topology.adjacencies(name)) > MAX_NEIGHBORS:
            raise BierctlError(f"[lab] links gives {name!r} more than the {MAX_NEIGHBORS} neighbours a router may have")
        for port in domain.routers[name].edge:
            planner.add_host(name, port)

    completed = dict(domain.routers)
    for end in (end for segment in planner.topology.segments for end in segment.ends if end.node in routers):
        router = completed[end.node]
        added = (ip_address(address.partition("/")[0]) for address in end.addresses)
        completed[end.node] = replace(router, addresses=(*router.addresses, *(a for a in added if a != router.prefix)))
    return planner.topology, replace(domain, routers=completed)


def machines(domain: Domain) -> set[str]:
    """The routers that are set up as in a cloud, as their only link leads to an IP router.

    Such a router's prefix is its port's address, and it has only a default route.
    """
    links = Counter(name for link in domain.lab_links for name in link)
    uplinks = [link for link in domain.lab_links if len(link) == 2 and set(link) & set(domain.lab_ip_routers)]
    named = {name for link in uplinks for name in link if name in domain.routers and links[name] == 1}
    return named if domain.lab_igp == "static" else set()


class _Planner:
    def __init__(self, domain: Domain, lab_name: str) -> None:
        self.topology = Topology()
        self._domain, self._lab_name = domain, lab_name
        self._subnets = self._free_subnets()
        self._macs = (f"02:b1:e2:{n.to_bytes(3).hex(':')}" for n in count(1))
        self._ports = {name: set(router.edge) for name, router in domain.routers.items()}
        self._ports |= {name: set() for name in domain.lab_ip_routers}
        self._machines = machines(domain)
        self._versions: set[int] = {router.prefix.version for router in domain.routers.values()}

    def add_node(self, node: str) -> None:
        """Only plain names go into a namespace's name, which commands see."""
        wanted = f"bier-{self._lab_name}.{node.strip('/').replace('/', '.')}"
        is_plain = _SAFE.fullmatch(wanted) and wanted not in self.topology.namespaces.values()
        self.topology.namespaces[node] = (
            wanted if is_plain else f"bier-{self._lab_name}+{len(self.topology.namespaces)}"
        )

    def add_link(self, routers: tuple[str, ...]) -> None:
        if len(routers) > 2 and SWITCH not in self.topology.namespaces:
            self.add_node(SWITCH)
        names = [f"to-{other}" for other in routers[::-1]] if len(routers) == 2 else ["lan"] * len(routers)
        ports = [self._free_port(router, name) for router, name in zip(routers, names, strict=True)]
        self._add_segment(list(zip(routers, ports, strict=True)), self._versions, edge=False)
        for end in (end for end in self.topology.segments[-1].ends if end.node in self._machines):
            prefix = self._domain.routers[end.node].prefix
            others = [address for address in end.addresses if (":" in address) != (prefix.version == 6)]
            end.addresses = [f"{prefix}/{prefix.max_prefixlen}", *others]

    def add_host(self, router: str, port: str) -> None:
        if (node := f"{router}/{port}") in self.topology.namespaces:
            raise BierctlError(
                f"the host behind {port} of {router!r} would have the name of router {node!r}; rename it"
            )
        self.add_node(node)
        self._add_segment([(router, port), (node, "eth0")], {4, 6}, edge=True)

    def _add_segment(self, ports: list[tuple[str, str]], versions: set[int], edge: bool) -> None:
        subnets = [subnet for subnet in next(self._subnets) if subnet.version in versions]
        ends = [
            End(node, port, next(self._macs), [f"{subnet[index]}/{subnet.prefixlen}" for subnet in subnets])
            for index, (node, port) in enumerate(ports, 1)
        ]
        self.topology.segments.append(Segment(ends, edge))

    def _free_port(self, router: str, wanted: str) -> str:
        base = wanted if _SAFE.fullmatch(wanted) and len(wanted) <= 12 else "core"
        name = next(name for n in count(1) if (name := base + (f"-{n}" if n > 1 else "")) not in self._ports[router])
        self._ports[router].add(name)
        return name

    def _free_subnets(self) -> Iterator[tuple[IPv4Network, IPv6Network]]:
        taken = {address.packed[: 3 if address.version == 4 else 8] for address in self._domain.owners}
        for n in range(1, 1 << 14):
            ipv4, ipv6 = IPv4Network(f"100.{64 + n // 256}.{n % 256}.0/24"), IPv6Network(f"fd00:b1e2:{n:x}::/64")
            if taken.isdisjoint([ipv4.network_address.packed[:3], ipv6.network_address.packed[:8]]):
                yield ipv4, ipv6
        raise BierctlError("the lab has run out of subnets in 100.64.0.0/10; use fewer links")
