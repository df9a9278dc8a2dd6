"""The TLVs of an echo message (draft-ietf-bier-ping section 3.4): Type 16, Length 16, value, no padding.

1, 2, 3  Original, Target, Incoming   Set ID 8, Sub-domain 8, BS Len 4, Reserved 12, BitString
4        Downstream Mapping           MTU 16, Address Type 8, Flags 8, address, interface, length 16, sub-TLVs
  4.1    Multipath Entropy Data       M 1, Reserved 7, Multipath Type 8 (revision 20 only), information
  4.2    Egress BitString             as TLV 1
  4.64480  Tunnel                     empty; ours
5        Responder BFER               Reserved 16, BFR-id 16
6        Responder BFR                Reserved 16, Address Type 16, BFR-prefix
7        Ingress Interface            Reserved 16, Address Type 16, address or index
8        Erroneous Echo Request       Pointer 32, the request                    (revision 20)
8        Reply-To                     Reserved 16, Address Type 16, address      (revisions 01 and 08)
"""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import TypeAlias

from bierctl.wire.bier import MAX_ENTROPY
from bierctl.wire.bitstring import BSL_OF_CODE, CODE_OF_BSL, BitString, positions
from bierctl.wire.errors import Malformed

Address: TypeAlias = IPv4Address | IPv6Address

FIRST_OPTIONAL_TYPE = 32768
PAD_TYPE = 64508
TUNNEL_SUB_TYPE = 64480
TLV_HEADER = struct.Struct("!HH")
_SET = struct.Struct("!BBH")
_MAPPING = struct.Struct("!HBB")


class Revision(IntEnum):
    R01 = 1
    R08 = 8
    R20 = 20


class AddressType(IntEnum):
    IPV4_NUMBERED = 1
    IPV4_UNNUMBERED = 2
    IPV6_NUMBERED = 3
    IPV6_UNNUMBERED = 4


_MAPPING_SIZES = {1: (4, 4), 2: (4, 4), 3: (16, 16), 4: (16, 4)}  # of the address and of the interface
_NUMBERED = (AddressType.IPV4_NUMBERED, AddressType.IPV6_NUMBERED)


def address_type(version: int, numbered: bool) -> AddressType:
    return AddressType((1 if version == 4 else 3) + (not numbered))


@dataclass(slots=True)
class Original:
    bitstring: BitString


@dataclass(slots=True)
class Target:
    bitstring: BitString


@dataclass(slots=True)
class Incoming:
    bitstring: BitString


@dataclass(slots=True)
class Multipath:
    """Entropies as RFC 8029 section 3.4.1.1 encodes labels. Type 9 is a base, then a mask read from the left."""

    type: int
    information: bytes = b""
    m: bool = False

    NONE = 0
    BIT_MASKED = 9

    @classmethod
    def of(cls, base: int, size: int, entropies: Iterable[int], m: bool = False) -> "Multipath":
        mask = sum(1 << (base + size - 1 - entropy) for entropy in entropies)
        return cls(cls.BIT_MASKED, base.to_bytes(4) + mask.to_bytes(size // 8), m)

    @property
    def base(self) -> int:
        return int.from_bytes(self.information[:4])

    @property
    def size(self) -> int:
        return max(0, len(self.information) - 4) * 8

    def is_valid(self) -> bool:
        if self.type != self.BIT_MASKED:
            return self.type == self.NONE
        size = self.size
        return size >= 32 and size.bit_count() == 1 and self.base % size == 0 and self.base + size - 1 <= MAX_ENTROPY

    def entropies(self) -> list[int]:
        if self.type != self.BIT_MASKED:
            return []
        last = self.base + self.size - 1
        return [last - position for position in positions(int.from_bytes(self.information[4:]))][::-1]


@dataclass(slots=True)
class Mapping:
    """A Downstream Mapping (DDMAP). `interface` is an address if the link is numbered, else an index."""

    mtu: int
    address: Address
    interface: Address | int
    egress: BitString | None = None
    multipath: Multipath | None = None
    i_flag: bool = False
    tunnel: bool = False


@dataclass(slots=True)
class ResponderBfer:
    bfr_id: int


@dataclass(slots=True)
class ResponderBfr:
    prefix: Address


@dataclass(slots=True)
class IngressInterface:
    address_type: AddressType
    interface: Address | int


@dataclass(slots=True)
class Erroneous:
    pointer: int
    request: bytes


@dataclass(slots=True)
class ReplyTo:
    address: Address


@dataclass(slots=True)
class Unknown:
    type: int
    value: bytes


Tlv: TypeAlias = (
    Original | Target | Incoming | Mapping | ResponderBfer | ResponderBfr | IngressInterface | Erroneous | ReplyTo
) | Unknown


def encode_tlv(tlv: Tlv, revision: Revision) -> bytes:
    match tlv:
        case Incoming():
            return _wrap(3, _encode_bitstring(tlv.bitstring))
        case Original():
            return _wrap(1, _encode_bitstring(tlv.bitstring))
        case Target():
            return _wrap(2, _encode_bitstring(tlv.bitstring))
        case Mapping():
            return _wrap(4, _encode_mapping(tlv, revision))
        case ResponderBfer():
            return _wrap(5, tlv.bfr_id.to_bytes(4))
        case ResponderBfr():
            return _wrap(6, _encode_address(tlv.prefix))
        case IngressInterface():
            return _wrap(7, tlv.address_type.to_bytes(4) + _encode_interface(tlv.interface))
        case Erroneous():
            return _wrap(8, tlv.pointer.to_bytes(4) + tlv.request)
        case ReplyTo():
            return _wrap(8, _encode_address(tlv.address))
        case Unknown():
            return _wrap(tlv.type, tlv.value)


def _wrap(kind: int, value: bytes) -> bytes:
    return TLV_HEADER.pack(kind, len(value)) + value


def _encode_bitstring(bitstring: BitString) -> bytes:
    sub_domain, bsl, si, bits = bitstring
    return _SET.pack(si, sub_domain, CODE_OF_BSL[bsl] << 12) + bits.to_bytes(bsl // 8)


def _encode_address(address: Address) -> bytes:
    return (1 if address.version == 4 else 2).to_bytes(4) + address.packed


def _encode_interface(interface: Address | int) -> bytes:
    return interface.to_bytes(4) if isinstance(interface, int) else interface.packed


def _encode_mapping(mapping: Mapping, revision: Revision) -> bytes:
    subs = b""
    if (multipath := mapping.multipath) is not None:
        kind = bytes([multipath.type]) if revision == Revision.R20 else b""
        subs += _wrap(1, bytes([multipath.m << 7]) + kind + multipath.information)
    if mapping.egress is not None:
        subs += _wrap(2, _encode_bitstring(mapping.egress))
    if mapping.tunnel:
        subs += _wrap(TUNNEL_SUB_TYPE, b"")
    form = address_type(mapping.address.version, not isinstance(mapping.interface, int))
    fixed = _MAPPING.pack(min(mapping.mtu, 0xFFFF), form, mapping.i_flag)
    return fixed + mapping.address.packed + _encode_interface(mapping.interface) + len(subs).to_bytes(2) + subs


def decode_tlvs(message: bytes, start: int, end: int, revision: Revision) -> Iterator[tuple[int, Tlv]]:
    """Each TLV in message[start:end] with its offset. Pointers in errors count from the start of `message`."""
    for offset, kind, value in _walk(message, start, end):
        yield offset, _decode_value(kind, value, offset, revision)


def _walk(data: bytes, offset: int, end: int, origin: int = 0) -> Iterator[tuple[int, int, bytes]]:
    while offset < end:
        if end - offset < 4:
            raise Malformed("a TLV header is cut short", origin + offset)
        kind, length = TLV_HEADER.unpack_from(data, offset)
        following = offset + 4 + length
        if following > end:
            raise Malformed(f"TLV {kind} claims {length} octets, more than are left", origin + offset + 2)
        yield origin + offset, kind, data[offset + 4 : following]
        offset = following


def _decode_value(kind: int, value: bytes, at: int, revision: Revision) -> Tlv:
    if kind == 1:
        return Original(_decode_bitstring(value, at))
    if kind == 2:
        return Target(_decode_bitstring(value, at))
    if kind == 3:
        return Incoming(_decode_bitstring(value, at))
    if kind == 4:
        return _decode_mapping(value, at, revision)
    if kind == 5:
        _require(len(value) == 4, at)
        return ResponderBfer(int.from_bytes(value[2:]))
    if kind == 6:
        return ResponderBfr(_decode_address(value, at))
    if kind == 7:
        return _decode_ingress(value, at)
    if kind == 8 and revision == Revision.R20:
        _require(len(value) >= 4, at)
        return Erroneous(int.from_bytes(value[:4]), value[4:])
    if kind == 8:
        return ReplyTo(_decode_address(value, at))
    return Unknown(kind, value)


def _require(length_is_right: bool, at: int) -> None:
    if not length_is_right:
        raise Malformed("a TLV's length does not fit its content", at + 2)


def _decode_bitstring(value: bytes, at: int) -> BitString:
    _require(len(value) >= 4, at)
    bsl = BSL_OF_CODE.get(value[2] >> 4)
    if bsl != (len(value) - 4) * 8:
        raise Malformed(f"BS Len {value[2] >> 4} disagrees with a BitString of {len(value) - 4} octets", at + 6)
    return BitString(value[1], bsl, value[0], int.from_bytes(value[4:]))


def _decode_address(value: bytes, at: int) -> Address:
    _require(len(value) >= 4, at)
    form = int.from_bytes(value[2:4])
    if form not in (1, 2):
        raise Malformed(f"address type {form} is not defined", at + 6)
    _require(len(value) == (8 if form == 1 else 20), at)
    return ip_address(value[4:])


def _decode_ingress(value: bytes, at: int) -> IngressInterface:
    _require(len(value) >= 4, at)
    form, field = int.from_bytes(value[2:4]), value[4:]
    if form not in _MAPPING_SIZES:
        raise Malformed(f"address type {form} is not defined", at + 6)
    # For type 4 the text allows both readings: an index, or the link-local address itself.
    _require(len(field) in _MAPPING_SIZES[form], at)
    is_address = form in _NUMBERED or len(field) == 16
    return IngressInterface(AddressType(form), ip_address(field) if is_address else int.from_bytes(field))


def _decode_mapping(value: bytes, at: int, revision: Revision) -> Mapping:
    _require(len(value) >= 4, at)
    mtu, form, flags = _MAPPING.unpack_from(value)
    if form not in _MAPPING_SIZES:
        raise Malformed(f"address type {form} is not defined", at + 6)
    middle = 4 + _MAPPING_SIZES[form][0]
    length_at = middle + _MAPPING_SIZES[form][1]
    _require(len(value) >= length_at + 2, at)
    if int.from_bytes(value[length_at : length_at + 2]) != len(value) - length_at - 2:
        raise Malformed("Sub-TLVs Length disagrees with the DDMAP's length", at + 4 + length_at)
    field = value[middle:length_at]
    interface = ip_address(field) if form in _NUMBERED else int.from_bytes(field)
    mapping = Mapping(mtu, ip_address(value[4:middle]), interface, i_flag=bool(flags & 1))
    for offset, kind, sub in _walk(value, length_at + 2, len(value), at + 4):
        if kind == 1:
            mapping.multipath = _decode_multipath(sub, offset, revision)
        elif kind == 2:
            mapping.egress = _decode_bitstring(sub, offset)
        elif kind == TUNNEL_SUB_TYPE:
            mapping.tunnel = True
        elif kind < FIRST_OPTIONAL_TYPE:
            raise Malformed(f"sub-TLV {kind} is not defined", offset)
    return mapping


def _decode_multipath(value: bytes, at: int, revision: Revision) -> Multipath:
    if revision == Revision.R20:
        _require(len(value) >= 2, at)
        return Multipath(value[1], value[2:], value[0] >= 0x80)
    _require(len(value) >= 1, at)
    return Multipath(Multipath.BIT_MASKED if value[1:] else Multipath.NONE, value[1:], value[0] >= 0x80)
