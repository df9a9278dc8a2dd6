"""The few ethtool requests that bierctl makes."""

import ctypes
import errno
import fcntl
import socket
import struct
from collections.abc import Collection
from typing import NamedTuple

_SIOCETHTOOL = 0x8946
_GET_DRIVER, _GET_STRINGS, _GET_FEATURES, _SET_FEATURES, _GET_CHANNELS = 0x03, 0x1B, 0x3A, 0x3B, 0x3C
_SET_TX_CHECKSUM, _SET_SCATTER_GATHER, _SET_TSO, _SET_GSO, _SET_GRO = 0x17, 0x19, 0x1F, 0x24, 0x2C
_FEATURE_NAMES, _NAME_SIZE = 4, 32
_MOST_BLOCKS = 7  # of 32 features each; Linux has two


class Channels(NamedTuple):
    max_rx: int = 0
    max_tx: int = 0
    max_other: int = 0
    max_combined: int = 0
    rx: int = 0
    tx: int = 0
    other: int = 0
    combined: int = 0


def _request(name: str, command: bytes) -> bytes:
    buffer = ctypes.create_string_buffer(command, 8192)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        fcntl.ioctl(sock, _SIOCETHTOOL, struct.pack("16sP16x", name.encode(), ctypes.addressof(buffer)))
    return buffer.raw


def driver(name: str) -> str:
    try:
        return _request(name, struct.pack("I", _GET_DRIVER))[4:36].partition(b"\0")[0].decode()
    except OSError:
        return ""


def disable_transmit_offloads(name: str) -> None:
    for command in (_SET_TSO, _SET_GSO, _SET_TX_CHECKSUM, _SET_SCATTER_GATHER):
        try:
            _request(name, struct.pack("II", command, 0))
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:  # XDP on a veth's peer has turned TSO off for good
                raise


def set_gro(name: str, on: bool) -> None:
    _request(name, struct.pack("II", _SET_GRO, on))


def channels(name: str) -> Channels:
    try:
        return Channels(*struct.unpack_from("4x8I", _request(name, struct.pack("I", _GET_CHANNELS))))
    except OSError:
        return Channels()


def offloads(name: str) -> frozenset[str]:
    """Those that are on. A link that is gone has none."""
    try:
        names = _feature_names(name)
        blocks = _request(name, struct.pack("II", _GET_FEATURES, _MOST_BLOCKS))
    except OSError:
        return frozenset()
    active = struct.unpack_from("8x" + "8xI4x" * _MOST_BLOCKS, blocks)
    return frozenset(each for bit, each in enumerate(names) if active[bit // 32] >> bit % 32 & 1)


def enable_offloads(name: str, wanted: Collection[str]) -> None:
    names = _feature_names(name)
    bits = sum(1 << bit for bit, each in enumerate(names) if each in wanted)
    words = [bits >> shift & 0xFFFFFFFF for shift in range(0, len(names), 32)]
    blocks = b"".join(struct.pack("II", word, word) for word in words)  # which to change, and to what
    _request(name, struct.pack("II", _SET_FEATURES, len(words)) + blocks)


def _feature_names(name: str) -> list[str]:
    answer = _request(name, struct.pack("III", _GET_STRINGS, _FEATURE_NAMES, 0))
    (count,) = struct.unpack_from("8xI", answer)
    return [each.partition(b"\0")[0].decode() for each in struct.unpack_from("12x" + f"{_NAME_SIZE}s" * count, answer)]
