"""Reports and queries inside BIER (draft-ietf-bier-mld): whom they go to, and whose are believed."""

from collections import Counter
from collections.abc import Iterator
from random import Random

from bierctl.domain.bift import Forwarding
from bierctl.domain.model import Treatment
from bierctl.joins.filters import NOTHING, Filter
from bierctl.joins.reporter import Reporter, pack
from bierctl.joins.scope import Groups, Scope, bfirs_of
from bierctl.joins.timers import NEVER, Timing
from bierctl.joins.tracker import Tracker
from bierctl.wire import igmp_packet
from bierctl.wire.bier import Proto, header_size
from bierctl.wire.bitstring import BfrId, BitString
from bierctl.wire.errors import Malformed
from bierctl.wire.igmp import Query, Report, Sender, decode_sender
from bierctl.wire.igmp_packet import Packet, Probe

SOURCE_OCTETS = 512  # of one record. A longer list is widened, and the BFER drops what its ports do not want.
_GAP = 0.005  # between the reports of one IP version, which keeps us within a BFIR's rate limit
_FIRST_REPEAT, _LATER_REPEATS = 0.05, 1.0
_MOST_OCTETS = 1400  # of a BIER packet: a tunnel's path may be narrower than our ports
_TTL = 64
_NO_IPV4_ADDRESS = bytes([192, 0, 0, 8])  # RFC 7600


class Overlay:
    """Masks have bit n - 1 for BFR-id n."""

    def __init__(self, scope: Scope, groups: Groups, refused: Counter[str], rng: Random) -> None:
        self._scope, self._groups, self._refused, self._rng = scope, groups, refused, rng
        self._timing = Timing.of(scope.settings)
        self._extensions = ((scope.settings.extension_type, scope.me.encode()),)
        self._own_bit = 1 << scope.me.bfr_id - 1
        repeats = [_FIRST_REPEAT] + [_LATER_REPEATS] * (self._timing.robustness - 1)
        self._reporters = {size: Reporter(repeats, _GAP) for size in groups.sizes}
        self.tracker = Tracker(self._timing, refused)
        self.packets: list[tuple[int, bytes]] = []  # for the owner to take: EtherType, and all from the BIER header on
        self.reachable = 0  # the BFERs with a route, and this router
        self._bfirs = 0
        self._refresh_at = NEVER
        self._is_new = True  # even an empty state is sent then, as the BFIRs may hold groups from before
        self._forwarding: Forwarding | None = None

    @property
    def deadline(self) -> float:
        return min(self._refresh_at, self.tracker.deadline, *(each.deadline for each in self._reporters.values()))

    @property
    def is_connected(self) -> bool:
        return self.reachable != self._own_bit

    def follow(self, forwarding: Forwarding, now: float) -> None:
        """Whatever was sent while there was no route is lost, so both ends start again when one appears."""
        domain, settings, before = forwarding.domain, self._scope.settings, self._forwarding
        id_, bsl = settings.sub_domain, domain.sub_domains[settings.sub_domain].bsl
        routed = sum(bift.routed << si * bsl for (each, si), bift in forwarding.bifts.items() if each == id_)
        reachable = bfirs = routed | self._own_bit
        if settings.bfirs is not None:
            routers = bfirs_of(domain, settings)
            bfirs &= sum({1 << router.bfr_ids[id_] - 1 for router in routers if id_ in router.bfr_ids})
        if bfirs & ~self._bfirs:
            self._refresh_at = now + _LATER_REPEATS  # in case that the way there is not quite ready
            self._refresh(now)
        if self._scope.is_bfir:
            self.tracker.ask(reachable & ~self.reachable, now)
        if before and before.domain is not domain:
            old, new = before.domain.bfers[id_], domain.bfers[id_]
            for bfr_id in self.tracker.groups:
                if bfr_id in old and (bfr_id not in new or new[bfr_id].prefix != old[bfr_id].prefix):
                    self.tracker.forget(bfr_id, now)
        self._forwarding, self.reachable, self._bfirs = forwarding, reachable, bfirs

    def want(self, group: bytes, wanted: Filter, now: float, always: bool = False) -> int:
        """Returns how many of a BFIR's entries that touches."""
        reporter, wanted = self._reporters[len(group)], wanted.within(SOURCE_OCTETS // len(group))
        before = reporter.filters.get(group, NOTHING)
        if not always and wanted == before:
            return 0
        reporter.change(group, wanted, now)
        self._refresh_at = min(self._refresh_at, now + self._timing.query_interval)
        return 1 + len(wanted.sources | before.sources)

    def knows(self, sender: Sender) -> bool:
        """Whether the domain has a router with this BFR-id and this prefix."""
        if self._forwarding is None or sender.sub_domain != self._scope.me.sub_domain:
            return False
        router = self._forwarding.domain.bfers[sender.sub_domain].get(sender.bfr_id)
        return router is not None and router.prefix.packed == sender.prefix

    def receive(self, bfir_id: BfrId, data: bytes, now: float) -> None:
        """An IP packet to a control group, and the BFIR-id of its BIER header."""
        settings = self._scope.settings
        try:
            packet = igmp_packet.decode_packet(data)
            if packet is None or not isinstance(message := packet.message, Query | Report):
                raise Malformed("neither a query nor a report")
            values = [value for kind, value in message.extensions if kind == settings.extension_type]
            if len(values) != 1 or packet.destination != self._group_for(message, len(packet.source)):
                raise Malformed("not one BIER extension, or not to the group for it")
            sender = decode_sender(values[0])
        except Malformed:
            self._refused["malformed"] += 1
            return
        if sender.bfr_id != bfir_id or not self.knows(sender):
            self._refused["unknown_router"] += 1
        elif not (self._scope.is_bfir if isinstance(message, Report) else self._is_bfir(bfir_id)):
            self._refused["not_a_bfir"] += 1
        else:
            self._take(bfir_id, message, len(packet.source), now)

    def advance(self, now: float) -> None:
        if self._refresh_at <= now:
            self._refresh_at = NEVER
            self._refresh(now)
            self._is_new &= not self.is_connected
        for size, reporter in self._reporters.items():
            # The last record that is taken may be the largest.
            if (records := reporter.take(now, max(1, self._room - SOURCE_OCTETS - 20))) is not None:
                for part in pack(records, max(self._room, SOURCE_OCTETS + 20)):
                    self._send(self._bfirs, Report(part, 3, self._extensions), size, now)
        for bfers, response in self.tracker.advance(now):
            for size in self._reporters:
                query = Query(bytes(size), response, (), False, *self._timing[:2], 3, self._extensions)
                self._send(bfers & self.reachable, query, size, now)

    def probe(self, probe: Probe) -> None:
        packet = Packet(self._source(4), self._scope.settings.probe_group.packed, probe, _TTL, False)
        self._impose(1 << probe.bfr_id - 1 & self.reachable, packet)

    @property
    def _room(self) -> int:
        """The octets for the records of one report."""
        if self._forwarding is None:
            return 0
        bsl = self._forwarding.domain.sub_domains[self._scope.me.sub_domain].bsl
        return min(_MOST_OCTETS, self._forwarding.mtu - 48) - header_size(bsl) - igmp_packet.MOST_OVERHEAD

    def _is_bfir(self, bfr_id: BfrId) -> bool:
        return self._scope.settings.bfirs is None or bool(self._bfirs >> bfr_id - 1 & 1)

    def _refresh(self, now: float) -> None:
        for reporter in self._reporters.values():
            if reporter.filters or self._is_new:
                reporter.answer_by(now)
            if reporter.filters:
                later = now + self._rng.uniform(0.8, 1) * self._timing.query_interval
                self._refresh_at = min(self._refresh_at, later)

    def _take(self, bfr_id: BfrId, message: Query | Report, size: int, now: float) -> None:
        if isinstance(message, Query):
            if reporter := self._reporters.get(size):
                group = message.group if any(message.group) else b""
                reporter.answer_by(now + self._rng.uniform(0, message.max_response), group)
            return
        self.tracker.receive(bfr_id, self._groups.admitted(message.records), now)
        if not message.records:
            self.tracker.end_answer(bfr_id, size, now)

    def _group_for(self, message: Query | Report, size: int) -> bytes:
        settings = self._scope.settings
        return (settings.query_group if isinstance(message, Query) else settings.report_group)[size == 16].packed

    def _source(self, size: int) -> bytes:
        prefix = self._scope.me.prefix
        return prefix if len(prefix) == size else _NO_IPV4_ADDRESS if size == 4 else bytes(10) + b"\xff\xff" + prefix

    def _send(self, bfers: int, message: Query | Report, size: int, now: float) -> None:
        if bfers & self._own_bit:
            self._take(self._scope.me.bfr_id, message, size, now)
        self._impose(bfers, Packet(self._source(size), self._group_for(message, size), message, _TTL, False))

    def _impose(self, bfers: int, packet: Packet) -> None:
        bfers &= ~self._own_bit
        if self._forwarding is None or not bfers:
            return
        domain, me, payload = self._forwarding.domain, self._scope.me, packet.encode()
        sub_domain, proto = domain.sub_domains[me.sub_domain], Proto.IPV4 if len(packet.source) == 4 else Proto.IPV6
        treatment = Treatment(me.sub_domain, entropy=me.bfr_id)
        for bitstring in _sets(me.sub_domain, sub_domain.bsl, bfers):
            header = domain.header(self._forwarding.router, bitstring, treatment, proto)
            self.packets.append((sub_domain.ethertype, header.encode() + payload))


def _sets(sub_domain: int, bsl: int, bfers: int) -> Iterator[BitString]:
    for si in range(-(-bfers.bit_length() // bsl)):
        if bits := bfers >> si * bsl & (1 << bsl) - 1:
            yield BitString(sub_domain, bsl, si, bits)
