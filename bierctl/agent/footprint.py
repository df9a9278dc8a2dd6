"""Keeps the agent from holding memory that it does not use."""

import ctypes
import os
from contextlib import suppress

_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8
_LARGE = 128 << 10


def keep_small() -> None:
    """Call it before any thread starts.

    glibc gives each thread a heap of its own, though the GIL lets only one run. And once a large buffer has been freed
    it takes later ones from those heaps, which seldom shrink. Naming the threshold keeps it where it starts.
    """
    with suppress(AttributeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, _LARGE)
    os.environ["SSL_CERT_FILE"] = os.devnull  # importing aiohttp loads all root certificates, and we speak no TLS
