"""Turns the control plane into the bytes of the maps. No I/O."""

import ctypes
import struct
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, Generic, TypeVar

from bierctl.domain.bift import TUNNEL_OVERHEAD, Forwarding, NextHop
from bierctl.domain.model import Channel, Domain, Flow, Router, Treatment
from bierctl.kernel import layout
from bierctl.kernel.layout import Role, Way
from bierctl.kernel.ports import NATIVE_MTU, Port
from bierctl.wire.bier import Proto, header_size
from bierctl.wire.bitstring import BitString, locate, positions
from bierctl.wire.tlv import Address

_K = TypeVar("_K", bound=Hashable)
_OCTET_PER_BIT = bytes.maketrans(b"01", b"\0\1")
_FLOW_KEY = struct.Struct("16s16sII")
_SLOW, _LINK, _TUNNEL = int(Way.SLOW), int(Way.LINK), int(Way.TUNNEL)  # plain numbers are quicker
_UDP, _DONT_FRAGMENT, _OUTER_TTL = 17, 0x4000, 64


class Slots(Generic[_K]):
    """Small numbers for neighbours and ports. Each keeps its number, and so its counter, until that is needed."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.of: dict[_K, int] = {}
        self.changes = 0  # how often a number has been taken from its owner

    def assign(self, keys: Collection[_K]) -> list[int]:
        """Returns the slots that have a new owner."""
        fresh = []
        for key in keys:
            if key in self.of:
                self.of[key] = self.of.pop(key)  # most recently used last
        for key in keys:
            if key not in self.of:
                self.changes += len(self.of) == self.size
                self.of[key] = len(self.of) if len(self.of) < self.size else self.of.pop(next(iter(self.of)))
                fresh.append(self.of[key])
        return fresh

    def resize(self, size: int) -> None:
        if len(self.of) > size:
            self.of = {key: slot for key, slot in self.of.items() if slot < size}
            self.changes += 1
        self.size = size


def encode_bift(
    fbms: Mapping[int, int],
    own_bit: int,
    bsl: int,
    room: int = layout.FEW_NEIGHBORS,
    port_rows: Mapping[int, int] | None = None,
) -> bytes:
    """One BIFT, from the F-BM of each neighbour slot and the row of its port. bpf/bift.h describes the rows."""
    size = bsl // 8
    rows = bytearray((layout.ROW_FBM + room) * size)
    by_port: Counter[int] = Counter()
    routed = index = 0
    for slot, fbm in fbms.items():
        rows[(layout.ROW_FBM + slot) * size : (layout.ROW_FBM + slot + 1) * size] = mask = fbm.to_bytes(size)
        routed |= fbm
        if port_rows and slot in port_rows:
            by_port[port_rows[slot]] += fbm
        # Positions are as the CPU sees the bits of the wire format: little-endian.
        spread = format(int.from_bytes(mask, "little"), "b").encode().translate(_OCTET_PER_BIT)
        index |= int.from_bytes(spread) * slot
    unrouted = ~(routed | own_bit) & (1 << bsl) - 1
    for row, bits in [(layout.ROW_ROUTED, routed), (layout.ROW_UNROUTED, unrouted), *by_port.items()]:
        rows[row * size : (row + 1) * size] = bits.to_bytes(size)
    rows[layout.ROW_INDEX * size : layout.ROW_PORT * size] = _in_code_order(bsl)(index.to_bytes(bsl, "little"))
    return bytes(rows)


@lru_cache
def _in_code_order(bsl: int) -> Callable[[bytes], Any]:
    positions_by_code = sorted(range(64), key=layout.BIT_CODES.__getitem__)
    return itemgetter(*(word + position for word in range(0, bsl, 64) for position in positions_by_code))


def decode_fbms(bift: bytes, bsl: int) -> dict[int, int]:
    size = bsl // 8
    rows = (int.from_bytes(bift[row * size : (row + 1) * size]) for row in range(layout.ROW_FBM, len(bift) // size))
    return {slot: fbm for slot, fbm in enumerate(rows) if fbm}


def _padded(address: Address | None) -> bytes:
    return (address.packed if address else b"").rjust(16, b"\0")


def set_address(field: Any, address: Address | None) -> None:
    """As in a FlowKey."""
    _fill(field, _padded(address))


def _fill(field: Any, octets: bytes) -> None:
    ctypes.memmove(field, octets, min(len(octets), ctypes.sizeof(field)))


def flow_key(flow: Flow | Channel, generation: int, part: int = 0) -> bytes:
    return _FLOW_KEY.pack(_padded(flow.source), _padded(flow.group), generation, part)


def channel_entry(channel: Channel, value: int, generation: int = 0, part: int = 0) -> tuple[bytes, bytes]:
    """The key and the value that look_up_channel() in bpf/group.h reads."""
    check = (int(channel.group) ^ int(channel.source or 0)) % (1 << layout.CHECK_BITS)
    return flow_key(channel, generation, part), struct.pack("Q", value << layout.CHECK_BITS | check)


def proto_of(channel: Channel) -> Proto:
    return Proto.IPV4 if channel.group.version == 4 else Proto.IPV6


def encode_flow(domain: Domain, router: Router, flow: Flow) -> Iterator[layout.Flow]:
    """An entry for each set that the flow reaches."""
    sets = domain.sub_domains[flow.treatment.sub_domain].split(flow.bfers)
    return encode_sets(domain, router, flow.channel, flow.treatment, sets)


def encode_sets(
    domain: Domain, router: Router, channel: Channel, treatment: Treatment, sets: Sequence[BitString]
) -> Iterator[layout.Flow]:
    for_us = any(router.bit_in(bitstring) & bitstring.bits for bitstring in sets)
    for bitstring in sets:
        header = domain.header(router, bitstring, treatment, proto_of(channel)).encode()
        entry = layout.Flow(
            parts=len(sets),
            size=len(header),
            for_us=for_us,
            sub_domain=list(domain.sub_domains).index(bitstring.sub_domain),
            si=bitstring.si,
            words=bitstring.bsl // 64,
        )
        _fill(entry.ethertype, domain.sub_domains[bitstring.sub_domain].ethertype.to_bytes(2))
        _fill(entry.header, header)
        yield entry


def domain_bank(domain: Domain, router: Router) -> layout.Bank:
    """A bank with all that follows from the domain file alone."""
    bank = layout.Bank(bob_proto=domain.oam.bob_proto, sbfd_type=domain.oam.sbfd_message_type, linear_mtu=NATIVE_MTU)
    for own, sub_domain in zip(bank.own_bits, domain.sub_domains.values(), strict=False):
        own.si = layout.NO_SET
        if bfr_id := router.bfr_ids.get(sub_domain.id):
            own.si, bit = locate(bfr_id, sub_domain.bsl)
            position = next(positions(bit))
            own.octet, own.mask = sub_domain.bsl // 8 - 1 - position // 8, 1 << position % 8
    _fill(bank.sub_domain_ids, bytes(domain.sub_domains))
    _fill(bank.prefix, router.prefix.packed)
    _fill(bank.bfirs, domain.oam_senders.to_bytes(len(bank.bfirs), "little"))
    if domain.joins:
        bank.range_count = len(domain.joins.groups)
        for entry, network in zip(bank.ranges, domain.joins.groups, strict=False):
            set_address(entry.prefix, network.network_address)
            _fill(entry.mask, network.netmask.packed.rjust(16, b"\xff"))
        for entry, group in zip(bank.control_groups, domain.joins.control_groups, strict=False):
            set_address(entry.address, group)
    return bank


def fill_ports(
    bank: layout.Bank,
    ports: Collection[Port],
    slots: Mapping[str, int],
    smallest_bsl: int,
    delivery_bits: Mapping[str, int] | None = None,
) -> dict[int, int]:
    """Returns the ifindex of each delivery bit that native XDP sends to."""
    receivers = delivery_ports(ports)
    bits = delivery_bits or {port.link.name: bit for bit, port in enumerate(receivers)}
    bank.port_multiplier = _perfect_multiplier(tuple(port.link.ifindex for port in ports))
    for port in ports:
        link, slot = port.link, slots[port.link.name]
        entry = bank.ports[slot]
        entry.ifindex, entry.mtu, entry.slot, entry.role = link.ifindex, link.mtu, slot, port.role
        entry.native, entry.delivery_bit = port.mode == "native", bits.get(link.name, 0)
        _fill(entry.mac, link.mac)
        entry.transit_mac = int.from_bytes(link.mac, "little") if entry.native and port.role == Role.CORE else 1 << 48
        bank.port_slots[_port_hash(link.ifindex, bank.port_multiplier)] = slot
        if port.role == Role.ORIGIN:
            bank.bier0, bank.bier0_mtu = link.ifindex, link.mtu
    core_mtus = [port.link.mtu for port in ports if port.role == Role.CORE]
    bank.smallest_mtu = bank.largest_mtu = max(core_mtus, default=bank.bier0_mtu + header_size(smallest_bsl))

    bank.delivery_count = len(receivers)
    bank.deliveries[: len(receivers)] = [slots[port.link.name] for port in receivers]
    native = [port for port in receivers if not port.slow_reason()]
    bank.all_deliveries = sum(1 << bits[port.link.name] for port in receivers)
    bank.native_deliveries = sum(1 << bits[port.link.name] for port in native)
    # The kernel checks a clone against the port's MTU before the header is off, and against bier0's after.
    bank.delivery_mtu = min([bank.bier0_mtu + header_size(smallest_bsl), *(port.link.mtu for port in native)])
    return {bits[port.link.name]: port.link.ifindex for port in native}


def delivery_ports(ports: Collection[Port]) -> list[Port]:
    return [port for port in ports if port.role in (Role.HOST, Role.EDGE) and port.link.up]


def fill_neighbors(
    bank: layout.Bank,
    forwarding: Forwarding,
    ports: Collection[Port],
    slots: Mapping[NextHop, int],
    port_rows: Mapping[int, int] | None = None,
) -> dict[int, int]:
    """Call it after fill_ports. Returns the ifindex of each neighbour slot that native XDP sends to.

    `port_rows` has the row of a BIFT for each port on which XDP can tell several neighbours apart.
    """
    by_index, rows = {port.link.ifindex: port for port in ports}, port_rows or {}
    is_native = {
        ifindex: not by_index[ifindex].slow_reason() and (count == 1 or ifindex in rows)
        for ifindex, count in forwarding.neighbors_on.items()
    }
    domain, native, mtus = forwarding.domain, dict[int, int](), dict[int, int]()
    for hop, neighbor in forwarding.neighbors.items():
        port, slot = by_index[hop.ifindex], slots[hop]
        entry = bank.neighbors[slot]
        _fill(entry.macs, (neighbor.mac or bytes(6)) + port.link.mac)
        mtus[slot] = max(0, min(neighbor.mtu, layout.MAX_TUNNEL_MTU) if hop.tunnel else neighbor.mtu)
        entry.ifindex, entry.resolved, entry.mtu = (
            hop.ifindex,
            neighbor.mac is not None,
            mtus[slot],
        )
        for index, sub_domain in enumerate(domain.sub_domains.values()):
            entry.label_bases[index] = neighbor.label_base(sub_domain)
        if hop.tunnel:
            outer, entry.outer_sum = _outer(forwarding.router.prefix, hop.tunnel, domain.tunnels.port)
            _fill(entry.outer, outer)
        way = _TUNNEL if hop.tunnel else _LINK
        entry.way = way if neighbor.mac and is_native[hop.ifindex] else way | _SLOW
        if entry.way == way:
            native[slot] = hop.ifindex
            out = bank.ports[bank.port_slots[_port_hash(hop.ifindex, bank.port_multiplier)]]
            out.neighbor, out.shared = slot, forwarding.neighbors_on[hop.ifindex] > 1
            out.plain = not out.shared and not hop.tunnel
            out.row = rows[hop.ifindex] if out.shared else layout.ROW_FBM + slot
    bank.native_neighbors = len(native)
    bank.native_mtu = min([NATIVE_MTU, *(mtus[slot] for slot in native)])
    if mtus:
        bank.smallest_mtu, bank.largest_mtu = min(mtus.values()), max(mtus.values())
    if domain.tunnels.enabled and forwarding.interfaces:  # a router further on may tunnel
        bank.smallest_mtu = min(
            bank.smallest_mtu, max(0, forwarding.mtu - TUNNEL_OVERHEAD[forwarding.router.prefix.version])
        )
    return native


@lru_cache(maxsize=2 * layout.NEIGHBOR_SLOTS)
def _outer(source: Address, destination: Address, port: int) -> tuple[bytes, int]:
    """A tunnel's headers, and their share of the IPv4 header's checksum or of the UDP checksum over IPv6."""
    addresses, udp = source.packed + destination.packed, struct.pack("!2xH4x", port)
    if source.version == 4:
        summed = ip = struct.pack("!B5xHBB2x", 0x45, _DONT_FRAGMENT, _OUTER_TTL, _UDP) + addresses
    else:
        ip = struct.pack("!B5xBB", 0x60, _UDP, _OUTER_TTL) + addresses
        summed = addresses + _UDP.to_bytes(2) + udp
    return ip + udp, sum(memoryview(summed).cast("H"))


def _port_hash(ifindex: int, multiplier: int) -> int:
    return (ifindex * multiplier & 0xFFFFFFFF) >> layout.PORT_HASH_SHIFT


@lru_cache(maxsize=8)
def _perfect_multiplier(ifindexes: tuple[int, ...]) -> int:
    """With the most ports allowed, about one candidate in eight has no collision."""
    multiplier = 0x9E3779B1
    while len({_port_hash(ifindex, multiplier) for ifindex in ifindexes}) < len(ifindexes):
        multiplier = multiplier * 1664525 + 1013904223 & 0xFFFFFFFF
    return multiplier
