"""The flows that enter here: the file's, and those that follow joins. Any thread may call; nothing waits.

A flow is a record for each of its sets, under an id, and one word that leads from its channel to
that id. Records never change. A changed flow gets a new id, and the old records are removed once no
packet can be using them. So a packet sees all of a flow's old sets or all of its new ones.

A reload that changes the flows writes a new generation of those words, out of sight until a bank
names it. Meanwhile a join goes into both, so that neither a packet nor the caller waits.
"""

import struct
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from bierctl.domain.limits import MAX_FLOW_COPIES
from bierctl.domain.model import Channel, Domain, Router, Treatment
from bierctl.errors import BierctlError
from bierctl.kernel import layout, tables
from bierctl.kernel.bpf import u32
from bierctl.kernel.maps import MAX_LEARNED, Build, SharedMaps
from bierctl.wire.bitstring import MAX_SI, BitString

_S_BIT = 0x80
_OAM_OCTET = 8
_SECONDS_BETWEEN_SWEEPS = 0.1
_MOST_RECORDS = 3 * MAX_FLOW_COPIES  # the map has room for two generations of these
_PART_KEY = struct.Struct("II")


class Learned(NamedTuple):
    treatment: Treatment
    bfers: int  # bit n - 1 for BFR-id n. With none, an (S,G) entry keeps that source out of (*,G).


class _Wanted(NamedTuple):
    treatment: Treatment
    bfers: int
    learned: bool = True
    decrements: bool = False


@dataclass(eq=False)
class _Records:
    made_from: object
    id: int
    parts: int
    users: int = 0  # generations

    def keys(self) -> list[bytes]:
        return [_PART_KEY.pack(self.id, part) for part in range(self.parts)]


@dataclass(eq=False)
class _Generation:
    build: Build
    number: int
    domain: Domain
    router: Router
    in_file: dict[Channel, _Wanted]
    written: dict[Channel, _Records] = field(default_factory=dict)
    flooded: list[bytes] = field(default_factory=list)
    records: int = 0

    def serves(self, domain: Domain, router: Router) -> bool:
        def basis(domain: Domain, router: Router) -> object:
            return _header_basis(domain, router), domain.flows, router.name, domain.joins is None

        return basis(domain, router) == basis(self.domain, self.router)


@dataclass
class Installation:
    """What one compilation's maps hold."""

    build: Build
    generations: list[_Generation] = field(default_factory=list)  # oldest first


class FlowTable:
    def __init__(self, shared: SharedMaps) -> None:
        self.learned: dict[Channel, Learned] = {}
        self._shared, self._has_sources = shared, False
        self._lock = threading.Lock()  # never held for more than one flow
        self._current: list[_Generation] = []  # those that packets use, or are about to
        self._colours: dict[Channel, int] = {}
        self._churn: dict[Channel, int] = {}
        self._counters: dict[Channel, tuple[int, int]] = {}  # its number, and what that had counted before
        self._free_counters: list[int] = []
        self._ids = count()
        self._replaced: list[tuple[Build, _Records]] = []

    def learn(self, changes: Mapping[Channel, Learned | None]) -> None:
        """None removes a flow. A flow of the file with the same channel wins. What does not fit changes nothing."""
        for channel, flow in changes.items():
            with self._lock:
                before = self.learned.get(channel)
                if flow is None:
                    self.learned.pop(channel, None)
                else:
                    self._require_room(channel, flow)
                    self.learned[channel] = flow
                if channel in self._churn:
                    self._churn[channel] |= (before.bfers if before else 0) ^ (flow.bfers if flow else 0)
                self._update(channel)

    def paint(self, channel: Channel, colour: int) -> None:
        """From now on the flow's packets have this S bit, in all sets at once. It holds through joins and reloads."""
        with self._lock:
            self._colours[channel] = colour
            self._update(channel)

    def unpaint(self, channel: Channel) -> None:
        """Back to colour 0, and churn() starts afresh."""
        with self._lock:
            self._colours.pop(channel, None)
            self._churn.pop(channel, None)
            self._update(channel)

    def churn(self, channel: Channel) -> int:
        """The bits of Learned.bfers that have changed since the last call, also those that changed back."""
        with self._lock:
            bits, self._churn[channel] = self._churn.get(channel, 0), 0
            return bits

    def packets(self, channel: Channel) -> int:
        """How many were imposed. It only grows while the flow exists."""
        counter = self._counters.get(channel)
        return self._read_counter(counter[0]) - counter[1] if counter else 0

    def adopt(self, installation: Installation, domain: Domain, router: Router) -> int:
        """Returns the generation for the next bank: a new one, if anything has changed that flows are made from."""
        latest = installation.generations[-1] if installation.generations else None
        if latest and self._current[-1:] == [latest] and latest.serves(domain, router):
            with self._lock:  # by now the ports have left a former compilation
                self._current = [each for each in self._current if each.build is installation.build]
            return latest.number

        in_file = {
            flow.channel: _Wanted(flow.treatment, _mask(flow.bfers), False, flow.decrements_ip_ttl)
            for flow in domain.flows.values()
            if flow.bfir == router.name
        }
        new = _Generation(installation.build, next(self._ids) % 0xFFFFFFFF + 1, domain, router, in_file)
        with self._lock:
            self._current.append(new)
            channels = [*in_file, *self.learned]
        try:
            for channel in channels:
                with self._lock:
                    self._write(new, channel, latest.written.get(channel) if latest else None)
            for group in {flow.group for flow in domain.flows.values()} if domain.joins else ():
                key, value = tables.channel_entry(Channel(None, group), 1, new.number, layout.FLOODED_PART)
                new.build.flows.put(key, value)
                new.flooded.append(key)
        except Exception:
            self._retire(new)
            raise
        installation.generations.append(new)
        return new.number

    def tidy(self, installation: Installation) -> None:
        """Call it once no packet uses any but the latest generation."""
        while len(installation.generations) > 1:
            self._retire(installation.generations.pop(0))

    def _retire(self, generation: _Generation) -> None:
        with self._lock:
            self._current = [each for each in self._current if each is not generation]
        for channel in list(generation.written):
            with self._lock:
                self._remove(generation, channel)
        generation.build.flows.delete_all(generation.flooded)

    def _require_room(self, channel: Channel, flow: Learned) -> None:
        if channel not in self.learned and len(self.learned) >= MAX_LEARNED:
            raise BierctlError(f"a router may have at most {MAX_LEARNED} learned flows")
        for generation in self._current[-1:]:
            if generation.records + MAX_SI >= _MOST_RECORDS:
                had = generation.written[channel].parts if channel in generation.written else 0
                needs = len(_sets(generation.domain, flow.treatment, flow.bfers))
                if needs > had and generation.records + needs - had > _MOST_RECORDS:
                    raise BierctlError(f"a router may have at most {_MOST_RECORDS} flows, counted once per set")

    def _update(self, channel: Channel) -> None:
        for generation in self._current:
            self._write(generation, channel)

    def _write(self, generation: _Generation, channel: Channel, alike: _Records | None = None) -> None:
        """`alike` are records of the same maps that may do."""
        if channel not in generation.in_file and channel not in self.learned:
            self._remove(generation, channel)
            return
        wanted = generation.in_file.get(channel) or _Wanted(*self.learned[channel])
        colour, counter = self._colours.get(channel, 0), self._counter(channel)
        made_from = (wanted, colour, counter, _header_basis(generation.domain, generation.router))
        before = generation.written.get(channel)
        if before and before.made_from == made_from:
            return
        if alike is None or alike.made_from != made_from:
            sets = _sets(generation.domain, wanted.treatment, wanted.bfers)
            alike, entries = _Records(made_from, next(self._ids) % 0xFFFFFFFF + 1, len(sets)), []
            for entry in tables.encode_sets(generation.domain, generation.router, channel, wanted.treatment, sets):
                entry.id, entry.packets = alike.id, counter
                entry.learned, entry.decrements = wanted.learned, wanted.decrements
                entry.header[_OAM_OCTET] |= _S_BIT * colour
                entries.append(bytes(entry)[: generation.build.parts.value_size])
            generation.build.parts.put_all(list(zip(alike.keys(), entries, strict=True)))
        if channel.source and not self._has_sources:
            self._shared.has_sources.put(u32(0), u32(1))
            self._has_sources = True
        generation.build.flows.put(*tables.channel_entry(channel, alike.id, generation.number))
        generation.written[channel] = alike
        generation.records += alike.parts
        alike.users += 1
        if before:
            self._release(generation, before)

    def _remove(self, generation: _Generation, channel: Channel) -> None:
        if records := generation.written.pop(channel, None):
            generation.build.flows.delete(tables.flow_key(channel, generation.number))
            self._release(generation, records)
        if channel in self._counters and not any(channel in each.written for each in self._current):
            self._free_counters.append(self._counters.pop(channel)[0])

    def _release(self, generation: _Generation, records: _Records) -> None:
        generation.records -= records.parts
        records.users -= 1
        if records.parts and not records.users:
            if not self._replaced:
                sweep = threading.Timer(_SECONDS_BETWEEN_SWEEPS, self._sweep)
                sweep.daemon = True
                sweep.start()
            self._replaced.append((generation.build, records))

    def _sweep(self) -> None:
        with self._lock:
            replaced, self._replaced = self._replaced, []
        replaced[0][0].wait_for_packets()
        for build, records in replaced:
            build.parts.delete_all(records.keys())

    def _counter(self, channel: Channel) -> int:
        if channel not in self._counters:
            number = self._free_counters.pop() if self._free_counters else len(self._counters)
            self._counters[channel] = (number, self._read_counter(number))
        return self._counters[channel][0]

    def _read_counter(self, number: int) -> int:
        block, index = divmod(number, layout.COUNTERS_PER_BLOCK)
        counts = memoryview(self._shared.flow_packets.get(u32(block)) or b"").cast("Q")
        return sum(counts[index :: layout.COUNTERS_PER_BLOCK])


def _header_basis(domain: Domain, router: Router) -> object:
    return domain.sub_domains, router.bfr_ids, router.label_bases


def _mask(bfr_ids: tuple[int, ...]) -> int:
    octets = bytearray(max(bfr_ids, default=0) // 8 + 1)
    for bfr_id in bfr_ids:
        octets[(bfr_id - 1) // 8] |= 1 << (bfr_id - 1) % 8
    return int.from_bytes(octets, "little")


def _sets(domain: Domain, treatment: Treatment, bfers: int) -> list[BitString]:
    """Bits beyond the domain's last set are left out."""
    if (sub_domain := domain.sub_domains.get(treatment.sub_domain)) is None:
        return []
    octets, size = bfers.to_bytes(bfers.bit_length() // 8 + 1, "little"), sub_domain.bsl // 8
    pieces = (octets[si * size : (si + 1) * size] for si in range(min(sub_domain.sets, len(octets) // size + 1)))
    masks = (int.from_bytes(piece, "little") for piece in pieces)
    return [BitString(sub_domain.id, sub_domain.bsl, si, bits) for si, bits in enumerate(masks) if bits]
