"""Turns the control plane into the bytes of the maps. No I/O."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import Generic, TypeVar

from bierctl.domain.bift import Forwarding, NextHop
from bierctl.domain.model import Domain, Flow, Router
from bierctl.kernel import layout
from bierctl.kernel.layout import Role
from bierctl.kernel.ports import NATIVE_MTU, Port
from bierctl.wire.bier import Proto, header_size
from bierctl.wire.bitstring import locate, positions
from bierctl.wire.tlv import Address

_K = TypeVar("_K", bound=Hashable)
_OCTET_PER_BIT = bytes.maketrans(b"01", b"\0\1")


class Slots(Generic[_K]):
    """Small numbers for neighbours and ports. Each keeps its number, and so its counter, until that is needed."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.of: dict[_K, int] = {}

    def assign(self, keys: Collection[_K]) -> list[int]:
        """Returns the slots that have a new owner."""
        fresh = []
        for key in keys:
            if key in self.of:
                self.of[key] = self.of.pop(key)  # most recently used last
        for key in keys:
            if key not in self.of:
                self.of[key] = len(self.of) if len(self.of) < self._size else self.of.pop(next(iter(self.of)))
                fresh.append(self.of[key])
        return fresh


def encode_bift(fbms: Mapping[int, int], own_bit: int, bsl: int) -> bytes:
    """One BIFT, from the F-BM of each neighbour slot. bpf/bift.h describes the rows."""
    size = bsl // 8
    rows = bytearray(layout.ROWS * size)
    routed = index = 0
    for slot, fbm in fbms.items():
        rows[(layout.ROW_FBM + slot) * size : (layout.ROW_FBM + slot + 1) * size] = mask = fbm.to_bytes(size)
        routed |= fbm
        # Positions are as the CPU sees the bits of the wire format: little-endian.
        spread = format(int.from_bytes(mask, "little"), "b").encode().translate(_OCTET_PER_BIT)
        index |= int.from_bytes(spread) * slot
    unrouted = ~(routed | own_bit) & (1 << bsl) - 1
    rows[: layout.ROW_FBM * size] = routed.to_bytes(size) + unrouted.to_bytes(size)
    by_position = index.to_bytes(bsl, "little")
    for position, code in enumerate(layout.BIT_CODES):
        rows[layout.ROW_INDEX * size + code :: 64] = by_position[position::64]
    return bytes(rows)


def decode_fbms(bift: bytes, bsl: int) -> dict[int, int]:
    size = bsl // 8
    rows = (int.from_bytes(bift[row * size : (row + 1) * size]) for row in range(layout.ROW_FBM, layout.ROW_INDEX))
    return {slot: fbm for slot, fbm in enumerate(rows) if fbm}


def flow_key(flow: Flow, generation: int, part: int = 0) -> bytes:
    def padded(address: Address | None) -> bytes:
        return (address.packed if address else b"").rjust(16, b"\0")

    key = layout.FlowKey(generation=generation, part=part)
    key.source[:], key.group[:] = padded(flow.source), padded(flow.group)
    return bytes(key)


def encode_flow(domain: Domain, router: Router, flow: Flow) -> Iterator[layout.Flow]:
    """An entry for each set that the flow reaches."""
    sub_domain = domain.sub_domains[flow.treatment.sub_domain]
    sets = sub_domain.split(flow.bfers)
    for bitstring in sets:
        proto = Proto.IPV4 if flow.group.version == 4 else Proto.IPV6
        header = domain.header(router, bitstring, flow.treatment, proto).encode()
        entry = layout.Flow(
            parts=len(sets),
            size=len(header),
            for_us=router.bfr_ids[sub_domain.id] in flow.bfers,
            sub_domain=list(domain.sub_domains).index(sub_domain.id),
            si=bitstring.si,
            words=sub_domain.bsl // 64,
        )
        entry.ethertype[:] = sub_domain.ethertype.to_bytes(2)
        entry.header[: len(header)] = header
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
    bfirs = bytearray(len(bank.bfirs))
    for bfers in domain.bfers.values():
        for bfr_id, bfir in bfers.items():
            bfirs[bfr_id // 8] |= domain.oam.allows(bfir) << bfr_id % 8
    bank.bfirs[:] = bfirs
    return bank


def fill_ports(bank: layout.Bank, ports: Collection[Port], slots: Mapping[str, int], smallest_bsl: int) -> None:
    bank.port_multiplier = _perfect_multiplier([port.link.ifindex for port in ports])
    for port in ports:
        link, slot = port.link, slots[port.link.name]
        entry = bank.ports[slot]
        entry.ifindex, entry.mtu, entry.slot, entry.role = link.ifindex, link.mtu, slot, port.role
        entry.mac[:], entry.native = link.mac, port.mode == "native"
        bank.port_slots[_port_hash(link.ifindex, bank.port_multiplier)] = slot
        if port.role == Role.ORIGIN:
            bank.bier0, bank.bier0_mtu = link.ifindex, link.mtu
        elif port.role == Role.HOST:
            bank.largest_mtu = link.mtu

    receivers = delivery_ports(ports)
    bank.delivery_count = len(receivers)
    bank.deliveries[: len(receivers)] = [slots[port.link.name] for port in receivers]
    if receivers and not any(port.slow_reason() for port in receivers):
        # The kernel checks a clone against the port's MTU before the header is off, and against bier0's after.
        bank.delivery_mtu = min(bank.bier0_mtu + header_size(smallest_bsl), *(port.link.mtu for port in receivers))


def delivery_ports(ports: Collection[Port]) -> list[Port]:
    return [port for port in ports if port.role in (Role.HOST, Role.EDGE) and port.link.up]


def fill_neighbors(
    bank: layout.Bank, forwarding: Forwarding, ports: Collection[Port], slots: Mapping[NextHop, int]
) -> dict[int, int]:
    """Call it after fill_ports. Returns the ifindex of each neighbour slot that native XDP sends to."""
    by_index = {port.link.ifindex: port for port in ports}
    native: dict[int, int] = {}
    for hop, neighbor in forwarding.neighbors.items():
        port, entry = by_index[hop.ifindex], bank.neighbors[slots[hop]]
        entry.macs[:] = (neighbor.mac or bytes(6)) + port.link.mac
        entry.ifindex, entry.mtu, entry.resolved = hop.ifindex, port.link.mtu, neighbor.mac is not None
        for index, sub_domain in enumerate(forwarding.domain.sub_domains.values()):
            entry.label_bases[index] = neighbor.label_base(sub_domain)
        if neighbor.mac and not port.slow_reason(forwarding.neighbors_on[hop.ifindex]):
            native[slots[hop]] = hop.ifindex
            bank.ports[bank.port_slots[_port_hash(hop.ifindex, bank.port_multiplier)]].neighbor = slots[hop]
    bank.native_neighbors = sum(1 << slot for slot in native)
    bank.native_mtu = min([NATIVE_MTU, *(by_index[ifindex].link.mtu for ifindex in native.values())])
    return native


def _port_hash(ifindex: int, multiplier: int) -> int:
    return (ifindex * multiplier & 0xFFFFFFFF) >> layout.PORT_HASH_SHIFT


def _perfect_multiplier(ifindexes: list[int]) -> int:
    """With the most ports allowed, about one candidate in eight has no collision."""
    multiplier = 0x9E3779B1
    while len({_port_hash(ifindex, multiplier) for ifindex in ifindexes}) < len(ifindexes):
        multiplier = multiplier * 1664525 + 1013904223 & 0xFFFFFFFF
    return multiplier
