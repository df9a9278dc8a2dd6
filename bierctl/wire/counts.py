"""The optional TLVs by which a responder tells lost requests from lost replies. The types are ours.

64480  Count Request   Stream 32, Round 32, Reserved 31, Q 1     with Q it only asks, and Round is the next to come
64481  Count           First Round 32, Reached 32, Refused 32, and the BFR-prefix of the next hop back, if known
"""

import struct
from ipaddress import ip_address
from typing import NamedTuple

from bierctl.wire.errors import Malformed
from bierctl.wire.tlv import Address, Unknown

REQUEST_TYPE, REPLY_TYPE = 64480, 64481
_WORDS = struct.Struct("!III")
_LARGEST = 0xFFFFFFFF


class CountRequest(NamedTuple):
    stream: int
    round: int
    query: bool = False

    def as_tlv(self) -> Unknown:
        return Unknown(REQUEST_TYPE, _WORDS.pack(*self))


class Count(NamedTuple):
    first: int  # the round at which the responder began to count; another one means that it began anew
    reached: int
    refused: int  # OAM packets of any sender that its kernel had no rate or no room for, since then
    way_back: Address | None = None

    def as_tlv(self) -> Unknown:
        words = _WORDS.pack(self.first, min(self.reached, _LARGEST), min(self.refused, _LARGEST))
        return Unknown(REPLY_TYPE, words + (self.way_back.packed if self.way_back else b""))


def decode_count_request(value: bytes) -> CountRequest:
    if len(value) != _WORDS.size:
        raise Malformed(f"a Count Request has {_WORDS.size} octets, not {len(value)}")
    stream, round_, flags = _WORDS.unpack(value)
    return CountRequest(stream, round_, bool(flags & 1))


def decode_count(value: bytes) -> Count:
    if len(value) - _WORDS.size not in (0, 4, 16):
        raise Malformed(f"a Count has 12, 16 or 28 octets, not {len(value)}")
    first, reached, refused = _WORDS.unpack_from(value)
    return Count(first, reached, refused, ip_address(rest) if (rest := value[_WORDS.size :]) else None)


def describe(tlv_type: int, value: bytes) -> dict[str, object] | None:
    """The fields of one of these TLVs, or None for another type."""
    if tlv_type == REQUEST_TYPE:
        return {"name": "Count Request", **decode_count_request(value)._asdict()}
    if tlv_type == REPLY_TYPE:
        count = decode_count(value)
        return {"name": "Count", **count._asdict(), "way_back": count.way_back and str(count.way_back)}
    return None
