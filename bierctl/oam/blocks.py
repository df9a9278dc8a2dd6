"""Works out from two surveys of one colour where the block between them lost packets.

Only receivers that were there throughout are followed. A block is void if a router that forwards
it has restarted or changed its path, or if anything arrived more often than it was sent.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple, TypeAlias

from bierctl.oam.census import Visit
from bierctl.oam.marking import Census, Interval
from bierctl.oam.tree import union
from bierctl.wire.bitstring import BfrId, BitString, positions
from bierctl.wire.echo import ReturnCode
from bierctl.wire.marking import CopyCount

_NOT_WANTED = "no_listener"  # such a packet has arrived, and is not lost
_Place: TypeAlias = tuple[str, int, int]  # a visit's router, depth and bits


@dataclass
class Link:
    """From one router that counts to the next."""

    tunnel: bool = False
    via: str | None = None  # the first of the routers in between, which do not count
    bfers: int = 0  # bit n - 1 for each BFR-id n behind it
    sent: int = 0
    received: int = 0


@dataclass
class Drops:
    """Inside one router."""

    bfers: int = 0  # that missed a packet
    lost: int = 0  # packets, of which a copy or the delivery is missing
    reasons: Counter[str] = field(default_factory=Counter)


class Receiver(NamedTuple):
    name: str
    state: str  # counted, no-route, no-oam, no-count, refused or silent
    behind: str  # the last router on the way that counts
    via: str | None = None  # its next hop, unless the receiver is counted
    tunnel: bool = False


@dataclass
class Block:
    number: int
    seconds: float
    links: dict[tuple[str, str], Link] = field(default_factory=dict)
    receivers: dict[BfrId, Receiver] = field(default_factory=dict)
    void: str | None = None  # why nothing was counted
    packets: int = 0
    routers: dict[str, Drops] = field(default_factory=dict)
    missed: dict[BfrId, int] = field(default_factory=dict)


class _Void(Exception):
    """Its text completes "because ..."."""


def account(interval: Interval) -> Block:
    before, after = interval.before, interval.after
    trees = [_Tree(after, each) for each in after.subject.bitstrings]

    def uncounted(void: str | None = None) -> Block:
        block = Block(interval.number, interval.seconds, void=void)
        for tree in trees:
            tree.describe(block)
        return block

    block = uncounted()
    if before is None:
        return block
    try:
        if before.subject.treatment != after.subject.treatment:
            raise _Void("the flow was changed")
        comparisons = [each for tree in trees if (each := _Comparison(before, tree, interval.churn)).stable]
        if trees and not comparisons:
            raise _Void("the flow's receivers changed")
        for comparison in comparisons:
            comparison.count(block)
    except _Void as void:
        return uncounted(str(void))
    return block


def _place(visit: Visit, within: int = -1) -> _Place:
    return visit.router, visit.depth, visit.bits & within


class _Tree:
    """One set's visits, each joined to the copy that it came of."""

    def __init__(self, census: Census, bitstring: BitString) -> None:
        self.census, self.bitstring, self.visits = census, bitstring, census.visits[bitstring.si]
        self.shift = bitstring.si * bitstring.bsl
        self.origins: dict[_Place, tuple[Visit, CopyCount]] = {}
        self._latest: dict[int, tuple[Visit, CopyCount]] = {}  # by position
        for _, group in groupby(self.visits, lambda visit: visit.depth):
            level = list(group)
            for visit in level:
                if origin := self._latest.get(next(positions(visit.bits))):
                    self.origins[_place(visit)] = origin
            for visit in level:
                for copy in visit.copies:
                    self._latest.update(dict.fromkeys(positions(copy.bits), (visit, copy)))

    def describe(self, block: Block) -> None:
        domain = self.census.subject.forwarding.domain
        ends: dict[int, Visit] = {}
        for visit in self.visits:
            ends.update(dict.fromkeys(positions(visit.bits & ~_copied(visit)), visit))
            if origin := self.origins.get(_place(visit)):
                parent, copy = origin
                link = block.links.setdefault((parent.router, visit.router), Link())
                link.tunnel |= copy.tunnel
                link.bfers |= visit.bits << self.shift
                if visit.depth > parent.depth + 1:
                    link.via = domain.name_of(copy.address)

        for position in positions(self.bitstring.bits):
            bfr_id = self.shift + position + 1
            name = domain.bfer_name(self.bitstring.sub_domain, bfr_id)
            if end := ends.get(position):
                state = "counted" if end.own_bit >> position & 1 else "no-route"
                block.receivers[bfr_id] = Receiver(name, state, end.router)
                continue
            code, router = self.census.not_counting.get(name), domain.routers.get(name)
            if code is None:
                state = "no-oam" if router and not router.oam else "silent"
            else:
                state = "refused" if code == ReturnCode.LIMIT_REACHED else "no-count"
            last, copy = self._latest[position]
            block.receivers[bfr_id] = Receiver(name, state, last.router, domain.name_of(copy.address), copy.tunnel)


def _copied(visit: Visit) -> int:
    return union(copy.bits for copy in visit.copies)


class _Comparison:
    """Of one set. Where paths meet again, a router has several visits, which may share a port's or a hop's count."""

    def __init__(self, before: Census, tree: _Tree, churn: int) -> None:
        self._tree = tree
        former = next((each.bits for each in before.subject.bitstrings if each.same_set(tree.bitstring)), 0)
        self.stable = stable = former & tree.bitstring.bits & ~(churn >> tree.shift)
        earlier = before.visits.get(tree.bitstring.si, [])
        self._old = {_place(visit, stable): visit for visit in earlier if visit.bits & stable}
        self._new = {_place(visit, stable): visit for visit in tree.visits if visit.bits & stable}
        self._met = {name for name, n in Counter(visit.router for visit in tree.visits).items() if n > 1}
        met_before = len({visit.router for visit in earlier}) < len(earlier)
        if stable and (self._met or met_before) and not former == stable == tree.bitstring.bits:
            raise _Void("the flow's receivers changed")
        self._inlets: dict[tuple[str, int], list[Visit]] = defaultdict(list)
        self._outlets: dict[tuple[str, int], list[tuple[Visit, CopyCount]]] = defaultdict(list)

    def count(self, block: Block) -> None:
        steady = list(self._steady())
        for visit in steady:
            self._inlets[self._inlet(visit)].append(visit)
            for copy in visit.copies:
                if copy.bits & self.stable:
                    self._outlets[visit.router, copy.hop].append((visit, copy))
        imposed = self._growth(steady[0], lambda visit: visit.totals.received)
        block.packets = max(block.packets, imposed)
        for visits in self._inlets.values():
            self._count_link(block, visits)

        shortfalls: dict[str, list[tuple[Visit, int, int]]] = defaultdict(list)
        for visit, bits, lost in self._shortfalls(steady):
            if lost < 0:
                raise _Void(f"{visit.router} passed on more packets than it received")
            if lost:
                shortfalls[visit.router].append((visit, bits & self.stable, lost))
        for router, found in shortfalls.items():
            drops, visit = block.routers.setdefault(router, Drops()), found[0][0]
            drops.lost += max(lost for _, _, lost in found)
            drops.bfers |= union(bits for _, bits, _ in found) << self._tree.shift
            drops.reasons += Counter({each: self._dropped(visit, each) for each in visit.drops if each != _NOT_WANTED})

        for visit in steady:
            for position in positions(visit.bits & self.stable & ~_copied(visit)):
                missed = imposed - (self._delivered(visit) if visit.own_bit >> position & 1 else 0)
                if missed < 0:
                    raise _Void(f"{visit.router} received more packets than were sent")
                block.missed[self._tree.shift + position + 1] = missed

    def _steady(self) -> Iterator[Visit]:
        """The visits that can be compared, the BFIR's first. A BFER at a branch's end may come and go."""
        moved = Counter(place[0] for place in self._old.keys() ^ self._new.keys())
        for place, new in sorted((self._old | self._new).items(), key=lambda item: item[0][1]):
            router, depth, bits = place
            old = self._old.get(place) if place in self._new else None
            if old and self._route(old) != self._route(new):
                raise _Void(f"the path changed at {router}")
            if old and old.totals.epoch == new.totals.epoch:
                yield new
            elif not depth or bits != new.own_bit or moved[router] > 1:
                raise _Void(f"{router} {'restarted or changed the path' if old else 'was silent or off the path'}")

    def _route(self, visit: Visit) -> object:
        return visit.totals.port, {(copy.hop, bits) for copy in visit.copies if (bits := copy.bits & self.stable)}

    def _count_link(self, block: Block, visits: list[Visit]) -> None:
        origins = [origin for visit in visits if (origin := self._tree.origins.get(_place(visit)))]
        outlets = Counter((parent.router, copy.hop) for parent, copy in origins)
        from_one = len(origins) == len(visits) and len({router for router, _ in outlets}) == 1
        if not from_one or any(len(self._outlets.get(outlet, ())) != n for outlet, n in outlets.items()):
            return
        sent, received = sum(map(self._sent, outlets)), self._received(visits[0])
        if received > sent:
            raise _Void(f"{visits[0].router} received more packets than {origins[0][0].router} sent")
        link = block.links[origins[0][0].router, visits[0].router]
        link.sent += sent
        link.received += received

    def _shortfalls(self, steady: list[Visit]) -> Iterator[tuple[Visit, int, int]]:
        """For each way out of a router, the bits that take it, and how many packets did not."""
        for outlet, uses in self._outlets.items():
            if (arrived := self._arrived([visit for visit, _ in uses])) is not None:
                yield uses[0][0], union(copy.bits for _, copy in uses), arrived - self._sent(outlet)
        for visit in steady:
            if (arrived := self._arrived([visit])) is not None:
                if visit.own_bit & self.stable:
                    yield visit, visit.own_bit, arrived - self._delivered(visit)
                if unrouted := visit.bits & self.stable & ~visit.own_bit & ~_copied(visit):
                    yield visit, unrouted, arrived

    def _inlet(self, visit: Visit) -> tuple[str, int]:
        return visit.router, visit.totals.port

    def _arrived(self, visits: list[Visit]) -> int | None:
        """None if they share a count with other visits."""
        inlets = [self._inlets[inlet] for inlet in set(map(self._inlet, visits))]
        return sum(self._received(each[0]) for each in inlets) if sum(map(len, inlets)) == len(visits) else None

    def _received(self, visit: Visit) -> int:
        by_port = visit.router in self._met
        return self._growth(visit, lambda each: each.totals.received_on_port if by_port else each.totals.received)

    def _sent(self, outlet: tuple[str, int]) -> int:
        visit, copy = self._outlets[outlet][0]
        return self._growth(visit, lambda each: next(c.packets for c in each.copies if c.hop == copy.hop))

    def _delivered(self, visit: Visit) -> int:
        return self._growth(visit, lambda each: each.totals.delivered) + self._dropped(visit, _NOT_WANTED)

    def _dropped(self, visit: Visit, reason: str) -> int:
        return self._growth(visit, lambda each: each.drops.get(reason, 0))

    def _growth(self, visit: Visit, counter: Callable[[Visit], int]) -> int:
        grown = counter(visit) - counter(self._old[_place(visit, self.stable)])
        if grown < 0:
            raise _Void(f"a count of {visit.router} went backwards")
        return grown
