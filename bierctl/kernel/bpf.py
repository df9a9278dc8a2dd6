"""The bpf() system call, for maps and for programs that are compiled already.

BCC costs 80 MB just to import, so it runs in a short-lived child (compiler.py), and the long-lived
agent handles the maps through this module.
"""

import ctypes
import errno
import os
import platform
import struct
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

from bierctl.errors import BierctlError
from bierctl.kernel.linker import Linked

NO_PREALLOC = 1
_SYSCALL_NUMBERS = {"x86_64": 321, "aarch64": 280, "riscv64": 280, "ppc64le": 361}
_LICENCE = b"Dual MIT/GPL"
_TCX_INGRESS, _MOST_TCX_PROGRAMS = 46, 64
_LIVE_FRAMES = 2
_LOG_BYTES = 16 << 20
_libc = ctypes.CDLL(None, use_errno=True)


class _Command(IntEnum):
    MAP_CREATE = 0
    MAP_LOOKUP = 1
    MAP_UPDATE = 2
    MAP_DELETE = 3
    MAP_NEXT_KEY = 4
    PROG_LOAD = 5
    PROG_TEST_RUN = 10
    PROG_BY_ID = 13
    MAP_BY_ID = 14
    INFO = 15
    PROG_QUERY = 16
    RAW_TRACEPOINT_OPEN = 17
    BTF_LOAD = 18
    MAP_UPDATE_BATCH = 26
    MAP_DELETE_BATCH = 27
    PROG_BIND_MAP = 35


class MapType(IntEnum):
    HASH = 1
    ARRAY = 2
    PERCPU_ARRAY = 6
    ARRAY_OF_MAPS = 12
    HASH_OF_MAPS = 13
    DEVMAP = 14
    RINGBUF = 27


@cache
def _syscall_number() -> ctypes.c_long:
    if platform.machine() not in _SYSCALL_NUMBERS:
        raise BierctlError(f"bierctl runs on {', '.join(_SYSCALL_NUMBERS)}, not on {platform.machine()}")
    return ctypes.c_long(_SYSCALL_NUMBERS[platform.machine()])


def _bpf(command: _Command, form: str, *fields: int | bytes) -> tuple[int, bytes]:
    """The call's result, and its attribute block as the kernel left it."""
    attributes = ctypes.create_string_buffer(struct.pack(form, *fields), 128)
    result: int = _libc.syscall(_syscall_number(), ctypes.c_long(command), attributes, ctypes.c_long(128))
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, f"bpf({command.name}): {os.strerror(code)}")
    return result, attributes.raw


def _at(buffer: bytes | ctypes.Array[ctypes.c_char]) -> int:
    """The address of a buffer, which the caller must keep alive."""
    if isinstance(buffer, bytes):
        return ctypes.cast(ctypes.c_char_p(buffer), ctypes.c_void_p).value or 0
    return ctypes.addressof(buffer)


def u32(value: int) -> bytes:
    return struct.pack("I", value)


@cache
def possible_cpus() -> int:
    spans = [span.split("-") for span in Path("/sys/devices/system/cpu/possible").read_text().split(",")]
    return sum(int(span[-1]) - int(span[0]) + 1 for span in spans)


def tcx_ingress(ifindex: int) -> list[int]:
    """The ids of the tcx programs that run before a link's tc filters. Linux has them from 6.6 on."""
    ids = ctypes.create_string_buffer(4 * _MOST_TCX_PROGRAMS)
    try:
        _, after = _bpf(_Command.PROG_QUERY, "4IQI", ifindex, _TCX_INGRESS, 0, 0, _at(ids), _MOST_TCX_PROGRAMS)
    except OSError:
        return []
    return list(struct.unpack_from(f"{struct.unpack_from('24xI', after)[0]}I", ids.raw))


class Descriptor:
    """Owns a file descriptor. The kernel keeps the object for as long as anything else uses it."""

    def __init__(self, fd: int) -> None:
        self.fd = fd

    def close(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)
            self.fd = -1

    def __del__(self) -> None:
        self.close()

    def _info(self, template: bytes) -> bytes:
        info = ctypes.create_string_buffer(template, len(template))
        _bpf(_Command.INFO, "IIQ", self.fd, len(template), _at(info))
        return info.raw


class Map(Descriptor):
    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        kind, _, self.key_size, size, _, _, name = struct.unpack("6I16s", self._info(bytes(40)))
        self.name: str = name.rstrip(b"\0").decode()
        self.value_size: int = -(-size // 8) * 8 * possible_cpus() if kind == MapType.PERCPU_ARRAY else size

    @classmethod
    def create(
        cls, kind: MapType, name: str, key: int, value: int, entries: int, flags: int = 0, inner: "Map | None" = None
    ) -> Self:
        fields = (kind, key, value, entries, flags, inner.fd if inner else 0, 0, name.encode())
        return cls(_bpf(_Command.MAP_CREATE, "7I16s", *fields)[0])

    @classmethod
    def by_id(cls, id_: int) -> Self:
        return cls(_bpf(_Command.MAP_BY_ID, "I", id_)[0])

    def get(self, key: bytes) -> bytes | None:
        """The value; of a per-CPU map, one value after another."""
        value = ctypes.create_string_buffer(self.value_size)
        return value.raw if self._unless_missing(_Command.MAP_LOOKUP, _at(key), _at(value)) else None

    def put(self, key: bytes, value: bytes) -> None:
        if (len(key), len(value)) != (self.key_size, self.value_size):
            raise ValueError(f"map {self.name} takes {self.key_size} and {self.value_size} octets")
        _bpf(_Command.MAP_UPDATE, "IQQ", self.fd, _at(key), _at(value))

    def delete(self, key: bytes) -> None:
        self._unless_missing(_Command.MAP_DELETE, _at(key), 0)

    def put_all(self, items: Sequence[tuple[bytes, bytes]]) -> None:
        """A map of maps waits for an RCU grace period: once per call, or on Linux 6.1 once per item."""
        keys, values = b"".join(key for key, _ in items), b"".join(value for _, value in items)
        if items:
            _bpf(_Command.MAP_UPDATE_BATCH, "4QII", 0, 0, _at(keys), _at(values), len(items), self.fd)

    def delete_all(self, keys: Sequence[bytes]) -> None:
        packed = b"".join(keys)
        if keys:
            _bpf(_Command.MAP_DELETE_BATCH, "4QII", 0, 0, _at(packed), 0, len(keys), self.fd)

    def __iter__(self) -> Iterator[bytes]:
        key, following = b"", ctypes.create_string_buffer(self.key_size)
        while self._unless_missing(_Command.MAP_NEXT_KEY, _at(key) if key else 0, _at(following)):
            key = following.raw
            yield key

    def _unless_missing(self, command: _Command, key: int, value: int) -> bool:
        try:
            _bpf(command, "IQQ", self.fd, key, value)
        except OSError as error:
            if error.errno != errno.ENOENT:
                raise
            return False
        return True


class TestRun(NamedTuple):
    verdict: int
    frame: bytes
    nanoseconds: int


class Program(Descriptor):
    _INFO = struct.Struct("II44xIQ16s")  # type, id, the number and the address of its map ids, name

    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        _, id_, count, _, name = self._INFO.unpack(self._info(bytes(self._INFO.size)))
        self.id: int = id_
        self.name: str = name.rstrip(b"\0").decode()
        self._map_count: int = count

    @classmethod
    def load(cls, name: str, kind: int, attach_type: int, linked: Linked) -> Self:
        """A refusal by the verifier is a BierctlError with the end of its log."""
        code, btf, functions = linked
        types = Descriptor(_bpf(_Command.BTF_LOAD, "Q8xI", _at(btf), len(btf))[0] if btf else -1)
        described = (types.fd, 8, _at(functions), len(functions) // 8) if btf else (0, 0, 0, 0)

        def attempt(log: ctypes.Array[ctypes.c_char] | None) -> int:
            logging = (1, len(log), _at(log)) if log else (0, 0, 0)
            fields = (kind, len(code) // 8, _at(code), _at(_LICENCE), *logging, name.encode()[:15], max(0, attach_type))
            return _bpf(_Command.PROG_LOAD, "IIQQIIQ8x16s4xIIIQI", *fields, *described)[0]

        try:
            return cls(attempt(None))
        except OSError as error:
            if error.errno == errno.EPERM:
                raise
            cause = error.strerror  # a log that overflows hides it
        log = ctypes.create_string_buffer(_LOG_BYTES)
        try:
            return cls(attempt(log))
        except OSError:
            details = "\n".join(log.value[-20000:].decode(errors="replace").strip().splitlines()[-25:])
            raise BierctlError(
                f"the kernel refuses the BPF program {name} ({cause}); `bierctl doctor` checks it\n{details}"
            ) from None

    @classmethod
    def by_id(cls, id_: int) -> Self:
        return cls(_bpf(_Command.PROG_BY_ID, "I", id_)[0])

    def maps(self) -> dict[str, Map]:
        ids = ctypes.create_string_buffer(4 * self._map_count)
        self._info(self._INFO.pack(0, 0, self._map_count, _at(ids), b""))
        maps = [Map.by_id(id_) for (id_,) in struct.iter_unpack("I", ids.raw)]
        return {each.name: each for each in maps}

    def attach_to_tracepoint(self, name: str) -> Descriptor:
        text = name.encode() + b"\0"
        return Descriptor(_bpf(_Command.RAW_TRACEPOINT_OPEN, "QI", _at(text), self.fd)[0])

    def bind(self, map_: Map) -> None:
        """The map then lives as long as the program."""
        _bpf(_Command.PROG_BIND_MAP, "II", self.fd, map_.fd)

    def run_live(self, frame: bytes) -> None:
        """Runs an XDP program on this CPU as a driver's poll would, and carries out its verdict."""
        fields = (self.fd, 0, len(frame), 0, _at(frame), 0, 1, 0, 0, 0, 0, 0, _LIVE_FRAMES)
        _bpf(_Command.PROG_TEST_RUN, "4I2Q4I2QI", *fields)

    def test_run(self, frame: bytes, ifindex: int, repeat: int = 1) -> TestRun:
        """Runs an XDP program as if the frame came in on a port that has it attached. Nothing is sent."""
        out = ctypes.create_string_buffer(len(frame) + 1024)
        context = struct.pack("6I", 0, len(frame), 0, ifindex, 0, 0)
        fields = (self.fd, 0, len(frame), len(out), _at(frame), _at(out), repeat, 0, len(context), 0, _at(context))
        _, after = _bpf(_Command.PROG_TEST_RUN, "4I2Q4IQ", *fields)
        verdict, size, nanoseconds = struct.unpack_from("4xI4xI20xI", after)
        return TestRun(verdict, out.raw[:size], nanoseconds)
