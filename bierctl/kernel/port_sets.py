"""The devmaps that XDP broadcasts over: one for each set of ports that packets have asked for.

A key has a field for each core port, which counts the copies that leave by it, so that all packets
with as many copies for each port share a devmap, whichever neighbours those are for.

Linux 6.1 waits out an RCU grace period for each devmap that is added or removed. So the work is done
a little at a time, and a change of tables never waits for it: when a key would come to mean other
ports, the new bank names a new generation of keys, and the old devmaps are cleared away afterwards.
"""

import math
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from itertools import islice, product
from typing import NamedTuple

from bierctl.domain.ecmp import MIX_A
from bierctl.kernel.bpf import u32
from bierctl.kernel.layout import (
    DE_BRUIJN,
    HOST_BIT,
    MAX_NATIVE_COPIES,
    NEIGHBOR_SLOTS,
    PORT_SET_PROBES,
    PORT_SET_SLOT_BITS,
    PortSet,
)
from bierctl.kernel.maps import MAX_PORT_SETS, Build, create_devmap
from bierctl.wire.bitstring import positions

_MOST_IN_ADVANCE = 32  # ways to choose neighbours: with so few, no packet of one set ever has to ask
_LEAST_AT_ONCE, _MOST_AT_ONCE = 16, 256
_SECONDS_PER_STEP = 0.1
_SECONDS_BETWEEN_EVICTIONS = 10
_KEY_BITS = 64


class _Field(NamedTuple):
    shift: int
    width: int


class PortSets:
    def __init__(self, build: Build) -> None:
        self._build = build
        self._installed: dict[bytes, tuple[int, ...]] = {}  # oldest first
        self._stale: list[bytes] = []  # still in the map
        self._slots: dict[bytes, int] = {}  # of all that are in the map
        self._in_advance: list[bytes] = []
        self._fields: dict[int, _Field] = {}  # by ifindex
        self._neighbors: Counter[int] = Counter()  # on each port
        self._receivers: dict[int, int] = {}  # the ifindex of each delivery bit
        self._delivering = 0
        self._singles: dict[int, int] = {}  # the ifindex in each entry of neighbor_ports
        self._doubted: set[int] = set()  # those of them that the kernel may have emptied
        self._broadcasting: set[int] = set()  # the ports that are in a devmap, or have been
        self._generation = 0
        self._outdated = False
        self._at_once = _LEAST_AT_ONCE
        self._next_eviction = 0.0
        self.sets = build.native_sets  # the most that a flow may span, for its copies to fit the fields

    def forget(self, ifindexes: Set[int] | None = None) -> None:
        """These links, or any, may have left the devmaps. It takes effect with the next retarget()."""
        known = self._broadcasting | self._fields.keys()
        self._outdated |= ifindexes is None or not known.isdisjoint(ifindexes)
        self.doubt_singles()

    def doubt_singles(self) -> None:
        """Has point() write each entry again."""
        self._doubted = set(self._singles)

    def retarget(self, native: dict[int, int], receivers: tuple[int, ...] | Mapping[int, int]) -> int:
        """Takes the ifindex of each neighbour slot and delivery bit. Returns the generation for the next bank."""
        neighbors, by_bit = (
            Counter(native.values()),
            dict(receivers if isinstance(receivers, Mapping) else enumerate(receivers)),
        )
        self._outdated |= any(self._receivers.get(bit, ifindex) != ifindex for bit, ifindex in by_bit.items())
        if self._outdated or (neighbors != self._neighbors and not self._extend(neighbors)):
            self._lay_out(neighbors)
            self._stale += self._installed
            self._installed, self._receivers, self._outdated = {}, {}, False
            self._generation = self._generation % 0xFFFF + 1
        self._neighbors, self._delivering = neighbors, sum(1 << bit for bit in by_bit)
        self._receivers |= by_bit
        self._in_advance = []
        return self._generation

    @property
    def lacks_foreseen(self) -> bool:
        """Whether devmaps that are made in advance were still missing after the last tend()."""
        return any(key not in self._installed for key in self._in_advance)

    def weight(self, ifindex: int) -> int:
        """What a copy for this port adds to a key; 0 if the key has no room for the port."""
        return 1 << self._fields[ifindex].shift if ifindex in self._fields else 0

    def point(self, bank: int, native: Mapping[int, int]) -> None:
        """Sets the ports of an idle bank's single copies. They need no egress program where no clone can be."""
        for slot, ifindex in native.items():
            if self._singles.get(entry := bank * NEIGHBOR_SLOTS + slot) != ifindex or entry in self._doubted:
                self._point(entry, ifindex)

    def tend(self, held: "threading.Lock | None" = None) -> float | None:
        """Does one step of the work. Returns the seconds until the next, or None if nothing is left.

        While it waits for the kernel it lets go of `held`, so that another thread can publish.
        """
        wanted, started = list(self._build.wanted), time.monotonic()
        self._in_advance = self._in_advance or self._foreseen()
        taken = set(self._slots.values())
        keys = [key for key in (*wanted, *self._in_advance) if key not in self._installed]
        homeless = {key for key in keys if key not in self._slots and taken.issuperset(_places(key))}
        missing = {key: ports for key in keys if key not in homeless and (ports := self._ports(key))}
        room = MAX_PORT_SETS - len(self._installed) - len(self._stale)
        if missing and room:
            self._install(dict(islice(missing.items(), min(room, self._at_once))), held)
        elif self._stale:
            going, self._stale = self._stale[: self._at_once], self._stale[self._at_once :]
            self._remove(going, held)
        elif missing and started >= self._next_eviction:
            self._evict(len(missing))
        unanswered = (missing.keys() | homeless) - self._installed.keys()  # or packets would ring again and again
        self._build.wanted.delete_all([key for key in wanted if key not in unanswered])

        quick = time.monotonic() - started < _SECONDS_PER_STEP
        if missing or self._stale:
            self._at_once = min(_MOST_AT_ONCE, self._at_once * 2) if quick else max(_LEAST_AT_ONCE, self._at_once // 2)
        if self._stale or not missing.keys() <= self._installed.keys():
            return max(0.0, self._next_eviction - started) if len(self._installed) == MAX_PORT_SETS else 0.0
        return None

    def _extend(self, neighbors: Counter[int]) -> bool:
        """Adds fields for new ports. False if that will not do."""
        for ifindex, count in neighbors.items():
            width, shift = self._width(count), sum(each.width for each in self._fields.values())
            if ifindex not in self._fields and shift + width <= _KEY_BITS:
                self._fields[ifindex] = _Field(shift, width)
        return all(port in self._fields and self._fields[port].width >= self._width(n) for port, n in neighbors.items())

    def _lay_out(self, neighbors: Counter[int]) -> None:
        self._fields, self.sets = {}, self._build.native_sets
        while self.sets > 1 and sum(map(self._width, neighbors.values())) > _KEY_BITS:
            self.sets //= 2
        self._extend(neighbors)

    def _width(self, neighbors: int) -> int:
        return min(neighbors * self.sets, MAX_NATIVE_COPIES).bit_length()

    def _foreseen(self) -> list[bytes]:
        choices = [[n * self.weight(port) for n in range(count + 1)] for port, count in self._neighbors.items()]
        sums = set(map(sum, product(*choices))) if math.prod(map(len, choices)) <= _MOST_IN_ADVANCE else {0}
        singles = {0, *map(self.weight, self._neighbors)}
        wishes = [(each, 0) for each in sums - singles] + [
            (each, self._delivering) for each in sums if self._delivering
        ]
        return [bytes(PortSet(each, bits % 2**HOST_BIT, bits >> HOST_BIT, self._generation)) for each, bits in wishes]

    def _ports(self, key: bytes) -> tuple[int, ...] | None:
        wish = PortSet.from_buffer_copy(key)
        deliver = wish.deliver | wish.host << HOST_BIT
        counts = {port: wish.neighbors >> shift & (1 << width) - 1 for port, (shift, width) in self._fields.items()}
        ports = tuple(Counter(counts).elements())
        if (
            wish.generation != self._generation
            or deliver & ~self._delivering
            or not self._neighbors.keys() >= set(ports)
        ):
            return None
        return ports + tuple(self._receivers[bit] for bit in positions(deliver))

    def _point(self, entry: int, ifindex: int) -> None:
        self._build.neighbor_ports.put(u32(entry), self._build.devmap_entry(ifindex, ifindex in self._broadcasting))
        self._singles[entry] = ifindex
        self._doubted.discard(entry)

    def _install(self, sets: dict[bytes, tuple[int, ...]], held: "threading.Lock | None") -> None:
        generation, taken, slots = self._generation, set(self._slots.values()), {}
        for key in sets:
            if key in self._stale:  # evicted, and asked for again before it was gone
                self._stale.remove(key)
                self._installed[key] = sets[key]
            elif (slot := next((slot for slot in _places(key) if slot not in taken), None)) is not None:
                taken.add(slot)
                slots[key] = slot
        # A queue whose first frame names no egress program would send the clones behind it as they are.
        first = set().union(*sets.values()) - self._broadcasting
        entries = [entry for entry, ifindex in self._singles.items() if ifindex in first]
        self._broadcasting |= first
        self._doubted.update(entries)  # in case one fails
        for entry in entries:
            self._point(entry, self._singles[entry])

        with _released(held):
            if entries:
                self._build.wait_for_packets()
            devmaps = {slot: create_devmap(len(sets[key])) for key, slot in slots.items()}
            for key, slot in slots.items():
                for index, ifindex in enumerate(sets[key]):
                    devmaps[slot].put(u32(index), self._build.devmap_entry(ifindex))
            self._build.port_sets.put_all([(u32(slot), u32(devmap.fd)) for slot, devmap in devmaps.items()])
        self._slots |= slots
        if generation != self._generation:
            self._stale += slots
            return
        self._build.port_set_keys.put_all([(u32(slot), key) for key, slot in slots.items()])
        self._installed |= {key: sets[key] for key in slots}

    def _remove(self, keys: list[bytes], held: "threading.Lock | None") -> None:
        slots = [u32(self._slots.pop(key)) for key in keys]
        self._build.port_set_keys.put_all([(slot, bytes(PortSet())) for slot in slots])
        with _released(held):
            self._build.wait_for_packets()
            self._build.port_sets.put_all([(slot, u32(self._build.template.fd)) for slot in slots])

    def _evict(self, number: int) -> None:
        """When the cache is full, packets take the tc path between evictions, which thus stay rare."""
        self._next_eviction = time.monotonic() + _SECONDS_BETWEEN_EVICTIONS
        self._stale = list(islice((key for key in self._installed if key not in self._in_advance), number))
        for key in self._stale:
            del self._installed[key]


@contextmanager
def _released(lock: "threading.Lock | None") -> Iterator[None]:
    if lock:
        lock.release()
    try:
        yield
    finally:
        if lock:
            lock.acquire()


def _places(key: bytes) -> range:
    """The slots in which find_ports() of bpf/native.h looks for it."""
    neighbors, rest = memoryview(key).cast("Q")
    first = (neighbors + rest * MIX_A) * DE_BRUIJN % 2**64 >> 64 - PORT_SET_SLOT_BITS
    return range(first, first + PORT_SET_PROBES)
