"""The protocol's intervals, and many deadlines of which few ever come."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple, Self

from bierctl.domain.joins import JoinSettings

NEVER = float("inf")
SLICE = 16  # groups handled in one turn, so that a mass of them never holds up a monitor


class Timing(NamedTuple):
    """RFC 3376 section 8, in seconds."""

    robustness: int
    query_interval: float
    response_interval: float
    last_member_interval: float

    @classmethod
    def of(cls, settings: JoinSettings) -> Self:
        intervals = (settings.query_interval_ms, settings.response_interval_ms, settings.last_member_interval_ms)
        return cls(settings.robustness, *(each / 1000 for each in intervals))

    @property
    def membership(self) -> float:
        """With a second response interval, so that listeners outlast a change of querier."""
        return self.robustness * self.query_interval + 2 * self.response_interval

    @property
    def other_querier(self) -> float:
        return self.robustness * self.query_interval + self.response_interval / 2

    @property
    def last_member(self) -> float:
        return self.robustness * self.last_member_interval


class Timers:
    """A deadline for each group. A later one never replaces an earlier: its owner looks again when that has come."""

    def __init__(self) -> None:
        self._deadlines: dict[bytes, float] = {}
        self._heap: list[tuple[float, bytes]] = []

    @property
    def deadline(self) -> float:
        while self._heap and self._deadlines.get(self._heap[0][1]) != self._heap[0][0]:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else NEVER

    def wake_by(self, group: bytes, when: float) -> None:
        if when < self._deadlines.get(group, NEVER):
            self._deadlines[group] = when
            heapq.heappush(self._heap, (when, group))
            if len(self._heap) > 2 * len(self._deadlines) + SLICE:
                self._heap = sorted((at, each) for each, at in self._deadlines.items())

    def cancel(self, group: bytes) -> None:
        self._deadlines.pop(group, None)

    def due(self, now: float) -> Iterator[bytes]:
        while self.deadline <= now:
            group = heapq.heappop(self._heap)[1]
            del self._deadlines[group]
            yield group
