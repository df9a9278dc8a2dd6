"""The learned flows by name. Each is made when it is asked for, so that a join pays for none of this."""

import re
import zlib
from collections.abc import Iterator, Mapping
from ipaddress import ip_address

from bierctl.domain.model import Channel, Domain, Flow, Router, Treatment
from bierctl.joins.filters import ANY_SOURCE, Audience, Key
from bierctl.joins.scope import Scope
from bierctl.wire.bier import MAX_ENTROPY


def treatment_of(sub_domain: int, key: Key) -> Treatment:
    """A group's (S,G) flows share an entropy. Its (*,G) has another, or no meter could leave their packets out."""
    return Treatment(sub_domain, (zlib.crc32(key[1]) ^ bool(key[0])) & MAX_ENTROPY)


def channel_of(key: Key) -> Channel:
    return Channel(ip_address(key[0]) if key[0] else None, ip_address(key[1]))


def name_of(channel: Channel) -> str:
    return f"{channel.source},{channel.group}" if channel.source else str(channel.group)


class LearnedFlows(Mapping[str, Flow]):
    """Any thread may read it. SOURCE,GROUP also finds the (*,G) that carries it, and GROUP the group's only (S,G)."""

    def __init__(self, scope: Scope, audience: Audience, domain: Domain, router: Router) -> None:
        self._scope, self._audience, self._domain, self._router = scope, audience, domain, router

    def __len__(self) -> int:
        return len(self._keys())

    def __bool__(self) -> bool:
        return bool(self._audience.masks)

    def __iter__(self) -> Iterator[str]:
        return (name_of(channel_of(key)) for key in self._keys())

    def __getitem__(self, name: str) -> Flow:
        source, _, group = name.strip("() ").rpartition(",")
        try:
            named = ANY_SOURCE if source.strip() in ("", "*") else ip_address(source.strip()).packed
            key = (named, ip_address(group.strip()).packed)
        except ValueError:
            raise KeyError(name) from None
        if key not in self._audience.masks:
            only = self._audience.sources_of(key[1])
            key = (only[0] if not named and len(only) == 1 else ANY_SOURCE, key[1])
        if flow := self._flow(key):
            return flow
        raise KeyError(name)

    def values(self) -> list[Flow]:  # type: ignore[override]
        """Without those that end meanwhile."""
        return [flow for key in self._keys() if (flow := self._flow(key))]

    def items(self) -> list[tuple[str, Flow]]:  # type: ignore[override]
        return [(flow.name, flow) for flow in self.values()]

    def _keys(self) -> list[Key]:
        masks, hidden = self._audience.masks.copy(), self._scope.file_groups
        keys = (key for key, mask in masks.items() if mask and key[1] not in hidden)
        return sorted(keys, key=lambda key: (len(key[1]), key[1], key[0]))

    def _flow(self, key: Key) -> Flow | None:
        sub_domain, digits = self._scope.me.sub_domain, f"{self._audience.masks.get(key, 0):b}"[::-1]
        bfers = tuple(each.end() for each in re.finditer("1", digits) if each.end() in self._domain.bfers[sub_domain])
        if not bfers or key[1] in self._scope.file_groups:
            return None
        channel = channel_of(key)
        treatment = treatment_of(sub_domain, key)
        return Flow(name_of(channel), channel.group, channel.source, self._router.name, bfers, treatment)
