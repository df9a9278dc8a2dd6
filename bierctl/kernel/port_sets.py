"""The devmaps that XDP broadcasts over: one for each set of ports that packets have asked for."""

import time
from itertools import islice

from bierctl.kernel.bpf import u32
from bierctl.kernel.layout import PortSet
from bierctl.kernel.maps import MAX_PORT_SETS, Build, create_devmap
from bierctl.wire.bitstring import positions

_ALL_IN_ADVANCE_UP_TO = 5  # neighbours: with so few, no packet ever has to ask
_OPEN_AT_ONCE = 256
_SECONDS_BETWEEN_EVICTIONS = 10


class PortSets:
    def __init__(self, build: Build) -> None:
        self._build = build
        self._installed: dict[bytes, tuple[int, ...]] = {}  # oldest first
        self._native: dict[int, int] = {}
        self._receivers: tuple[int, ...] = ()
        self._next_eviction = 0.0

    def __len__(self) -> int:
        return len(self._installed)

    def retarget(self, native: dict[int, int], receivers: tuple[int, ...]) -> None:
        """Removes the devmaps that no longer mean the same ports. Do so before the new bank goes live."""
        if (native, receivers) != (self._native, self._receivers):
            self._native, self._receivers = native, receivers
            self._remove([key for key, ports in self._installed.items() if self._ports(key) != ports])

    def fill_in_advance(self) -> None:
        subsets = [sum(1 << slot for slot in self._native)]
        if len(self._native) <= _ALL_IN_ADVANCE_UP_TO:
            subsets = [0]
            for slot in self._native:
                subsets += [subset | 1 << slot for subset in subsets]
        keys = [PortSet(subset, deliver) for subset in subsets for deliver in (0, 1)]
        self._install([bytes(key) for key in keys if key.deliver or key.neighbors.bit_count() > 1])

    def serve_wishes(self) -> None:
        """When the cache is full, packets take the tc path between evictions, which thus stay rare."""
        wanted = list(self._build.wanted)
        if len(self._installed) + len(wanted) > MAX_PORT_SETS:
            if time.monotonic() < self._next_eviction:
                return
            self._next_eviction = time.monotonic() + _SECONDS_BETWEEN_EVICTIONS
            self._remove(list(islice(self._installed, len(wanted))))
        self._install(wanted)
        self._build.wanted.delete_all(wanted)

    def _ports(self, key: bytes) -> tuple[int, ...] | None:
        wish = PortSet.from_buffer_copy(key)
        slots = list(positions(wish.neighbors))
        if not self._native.keys() >= set(slots) or (wish.deliver and not self._receivers):
            return None
        return tuple(self._native[slot] for slot in slots) + (self._receivers if wish.deliver else ())

    def _install(self, keys: list[bytes]) -> None:
        missing = [(key, ports) for key in keys if key not in self._installed and (ports := self._ports(key))]
        del missing[MAX_PORT_SETS - len(self._installed) :]
        for start in range(0, len(missing), _OPEN_AT_ONCE):
            batch = dict(missing[start : start + _OPEN_AT_ONCE])
            devmaps = {key: create_devmap(len(ports)) for key, ports in batch.items()}
            for key, devmap in devmaps.items():
                for index, ifindex in enumerate(batch[key]):
                    devmap.put(u32(index), self._build.devmap_entry(ifindex))
            self._build.port_sets.put_all([(key, u32(devmap.fd)) for key, devmap in devmaps.items()])
            self._installed |= batch

    def _remove(self, keys: list[bytes]) -> None:
        self._build.port_sets.delete_all(keys)
        for key in keys:
            del self._installed[key]
