"""Checks a domain file and builds the Domain. Every mistake is reported at once."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from ipaddress import ip_address
from itertools import combinations
from pathlib import Path
from typing import Any

from bierctl.domain import fields, limits
from bierctl.domain.fields import Invalid, Problems, Reader, Table, join, number, shown
from bierctl.domain.joins_file import read_joins
from bierctl.domain.lab import with_lab
from bierctl.domain.model import Domain, OamSettings, Router, SubDomain
from bierctl.domain.ospf import read_ospf
from bierctl.domain.streams import read_streams, router_name
from bierctl.domain.text import parse_tables, read_bytes
from bierctl.domain.tunnels import read_tunnels, tunnel_warnings, with_relays
from bierctl.wire.bier import FIRST_UNRESERVED_LABEL, MAX_LABEL
from bierctl.wire.bitstring import CODE_OF_BSL, MAX_BFR_ID, MAX_SI
from bierctl.wire.tlv import Address

FORMAT_VERSION = 1
_TOP_KEYS = (
    "version",
    "sub-domains",
    "routers",
    "flows",
    "monitors",
    "oam",
    "agent",
    "lab",
    "tunnels",
    "joins",
    "ospf",
)
_SUB_DOMAIN_KEYS = ("id", "bsl", "encapsulation", "label-base")
_ROUTER_KEYS = ("prefix", "bfr-id", "addresses", "label-base", "edge", "oam", "relay", "modes")
_OAM_KEYS = ("port", "rate-limit", "allow-from", "discriminator", "bob-proto", "sbfd-message-type", "admin-down-grace")
_MODE = fields.choice({mode: mode for mode in ("auto", "native", "generic", "tc")})
_BFR_ID = number(1, MAX_BFR_ID)
_LABEL = number(0, MAX_LABEL)
_SUB_DOMAIN_ID = number(0, 255)


def load_domain(path: Path) -> Domain:
    return parse_domain(read_bytes(path), str(path))


def parse_domain(data: bytes, origin: str = "domain file") -> Domain:
    tables, warnings = parse_tables(data, origin)
    problems = Problems(origin)
    top = Table(tables, "", _TOP_KEYS, problems)
    if (version := top.get("version", number(1, 1 << 31), FORMAT_VERSION)) > FORMAT_VERSION:
        top.complain("version", f"this bierctl reads version {FORMAT_VERSION}, not {version}; upgrade it")
        problems.raise_if_any()
    sub_domains = _read_sub_domains(top)
    routers, relayed = _read_routers(top, sub_domains)
    for id_, sub_domain in sub_domains.items():
        highest = max((router.bfr_ids.get(id_, 1) for router in routers.values()), default=1)
        sub_domains[id_] = replace(sub_domain, sets=(highest - 1) // sub_domain.bsl + 1)
    _check_labels(sub_domains, routers, problems)

    bare = Domain(sub_domains, routers, ospf=read_ospf(top))
    bare = replace(bare, tunnels=read_tunnels(top, bare))
    if relayed:
        bare = replace(bare, routers=with_relays(top, bare, relayed))
    flows, monitors = read_streams(top, bare)
    domain = replace(
        bare.with_streams([*flows.values(), *monitors.values()]),
        oam=_read_oam(top.table("oam", _OAM_KEYS), router_name(bare)),
        metrics=top.table("agent", ("metrics",)).get("metrics", _listen_address, bare.metrics),
        joins=read_joins(top, bare, flows.values()),
    )
    domain = with_lab(top, domain)
    problems.raise_if_any()
    return replace(domain, warnings=(*warnings, *_warnings(domain), *tunnel_warnings(domain)))


def _warnings(domain: Domain) -> Iterator[str]:
    for monitor in domain.monitors.values():
        if not domain.oam.allows(domain.routers[monitor.bfir]):
            yield f"monitor {monitor.name} will get no replies, as {monitor.bfir} is not in allow-from"
    if domain.ospf and (v6 := next((each for each in domain.routers.values() if each.prefix.version == 6), None)):
        yield f"OSPFv2 cannot advertise an IPv6 prefix, so a router such as {v6.name} must be in every router's file"


def _read_sub_domains(top: Table) -> dict[int, SubDomain]:
    raw = top.values.get("sub-domains") or [{}]
    raw = raw if isinstance(raw, list) else [raw]
    if len(raw) > limits.MAX_SUB_DOMAINS:
        top.complain("sub-domains", f"there are {len(raw)}, and the limit is {limits.MAX_SUB_DOMAINS}")
        top.problems.raise_if_any()
    default = SubDomain()
    found: dict[int, SubDomain] = {}
    for index, body in enumerate(raw):
        table = Table(body, f"sub-domains[{index}]", _SUB_DOMAIN_KEYS, top.problems)
        sub_domain = SubDomain(
            table.get("id", _SUB_DOMAIN_ID, default.id),
            table.get("bsl", _bsl, default.bsl),
            table.get("encapsulation", fields.choice({"mpls": True, "ethernet": False}), default.mpls),
            table.get("label-base", _LABEL, default.label_base),
        )
        if found.setdefault(sub_domain.id, sub_domain) is not sub_domain:
            table.complain("id", f"sub-domain {sub_domain.id} is defined twice")
    return found


def _bsl(value: object) -> int:
    bsl = number(0, 1 << 31)(value)
    if bsl not in CODE_OF_BSL:
        raise Invalid(f"must be one of {', '.join(map(str, CODE_OF_BSL))}, not {bsl}")
    return bsl


def _read_routers(top: Table, sub_domains: dict[int, SubDomain]) -> tuple[dict[str, Router], dict[str, Table]]:
    """The routers, and the tables of those that name a relay."""
    relayed: dict[str, Table] = {}
    routers: dict[str, Router] = {}
    id_owners: dict[tuple[int, int], str] = {}
    address_owners: dict[Address, str] = {}
    labelled = [id_ for id_, sub_domain in sub_domains.items() if sub_domain.mpls]
    if not top.values.get("routers"):
        top.complain("routers", "at least one [routers.NAME] table is required")
    for name, table in top.named_tables("routers", _ROUTER_KEYS, limits.MAX_ROUTERS):
        prefix = table.require("prefix", _prefix)
        addresses = table.each("addresses", lambda value: fields.unicast(value, any_length=True))
        for key, claimed in (("prefix", [prefix] if prefix else []), ("addresses", addresses)):
            for address in claimed:
                if address_owners.setdefault(address, name) != name and not address.is_link_local:
                    table.complain(key, f"duplicate: {address} already belongs to {address_owners[address]!r}")

        bfr_ids = _per_sub_domain(table, "bfr-id", _BFR_ID, sub_domains, list(sub_domains))
        for id_, bfr_id in list(bfr_ids.items()):
            if bfr_id > (highest := (MAX_SI + 1) * sub_domains[id_].bsl):
                table.complain("bfr-id", f"{bfr_id} is beyond SI {MAX_SI}: sub-domain {id_} ends at {highest}")
                del bfr_ids[id_]
            elif (owner := id_owners.setdefault((id_, bfr_id), name)) != name:
                table.complain("bfr-id", f"duplicate: {bfr_id} already belongs to {owner!r} in sub-domain {id_}")

        label_bases = _per_sub_domain(table, "label-base", _LABEL, sub_domains, labelled or list(sub_domains))
        for id_ in [id_ for id_ in label_bases if id_ not in labelled]:
            if label_bases.pop(id_) != sub_domains[id_].label_base:
                table.complain("label-base", f"sub-domain {id_} is not MPLS, so all routers share its BIFT-ids")

        edge = tuple(dict.fromkeys(table.each("edge", _interface_name)))
        if len(edge) > limits.MAX_EDGE_PORTS:
            table.complain("edge", f"there are {len(edge)} ports, and the limit is {limits.MAX_EDGE_PORTS}")
        # A router without a prefix stays in, so that references to it raise no further errors.
        routers[name] = Router(
            name,
            prefix or ip_address(0),
            bfr_ids,
            tuple(addresses),
            label_bases,
            edge,
            oam=table.get("oam", fields.boolean, True),
            states_oam="oam" in table,
            modes=table.get("modes", _modes, dict[str, str]()),
        )
        if "relay" in table:
            relayed[name] = table
    return routers, relayed


def _modes(value: object) -> dict[str, str]:
    if not isinstance(value, dict):
        raise Invalid(f'must give each port its mode, as in {{ eth2 = "tc" }}, not {shown(value)}')
    if dotted := [port for port, mode in value.items() if isinstance(mode, dict)]:
        raise Invalid(f'{shown(dotted[0])} holds a table; a name with a dot goes in quotes: {{ "eth0.5" = "tc" }}')
    return {_interface_name(port): _MODE(mode) for port, mode in value.items()}


def _prefix(value: object) -> Address:
    prefix = fields.unicast(value)
    if prefix.is_link_local or prefix.is_loopback or prefix.packed == b"\xff" * 4:
        raise Invalid(f"{prefix} is not routable; a BFR-prefix must be reachable from every router")
    return prefix


def _interface_name(value: object) -> str:
    name = fields.text(value)
    if not re.fullmatch(r"[^\s/:]+", name) or not name.isprintable() or len(name.encode()) > 15 or not name.strip("."):
        raise Invalid(f"{shown(value)} is not an interface name")
    if name.startswith("bier0"):
        raise Invalid(f"{name} is bierctl's own interface and always gets the traffic; leave it out")
    return name


def _per_sub_domain(
    table: Table, key: str, reader: Reader[int], sub_domains: dict[int, SubDomain], bare_means: list[int]
) -> dict[int, int]:
    """A value for each sub-domain, written as { 0 = 1, 5 = 40 } or as one bare value."""

    def read(value: Any) -> dict[int, int]:
        if not isinstance(value, dict):
            return dict.fromkeys(bare_means, reader(value))
        result = {_SUB_DOMAIN_ID(id_): reader(item) for id_, item in value.items()}
        if unknown := result.keys() - sub_domains.keys():
            raise Invalid(f"sub-domain {min(unknown)} is not defined; add a [[sub-domains]] table for it")
        return result

    nothing: dict[int, int] = {}
    return table.get(key, read, nothing)


def _check_labels(sub_domains: dict[int, SubDomain], routers: dict[str, Router], problems: Problems) -> None:
    def check(key: str, overrides: dict[int, int], report: set[int]) -> None:
        first = {id_: overrides.get(id_, sub_domain.label_base) for id_, sub_domain in sub_domains.items()}
        last = {id_: first[id_] + sub_domain.sets - 1 for id_, sub_domain in sub_domains.items()}
        for id_ in sorted(report):
            if sub_domains[id_].mpls and first[id_] < FIRST_UNRESERVED_LABEL:
                problems.add(key, f"label {first[id_]} of sub-domain {id_} is reserved; use 16 or more")
            if last[id_] > MAX_LABEL:
                problems.add(key, f"the last set of sub-domain {id_} would get {last[id_]}, beyond {MAX_LABEL}")
        for a, b in combinations(sub_domains, 2):
            same_space = sub_domains[a].mpls == sub_domains[b].mpls
            if report & {a, b} and same_space and first[a] <= last[b] and first[b] <= last[a]:
                ranges = f"{first[a]}-{last[a]} of sub-domain {a} and {first[b]}-{last[b]} of sub-domain {b}"
                problems.add(key, f"labels {ranges} overlap")

    # A sub-domain's own base matters unless every router overrides it.
    overridden = Counter(id_ for router in routers.values() for id_ in router.label_bases)
    check("sub-domains.label-base", {}, {id_ for id_ in sub_domains if overridden[id_] < max(1, len(routers))})
    for router in routers.values():
        if router.label_bases:
            check(join("routers", router.name) + ".label-base", router.label_bases, set(router.label_bases))


def _read_oam(table: Table, named: Reader[str]) -> OamSettings:
    default = OamSettings()
    allowed = frozenset(table.each("allow-from", named))
    return OamSettings(
        table.get("port", number(1, 65535), default.port),
        table.get("rate-limit", number(0, 10**9), default.rate_limit),
        allowed if "allow-from" in table else None,
        table.get("discriminator", number(1, 0xFFFFFFFF), default.discriminator),
        table.get("bob-proto", number(7, 63), default.bob_proto),
        table.get("sbfd-message-type", number(3, 63), default.sbfd_message_type),
        table.get("admin-down-grace", number(0, 10**9), default.admin_down_grace),
    )


def _listen_address(value: object) -> tuple[str, int] | None:
    written = value.strip().lower() if isinstance(value, str) else shown(value)
    if written in ("off", "false"):
        return None
    host, _, port = written.rpartition(":")
    try:
        address = ip_address(host.strip("[]") if host not in ("", "localhost") else "127.0.0.1")
        return str(address), number(1, 65535)(port)
    except ValueError:
        raise Invalid(f'must look like "127.0.0.1:9811" or "[::]:9811", or be "off", not {shown(value)}') from None
