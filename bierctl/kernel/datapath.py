"""Publishes the control plane to the kernel, so that a packet sees the old tables or the new, never a mix.

What differs is written into the idle bank, and into the idle half of each set's BIFTs. One store then
makes it the active bank, and what it replaces is not touched before the last packet that could use it has left.
"""

import secrets
import threading
import time
from collections.abc import Collection, Iterable

from bierctl.domain.bift import Forwarding, NextHop
from bierctl.domain.model import Domain, Flow, Router
from bierctl.kernel import layout, tables
from bierctl.kernel.bifts import BiftWriter
from bierctl.kernel.bpf import u32
from bierctl.kernel.flows import FlowTable, Installation
from bierctl.kernel.layout import Peer, Role, Way
from bierctl.kernel.listeners import ListenerTable
from bierctl.kernel.maps import Build, SharedMaps
from bierctl.kernel.meters import Meters, Owners
from bierctl.kernel.port_sets import PortSets
from bierctl.kernel.ports import Port
from bierctl.kernel.source import label_ranges, shape_of

_SECONDS_FOR_PORT_SETS = 0.1  # after which the rest are made in the background


class Numbering:
    """The slots of neighbours and ports, and all that is counted or kept by slot. It outlives a compilation."""

    def __init__(self, shared: SharedMaps) -> None:
        self._shared = shared
        self.neighbors: tables.Slots[NextHop] = tables.Slots(layout.FEW_NEIGHBORS)
        self.ports: tables.Slots[str] = tables.Slots(layout.PORT_SLOTS)
        self._held = (Owners({}, {}, 0), layout.Counters())  # and what each slot had counted when it got its owner
        self.flows, self.listeners = FlowTable(shared), ListenerTable(shared)
        self.meters = Meters(shared, lambda: self._held[0])

    def assign(self, hops: Collection[NextHop], names: Collection[str]) -> bool:
        """Whether any neighbour slot has a new owner."""
        new_hops, new_ports = self.neighbors.assign(hops), self.ports.assign(names)
        if new_hops or new_ports:
            now, zero = self._shared.read_counters(), layout.Counters.from_buffer_copy(self._held[1])
            for slot in new_hops:
                zero.copies[slot] = now.copies[slot]
            for slot in new_ports:
                zero.received[slot] = now.received[slot]
            changes = self.neighbors.changes + self.ports.changes
            self._held = (Owners(dict(self.neighbors.of), dict(self.ports.of), changes), zero)
        return bool(new_hops)

    def counters(self) -> tuple[layout.Counters, dict[NextHop, int], dict[str, int]]:
        """The totals, the copies per neighbour and the packets per port. Any thread may ask."""
        (hops, ports, _), zero = self._held
        now = self._shared.read_counters()
        copies = {hop: now.copies[slot] - zero.copies[slot] for hop, slot in hops.items()}
        return now, copies, {name: now.received[slot] - zero.received[slot] for name, slot in ports.items()}


class Datapath:
    def __init__(
        self, shared: SharedMaps, numbering: Numbering, domain: Domain, router: Router, neighbors: int = 0
    ) -> None:
        shape = shape_of(domain, router, max(neighbors, numbering.neighbors.size))
        self.build = Build(shared, label_ranges(domain, router), shape)
        self.port_sets = PortSets(self.build)
        self.crowded_out: frozenset[int] = frozenset()  # the ports that XDP could send to, if it had room for them
        self._shared = shared
        self._numbering = numbering
        self._bifts = BiftWriter(self.build, numbering.neighbors)
        self._flows = Installation(self.build)
        self._active = 0
        self._stamp = secrets.randbits(16)
        self._settled = True
        self._published: tuple[Forwarding, list[Port], Collection[bytes]] | None = None
        self._domain: tuple[Domain, Router] | None = None
        self._domain_bank = layout.Bank()
        self._peers: dict[Peer, set[bytes]] = {kind: set() for kind in Peer}

    def fits(self, domain: Domain, router: Router, neighbors: int = 0) -> bool:
        """Whether this compilation will do."""
        shape = shape_of(domain, router, max(neighbors, self.build.shape.room))
        return (self.build.ranges, self.build.shape) == (label_ranges(domain, router), shape)

    def forget(self) -> None:
        """Has the next publish() write everything again, whatever has happened to the maps."""
        self._published = self._domain = None
        self._bifts.forget()
        self.port_sets.doubt_singles()

    def publish(self, forwarding: Forwarding, ports: list[Port], router_macs: Collection[bytes]) -> bool:
        """Whether there was anything new. Call settle() soon after."""
        wanted = (forwarding, ports, router_macs)
        if wanted == self._published:
            return False
        self._await_packets()
        self._adopt(forwarding)
        flow_generation = self._numbering.flows.adopt(self._flows, forwarding.domain, forwarding.router)
        self._numbering.neighbors.resize(self.build.shape.room)
        self._numbering.assign(forwarding.neighbors, [port.link.name for port in ports])

        idle, self._stamp = 1 - self._active, self._stamp + 1 & 0xFFFF
        bank = layout.Bank.from_buffer_copy(self._domain_bank)
        bank.index, bank.stamp, bank.salt = idle, self._stamp, forwarding.salt
        bank.flow_generation = flow_generation
        macs = [int.from_bytes(mac, "little") for mac in router_macs][: layout.MAX_ROUTER_MACS]
        bank.router_macs[: len(macs)] = macs
        halves = self._bifts.write(bank, forwarding)
        self._fill(bank, forwarding, ports)
        self.build.banks.put(u32(idle), bytes(bank))

        self.build.active.put(u32(0), u32(idle))
        self._bifts.commit(halves)
        self._active, self._published, self._settled = idle, wanted, False
        return True

    def rehearse(self, forwardings: Iterable[Forwarding]) -> None:
        """Encodes ahead of time what these would change, so that publishing any of them is quick."""
        if self._published:
            forwardings = list(forwardings)
            hops = {hop: None for each in (*forwardings, self._published[0]) for hop in each.neighbors}
            if len(hops) <= self.build.shape.room:
                self._numbering.assign(hops, ())
                self._bifts.rehearse(forwardings)

    def settle(self, held: "threading.Lock | None" = None) -> None:
        """Waits for the packets that use the former bank, and then tidies up behind it. See PortSets.tend()."""
        if self._await_packets():
            self.port_sets.tend(held)
            give_up = time.monotonic() + _SECONDS_FOR_PORT_SETS
            while self.port_sets.lacks_foreseen and time.monotonic() < give_up:
                self.port_sets.tend(held)

    def flow_packets(self, flow: Flow) -> int:
        return self._numbering.flows.packets(flow.channel)

    def _await_packets(self) -> bool:
        if self._settled:
            return False
        self.build.wait_for_packets()
        self._settled = True
        self._numbering.flows.tidy(self._flows)
        return True

    def _adopt(self, forwarding: Forwarding) -> None:
        domain, router = forwarding.domain, forwarding.router
        if self._domain != (domain, router):
            self._shared.set_rate_limit(domain.oam.rate_limit)
            self._domain_bank = tables.domain_bank(domain, router)
            if self.build.shape.tunnel_version:
                self._write_peers(Peer.ROUTER, domain.prefixes - {router.prefix.packed})
            self._domain = (domain, router)
        if self.build.shape.tunnel_version:
            own = {each.ip.packed for interface in forwarding.interfaces.values() for each in interface.addresses}
            self._write_peers(Peer.OWN, own - domain.prefixes)

    def _write_peers(self, kind: Peer, addresses: set[bytes]) -> None:
        peers, before = self.build.peers, self._peers[kind]
        if addresses != before:
            peers.put_all([(each, u32(kind)) for each in addresses - before if len(each) == peers.key_size])
            for each in before - addresses:
                if len(each) == peers.key_size and peers.get(each) == u32(kind):
                    peers.delete(each)
            self._peers[kind] = addresses

    def _fill(self, bank: layout.Bank, forwarding: Forwarding, ports: list[Port]) -> None:
        numbering, rows = self._numbering, self._bifts.port_rows
        bits = numbering.listeners.bits([port.link.name for port in ports if port.role == Role.EDGE])
        smallest_bsl = min(each.bsl for each in self.build.ranges)
        receivers = tables.fill_ports(bank, ports, numbering.ports.of, smallest_bsl, bits)
        native = tables.fill_neighbors(bank, forwarding, ports, numbering.neighbors.of, rows)
        bank.port_set_generation = self.port_sets.retarget(native, receivers)
        bank.native_sets = self.port_sets.sets
        for slot, ifindex in native.items():
            entry = bank.neighbors[slot]
            entry.weight = self.port_sets.weight(ifindex)
            if not entry.weight:
                entry.way |= Way.SLOW
        self.port_sets.point(bank.index, native)
        without_row = {ifindex for ifindex, count in forwarding.neighbors_on.items() if count > 1} - rows.keys()
        self.crowded_out = frozenset(
            without_row | {each for each in native.values() if not self.port_sets.weight(each)}
        )
