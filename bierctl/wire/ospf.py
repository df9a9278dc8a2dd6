"""BIER in OSPFv2: the Extended Prefix LSA (RFC 7684) and its BIER sub-TLVs (RFC 8444).

LSA header    age:16 options:8 type:8 opaque-type:8 opaque-id:24 router:32 sequence:32 checksum:16 length:16
 1 prefix     route-type:8 length:8 family:8 flags:8 prefix:32
   9 BIER     sub-domain:8 topology:8 BFR-id:16 BAR:8 IPA:8 reserved:16
     10 MPLS  max-SI:8 label:24 BSL:4 reserved:28
   32946      "bier", then TLVs: bierctl's own, from the experimental range

Every TLV has a 16-bit type and length, and is padded to four bytes. What the fields mean is judged elsewhere.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from ipaddress import IPv4Address, ip_address
from typing import Any, NamedTuple

from bierctl.wire.bier import MAX_LABEL
from bierctl.wire.bitstring import BSL_OF_CODE
from bierctl.wire.errors import Malformed
from bierctl.wire.tlv import Address

IP_PROTOCOL = 89
SUMMARY, AREA_SCOPE, AS_SCOPE = 3, 10, 11  # LS types
EXTENDED_PREFIX = 7  # the opaque type
MAX_AGE = 3600
INTRA_AREA, INTER_AREA = 1, 3
HEADER = struct.Struct(">HBBIIiHH")
_TLV = struct.Struct(">HH")
_PREFIX, _BIER, _MPLS = struct.Struct(">BBBB"), struct.Struct(">BBHBB2x"), struct.Struct(">IB3x")
_PREFIX_TLV, _BIER_TLV, _MPLS_TLV, _OWN_TLV = 1, 9, 10, 32946
_OWN_MARK = b"bier"  # tells ours from another experiment's
_NODE_FLAG, _ANSWERS_PING = 0x40, 0x80
_LS_UPDATE, _LSAS_AT = b"\x02\x04", 28


class _Own(IntEnum):
    NAME = 1
    FLAGS = 2
    RELAY = 3
    EDGE_PORT = 4
    ADDRESS = 5


class Lsa(NamedTuple):
    type: int
    id: int
    body: bytes
    router: int = 0
    age: int = 0
    sequence: int = 0

    @property
    def is_extended_prefix(self) -> bool:
        return self.type in (AREA_SCOPE, AS_SCOPE) and self.id >> 24 == EXTENDED_PREFIX

    def encode(self) -> bytes:
        """Without the checksum, which is ospfd's to make."""
        length = HEADER.size + len(self.body)
        return HEADER.pack(self.age, 0, self.type, self.id, self.router, self.sequence, 0, length) + self.body


class LabelRange(NamedTuple):
    bsl_code: int
    first: int
    max_si: int


class Bier(NamedTuple):
    sub_domain: int
    bfr_id: int  # 0: none
    labels: tuple[LabelRange, ...]
    topology: int = 0
    bar: int = 0
    ipa: int = 0


class Details(NamedTuple):
    """What bierctl routers tell each other beyond the standard."""

    name: str = ""
    oam: bool = False
    relays: tuple[str, ...] = ()
    edge: tuple[str, ...] = ()
    addresses: tuple[Address, ...] = ()


class Advertisement(NamedTuple):
    """One Extended Prefix TLV."""

    prefix: IPv4Address
    biers: tuple[Bier, ...] = ()
    details: Details | None = None
    length: int = 32
    route_type: int = INTRA_AREA
    error: str = ""  # why its sub-TLVs could not be read

    def encode(self) -> bytes:
        value = _PREFIX.pack(self.route_type, self.length, 0, _NODE_FLAG) + self.prefix.packed
        for bier in self.biers:
            ranges = (_MPLS.pack(each.max_si << 24 | each.first, each.bsl_code << 4) for each in bier.labels)
            fixed = _BIER.pack(bier.sub_domain, bier.topology, bier.bfr_id, bier.bar, bier.ipa)
            value += _tlv(_BIER_TLV, fixed + b"".join(_tlv(_MPLS_TLV, each) for each in ranges))
        if details := self.details:
            items = [(_Own.NAME, details.name.encode()), (_Own.FLAGS, bytes([_ANSWERS_PING * details.oam]))]
            items += [(_Own.RELAY, name.encode()) for name in details.relays]
            items += [(_Own.EDGE_PORT, name.encode()) for name in details.edge]
            items += [(_Own.ADDRESS, address.packed) for address in details.addresses]
            value += _tlv(_OWN_TLV, _OWN_MARK + b"".join(_tlv(*item) for item in items))
        return _tlv(_PREFIX_TLV, value)


def decode_lsa(data: bytes) -> Lsa:
    if len(data) < HEADER.size:
        raise Malformed(f"an LSA header has {HEADER.size} bytes, not {len(data)}")
    age, _, kind, id_, router, sequence, _, length = HEADER.unpack_from(data)
    if length < HEADER.size:
        raise Malformed(f"an LSA cannot be {length} bytes long", 18)
    return Lsa(kind, id_, data[HEADER.size : length], router, age & 0x7FFF, sequence)  # without DoNotAge


def decode_advertisements(body: bytes) -> list[Advertisement]:
    """Those of IPv4 prefixes. One with broken sub-TLVs bears the error, and costs the others nothing."""
    found = []
    for kind, value in _tlvs(body):
        if kind != _PREFIX_TLV:
            continue
        route_type, length, family, _ = _unpack(_PREFIX, value, "an Extended Prefix TLV")
        if family or not length:
            continue
        if len(value) < 8:
            raise Malformed("an Extended Prefix TLV ends before its prefix")
        prefix = IPv4Address(value[4:8])
        try:
            inner = list(_tlvs(value[8:]))
            biers = tuple(_bier(each) for kind, each in inner if kind == _BIER_TLV)
            ours = (each for kind, each in inner if kind == _OWN_TLV and each.startswith(_OWN_MARK))
            found.append(Advertisement(prefix, biers, next(map(_details, ours), None), length, route_type))
        except Malformed as error:
            found.append(Advertisement(prefix, (), None, length, route_type, str(error)))
    return found


def describe_packet(packet: bytes) -> Iterator[dict[str, Any]]:
    """For `decode`: a layer for each BIER sub-TLV in an OSPF packet. Other packets give none."""
    if not packet.startswith(_LS_UPDATE):
        return
    rest = packet[_LSAS_AT : int.from_bytes(packet[2:4])]  # a digest may follow
    while len(rest) >= HEADER.size:
        lsa = decode_lsa(rest)
        rest = rest[HEADER.size + len(lsa.body) :]
        for each in decode_advertisements(lsa.body) if lsa.is_extended_prefix else ():
            if each.error:
                raise Malformed(f"the advertisement of {each.prefix}: {each.error}")
            for bier in each.biers:
                yield from _described(lsa, each, bier)


def _described(lsa: Lsa, advertisement: Advertisement, bier: Bier) -> Iterator[dict[str, Any]]:
    layer = {
        "layer": "ospf",
        "advertising_router": str(IPv4Address(lsa.router)),
        "scope": "area" if lsa.type == AREA_SCOPE else "as",
        "opaque_id": lsa.id & 0xFFFFFF,
        "age": lsa.age,
        "prefix": f"{advertisement.prefix}/{advertisement.length}",
        "sub_domain": bier.sub_domain,
        "bfr_id": bier.bfr_id,
        "mt_id": bier.topology,
        "bar": bier.bar,
        "ipa": bier.ipa,
    }
    if details := advertisement.details:
        layer |= {"name": details.name if details.name.isprintable() else repr(details.name), "oam": details.oam}
    for labels in bier.labels:
        yield layer | {"bsl": BSL_OF_CODE.get(labels.bsl_code), "label": labels.first, "max_si": labels.max_si}
    if not bier.labels:
        yield layer


def _tlv(kind: int, value: bytes) -> bytes:
    return _TLV.pack(kind, len(value)) + value + bytes(-len(value) % 4)


def _tlvs(data: bytes) -> Iterator[tuple[int, bytes]]:
    start = 0
    while start < len(data):
        if start + _TLV.size > len(data):
            raise Malformed("a TLV ends within its header")
        kind, length = _TLV.unpack_from(data, start)
        start += _TLV.size
        if start + length > len(data):
            raise Malformed(f"a TLV of type {kind} claims {length} bytes, and {len(data) - start} follow")
        yield kind, data[start : start + length]
        start += length + -length % 4


def _unpack(layout: struct.Struct, value: bytes, what: str) -> tuple[int, ...]:
    if len(value) < layout.size:
        raise Malformed(f"{what} has at least {layout.size} bytes, not {len(value)}")
    return layout.unpack_from(value)


def _bier(value: bytes) -> Bier:
    sub_domain, topology, bfr_id, bar, ipa = _unpack(_BIER, value, "a BIER sub-TLV")
    ranges = (_unpack(_MPLS, each, "an MPLS sub-TLV") for kind, each in _tlvs(value[_BIER.size :]) if kind == _MPLS_TLV)
    labels = tuple(LabelRange(code >> 4, word & MAX_LABEL, word >> 24) for word, code in ranges)
    return Bier(sub_domain, bfr_id, labels, topology, bar, ipa)


def _details(value: bytes) -> Details:
    items = list(_tlvs(value[len(_OWN_MARK) :]))

    def texts(wanted: _Own) -> tuple[str, ...]:
        return tuple(each.decode(errors="replace") for kind, each in items if kind == wanted)

    return Details(
        next(iter(texts(_Own.NAME)), ""),
        any(each[0] & _ANSWERS_PING for kind, each in items if kind == _Own.FLAGS and each),
        texts(_Own.RELAY),
        texts(_Own.EDGE_PORT),
        tuple(ip_address(each) for kind, each in items if kind == _Own.ADDRESS and len(each) in (4, 16)),
    )
