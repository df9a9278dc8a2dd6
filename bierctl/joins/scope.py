"""What a domain says about joins on one router."""

from ipaddress import ip_address
from typing import NamedTuple, Self

from bierctl.domain.joins import JoinSettings, is_link_local
from bierctl.domain.model import Domain, Router
from bierctl.wire.igmp import Record, Sender


class Scope(NamedTuple):
    """When this changes, joins start afresh from what was saved. Other routers may come and go without that."""

    settings: JoinSettings
    me: Sender
    edge: tuple[str, ...]
    is_bfir: bool
    file_groups: frozenset[bytes]  # these are flooded as the file says, whoever listens

    @classmethod
    def of(cls, domain: Domain, router: Router) -> Self | None:
        """None where there is nothing to do: without [joins], or without a BFR-id to send reports from."""
        settings = domain.joins
        if settings is None or not (bfr_id := router.bfr_ids.get(settings.sub_domain)):
            return None
        is_bfir = settings.bfirs is None or router.name in {each.name for each in bfirs_of(domain, settings)}
        file_groups = frozenset(flow.group.packed for flow in domain.flows.values())
        return cls(
            settings, Sender(settings.sub_domain, bfr_id, router.prefix.packed), router.edge, is_bfir, file_groups
        )


def bfirs_of(domain: Domain, settings: JoinSettings) -> list[Router]:
    """Those of `from` that are known."""
    return [router for name in settings.bfirs or () if (router := named(domain, name))]


def named(domain: Domain, name: str) -> Router | None:
    """A router of `from`. One that is learned may be called by its prefix."""
    if router := domain.routers.get(name) or domain.by_folded_name.get(name.casefold()):
        return router
    try:
        return domain.owner(ip_address(name))
    except ValueError:
        return None


class Groups:
    """Those that follow their receivers."""

    def __init__(self, settings: JoinSettings) -> None:
        self._ranges: dict[int, dict[int, set[int]]] = {}  # by size, then by the bits beyond the prefix
        for each in settings.groups:
            free = each.max_prefixlen - each.prefixlen
            by_length = self._ranges.setdefault(each.max_prefixlen // 8, {})
            by_length.setdefault(free, set()).add(int(each.network_address) >> free)
        self.sizes = sorted(self._ranges)
        self._reserved = {group.packed for group in (*settings.control_groups, settings.probe_group)}

    def __contains__(self, group: bytes) -> bool:
        number = int.from_bytes(group)
        within = any(number >> free in prefixes for free, prefixes in self._ranges.get(len(group), {}).items())
        return within and not is_link_local(group) and group not in self._reserved

    def admitted(self, records: tuple[Record, ...]) -> list[Record]:
        """The records of these groups, with unicast sources only: the kernel takes all zeros for any source."""
        return [
            Record(kind, group, tuple(filter(_is_unicast, sources)) if sources else ())
            for kind, group, sources in records
            if group in self
        ]


def _is_unicast(address: bytes) -> bool:
    return any(address) and address[0] < (224 if len(address) == 4 else 255)
