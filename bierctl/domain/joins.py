"""The [joins] table of a domain file: which groups follow their receivers."""

from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network

from bierctl.wire.tlv import Address

MAX_GROUP_RANGES = 64


@dataclass(frozen=True, slots=True)
class JoinSettings:
    groups: tuple[IPv4Network | IPv6Network, ...] = ()
    bfirs: frozenset[str] | None = None  # where sources may be; None for every router with a BFR-id

    @property
    def control_groups(self) -> tuple[Address, ...]:
        """What reports and queries inside BIER are addressed to. The kernel hands these to the agent."""
        return ()
