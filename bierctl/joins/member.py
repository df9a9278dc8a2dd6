"""A BFIR as a listener on an edge port, so that a snooping switch sends it the groups of its file's flows.

The kernel could join them for us, but it would leave them whenever the agent stops.
"""

from collections.abc import Iterable, Mapping
from random import Random

from bierctl.domain.model import Flow
from bierctl.joins.edge import Link
from bierctl.joins.filters import EVERYTHING, NOTHING, Filter
from bierctl.joins.reporter import Reporter, pack
from bierctl.joins.timers import NEVER
from bierctl.wire.igmp import Kind, Query, Record, Report
from bierctl.wire.igmp_packet import Packet, on_link

_OCTETS = 1200  # of records in a report
_GAP = 0.05  # a switch reads reports in software
_REPEATS = (1.0,)
_OLDER_QUERIER = 2 * 125 + 10  # RFC 3376 section 8.12; an older query does not tell its interval


def filters_of(flows: Iterable[Flow]) -> dict[bytes, Filter]:
    sources: dict[bytes, set[bytes]] = {}
    for flow in flows:
        sources.setdefault(flow.group.packed, set()).add(flow.source.packed if flow.source else b"")
    return {group: EVERYTHING if b"" in each else Filter(False, frozenset(each)) for group, each in sources.items()}


class Member:
    """One port's IGMP or MLD."""

    def __init__(self, size: int, rng: Random) -> None:
        self._size, self._rng = size, rng
        self._reporter = Reporter(_REPEATS, _GAP)
        self._link = Link()
        self._older_queriers: dict[int, float] = {}  # by version: until when one counts as present

    @property
    def deadline(self) -> float:
        return self._reporter.deadline if self._link.up else NEVER

    def want(self, filters: Mapping[bytes, Filter], now: float) -> None:
        for group in self._reporter.filters.keys() | filters.keys():
            wanted = filters.get(group, NOTHING)
            if len(group) == self._size and wanted != self._reporter.filters.get(group):
                self._reporter.change(group, wanted, now)

    def follow(self, link: Link | None, now: float) -> None:
        link = link or Link()
        if link.up and not self._link.up:
            for group, wanted in list(self._reporter.filters.items()):
                self._reporter.change(group, wanted, now)
        self._link = link

    def hear(self, query: Query, now: float) -> None:
        is_general = not any(query.group)
        if query.version < 3 and (is_general or self._size == 16):  # any MLDv1 query: RFC 3810 section 8.2.1
            self._older_queriers[query.version] = now + _OLDER_QUERIER
        # Early in the time allowed, as many groups take a while to send.
        when = now + self._rng.uniform(0.01, 0.25) * query.max_response
        self._reporter.answer_by(when, b"" if is_general else query.group)

    def advance(self, now: float) -> list[Packet]:
        if not self._link.up or not (records := self._reporter.take(now, _OCTETS)):
            return []
        version = min((version for version, until in self._older_queriers.items() if until > now), default=3)
        if version == 3:
            reports = [Report(each) for each in pack(records, _OCTETS)]
        else:  # section 7.2.1. IGMPv1 has no leave.
            kinds = {each.group: Kind.IS_EX if each.group in self._reporter.filters else Kind.TO_IN for each in records}
            older = [Record(kind, group) for group, kind in kinds.items() if version > 1 or kind == Kind.IS_EX]
            reports = [Report((record,), version) for record in older]
        return [on_link(self._link.address(self._size), report) for report in reports]
