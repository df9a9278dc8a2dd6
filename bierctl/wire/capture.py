"""Reads the frames of a pcap or pcapng capture, gzipped or not, as far as it goes.

Only one record is held at a time, so what a capture expands to costs no memory.
"""

import gzip
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from bierctl.wire.errors import Malformed

_PCAP_MAGIC = {
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_IF_TSRESOL = 9
_LARGEST_RECORD = 16 << 20
_MOST_INTERFACES = 65536
_GZIP = b"\x1f\x8b"
_UNPACKERS = {_GZIP: "zcat", b"\x28\xb5": "zstdcat", b"\xfd7": "xzcat", b"BZ": "bzcat", b"\x04\x22": "lz4cat"}


class Frame(NamedTuple):
    time: float | None
    link_type: int
    data: bytes
    length: int  # on the wire, which may be more than was captured


class _Rewound:
    """A stream whose first bytes have been read already. A pipe cannot seek."""

    def __init__(self, head: bytes, stream: BinaryIO) -> None:
        self._head, self._stream = head, stream

    def read(self, size: int, /) -> bytes:
        head, self._head = self._head[:size], self._head[size:]
        return head + self._stream.read(size - len(head))

    def seek(self, offset: int, /) -> int:
        raise OSError("a capture is read once")


class _Source:
    def __init__(self, stream: BinaryIO | gzip.GzipFile) -> None:
        self._stream = stream
        self.offset = 0

    def take(self, size: int, *, or_end: bool = False) -> bytes:
        if not 0 <= size <= _LARGEST_RECORD:
            raise Malformed(f"the capture is damaged at byte {self.offset}: a record claims {size} bytes", self.offset)
        try:
            data = self._stream.read(size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            how = "cut off" if isinstance(error, EOFError) else "damaged"
            raise Malformed(f"the gzip data is {how} after byte {self.offset} of what zcat would print") from None
        self.offset += len(data)
        if len(data) < size and (data or not or_end):
            raise Malformed(f"the capture is cut off at byte {self.offset}", self.offset)
        return data


def read_frames(stream: BinaryIO) -> Iterator[Frame]:
    """Raises Malformed, after the frames before it, where the capture is cut off or damaged."""
    source = _Source(stream)
    magic = source.take(4, or_end=True)
    if magic.startswith(_GZIP):
        source = _Source(gzip.GzipFile(fileobj=_Rewound(magic, stream), mode="rb"))
        magic = source.take(4, or_end=True)
    if magic in _PCAP_MAGIC:
        yield from _read_pcap(source, *_PCAP_MAGIC[magic])
    elif magic == _SECTION:
        yield from _read_pcapng(source)
    else:
        tool = _UNPACKERS.get(magic[:2])
        hint = tool and f"it is compressed; pipe it in: {tool} FILE | bierctl decode -"
        raise Malformed(f"not a pcap or pcapng capture; {hint or 'make one with tcpdump -w FILE'}")


def _read_pcap(source: _Source, order: str, resolution: float) -> Iterator[Frame]:
    (link_type,) = struct.unpack(order + "16xI", source.take(20))
    while header := source.take(16, or_end=True):
        seconds, fraction, captured, length = struct.unpack(order + "4I", header)
        yield Frame(seconds + fraction * resolution, link_type & 0xFFFF, source.take(captured), length)


def _read_pcapng(source: _Source) -> Iterator[Frame]:
    order, kind = "<", _SECTION
    interfaces: list[tuple[int, float]] = []  # link type, seconds per tick
    while kind:
        start, head = source.offset - 4, source.take(8)
        if kind == _SECTION:
            order, interfaces = _BYTE_ORDERS.get(head[4:], ""), []
        try:
            if not order or len(interfaces) > _MOST_INTERFACES:
                raise IndexError
            number, size = struct.unpack(order + "II", kind + head[:4])
            body = (head[4:] + source.take(size - 12))[:-4]
            frame = _read_block(number, body, order, interfaces)
        except (struct.error, IndexError):
            raise Malformed(f"the capture is damaged in the block at byte {start}", start) from None
        if frame:
            yield frame
        kind = source.take(4, or_end=True)


def _read_block(number: int, body: bytes, order: str, interfaces: list[tuple[int, float]]) -> Frame | None:
    if number == _INTERFACE:
        interfaces.append((struct.unpack_from(order + "H", body)[0], _resolution(body, order)))
    elif number == _SIMPLE_PACKET:
        (length,) = struct.unpack_from(order + "I", body)
        return Frame(None, interfaces[0][0], body[4 : 4 + length], length)
    elif number in (_ENHANCED_PACKET, _OLD_PACKET):
        form = "5I" if number == _ENHANCED_PACKET else "H2x4I"
        interface, high, low, captured, length = struct.unpack_from(order + form, body)
        link_type, resolution = interfaces[interface]
        return Frame((high << 32 | low) * resolution, link_type, body[20 : 20 + captured], length)
    return None


def _resolution(body: bytes, order: str) -> float:
    offset = 8
    while offset + 4 < len(body):
        code, length = struct.unpack_from(order + "HH", body, offset)
        if code == _IF_TSRESOL:
            return float((2.0 if body[offset + 4] & 0x80 else 10.0) ** -(body[offset + 4] & 0x7F))
        offset += 4 + (length + 3 & ~3)
    return 1e-6
