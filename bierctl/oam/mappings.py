"""Downstream Mappings: what this router's control plane says it does with a packet."""

from collections.abc import Iterable

from bierctl.domain import ecmp
from bierctl.domain.bift import TUNNEL_OVERHEAD, Forwarding, Interface, Neighbor
from bierctl.wire.bitstring import BfrId, BitString
from bierctl.wire.tlv import Address, IngressInterface, Mapping, Multipath, address_type


def narrowest(forwarding: Forwarding) -> int:
    """The largest BIER packet that reaches every neighbour, and still fits if a later hop puts it into a tunnel."""
    if not forwarding.domain.tunnels.enabled:
        return forwarding.mtu
    ports = min((interface.mtu for interface in forwarding.interfaces.values()), default=forwarding.mtu)
    outer = TUNNEL_OVERHEAD[forwarding.router.prefix.version]
    return min([ports - outer, *(neighbor.mtu for neighbor in forwarding.neighbors.values())])


def replication(forwarding: Forwarding, bitstring: BitString, entropy: int, targeted: int) -> list[Mapping]:
    """One for each copy. Those that lead to a targeted BFER come first, in case not all fit into a reply."""
    copies = sorted(
        forwarding.copies(bitstring, entropy), key=lambda copy: (not copy[1] & targeted, copy[1] & -copy[1])
    )
    return [_mapping(neighbor, bitstring.having(bits)) for neighbor, bits in copies]


def tunnelled(forwarding: Forwarding, bitstrings: Iterable[BitString], entropy: int) -> set[BfrId]:
    """The BFERs whose copy leaves this router through a tunnel."""
    if not forwarding.domain.tunnels.enabled:
        return set()
    return {
        bfr_id
        for bitstring in bitstrings
        for neighbor, bits in forwarding.copies(bitstring, entropy)
        if neighbor.hop.tunnel
        for bfr_id in bitstring.having(bits).bfr_ids()
    }


def equal_cost(forwarding: Forwarding, bitstring: BitString, bit: int, offered: Multipath) -> list[Mapping]:
    """One for each equal-cost neighbour towards one BFER, with the offered entropies that take it."""
    bift = forwarding.bift(bitstring)
    paths = bift.paths(bit)
    if not paths:
        return []
    buckets: list[list[tuple[int, int]]] = [[] for _ in paths]
    for entropy in offered.entropies():
        bucket = ecmp.bucket_of(entropy, forwarding.salt)
        buckets[bucket % len(paths)].append((entropy, bucket))

    mappings = []
    for member in sorted(range(len(paths)), key=lambda member: not buckets[member]):
        hop, taken = paths[member], buckets[member]
        # Other bits may travel along or not, depending on the entropy. These are those of the first.
        egress = bitstring.bits & bift.fbms(taken[0][1] if taken else member)[hop]
        mapping = _mapping(forwarding.neighbors[hop], bitstring.having(egress))
        mapping.multipath = Multipath(Multipath.NONE)
        if offered.type == Multipath.BIT_MASKED:
            mapping.multipath = Multipath.of(offered.base, offered.size, (entropy for entropy, _ in taken), m=True)
        mappings.append(mapping)
    return mappings


def _mapping(neighbor: Neighbor, egress: BitString) -> Mapping:
    hop, interface = neighbor.hop.address, neighbor.interface
    prefix = neighbor.router.prefix if neighbor.router else hop
    if neighbor.hop.tunnel:
        return Mapping(neighbor.mtu, neighbor.hop.tunnel, interface.ifindex, egress, tunnel=True)
    numbered = hop.version == prefix.version and not hop.is_link_local
    if hop == prefix:  # a link address that doubles as the prefix, or a loopback address on an unnumbered link
        numbered &= any(hop in own.network for own in interface.addresses)
    return Mapping(interface.mtu, prefix, hop if numbered else interface.ifindex, egress)


def names_us(mapping: Mapping, prefix: Address, ingress: Interface | None) -> bool:
    if mapping.address != prefix:
        return False
    if isinstance(mapping.interface, int):
        return True
    return ingress is not None and any(own.ip == mapping.interface for own in ingress.addresses)


def ingress_interface(prefix: Address, ifindex: int, ingress: Interface | None) -> IngressInterface:
    addresses = [own.ip for own in ingress.addresses if not own.ip.is_link_local] if ingress else []
    if address := min(addresses, key=lambda address: address.version != prefix.version, default=None):
        return IngressInterface(address_type(address.version, numbered=True), address)
    return IngressInterface(address_type(prefix.version, numbered=False), ifindex)
