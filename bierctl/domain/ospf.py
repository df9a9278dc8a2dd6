"""The [ospf] table of a domain file."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class OspfSettings:
    scope: str = "as"
    hold: int = 30  # seconds
