"""The messages of IGMP (RFC 3376) and MLD (RFC 3810), which differ in little but the size of an address.

    IGMP query    Type 8 | Max Resp 8 | Checksum 16 | Group 32                               | TAIL
    MLD query     Type 8 | 0 8        | Checksum 16 | Max Resp 16 | 0 16 | Group 128         | TAIL
    TAIL          E 1 | 0 3 | S 1 | QRV 3 | QQIC 8 | Sources 16 | the sources | extensions
    report        Type 8 | 0 8 | Checksum 16 | E 1 | 0 15 | Records 16 | the records | extensions
    record        Kind 8 | Aux words 8 | Sources 16 | Group | the sources | aux data
    extension     Type 16 | Length 16 | Value                                           (RFC 9279)

An older query, report or leave is a query without its tail. Versions are IGMP's throughout: MLDv1 is 2, and MLDv2 is 3.
Addresses are packed, and `size` is their length. Checksums are left to igmp_packet.py.
"""

import math
import struct
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from bierctl.wire.errors import Malformed

Extensions: TypeAlias = tuple[tuple[int, bytes], ...]

DEFAULT_EXTENSION_TYPE = 65534  # the draft was never given one

_EXTENDED, _SUPPRESS = 0x80, 0x08
_REPORT = struct.Struct("!BxxxBxH")
_RECORD = struct.Struct("!BBH")
_TAIL = struct.Struct("!BBH")
_TLV = struct.Struct("!HH")
_SENDER = struct.Struct("!BxH")
_ADVERTISEMENT = struct.Struct("!BBxxHH")
_IGMPV1_REPORT = 0x12
_IGMPV1_RESPONSE = 10.0


class _Types(NamedTuple):
    query: int
    older_report: int
    leave: int
    report: int
    advertisement: int
    solicitation: int


TYPES = {4: _Types(0x11, 0x16, 0x17, 0x22, 0x30, 0x31), 16: _Types(130, 131, 132, 143, 151, 152)}


class Kind(IntEnum):
    IS_IN = 1
    IS_EX = 2
    TO_IN = 3
    TO_EX = 4
    ALLOW = 5
    BLOCK = 6


class Record(NamedTuple):
    kind: int
    group: bytes
    sources: tuple[bytes, ...] = ()

    @property
    def octets(self) -> int:
        return _RECORD.size + len(self.group) * (1 + len(self.sources))


class Query(NamedTuple):
    group: bytes  # all zeros in a general query
    max_response: float  # seconds
    sources: tuple[bytes, ...] = ()
    suppress: bool = False
    robustness: int = 0
    interval: float = 0
    version: int = 3
    extensions: Extensions = ()


class Report(NamedTuple):
    """An older report is one record, IS_EX, and an older leave one TO_IN (RFC 3376 section 7.3.2)."""

    records: tuple[Record, ...]
    version: int = 3
    extensions: Extensions = ()


class Advertisement(NamedTuple):
    """Tells snooping switches that a multicast router is here (RFC 4286). Times are in seconds."""

    interval: int
    query_interval: int
    robustness: int


class Solicitation(NamedTuple):
    """A switch asks for advertisements."""


Message: TypeAlias = Query | Report | Advertisement | Solicitation


class Sender(NamedTuple):
    """The BIER extension (draft-ietf-bier-mld section 6): Sub-domain 8 | 0 8 | BFR-id 16 | BFR-prefix."""

    sub_domain: int
    bfr_id: int
    prefix: bytes

    def encode(self) -> bytes:
        return _SENDER.pack(self.sub_domain, self.bfr_id) + self.prefix


def decode_sender(value: bytes) -> Sender:
    if len(value) - _SENDER.size not in TYPES:
        raise Malformed(f"a BIER extension of {len(value)} octets does not hold one BFR-prefix")
    sub_domain, bfr_id = _SENDER.unpack_from(value)
    return Sender(sub_domain, bfr_id, value[_SENDER.size :])


def version_name(version: int, size: int) -> str:
    return f"IGMPv{version}" if size == 4 else f"MLDv{version - 1}"


def encode(message: Message, size: int) -> bytes:
    types = TYPES[size]
    match message:
        case Query():
            return _encode_query(message, size)
        case Report(version=3):
            parts = [_REPORT.pack(types.report, _EXTENDED * bool(message.extensions), len(message.records))]
            for kind, group, sources in message.records:
                parts += (_RECORD.pack(kind, 0, len(sources)), group, *sources)
            return b"".join(parts) + _encode_extensions(message.extensions)
        case Report():
            (record,) = message.records
            joins = _IGMPV1_REPORT if message.version == 1 else types.older_report
            return _head(joins if record.kind == Kind.IS_EX else types.leave, 0, record.group)
        case Advertisement():
            return _ADVERTISEMENT.pack(types.advertisement, *message)
        case Solicitation():
            return bytes([types.solicitation, 0, 0, 0])


def decode(data: bytes, size: int) -> Message | None:
    """None for a type that is none of these."""
    types = TYPES[size]
    if len(data) < 4:
        raise Malformed("the message is cut short", len(data))
    kind = data[0]
    if kind == types.solicitation:
        return Solicitation()
    if kind not in types and (kind, size) != (_IGMPV1_REPORT, 4):
        return None
    end = 8 if size == 4 or kind in (types.report, types.advertisement) else 24
    if len(data) < end:
        raise Malformed("the message is cut short", len(data))
    if kind == types.report:
        return _decode_report(data, size)
    if kind == types.advertisement:
        return Advertisement(*_ADVERTISEMENT.unpack_from(data)[1:])
    if kind == types.query:
        return _decode_query(data, size, end)
    record = Record(Kind.TO_IN if kind == types.leave else Kind.IS_EX, data[end - size : end])
    return Report((record,), 1 if kind == _IGMPV1_REPORT else 2)


def _head(kind: int, code: int, group: bytes) -> bytes:
    return struct.pack("!BBxx" if len(group) == 4 else "!BxxxHxx", kind, code) + group


def _encode_query(query: Query, size: int) -> bytes:
    units = round(query.max_response * (10 if size == 4 else 1000))
    if query.version < 3:
        return _head(TYPES[size].query, units * (query.version > 1), query.group)
    flags = _EXTENDED * bool(query.extensions) | _SUPPRESS * query.suppress | query.robustness
    return b"".join(
        [
            _head(TYPES[size].query, _to_code(units, 4 if size == 4 else 12), query.group),
            _TAIL.pack(flags, _to_code(math.ceil(query.interval), 4), len(query.sources)),
            *query.sources,
            _encode_extensions(query.extensions),
        ]
    )


def _decode_query(data: bytes, size: int, tail_at: int) -> Query:
    group = data[tail_at - size : tail_at]
    code, per_second, mantissa = (data[1], 10, 4) if size == 4 else (int.from_bytes(data[4:6]), 1000, 12)
    if len(data) == tail_at:  # RFC 3376 section 7.1
        if size == 4 and not code:
            return Query(bytes(4), _IGMPV1_RESPONSE, version=1)
        return Query(group, code / per_second, version=2)
    if len(data) < tail_at + _TAIL.size:
        raise Malformed(f"no version has a query of {len(data)} octets", tail_at)
    flags, interval, count = _TAIL.unpack_from(data, tail_at)
    sources, end = _addresses(data, tail_at + _TAIL.size, count, size)
    extensions = _decode_extensions(data, end) if flags & _EXTENDED else ()
    response = _from_code(code, mantissa) / per_second
    return Query(group, response, sources, bool(flags & _SUPPRESS), flags & 7, _from_code(interval, 4), 3, extensions)


def _decode_report(data: bytes, size: int) -> Report:
    _, flags, count = _REPORT.unpack_from(data)
    records: list[Record] = []
    at = _REPORT.size
    for _ in range(count):
        sources_at = at + _RECORD.size + size
        if len(data) < sources_at:
            raise Malformed(f"the report has {len(records)} of its {count} records", at)
        kind, aux_words, source_count = _RECORD.unpack_from(data, at)
        sources, end = _addresses(data, sources_at, source_count, size)
        records.append(Record(kind, data[sources_at - size : sources_at], sources))
        at = end + 4 * aux_words
    if at > len(data):
        raise Malformed("the last record's auxiliary data is cut short", len(data))
    return Report(tuple(records), 3, _decode_extensions(data, at) if flags & _EXTENDED else ())


def _addresses(data: bytes, start: int, count: int, size: int) -> tuple[tuple[bytes, ...], int]:
    if (end := start + count * size) > len(data):
        raise Malformed(f"{count} sources do not fit into the message", start)
    return tuple([data[at : at + size] for at in range(start, end, size)]), end


def _encode_extensions(extensions: Extensions) -> bytes:
    return b"".join(_TLV.pack(kind, len(value)) + value for kind, value in extensions)


def _decode_extensions(data: bytes, at: int) -> Extensions:
    """All are ignored unless they fill the rest of the message exactly (RFC 9279 section 4)."""
    found = []
    while at + _TLV.size <= len(data):
        kind, length = _TLV.unpack_from(data, at)
        at += _TLV.size + length
        found.append((kind, data[at - length : at]))
    return tuple(found) if at == len(data) else ()


def _to_code(value: int, mantissa: int) -> int:
    """Small values stand for themselves. Larger ones are 1 | Exp 3 | Mantissa, rounded down."""
    if value < 8 << mantissa:
        return value
    exponent = value.bit_length() - mantissa - 4
    if exponent > 7:
        return (16 << mantissa) - 1
    return (8 | exponent) << mantissa | (value >> exponent + 3) - (1 << mantissa)


def _from_code(code: int, mantissa: int) -> int:
    if code < 8 << mantissa:
        return code
    return (code % (1 << mantissa) | 1 << mantissa) << (code >> mantissa & 7) + 3
