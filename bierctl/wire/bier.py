"""The BIER header (RFC 8296 section 2), and BOB, which nests one inside another.

word 0   BIFT-id 20 | TC 3 | S 1 | TTL 8          in MPLS, the bottom label itself
word 1   Nibble 4 | Ver 4 | BSL 4 | Entropy 20
word 2   OAM 2 | Rsv 2 | DSCP 6 | Proto 6 | BFIR-id 16
word 3+  BitString
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from bierctl.wire.bitstring import BSL_OF_CODE, CODE_OF_BSL
from bierctl.wire.errors import Malformed

ETHERTYPE_MPLS = 0x8847
ETHERTYPE_BIER = 0xAB37
MPLS_NIBBLE = 0b0101
MAX_ENTROPY = (1 << 20) - 1
MAX_LABEL = (1 << 20) - 1
FIRST_UNRESERVED_LABEL = 16
DEFAULT_BOB_PROTO = 62
MAX_BOB_DEPTH = 4
MARK_S, MARK_D = 0b10, 0b01  # in BierHeader.oam: alternate marking's colour, and its delay bit

_WORDS = struct.Struct("!III")


class Proto(IntEnum):
    MPLS_DOWNSTREAM = 1
    MPLS_UPSTREAM = 2
    ETHERNET = 3
    IPV4 = 4
    OAM = 5
    IPV6 = 6


def header_size(bsl: int) -> int:
    return _WORDS.size + bsl // 8


class BierHeader(NamedTuple):
    bift_id: int
    ttl: int
    bsl: int
    bits: int
    proto: int
    bfir_id: int
    entropy: int = 0
    tc: int = 0
    dscp: int = 0
    nibble: int = MPLS_NIBBLE
    s: int = 1
    version: int = 0
    oam: int = 0

    def encode(self) -> bytes:
        return _WORDS.pack(
            self.bift_id << 12 | self.tc << 9 | self.s << 8 | self.ttl,
            self.nibble << 28 | self.version << 24 | CODE_OF_BSL[self.bsl] << 20 | self.entropy,
            self.oam << 30 | self.dscp << 22 | self.proto << 16 | self.bfir_id,
        ) + self.bits.to_bytes(self.bsl // 8)

    def encode_with_bob(self, responders: int, bob_proto: int) -> bytes:
        """This header as the outer one, followed by an inner one that picks who answers."""
        inner = self._replace(bift_id=0, ttl=0, tc=0, bits=responders)
        return self._replace(proto=bob_proto).encode() + inner.encode()


def decode_header(data: bytes, offset: int = 0) -> BierHeader:
    """Reads a header whose length is taken from its BSL field. A router checks that against the BIFT-id."""
    start = offset + _WORDS.size
    if len(data) < start:
        raise Malformed("the BIER header is cut short", offset)
    first, second, third = _WORDS.unpack_from(data, offset)
    bsl = BSL_OF_CODE.get(second >> 20 & 0xF)
    if bsl is None:
        raise Malformed(f"BSL code {second >> 20 & 0xF} is not defined", offset + 5)
    end = start + bsl // 8
    if len(data) < end:
        raise Malformed("the BitString is cut short", start)
    return BierHeader(
        first >> 12,
        first & 0xFF,
        bsl,
        int.from_bytes(data[start:end]),
        third >> 16 & 0x3F,
        third & 0xFFFF,
        second & MAX_ENTROPY,
        first >> 9 & 7,
        third >> 22 & 0x3F,
        second >> 28,
        first >> 8 & 1,
        second >> 24 & 0xF,
        third >> 30,
    )
