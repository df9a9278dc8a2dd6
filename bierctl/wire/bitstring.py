"""BitStrings (RFC 8279 section 3).

A BitString is held as an integer whose least significant bit is bit 1, so that its big-endian
octets are the wire format: bit 1 is 0x01 of the last octet.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

BfrId: TypeAlias = int

BSL_OF_CODE = {code: 32 << code for code in range(1, 8)}
CODE_OF_BSL = {bsl: code for code, bsl in BSL_OF_CODE.items()}
MAX_BFR_ID = 65535
MAX_SI = 255


def locate(bfr_id: BfrId, bsl: int) -> tuple[int, int]:
    """The set of a BFR-id, and its bit in that set as a mask."""
    si, position = divmod(bfr_id - 1, bsl)
    return si, 1 << position


def positions(bits: int) -> Iterator[int]:
    """The indexes of the bits that are set, from 0 up."""
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


class BitString(NamedTuple):
    """A BitString together with what gives its bits a meaning."""

    sub_domain: int
    bsl: int
    si: int
    bits: int

    def bfr_ids(self) -> list[BfrId]:
        first = self.si * self.bsl + 1
        return [first + position for position in positions(self.bits)]

    def having(self, bits: int) -> "BitString":
        return BitString(self.sub_domain, self.bsl, self.si, bits)

    def same_set(self, other: "BitString") -> bool:
        return self[:3] == other[:3]


def into_sets(sub_domain: int, bsl: int, bfr_ids: Iterable[BfrId]) -> list[BitString]:
    """One BitString for each set that holds any of these BFR-ids, in order of SI."""
    sets: dict[int, int] = {}
    for bfr_id in bfr_ids:
        si, bit = locate(bfr_id, bsl)
        sets[si] = sets.get(si, 0) | bit
    return [BitString(sub_domain, bsl, si, bits) for si, bits in sorted(sets.items())]
