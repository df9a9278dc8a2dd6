"""Reads and writes the [joins] table."""

from collections.abc import Iterable
from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any

from bierctl.domain import fields
from bierctl.domain.fields import Invalid, Table, number, shown
from bierctl.domain.joins import MAX_GROUP_RANGES, GroupPair, JoinSettings, is_link_local
from bierctl.domain.model import Domain, Flow
from bierctl.domain.streams import router_named
from bierctl.wire.tlv import Address

# The upper ends of the intervals are what a query's codes can say.
_NUMBERS = {
    "robustness": number(1, 7),
    "query-interval-ms": number(200, 31_744_000),
    "response-interval-ms": number(100, 3_174_400),
    "last-member-interval-ms": number(100, 25_500),
    "hello-interval-ms": number(20, 60_000),
    "max-groups": number(1, 65536),
    "max-sources": number(0, 65536),
    "report-rate": number(1, 1_000_000),
    "extension-type": number(1, 65535),
}
_PAIRS = ("report-group", "query-group")
_KEYS = ("groups", "from", "sub-domain", *_NUMBERS, *_PAIRS, "probe-group")


def read_joins(top: Table, domain: Domain, flows: Iterable[Flow]) -> JoinSettings | None:
    if "joins" not in top:
        return None
    table, default = top.table("joins", _KEYS), JoinSettings()
    groups = tuple(dict.fromkeys(table.each("groups", _group_range)))
    if table.values.get("groups", []) == []:
        table.complain("groups", 'is required, as in groups = ["239.0.0.0/8"]')
    if len(groups) > MAX_GROUP_RANGES:
        table.complain("groups", f"there are {len(groups)} ranges, and the limit is {MAX_GROUP_RANGES}")
    sub_domain = table.get("sub-domain", number(0, 255), next(iter(domain.sub_domains)))
    if sub_domain not in domain.sub_domains:
        table.complain("sub-domain", f"sub-domain {sub_domain} is not defined")

    more: dict[str, Any] = {_field(key): table.get(key, _NUMBERS[key], 0) for key in _NUMBERS if key in table}
    more |= {_field(key): _pair(table, key, getattr(default, _field(key))) for key in _PAIRS}
    more["probe_group"] = table.get("probe-group", _probe_group, default.probe_group)
    settings = JoinSettings(groups, _read_bfirs(table, domain, sub_domain, "ospf" in top), sub_domain, **more)
    if "response-interval-ms" not in table:
        shorter = max(100, min(default.response_interval_ms, settings.query_interval_ms // 2))
        settings = replace(settings, response_interval_ms=shorter)
    elif 0 < settings.query_interval_ms <= settings.response_interval_ms:
        table.complain("response-interval-ms", f"must be below query-interval-ms, {settings.query_interval_ms}")
    if len(set(settings.control_groups)) < len(settings.control_groups):
        table.complain("query-group", "must differ from report-group")
    if settings.probe_group in settings.control_groups:
        table.complain("probe-group", "must differ from report-group and query-group")
    keys = {group: key for key in _PAIRS for group in getattr(settings, _field(key))}
    keys[settings.probe_group] = "probe-group"
    for flow in flows:
        if key := keys.get(flow.group):
            table.complain(key, f"{flow.group} is also the group of flow {flow.name!r}; give one of them another")
    return settings


def dump_joins(settings: JoinSettings) -> dict[str, Any]:
    table: dict[str, Any] = {"groups": [str(each) for each in settings.groups]}
    if settings.bfirs is not None:
        table["from"] = sorted(settings.bfirs)
    table |= {key: getattr(settings, _field(key)) for key in ("sub-domain", *_NUMBERS)}
    table |= {key: [str(group) for group in getattr(settings, _field(key))] for key in _PAIRS}
    return table | {"probe-group": str(settings.probe_group)}


def _field(key: str) -> str:
    return key.replace("-", "_")


def _read_bfirs(table: Table, domain: Domain, sub_domain: int, learns_routers: bool) -> frozenset[str] | None:
    def read(value: object) -> str:
        try:
            router = router_named(domain)(value)
        except Invalid:
            if learns_routers and (name := fields.text(value)) and name.isprintable():
                return name
            raise
        if sub_domain in domain.sub_domains and sub_domain not in router.bfr_ids and not learns_routers:
            raise Invalid(f"{router.name!r} has no bfr-id in sub-domain {sub_domain}, so it cannot be a BFIR")
        return router.name

    if table.values.get("from") == []:
        table.complain("from", "lists at least one router; leave it out for every router")
    return frozenset(table.each("from", read)) if "from" in table else None


def _group_range(value: object) -> IPv4Network | IPv6Network:
    try:
        network = ip_network(written := fields.text(value).partition("%")[0], strict=False)
    except ValueError:
        raise Invalid(f'{shown(value)} is not a range of groups, such as "239.0.0.0/8" or "ff3e::/32"') from None
    if not network.is_multicast:
        raise Invalid(f"{network} is not within multicast (224.0.0.0/4 or ff00::/8)")
    if network.network_address != fields.address(written.partition("/")[0]):
        raise Invalid(f"{shown(value)} has bits set beyond its length; did you mean {str(network)!r}?")
    if network.prefixlen >= (24 if network.version == 4 else 16) and is_link_local(network.network_address.packed):
        raise Invalid(f"{network} is link-local multicast, which no router may forward")
    return network


def _routable_group(value: object) -> Address:
    group = fields.address(value)
    if not group.is_multicast or is_link_local(group.packed):
        raise Invalid(f"{group} is not a multicast address that reaches beyond its link")
    return group


def _probe_group(value: object) -> Address:
    if (group := _routable_group(value)).version != 4:
        raise Invalid(f"must be an IPv4 group, not {group}")
    return group


def _pair(table: Table, key: str, default: GroupPair) -> GroupPair:
    groups = table.each(key, _routable_group)
    by_version = {group.version: group for group in groups}
    if len(by_version) < len(groups):
        table.complain(key, "takes at most one IPv4 and one IPv6 group")
    return GroupPair(by_version.get(4, default.ipv4), by_version.get(6, default.ipv6))
