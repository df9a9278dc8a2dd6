"""A BFD control packet (RFC 5880 section 4.1) behind the BIER OAM header, as S-BFD sends it.

 0  OAM header of revision 20: our message type, length 32
 8  Vers 3 | Diag 5 | State 2 | P F C A D M | Detect Mult 8 | Length 8
12  My Discriminator, Your Discriminator
20  Desired Min TX, Required Min RX, Required Min Echo RX, in microseconds
32  only in a probe to a relay: a TLV of our type 64482, with the initiator's BFR-prefix
"""

import struct
from enum import IntEnum
from ipaddress import ip_address
from typing import NamedTuple

from bierctl.wire.echo import OAM_VERSION
from bierctl.wire.errors import Malformed
from bierctl.wire.tlv import TLV_HEADER, Address

DEFAULT_MESSAGE_TYPE = 59
DEFAULT_DISCRIMINATOR = 0x42494552
POLL, FINAL, INDEPENDENT, AUTHENTICATED, DEMAND, MULTIPOINT = 0x20, 0x10, 0x08, 0x04, 0x02, 0x01
DIAG_ADMIN_DOWN = 7
INITIATOR_TYPE = 64482

_VERSION = 1
_LENGTH = 24
_MESSAGE = struct.Struct("!IIBBBBIIIII")


class BfdState(IntEnum):
    ADMIN_DOWN = 0
    DOWN = 1
    INIT = 2
    UP = 3


class BfdPacket(NamedTuple):
    state: int
    flags: int
    multiplier: int
    my_discriminator: int
    your_discriminator: int
    desired_min_tx: int
    required_min_rx: int = 0
    required_min_echo_rx: int = 0
    diagnostic: int = 0

    def encode(self, message_type: int) -> bytes:
        state, flags, multiplier, mine, yours, tx, rx, echo, diagnostic = self
        first = OAM_VERSION << 28 | message_type << 22
        versioned = _VERSION << 5 | diagnostic
        return _MESSAGE.pack(
            first, _MESSAGE.size, versioned, state << 6 | flags, multiplier, _LENGTH, mine, yours, tx, rx, echo
        )


def with_initiator(message: bytes, prefix: Address) -> bytes:
    """An encoded packet that names its sender, who may have no BFIR-id to be known by."""
    rest = message[8:] + TLV_HEADER.pack(INITIATOR_TYPE, len(prefix.packed)) + prefix.packed
    return message[:4] + (8 + len(rest)).to_bytes(4) + rest


def initiator_of(message: bytes) -> Address | None:
    if len(message) <= _MESSAGE.size:
        return None
    rest = message[_MESSAGE.size : int.from_bytes(message[4:8])]
    named = len(rest) - TLV_HEADER.size in (4, 16) and TLV_HEADER.unpack_from(rest) == (INITIATOR_TYPE, len(rest) - 4)
    return ip_address(rest[TLV_HEADER.size :]) if named else None


def decode_bfd(message: bytes) -> BfdPacket:
    """Reads an OAM message of the S-BFD type, with the checks of RFC 5880 section 6.8.6."""
    if len(message) < _MESSAGE.size:
        raise Malformed("the BFD packet is cut short", len(message))
    _, size, versioned, flags, multiplier, length, mine, yours, tx, rx, echo = _MESSAGE.unpack_from(message)
    if not _MESSAGE.size <= size <= len(message):
        raise Malformed(f"the length field says {size} octets, and {len(message)} arrived", 4)
    if versioned >> 5 != _VERSION:
        raise Malformed(f"BFD version {versioned >> 5} is not supported", 8)
    if not _LENGTH <= length <= size - 8:
        raise Malformed(f"a BFD length of {length} does not fit the message", 11)
    if flags & (MULTIPOINT | AUTHENTICATED):
        raise Malformed("the BFD Multipoint or Authentication bit is set", 9)
    if not multiplier or not mine:
        raise Malformed("Detect Mult or My Discriminator is zero", 12 if multiplier else 10)
    return BfdPacket(flags >> 6, flags & 0x3F, multiplier, mine, yours, tx, rx, echo, versioned & 0x1F)
