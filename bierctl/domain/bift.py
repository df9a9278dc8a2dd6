"""From routes to forwarding tables (RFC 8279 sections 6.3 and 6.4).

The BIRT holds what the kernel's routing table says about each BFR-prefix. A BIFT is the part of it
that can be used, for one set. Both group the BFERs by their next hops, so a changed route moves one
bit from one mask to another, however large the domain is.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Interface, IPv6Interface
from typing import NamedTuple, TypeAlias

from bierctl.domain import ecmp
from bierctl.domain.model import Domain, Router, SubDomain
from bierctl.wire.bitstring import BitString, locate
from bierctl.wire.tlv import Address


class NextHop(NamedTuple):
    ifindex: int
    address: Address
    tunnel: Address | None = None  # the BFR-prefix at its far end; `address` is then the first IP hop

    @property
    def gateway(self) -> "NextHop":
        """Whose MAC address the frames bear."""
        return NextHop(self.ifindex, self.address) if self.tunnel else self


TUNNEL_OVERHEAD = {4: 20 + 8, 6: 40 + 8}  # IP and UDP, by IP version
Paths: TypeAlias = tuple[NextHop, ...]  # of equal cost, in a fixed order
SetId: TypeAlias = tuple[int, int]  # sub-domain, SI
Masks: TypeAlias = dict[SetId, int]  # some BFERs, as their bits in each set


class Interface(NamedTuple):
    ifindex: int
    name: str
    mtu: int
    addresses: tuple[IPv4Interface | IPv6Interface, ...] = ()


class Neighbor(NamedTuple):
    hop: NextHop
    interface: Interface
    router: Router | None
    mac: bytes | None
    path_mtu: int = 0  # of a tunnel's IP path, where that is below the port's

    @property
    def mtu(self) -> int:
        """The largest BIER packet that reaches it."""
        outer = TUNNEL_OVERHEAD[self.hop.tunnel.version] if self.hop.tunnel else 0
        return (self.path_mtu or self.interface.mtu) - outer

    @property
    def name(self) -> str:
        return self.router.name if self.router else str(self.hop.tunnel or self.hop.address)

    def label_base(self, sub_domain: SubDomain) -> int:
        return self.router.label_base(sub_domain) if self.router else sub_domain.label_base


class Bift(NamedTuple):
    """The BFERs of one set, as a mask for each group of equal-cost next hops."""

    masks: dict[Paths, int]

    @property
    def routed(self) -> int:
        return sum(self.masks.values())

    def fbms(self, bucket: int) -> dict[NextHop, int]:
        """Each neighbour's forwarding bit mask for one ECMP bucket. No two share a bit."""
        result: dict[NextHop, int] = {}
        for paths, mask in self.masks.items():
            hop = paths[bucket % len(paths)]
            result[hop] = result.get(hop, 0) | mask
        return result

    def paths(self, bit: int) -> Paths:
        return next((paths for paths, mask in self.masks.items() if mask & bit), ())


class Route(NamedTuple):
    """What the kernel has for one BFR-prefix."""

    paths: Paths = ()
    backups: tuple[Paths, ...] = ()  # what would match next, best first
    is_default: bool = False


NO_ROUTE = Route()


class Way(NamedTuple):
    """What BFERs have in common when the same holds for them all."""

    route: Route
    relays: tuple[str, ...]


class Routes(NamedTuple):
    """A BIRT at one moment."""

    ways: dict[Way, Masks]  # of the BFERs
    transit: dict[str, Route]  # of the routers that have no BFR-id, by name

    def to(self, domain: Domain, router: Router) -> Route:
        for set_id, bit in _bits(domain, router):
            return next((way.route for way, masks in self.ways.items() if masks.get(set_id, 0) & bit), NO_ROUTE)
        return self.transit.get(router.name, NO_ROUTE)


class Birt:
    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._routes: dict[str, Route] = {}
        self._ways: dict[Way, Masks] = {}
        self._transit: dict[str, Route] = {}
        self._snapshot: Routes | None = None

    @property
    def has_news(self) -> bool:
        """Since the last snapshot()."""
        return self._snapshot is None

    def entry(self, router: Router) -> Route:
        return self._routes.get(router.name, NO_ROUTE)

    def route(self, router: Router) -> Paths:
        return self.entry(router).paths

    def enter(self, router: Router, route: Route) -> bool:
        """Whether that is a change."""
        before = self._routes.get(router.name)
        if before == route:
            return False
        if before is not None:
            self.remove(router)
        self._routes[router.name], self._snapshot = route, None
        if router.bfr_ids:
            masks = self._ways.setdefault(Way(route, router.relays), {})
            for set_id, bit in _bits(self._domain, router):
                masks[set_id] = masks.get(set_id, 0) | bit
        else:
            self._transit[router.name] = route
        return True

    def set_route(self, router: Router, paths: Paths) -> bool:
        """Whether that is a change."""
        return self.route(router) != paths and self.enter(router, Route(paths))

    def remove(self, router: Router) -> None:
        route, self._snapshot = self._routes.pop(router.name, None), None
        self._transit.pop(router.name, None)
        if route is not None and router.bfr_ids:
            masks = self._ways[way := Way(route, router.relays)]
            for set_id, bit in _bits(self._domain, router):
                if rest := masks.pop(set_id) & ~bit:
                    masks[set_id] = rest
            if not masks:
                del self._ways[way]

    def snapshot(self) -> Routes:
        if self._snapshot is None:
            self._snapshot = Routes({way: dict(masks) for way, masks in self._ways.items()}, dict(self._transit))
        return self._snapshot

    def next_hops(self) -> set[NextHop]:
        return {hop for way in self._ways for hop in way.route.paths}

    def bifts(self, usable: Callable[[Paths], Paths]) -> dict[SetId, Bift]:
        """By the routes alone, without tunnels or backups."""
        routed = ((way.route.paths, masks) for way, masks in self._ways.items() if way.route.paths)
        return into_bifts(self._domain, ((usable(paths), masks) for paths, masks in routed))


def _bits(domain: Domain, router: Router) -> Iterator[tuple[SetId, int]]:
    for id_, bfr_id in router.bfr_ids.items():
        si, bit = locate(bfr_id, domain.sub_domains[id_].bsl)
        yield (id_, si), bit


def into_bifts(domain: Domain, groups: Iterable[tuple[Paths, Masks]]) -> dict[SetId, Bift]:
    bifts = {(id_, si): Bift({}) for id_, sub_domain in domain.sub_domains.items() for si in range(sub_domain.sets)}
    for paths, masks in groups:
        if kept := paths[: ecmp.BUCKETS]:
            for set_id, mask in masks.items():
                merged = bifts[set_id].masks
                merged[kept] = merged.get(kept, 0) | mask
    return bifts


@dataclass(frozen=True)
class Forwarding:
    """One router's control plane at one moment. The kernel's maps and all OAM answers are made from it."""

    domain: Domain
    router: Router
    bifts: dict[SetId, Bift] = field(default_factory=dict)
    neighbors: dict[NextHop, Neighbor] = field(default_factory=dict)
    interfaces: dict[int, Interface] = field(default_factory=dict)  # the core ports

    @cached_property
    def salt(self) -> int:
        return ecmp.salt_of(self.router.prefix)

    @cached_property
    def mtu(self) -> int:
        """The largest BIER packet that every core port and every tunnel carries."""
        mtus = [each.mtu for each in self.interfaces.values()] + [each.mtu for each in self.neighbors.values()]
        return min(mtus, default=1500)

    @cached_property
    def neighbors_on(self) -> Counter[int]:
        """How many neighbours each port has, by ifindex."""
        return Counter(hop.ifindex for hop in self.neighbors)

    @cached_property
    def labels(self) -> dict[tuple[bool, int], BitString]:
        """For each (is MPLS, BIFT-id) of ours: its set, with our own bit if we have one there."""
        result = {}
        for id_, sub_domain in self.domain.sub_domains.items():
            for si in range(sub_domain.sets):
                empty = BitString(id_, sub_domain.bsl, si, 0)
                result[sub_domain.mpls, self.router.label_base(sub_domain) + si] = empty.having(
                    self.router.bit_in(empty)
                )
        return result

    def bift(self, bitstring: BitString) -> Bift:
        return self.bifts.get((bitstring.sub_domain, bitstring.si)) or Bift({})

    def copies(self, bitstring: BitString, entropy: int) -> list[tuple[Neighbor, int]]:
        """Who gets a copy of such a packet, with which bits."""
        fbms = self.bift(bitstring).fbms(ecmp.bucket_of(entropy, self.salt))
        return [(self.neighbors[hop], bitstring.bits & fbm) for hop, fbm in fbms.items() if bitstring.bits & fbm]
