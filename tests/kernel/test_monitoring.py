"""Monitors in the lab, and what Prometheus sees of them."""

import json
import re
import signal
import tomllib
from concurrent.futures import ThreadPoolExecutor
from subprocess import DEVNULL, PIPE
from urllib.parse import urlencode

import pytest
import tomli_w

from tests.support.net import BIERCTL, ROOT, eventually, run
from tests.support.streams import Stream


def bfers(lab):
    return {each["name"]: each for each in lab["ams"].ask("monitor")["monitors"][0]["bfers"]}


def becomes(lab, **expected):
    everyone = dict.fromkeys(("vie", "mad", "lis"), "up")
    eventually(lambda: {name: each["state"] for name, each in bfers(lab).items()} == everyone | expected)


def test_a_black_hole_takes_down_those_behind_it_and_is_named(builtin):
    becomes(builtin)
    before = bfers(builtin)
    with builtin.fault("black-hole", "mad", "lis"):
        becomes(builtin, lis="down")
        eventually(lambda: builtin["ams"].ask("monitor")["monitors"][0]["events"][-1]["diagnosis"])
        event = builtin["ams"].json("monitor", "tv1", status=1)["monitors"][0]["events"][-1]
        assert (event["name"], event["state"]) == ("lis", "down")
        assert [event["diagnosis"][key] for key in ("kind", "router", "next_hop")] == ["black-hole", "mad", "lis"]
        assert "mad or its link to lis" in builtin["ams"].bierctl("monitor", status=1).stdout
        assert 'bier_sbfd_up{bfer="lis",monitor="tv1"} 0.0' in builtin["ams"].http("/metrics")[1]
        assert "\nprobe_success 0.0" in builtin["ams"].http("/probe?flow=tv1")[1]
    becomes(builtin)
    after = bfers(builtin)
    assert {name: after[name]["transitions"] - before[name]["transitions"] for name in after} == {
        "vie": 0,
        "mad": 0,
        "lis": 2,
    }


def test_a_reload_leaves_unchanged_monitors_alone(builtin):
    becomes(builtin)
    before, original = bfers(builtin), builtin.config.read_text()
    try:
        builtin.config.write_text(original + '\n[monitors.new]\nfrom = "ams"\nto = "fra"\ninterval-ms = 1\n')
        status = builtin["ams"].json("reload")
        assert status["warnings"] == ["monitor new is slowed to 1.3 ms to stay within rate-limit under [oam]"]
        eventually(lambda: builtin["ams"].ask("monitor", name="new")["monitors"][0]["bfers"][0]["received"])
    finally:
        builtin.config.write_text(original)
        builtin["ams"].bierctl("reload")
    assert [each["name"] for each in builtin["ams"].ask("monitor")["monitors"]] == ["tv1"]
    reloaded = bfers(builtin)
    eventually(lambda: all(now["received"] > reloaded[name]["received"] for name, now in bfers(builtin).items()))
    for name, after in bfers(builtin).items():
        assert after["transitions"] == before[name]["transitions"] and after["sent"] > before[name]["sent"]
        assert after["for_seconds"] > before[name]["for_seconds"]


def test_a_graceful_stop_is_admin_down_and_a_crash_is_down(builtin):
    for number, state, status in ((signal.SIGTERM, "admin-down", 0), (signal.SIGKILL, "down", 1)):
        becomes(builtin)
        builtin["vie"].signal_agent(number)
        try:
            becomes(builtin, vie=state)
            builtin["ams"].bierctl("monitor", status=status)
        finally:
            builtin["vie"].bierctl("attach", "to-fra")
    becomes(builtin)


def test_watch_keeps_printing(builtin):
    with builtin["ams"].background(*BIERCTL, "monitor", "--watch", stdout=PIPE) as process:
        tables = (line for line in process.stdout if line.startswith("Monitor tv1: "))
        assert next(tables) and next(tables)


def test_probe_takes_only_what_the_domain_file_has(builtin):
    status, body = builtin["ams"].http("/probe?target=fra,lis")
    assert status == 200 and "\nprobe_success 1.0" in body
    assert re.findall(r'probe_bier_bfer_success{bfer="(\w+)"} 1', body) == ["fra", "lis"]
    run("promtool", "check", "metrics", input=body)
    for query in ("target=198.51.100.1", "target=nobody", "flow=nothing", "", "module=x"):
        assert builtin["ams"].http(f"/probe?{query}")[0] == 400
    assert builtin["ams"].http("/nothing")[0] == 404


def test_probe_bounds_its_concurrency(builtin):
    with builtin.fault("black-hole", "fra"), ThreadPoolExecutor(12) as pool:
        statuses = pool.map(lambda _: builtin["ams"].http("/probe?target=vie")[0], range(12))
        assert sorted(statuses) == [200] * 8 + [503] * 4


def test_metrics_pass_promtool_and_have_the_promised_names(builtin):
    body = builtin["ams"].http("/metrics")[1]
    run("promtool", "check", "metrics", input=body)
    for series in [
        'bier_packets_received_total{interface="to-bru"}',
        'bier_copies_sent_total{neighbor="bru"}',
        "bier_packets_delivered_total",
        'bier_drops_total{reason="no_route"}',
        'bier_oam_punts_total{reason="for_us"}',
        'bier_oam_replies_sent_total{return_code="3"}',
        'bier_sbfd_up{bfer="vie",monitor="tv1"}',
        'bier_sbfd_transitions_total{bfer="vie",monitor="tv1"}',
    ]:
        assert f"\n{series} " in body
    documented = (ROOT / "docs/metrics.md").read_text()
    assert [name for name in re.findall(r"# TYPE (bier_\w+)", body) if f"`{name}" not in documented] == []


@pytest.fixture
def measured(builtin):
    """ams measures tv1, which runs, and follows joins."""
    original = builtin.config.read_text()
    tables = tomllib.loads(original) | {"joins": {"groups": ["239.0.0.0/8"]}}
    tables["flows"]["tv1"]["measure"] = True
    try:
        builtin.config.write_text(tomli_w.dumps(tables))
        builtin["ams"].ask("reload")
        with Stream("232.1.1.1", builtin["ams"], {"vie/edge0": builtin["vie/edge0"]}) as stream:
            yield stream
    finally:
        builtin.config.write_text(original)
        builtin["ams"].ask("reload")


def test_every_dashboard_query_returns_data_from_a_real_prometheus(builtin, measured, tmp_path):
    becomes(builtin)
    shipped = (ROOT / "deploy/prometheus.yml").read_text()
    refused = '{flow: tv1}\n      - {targets: ["192.0.2.1:9811"], labels: {flow: gone}}'
    (tmp_path / "prometheus.yml").write_text(
        shipped.replace("15s", "500ms").replace("alerts", str(ROOT / "deploy/alerts")).replace("{flow: tv1}", refused)
    )
    panels = json.loads((ROOT / "deploy/grafana-dashboard.json").read_text())["panels"]
    queries = [
        t["expr"].replace("$instance", ".*").replace("$__rate_interval", "1m") for p in panels for t in p["targets"]
    ]

    def values(query):
        measured.send(1)
        try:
            status, body = builtin["ams"].http("/api/v1/query?" + urlencode({"query": query}), 9090)
        except ConnectionRefusedError:
            return []
        return [each["value"][1] for each in json.loads(body)["data"]["result"]] if status == 200 else []

    flags = [
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}",
        "--web.listen-address=127.0.0.1:9090",
    ]
    with builtin["ams"].background("prometheus", *flags, stderr=DEVNULL):
        eventually(lambda: values("sum(up)") == ["5"], 60)
        eventually(lambda: values('ALERTS{alertname="BierProbeRefused",flow="gone"}'))
        for query in queries:
            eventually(lambda: set(values(query)) - {"NaN"})  # noqa: B023
        assert len(queries) == 27
        # A scrape has only 500 ms here, and one that is late leaves no values until the next.
        eventually(lambda: (values("sum(bier_sbfd_up)"), values("probe_success")) == (["3"], ["1"]))
