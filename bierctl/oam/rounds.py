"""Probes every hop of a known tree, round after round, and keeps a ledger for each.

A stream is the requests of one set and one TTL. They carry only the bits that get that far, so each
router answers once a round. Before the first round and after the last, a query that is not counted
is repeated until every hop has answered it: only so is the fate of the last requests known.
"""

import math
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bierctl.oam.odds import Sample
from bierctl.oam.packets import Clock, InBand
from bierctl.oam.ping import Spread
from bierctl.oam.probe import SEQUENCES, Probing
from bierctl.oam.script import Heard, hear
from bierctl.oam.tree import Hop, Tree, union
from bierctl.wire import counts
from bierctl.wire.bitstring import BitString
from bierctl.wire.counts import Count, CountRequest
from bierctl.wire.echo import Echo, ReturnCode
from bierctl.wire.errors import Malformed
from bierctl.wire.tlv import Address

_QUERIES = 20
_FIRST_ROUNDS = 8
_MOST_IN_FLIGHT = 4096  # requests whose replies still count
_MOST_AWAITED = 1 << 17  # and replies to them


@dataclass(eq=False)
class Ledger:
    settled: int = 0  # the rounds up to the latest that it has spoken of
    received: int = 0
    rtt: Spread = field(default_factory=Spread)
    first_miss: int | None = None
    gaps: int = 0
    beginnings: list[Sample] = field(default_factory=list)  # its misses so far, each time the rounds have doubled
    count: Count | None = None  # the latest, from a responder that counts
    reached_before: int = 0  # of counts that have ended
    refused_before: int = 0
    void: int = 0  # rounds that fell between two counts
    closed: bool = False  # the latest count answers a query, so what it says was refused is up to date
    moved: bool = False  # the path to it has changed
    forwards: object = None  # what its first reply said of the packet

    @property
    def judged(self) -> int:
        return self.settled - self.void

    @property
    def reached(self) -> int:
        counted = self.reached_before + self.count.reached if self.count else 0
        return min(max(counted, self.received), self.judged)

    @property
    def limited(self) -> int:
        """The requests that its kernel may have refused."""
        return min(self.refused_before + self.count.refused, self.judged - self.reached) if self.count else 0

    @property
    def lost_requests(self) -> int:
        return self.judged - self.reached - self.limited

    @property
    def lost_replies(self) -> int:
        return max(0, self.reached - self.received)

    def enter(self, request: CountRequest, count: Count | None, rtt: float) -> None:
        if request.round >= self.settled:  # or it has been overtaken
            self._settle(request, count)
        if not request.query:
            self.received += 1
            self.rtt.add(rtt * 1000)
            if self.settled >= 2 * (self.beginnings[-1].of if self.beginnings else _FIRST_ROUNDS):
                self.beginnings.append(Sample(self.settled - self.received, self.settled))

    def _settle(self, request: CountRequest, count: Count | None) -> None:
        if request.round > self.settled:
            self.gaps += 1
            self.first_miss = self.settled if self.first_miss is None else self.first_miss
        if count and (self.count is None or count.first != self.count.first):
            self.reached_before, self.refused_before = self.reached, self.limited
            self.void += max(0, min(count.first, request.round) - self.settled)
        self.count, self.settled, self.closed = count, request.round + (not request.query), request.query

    def report(self, due: int) -> dict[str, Any]:
        """`due` are the rounds that it should have answered by now."""
        sent = max(due, self.settled)
        lost = self.lost_requests + sent - self.settled if self.count else sent - self.received
        return {
            "sent": sent,
            "received": self.received,
            "loss": _ratio(lost, sent - self.void),
            "reply_loss": _ratio(self.lost_replies, self.reached) if self.count else None,
            "rate_limited": self.limited if self.count else None,
            "rtt_stats_ms": self.rtt.report(),
        }


def _ratio(part: int, whole: int) -> float:
    return round(max(0, part) / whole, 6) if whole > 0 else 0.0


UNPROBED = Ledger().report(0) | {"loss": None}


class _Stream(NamedTuple):
    number: int
    bitstring: BitString
    ttl: int
    entropy: int
    hops: dict[str | None, list[Hop]]  # by router


class _Flight(NamedTuple):
    stream: _Stream
    request: CountRequest
    sent_at: float
    answered: set[Hop]


def probeable(tree: Tree) -> Iterator[Hop]:
    """The hops that answered, as far as the packet went where it should."""
    pending = list(tree.root.children)
    while pending:
        hop = pending.pop()
        if hop.code != ReturnCode.SET_MISMATCH and not hop.looped:
            pending += hop.children
            if hop.answered:
                yield hop


class Rounds:
    """A Run that can be given more to do once it is done. `numbers` yields sequence and stream numbers."""

    def __init__(
        self, probing: Probing, trees: Sequence[Tree], timeout: float, handle: int, numbers: Iterator[int]
    ) -> None:
        self._probing, self._timeout, self._handle, self._numbers = probing, timeout, handle, numbers
        self.ledgers: dict[Hop, Ledger] = {}
        self._streams: list[_Stream] = []
        for tree in trees:
            levels: dict[int, dict[str | None, list[Hop]]] = {}
            for hop in probeable(tree):
                levels.setdefault(hop.ttl, {}).setdefault(hop.router, []).append(hop)
                self.ledgers[hop] = Ledger()
            for ttl, hops in sorted(levels.items()):
                bitstring = tree.scope.bitstring.having(union(hop.bits for same in hops.values() for hop in same))
                self._streams.append(_Stream(next(numbers) % SEQUENCES, bitstring, ttl, tree.entropy, hops))
        self._flights: OrderedDict[int, _Flight] = OrderedDict()
        widest = max((len(stream.hops) for stream in self._streams), default=1)
        self._flights_kept = max(min(_MOST_IN_FLIGHT, _MOST_AWAITED // widest), 8 * len(self._streams))
        self.sent = self.due = self._goal = 0
        self._interval = 0.0
        self._marks: list[tuple[float, int]] = []  # when which rounds fall due
        self._unheard = set(self.ledgers)  # of the query under way
        self._queries_left = _QUERIES
        self.deadline = -math.inf
        self.done = False

    def add(self, rounds: int, interval: float) -> None:
        self._goal, self._interval = self.sent + rounds * bool(self._streams), interval
        self.deadline, self.done = -math.inf, False

    def advance(self, clock: Clock) -> list[InBand]:
        now = clock.monotonic
        if now < self.deadline or self.done:
            return []
        while self._marks and self._marks[0][0] <= now:
            self.due = self._marks.pop(0)[1]
        if self._unheard and self._queries_left:
            self._queries_left -= 1
            self.deadline = now + self._timeout / _QUERIES
            streams = [s for s in self._streams if any(h in self._unheard for same in s.hops.values() for h in same)]
            return [self._send(stream, True, clock) for stream in streams]
        self._unheard = set()
        if self.sent == self._goal:
            self.done, self.due, self._marks = True, self.sent, []
            return []
        packets = [self._send(stream, False, clock) for stream in self._streams]
        self.sent += 1
        if not self._marks or self._marks[-1][0] < now + self._timeout * 0.9:
            self._marks.append((now + self._timeout, self.sent))
        self.deadline = max(self.deadline, now - self._interval / 2) + self._interval
        if self.sent == self._goal:
            self._unheard, self._queries_left = set(self.ledgers), _QUERIES
            self.deadline = now + min(self._interval, self._timeout / _QUERIES)
        return packets

    def receive(self, reply: Echo, source: Address | None, now: float) -> None:
        if reply.sequence not in self._flights:
            return
        stream, request, sent_at, answered = self._flights[reply.sequence]
        heard = hear(self._probing, stream.bitstring, reply, source, now - sent_at)
        if heard is None or (hop := self._whose(heard, stream)) is None or hop in answered:
            return
        answered.add(hop)
        ledger = self.ledgers[hop]
        forwards = (heard.incoming, heard.code, [(m.address, m.interface, m.egress) for m in heard.mappings])
        ledger.forwards = ledger.forwards or forwards
        if forwards != ledger.forwards:
            self._note_change(hop)
        ledger.enter(request, _count_in(heard), heard.rtt)
        if hop in self._unheard and ledger.closed and ledger.settled == self.sent:
            self._unheard.remove(hop)
            if not self._unheard:
                self.deadline = now

    def _whose(self, heard: Heard, stream: _Stream) -> Hop | None:
        bits = -1 if heard.incoming is None else heard.incoming
        if hops := [hop for hop in stream.hops.get(heard.router, ()) if hop.bits & bits]:
            return min(hops, key=lambda hop: hop.bits != bits)
        for hop in (hop for same in stream.hops.values() for hop in same if hop.bits & (heard.incoming or 0)):
            self._note_change(hop)  # its packet has come out elsewhere
        return None

    def _note_change(self, hop: Hop) -> None:
        if not self.ledgers[hop].moved:
            for below in hop.subtree():
                if below in self.ledgers:
                    self.ledgers[below].moved = True

    def _send(self, stream: _Stream, query: bool, clock: Clock) -> InBand:
        request, sequence = CountRequest(stream.number, self.sent, query), next(self._numbers) % SEQUENCES
        self._flights[sequence] = _Flight(stream, request, clock.monotonic, set())
        if len(self._flights) > self._flights_kept:
            self._flights.popitem(last=False)
        tlvs = [request.as_tlv()]
        return self._probing.request(
            self._handle, sequence, clock.unix_ns, stream.bitstring, tlvs, ttl=stream.ttl, entropy=stream.entropy
        )


def _count_in(heard: Heard) -> Count | None:
    with suppress(Malformed):
        return next(
            (counts.decode_count(each.value) for each in heard.optional if each.type == counts.REPLY_TYPE), None
        )
    return None
