"""The BPF maps, and the programs that are compiled against them."""

import errno
import struct
from ctypes import sizeof

from bierctl.domain.ecmp import BUCKETS
from bierctl.domain.limits import MAX_FLOW_COPIES, MAX_FLOWS, MAX_ROUTERS
from bierctl.errors import BierctlError
from bierctl.kernel import layout
from bierctl.kernel.bpf import NO_PREALLOC, Map, MapType, possible_cpus, u32
from bierctl.kernel.compiler import BPF_SOURCES, ProgramKind, link_programs
from bierctl.kernel.source import LabelRange, Shape, layout_header, native_sets
from bierctl.wire.bier import header_size

MAX_PORT_SETS = 8192
MAX_LEARNED = 65536  # flows, and entries of listeners
_PORT_SET_SLOTS = (1 << layout.PORT_SET_SLOT_BITS) + layout.PORT_SET_PROBES
_ALL_FLOWS = MAX_FLOWS + MAX_LEARNED
PROGRAMS = {
    "bierctl_core": ProgramKind.XDP,
    "bierctl_edge": ProgramKind.XDP,
    "bierctl_egress": ProgramKind.DEVMAP,
    "bierctl_tc_core": ProgramKind.TC,
    "bierctl_tc_edge": ProgramKind.TC,
    "bierctl_probe": ProgramKind.TC,
    "bierctl_udp": ProgramKind.SOCKET_FILTER,
}
SUBPROGRAMS = ("plan_round", "plan_part", "start_part", "send_copy", "add_up_xdp", "add_up_skb")


def create_devmap(entries: int, name: str = "port_set") -> Map:
    return Map.create(MapType.DEVMAP, name, 4, 8, entries)


class SharedMaps:
    """The maps that do not depend on the domain. They carry on when the program is compiled again."""

    def __init__(self) -> None:
        self.cpu = Map.create(MapType.PERCPU_ARRAY, "cpu", 4, sizeof(layout.Cpu), 1)
        self.punt = Map.create(MapType.PERCPU_ARRAY, "punt", 4, sizeof(layout.Punt), 1)
        self.rates = Map.create(MapType.ARRAY, "rates", 4, 8, layout.INTERVAL_SLOT + 1)
        self.tokens = Map.create(MapType.ARRAY, "tokens", 4, 4, layout.TOKEN_SLOTS)
        self.urgent = Map.create(MapType.RINGBUF, "urgent", 0, 0, 8 << 20)  # S-BFD and awaited replies
        self.requests = Map.create(MapType.RINGBUF, "requests", 0, 0, 1 << 20)
        self.reports = Map.create(MapType.RINGBUF, "reports", 0, 0, 4 << 20)  # of joins, from other routers
        self.notices = Map.create(MapType.RINGBUF, "notices", 0, 0, 1 << 17)
        self.doorbell = Map.create(MapType.RINGBUF, "doorbell", 0, 0, 1 << 16)
        self.cursors = Map.create(MapType.PERCPU_ARRAY, "cursors", 4, sizeof(layout.Cursor), layout.PORT_SLOTS)
        self.listeners = Map.create(MapType.HASH, "listeners", sizeof(layout.FlowKey), 8, MAX_LEARNED, NO_PREALLOC)
        self.has_sources = Map.create(MapType.ARRAY, "has_sources", 4, 4, 1)  # once any flow has named one
        self.standby = Map.create(MapType.ARRAY, "standby", 4, 8, 1)
        block, slots = layout.COUNTERS_PER_BLOCK, (1 << layout.METER_SLOT_BITS) + layout.METER_PROBES
        self.flow_packets = Map.create(
            MapType.PERCPU_ARRAY, "flow_packets", 4, 8 * block, (_ALL_FLOWS + MAX_FLOWS) // block
        )
        self.meters = Map.create(MapType.ARRAY, "meters", 4, sizeof(layout.Meter), slots)
        self.metering = Map.create(MapType.ARRAY, "metering", 4, 8, 1)  # how many meters are open
        self.tallies = Map.create(MapType.PERCPU_ARRAY, "tallies", 4, sizeof(layout.Tally), 2 * layout.MAX_METERS + 1)

    def set_rate_limit(self, per_second: int) -> None:
        self.rates.put(u32(layout.INTERVAL_SLOT), struct.pack("Q", 10**9 // per_second if per_second else 0))

    def read_counters(self) -> layout.Counters:
        """The sum over all CPUs."""
        raw, stride = self.cpu.get(u32(0)) or b"", self.cpu.value_size // possible_cpus()
        form = struct.Struct(f"{sizeof(layout.Counters) // 8}Q")
        per_cpu = [form.unpack_from(raw, offset) for offset in range(0, len(raw), stride)]
        return layout.Counters.from_buffer_copy(form.pack(*map(sum, zip(*per_cpu, strict=True))))


def _create_bifts(sets: dict[int, int], neighbors: int) -> dict[int, Map]:
    """By BSL. Each set has room for a BIFT per bank and ECMP bucket, so no route can outgrow the maps."""
    sizes = {bsl: ((layout.ROW_FBM + neighbors) * bsl // 8, count * 2 * BUCKETS) for bsl, count in sets.items()}
    try:
        return {bsl: Map.create(MapType.ARRAY, f"bifts_{bsl}", 4, *size) for bsl, size in sizes.items()}
    except OSError as error:
        if error.errno != errno.ENOMEM:
            raise
        megabytes = sum(octets * entries for octets, entries in sizes.values()) / 1e6
        raise BierctlError(
            f"the kernel has no {megabytes:,.0f} MB free for the forwarding tables, which grow with the highest "
            "BFR-id of each sub-domain; number the BFERs more densely, or add memory"
        ) from None


class Build:
    """One compilation: the programs, and empty tables of the size that these label ranges need."""

    def __init__(self, shared: SharedMaps, ranges: tuple[LabelRange, ...], shape: Shape | None = None) -> None:
        self.ranges = ranges
        self.shape = shape = shape or Shape()
        self.native_sets = native_sets(ranges)
        self.template = create_devmap(1)
        key = sizeof(layout.PortSet)
        self.active = Map.create(MapType.ARRAY, "active", 4, 4, 1)
        self.banks = Map.create(MapType.ARRAY, "banks", 4, sizeof(layout.Bank), 2)
        self.neighbor_ports = create_devmap(2 * layout.NEIGHBOR_SLOTS, "neighbor_ports")
        self.port_sets = Map.create(MapType.ARRAY_OF_MAPS, "port_sets", 4, 4, _PORT_SET_SLOTS + 1, 0, self.template)
        self.port_set_keys = Map.create(MapType.ARRAY, "port_set_keys", 4, key, _PORT_SET_SLOTS)
        self.wanted = Map.create(MapType.HASH, "wanted", key, 1, 2048)
        # There is room for two generations of flows, and for records that wait to be swept away.
        self.flows = Map.create(
            MapType.HASH, "flows", sizeof(layout.FlowKey), 8, 2 * (_ALL_FLOWS + MAX_FLOWS), NO_PREALLOC
        )
        record = layout.Flow.header.offset + header_size(max(each.bsl for each in ranges))
        self.parts = Map.create(MapType.HASH, "parts", sizeof(layout.PartKey), record, 8 * MAX_FLOW_COPIES, NO_PREALLOC)
        peers = 2 * MAX_ROUTERS if shape.tunnel_version else 1
        self.peers = Map.create(MapType.HASH, "peers", 4 if shape.tunnel_version == 4 else 16, 4, peers, NO_PREALLOC)

        self._first_set: dict[int, int] = {}
        sets: dict[int, int] = {}
        for each in ranges:
            self._first_set[each.sub_domain] = sets.get(each.bsl, 0)
            sets[each.bsl] = sets.get(each.bsl, 0) + each.sets
        self.bifts = _create_bifts(sets, shape.room)

        maps = [*vars(shared).values(), *vars(self).values(), *self.bifts.values()]
        numbered = dict(enumerate((each for each in maps if isinstance(each, Map)), 1))
        header = layout_header(ranges, {each.name: number for number, each in numbered.items()}, shape)
        source = (BPF_SOURCES / "bierctl.c").read_text()
        self.programs = link_programs(
            source, PROGRAMS, header, {n: each.fd for n, each in numbered.items()}, SUBPROGRAMS
        )

    def first_bift(self, sub_domain: int, si: int, bank: int) -> int:
        return ((self._first_set[sub_domain] + si) * 2 + bank) * BUCKETS

    def devmap_entry(self, ifindex: int, with_egress: bool = True) -> bytes:
        return struct.pack("Ii", ifindex, self.programs["bierctl_egress"].fd if with_egress else 0)

    def wait_for_packets(self) -> None:
        """Returns once every packet that was inside a program has left, as updating a map of maps does."""
        self.port_sets.put(u32(_PORT_SET_SLOTS), u32(self.template.fd))
