"""Echo requests and replies (draft-ietf-bier-ping section 3.2), in revisions 01, 08 and 20.

 0  Ver 4 | Message Type 6 | Proto 6 | Reserved 16     01 and 08: widths 4, 8, 4, 16
 4  length of the whole message                        01: absent
 8  QTF 4 | RTF 4 | Reply Mode 8 | Return Code 8 | Reserved 8
12  Sender's Handle, Sequence Number
20  Timestamp Sent, Timestamp Received
36  TLVs

Ver is 1 in all three. An older first word reads as the reserved type 0 under the newer widths, and
octet 4 starts with a QTF in revision 01 but with the zeros of a length in 08: that tells them apart.
"""

import builtins
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TypeVar

from bierctl.wire.errors import Malformed
from bierctl.wire.tlv import Revision, Tlv, decode_tlvs, encode_tlv

OAM_VERSION = 1
DEFAULT_PORT = 8011
_FIELDS = struct.Struct("!BBBxIIQQ")
_T = TypeVar("_T")


class MessageType(IntEnum):
    REQUEST = 1
    REPLY = 2


class ReplyMode(IntEnum):
    NONE = 1
    UDP = 2
    BIER = 3


class ReturnCode(IntEnum):
    NONE = 0
    MALFORMED = 1
    UNSUPPORTED_TLV = 2
    ONLY_BFER = 3
    ONE_OF_BFERS = 4
    FORWARDED = 5
    INVALID_MULTIPATH = 6
    NO_ROUTE = 8
    SET_MISMATCH = 9
    MAPPING_MISMATCH = 10
    LIMIT_REACHED = 252  # ours, from the range for private use


REACHED = (ReturnCode.ONLY_BFER, ReturnCode.ONE_OF_BFERS)
_MEANINGS = {
    0: "no return code",
    1: "malformed request",
    2: "TLV not supported",
    3: "only BFER",
    4: "one of the BFERs",
    5: "forwarded",
    6: "invalid multipath request",
    8: "no route",
    9: "label or set mismatch",
    10: "DDMAP mismatch",
    252: "limit reached",
}


def meaning(return_code: int) -> str:
    return _MEANINGS.get(return_code, "unassigned code")


def fields_offset(revision: Revision) -> int:
    """Where the QTF is."""
    return 4 if revision == Revision.R01 else 8


def fixed_size(revision: Revision) -> int:
    return fields_offset(revision) + _FIELDS.size


def identify(message: bytes) -> tuple[Revision, int]:
    """The revision and the message type of any OAM message."""
    if len(message) < 5:
        raise Malformed("the OAM header is cut short")
    if message[0] >> 4 != OAM_VERSION:
        raise Malformed(f"OAM version {message[0] >> 4} is not supported")
    if kind := (message[0] & 0xF) << 2 | message[1] >> 6:
        return Revision.R20, kind
    return Revision.R01 if message[4] >> 4 else Revision.R08, message[1] >> 4


def encode_oam_header(revision: Revision, kind: int, length: int) -> bytes:
    first = OAM_VERSION << 28 | kind << (22 if revision == Revision.R20 else 20)
    return first.to_bytes(4) if revision == Revision.R01 else (first << 32 | length).to_bytes(8)


@dataclass(slots=True)
class Echo:
    revision: Revision
    type: int
    reply_mode: int
    handle: int
    sequence: int
    qtf: int
    sent: int
    return_code: int = 0
    rtf: int = 0
    received: int = 0
    tlvs: list[Tlv] = field(default_factory=list)

    def encode(self) -> bytes:
        return self.encode_with(b"".join([encode_tlv(tlv, self.revision) for tlv in self.tlvs]))

    def encode_with(self, tlvs: bytes) -> bytes:
        """The fixed part, followed by TLVs that are encoded already."""
        formats = self.qtf << 4 | self.rtf
        fields = _FIELDS.pack(
            formats, self.reply_mode, self.return_code, self.handle, self.sequence, self.sent, self.received
        )
        return encode_oam_header(self.revision, self.type, fixed_size(self.revision) + len(tlvs)) + fields + tlvs

    def all(self, kind: builtins.type[_T]) -> list[_T]:
        return [tlv for tlv in self.tlvs if isinstance(tlv, kind)]

    def first(self, kind: builtins.type[_T]) -> _T | None:
        for tlv in self.tlvs:
            if isinstance(tlv, kind):
                return tlv
        return None


def decode_fixed(message: bytes) -> Echo:
    """The fields before the TLVs. It needs only the handle and sequence number, which an error reply echoes."""
    revision, kind = identify(message)
    if kind != MessageType.REQUEST and kind != MessageType.REPLY:
        raise Malformed(f"message type {kind} is not an echo")
    start = fields_offset(revision)
    if len(message) < start + _FIELDS.size:
        if len(message) < start + 12:
            raise Malformed("the message ends before its sequence number", len(message))
        message = message.ljust(start + _FIELDS.size, b"\0")
    formats, mode, code, handle, sequence, sent, received = _FIELDS.unpack_from(message, start)
    return Echo(revision, kind, mode, handle, sequence, formats >> 4, sent, code, formats & 0xF, received)


def message_length(message: bytes, revision: Revision) -> int:
    """Where the message ends. What follows, such as Ethernet padding, is ignored."""
    if revision == Revision.R01:
        if len(message) < fixed_size(revision):
            raise Malformed("the message ends inside its timestamps", len(message))
        return len(message)
    length = int.from_bytes(message[4:8])
    if not fixed_size(revision) <= length <= len(message):
        raise Malformed(f"the length field says {length} octets, and {len(message)} arrived", 4)
    return length


def located_tlvs(message: bytes, revision: Revision) -> Iterator[tuple[int, Tlv]]:
    return decode_tlvs(message, fixed_size(revision), message_length(message, revision), revision)


def decode_echo(message: bytes) -> Echo:
    echo = decode_fixed(message)
    echo.tlvs = [tlv for _, tlv in located_tlvs(message, echo.revision)]
    return echo
