"""What a domain file says, once it has been checked. Nothing here changes after loading."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

from bierctl.domain.joins import JoinSettings
from bierctl.domain.ospf import OspfSettings
from bierctl.errors import BierctlError
from bierctl.wire import bfd, bier, echo
from bierctl.wire.bier import BierHeader
from bierctl.wire.bitstring import MAX_BFR_ID, MAX_SI, BfrId, BitString, into_sets, locate
from bierctl.wire.tlv import Address

# `to` as written, where routers are learned. `bfers` then has those of them that are known now, and may be empty.
Wanted: TypeAlias = tuple[BfrId | str, ...]


@dataclass(frozen=True, slots=True)
class SubDomain:
    id: int = 0
    bsl: int = 256
    mpls: bool = True
    label_base: int = 16000
    sets: int = 1  # one label is in use for each set, up to that of the highest BFR-id

    @property
    def ethertype(self) -> int:
        return bier.ETHERTYPE_MPLS if self.mpls else bier.ETHERTYPE_BIER

    def split(self, bfr_ids: Collection[BfrId]) -> list[BitString]:
        return into_sets(self.id, self.bsl, bfr_ids)


@dataclass(frozen=True, slots=True)
class Router:
    name: str
    prefix: Address
    bfr_ids: dict[int, BfrId] = field(default_factory=dict)  # by sub-domain
    addresses: tuple[Address, ...] = ()
    label_bases: dict[int, int] = field(default_factory=dict)  # only where it overrides the sub-domain's
    edge: tuple[str, ...] = ()
    oam: bool = True  # False for another vendor's router, which answers no BIER ping
    relays: tuple[str, ...] = ()  # the routers that make its copies
    modes: dict[str, str] = field(default_factory=dict)  # by port, where the file chooses one
    labelled_sets: dict[int, int] = field(default_factory=dict)  # by sub-domain, where it advertises a label range
    states_oam: bool = False  # whether `oam` is the file's word, and not just the default
    learned_from: str = ""  # the routing protocol that has added to it

    def label_base(self, sub_domain: SubDomain) -> int:
        return self.label_bases.get(sub_domain.id, sub_domain.label_base)

    def has_label(self, sub_domain: int, si: int) -> bool:
        """Whether it may be sent packets of this set. A label beyond its range would mean something else to it."""
        return si < self.labelled_sets.get(sub_domain, si + 1)

    def bit_in(self, bitstring: BitString) -> int:
        """This router's bit in the set of a BitString, or 0 if it has none there."""
        if bfr_id := self.bfr_ids.get(bitstring.sub_domain):
            si, bit = locate(bfr_id, bitstring.bsl)
            return bit if si == bitstring.si else 0
        return 0


@dataclass(frozen=True, slots=True)
class Treatment:
    """The header fields, beside the BitString, that decide how a packet is forwarded."""

    sub_domain: int
    entropy: int = 0
    ttl: int = 255
    tc: int = 0
    dscp: int = 0


class Channel(NamedTuple):
    """(S,G), or with no source (*,G)."""

    source: Address | None
    group: Address


@dataclass(frozen=True, slots=True)
class Flow:
    name: str
    group: Address
    source: Address | None
    bfir: str
    bfers: tuple[BfrId, ...]
    treatment: Treatment
    measure: bool = False
    decrements_ip_ttl: bool = False
    wanted: Wanted = ()

    @property
    def channel(self) -> Channel:
        return Channel(self.source, self.group)


@dataclass(frozen=True, slots=True)
class Monitor:
    name: str
    bfir: str
    bfers: tuple[BfrId, ...]
    treatment: Treatment
    interval_ms: int = 1000
    multiplier: int = 3
    responders: int | None = None
    flow: str | None = None
    wanted: Wanted = ()


@dataclass(frozen=True, slots=True)
class OamSettings:
    port: int = echo.DEFAULT_PORT
    rate_limit: int = 1000  # 0: none
    allow_from: frozenset[str] | None = None  # a name that the file lacks is case-folded
    discriminator: int = bfd.DEFAULT_DISCRIMINATOR
    bob_proto: int = bier.DEFAULT_BOB_PROTO
    sbfd_message_type: int = bfd.DEFAULT_MESSAGE_TYPE
    admin_down_grace: int = 60  # seconds

    def allows(self, bfir: Router) -> bool:
        return self.allow_from is None or bfir.name in self.allow_from or bfir.name.casefold() in self.allow_from


@dataclass(frozen=True, slots=True)
class TunnelSettings:
    mode: str = "off"  # or "auto", or "always"
    port: int = 6635

    @property
    def enabled(self) -> bool:
        return self.mode != "off"


class Conflict(NamedTuple):
    """Why something that a router advertises is not used."""

    kind: str
    message: str


@dataclass(frozen=True, eq=False)
class Domain:
    sub_domains: dict[int, SubDomain]
    routers: dict[str, Router]
    flows: dict[str, Flow] = field(default_factory=dict)
    monitors: dict[str, Monitor] = field(default_factory=dict)
    oam: OamSettings = field(default_factory=OamSettings)
    metrics: tuple[str, int] | None = ("127.0.0.1", 9811)
    lab_links: tuple[tuple[str, ...], ...] = ()
    warnings: tuple[str, ...] = ()
    tunnels: TunnelSettings = field(default_factory=TunnelSettings)
    joins: JoinSettings | None = None
    ospf: OspfSettings | None = None
    lab_ip_routers: tuple[str, ...] = ()  # names in `lab_links` that know no BIER
    lab_igp: str = "static"
    waiting: tuple[Flow | Monitor, ...] = ()  # for their BFIR to be learned; they are not in `flows` or `monitors`
    conflicts: dict[Address, tuple[Conflict, ...]] = field(default_factory=dict)  # by the learned prefix

    @cached_property
    def bfers(self) -> dict[int, dict[BfrId, Router]]:
        """The routers that have a BFR-id, by sub-domain and BFR-id."""
        index: dict[int, dict[BfrId, Router]] = {number: {} for number in self.sub_domains}
        for router in self.routers.values():
            for number, bfr_id in router.bfr_ids.items():
                index[number][bfr_id] = router
        return index

    @cached_property
    def owners(self) -> dict[Address, list[Router]]:
        """Who has each prefix and address. Only a link-local address can have several owners."""
        index: dict[Address, list[Router]] = {}
        for router in self.routers.values():
            for address in {router.prefix, *router.addresses}:
                index.setdefault(address, []).append(router)
        return index

    @cached_property
    def by_folded_name(self) -> dict[str, Router]:
        return {name.casefold(): router for name, router in self.routers.items()}

    @cached_property
    def oam_senders(self) -> int:
        """Bit n is set if BFR-id n, in any sub-domain, may send us OAM."""
        octets = bytearray(65536 // 8)
        for bfers in self.bfers.values():
            for bfr_id, bfir in bfers.items():
                octets[bfr_id // 8] |= self.oam.allows(bfir) << bfr_id % 8
        return int.from_bytes(octets, "little")

    @cached_property
    def prefixes(self) -> set[bytes]:
        """Every router's BFR-prefix, packed. These are the ends that a tunnel may have."""
        return {router.prefix.packed for router in self.routers.values()}

    def owner(self, address: Address) -> Router | None:
        owners = self.owners.get(address, [])
        return owners[0] if len(owners) == 1 else None

    def can_send(self, stream: Flow | Monitor) -> bool:
        """Whether its BFIR is known, with a BFR-id in its sub-domain."""
        bfir = self.by_folded_name.get(stream.bfir.casefold())
        return bfir is not None and stream.treatment.sub_domain in bfir.bfr_ids

    def with_streams(self, streams: Collection[Flow | Monitor]) -> "Domain":
        """`flows` and `monitors` keep their identity unless they change."""
        ready = [stream for stream in streams if self.can_send(stream)]
        flows = {stream.name: stream for stream in ready if isinstance(stream, Flow)}
        monitors = {stream.name: stream for stream in ready if isinstance(stream, Monitor)}
        return replace(
            self,
            flows=self.flows if flows == self.flows else flows,
            monitors=self.monitors if monitors == self.monitors else monitors,
            waiting=tuple(stream for stream in streams if not self.can_send(stream)),
        )

    def room_for_sets(self, router: Router, sub_domain: int) -> int:
        """How many sets it could have before the router's labels run out, or into those of another sub-domain."""
        ours = self.sub_domains[sub_domain]
        first = router.label_base(ours)
        others = (router.label_base(each) for each in self.sub_domains.values() if each.mpls == ours.mpls)
        end = min((base for base in others if base > first), default=bier.MAX_LABEL + 1)
        return min(end - first, MAX_SI + 1, (MAX_BFR_ID - 1) // ours.bsl + 1)

    def sets_to_expect(self, router: Router, sub_domain: int) -> int:
        """Where routers are learned, sets are provided for in steps of 4, 16, 64 and 256, as each step is costly."""
        sets = self.sub_domains[sub_domain].sets
        if self.ospf is None:
            return sets
        step = next(step for step in (4, 16, 64, MAX_SI + 1) if step >= sets)
        return max(sets, min(step, self.room_for_sets(router, sub_domain)))

    def relays_of(self, router: Router) -> list[Router]:
        """Without those that are yet to be learned."""
        return [relay for name in router.relays if (relay := self.by_folded_name.get(name.casefold()))]

    def bfer_name(self, sub_domain: int, bfr_id: BfrId) -> str:
        bfer = self.bfers[sub_domain].get(bfr_id)
        return bfer.name if bfer else str(bfr_id)

    def name_of(self, address: Address) -> str:
        router = self.owner(address)
        return router.name if router else str(address)

    def default_sub_domain(self, sender: Router | None) -> int:
        """The first sub-domain in which `sender` has a BFR-id."""
        usable = [id_ for id_ in self.sub_domains if sender and id_ in sender.bfr_ids]
        return (usable or list(self.sub_domains))[0]

    def identify(self, addresses: Collection[Address], name: str | None) -> Router:
        """The router that this machine is: the one named, else the one whose prefix it has."""
        if name is not None:
            if router := self.by_folded_name.get(name.casefold()):
                return router
            raise BierctlError(f"--router {name}: the domain file has no such router; see its [routers] tables")
        found = [router for address in addresses if (router := self.owner(address)) and router.prefix == address]
        names = sorted({router.name for router in found})
        if not names:
            raise BierctlError(
                "no router's prefix is on an interface here; add this router's "
                "(ip address add PREFIX dev lo), or name it with --router NAME"
            )
        if len(names) > 1:
            raise BierctlError(f"this machine has the prefixes of {' and '.join(names)}; pick one with --router NAME")
        return found[0]

    def header(self, sender: Router, bitstring: BitString, treatment: Treatment, proto: int) -> BierHeader:
        """The header of a packet that `sender` originates. It bears the sender's own label until it is replicated."""
        sub_domain = self.sub_domains[bitstring.sub_domain]
        return BierHeader(
            bift_id=sender.label_base(sub_domain) + bitstring.si,
            ttl=treatment.ttl,
            bsl=bitstring.bsl,
            bits=bitstring.bits,
            proto=proto,
            bfir_id=sender.bfr_ids.get(sub_domain.id, 0),
            entropy=treatment.entropy,
            tc=treatment.tc if sub_domain.mpls else 0,
            dscp=treatment.dscp,
            nibble=bier.MPLS_NIBBLE if sub_domain.mpls else 0,
        )
