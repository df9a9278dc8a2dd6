"""Takes a captured frame apart into layers of named fields: BIER, BOB, and what they carry.

wrappers.py finds the BIER packet in the frame, and each subject's codec describes its own bytes.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

from bierctl.wire import bfd, bier, echo, igmp, igmp_packet, ospf, wrappers
from bierctl.wire.bier import BierHeader, Proto
from bierctl.wire.bitstring import BitString, positions
from bierctl.wire.dissect_oam import name_in, oam_layers
from bierctl.wire.errors import Malformed
from bierctl.wire.wrappers import BierPacket, IpPacket, Layer, Skipped

# Given a header, whether it is MPLS, and the far end of its tunnel: its BitString, and its BFIR's name.
Interpreter: TypeAlias = Callable[[BierHeader, bool, str | None], tuple[BitString, str | None] | None]

_MOST_NESTED = 16


class CodePoints(NamedTuple):
    port: int = echo.DEFAULT_PORT
    bob_proto: int = bier.DEFAULT_BOB_PROTO
    sbfd_type: int = bfd.DEFAULT_MESSAGE_TYPE
    tunnel_port: int = wrappers.MPLS_IN_UDP
    extension_type: int = igmp.DEFAULT_EXTENSION_TYPE
    plain_joins: bool = False  # also show the IGMP and MLD that travel outside BIER
    interpret: Interpreter | None = None


def dissect(link_type: int, frame: bytes, points: CodePoints) -> list[Layer]:
    """The layers, the last of which is an error if the frame is broken. Empty if it is neither BIER nor its OAM."""
    try:
        return dissect_or_skip(link_type, frame, points)
    except Skipped:
        return []


def dissect_or_skip(link_type: int, frame: bytes, points: CodePoints) -> list[Layer]:
    """As dissect(), but raises Skipped with the reason in place of finding nothing."""
    peeler = wrappers.Peeler(points.tunnel_port)
    packet, layers = peeler.peel(link_type, frame), peeler.layers
    is_tunnelled = bool(layers) and layers[-1]["layer"] in ("ipv4", "ipv6")
    receiver = layers[-1]["destination"] if is_tunnelled else None
    try:
        for layer in _bier(packet, receiver, points) if isinstance(packet, BierPacket) else _plain(packet, points):
            layers.append(layer)
    except Malformed as error:
        layers.append({"layer": "error", "message": str(error)})
    return layers


def is_supported(link_type: int) -> bool:
    return link_type in (wrappers.ETHERNET, wrappers.LINUX_SLL, wrappers.LINUX_SLL2, *wrappers.RAW_IP)


def _plain(packet: IpPacket, points: CodePoints) -> Iterator[Layer]:
    """What belongs to BIER and travels beside it."""
    port = packet.layer.get("destination_port")
    if points.port in (packet.layer.get("source_port"), port):
        yield from oam_layers(packet.payload, points.sbfd_type)
    elif packet.protocol == ospf.IP_PROTOCOL:
        advertisements = ospf.describe_packet(packet.payload)
        if (first := next(advertisements, None)) is None:
            raise Skipped("OSPF without a BIER advertisement")
        yield first
        yield from advertisements
    elif port and wrappers.looks_like_bier(packet.payload):
        raise Skipped(f"that may be BIER on UDP port {port} (try --tunnel-port)")
    elif points.plain_joins and (layers := igmp_packet.describe(packet.data, points.extension_type)):
        yield from layers
    else:
        raise Skipped("IGMP or MLD (--joins shows them)" if _is_about_joins(packet) else "other IP")


def _is_about_joins(packet: IpPacket) -> bool:
    try:
        return igmp_packet.decode_packet(packet.data) is not None
    except Malformed:
        return True


def _bier(outer: BierPacket, receiver: str | None, points: CodePoints) -> Iterator[Layer]:
    packet, known = outer.data, None
    for depth in range(_MOST_NESTED):
        header = bier.decode_header(packet)
        fields = header._asdict() | {
            "proto_name": "BOB" if header.proto == points.bob_proto else name_in(Proto, header.proto),
            "mark_s": int(bool(header.oam & bier.MARK_S)),
            "mark_d": int(bool(header.oam & bier.MARK_D)),
            "bitstring": f"{header.bits:#x}",
            "bits": [position + 1 for position in positions(header.bits)],
        }
        if points.interpret and not depth:
            known = points.interpret(header, outer.encapsulation == "mpls", receiver)
        if known and (bitstring := known[0]).bsl == header.bsl:
            fields |= {"sub_domain": bitstring.sub_domain, "si": bitstring.si, "bfir": known[1]}
            fields["bfr_ids"] = bitstring.having(header.bits).bfr_ids()
        yield ({"layer": "bob"} if depth else {"layer": "bier", "encapsulation": outer.encapsulation}) | fields
        packet = packet[bier.header_size(header.bsl) :]
        if header.proto != points.bob_proto:
            break
    yield from _payload(header.proto, packet, points)


def _payload(proto: int, packet: bytes, points: CodePoints) -> Iterator[Layer]:
    if proto == Proto.OAM:
        yield from oam_layers(packet, points.sbfd_type)
    elif proto not in (Proto.IPV4, Proto.IPV6):
        yield {"layer": "payload", "length": len(packet)}
    elif inner := wrappers.read_ip(packet):
        yield inner.layer
        yield from igmp_packet.describe(packet, points.extension_type)
    else:
        raise Malformed("the payload is not the IP packet that Proto says; is the BSL code right?")
