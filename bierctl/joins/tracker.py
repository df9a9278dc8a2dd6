"""A BFIR's knowledge of each BFER's filters (draft-ietf-bier-mld section 5.2). A leave takes effect at once.

BFERs repeat their state every query interval unasked, so a query is sent only where there is doubt: at a start, to a
BFER that has just got a route, and to one with a group that is overdue or that its whole state has left out. Such a
census asks several times, and an empty report ends each answer. A BFER that has ended them all loses the groups that
none named. Any other keeps them until they time out, since its kernel may well be delivering while its agent is away.
"""

from collections import Counter, OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile

from bierctl.joins.filters import NOTHING, Audience, Filter
from bierctl.joins.timers import NEVER, SLICE, Timing
from bierctl.wire.bitstring import BfrId
from bierctl.wire.igmp import Kind, Record

MAX_CHANNELS = 65536
MAX_MEMBERSHIPS = 1 << 20
_SECONDS_PER_ANSWER = 0.002  # what a query allows for each BFER asked
_LEAST_RESPONSE = 0.1
_CHANGES_PER_TURN = 64  # of groups that time out, as each may have many sources
_PAUSE = 1.0  # after the answers to a query are due


@dataclass(slots=True)
class _Census:
    bfers: int
    queries: int  # still to send
    at: float
    began: float = NEVER


class Tracker:
    """Masks have bit n - 1 for BFR-id n."""

    def __init__(self, timing: Timing, refused: Counter[str]) -> None:
        self.audience = Audience()
        self.groups: dict[BfrId, set[bytes]] = {}
        self.changed: dict[tuple[BfrId, bytes], Filter] = {}  # for the owner to take
        self._timing, self._refused = timing, refused
        self._heard: OrderedDict[tuple[BfrId, bytes], float] = OrderedDict()  # the oldest first
        self._doubts: dict[BfrId, tuple[float, Counter[int]]] = {}  # since when, and its answers by size of address
        self._ended: dict[BfrId, dict[int, float]] = {}  # when its last answer did, by size of address
        self._censuses: list[_Census] = []
        self._doomed: list[tuple[BfrId, bytes, float]] = []  # each goes unless it was heard of since that time
        self._sweep_after = -NEVER

    @property
    def deadline(self) -> float:
        if self._doomed:
            return -NEVER
        oldest = next(iter(self._heard.values()), NEVER)
        sweep = max(self._sweep_after, oldest + self._overdue)
        return min(oldest + self._timing.membership, sweep, *(census.at for census in self._censuses))

    @property
    def _overdue(self) -> float:
        return self._timing.query_interval + self._timing.response_interval

    def receive(self, bfr_id: BfrId, records: Iterable[Record], now: float) -> None:
        for kind, group, sources in records:
            if kind in (Kind.ALLOW, Kind.BLOCK):
                old = self.audience.filter_of(bfr_id - 1, group)
                adds = (kind == Kind.BLOCK) == old.exclude
                wanted = Filter(old.exclude, old.sources.union(sources) if adds else old.sources.difference(sources))
            elif Kind.IS_IN <= kind <= Kind.TO_EX:
                wanted = Filter(kind in (Kind.IS_EX, Kind.TO_EX), frozenset(sources))
            else:
                continue
            self.set(bfr_id, group, wanted, now)

    def end_answer(self, bfr_id: BfrId, size: int, now: float) -> None:
        if bfr_id not in self.groups:
            return
        ended = self._ended.setdefault(bfr_id, {})
        last, ended[size] = ended.get(size, -NEVER), now
        if bfr_id in self._doubts:
            since, answers = self._doubts[bfr_id]
            answers[size] += 1
            if answers[size] == self._timing.robustness + 1:
                self._doomed += [(bfr_id, group, since) for group in self._unheard(bfr_id, size, since)]
            if answers[size] <= self._timing.robustness + 1:
                return
        if self._unheard(bfr_id, size, last):
            self.ask(1 << bfr_id - 1, now)

    def set(self, bfr_id: BfrId, group: bytes, wanted: Filter, now: float) -> None:
        key = (bfr_id, group)
        if wanted == NOTHING:
            if self._heard.pop(key, None) is not None:
                self.groups[bfr_id].remove(group)
                if not self.groups[bfr_id]:
                    del self.groups[bfr_id]
                    self._doubts.pop(bfr_id, None)
                    self._ended.pop(bfr_id, None)
        elif self._fits(key, wanted):
            self._heard[key] = now
            self._heard.move_to_end(key)
            self.groups.setdefault(bfr_id, set()).add(group)
        else:
            self._refused["table_full"] += 1
            return
        if self.audience.set(bfr_id - 1, group, wanted):
            self.changed[key] = wanted

    def forget(self, bfr_id: BfrId, now: float) -> None:
        self._doomed += [(bfr_id, group, now) for group in self.groups.get(bfr_id, ())]

    def ask(self, bfers: int, now: float) -> None:
        last = self._censuses[-1] if self._censuses else None
        if last and last.began == NEVER:
            last.bfers |= bfers
        elif bfers:
            at = max(now, last.began + _LEAST_RESPONSE) if last else now
            self._censuses.append(_Census(bfers, self._timing.robustness + 1, at))

    def advance(self, now: float) -> list[tuple[int, float]]:
        """Whom to query, and how long they may take to answer."""
        self._expire(now)
        queries = []
        for census in [census for census in self._censuses if census.at <= now]:
            if census.began == NEVER:
                census.began = now
                self._doubts |= {each: (now, Counter()) for each in self.groups if census.bfers >> each - 1 & 1}
            spread = max(_LEAST_RESPONSE, census.bfers.bit_count() * _SECONDS_PER_ANSWER)
            response = min(spread, self._timing.response_interval)
            queries.append((census.bfers, response))
            census.queries, census.at = census.queries - 1, now + response + _PAUSE
        self._censuses = [census for census in self._censuses if census.queries]
        return queries

    def _unheard(self, bfr_id: BfrId, size: int, since: float) -> list[bytes]:
        return [group for group in self.groups[bfr_id] if len(group) == size and self._heard[bfr_id, group] <= since]

    def _fits(self, key: tuple[BfrId, bytes], wanted: Filter) -> bool:
        masks = self.audience.masks
        if len(masks) + len(wanted.sources) < MAX_CHANNELS and len(self._heard) < MAX_MEMBERSHIPS:
            return True
        new = sum((source, key[1]) not in masks for source in (*wanted.sources, *[b""] * wanted.exclude))
        return len(masks) + new <= MAX_CHANNELS and (key in self._heard or len(self._heard) < MAX_MEMBERSHIPS)

    def _expire(self, now: float) -> None:
        for _ in range(SLICE):
            if self._doomed:
                bfr_id, group, since = self._doomed.pop()
                if self._heard.get((bfr_id, group), NEVER) <= since:
                    self.set(bfr_id, group, NOTHING, now)
            elif next(iter(self._heard.values()), NEVER) + self._timing.membership <= now:
                self.set(*next(iter(self._heard)), NOTHING, now)
            if len(self.audience.changes) >= _CHANGES_PER_TURN:
                break
        if self._sweep_after <= now:
            overdue = takewhile(lambda item: item[1] + self._overdue <= now, self._heard.items())
            if bfr_ids := {bfr_id for (bfr_id, _), _ in overdue}:
                self.ask(sum(1 << bfr_id - 1 for bfr_id in bfr_ids), now)
                self._sweep_after = now + max(self._timing.query_interval / 2, _PAUSE)
