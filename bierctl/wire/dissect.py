"""Takes a captured frame apart into layers of named fields: BIER, BOB, echo and S-BFD."""

from collections.abc import Iterator
from datetime import UTC, datetime
from enum import IntEnum
from ipaddress import ip_address
from typing import Any, NamedTuple, TypeAlias

from bierctl.wire import bfd, bier, echo, tlv
from bierctl.wire.bier import Proto
from bierctl.wire.bitstring import BitString, positions
from bierctl.wire.errors import Malformed
from bierctl.wire.timestamps import TimestampFormat, decode_timestamp

Layer: TypeAlias = dict[str, Any]

_ETHERNET, _LINUX_SLL, _LINUX_SLL2 = 1, 113, 276
_RAW_IP = (12, 101, 228, 229)
_VLANS = (0x8100, 0x88A8)
_IP_TYPES = (0x0800, 0x86DD)
_UDP = 17
_MOST_NESTED = 16
_BFD_FLAGS = dict(zip("PFCADM", (0x20, 0x10, 0x08, 0x04, 0x02, 0x01), strict=True))


class CodePoints(NamedTuple):
    port: int = echo.DEFAULT_PORT
    bob_proto: int = bier.DEFAULT_BOB_PROTO
    sbfd_type: int = bfd.DEFAULT_MESSAGE_TYPE


def dissect(link_type: int, frame: bytes, points: CodePoints) -> list[Layer]:
    """The layers, the last of which is an error if the frame is broken. Empty if it is neither BIER nor its OAM."""
    layers: list[Layer] = []
    try:
        for layer in _link(link_type, frame, points):
            layers.append(layer)
    except Malformed as error:
        layers.append({"layer": "error", "message": str(error)})
    return layers


def is_supported(link_type: int) -> bool:
    return link_type in (_ETHERNET, _LINUX_SLL, _LINUX_SLL2, *_RAW_IP)


def _link(link_type: int, frame: bytes, points: CodePoints) -> Iterator[Layer]:
    outer: list[Layer] = []
    if link_type == _ETHERNET:
        outer.append({"layer": "ethernet", "source": frame[6:12].hex(":"), "destination": frame[:6].hex(":")})
    type_at, start = {_ETHERNET: (12, 14), _LINUX_SLL: (14, 16), _LINUX_SLL2: (0, 20)}.get(link_type, (0, 0))
    ethertype = _IP_TYPES[0] if link_type in _RAW_IP else int.from_bytes(frame[type_at : type_at + 2]) * bool(start)
    while ethertype in _VLANS and len(outer) < _MOST_NESTED:
        outer.append({"layer": "vlan", "id": int.from_bytes(frame[start : start + 2]) & 0xFFF})
        ethertype, start = int.from_bytes(frame[start + 2 : start + 4]), start + 4

    if ethertype == bier.ETHERTYPE_MPLS:
        while len(frame) >= start + 8 and not frame[start + 2] & 1 and len(outer) < _MOST_NESTED:
            outer.append(
                {"layer": "mpls", "label": int.from_bytes(frame[start : start + 3]) >> 4, "ttl": frame[start + 3]}
            )
            start += 4
        if len(frame) <= start + 4 or frame[start + 4] >> 4 != bier.MPLS_NIBBLE:
            return
    if ethertype in (bier.ETHERTYPE_MPLS, bier.ETHERTYPE_BIER):
        yield from outer
        yield from _bier(frame[start:], "mpls" if ethertype == bier.ETHERTYPE_MPLS else "ethernet", points)
    elif ethertype in _IP_TYPES and (found := _ip(frame[start:])):
        layer, payload = found
        if points.port in (layer.get("source_port"), layer.get("destination_port")):
            yield from (*outer, layer)
            yield from _oam(payload, points)


def _bier(packet: bytes, encapsulation: str, points: CodePoints) -> Iterator[Layer]:
    for depth in range(_MOST_NESTED):
        header = bier.decode_header(packet)
        fields = header._asdict() | {
            "proto_name": "BOB" if header.proto == points.bob_proto else _name(Proto, header.proto),
            "bitstring": f"{header.bits:#x}",
            "bits": [position + 1 for position in positions(header.bits)],
        }
        yield ({"layer": "bob"} if depth else {"layer": "bier", "encapsulation": encapsulation}) | fields
        packet = packet[bier.header_size(header.bsl) :]
        if header.proto != points.bob_proto:
            break
    if header.proto == Proto.OAM:
        yield from _oam(packet, points)
    elif header.proto in (Proto.IPV4, Proto.IPV6) and (found := _ip(packet)):
        yield found[0]
    elif header.proto in (Proto.IPV4, Proto.IPV6):
        raise Malformed("the payload is not the IP packet that Proto says; is the BSL code right?")
    else:
        yield {"layer": "payload", "length": len(packet)}


def _ip(packet: bytes) -> tuple[Layer, bytes] | None:
    """The IP and UDP fields, and what follows them."""
    version = packet[0] >> 4 if packet else 0
    if version == 4 and len(packet) >= 20:
        addresses, protocol, start, end = packet[12:20], packet[9], 4 * (packet[0] & 0xF), int.from_bytes(packet[2:4])
        is_first_fragment = not int.from_bytes(packet[6:8]) & 0x1FFF
    elif version == 6 and len(packet) >= 40:
        addresses, protocol, start, end = packet[8:40], packet[6], 40, 40 + int.from_bytes(packet[4:6])
        is_first_fragment = True
    else:
        return None
    source, destination = addresses[: len(addresses) // 2], addresses[len(addresses) // 2 :]
    layer: Layer = {"layer": f"ipv{version}", "source": str(ip_address(source))}
    layer |= {"destination": str(ip_address(destination)), "protocol": protocol, "length": end}
    if protocol == _UDP and is_first_fragment and len(packet) >= start + 8:
        layer["source_port"] = int.from_bytes(packet[start : start + 2])
        layer["destination_port"] = int.from_bytes(packet[start + 2 : start + 4])
    return layer, packet[start + 8 : end]


def _oam(message: bytes, points: CodePoints) -> Iterator[Layer]:
    revision, kind = echo.identify(message)
    if kind == points.sbfd_type:
        packet = bfd.decode_bfd(message)
        flags = "".join(letter for letter, bit in _BFD_FLAGS.items() if packet.flags & bit)
        yield {"layer": "sbfd"} | packet._asdict() | {"state": _name(bfd.BfdState, packet.state), "flags": flags}
        return
    fixed = echo.decode_fixed(message)
    yield {
        "layer": "echo",
        "type": _name(echo.MessageType, kind),
        "revision": f"{revision:02d}",
        "reply_mode": fixed.reply_mode,
        "return_code": fixed.return_code,
        "meaning": echo.meaning(fixed.return_code),
        "handle": fixed.handle,
        "sequence": fixed.sequence,
        "qtf": _name(TimestampFormat, fixed.qtf),
        "rtf": _name(TimestampFormat, fixed.rtf),
        "timestamp_sent": _time(fixed.qtf, fixed.sent),
        "timestamp_received": _time(fixed.rtf, fixed.received),
    }
    for offset, each in echo.located_tlvs(message, revision):
        yield {"layer": "tlv", "type": int.from_bytes(message[offset : offset + 2])} | _tlv(each)


def _tlv(each: tlv.Tlv) -> Layer:
    match each:
        case tlv.Original() | tlv.Target() | tlv.Incoming():
            return {"name": f"{type(each).__name__} SI-BitString"} | _bitstring(each.bitstring)
        case tlv.Mapping():
            fields: Layer = {"name": "Downstream Mapping", "mtu": each.mtu, "address": str(each.address)}
            fields |= {"interface": str(each.interface), "i_flag": each.i_flag}
            if each.egress:
                fields["egress"] = _bitstring(each.egress)
            if data := each.multipath:
                entropies = data.entropies() if data.is_valid() else []
                fields["multipath"] = {"m": data.m, "type": data.type, "base": data.base, "entropies": entropies}
            return fields
        case tlv.ResponderBfer():
            return {"name": "Responder BFER", "bfr_id": each.bfr_id}
        case tlv.ResponderBfr():
            return {"name": "Responder BFR", "prefix": str(each.prefix)}
        case tlv.IngressInterface():
            return {
                "name": "Ingress Interface",
                "address_type": int(each.address_type),
                "interface": str(each.interface),
            }
        case tlv.Erroneous():
            return {"name": "Erroneous Echo Request", "pointer": each.pointer, "request": each.request.hex()}
        case tlv.ReplyTo():
            return {"name": "Reply-To", "address": str(each.address)}
        case tlv.Unknown():
            return {"name": "Padding" if each.type == tlv.PAD_TYPE else "unknown", "length": len(each.value)}


def _bitstring(bitstring: BitString) -> Layer:
    return {
        "sub_domain": bitstring.sub_domain,
        "si": bitstring.si,
        "bsl": bitstring.bsl,
        "bfr_ids": bitstring.bfr_ids(),
    }


def _name(kind: type[IntEnum], value: int) -> str:
    return next((member.name.lower().replace("_", "-") for member in kind if member == value), str(value))


def _time(form: int, stamp: int) -> str | None:
    if not stamp or (unix_ns := decode_timestamp(form, stamp)) is None:
        return f"{stamp:#x}" if stamp else None
    return f"{datetime.fromtimestamp(unix_ns // 10**9, UTC):%Y-%m-%dT%H:%M:%S}.{unix_ns % 10**9:09d}Z"
