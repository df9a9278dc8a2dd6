"""The kernel's counts of measured flows, by colour. Any thread may call; nothing waits."""

import secrets
import struct
import threading
from collections.abc import Callable, Mapping
from ctypes import sizeof
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from bierctl.domain.bift import NextHop
from bierctl.domain.model import Channel
from bierctl.kernel import layout, tables
from bierctl.kernel.bpf import possible_cpus, u32
from bierctl.kernel.layout import MAX_METERS as MAX_METERS
from bierctl.kernel.maps import SharedMaps

_K = TypeVar("_K")
_COUNTS = sizeof(layout.Tally) // 4


class MeterKey(NamedTuple):
    sub_domain: int
    si: int
    bfir_id: int
    entropy: int
    channel: Channel  # of the payload, which keeps apart flows that share all else


class Tally(NamedTuple):
    """Of one colour, since the meter was opened. What is 0 is left out."""

    received: dict[str, int]  # by port; at the BFIR, by bier0 or the edge port
    sent: dict[NextHop, int]
    delivered: int
    drops: dict[str, int]  # by the names of `show counters`


class Reading(NamedTuple):
    epoch: int  # random. Counts of different epochs cannot be compared.
    colours: tuple[Tally, Tally]


class Owners(NamedTuple):
    """Whose the slots of a tally are."""

    neighbors: Mapping[NextHop, int]
    ports: Mapping[str, int]
    changes: int  # how often a slot has passed to another owner


@dataclass
class _Open:
    slot: int
    tally: int  # of colour 0
    epoch: int
    last: list[list[int]]  # the kernel's counts, which wrap
    totals: list[list[int]]


class Meters:
    def __init__(self, shared: SharedMaps, owners: Callable[[], Owners]) -> None:
        self._shared, self._owners = shared, owners
        self._lock = threading.Lock()
        self._open: dict[MeterKey, _Open] = {}
        self._closed: set[int] = set()  # slots that a search for an open meter passes over
        self._free = list(range(1, 2 * MAX_METERS, 2))

    def open(self, key: MeterKey) -> bool:
        """Starts counting, unless it has already. False if there is no room."""
        with self._lock:
            if key in self._open:
                return True
            number, taken = _number(key), {each.slot for each in self._open.values()}
            first = number * layout.DE_BRUIJN % 2**64 >> 64 - layout.METER_SLOT_BITS
            slot = next((slot for slot in range(first, first + layout.METER_PROBES) if slot not in taken), None)
            if slot is None or not self._free:
                return False
            tally = self._free.pop(0)
            last = [self._counts(tally + colour) for colour in (0, 1)]
            meter = layout.Meter(number, tally, key.channel.source is not None)
            tables.set_address(meter.source, key.channel.source)
            tables.set_address(meter.group, key.channel.group)
            self._shared.meters.put(u32(slot), bytes(meter))
            self._closed.discard(slot)
            self._open[key] = _Open(slot, tally, secrets.randbits(32), last, [[0] * _COUNTS for _ in last])
            self._write_count()
            return True

    def read(self, key: MeterKey) -> Reading:
        """Read it at least once in 2 ** 32 packets."""
        with self._lock:
            meter, owners = self._open[key], self._owners()
            for colour, last in enumerate(meter.last):
                meter.last[colour] = now = self._counts(meter.tally + colour)
                meter.totals[colour] = [
                    t + (a - b) % 2**32 for t, a, b in zip(meter.totals[colour], now, last, strict=True)
                ]
            zero, one = (_tally(totals, owners) for totals in meter.totals)
            return Reading((meter.epoch + owners.changes) % 2**32, (zero, one))

    def close(self, key: MeterKey) -> None:
        with self._lock:
            if (meter := self._open.pop(key, None)) is None:
                return
            self._shared.meters.put(u32(meter.slot), bytes(layout.Meter(layout.METER_CLOSED)))
            self._write_count()
            self._closed.add(meter.slot)
            self._free.append(meter.tally)
            taken = {each.slot for each in self._open.values()}
            for slot in sorted(self._closed, reverse=True):
                if slot + 1 not in taken and slot + 1 not in self._closed:
                    self._shared.meters.put(u32(slot), bytes(layout.Meter()))
                    self._closed.remove(slot)

    def _write_count(self) -> None:
        self._shared.metering.put(u32(0), struct.pack("Q", len(self._open)))

    def _counts(self, tally: int) -> list[int]:
        """The sums over all CPUs."""
        raw = memoryview(self._shared.tallies.get(u32(tally)) or b"").cast("I")
        per_cpu = [raw[at : at + _COUNTS] for at in range(0, len(raw), len(raw) // possible_cpus())]
        return list(map(sum, zip(*per_cpu, strict=True)))


def _number(key: MeterKey) -> int:
    """As find_tally() in bpf/meter.h has it."""
    proto = tables.proto_of(key.channel)
    return key.sub_domain << 56 | key.entropy << 32 | key.si << 24 | proto << 16 | key.bfir_id


def _tally(totals: list[int], owners: Owners) -> Tally:
    def named(field: str, slots: Mapping[_K, int]) -> dict[_K, int]:
        start = getattr(layout.Tally, field).offset // 4
        return {name: count for name, slot in slots.items() if (count := totals[start + slot])}

    reasons = {reason.name.lower(): reason for reason in layout.Drop}
    delivered = totals[layout.Tally.delivered.offset // 4]
    return Tally(named("received", owners.ports), named("sent", owners.neighbors), delivered, named("drops", reasons))
