"""The ports that get a decapsulated packet of a group under [joins]. Any thread may call; nothing waits."""

import struct
import threading
from collections.abc import Collection, Mapping

from bierctl.domain.limits import MAX_EDGE_PORTS
from bierctl.domain.model import Channel
from bierctl.kernel import layout, tables
from bierctl.kernel.bpf import u32
from bierctl.kernel.host import FORWARDER_PORT, HOST_PORT
from bierctl.kernel.maps import SharedMaps


class ListenerTable:
    def __init__(self, shared: SharedMaps) -> None:
        self._shared = shared
        self._lock = threading.Lock()
        self._slots: tables.Slots[str] = tables.Slots(MAX_EDGE_PORTS)
        self._bits = dict.fromkeys((HOST_PORT, FORWARDER_PORT), layout.HOST_BIT)
        self._ports: dict[Channel, tuple[str, ...]] = {}
        self._imposing: tuple[str, ...] = ()

    def update(self, changes: Mapping[Channel, Collection[str] | None]) -> None:
        """Names of edge ports, or bier0. (S,G) hides (*,G), even with no port; None removes the entry."""
        with self._lock:
            for channel, ports in changes.items():
                if ports is None:
                    self._shared.listeners.delete(tables.flow_key(channel, 0))
                    self._ports.pop(channel, None)
                else:
                    self._write(channel, ports)
                    self._ports[channel] = tuple(ports)

    def impose_on(self, ports: Collection[str]) -> None:
        """The edge ports on which learned flows enter. Any other stands by, so also one that is new."""
        with self._lock:
            self._imposing = tuple(ports)
            self._write_standby()

    def bits(self, edge_ports: Collection[str]) -> dict[str, int]:
        """The delivery bit of each of these, and of the host. A port keeps its bit for as long as it is one."""
        with self._lock:
            if self._slots.assign(edge_ports):
                self._bits = dict.fromkeys((HOST_PORT, FORWARDER_PORT), layout.HOST_BIT) | self._slots.of
                for channel, ports in self._ports.items():
                    self._write(channel, ports)
                self._write_standby()
            return self._bits

    def _mask(self, ports: Collection[str]) -> int:
        return sum({1 << self._bits[name] for name in ports if name in self._bits})

    def _write(self, channel: Channel, ports: Collection[str]) -> None:
        self._shared.listeners.put(*tables.channel_entry(channel, self._mask(ports) | 1 << layout.LISTED_BIT))

    def _write_standby(self) -> None:
        standby = self._mask(self._slots.of) & ~self._mask((HOST_PORT, *self._imposing))
        self._shared.standby.put(u32(0), struct.pack("Q", standby))
