"""Reads one colour's counts from every router that one set of a flow passes.

A request reaches a transit router as a trace's does, by running out of TTL there. Each bit should
be seen at every depth down to its BFER; wherever it has not been, it is asked for again. A router's
reply says which copies it makes, so the tree unfolds as the replies come, and the last survey's
tree lets all depths be asked at once.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from bierctl.domain.model import Domain, Router
from bierctl.oam.probe import answering
from bierctl.oam.tree import union
from bierctl.wire import marking
from bierctl.wire.bitstring import BitString, locate
from bierctl.wire.echo import Echo, ReturnCode
from bierctl.wire.errors import Malformed
from bierctl.wire.marking import CopyCount, MeterCount
from bierctl.wire.tlv import Incoming, Unknown

MOST_LEASES = 64  # at one router for one BFIR. A flow takes one for each set.
LONGEST_LEASE = 60  # seconds
ALL_THE_WAY = 255
_DEEPEST = 64
_LOOK_AHEAD = 3  # depths beyond the last router that has answered
_MOST_VISITS = 4 * 4096


class Counted(NamedTuple):
    totals: MeterCount
    copies: list[CopyCount]
    drops: dict[str, int]


class Visit(NamedTuple):
    """One copy of the packet at one router."""

    router: str
    depth: int
    bits: int
    own_bit: int  # 0 unless it is delivered here
    totals: MeterCount
    copies: list[CopyCount]
    drops: dict[str, int]

    @property
    def is_whole(self) -> bool:
        return len(self.copies) == self.totals.copies


class Question(NamedTuple):
    ttl: int
    first_copy: int = 0


class Survey:
    def __init__(
        self, domain: Domain, bfir: Router, bitstring: BitString, here: Counted, last: "Survey | None"
    ) -> None:
        self.bitstring, self._domain, self._bfir = bitstring, domain, bfir
        self.not_counting: dict[str, int] = {}  # the return codes of routers that answered without a count
        self._visits: dict[tuple[str, int, int], Visit] = {}
        self._cut_short: set[tuple[str, int, int]] = set()
        self._seen: dict[int, int] = defaultdict(int)  # bits by depth
        self._ended: dict[int, int] = defaultdict(int)  # the same, for bits that go no further
        self._sent_to: dict[str, list[tuple[int, int]]] = defaultdict(list)  # depths and bits by router
        self._excused: dict[int, int] = defaultdict(int)  # where a router is known to give no count
        self._seen_last = None if last is None else last._seen
        self._receivers = 0  # those that should count, where no earlier survey says who does
        for bfr_id in answering(domain, bitstring.sub_domain, () if last else bitstring.bfr_ids()):
            self._receivers |= locate(bfr_id, bitstring.bsl)[1]
        self._colour = here.totals.colour
        self._add(Visit(bfir.name, 0, bitstring.bits, bfir.bit_in(bitstring) & bitstring.bits, *here))

    def visits(self) -> list[Visit]:
        """Parents before their children."""
        return sorted((each for each in self._visits.values() if each.is_whole), key=lambda each: each.depth)

    def questions(self) -> dict[Question, int]:
        """What is still to be asked, and the bits to target."""
        wanted = {Question(depth): bits for depth, bits in self._gaps() if bits}
        if unfinished := self.bitstring.bits & ~union(iter(self._ended.values())):
            wanted[Question(ALL_THE_WAY)] = unfinished
        for visit in map(self._visits.__getitem__, self._cut_short):
            question = Question(visit.depth, len(visit.copies))
            wanted[question] = wanted.get(question, 0) | visit.bits
        return wanted

    def is_waiting(self) -> bool:
        """Whether a router that can be expected to count has yet to answer."""
        if self._cut_short:
            return True
        if self._seen_last is not None:
            return any(bits & self._seen_last.get(depth, 0) & ~self._excused[depth] for depth, bits in self._gaps())
        if self._receivers & ~union(iter(self._ended.values())):
            return True
        excused = 0
        for depth, bits in self._gaps():
            excused |= self._excused[depth]  # beyond one that does not count, more such may follow
            if bits & ~excused:
                return True
            excused &= ~self._seen[depth]
        return False

    def take(self, question: Question, responder: Router, reply: Echo) -> None:
        incoming = reply.first(Incoming)
        if responder.name == self._bfir.name or len(self._visits) >= _MOST_VISITS:
            return
        counted = _counted(reply)
        if counted is None or incoming is None or not incoming.bitstring.same_set(self.bitstring):
            if reply.return_code != ReturnCode.SET_MISMATCH:
                self.not_counting[responder.name] = reply.return_code
                self._receivers &= ~responder.bit_in(self.bitstring)
                for depth, bits in self._sent_to[responder.name]:
                    self._excused[depth] |= bits
            return
        count, bits = counted.totals, incoming.bitstring.bits & self.bitstring.bits
        depth = question.ttl - count.ttl + 1
        if not bits or not 0 < depth <= _DEEPEST or count.colour != self._colour:
            return
        copies = [copy._replace(bits=copy.bits & bits) for copy in counted.copies]
        known = self._visits.get((responder.name, depth, bits))
        if count.first_copy == 0 and (known is None or known.totals.epoch != count.epoch):
            self._add(
                Visit(
                    responder.name, depth, bits, responder.bit_in(self.bitstring) & bits, count, copies, counted.drops
                )
            )
        elif (
            known and (known.totals.epoch, len(known.copies)) == (count.epoch, count.first_copy) and not known.is_whole
        ):
            self._add(known._replace(copies=(known.copies + copies)[: known.totals.copies]))

    def _add(self, visit: Visit) -> None:
        self._visits[key := (visit.router, visit.depth, visit.bits)] = visit
        self._seen[visit.depth] |= visit.bits
        if not visit.is_whole:
            self._cut_short.add(key)
            return
        self._cut_short.discard(key)
        ended = visit.bits
        for copy in visit.copies:
            ended &= ~copy.bits
            if neighbor := self._domain.owner(copy.address):
                self._sent_to[neighbor.name].append((visit.depth + 1, copy.bits))
                if not neighbor.oam or neighbor.name in self.not_counting:
                    self._excused[visit.depth + 1] |= copy.bits
        self._ended[visit.depth] |= ended

    def _gaps(self) -> Iterator[tuple[int, int]]:
        """For each depth, the bits that may well get there and have not been seen there."""
        last = self._seen_last or {}
        deepest = min(
            _DEEPEST, max(depth for depth, bits in (*self._seen.items(), *last.items()) if bits) + _LOOK_AHEAD
        )
        further = {deepest + 1: 0}
        for depth in range(deepest, 0, -1):
            further[depth] = further[depth + 1] | self._seen[depth]
        alive = self.bitstring.bits
        for depth in range(1, deepest + 1):
            alive &= ~self._ended[depth - 1]
            likely = further[depth] | last.get(depth, 0)
            for above in range(max(0, depth - _LOOK_AHEAD), depth):
                likely |= self._seen[above]
            yield depth, alive & likely & ~self._seen[depth]


def _counted(reply: Echo) -> Counted | None:
    values: dict[int, list[bytes]] = defaultdict(list)
    for each in reply.all(Unknown):
        values[each.type].append(each.value)
    try:
        counts = [marking.decode_count(value) for value in values[marking.COUNT_TYPE]]
        copies = [marking.decode_copy(value) for value in values[marking.COPY_TYPE]]
        drops = {reason: packets for packets, reason in map(marking.decode_drop, values[marking.DROP_TYPE])}
    except Malformed:
        return None
    return Counted(counts[0], copies[: counts[0].copies], drops) if counts else None
