"""Walks the replication tree of one set, one TTL at a time.

A router's reply promises, in its DDMAPs, which neighbour gets which bits. The next TTL's replies
show what really arrived. Each copy of the packet becomes a Hop that holds both, and diagnosis.py
reads the differences. The header's BitString and entropy never change; only the Target narrows.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import takewhile

from bierctl.oam import mappings
from bierctl.oam.probe import Probing, Scope
from bierctl.oam.script import Heard, Probe, Script
from bierctl.wire import tlv
from bierctl.wire.echo import REACHED, ReturnCode

_MOST_HOPS = 20000  # for one set: a fault that multiplies copies must not multiply our work for ever
_MOST_FOREIGN_IN_A_ROW = 4  # that a walk waits out for BFERs that do not answer a ping
_USUAL_MTU = 1500  # for a probe that goes further than any MTU is known
_FORWARDS = (ReturnCode.ONE_OF_BFERS, ReturnCode.FORWARDED)


@dataclass(eq=False)
class Hop:
    """One copy of the packet, at the router where it should have arrived or did arrive."""

    ttl: int
    parent: "Hop | None"
    router: str | None  # None beyond a silent router, until something answers
    bits: int  # as promised, until the router says what arrived
    mtu: int  # the smallest promised on the way here
    promise: tlv.Mapping | None = None
    promised: int | None = None  # 0 if the parent answered and did not announce this copy
    code: int | None = None
    rtt: float | None = None
    own_bit: int = 0
    copies: int = 0
    mappings: list[tlv.Mapping] = field(default_factory=list)
    unrouted: int = 0
    looped: int = 0
    children: "list[Hop]" = field(default_factory=list)
    foreign: bool = False  # marked `oam = false`

    @property
    def tunnel(self) -> bool:
        """Whether its parent sends it through one."""
        return bool(self.promise and self.promise.tunnel)

    @property
    def answered(self) -> bool:
        return self.code is not None

    @property
    def mapped(self) -> int:
        return union(mapping.egress.bits for mapping in self.mappings if mapping.egress)

    def ancestors(self) -> "Iterator[Hop]":
        hop = self.parent
        while hop:
            yield hop
            hop = hop.parent

    def subtree(self) -> "Iterator[Hop]":
        pending = [self]
        while pending:
            yield (hop := pending.pop())
            pending += reversed(hop.children)


def union(masks: Iterator[int]) -> int:
    result = 0
    for mask in masks:
        result |= mask
    return result


@dataclass
class Tree:
    scope: Scope
    root: Hop
    alive: int = 0  # the targets that answered a ping
    duplicated: int = 0  # those that answered it twice
    reached: int = 0  # those that the walk itself arrived at
    missed: set[str] = field(default_factory=set)  # the routers that left a request unanswered
    entropy: int = 0


class Walk:
    def __init__(self, probing: Probing, scope: Scope, entropy: int, max_ttl: int, most_per_probe: int | None) -> None:
        self._probing, self._entropy, self._max_ttl, self._most_per_probe = probing, entropy, max_ttl, most_per_probe
        self._bitstring = scope.bitstring
        forwarding = probing.forwarding
        self._routers = forwarding.domain.routers
        widest = max((interface.mtu for interface in forwarding.interfaces.values()), default=forwarding.mtu)
        root = Hop(0, None, forwarding.router.name, scope.bitstring.bits, widest, code=ReturnCode.FORWARDED, rtt=0.0)
        root.own_bit = forwarding.router.bit_in(scope.bitstring)
        root.mappings = mappings.replication(forwarding, scope.bitstring, entropy, scope.targets)
        root.unrouted = scope.targets & ~root.own_bit & ~root.mapped
        self._tree = Tree(scope, root, reached=scope.targets & root.own_bit, entropy=entropy)
        self._behind_us = root.own_bit  # BFERs of earlier TTLs, which answer every probe that passes through them
        self._hops = 0

    def run(self) -> Script[Tree]:
        yield from self._ping()
        level = [self._tree.root]
        for ttl in range(1, self._max_ttl + 1):
            parents, level = level, [child for parent in level for child in self._expected_after(parent, ttl)]
            self._hops += len(level)
            if not level or self._hops > _MOST_HOPS:
                break
            for hop in level:
                (hop.parent or hop).children.append(hop)
            yield from self._visit(ttl, parents, level)
        tree = self._tree
        unheard = tree.reached & ~tree.alive & ~tree.root.own_bit
        tree.missed.update(hop.router for hop in tree.root.subtree() if hop.router and hop.own_bit & unheard)
        return tree

    @property
    def _remaining(self) -> int:
        return self._tree.scope.targets & ~self._tree.reached

    def _ping(self) -> Script[None]:
        """Tells a silent router from a black hole, and sees duplicates, which the narrowing Target would hide."""
        tree = self._tree
        wanted = tree.scope.targets & ~tree.root.unrouted
        if not wanted:
            return

        def enough(heard: Heard) -> bool:
            tree.alive |= heard.own_bit & wanted if heard.code in REACHED else 0
            return tree.alive == wanted

        probe = self._probe(255, wanted, min(mappings.narrowest(self._probing.forwarding), _USUAL_MTU), enough)
        yield [probe]
        replies = Counter(heard.own_bit for heard in probe.heard if heard.code in REACHED)
        tree.duplicated = union(bit for bit, count in replies.items() if count > 1) & wanted

    def _expected_after(self, parent: Hop, ttl: int) -> Iterator[Hop]:
        if parent.code == ReturnCode.SET_MISMATCH:
            return
        onward = parent.bits & self._remaining & ~parent.looped & ~parent.unrouted
        for mapping in parent.mappings:
            if mapping.egress and mapping.egress.bits & onward:
                name, bits = self._probing.forwarding.domain.name_of(mapping.address), mapping.egress.bits
                hop = Hop(ttl, parent, name, bits, min(parent.mtu, mapping.mtu), mapping, bits)
                if router := self._routers.get(name):
                    hop.own_bit, hop.foreign = router.bit_in(self._bitstring), not router.oam
                yield hop
        # Where nobody says what happens to some bits, carry on blindly: for dead ones, past one silent router.
        blind = onward & ~parent.mapped & ~(parent.own_bit if parent.foreign else 0)
        if parent.parent and not parent.answered:  # those seen at a sibling went astray, and did not come this way
            blind &= ~union(hop.bits for hop in parent.parent.children if hop.answered) | self._tree.duplicated
        if not self._may_hide_more(parent):
            blind &= self._tree.alive
        if blind:
            yield Hop(ttl, parent, None, blind, parent.mtu)

    def _may_hide_more(self, hop: Hop) -> bool:
        """Whether the silence up to this hop is short enough to be that of routers that forward all the same."""
        silent = list(takewhile(lambda up: not up.answered, (hop, *hop.ancestors())))
        if len(silent) > 1 and silent[-1].foreign:
            return len(silent) <= min(sum(not router.oam for router in self._routers.values()), _MOST_FOREIGN_IN_A_ROW)
        return len(silent) <= 1

    def _visit(self, ttl: int, parents: list[Hop], level: list[Hop]) -> Script[None]:
        """Fills in the hops of one TTL, and adds to `level` those that nobody announced."""
        asked = [hop for hop in level if not hop.foreign or hop.own_bit & self._tree.alive]
        if asked:
            yield from self._ask(self._chain(ttl, asked), parents, level)
        silent = [hop for hop in asked if hop.promise and not hop.answered]
        self._tree.missed.update(hop.router for hop in silent if hop.router)
        # Once more without DDMAPs, for a lost reply and for the DDMAPs that code 10 comes without.
        # All promised bits are targeted, as the router may have been handed just the others.
        again = [hop for hop in level if hop.code == ReturnCode.MAPPING_MISMATCH] + silent
        if again:
            probe = self._probe_for(ttl, again, union(hop.bits for hop in again) & ~self._behind_us)
            yield from self._ask([probe], parents, level)
        yield from self._account_for_the_rest(ttl, level)

        for hop in level:
            if hop.answered:
                self._behind_us |= hop.own_bit & hop.bits
                hop.looped = hop.bits & union(up.bits for up in hop.ancestors() if up.router == hop.router)
        for hop in [hop for hop in level if hop.router is None and not hop.bits & self._remaining]:
            level.remove(hop)
            (hop.parent or hop).children.remove(hop)

    def _ask(self, probes: list[Probe], parents: list[Hop], level: list[Hop]) -> Script[None]:
        yield probes
        named: dict[str | None, list[Hop]] = {}
        for hop in level:
            is_known = hop.router and (hop.answered or hop.router in self._routers)
            named.setdefault(hop.router if is_known else None, []).append(hop)
        for probe in probes:
            seen: set[Hop] = set()
            for heard in probe.heard:
                if self._is_from_behind(heard):
                    continue
                if found := self._match(heard, named, seen) or self._add_unannounced(heard, parents, level, named):
                    found.copies = found.copies + 1 if found in seen else max(1, found.copies)
                    seen.add(found)
                    self._fill_in(found, heard, probe)

    def _fill_in(self, hop: Hop, heard: Heard, probe: Probe) -> None:
        if not hop.answered:
            hop.promised = hop.promised and hop.promised & probe.bitstring.bits
            hop.bits = hop.bits if heard.incoming is None else heard.incoming
        hop.router, hop.own_bit, hop.code, hop.rtt = heard.router, heard.own_bit, heard.code, heard.rtt
        hop.mappings = heard.mappings
        if heard.code in REACHED:
            self._tree.reached |= heard.own_bit & self._tree.scope.targets

    def _is_from_behind(self, heard: Heard) -> bool:
        arrived = heard.incoming if heard.incoming is not None else heard.own_bit * (heard.code in REACHED)
        return bool(heard.own_bit & arrived & self._behind_us)

    def _match(self, heard: Heard, named: dict[str | None, list[Hop]], seen: set[Hop]) -> Hop | None:
        bits = -1 if heard.incoming is None else heard.incoming

        def misfit(hop: Hop) -> tuple[bool, ...]:
            return hop in seen, hop.bits != bits, not hop.promise or hop.promise.interface != heard.ingress

        if candidates := [hop for hop in named.get(heard.router, ()) if hop.bits & bits]:
            return min(candidates, key=misfit)
        for hop in named.get(None, ()):
            if hop.promise and not hop.answered and hop.bits & bits:  # the domain file does not know this next hop
                named.setdefault(heard.router, []).append(hop)
                return hop
        return None

    def _add_unannounced(
        self, heard: Heard, parents: list[Hop], level: list[Hop], named: dict[str | None, list[Hop]]
    ) -> Hop | None:
        """A reply from beyond a silent router, or from a copy that its parent's control plane knows nothing of."""
        bits = heard.own_bit if heard.incoming is None else heard.incoming
        blind = next((hop for hop in named.get(None, ()) if not hop.promise and hop.bits & bits), None)
        if blind and blind.parent:
            parent, promised = blind.parent, None
            if heard.own_bit & bits and (late := self._silent_ancestor(blind, heard.router)):
                blind.bits &= ~heard.own_bit  # its own replies were lost, and it answers now as a BFER on the way
                late.code, late.rtt, late.own_bit = heard.code, heard.rtt, heard.own_bit
                self._tree.reached |= heard.own_bit & self._tree.scope.targets if heard.code in REACHED else 0
                self._behind_us |= heard.own_bit
                return None
            blind.bits &= ~bits
        else:
            holders = [hop for hop in parents if hop.bits & bits and hop.code in _FORWARDS]
            if heard.code == ReturnCode.SET_MISMATCH or not holders:
                return None  # a copy that wanders on in another set, or beyond where we stopped following
            parent, promised = max(holders, key=lambda hop: (not hop.looped, (hop.bits & bits).bit_count())), 0
        hop = Hop(parent.ttl + 1, parent, heard.router, bits, parent.mtu, promised=promised)
        parent.children.append(hop)
        level.append(hop)
        named.setdefault(heard.router, []).append(hop)
        return hop

    @staticmethod
    def _silent_ancestor(hop: Hop, router: str) -> Hop | None:
        return next((up for up in hop.ancestors() if up.router == router and not up.answered), None)

    def _account_for_the_rest(self, ttl: int, level: list[Hop]) -> Script[None]:
        """Bits that a reply has no DDMAP for lack a route, or did not fit into it. Asking for just them tells which."""

        def rest(hop: Hop) -> int:
            return hop.bits & self._remaining & ~hop.own_bit & ~hop.mapped

        open_ = [hop for hop in level if hop.code in _FORWARDS and rest(hop)]
        while open_:
            probes = {hop: self._probe_for(ttl, [hop], rest(hop)) for hop in open_}
            yield list(probes.values())
            open_ = []
            for hop, probe in probes.items():
                before = rest(hop)
                for heard in probe.heard:
                    if heard.router == hop.router:
                        hop.mappings += [m for m in heard.mappings if m.egress and m.egress.bits & rest(hop)]
                        if heard.code != ReturnCode.FORWARDED and rest(hop) == before:
                            hop.unrouted = before & ~self._tree.alive
                if 0 < rest(hop) != before:
                    open_.append(hop)
        for hop in level:
            if hop.code == ReturnCode.NO_ROUTE:
                hop.unrouted = rest(hop)

    def _chain(self, ttl: int, level: list[Hop]) -> list[Probe]:
        """Probes that carry the last hop's DDMAPs, split so that none outgrows the MTU (section 4.6)."""
        room = min(hop.mtu for hop in level) - self._size([tlv.Target(self._bitstring)])
        groups: list[list[Hop]] = [[]]
        used = 0
        for hop in level:
            size = len(tlv.encode_tlv(hop.promise, self._probing.revision)) if hop.promise else 0
            if groups[-1] and (used + size > room >= size or len(groups[-1]) == self._most_per_probe):
                groups.append([])
                used = 0
            groups[-1].append(hop)
            used += size
        probes = [self._probe_for(ttl, group, union(hop.bits for hop in group) & self._remaining) for group in groups]
        for probe, group in zip(probes, groups, strict=True):
            tlvs = [*probe.tlvs, *(hop.promise for hop in group if hop.promise)]
            if probe.tlvs and self._size(tlvs) <= min(hop.mtu for hop in group):
                probe.tlvs = tlvs
        return probes

    def _probe_for(self, ttl: int, hops: list[Hop], target: int) -> Probe:
        """It has had enough once every targeted bit has been seen at this TTL, and every router named has answered."""
        unseen = union(hop.bits for hop in hops if hop.router not in self._routers) & target
        awaited = Counter(hop.router for hop in hops if hop.router in self._routers)

        def enough(heard: Heard) -> bool:
            nonlocal unseen
            if not self._is_from_behind(heard):
                unseen &= ~(heard.incoming or heard.own_bit)
                if awaited[heard.router] > 1:
                    awaited[heard.router] -= 1
                else:
                    awaited.pop(heard.router, None)
            return not unseen and not awaited

        return self._probe(ttl, target, min(hop.mtu for hop in hops), enough)

    def _probe(self, ttl: int, target: int, mtu: int, enough: Callable[[Heard], bool]) -> Probe:
        narrowed = self._bitstring.having(target)
        if self._size([tlv.Target(narrowed)]) <= mtu:
            return Probe(self._bitstring, ttl, self._entropy, [tlv.Target(narrowed)], enough)
        # Three BitStrings of 4096 bits outgrow 1500 octets, so the header itself has to narrow.
        return Probe(narrowed, ttl, self._entropy, [], enough)

    def _size(self, tlvs: list[tlv.Tlv]) -> int:
        return len(self._probing.request(0, 0, 0, self._bitstring, tlvs).packet)
