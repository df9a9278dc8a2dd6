"""What `show joins`, the metrics and `status` say about joins. Any thread may call these."""

from collections import Counter
from collections.abc import Iterator, Mapping
from ipaddress import ip_address
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from bierctl.domain.model import Domain, Flow, Router
from bierctl.joins.edge import Edge
from bierctl.joins.node import DOMAIN, DOMAIN_REFUSALS, EDGE_REFUSALS, Node
from bierctl.joins.querier import Group
from bierctl.joins.scope import named
from bierctl.joins.tracker import MAX_CHANNELS
from bierctl.wire.igmp import version_name

Refused = Mapping[str, Counter[str]]


def document(
    node: Node | None, domain: Domain, router: Router, flows: Mapping[str, Flow], refused: Refused, now: float
) -> dict[str, Any]:
    settings = domain.joins
    sub_domain = settings.sub_domain if settings else 0
    return {
        "enabled": settings is not None,
        "groups": [str(each) for each in settings.groups] if settings else [],
        "bfir": bool(node and node.scope.is_bfir),
        "ports": [_port(name, edge, domain, router, now) for name, edge in node.edges.items()] if node else [],
        "flows": [
            {
                "name": flow.name,
                "source": flow.source and str(flow.source),
                "group": str(flow.group),
                "bfr_ids": list(flow.bfers),
                "bfers": [domain.bfer_name(sub_domain, bfr_id) for bfr_id in flow.bfers],
            }
            for flow in flows.values()
        ],
        "refused": {reason: refused.get(DOMAIN, Counter())[reason] for reason in DOMAIN_REFUSALS},
    }


def metrics(node: Node, refused: Refused) -> Iterator[Metric]:
    """No label holds a group or an address."""
    groups = GaugeMetricFamily("bier_joins_groups", "Groups with a listener on a port.", labels=["interface"])
    forwarder = GaugeMetricFamily("bier_joins_forwarder", "Whether this router serves a port.", labels=["interface"])
    about = "Packets and records of IGMP and MLD that were refused; on interface bier, those from other routers."
    refusals = CounterMetricFamily("bier_joins_refused", about, labels=["interface", "reason"])
    for name, edge in node.edges.items():
        groups.add_metric([name], sum(len(querier.groups) for querier in edge.queriers.values()))
        forwarder.add_metric([name], edge.forwards)
        for reason in EDGE_REFUSALS:
            refusals.add_metric([name, reason], edge.refused[reason])
    for reason in DOMAIN_REFUSALS:
        refusals.add_metric([DOMAIN, reason], refused[DOMAIN][reason])
    tracker = node.overlay.tracker
    yield from (groups, forwarder, refusals)
    yield GaugeMetricFamily("bier_joins_flows", "Learned flows that enter here.", len(tracker.audience.masks))
    yield GaugeMetricFamily("bier_joins_bfers", "BFERs that have asked this router for a group.", len(tracker.groups))


def warnings(node: Node | None, domain: Domain, router: Router, now: float) -> Iterator[str]:
    if (settings := domain.joins) is None:
        return
    if node is None:
        if router.edge:
            yield f"joins are ignored here, as {router.name} has no bfr-id in sub-domain {settings.sub_domain}"
        return
    for name in sorted(settings.bfirs or ()):
        if (bfir := named(domain, name)) is None or settings.sub_domain not in bfir.bfr_ids:
            yield f"joins do not reach {name}: no such BFR is known in sub-domain {settings.sub_domain}"
    if len(node.overlay.tracker.audience.masks) >= MAX_CHANNELS:
        yield f"this router has {MAX_CHANNELS} learned flows, which is the limit, and refuses more"
    for name, edge in node.edges.items():
        for kind, room in (("group", edge.room.groups), ("source", edge.room.sources)):
            if room <= 0 and edge.refused[f"{kind}_limit"]:
                yield f"{name} is at max-{kind}s under [joins], and refuses further joins"
        address, version, until = edge.older_querier
        if until > now:
            yield (
                f"{ip_address(address)} on {name} sends {version_name(version, len(address))} queries, which keeps "
                f"hosts from naming sources; set it to {version_name(3, len(address))}"
            )


def _port(name: str, edge: Edge, domain: Domain, router: Router, now: float) -> dict[str, Any]:
    def name_of(bfr_id: int) -> str:
        return domain.bfer_name(domain.joins.sub_domain if domain.joins else 0, bfr_id)

    forwarder = edge.election and edge.election.forwarder
    groups = [each for querier in edge.queriers.values() for each in sorted(querier.groups.copy().items())]
    return {
        "name": name,
        "up": edge.link.up,
        "forwarding": edge.forwards,
        "forwarder": name_of(forwarder[0]) if forwarder else router.name,
        "peers": sorted({name_of(bfr_id) for bfr_id, _ in list(edge.election.peers)}) if edge.election else [],
        "queriers": {
            "igmp" if size == 4 else "mld": {
                "address": str(ip_address(querier.other or querier.address)),
                "self": querier.other is None,
            }
            for size, querier in edge.queriers.items()
        },
        "refused": {reason: edge.refused[reason] for reason in EDGE_REFUSALS},
        "listeners": [_listener(group, state, now) for group, state in groups],
    }


def _listener(group: bytes, state: Group, now: float) -> dict[str, Any]:
    wanted = state.filter
    expiry = max([state.timer * wanted.exclude, *state.sources.copy().values()])
    return {
        "group": str(ip_address(group)),
        "mode": "exclude" if wanted.exclude else "include",
        "sources": [str(ip_address(source)) for source in sorted(wanted.sources)],
        "version": version_name(state.version(now), len(group)),
        "reporter": str(ip_address(state.reporter)) if state.reporter else None,
        "expires_seconds": round(max(0, expiry - now), 1),
    }
