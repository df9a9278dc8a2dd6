"""Joins on one router. Packets, facts and the time go in; packets and changes to the kernel's tables come out.

reports on a port -> its querier -> the ports of each channel -> the kernel's listeners
                                           | merged
                                           v
                   reports inside BIER, to every `from` router -> its tracker -> the kernel's flows
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from random import Random

from bierctl.domain.bift import Forwarding
from bierctl.joins import saved
from bierctl.joins.edge import Edge, Link
from bierctl.joins.election import Election, PeerId
from bierctl.joins.filters import ANY_SOURCE, NOTHING, Audience, Key
from bierctl.joins.overlay import Overlay
from bierctl.joins.scope import Groups, Scope
from bierctl.joins.timers import Timing
from bierctl.wire.bitstring import positions
from bierctl.wire.igmp import Report
from bierctl.wire.igmp_packet import Hello, Packet, Probe, on_link

HOST = "bier0"
DOMAIN = "bier"  # where refusals of what came inside BIER are counted
EDGE_REFUSALS = ("rate_limit", "malformed", "off_link", "group_limit", "source_limit", "unknown_router")
DOMAIN_REFUSALS = ("malformed", "unknown_router", "not_a_bfir", "table_full")


@dataclass
class Actions:
    """To be done in this order. None removes an entry."""

    saved: dict[str, str | None] = field(default_factory=dict)
    imposing: frozenset[str] | None = None  # the ports on which learned flows enter
    listeners: dict[Key, tuple[str, ...] | None] = field(default_factory=dict)
    flows: dict[Key, int | None] = field(default_factory=dict)
    on_links: list[tuple[str, Packet]] = field(default_factory=list)
    in_bier: list[tuple[int, bytes]] = field(default_factory=list)


class Node:
    def __init__(
        self, scope: Scope, lines: Mapping[str, str], refused: defaultdict[str, Counter[str]], rng: Random, now: float
    ) -> None:
        """`lines` is what the last node here saved. The first actions hold all that is to be kept of it."""
        self.scope = scope
        self._groups = Groups(scope.settings)
        self.sizes = self._groups.sizes
        self.overlay = Overlay(scope, self._groups, refused[DOMAIN], rng)
        self._audience = Audience()
        self._names = (HOST, *scope.edge)
        self._actions = Actions()
        self._roles: dict[str, tuple[bool, PeerId | None]] = {}
        self.edges: dict[str, Edge] = {}
        timing, known = Timing.of(scope.settings), saved.read_saved(lines)
        for number, name in enumerate(self._names):
            election = None
            if name != HOST:
                interval, grace = scope.settings.hello_interval_ms / 1000, timing.membership - timing.query_interval
                election = Election(scope.me, number, interval, grace, rng.getrandbits(32))
                election.start(now, known.roles.get(name), settled=name in known.roles and not known.roles[name])
            self.edges[name] = Edge(scope.settings, self._groups.sizes, election, refused[name], rng)
        self._restore(known, now)

    @property
    def deadline(self) -> float:
        return min(self.overlay.deadline, *(edge.deadline for edge in self.edges.values()))

    @property
    def awaits_hellos(self) -> bool:
        return any(edge.link.up and edge.election and edge.election.listens for edge in self.edges.values())

    def follow(self, forwarding: Forwarding, links: Mapping[str, Link], now: float) -> None:
        self.overlay.follow(forwarding, now)
        for name, edge in self.edges.items():
            edge.follow(links.get(name, Link()), now)
            if edge.election:
                edge.election.connect(self.overlay.is_connected, self.scope.is_bfir, now)

    def hear(self, name: str, packet: Packet, now: float) -> None:
        """A packet on an edge port or bier0."""
        edge, message = self.edges[name], packet.message
        if isinstance(message, Probe):
            if edge.election:
                edge.election.hear_probe(message, now)
        elif not packet.is_from_link:
            edge.refused["off_link"] += 1
        elif isinstance(message, Report):
            if packet.source == bytes(16) and name != HOST:  # RFC 3810 section 5.2.13: only switches heed these
                return
            for record in self._groups.admitted(message.records):
                edge.queriers[len(record.group)].receive(record, now, 0, message.version, packet.source)
        elif isinstance(message, Hello) and not self.overlay.knows(message.sender):
            edge.refused["unknown_router"] += 1
        else:
            edge.hear_router(packet, now)

    def advance(self, now: float) -> Actions:
        """After anything has gone in, and at the deadline."""
        for name, edge in self.edges.items():
            if edge.deadline <= now:
                packets, probes = edge.advance(now)
                self._actions.on_links += [(name, packet) for packet in packets]
                for probe in probes:
                    self.overlay.probe(probe)
        self._follow_roles()
        for name, edge in self.edges.items():
            for group in edge.take_changed(now):
                edge.charge(max(1, self._merge(name, group, now)), now)
        if self.overlay.deadline <= now:
            self.overlay.advance(now)
        return self.take()

    def take(self) -> Actions:
        """What is to be done so far."""
        actions, self._actions = self._actions, Actions()
        tracker, sub_domain = self.overlay.tracker, self.scope.me.sub_domain
        actions.saved.update(saved.bfer_line(sub_domain, *key, wanted) for key, wanted in tracker.changed.items())
        tracker.changed.clear()
        actions.flows = self._in_order(tracker.audience.changes)
        for key, mask in self._in_order(self._audience.changes).items():
            actions.listeners[key] = None if mask is None else tuple(self._names[bit] for bit in positions(mask))
        actions.in_bier, self.overlay.packets = self.overlay.packets, []
        return actions

    def farewell(self, name: str) -> Packet | None:
        """For a port that is no longer ours, so that another router need not wait to take over."""
        edge = self.edges[name]
        return on_link(edge.link.ipv4, edge.election.farewell()) if edge.election and edge.election.peers else None

    def _restore(self, known: saved.Saved, now: float) -> None:
        for (name, group), wanted in known.ports.items():
            if name in self.edges and group in self._groups:
                self.edges[name].queriers[len(group)].restore(group, wanted, now)
        for (sub_domain, bfr_id, group), wanted in known.bfers.items():
            if self.scope.is_bfir and sub_domain == self.scope.me.sub_domain and group in self._groups:
                self.overlay.tracker.set(bfr_id, group, wanted, now)
        self._follow_roles()
        for name, edge in self.edges.items():
            while edge.changed:
                self._merge(name, edge.changed.popitem()[0], now)
        for name, group in known.ports:
            if name not in self.edges and group in self._groups:
                self.overlay.want(group, self._audience.merged(group), now, always=True)

    def _merge(self, name: str, group: bytes, now: float) -> int:
        """Only the ports on which this router forwards count. Returns how many entries change, here or on a BFIR."""
        edge = self.edges[name]
        wanted = edge.filter_of(group)
        self._actions.saved.update([saved.port_line(name, group, wanted)])
        before = len(self._audience.changes)
        if not self._audience.set(self._names.index(name), group, wanted if edge.forwards else NOTHING):
            return 0
        told = self.overlay.want(group, self._audience.merged(group), now)
        return max(told, len(self._audience.changes) - before)

    def _follow_roles(self) -> None:
        before = self._roles
        self._roles = {
            name: (edge.forwards, edge.election.forwarder if edge.election else None)
            for name, edge in self.edges.items()
        }
        if self._roles == before:
            return
        for name, (forwards, forwarder) in self._roles.items():
            if name in before and forwards != before[name][0]:
                self.edges[name].changed.update(dict.fromkeys(self.edges[name].groups()))
            self._actions.saved.update([saved.role_line(name, forwards, forwarder)])
        # A port that is down stands by, as there may be another forwarder on its link when it comes up.
        forwarding = tuple(name for name in self.scope.edge if self._roles[name][0])
        self._actions.imposing = frozenset(forwarding)
        self._actions.listeners[ANY_SOURCE, self.scope.settings.probe_group.packed] = forwarding or None

    def _in_order(self, changes: dict[Key, int | None]) -> dict[Key, int | None]:
        """Takes them. (S,G) hides (*,G), so it comes first and goes last, and no source is without an entry between."""

        def place(key: Key) -> int:
            return 1 if key[0] == ANY_SOURCE else 2 if changes[key] is None else 0

        taken = {key: changes[key] for key in sorted(changes, key=place) if key[1] not in self.scope.file_groups}
        changes.clear()
        return taken
