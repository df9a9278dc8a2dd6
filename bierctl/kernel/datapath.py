"""Publishes the control plane to the kernel, so that a packet sees the old tables or the new, never a mix.

Everything is written into the idle bank and its BIFTs. One store then makes it the active bank, and
the other is not touched again before the last packet that could use it has left.
"""

from collections.abc import Collection

from bierctl.domain import ecmp
from bierctl.domain.bift import Bift, Forwarding, NextHop, SetId
from bierctl.domain.limits import MAX_NEIGHBORS
from bierctl.domain.model import Domain, Flow, Router
from bierctl.kernel import layout, tables
from bierctl.kernel.bpf import u32
from bierctl.kernel.flows import FlowTable
from bierctl.kernel.listeners import ListenerTable
from bierctl.kernel.maps import Build, SharedMaps
from bierctl.kernel.meters import Meters
from bierctl.kernel.port_sets import PortSets
from bierctl.kernel.ports import Port
from bierctl.kernel.source import label_ranges
from bierctl.wire.bitstring import BitString


class Numbering:
    """The slots of neighbours and ports, and their counters by name. It outlives a compilation."""

    def __init__(self, shared: SharedMaps) -> None:
        self._shared = shared
        self.neighbors: tables.Slots[NextHop] = tables.Slots(MAX_NEIGHBORS)
        self.ports: tables.Slots[str] = tables.Slots(layout.PORT_SLOTS)
        self._zero = layout.Counters()  # what a slot had counted when it got its owner
        self.view: tuple[dict[NextHop, int], dict[str, int], layout.Counters] = ({}, {}, self._zero)
        self.flows, self.listeners, self.meters = FlowTable(), ListenerTable(), Meters()

    def assign(self, hops: Collection[NextHop], names: Collection[str]) -> bool:
        """Whether any neighbour slot has a new owner."""
        new_hops, new_ports = self.neighbors.assign(hops), self.ports.assign(names)
        if new_hops or new_ports:
            now, zero = self._shared.read_counters(), layout.Counters.from_buffer_copy(self._zero)
            for slot in new_hops:
                zero.copies[slot] = now.copies[slot]
            for slot in new_ports:
                zero.received[slot] = now.received[slot]
            self._zero = zero
            self.view = (dict(self.neighbors.of), dict(self.ports.of), zero)
        return bool(new_hops)

    def counters(self) -> tuple[layout.Counters, dict[NextHop, int], dict[str, int]]:
        """The totals, the copies per neighbour and the packets per port. Any thread may ask."""
        hops, ports, zero = self.view
        now = self._shared.read_counters()
        copies = {hop: now.copies[slot] - zero.copies[slot] for hop, slot in hops.items()}
        return now, copies, {name: now.received[slot] - zero.received[slot] for name, slot in ports.items()}


class Datapath:
    def __init__(self, shared: SharedMaps, numbering: Numbering, domain: Domain, router: Router) -> None:
        self.build = Build(shared, label_ranges(domain, router))
        self.port_sets = PortSets(self.build)
        self._shared = shared
        self._numbering = numbering
        self._active = 0
        self._settled = True
        self._written: list[dict[SetId, Bift]] = [{}, {}]  # per bank, so that only the sets that differ are written
        self._published: object = None
        self._domain: Domain | None = None
        self._domain_bank = layout.Bank()
        self._flow_keys: list[bytes] = []
        self._generation = 0
        self._stale_flow_keys: list[bytes] = []

    def forget(self) -> None:
        """Has the next publish() write everything again, whatever has happened to the maps."""
        self._written, self._published = [{}, {}], None

    def publish(self, forwarding: Forwarding, ports: list[Port], router_macs: Collection[bytes]) -> bool:
        """Whether there was anything new. Call settle() soon after."""
        wanted = (forwarding, ports, router_macs)
        if wanted == self._published:
            return False
        self.settle()
        if forwarding.domain is not self._domain:
            self._adopt(forwarding)
        if self._numbering.assign(forwarding.neighbors, [port.link.name for port in ports]):
            self._written = [{}, {}]

        idle = 1 - self._active
        bank = layout.Bank.from_buffer_copy(self._domain_bank)
        bank.index, bank.salt, bank.flow_generation = idle, forwarding.salt, self._generation
        macs = [int.from_bytes(mac, "little") for mac in router_macs][: layout.MAX_ROUTER_MACS]
        bank.router_macs[: len(macs)] = macs
        tables.fill_ports(bank, ports, self._numbering.ports.of, min(each.bsl for each in self.build.ranges))
        native = tables.fill_neighbors(bank, forwarding, ports, self._numbering.neighbors.of)
        self._write_bifts(bank, forwarding)
        for slot, ifindex in native.items():
            self.build.neighbor_ports.put(u32(idle * MAX_NEIGHBORS + slot), self.build.devmap_entry(ifindex))
        receivers = tuple(port.link.ifindex for port in tables.delivery_ports(ports)) if bank.delivery_mtu else ()
        bank.port_set_generation = self.port_sets.retarget(native, receivers)
        self.build.banks.put(u32(idle), bytes(bank))

        self.build.active.put(u32(0), u32(idle))
        self._active, self._published, self._settled = idle, wanted, False
        return True

    def settle(self) -> None:
        """Waits for the packets that use the former bank, and then tidies up behind it."""
        if not self._settled:
            self.build.wait_for_packets()
            self._settled = True
            self.build.flows.delete_all(self._stale_flow_keys)
            self._stale_flow_keys = []
            self.port_sets.tend()

    def flow_packets(self, flow: Flow) -> int:
        entry = self.build.flows.get(tables.flow_key(flow, self._generation))
        return int(layout.Flow.from_buffer_copy(entry).packets) if entry else 0

    def _adopt(self, forwarding: Forwarding) -> None:
        domain, router = forwarding.domain, forwarding.router
        self._shared.set_rate_limit(domain.oam.rate_limit)
        self._domain_bank = tables.domain_bank(domain, router)
        self._written = [{}, {}]

        # Flows of a new generation are out of every packet's sight until the bank names it.
        entries: list[tuple[bytes, bytes]] = []
        for flow in domain.flows.values():
            if flow.bfir == router.name:
                parts = list(tables.encode_flow(domain, router, flow))
                parts[0].packets = self.flow_packets(flow)
                entries += [(tables.flow_key(flow, self._generation + 1, i), bytes(p)) for i, p in enumerate(parts)]
        self.build.flows.put_all(entries)
        self._stale_flow_keys += self._flow_keys
        self._domain, self._flow_keys = domain, [key for key, _ in entries]
        self._generation += 1

    def _write_bifts(self, bank: layout.Bank, forwarding: Forwarding) -> None:
        slots, written = self._numbering.neighbors.of, self._written[bank.index]
        for index, each in enumerate(self.build.ranges):
            for si in range(each.sets):
                bift, entry = forwarding.bifts[each.sub_domain, si], bank.sets[index * 256 + si]
                entry.first_bift = self.build.first_bift(each.sub_domain, si, bank.index)
                entry.bifts = ecmp.distinct_buckets(map(len, bift.masks))
                if written.get((each.sub_domain, si)) == bift:
                    continue
                own_bit = forwarding.router.bit_in(BitString(each.sub_domain, each.bsl, si, 0))
                for bucket in range(entry.bifts):
                    fbms = {slots[hop]: fbm for hop, fbm in bift.fbms(bucket).items()}
                    encoded = tables.encode_bift(fbms, own_bit, each.bsl)
                    self.build.bifts[each.bsl].put(u32(entry.first_bift + bucket), encoded)
                written[each.sub_domain, si] = bift
