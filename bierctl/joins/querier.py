"""The router's side of IGMPv3 or MLDv2 on one link (RFC 3376 sections 6 and 7.3, RFC 3810 sections 7 and 8.3)."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice

from bierctl.joins.filters import NOTHING, Filter
from bierctl.joins.timers import NEVER, SLICE, Timers, Timing
from bierctl.wire.igmp import Kind, Query, Record

MAX_SOURCES_PER_GROUP = 256
_SOURCES_PER_QUERY = 64  # which fit IPv6's least MTU
_STARTUP_RESPONSE = 1.0
_BLOCKED = 0.0  # the timer of a source that is excluded
_KINDS = frozenset(Kind)


@dataclass(slots=True)
class Room:
    """How many more groups and sources a port may have, IPv4 and IPv6 together."""

    groups: int
    sources: int
    refused: Counter[str]


@dataclass(slots=True)
class Group:
    """Timers are the times at which they run out."""

    exclude: bool = False
    timer: float = 0.0
    sources: dict[bytes, float] = field(default_factory=dict)
    older_hosts: dict[int, float] = field(default_factory=dict)  # by version
    reporter: bytes = b""
    asks: int = 0  # the group-specific queries still to send
    source_asks: dict[bytes, int] = field(default_factory=dict)
    ask_at: float = NEVER
    filter: Filter = NOTHING

    def version(self, now: float) -> int:
        return min((version for version, until in list(self.older_hosts.items()) if until > now), default=3)

    def running(self) -> set[bytes]:
        return {source for source, timer in self.sources.items() if timer != _BLOCKED}


class Querier:
    def __init__(self, size: int, timing: Timing, room: Room, changed: dict[bytes, None]) -> None:
        """Each group whose filter changes is put into `changed`."""
        self.address = bytes(size)
        self.groups: dict[bytes, Group] = {}
        self.other: bytes | None = None  # the elected querier, unless we are it
        self.timing = self._configured = timing
        self._room, self._changed = room, changed
        self._timers = Timers()
        self._query_at = NEVER
        self._other_until = NEVER
        self._startup_queries = 0
        self._restored = False
        self._startup_response = min(timing.response_interval, _STARTUP_RESPONSE)
        self._startup_interval = 1.25 * self._startup_response

    @property
    def deadline(self) -> float:
        return min(self._query_at, self._other_until, self._timers.deadline)

    def start(self, now: float) -> None:
        """As the link comes up. The first queries want quick answers: until then listeners get nothing."""
        self._become_querier(now)
        self._startup_queries = self.timing.robustness + 1

    def restore(self, group: bytes, wanted: Filter, now: float) -> None:
        """What the last agent knew holds until every startup query has had its time."""
        until = now + (self.timing.robustness + 1) * self._startup_interval + self.timing.response_interval + 1
        self.receive(Record(Kind.IS_EX if wanted.exclude else Kind.IS_IN, group, tuple(wanted.sources)), now, until)
        self._restored = True

    def receive(self, record: Record, now: float, until: float = 0, version: int = 3, reporter: bytes = b"") -> None:
        """One record of a report."""
        kind, group = record.kind, record.group
        if kind not in _KINDS:
            return
        until = until or now + self.timing.membership
        if state := self.groups.get(group):
            self._expire(state, now)
        elif kind == Kind.BLOCK or not (record.sources or kind in (Kind.IS_EX, Kind.TO_EX)):
            return
        elif self._room.groups <= 0:
            self._room.refused["group_limit"] += 1
            return
        else:
            state = self.groups[group] = Group()
            self._room.groups -= 1
        if version < 3 and kind == Kind.IS_EX:
            state.older_hosts[version] = until

        mode = state.version(now)  # section 7.3.2
        if not ((mode < 3 and kind == Kind.BLOCK) or (mode == 1 and kind == Kind.TO_IN)):
            sources = () if mode < 3 and kind == Kind.TO_EX else record.sources
            before = len(state.sources)
            self._apply(state, kind, self._admit(state, kind, sources), now, until)
            self._room.sources -= len(state.sources) - before
            if kind != Kind.BLOCK and (sources or kind != Kind.TO_IN):
                state.reporter = reporter
        self._settle(group, state)

    def hear_query(self, query: Query, source: bytes, now: float) -> None:
        """Section 6.6. A switch that queries from no address is no rival, and without one we yield to any."""
        if not any(source) or (any(self.address) and source >= self.address) or (self.other and source > self.other):
            return
        is_general = not any(query.group)
        timing = self.timing if self.other == source else self._configured
        self.other, self.timing = (
            source,
            timing._replace(
                robustness=query.robustness or self._configured.robustness,
                query_interval=query.interval or self._configured.query_interval,
                response_interval=query.max_response if is_general else timing.response_interval,
            ),
        )
        self._other_until = now + self.timing.other_querier
        if not (self._restored and self._startup_queries):  # what was restored needs its answers, whoever wins
            self._query_at, self._startup_queries = NEVER, 0
        if not query.suppress and (state := self.groups.get(query.group)):
            soon = now + max(self.timing.last_member, self.timing.robustness * query.max_response)
            for each in state.running().intersection(query.sources):
                state.sources[each] = min(state.sources[each], soon)
            if not query.sources:
                state.timer = min(state.timer, soon)
            self._settle(query.group, state)

    def advance(self, now: float) -> list[Query]:
        queries, most = [], NEVER
        if self._other_until <= now:
            # The listeners' timers are the former querier's, and leave no more time than it did.
            most = self.timing.response_interval
            self._become_querier(now)
        if self._query_at <= now:
            queries.append(self._general_query(now, most))
        for group in islice(self._timers.due(now), SLICE):
            self._expire(state := self.groups[group], now)
            if state.ask_at <= now:
                queries += self._specific_queries(group, state, now)
            self._settle(group, state)
        return queries

    def _become_querier(self, now: float) -> None:
        self.other, self.timing = None, self._configured
        self._other_until, self._query_at = NEVER, now

    def _general_query(self, now: float, most: float) -> Query:
        # Restored listeners get the full time once, in case that a crowd's quick answers ran into a rate limit.
        is_quick = self._startup_queries > (1 if self._restored else 0)
        response = self._startup_response if is_quick else self._configured.response_interval
        self._startup_queries = max(0, self._startup_queries - 1)
        if self._startup_queries:
            self._query_at = now + self._startup_interval
        else:
            self._query_at = NEVER if self.other else now + self.timing.query_interval
            self._restored = False
        return self._query(bytes(len(self.address)), min(response, most))

    def _query(self, group: bytes, response: float, sources: Collection[bytes] = (), suppress: bool = False) -> Query:
        return Query(group, response, tuple(sources), suppress, self.timing.robustness, self.timing.query_interval)

    def _admit(self, state: Group, kind: int, sources: Collection[bytes]) -> set[bytes]:
        """The record's sources, without the new ones for which there is no room."""
        named = set(sources)
        if kind == Kind.BLOCK and not state.exclude:
            return named
        new = named - state.sources.keys()
        leaving = len(state.sources.keys() - named) if kind in (Kind.IS_EX, Kind.TO_EX) else 0
        room = min(self._room.sources, MAX_SOURCES_PER_GROUP - len(state.sources)) + leaving
        if len(new) > room:
            self._room.refused["source_limit"] += 1
            named.difference_update(sorted(new)[room:])
        return named

    def _apply(self, state: Group, kind: int, named: set[bytes], now: float, until: float) -> None:
        """The tables of section 6.4."""
        timers = state.sources
        if kind in (Kind.IS_IN, Kind.ALLOW, Kind.TO_IN):
            timers.update(dict.fromkeys(named, until))
            if kind == Kind.TO_IN:
                self._ask(state, state.running() - named, state.exclude, now)
        elif kind == Kind.BLOCK:
            if state.exclude:
                timers.update(dict.fromkeys(named - timers.keys(), state.timer))
            self._ask(state, state.running() & named, False, now)
        else:
            new = (until if kind == Kind.IS_EX else state.timer) if state.exclude else _BLOCKED
            state.sources = {source: timers.get(source, new) for source in named}
            state.exclude, state.timer = True, until
            if kind == Kind.TO_EX:
                self._ask(state, state.running(), False, now)

    def _ask(self, state: Group, sources: set[bytes], whole_group: bool, now: float) -> None:
        """Section 6.6.3. Any other router waits to hear the querier ask."""
        if self.other:
            return
        soon = now + self.timing.last_member
        for source in sources:
            if state.sources[source] > soon:
                state.sources[source], state.source_asks[source], state.ask_at = soon, self.timing.robustness, now
        if whole_group and state.timer > soon:
            state.timer, state.asks, state.ask_at = soon, self.timing.robustness, now

    def _specific_queries(self, group: bytes, state: Group, now: float) -> Iterator[Query]:
        response, soon = self.timing.last_member_interval, now + self.timing.last_member
        if state.asks and state.exclude:
            yield self._query(group, response, (), state.timer > soon)
        asked = sorted(state.running() & state.source_asks.keys())
        for suppress in (True, False):
            sources = [source for source in asked if (state.sources[source] > soon) == suppress]
            for first in range(0, len(sources), _SOURCES_PER_QUERY):
                yield self._query(group, response, sources[first : first + _SOURCES_PER_QUERY], suppress)
        state.asks = max(0, state.asks - 1)
        state.source_asks = {source: state.source_asks[source] - 1 for source in asked if state.source_asks[source] > 1}
        state.ask_at = now + response if state.asks or state.source_asks else NEVER

    def _expire(self, state: Group, now: float) -> None:
        """Sections 6.3 and 6.5."""
        state.exclude = state.exclude and state.timer > now
        for source in [source for source, timer in state.sources.items() if timer <= now]:
            if state.exclude:
                state.sources[source] = _BLOCKED
            else:
                del state.sources[source]
                self._room.sources += 1

    def _settle(self, group: bytes, state: Group) -> None:
        running = state.running()
        wanted = Filter(state.exclude, frozenset(state.sources.keys() - running if state.exclude else running))
        if wanted != state.filter:
            state.filter, self._changed[group] = wanted, None
        if wanted == NOTHING:
            del self.groups[group]
            self._room.groups += 1
            self._timers.cancel(group)
        else:
            timers = [state.sources[source] for source in running]
            self._timers.wake_by(group, min(state.ask_at, state.timer if state.exclude else NEVER, *timers))
