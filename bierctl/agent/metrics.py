"""The Prometheus metrics. Label values come from the domain file and from fixed lists, never from packets."""

import platform
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from bierctl import __version__
from bierctl.agent import reports
from bierctl.agent.monitors import Histogram, Watch
from bierctl.agent.view import View
from bierctl.oam.monitor import State

_COUNTERS = (  # the key in `show counters`, the metric, its label, its help
    ("received", "packets_received", "interface", "BIER packets received; on bier0, this router's own."),
    ("copies_sent", "copies_sent", "neighbor", "Copies sent to each neighbour."),
    ("delivered", "packets_delivered", None, "Packets decapsulated to bier0 and the edge ports."),
    ("imposed", "packets_imposed", None, "IP multicast packets that were given a BIER header."),
    ("forwarded_by", "packets_forwarded", "path", "Packets replicated by native XDP or by tc."),
    ("drops", "drops", "reason", "Packets, copies or bits that were dropped."),
    ("punts", "oam_punts", "reason", "OAM packets handed to the agent."),
    ("replies_sent", "oam_replies_sent", "return_code", "Echo replies sent."),
    ("one_way_requests", "oam_one_way_requests", "bfir", "Echo requests that asked for no reply."),
    ("sbfd_reflected", "sbfd_reflected", None, "S-BFD probes answered."),
)


class _Fixed(Collector):
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def render(
    view: View, counters: dict[str, Any], watches: list[Watch], lateness: Histogram, more: Iterable[Metric] = ()
) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Fixed([*_router(view, counters), *_monitors(watches, lateness), *more]))
    return generate_latest(registry)


def render_probe(report: dict[str, Any], seconds: float) -> bytes:
    """As blackbox_exporter answers."""
    targets = report["targets"]
    rtts = {(target["name"],): target["rtt_ms"]["avg"] / 1000 for target in targets if target["received"]}
    answered = {(target["name"],): target["received"] > 0 for target in targets}
    families = [
        _gauge("probe_success", "Whether every BFER answered.", (), {(): report["ok"]}),
        _gauge("probe_duration_seconds", "How long the probe took.", (), {(): seconds}),
        _gauge("probe_bier_bfer_success", "Whether this BFER answered.", ("bfer",), answered),
        _gauge("probe_bier_rtt_seconds", "The round trip to this BFER.", ("bfer",), rtts),
        _gauge("probe_bier_duplicates", "Replies beyond the first.", (), {(): sum(t["duplicates"] for t in targets)}),
    ]
    registry = CollectorRegistry()
    registry.register(_Fixed(families))
    return generate_latest(registry)


def _gauge(name: str, about: str, labels: tuple[str, ...], values: Mapping[Any, float]) -> Metric:
    return _filled(GaugeMetricFamily(name, about, labels=labels), values)


def _counter(name: str, about: str, labels: tuple[str, ...], values: Mapping[Any, float]) -> Metric:
    return _filled(CounterMetricFamily(name, about, labels=labels), values)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: Mapping[tuple[str, ...], float]) -> Metric:
    for label_values, value in values.items():
        family.add_metric(label_values, value)
    return family


def _histogram(name: str, about: str, labels: tuple[str, ...], values: Mapping[Any, Histogram]) -> Metric:
    family = HistogramMetricFamily(name, about, labels=labels)
    for label_values, histogram in values.items():
        buckets = zip([*map(str, histogram.BOUNDS), "+Inf"], accumulate(list(histogram.counts)), strict=True)
        family.add_metric(label_values, list(buckets), histogram.total)
    return family


def _router(view: View, counters: dict[str, Any]) -> Iterator[Metric]:
    build = (__version__, view.config.router.name, platform.release())
    yield _gauge("bier_build_info", "The version that runs here.", ("version", "router", "kernel"), {build: 1})
    for key, name, label, about in _COUNTERS:
        values = {(value,): count for value, count in counters[key].items()} if label else {(): counters[key]}
        yield _counter(f"bier_{name}", about, (label,) if label else (), values)
    lost = counters["drops"]["ring_full"]
    yield _counter("bier_oam_ring_lost", "OAM packets lost to a full ring buffer.", (), {(): lost})
    yield _counter("bier_netlink_resyncs", "Times that netlink events were lost.", (), {(): view.resyncs})
    flows = {(f["name"],): f["packets_imposed"] for f in reports.flows(view)["flows"] if "ingress" in f["roles"]}
    yield _counter("bier_flow_packets", "Packets imposed for each flow that enters here.", ("flow",), flows)

    ports = reports.ports(view)
    up = {(port["name"], port["role"]): port["state"] == "up" for port in ports}
    yield _gauge("bier_port_up", "Whether a port exists and has a carrier.", ("interface", "role"), up)
    native = {(port["name"],): port["copies"] == "xdp" for port in ports}
    yield _gauge("bier_port_native", "Whether native XDP makes the copies for a port.", ("interface",), native)
    forwarding, unrouted = view.forwarding, {}
    for id_, bfers in forwarding.domain.bfers.items():
        routed = sum(bift.routed.bit_count() for (each, _), bift in forwarding.bifts.items() if each == id_)
        unrouted[str(id_),] = len(bfers) - routed - (id_ in forwarding.router.bfr_ids)
    yield _gauge("bier_bfers_unrouted", "BFERs without a route over a core port.", ("sub_domain",), unrouted)
    by_default = dict.fromkeys(unrouted, 0)
    for (id_, _), mask in view.findings.on_default_route.items():
        by_default[str(id_),] += mask.bit_count()
    yield _gauge(
        "bier_bfers_on_default_route", "BFERs that only a default route leads to.", ("sub_domain",), by_default
    )


def _monitors(watches: list[Watch], lateness: Histogram) -> Iterator[Metric]:
    named = {watch.initiator.monitor.name: watch for watch in watches}
    sessions = {
        (name, watch.bfers[bfr_id].name): session
        for name, watch in named.items()
        for bfr_id, session in watch.initiator.sessions.items()
    }
    labels = ("monitor", "bfer")
    for name, about, state in (
        ("bier_sbfd_up", "Whether a BFER answers its monitor.", State.UP),
        ("bier_sbfd_admin_down", "Whether a BFER has announced that it is stopping.", State.ADMIN_DOWN),
    ):
        yield _gauge(name, about, labels, {key: session.state == state for key, session in sessions.items()})
    transitions = {key: session.transitions for key, session in sessions.items()}
    yield _counter("bier_sbfd_transitions", "Changes of a BFER's state.", labels, transitions)

    every = {(name,): watch.initiator.sessions.values() for name, watch in named.items()}
    asked = {key: sum(session.asked for session in values) for key, values in every.items()}
    yield _counter("bier_sbfd_requests", "Replies that probes asked for.", ("monitor",), asked)
    answered = {key: sum(session.answered for session in values) for key, values in every.items()}
    yield _counter("bier_sbfd_replies", "Replies that came.", ("monitor",), answered)
    rtts = {(name,): watch.rtt for name, watch in named.items()}
    yield _histogram("bier_sbfd_rtt_seconds", "Round trips of S-BFD probes.", ("monitor",), rtts)
    yield _histogram("bier_sbfd_timer_lateness_seconds", "How late probes were sent.", (), {(): lateness})
