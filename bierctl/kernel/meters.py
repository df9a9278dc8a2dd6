"""The kernel's counts of measured flows, by colour. Any thread may call; nothing waits."""

from typing import NamedTuple

from bierctl.domain.bift import NextHop
from bierctl.domain.model import Channel

MAX_METERS = 256


class MeterKey(NamedTuple):
    sub_domain: int
    si: int
    bfir_id: int
    entropy: int
    channel: Channel  # of the payload, which keeps apart flows that share all else


class Tally(NamedTuple):
    """Of one colour, since the meter was opened. What is 0 is left out."""

    received: dict[str, int]  # by port; at the BFIR, by bier0 or the edge port
    sent: dict[NextHop, int]
    delivered: int
    drops: dict[str, int]  # by the names of `show counters`


class Reading(NamedTuple):
    epoch: int  # random. Counts of different epochs cannot be compared.
    colours: tuple[Tally, Tally]


class Meters:
    def open(self, key: MeterKey) -> bool:
        """Starts counting, unless it has already. False if there is no room."""
        raise NotImplementedError

    def read(self, key: MeterKey) -> Reading:
        raise NotImplementedError

    def close(self, key: MeterKey) -> None:
        raise NotImplementedError
