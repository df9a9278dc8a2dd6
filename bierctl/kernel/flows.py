"""The flows that enter here: the file's, and those that follow joins. Any thread may call; nothing waits.

A flow is a record for each of its sets, under an id, and one word that leads from its channel to
that id. Records never change. A changed flow gets a new id, and the old records are removed once no
packet can be using them. So a packet sees all of a flow's old sets or all of its new ones.
"""

import struct
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from bierctl.domain.model import Channel, Domain, Router, Treatment
from bierctl.kernel import layout, tables
from bierctl.kernel.bpf import u32
from bierctl.kernel.maps import Build, SharedMaps
from bierctl.wire.bitstring import BitString

_S_BIT = 0x80
_OAM_OCTET = 8
_SECONDS_BETWEEN_SWEEPS = 0.1
_PART_KEY = struct.Struct("II")


class Learned(NamedTuple):
    treatment: Treatment
    bfers: int  # bit n - 1 for BFR-id n. With none, an (S,G) entry keeps that source out of (*,G).


class _Wanted(NamedTuple):
    treatment: Treatment
    bfers: int
    learned: bool = True
    decrements: bool = False


class _Written(NamedTuple):
    made_from: object
    id: int
    parts: int

    def keys(self) -> list[bytes]:
        return [_PART_KEY.pack(self.id, part) for part in range(self.parts)]


@dataclass
class Installation:
    """What one compilation's maps hold. Flows of a new generation are out of sight until a bank names it."""

    build: Build
    generation: int = 0
    basis: object = None
    written: dict[Channel, _Written] = field(default_factory=dict)
    flooded: list[bytes] = field(default_factory=list)
    former_keys: list[bytes] = field(default_factory=list)  # these two are of former generations
    former_parts: list[bytes] = field(default_factory=list)

    def tidy(self) -> None:
        """Call it once no packet uses a former generation."""
        keys, parts, self.former_keys, self.former_parts = self.former_keys, self.former_parts, [], []
        self.build.flows.delete_all(keys)
        self.build.parts.delete_all(parts)


class FlowTable:
    def __init__(self, shared: SharedMaps) -> None:
        self.learned: dict[Channel, Learned] = {}
        self._packets = shared.flow_packets
        self._lock = threading.Lock()
        self._live: tuple[Installation, Domain, Router] | None = None
        self._in_file: dict[Channel, _Wanted] = {}
        self._colours: dict[Channel, int] = {}
        self._churn: dict[Channel, int] = {}
        self._counters: dict[Channel, tuple[int, int]] = {}  # its number, and what that had counted before
        self._free_counters: list[int] = []
        self._ids = count()
        self._replaced: list[tuple[Build, list[bytes]]] = []

    def learn(self, changes: Mapping[Channel, Learned | None]) -> None:
        """None removes a flow. A flow of the file with the same channel wins."""
        with self._lock:
            for channel, flow in changes.items():
                before = self.learned.pop(channel, None)
                if flow is not None:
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

    def adopt(self, installation: Installation, domain: Domain, router: Router) -> None:
        """Writes a new generation, unless nothing has changed that the flows are made from."""
        headers = (domain.sub_domains, router.bfr_ids, router.label_bases)
        basis = (headers, domain.flows, router.name, domain.joins is None)
        with self._lock:
            is_current = self._live is not None and self._live[0] is installation and installation.basis == basis
            self._live = (installation, domain, router)
            if not is_current:
                self._regenerate(installation, domain, router)
                installation.basis = basis

    def _regenerate(self, installation: Installation, domain: Domain, router: Router) -> None:
        self._in_file = {
            flow.channel: _Wanted(flow.treatment, _mask(flow.bfers), False, flow.decrements_ip_ttl)
            for flow in domain.flows.values()
            if flow.bfir == router.name
        }
        former, generation = installation.written, installation.generation + 1
        written = {channel: self._write(channel, former.get(channel)) for channel in self.learned | self._in_file}
        entries = [tables.channel_entry(channel, each.id, generation) for channel, each in written.items()]
        groups = {Channel(None, flow.group) for flow in domain.flows.values()} if domain.joins else ()
        flooded = [tables.channel_entry(channel, 1, generation, layout.FLOODED_PART) for channel in groups]
        installation.build.flows.put_all(entries + flooded)

        installation.former_keys += installation.flooded
        for channel, each in former.items():
            installation.former_keys.append(tables.flow_key(channel, installation.generation))
            installation.former_parts += each.keys() if written.get(channel) is not each else ()
        for channel in self._counters.keys() - written.keys():
            self._free_counters.append(self._counters.pop(channel)[0])
        installation.generation, installation.written = generation, written
        installation.flooded = [key for key, _ in flooded]

    def _update(self, channel: Channel) -> None:
        if self._live is None:
            return
        installation = self._live[0]
        build, before, after = installation.build, installation.written.get(channel), None
        if channel in self._in_file or channel in self.learned:
            if (after := self._write(channel, before)) is before:
                return
            build.flows.put(*tables.channel_entry(channel, after.id, installation.generation))
            installation.written[channel] = after
        elif before:
            build.flows.delete(tables.flow_key(channel, installation.generation))
            del installation.written[channel]
            self._free_counters.append(self._counters.pop(channel)[0])
        if before and before.parts:
            if not self._replaced:
                sweep = threading.Timer(_SECONDS_BETWEEN_SWEEPS, self._sweep)
                sweep.daemon = True
                sweep.start()
            self._replaced.append((build, before.keys()))

    def _write(self, channel: Channel, before: _Written | None) -> _Written:
        assert self._live
        installation, domain, router = self._live
        wanted = self._in_file.get(channel) or _Wanted(*self.learned[channel])
        sub_domain = domain.sub_domains.get(wanted.treatment.sub_domain)
        colour, counter = self._colours.get(channel, 0), self._counter(channel)
        made_from = (wanted, colour, counter, domain.sub_domains, router.bfr_ids, router.label_bases)
        if before and before.made_from == made_from:
            return before

        sets = list(_sets(wanted.bfers, sub_domain.id, sub_domain.bsl, sub_domain.sets)) if sub_domain else []
        written, records = _Written(made_from, next(self._ids) % 0xFFFFFFFF + 1, len(sets)), []
        for record in tables.encode_sets(domain, router, channel, wanted.treatment, sets):
            record.id, record.packets = written.id, counter
            record.learned, record.decrements = wanted.learned, wanted.decrements
            record.header[_OAM_OCTET] |= _S_BIT * colour
            records.append(bytes(record)[: installation.build.parts.value_size])
        installation.build.parts.put_all(list(zip(written.keys(), records, strict=True)))
        return written

    def _sweep(self) -> None:
        with self._lock:
            replaced, self._replaced = self._replaced, []
        replaced[0][0].wait_for_packets()
        for build in {build for build, _ in replaced}:
            build.parts.delete_all([key for each, keys in replaced if each is build for key in keys])

    def _counter(self, channel: Channel) -> int:
        if channel not in self._counters:
            number = self._free_counters.pop() if self._free_counters else len(self._counters)
            self._counters[channel] = (number, self._read_counter(number))
        return self._counters[channel][0]

    def _read_counter(self, number: int) -> int:
        block, index = divmod(number, layout.COUNTERS_PER_BLOCK)
        counts = memoryview(self._packets.get(u32(block)) or b"").cast("Q")
        return sum(counts[index :: layout.COUNTERS_PER_BLOCK])


def _mask(bfr_ids: tuple[int, ...]) -> int:
    octets = bytearray(max(bfr_ids, default=0) // 8 + 1)
    for bfr_id in bfr_ids:
        octets[(bfr_id - 1) // 8] |= 1 << (bfr_id - 1) % 8
    return int.from_bytes(octets, "little")


def _sets(bfers: int, sub_domain: int, bsl: int, sets: int) -> Iterator[BitString]:
    octets, size = bfers.to_bytes(bfers.bit_length() // 8 + 1, "little"), bsl // 8
    for si in range(min(sets, len(octets) // size + 1)):
        if bits := int.from_bytes(octets[si * size : (si + 1) * size], "little"):
            yield BitString(sub_domain, bsl, si, bits)
