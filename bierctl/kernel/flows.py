"""The flows that enter here: the file's, and those that follow joins. Any thread may call; nothing waits."""

from collections.abc import Mapping
from typing import NamedTuple

from bierctl.domain.model import Channel, Treatment


class Learned(NamedTuple):
    treatment: Treatment
    bfers: int  # bit n - 1 for BFR-id n. With none, an (S,G) entry keeps that source out of (*,G).


class FlowTable:
    def __init__(self) -> None:
        self.learned: dict[Channel, Learned] = {}

    def learn(self, changes: Mapping[Channel, Learned | None]) -> None:
        """None removes a flow. A packet sees all of a flow's old sets or all of its new ones."""
        raise NotImplementedError

    def paint(self, channel: Channel, colour: int) -> None:
        """From now on the flow's packets have this S bit, in all sets at once. It holds through joins and reloads."""
        raise NotImplementedError

    def packets(self, channel: Channel) -> int:
        """How many were imposed. It only grows while the flow exists."""
        raise NotImplementedError
