"""Reads a BPF ring buffer through libbpf, which BCC depends on and which has the memory barriers."""

import ctypes
import os
from functools import cache

from bierctl.errors import BierctlError
from bierctl.kernel.bpf import Map

_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.POINTER(ctypes.c_char), ctypes.c_size_t)


@cache
def _libbpf() -> ctypes.PyDLL:
    try:
        library = ctypes.PyDLL("libbpf.so.1", use_errno=True)  # PyDLL keeps the GIL: nothing here blocks
    except OSError:
        raise BierctlError("libbpf is not installed; run: apt install libbpf1") from None
    library.ring_buffer__new.restype = ctypes.c_void_p
    library.ring_buffer__new.argtypes = [ctypes.c_int, _Callback, ctypes.c_void_p, ctypes.c_void_p]
    library.ring_buffer__consume.argtypes = [ctypes.c_void_p]
    return library


class Ring:
    """Its descriptor polls as readable while records are waiting."""

    def __init__(self, ring: Map) -> None:
        self._map = ring
        self._records: list[bytes] = []
        self._most = 0
        self._callback = _Callback(self._take)
        self._reader = _libbpf().ring_buffer__new(ring.fd, self._callback, None, None)
        if not self._reader:
            raise OSError(ctypes.get_errno(), f"mapping a ring buffer: {os.strerror(ctypes.get_errno())}")

    def fileno(self) -> int:
        return self._map.fd

    def read(self, most: int) -> list[bytes]:
        self._records, self._most = [], most
        _libbpf().ring_buffer__consume(self._reader)
        return self._records

    def _take(self, _: int, data: "ctypes._Pointer[ctypes.c_char]", size: int) -> int:
        records = self._records
        records.append(data[:size])  # type: ignore[arg-type]  # a slice of chars is bytes
        return -1 if len(records) >= self._most else 0
