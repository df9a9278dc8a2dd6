"""The fields of an echo message with its TLVs, or of S-BFD, for `decode`."""

from collections.abc import Iterator
from datetime import UTC, datetime
from enum import IntEnum

from bierctl.wire import bfd, counts, echo, marking, tlv
from bierctl.wire.bitstring import BitString
from bierctl.wire.timestamps import TimestampFormat, decode_timestamp
from bierctl.wire.wrappers import Layer

_BFD_FLAGS = dict(zip("PFCADM", (0x20, 0x10, 0x08, 0x04, 0x02, 0x01), strict=True))


def oam_layers(message: bytes, sbfd_type: int) -> Iterator[Layer]:
    revision, kind = echo.identify(message)
    if kind == sbfd_type:
        packet = bfd.decode_bfd(message)
        flags = "".join(letter for letter, bit in _BFD_FLAGS.items() if packet.flags & bit)
        layer = {"layer": "sbfd"} | packet._asdict() | {"state": name_in(bfd.BfdState, packet.state), "flags": flags}
        initiator = bfd.initiator_of(message)
        yield layer | ({"initiator": str(initiator)} if initiator else {})
        return
    fixed = echo.decode_fixed(message)
    yield {
        "layer": "echo",
        "type": name_in(echo.MessageType, kind),
        "revision": f"{revision:02d}",
        "reply_mode": fixed.reply_mode,
        "return_code": fixed.return_code,
        "meaning": echo.meaning(fixed.return_code),
        "handle": fixed.handle,
        "sequence": fixed.sequence,
        "qtf": name_in(TimestampFormat, fixed.qtf),
        "rtf": name_in(TimestampFormat, fixed.rtf),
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
            if each.tunnel:
                fields["tunnel"] = True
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
            if ours := counts.describe(each.type, each.value) or marking.describe(each.type, each.value):
                return ours
            return {"name": "Padding" if each.type == tlv.PAD_TYPE else "unknown", "length": len(each.value)}


def _bitstring(bitstring: BitString) -> Layer:
    return {
        "sub_domain": bitstring.sub_domain,
        "si": bitstring.si,
        "bsl": bitstring.bsl,
        "bfr_ids": bitstring.bfr_ids(),
    }


def name_in(kind: type[IntEnum], value: int) -> str:
    return next((member.name.lower().replace("_", "-") for member in kind if member == value), str(value))


def _time(form: int, stamp: int) -> str | None:
    if not stamp or (unix_ns := decode_timestamp(form, stamp)) is None:
        return f"{stamp:#x}" if stamp else None
    return f"{datetime.fromtimestamp(unix_ns // 10**9, UTC):%Y-%m-%dT%H:%M:%S}.{unix_ns % 10**9:09d}Z"
