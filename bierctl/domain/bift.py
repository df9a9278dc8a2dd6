"""From routes to forwarding tables (RFC 8279 sections 6.3 and 6.4).

The BIRT holds what the kernel's routing table says about each BFR-prefix. A BIFT is the part of it
that can be used, for one set. Both group the BFERs by their next hops, so a changed route moves one
bit from one mask to another, however large the domain is.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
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
        return self.router.name if self.router else str(self.hop.address)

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


class Birt:
    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._routes: dict[str, Paths] = {}
        self._masks: dict[SetId, dict[Paths, int]] = {
            (id_, si): {} for id_, sub_domain in domain.sub_domains.items() for si in range(sub_domain.sets)
        }

    def route(self, router: Router) -> Paths:
        return self._routes.get(router.name, ())

    def set_route(self, router: Router, paths: Paths) -> bool:
        """Whether that is a change."""
        before = self.route(router)
        if before == paths:
            return False
        self._routes[router.name] = paths
        for id_, bfr_id in router.bfr_ids.items():
            si, bit = locate(bfr_id, self._domain.sub_domains[id_].bsl)
            masks = self._masks[id_, si]
            if before and (rest := masks.pop(before) & ~bit):
                masks[before] = rest
            if paths:
                masks[paths] = masks.get(paths, 0) | bit
        return True

    def next_hops(self) -> set[NextHop]:
        return {hop for paths in set().union(*self._masks.values()) for hop in paths}

    def bifts(self, usable: Callable[[Paths], Paths]) -> dict[SetId, Bift]:
        usable = cache(usable)
        result = {}
        for set_id, masks in self._masks.items():
            merged: dict[Paths, int] = {}
            for paths, mask in masks.items():
                if kept := usable(paths)[: ecmp.BUCKETS]:
                    merged[kept] = merged.get(kept, 0) | mask
            result[set_id] = Bift(merged)
        return result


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
        """The largest BIER packet that every core port carries."""
        return min((interface.mtu for interface in self.interfaces.values()), default=1500)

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
