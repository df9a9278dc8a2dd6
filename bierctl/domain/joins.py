"""The [joins] table of a domain file: which groups follow their receivers."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import NamedTuple

from bierctl.wire.igmp import DEFAULT_EXTENSION_TYPE
from bierctl.wire.tlv import Address

MAX_GROUP_RANGES = 64


class GroupPair(NamedTuple):
    """One group for IGMP and one for MLD."""

    ipv4: Address
    ipv6: Address

    def of(self, version: int) -> Address:
        return self.ipv4 if version == 4 else self.ipv6


_REPORT_GROUP = GroupPair(IPv4Address("239.255.179.1"), IPv6Address("ff15::b1e2:1"))
_QUERY_GROUP = GroupPair(IPv4Address("239.255.179.2"), IPv6Address("ff15::b1e2:2"))
_PROBE_GROUP = IPv4Address("239.255.179.3")


@dataclass(frozen=True, slots=True)
class JoinSettings:
    groups: tuple[IPv4Network | IPv6Network, ...] = ()
    bfirs: frozenset[str] | None = None  # where sources may be; None for every router with a BFR-id
    sub_domain: int = 0
    robustness: int = 2
    query_interval_ms: int = 125_000
    response_interval_ms: int = 10_000
    last_member_interval_ms: int = 1000
    hello_interval_ms: int = 500
    max_groups: int = 4096  # these three are for each port
    max_sources: int = 8192
    report_rate: int = 1000  # group records a second
    report_group: GroupPair = _REPORT_GROUP
    query_group: GroupPair = _QUERY_GROUP
    probe_group: Address = _PROBE_GROUP  # forwarded like data, to see whether a router's kernel still delivers
    extension_type: int = DEFAULT_EXTENSION_TYPE

    @property
    def report_burst(self) -> int:
        """The records that a port may send at once: enough for one answer that names all that it may have."""
        return max(1024, self.report_rate, self.max_groups + self.max_sources)

    @property
    def control_groups(self) -> tuple[Address, ...]:
        """What reports and queries inside BIER are addressed to. The kernel hands these to the agent."""
        return (*self.report_group, *self.query_group)


def is_link_local(group: bytes) -> bool:
    return group[:3] == b"\xe0\0\0" if len(group) == 4 else group[1] & 0xF <= 2
