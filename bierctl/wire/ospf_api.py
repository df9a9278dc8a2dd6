"""The messages of the API of FRR's ospfd. Each starts with version:8 type:8 body-length:16 sequence:32.

Router ids, areas and addresses are plain numbers here.
"""

import struct
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from bierctl.wire.errors import Malformed
from bierctl.wire.ospf import EXTENDED_PREFIX, Lsa, decode_lsa

PORT = 2607
IN_USE = -5
_VERSION = 1
_HEADER = struct.Struct(">BBHI")
_ANY_ORIGIN = 2
_ZERO_LENGTH_LSA = 1  # a flush with a new sequence number, as some routers ignore one without


class Kind(IntEnum):
    REGISTER = 1
    UNREGISTER = 2
    SUBSCRIBE = 3
    DUMP = 4
    ORIGINATE = 5
    DELETE = 6
    ASK_REACHABLE = 7
    ASK_NEIGHBORS = 9
    REPLY = 10
    UPDATED = 12
    DELETED = 13
    NEW_INTERFACE = 14
    NEIGHBOR = 17
    REACHABLE = 18
    ASK_ROUTER_ID = 19
    ROUTER_ID = 20


class Request(NamedTuple):
    kind: Kind
    body: bytes = bytes(4)

    def encode(self, sequence: int) -> bytes:
        return _HEADER.pack(_VERSION, self.kind, len(self.body), sequence) + self.body


def registration(kind: Kind, ls_type: int) -> Request:
    return Request(kind, struct.pack(">BB2x", ls_type, EXTENDED_PREFIX))


def selection(kind: Kind, ls_types: Iterable[int]) -> Request:
    """From any router, in all areas."""
    return Request(kind, struct.pack(">HBB", sum(1 << each - 1 for each in ls_types), _ANY_ORIGIN, 0))


def origination(area: int, lsa: Lsa) -> Request:
    return Request(Kind.ORIGINATE, struct.pack(">II", 0, area) + lsa.encode())


def deletion(area: int, ls_type: int, lsa_id: int) -> Request:
    return Request(
        Kind.DELETE, struct.pack(">IBBxBI", area, ls_type, lsa_id >> 24, _ZERO_LENGTH_LSA, lsa_id & 0xFFFFFF)
    )


class Reply(NamedTuple):
    sequence: int
    code: int


class LsaNotice(NamedTuple):
    lsa: Lsa
    area: int
    is_ours: bool
    is_deleted: bool


class NewInterface(NamedTuple):
    area: int


class Neighbor(NamedTuple):
    address: int
    router: int
    state: int


class Reachable(NamedTuple):
    added: tuple[int, ...]
    removed: tuple[int, ...]


class RouterId(NamedTuple):
    sequence: int
    router: int


Notice: TypeAlias = Reply | LsaNotice | NewInterface | Neighbor | Reachable | RouterId


class Stream:
    """Cuts what comes over one connection into notices, and skips the kinds that we have no use for."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[Notice]:
        data, start, notices = self._rest + data, 0, []
        while len(data) - start >= _HEADER.size:
            version, kind, length, sequence = _HEADER.unpack_from(data, start)
            if version != _VERSION:
                raise Malformed(f"a message has version {version} of the API, not {_VERSION}")
            if (end := start + _HEADER.size + length) > len(data):
                break
            try:
                notice = _decode(kind, sequence, data[end - length : end])
            except struct.error:
                raise Malformed(f"a message of type {kind} cannot be {length} bytes long") from None
            if notice:
                notices.append(notice)
            start = end
        self._rest = data[start:]
        return notices


def _decode(kind: int, sequence: int, body: bytes) -> Notice | None:
    match kind:
        case Kind.UPDATED | Kind.DELETED:
            area, is_ours = struct.unpack_from(">4xI?3x", body)
            return LsaNotice(decode_lsa(body[12:]), area, is_ours, kind == Kind.DELETED)
        case Kind.REPLY:
            return Reply(sequence, *struct.unpack_from(">b", body))
        case Kind.NEW_INTERFACE:
            return NewInterface(*struct.unpack_from(">4xI", body))
        case Kind.NEIGHBOR:
            return Neighbor(*struct.unpack_from(">4xIIB", body))
        case Kind.REACHABLE:
            added, removed = struct.unpack_from(">HH", body)
            routers = struct.unpack_from(f">4x{added + removed}I", body)
            return Reachable(routers[:added], routers[added:])
        case Kind.ROUTER_ID:
            return RouterId(sequence, *struct.unpack_from(">I", body))
    return None
