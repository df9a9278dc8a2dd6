"""Deterministic ECMP (RFC 8279 section 6.7.2).

An entropy is hashed into one of BUCKETS buckets, and a BFER with n equal-cost neighbours goes to
neighbour number bucket % n. So its path depends on the entropy and on its own routes, never on the
other bits. The hash is salted per router, or successive routers would all make the same choice.
bpf/bift.h computes the same hash.
"""

import math
import zlib
from collections.abc import Iterable

from bierctl.wire.tlv import Address

BUCKETS = 48  # splits evenly over 1, 2, 3, 4, 6, 8, 12, 16 and 24 paths
MIX_A, MIX_B = 0x85EBCA6B, 0xC2B2AE35  # the finaliser of MurmurHash3


def salt_of(prefix: Address) -> int:
    return zlib.crc32(prefix.packed)


def bucket_of(entropy: int, salt: int) -> int:
    x = entropy ^ salt
    x = (x ^ x >> 16) * MIX_A & 0xFFFFFFFF
    x = (x ^ x >> 13) * MIX_B & 0xFFFFFFFF
    return (x ^ x >> 16) % BUCKETS


def distinct_buckets(path_counts: Iterable[int]) -> int:
    """After how many buckets the choices repeat, which is how many tables the kernel needs for a set."""
    period = math.lcm(*path_counts)
    return period if BUCKETS % period == 0 else BUCKETS
