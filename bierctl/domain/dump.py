"""A Domain as the tables of a domain file, with the defaults spelled out.

Keys that the first release lacks appear only where they are used, so that it can read whatever does without them.
"""

from typing import Any

from bierctl.domain.joins_file import dump_joins
from bierctl.domain.load import FORMAT_VERSION
from bierctl.domain.model import Domain, Flow, Monitor, OamSettings, Router, TunnelSettings


def dump_domain(domain: Domain) -> dict[str, Any]:
    oam, metrics, tunnels, ospf = domain.oam, domain.metrics, domain.tunnels, domain.ospf
    streams = [*domain.flows.values(), *domain.monitors.values(), *domain.waiting]
    tables = {
        "version": FORMAT_VERSION,
        "sub-domains": [
            {"id": s.id, "bsl": s.bsl, "encapsulation": "mpls" if s.mpls else "ethernet", "label-base": s.label_base}
            for s in domain.sub_domains.values()
        ],
        "routers": {name: _router(domain, router) for name, router in domain.routers.items()},
        "flows": {each.name: _flow(domain, each) for each in streams if isinstance(each, Flow)},
        "monitors": {each.name: _monitor(domain, each) for each in streams if isinstance(each, Monitor)},
        "oam": {
            "port": oam.port,
            "rate-limit": oam.rate_limit,
            "discriminator": oam.discriminator,
            "bob-proto": oam.bob_proto,
            "sbfd-message-type": oam.sbfd_message_type,
        }
        | ({} if oam.allow_from is None else {"allow-from": sorted(oam.allow_from)})
        | _unless(OamSettings().admin_down_grace, "admin-down-grace", oam.admin_down_grace),
        "agent": {"metrics": endpoint(*metrics) if metrics else "off"},
        "tunnels": None if tunnels == TunnelSettings() else {"mode": tunnels.mode, "port": tunnels.port},
        "joins": domain.joins and dump_joins(domain.joins),
        "ospf": ospf and {"scope": ospf.scope, "hold": ospf.hold},
        "lab": _present({"links": [list(link) for link in domain.lab_links], "ip-routers": list(domain.lab_ip_routers)})
        | _unless("static", "igp", domain.lab_igp),
    }
    return _present(tables)


def endpoint(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def _present(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value or value == 0}


def _unless(default: object, key: str, value: object) -> dict[str, Any]:
    return {} if value == default else {key: value}


def _router(domain: Domain, router: Router) -> dict[str, Any]:
    def per_sub_domain(values: dict[int, int]) -> object:
        if values and len(domain.sub_domains) == 1:
            return next(iter(values.values()))
        return {str(id_): value for id_, value in values.items()}

    return _present(
        {
            "prefix": str(router.prefix),
            "bfr-id": per_sub_domain(router.bfr_ids),
            "addresses": [str(address) for address in router.addresses],
            "label-base": per_sub_domain(router.label_bases),
            "edge": list(router.edge),
            "relay": list(router.relays),
            "modes": dict(router.modes),
        }
    ) | ({"oam": router.oam} if router.states_oam or not router.oam else {})


def _path(domain: Domain, stream: Flow | Monitor) -> dict[str, Any]:
    treatment = stream.treatment
    return {
        "from": stream.bfir,
        "to": list(stream.wanted) or [domain.bfers[treatment.sub_domain][bfr_id].name for bfr_id in stream.bfers],
        "sub-domain": treatment.sub_domain,
        "entropy": treatment.entropy,
        "ttl": treatment.ttl,
        "traffic-class": treatment.tc,
        "dscp": treatment.dscp,
    }


def _flow(domain: Domain, flow: Flow) -> dict[str, Any]:
    options = _unless(False, "measure", flow.measure) | ({"ip-ttl": "decrement"} if flow.decrements_ip_ttl else {})
    return (
        _present({"group": str(flow.group), "source": flow.source and str(flow.source)}) | _path(domain, flow) | options
    )


def _monitor(domain: Domain, monitor: Monitor) -> dict[str, Any]:
    timing = {"interval-ms": monitor.interval_ms, "multiplier": monitor.multiplier, "responders": monitor.responders}
    return ({"flow": monitor.flow} if monitor.flow else _path(domain, monitor)) | _present(timing)
