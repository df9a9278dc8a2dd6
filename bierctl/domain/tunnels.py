"""The [tunnels] table of a domain file, and the relays that rest on it."""

from collections.abc import Iterator
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from bierctl.domain import limits
from bierctl.domain.fields import Table, choice, number
from bierctl.domain.model import Domain, Router, TunnelSettings
from bierctl.domain.streams import router_name

_MODES = {mode: mode for mode in ("off", "auto", "always")}


def read_tunnels(top: Table, domain: Domain) -> TunnelSettings:
    table, default = top.table("tunnels", ("mode", "port")), TunnelSettings()
    mode = table.get("mode", choice(_MODES), "auto") if "mode" in table else default.mode  # one error for one mistake
    tunnels = TunnelSettings(mode, table.get("port", number(1, 65535), default.port))
    if tunnels.enabled and not any(sub_domain.mpls for sub_domain in domain.sub_domains.values()):
        table.complain("mode", 'tunnels carry only MPLS sub-domains, and there is none; use encapsulation = "mpls"')
    return tunnels


def tunnel_warnings(domain: Domain) -> Iterator[str]:
    if not domain.tunnels.enabled:
        return
    for sub_domain in domain.sub_domains.values():
        if not sub_domain.mpls:
            yield f"sub-domain {sub_domain.id} is not MPLS, so tunnels do not carry it"
    if len({router.prefix.version for router in domain.routers.values()}) > 1:
        yield "there are IPv4 and IPv6 prefixes, and a tunnel joins only two of the same version"


def with_relays(top: Table, domain: Domain, tables: dict[str, Table]) -> dict[str, Router]:
    """The routers, with the `relay` of these tables. It may name routers that come later in the file."""
    routers, named = dict(domain.routers), router_name(domain)
    for name, table in tables.items():
        router = routers[name] = replace(routers[name], relays=tuple(dict.fromkeys(table.each("relay", named))))
        if len(router.relays) > limits.MAX_RELAYS:
            table.complain("relay", f"there are {len(router.relays)}, and the limit is {limits.MAX_RELAYS}")
        for relay in filter(None, map(routers.get, router.relays)):
            if relay.prefix.version != router.prefix.version:
                table.complain("relay", f"no tunnel can join {router.prefix} and {relay.prefix} of {relay.name!r}")
    relayed = {name: relays for name in tables if (relays := routers[name].relays)}
    if relayed and not domain.tunnels.enabled:
        tables[next(iter(relayed))].complain("relay", 'a relay is reached by a tunnel; add [tunnels] mode = "auto"')
    try:
        TopologicalSorter(relayed).prepare()
    except CycleError as error:
        top.complain("routers", f"relays form a circle: {' -> '.join(reversed(error.args[1]))}")
    return routers
