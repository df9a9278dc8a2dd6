"""The devmaps that XDP broadcasts over: one for each set of ports that packets have asked for.

Linux 6.1 waits out an RCU grace period for each devmap that is added or removed. So the work is done
a little at a time, and a change of tables never waits for it: when a key would come to mean other
ports, the new bank names a new generation of keys, and the old devmaps are cleared away afterwards.
"""

import time
from collections.abc import Set
from itertools import islice

from bierctl.kernel.bpf import u32
from bierctl.kernel.layout import PortSet
from bierctl.kernel.maps import MAX_PORT_SETS, Build, create_devmap
from bierctl.wire.bitstring import positions

_ALL_IN_ADVANCE_UP_TO = 5  # neighbours: with so few, no packet ever has to ask
_LEAST_AT_ONCE, _MOST_AT_ONCE = 16, 256
_SECONDS_PER_STEP = 0.1
_SECONDS_BETWEEN_EVICTIONS = 10


class PortSets:
    def __init__(self, build: Build) -> None:
        self._build = build
        self._installed: dict[bytes, tuple[int, ...]] = {}  # oldest first
        self._stale: list[bytes] = []  # still in the map
        self._in_advance: list[bytes] = []
        self._native: dict[int, int] = {}
        self._receivers: tuple[int, ...] = ()
        self._generation = 0
        self._outdated = False
        self._at_once = _LEAST_AT_ONCE
        self._next_eviction = 0.0

    def forget(self, ifindexes: Set[int] | None = None) -> None:
        """These links, or any, may have left the devmaps. It takes effect with the next retarget()."""
        self._outdated |= any(ifindexes is None or ifindexes & set(ports) for ports in self._installed.values())

    def retarget(self, native: dict[int, int], receivers: tuple[int, ...]) -> int:
        """Returns the generation for the bank that is about to go live."""
        if (native, receivers) != (self._native, self._receivers):
            self._native, self._receivers = native, receivers
            self._outdated |= any(self._ports(key) not in (None, ports) for key, ports in self._installed.items())
        if self._outdated:
            self._stale += self._installed
            self._installed, self._outdated = {}, False
            self._generation += 1

        subsets = [sum(1 << slot for slot in native)]
        if len(native) <= _ALL_IN_ADVANCE_UP_TO:
            subsets = [0]
            for slot in native:
                subsets += [subset | 1 << slot for subset in subsets]
        keys = [PortSet(subset, deliver, self._generation) for subset in subsets for deliver in (0, 1)]
        self._in_advance = [bytes(key) for key in keys if key.deliver or key.neighbors.bit_count() > 1]
        return self._generation

    def tend(self) -> float | None:
        """Does one step of the work. Returns the seconds until the next, or None if nothing is left."""
        wanted, started = list(self._build.wanted), time.monotonic()
        keys = (key for key in (*wanted, *self._in_advance) if key not in self._installed)
        missing = {key: ports for key in keys if (ports := self._ports(key))}
        room = MAX_PORT_SETS - len(self._installed) - len(self._stale)
        if missing and room:
            self._install(dict(islice(missing.items(), min(room, self._at_once))))
        elif self._stale:
            self._build.port_sets.delete_all(self._stale[: self._at_once])
            del self._stale[: self._at_once]
        elif missing and started >= self._next_eviction:
            self._evict(len(missing))
        self._build.wanted.delete_all([key for key in wanted if key in self._installed or key not in missing])

        quick = time.monotonic() - started < _SECONDS_PER_STEP
        if missing or self._stale:
            self._at_once = min(_MOST_AT_ONCE, self._at_once * 2) if quick else max(_LEAST_AT_ONCE, self._at_once // 2)
        if self._stale or not missing.keys() <= self._installed.keys():
            return max(0.0, self._next_eviction - started) if len(self._installed) == MAX_PORT_SETS else 0.0
        return None

    def _ports(self, key: bytes) -> tuple[int, ...] | None:
        wish = PortSet.from_buffer_copy(key)
        slots = list(positions(wish.neighbors))
        is_native = self._native.keys() >= set(slots) and (self._receivers or not wish.deliver)
        if wish.generation != self._generation or not is_native:
            return None
        return tuple(self._native[slot] for slot in slots) + (self._receivers if wish.deliver else ())

    def _install(self, sets: dict[bytes, tuple[int, ...]]) -> None:
        devmaps = {key: create_devmap(len(ports)) for key, ports in sets.items()}
        for key, devmap in devmaps.items():
            for index, ifindex in enumerate(sets[key]):
                devmap.put(u32(index), self._build.devmap_entry(ifindex))
        self._build.port_sets.put_all([(key, u32(devmap.fd)) for key, devmap in devmaps.items()])
        self._installed |= sets

    def _evict(self, number: int) -> None:
        """When the cache is full, packets take the tc path between evictions, which thus stay rare."""
        self._next_eviction = time.monotonic() + _SECONDS_BETWEEN_EVICTIONS
        self._stale = list(islice((key for key in self._installed if key not in self._in_advance), number))
        for key in self._stale:
            del self._installed[key]
