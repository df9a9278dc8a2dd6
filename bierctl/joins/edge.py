"""One edge port, or bier0: its queriers, its limits, and its say in who forwards."""

from collections import Counter, OrderedDict
from collections.abc import Collection, Iterator
from random import Random
from typing import NamedTuple

from bierctl.domain.joins import JoinSettings
from bierctl.joins.election import Election
from bierctl.joins.filters import NOTHING, Filter
from bierctl.joins.querier import Querier, Room
from bierctl.joins.timers import NEVER, Timing
from bierctl.wire.igmp import Advertisement, Query, Solicitation
from bierctl.wire.igmp_packet import Hello, Packet, Probe, on_link

_ADVERTISEMENT_INTERVAL = 20  # these three are RFC 4286's
_FIRST_ADVERTISEMENTS = 3
_ADVERTISEMENT_DELAY = 2.0
_LEAST_CHANGES_PER_SECOND = 2000
_CHANGES_AT_ONCE, _CHANGES_PER_TURN = 128, 16


class Link(NamedTuple):
    """What is true of a port now."""

    up: bool = False
    ipv4: bytes = bytes(4)
    link_local: bytes = bytes(16)

    def address(self, size: int) -> bytes:
        return self.ipv4 if size == 4 else self.link_local


class Edge:
    def __init__(
        self,
        settings: JoinSettings,
        sizes: Collection[int],
        election: Election | None,
        refused: Counter[str],
        rng: Random,
    ) -> None:
        """bier0 has neither a switch nor another router on it, and so no election."""
        self.election = election
        self.link = Link(up=True)  # as is assumed until the first follow()
        self.changed: OrderedDict[bytes, None] = OrderedDict()  # the groups whose filter has changed
        self.refused = refused
        self.older_querier = (b"", 0, -NEVER)  # its address, its version, and until when it counts as present
        self._rng = rng
        self.room = Room(settings.max_groups, settings.max_sources, refused)
        self.queriers = {size: Querier(size, Timing.of(settings), self.room, self.changed) for size in sizes}
        self._advertise_at = NEVER
        self._advertisements = 0
        self._started = False
        self._per_change = 1 / max(_LEAST_CHANGES_PER_SECOND, settings.report_rate)
        self._drained_at = -NEVER  # a leaky bucket for the changes

    @property
    def forwards(self) -> bool:
        return self.link.up and not (self.election and (self.election.forwarder or self.election.listens))

    @property
    def deadline(self) -> float:
        routers = min(self._advertise_at, self.election.deadline) if self.election and self.link.up else NEVER
        changes = self._drained_at - _CHANGES_AT_ONCE * self._per_change if self.changed else NEVER
        return min(routers, changes, *(querier.deadline for querier in self.queriers.values()))

    def groups(self) -> list[bytes]:
        return [group for querier in self.queriers.values() for group in querier.groups]

    def filter_of(self, group: bytes) -> Filter:
        state = self.queriers[len(group)].groups.get(group)
        return state.filter if state else NOTHING

    def take_changed(self, now: float) -> Iterator[bytes]:
        """At a pace that the BFIRs keep up with, so that another port's join never waits behind a burst from this."""
        for _ in range(_CHANGES_PER_TURN):
            if not self.changed or self._drained_at - _CHANGES_AT_ONCE * self._per_change > now:
                return
            yield self.changed.popitem(last=False)[0]

    def charge(self, changes: int, now: float) -> None:
        self._drained_at = max(self._drained_at, now) + changes * self._per_change

    def follow(self, link: Link, now: float) -> None:
        came_back = link.up and not self.link.up
        for size, querier in self.queriers.items():
            if came_back or not self._started or querier.address != link.address(size):
                querier.address = link.address(size)
                querier.start(now)
        if came_back or not self._started:
            self._advertise_at, self._advertisements = now, 0
        if came_back and self.election:
            self.election.start(now)
        self.link, self._started = link, True

    def hear_router(self, packet: Packet, now: float) -> None:
        message, querier = packet.message, self.queriers.get(len(packet.source))
        if isinstance(message, Query) and querier:
            querier.hear_query(message, packet.source, now)
            if message.version < 3 and any(packet.source) and not any(message.group):
                self.older_querier = (packet.source, message.version, now + querier.timing.membership)
        elif isinstance(message, Solicitation):  # RFC 4286 sections 3.4 and 4.4
            is_pending = self._advertise_at <= now + _ADVERTISEMENT_DELAY
            if not is_pending and packet.destination == on_link(packet.source, message).destination:
                self._advertise_at = now + self._rng.uniform(0.5, 1) * _ADVERTISEMENT_DELAY
        elif isinstance(message, Hello) and self.election:
            self.election.hear(message, now)

    def advance(self, now: float) -> tuple[list[Packet], list[Probe]]:
        """What to send on the link, and what through the domain."""
        packets = [on_link(each.address, query) for each in self.queriers.values() for query in each.advance(now)]
        if not self.link.up:
            return [], []
        if self.election is None:
            return packets, []
        messages = self.election.advance(now)
        packets[:0] = [on_link(self.link.ipv4, each) for each in messages if isinstance(each, Hello)]
        if self._advertise_at <= now:
            packets[:0] = self._advertise(now)  # first, so that a switch passes us the answers to the queries
        return packets, [each for each in messages if isinstance(each, Probe)]

    def _advertise(self, now: float) -> list[Packet]:
        """A snooping switch sends a multicast router all groups. It would know only the querier as one."""
        self._advertisements += 1
        if self._advertisements < _FIRST_ADVERTISEMENTS:
            self._advertise_at = now + self._rng.uniform(0.5, 1) * _ADVERTISEMENT_DELAY
        else:
            self._advertise_at = now + self._rng.uniform(0.975, 1.025) * _ADVERTISEMENT_INTERVAL
        return [on_link(querier.address, _advertisement(querier.timing)) for querier in self.queriers.values()]


def _advertisement(timing: Timing) -> Advertisement:
    """With the values in use, which may be another querier's (RFC 4286 sections 3.2.4 and 3.2.5)."""
    return Advertisement(_ADVERTISEMENT_INTERVAL, max(1, round(timing.query_interval)), timing.robustness)
