"""The optional TLVs by which a BFIR reads a flow's counts. All counts are of one colour, and only grow.

64488  Meter Request   Colour 8, Lease 8 (seconds), First Copy 16, group, source (none for any)
64489  Meter Count     Epoch 64, Colour 8, TTL 8, Copies 16, First Copy 16, Reserved 16,
                       Port 32, Received on Port 64, Received 64, Delivered 64
64490  Copy Count      Packets 64, Hop 32, T 1, 6 1, Reserved 14, Offset 16, address, part of a BitString
64491  Drop Count      Packets 64, the reason in ASCII
"""

import re
import struct
from collections.abc import Callable
from ipaddress import ip_address
from typing import NamedTuple

from bierctl.wire.errors import Malformed
from bierctl.wire.tlv import Address, Unknown

REQUEST_TYPE, COUNT_TYPE, COPY_TYPE, DROP_TYPE = range(64488, 64492)

_REQUEST = struct.Struct("!BBH")
_COUNT = struct.Struct("!QBBHH2xIQQQ")
_COPY = struct.Struct("!QIHH")
_TUNNEL, _IPV6 = 0x8000, 0x4000
_GROUP_SIZES = {4: 4, 8: 4, 16: 16, 32: 16}  # by the size of group and source together
_LONGEST_BITSTRING = 4096 // 8
_REASON = re.compile(rb"[a-z0-9_]{1,32}")


class MeterRequest(NamedTuple):
    """The BIER header says the rest of what the flow is known by: its BFIR-id, entropy and set."""

    colour: int
    lease: int
    first_copy: int
    group: Address
    source: Address | None

    def encode(self) -> Unknown:
        addresses = self.group.packed + (self.source.packed if self.source else b"")
        return Unknown(REQUEST_TYPE, _REQUEST.pack(*self[:3]) + addresses)


class MeterCount(NamedTuple):
    epoch: int  # counts of different epochs cannot be compared
    colour: int
    ttl: int  # with which the request arrived
    copies: int  # how many the router makes. Those that fit follow, from `first_copy` on.
    first_copy: int
    port: int  # by which the request arrived
    received_on_port: int
    received: int
    delivered: int

    def encode(self) -> Unknown:
        return Unknown(COUNT_TYPE, _COUNT.pack(*self))


class CopyCount(NamedTuple):
    packets: int
    hop: int  # tells the router's next hops apart, and means nothing else
    address: Address  # the neighbour's BFR-prefix, if the router knows it
    tunnel: bool
    bits: int

    def encode(self) -> Unknown:
        """The BitString goes without the octets of zeros at either end. Offset counts those at its low end."""
        offset = max(0, (self.bits & -self.bits).bit_length() - 1) // 8
        part = self.bits >> 8 * offset
        flags = _TUNNEL * self.tunnel | _IPV6 * (self.address.version == 6)
        fixed = _COPY.pack(self.packets, self.hop, flags, offset)
        return Unknown(COPY_TYPE, fixed + self.address.packed + part.to_bytes((part.bit_length() + 7) // 8))


class DropCount(NamedTuple):
    packets: int
    reason: str

    def encode(self) -> Unknown:
        return Unknown(DROP_TYPE, self.packets.to_bytes(8) + self.reason.encode())


def decode_request(value: bytes) -> MeterRequest:
    addresses = value[_REQUEST.size :]
    if (size := _GROUP_SIZES.get(len(addresses))) is None:
        raise Malformed(f"a Meter Request cannot have {len(value)} octets")
    colour, lease, first_copy = _REQUEST.unpack_from(value)
    group, source = ip_address(addresses[:size]), ip_address(addresses[size:]) if addresses[size:] else None
    if colour > 1 or not lease:
        raise Malformed("a Meter Request needs a colour of 0 or 1, and a lease")
    if not group.is_multicast or (source and (source.is_multicast or source.is_unspecified)):
        raise Malformed("a Meter Request needs a multicast group, and a unicast source or none")
    return MeterRequest(colour, lease, first_copy, group, source)


def decode_count(value: bytes) -> MeterCount:
    if len(value) != _COUNT.size:
        raise Malformed(f"a Meter Count cannot have {len(value)} octets")
    return MeterCount(*_COUNT.unpack(value))


def decode_copy(value: bytes) -> CopyCount:
    if len(value) < _COPY.size:
        raise Malformed("a Copy Count is cut short")
    packets, hop, flags, offset = _COPY.unpack_from(value)
    end = _COPY.size + (16 if flags & _IPV6 else 4)
    if not 0 < len(value) - end <= _LONGEST_BITSTRING - offset:
        raise Malformed("a Copy Count needs an address, and bits that lie within a BitString")
    bits = int.from_bytes(value[end:]) << 8 * offset
    return CopyCount(packets, hop, ip_address(value[_COPY.size : end]), bool(flags & _TUNNEL), bits)


def decode_drop(value: bytes) -> DropCount:
    if not _REASON.fullmatch(value[8:]):
        raise Malformed("a Drop Count needs a reason of lower-case letters, digits and underscores")
    return DropCount(int.from_bytes(value[:8]), value[8:].decode())


_KINDS: dict[int, tuple[str, Callable[[bytes], NamedTuple]]] = {
    REQUEST_TYPE: ("Meter Request", decode_request),
    COUNT_TYPE: ("Meter Count", decode_count),
    COPY_TYPE: ("Copy Count", decode_copy),
    DROP_TYPE: ("Drop Count", decode_drop),
}


def describe(tlv_type: int, value: bytes) -> dict[str, object] | None:
    """A TLV's fields for `decode`, or None if it is not one of these. Raises Malformed."""
    if tlv_type not in _KINDS:
        return None
    name, decode = _KINDS[tlv_type]
    fields = {"name": name} | decode(value)._asdict()
    return {key: _shown(key, field) for key, field in fields.items()}


def _shown(key: str, field: object) -> object:
    if key in ("bits", "epoch", "hop"):
        return f"{field:#x}"
    return str(field) if isinstance(field, Address) else field
