"""The BFIR's side of alternate marking (RFC 8321): when to change colour, and when a colour has been read.

The BFIR paints one colour, waits for the last packets of the other to arrive, and surveys that one.
It does not paint again until the survey is over, so the counts stand still however often it has to
ask, and no clocks need agree. Two surveys of one colour enclose one block of packets.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from bierctl.domain.bift import Forwarding
from bierctl.domain.model import Channel, Router, Treatment
from bierctl.oam.census import LONGEST_LEASE, Counted, Question, Survey, Visit
from bierctl.oam.packets import Clock, InBand
from bierctl.oam.probe import SEQUENCES, Probing
from bierctl.wire import tlv
from bierctl.wire.bitstring import BitString
from bierctl.wire.echo import Echo
from bierctl.wire.marking import MeterRequest
from bierctl.wire.tlv import Address

_SETTLE = 0.1  # seconds; a request also queues behind the packets that it asks about
_RETRY = 0.1
_GATHER = 0.005  # replies that come this close together lead to one batch of further requests
_FIRST_PATIENCE = 1.0
_PATIENCE = 3.0  # with a router that has answered before
_LINGER = 0.25  # for one that has not
_BLOCK = 1.0
_BFERS_A_SECOND = 500  # a larger flow gets longer blocks
_LONGEST_BLOCK = 20.0
_LEASE_MARGIN = 8


class Subject(NamedTuple):
    """The flow as it is now."""

    forwarding: Forwarding
    treatment: Treatment
    bitstrings: list[BitString]
    churn: int = 0  # bit n - 1 is set if BFR-id n has joined or left since the last look


class Ingress(Protocol):
    """The BFIR's own kernel. Any method may raise BierctlError, which ends the measurement."""

    def look(self) -> Subject: ...

    def paint(self, colour: int) -> None: ...

    def count(self, subject: Subject, bitstring: BitString, colour: int, lease: int) -> Counted: ...


class Census(NamedTuple):
    """The surveys of all sets, once they are over."""

    subject: Subject
    visits: dict[int, list[Visit]]  # by SI
    not_counting: Mapping[str, int]


class Interval(NamedTuple):
    """One block of packets, and the counts on either side of it. The first two of a run have no `before`."""

    number: int
    seconds: float
    before: Census | None
    after: Census
    churn: int


@dataclass
class _Round:
    subject: Subject
    probing: Probing
    began: float
    surveys: dict[int, Survey]
    asked: dict[int, tuple[int, Question]] = field(default_factory=dict)  # SI and question, by sequence number
    targeted: dict[tuple[int, Question], int] = field(default_factory=dict)  # since the last retry
    retry_at: float = -math.inf
    is_open: bool = True


class Marker:
    """A Run that goes on until `done` is set. The caller takes what appears in `intervals`."""

    def __init__(self, ingress: Ingress, channel: Channel, handle: int) -> None:
        self._ingress, self._channel, self._handle = ingress, channel, handle
        self.block = -1  # the one that is being painted. Block 1 is the first that can be counted.
        self.began = -math.inf
        self.deadline = -math.inf
        self.done = False
        self.intervals: list[Interval] = []
        self.wishes: Callable[[], float] = lambda: math.inf  # when a user would like the block to end
        self._last_seconds, self._period = 0.0, 0.0
        self._round: _Round | None = None
        self._surveyed = -1  # the block during which the latest round began
        self._censuses: list[Census] = []  # the last two
        self._sequence = 0

    def advance(self, clock: Clock) -> list[InBand]:
        now = clock.monotonic
        if self._round and self._round.is_open:
            if now < self.deadline:
                return []
            if self._is_over(self._round, now):
                self._close(self._round)
        elif self._surveyed < self.block and now >= self.began + _SETTLE:
            self._open(now)
        if self._round and self._round.is_open:
            return self._ask(self._round, clock)
        if self._surveyed == self.block and now >= self._block_ends():
            self.block += 1
            self._ingress.paint(self.block % 2)
            self._last_seconds, self.began = now - self.began, now
        self.deadline = self._block_ends() if self._surveyed == self.block else self.began + _SETTLE
        return []

    def receive(self, reply: Echo, source: Address | None, now: float) -> None:
        """A reply that comes too late is not counted, but the next round will wait for its sender."""
        round_ = self._round
        if round_ is None or reply.sequence not in round_.asked:
            return
        si, question = round_.asked[reply.sequence]
        if isinstance(responder := round_.probing.responder(reply, source), Router):
            round_.surveys[si].take(question, responder, reply)
            if round_.is_open:
                self.deadline = min(self.deadline, now + _GATHER)

    def _block_ends(self) -> float:
        return -math.inf if self.block < 1 else min(self.began + self._period, self.wishes())

    @property
    def _colour_at_rest(self) -> int:
        return (self.block + 1) % 2

    @property
    def _lease(self) -> int:
        return min(LONGEST_LEASE, math.ceil(2 * self._period) + _LEASE_MARGIN)

    def _open(self, now: float) -> None:
        subject, last = self._ingress.look(), self._round.surveys if self._round else {}
        forwarding, receivers = subject.forwarding, sum(each.bits.bit_count() for each in subject.bitstrings)
        self._period = min(_LONGEST_BLOCK, max(_BLOCK, receivers / _BFERS_A_SECOND))
        surveys = {}
        for each in subject.bitstrings:
            here = self._ingress.count(subject, each, self._colour_at_rest, self._lease)
            surveys[each.si] = Survey(forwarding.domain, forwarding.router, each, here, last.get(each.si))
        self._round = _Round(subject, Probing(forwarding, (), subject.treatment), now, surveys)
        self._surveyed = self.block

    def _is_over(self, round_: _Round, now: float) -> bool:
        surveys, age = round_.surveys.values(), now - round_.began
        if not any(survey.questions() for survey in surveys):
            return True
        if any(survey.is_waiting() for survey in surveys):
            return age >= (_PATIENCE if self.block else _FIRST_PATIENCE) + self._period - _BLOCK
        return age >= _LINGER

    def _ask(self, round_: _Round, clock: Clock) -> list[InBand]:
        if clock.monotonic >= round_.retry_at:
            round_.targeted.clear()
            round_.retry_at = clock.monotonic + _RETRY * self._period
        self.deadline = round_.retry_at
        requests = []
        for si, survey in round_.surveys.items():
            for question, bits in survey.questions().items():
                if fresh := bits & ~(already := round_.targeted.get((si, question), 0)):
                    round_.targeted[si, question] = already | fresh
                    self._sequence = (self._sequence + 1) % SEQUENCES
                    round_.asked[self._sequence] = (si, question)
                    requests.append(self._request(round_.probing, survey.bitstring, question, fresh, clock))
        return requests

    def _request(self, probing: Probing, bitstring: BitString, question: Question, target: int, clock: Clock) -> InBand:
        """It bears the flow's own BitString and entropy, so it takes the flow's own path."""
        source, group = self._channel
        asking = MeterRequest(self._colour_at_rest, self._lease, question.first_copy, group, source).encode()
        carried = bitstring.having(bitstring.bits & ~probing.forwarding.router.bit_in(bitstring))

        def build(*tlvs: tlv.Tlv) -> InBand:
            return probing.request(self._handle, self._sequence, clock.unix_ns, carried, tlvs, ttl=question.ttl)

        # Three BitStrings of 4096 bits outgrow an MTU of 1500. Without a Target, some merely answer again.
        return build(tlv.Target(bitstring.having(target)), asking) if bitstring.bsl < 4096 else build(asking)

    def _close(self, round_: _Round) -> None:
        round_.is_open = False
        surveys = round_.surveys
        not_counting = {name: code for survey in surveys.values() for name, code in survey.not_counting.items()}
        after = Census(round_.subject, {si: survey.visits() for si, survey in surveys.items()}, not_counting)
        before = self._censuses[0] if len(self._censuses) == 2 else None
        self._censuses = [*self._censuses[-1:], after]
        churn = after.subject.churn | self._censuses[0].subject.churn
        self.intervals.append(Interval(self.block - 1, self._last_seconds if before else 0.0, before, after, churn))
