"""The listener's side of IGMPv3 or MLDv2 (RFC 3376 section 5): which records to send, and when.

Every record holds a group's whole filter, so that any one that arrives makes up for all that were lost.
"""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import chain

from bierctl.joins.filters import NOTHING, Filter
from bierctl.joins.timers import NEVER, Timers
from bierctl.wire.igmp import Kind, Record


class Reporter:
    def __init__(self, repeats: Sequence[float], gap: float) -> None:
        """A change is sent at once, and again after each of `repeats`. Reports are at least `gap` apart."""
        self.filters: dict[bytes, Filter] = {}
        self._repeats, self._gap = repeats, gap
        self._rounds: list[OrderedDict[bytes, float]] = [OrderedDict() for _ in range(1 + len(repeats))]
        self._asked = Timers()
        self._answer_at = NEVER
        self._answering: list[bytes] | None = None  # the groups that an answer has yet to name
        self._answers_first = False
        self._free_at = -NEVER

    @property
    def deadline(self) -> float:
        changes = (next(iter(each.values())) for each in self._rounds if each)
        answer = self._answer_at if self._answering is None else -NEVER
        return max(self._free_at, min(answer, self._asked.deadline, *changes))

    def change(self, group: bytes, wanted: Filter, now: float) -> None:
        if wanted == NOTHING:
            self.filters.pop(group, None)
        else:
            self.filters[group] = wanted
        for later in self._rounds[1:]:
            later.pop(group, None)
        self._rounds[0].setdefault(group, now)

    def answer_by(self, when: float, group: bytes = b"") -> None:
        """With the filter of this group, or of all."""
        if not group:
            self._answer_at = min(self._answer_at, when)
        elif group in self.filters:
            self._asked.wake_by(group, when)

    def take(self, now: float, octets: int) -> list[Record] | None:
        """The records of one report, if one is due. A report of no records ends the answer for all groups."""
        if self.deadline > now:
            return None
        self._free_at = now + self._gap
        if self._answering is None and self._answer_at <= now:
            self._answering, self._answer_at = list(self.filters), NEVER
        if self._answering == []:
            self._answering = None
            return []
        records: dict[bytes, Record] = {}
        # New changes go first, but however many there are, answers get every other report.
        self._answers_first = not self._answers_first
        lists = (self._changes(now), self._answers(now))
        for record in chain(*lists[:: -1 if self._answers_first else 1]):
            if record.group not in records:
                records[record.group] = record
                octets -= record.octets
            if octets <= 0:
                break
        return list(records.values()) or None

    def _changes(self, now: float) -> Iterator[Record]:
        for number, waiting in enumerate(self._rounds):
            while waiting and next(iter(waiting.values())) <= now:
                group = waiting.popitem(last=False)[0]
                if number < len(self._repeats):
                    self._rounds[number + 1][group] = now + self._repeats[number]
                yield self._record(group, Kind.TO_IN, Kind.TO_EX)

    def _answers(self, now: float) -> Iterator[Record]:
        for group in self._asked.due(now):
            if group in self.filters:
                yield self._record(group, Kind.IS_IN, Kind.IS_EX)
        while self._answering:
            if (group := self._answering.pop()) in self.filters:
                yield self._record(group, Kind.IS_IN, Kind.IS_EX)

    def _record(self, group: bytes, include: Kind, exclude: Kind) -> Record:
        wanted = self.filters.get(group, NOTHING)
        return Record(exclude if wanted.exclude else include, group, tuple(sorted(wanted.sources)))


def pack(records: Sequence[Record], octets: int) -> Iterator[tuple[Record, ...]]:
    """Into reports of at most so many octets. Longer lists of sources are split, which only includes may be."""
    report: list[Record] = []
    room = octets
    for kind, group, sources in records:
        most = max(1, (octets - Record(kind, group).octets) // len(group))
        for first in range(0, max(1, len(sources)), most):
            record = Record(Kind.ALLOW if first and kind == Kind.TO_IN else kind, group, sources[first : first + most])
            if report and record.octets > room:
                yield tuple(report)
                report, room = [], octets
            report.append(record)
            room -= record.octets
    if report or not records:
        yield tuple(report)
