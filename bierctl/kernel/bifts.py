"""Writes the BIFTs that have changed, each into the half of its set's room that no packet uses."""

import ctypes
from array import array
from collections.abc import Collection, Iterator
from typing import NamedTuple

from bierctl.domain import ecmp
from bierctl.domain.bift import Bift, Forwarding, NextHop, SetId
from bierctl.kernel import layout, tables
from bierctl.kernel.bpf import u32
from bierctl.kernel.maps import Build
from bierctl.kernel.source import LabelRange
from bierctl.wire.bitstring import BitString

_MOST_REHEARSED_BYTES = 16 << 20


class Half(NamedTuple):
    """What one half of a set's room holds."""

    number: int
    bift: Bift | None  # None if it must be written again
    buckets: int


class BiftWriter:
    def __init__(self, build: Build, slots: tables.Slots[NextHop]) -> None:
        self._build, self._slots = build, slots
        self._shared_ports: tables.Slots[int] = tables.Slots(layout.SHARED_PORTS)
        self.port_rows: dict[int, int] = {}  # by ifindex
        self._live: dict[SetId, Half] = {}
        self._rehearsed: dict[SetId, list[tuple[Bift, list[bytes]]]] = {}
        self._basis: object = None  # all that an encoding depends on besides the Bift

    def forget(self) -> None:
        self._live = {set_id: half._replace(bift=None) for set_id, half in self._live.items()}

    def write(self, bank: layout.Bank, forwarding: Forwarding) -> dict[SetId, Half]:
        """Points the bank at the BIFTs. Give the result to commit() once that bank is live."""
        self._rebase([forwarding])
        halves, sets = dict(self._live), array("I", bytes(ctypes.sizeof(bank.sets)))
        for index, each in enumerate(self._build.ranges):
            entries: list[tuple[bytes, bytes]] = []
            for set_id, bift in self._changed(each, forwarding):
                encoded = self._recall(set_id, bift) or self._encode(each, set_id, bift, forwarding)
                half = halves[set_id] = Half(1 - halves[set_id].number if set_id in halves else 0, bift, len(encoded))
                first = self._build.first_bift(*set_id, half.number)
                entries += [(u32(first + bucket), table) for bucket, table in enumerate(encoded)]
            self._build.bifts[each.bsl].put_all(entries)
            for si in range(each.sets):
                half, at = halves[each.sub_domain, si], 2 * (index * 256 + si)
                sets[at], sets[at + 1] = self._build.first_bift(each.sub_domain, si, half.number), half.buckets
        ctypes.memmove(bank.sets, sets.tobytes(), ctypes.sizeof(bank.sets))
        return halves

    def commit(self, halves: dict[SetId, Half]) -> None:
        self._live = halves

    def rehearse(self, forwardings: Collection[Forwarding]) -> None:
        self._rebase(forwardings)
        rehearsed: dict[SetId, list[tuple[Bift, list[bytes]]]] = {}
        room = _MOST_REHEARSED_BYTES
        for forwarding in forwardings:
            for each in self._build.ranges:
                for set_id, bift in self._changed(each, forwarding):
                    if room > 0:
                        encoded = self._recall(set_id, bift) or self._encode(each, set_id, bift, forwarding)
                        rehearsed.setdefault(set_id, []).append((bift, encoded))
                        room -= sum(map(len, encoded))
        self._rehearsed = rehearsed

    def _rebase(self, forwardings: Collection[Forwarding]) -> None:
        """Gives rows to ports with several neighbours, and drops what was encoded on another basis."""
        shared = {port for each in forwardings for port, count in each.neighbors_on.items() if count > 1}
        if shared - self.port_rows.keys():
            self._shared_ports.assign(
                sorted(shared, key=lambda port: (port not in self.port_rows, port))[: layout.SHARED_PORTS]
            )
            self.port_rows = {port: layout.ROW_PORT + slot for port, slot in self._shared_ports.of.items()}
        for forwarding in forwardings:
            if (basis := (self.port_rows, self._slots.changes, forwarding.router.bfr_ids)) != self._basis:
                self._basis, self._rehearsed = basis, {}
                self.forget()

    def _changed(self, each: LabelRange, forwarding: Forwarding) -> Iterator[tuple[SetId, Bift]]:
        for si in range(each.sets):
            set_id = (each.sub_domain, si)
            bift, live = forwarding.bifts.get(set_id) or Bift({}), self._live.get(set_id)
            if live is None or live.bift != bift:
                yield set_id, bift

    def _recall(self, set_id: SetId, bift: Bift) -> list[bytes] | None:
        return next((encoded for known, encoded in self._rehearsed.get(set_id, ()) if known == bift), None)

    def _encode(self, each: LabelRange, set_id: SetId, bift: Bift, forwarding: Forwarding) -> list[bytes]:
        """A table for each distinct ECMP bucket."""
        own_bit, encoded = forwarding.router.bit_in(BitString(each.sub_domain, each.bsl, set_id[1], 0)), []
        for bucket in range(ecmp.distinct_buckets(map(len, bift.masks))):
            copies = [(self._slots.of[hop], hop.ifindex, fbm) for hop, fbm in bift.fbms(bucket).items()]
            rows = {slot: self.port_rows[port] for slot, port, _ in copies if port in self.port_rows}
            fbms = {slot: fbm for slot, _, fbm in copies}
            encoded.append(tables.encode_bift(fbms, own_bit, each.bsl, self._build.shape.room, rows))
        return encoded
