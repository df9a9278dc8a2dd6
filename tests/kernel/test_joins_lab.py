"""Joins from Linux's own host stack, through real routers."""

import re
import signal
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address

import pytest

from tests.support import igmp
from tests.support.frames import udp_packet
from tests.support.igmp import ALLOW, TO_EX, on_ethernet, record, report
from tests.support.listeners import (
    BLOCK_SOURCE,
    ask_for,
    await_traffic,
    expect_copies,
    forced,
    learned,
    listener,
    port_of,
    sender,
)
from tests.support.net import changes, drain, eventually, lab
from tests.support.streams import Stream

DOMAIN = """
lab = { links = [["in", "out"], ["in", "far"]] }
sub-domains = [{ bsl = 64 }]
monitors.m = { from = "in", to = ["out"], interval-ms = 200, multiplier = 5 }
[routers]
in = { prefix = "192.0.2.1", bfr-id = 1, edge = ["e0", "e1"] }
out = { prefix = "192.0.2.3", bfr-id = 3, edge = ["e0", "e1"] }
far = { prefix = "192.0.2.4", bfr-id = 70, edge = ["e0"] }
[joins]
groups = ["239.0.0.0/8", "232.0.0.0/8", "ff3e::/32"]
from = ["in"]
response-interval-ms = 500
last-member-interval-ms = 100
max-groups = 500
max-sources = 1000
report-rate = 200
"""
SOURCES = {4: ("198.51.100.1", "198.51.100.2"), 6: ("2001:db8::1", "2001:db8::2")}


@pytest.fixture(scope="module")
def net():
    with lab(DOMAIN) as handle:
        handle["in/e0"].ip(*(f"address add {each} dev eth0" for each in SOURCES[4]))
        handle["in/e0"].ip(*(f"address add {each} dev eth0 nodad" for each in SOURCES[6]))
        handle["out/e0"].attach_foreign_xdp("eth0")  # so that XDP delivers there, and tc to the others
        yield handle


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@contextmanager
def settings(net, router, **values):
    """This one router reloads with other settings."""
    original = text = net.config.read_text()
    for key, value in values.items():
        text = re.sub(rf"(?m)^{key.replace('_', '-')} = .*$", f"{key.replace('_', '-')} = {value}", text)
    try:
        net.config.write_text(text)
        net[router].ask("reload")
        yield
    finally:
        net.config.write_text(original)
        net[router].ask("reload")


CASES = [
    ("IGMPv3", "239.1.0.", False),
    ("IGMPv3", "232.1.0.", True),
    ("IGMPv2", "239.1.1.", False),
    ("MLDv2", "ff3e::1:", False),
    ("MLDv2", "ff3e::2:", True),
    ("MLDv1", "ff3e::3:", False),
]


@pytest.mark.parametrize(("where", "port"), [("out/e0", "e0"), ("out", "bier0")], ids=["host", "router"])
@pytest.mark.parametrize(("version", "stem", "specific"), CASES)
def test_a_socket_that_joins_gets_its_traffic_and_nobody_else_does(net, stack, where, port, version, stem, specific):
    group = f"{stem}{len(port)}"
    source, stranger = SOURCES[ip_address(group).version]
    sending, other = (stack.enter_context(sender(net["in/e0"], group, each)) for each in (source, stranger))
    ends = {"out/e0": "eth0", "out/e1": "eth0", "far/e0": "eth0", "in/e1": "eth0", "out": "bier0", "in": "bier0"}
    taps = [stack.enter_context(net[name].tap(ends[name])) for name in (where, *ends.keys() - {where})]
    name, far = f"{source},{group}" if specific else group, net["far"].counters()

    with forced(net[where], ends[where], version), listener(net[where], group, source if specific else None) as sock:
        await_traffic(sending, sock)
        other.send(b"counted")
        expect_copies(sending, [sock, *taps], [20 + (not specific)] * 2 + [0] * 5)
        assert learned(net["in"])[name] == ["out"]
        (shown,) = [each for each in port_of(net["out"], port)["listeners"] if each["group"] == group]
        assert (shown["version"], shown["sources"]) == (version, [source] * specific)
    eventually(lambda: name not in learned(net["in"]))
    imposed = net["in"].counters()["imposed"]
    sending.send(b"counted")
    assert net["in"].counters()["imposed"] == imposed
    assert not changes(far, net["far"].counters()).keys() & {"delivered", "drops.no_listener"}


@pytest.mark.parametrize("group", ["239.2.0.1", "ff3e::4:1"])
def test_a_blocked_source_goes_only_to_those_that_want_it(net, stack, group):
    source, blocked = SOURCES[ip_address(group).version]
    good, bad = (stack.enter_context(sender(net["in/e0"], group, each)) for each in (source, blocked))
    choosy, other = (stack.enter_context(listener(net[name], group)) for name in ("out/e0", "far/e0"))
    own = stack.enter_context(listener(net["in/e1"], group, blocked))
    await_traffic(bad, choosy, other, own)
    ask_for(choosy, BLOCK_SOURCE, group, blocked)
    eventually(lambda: learned(net["in"]).get(f"{blocked},{group}") == ["in", "far"])
    taps = [stack.enter_context(net[name].tap("eth0")) for name in ("out/e0", "in/e1")]
    expect_copies(bad, [other, *taps], [20, 0, 20])
    expect_copies(good, [other, *taps], [20, 20, 0])


@pytest.mark.parametrize("group", ["239.2.0.2", "ff3e::4:2"])
def test_a_program_on_the_bfir_sends_without_naming_an_interface(net, group):
    with listener(net["far/e0"], group) as sock, sender(net["in"], group) as sending:
        await_traffic(sending, sock)
        expect_copies(sending, [sock], [20])


@contextmanager
def flowing(net, group, *names):
    """A numbered stream to these listeners, of which nothing may be lost or doubled."""
    with Stream(group, net["in/e0"], {name: net[name] for name in names}) as stream:
        for router, _, port in (name.partition("/") for name in names):
            eventually(lambda r=router, p=port: group in str(port_of(net[r], p or "bier0")["listeners"]))
            eventually(lambda r=router: r in learned(net["in"]).get(group, ()))
        with stream.running():
            yield stream
            sent = stream.sent
            eventually(lambda: stream.sent > sent + 50)
        assert stream.outcome() == dict.fromkeys(names, (0, 0))


def test_joins_and_leaves_cost_the_other_receivers_nothing(net):
    group = "239.3.0.1"
    with flowing(net, group, "out/e0"), sender(net["in/e0"], group) as probe:
        source = probe.getsockname()[0]
        for name, only in [("out/e1", None), ("far/e0", source), ("out", source), ("in/e1", None)]:
            with listener(net[name], group, only) as sock:
                eventually(lambda sock=sock: drain(sock))
        eventually(lambda: {k: v for k, v in learned(net["in"]).items() if group in k} == {group: ["out"]})


@pytest.mark.parametrize(("name", "number"), [("in", signal.SIGKILL), ("out", signal.SIGTERM)], ids=["bfir", "bfer"])
def test_a_restart_loses_nothing_and_catches_up_with_what_it_missed(net, stack, name, number):
    group, left, joined = (f"239.4.{number}.{n}" for n in (1, 2, 3))
    leaving = listener(net["out/e1"], left)
    eventually(lambda: left in learned(net["in"]))
    with flowing(net, group, "out/e0", "out", "far/e0"):
        port = next(iter(net[name].ports()))
        net[name].signal_agent(number)
        leaving.close()
        stack.enter_context(listener(net["out/e1"], joined))
        net[name].bierctl("attach", port)
        eventually(lambda: learned(net["in"]).keys() & {left, joined} == {joined}, 30)


def test_lost_reports_are_made_up_for_and_a_host_that_vanishes_is_timed_out(net, stack):
    group, host = "239.5.0.1", stack.enter_context(net["far/e0"].tap("eth0"))
    timers = {"query_interval_ms": 1000, "response_interval_ms": 200}
    with flowing(net, "239.5.0.2", "out/e0"), settings(net, "far", **timers):
        with net.fault("lossy", "far", "in", "--percent", "100") as tallies:
            stack.enter_context(listener(net["far/e0"], group))
            host.send(on_ethernet(report("0.0.0.0", record(TO_EX, "239.5.0.3"))))  # and never again
            eventually(lambda: "239.5.0.3" in str(port_of(net["far"], "e0")))
            eventually(lambda: "239.5.0.3" not in str(port_of(net["far"], "e0")))
            assert group not in learned(net["in"])
        assert tallies[0]["lost"] >= 3
        eventually(lambda: learned(net["in"]).get(group) == ["far"])


def test_a_learned_flow_is_shown_pinged_traced_and_measured(net):
    router, group = net["in"], "239.6.0.1"
    with flowing(net, group, "out/e0", "far/e0"):
        assert [each["name"] for each in router.json("ping", "-c1", "--flow", group)["targets"]] == ["out", "far"]
        assert router.ask("trace", flow=group)["reached"] == [3, 70]
        assert "probe_success 1" in router.http(f"/probe?flow={group}")[1]
        measured = router.ask("loss", flow=group, seconds=0.5)
        assert measured["packets"] > 0 and {each["to"]: each["lost"] for each in measured["links"]} == {
            "out": 0,
            "far": 0,
        }
        (row,) = [each for each in router.ask("show", what="flows")["flows"] if each["name"] == group]
        assert row["learned"] and row["bfr_ids"] == [3, 70] and row["packets_imposed"] > 0
        assert re.search(rf"{group} +3,70 +out, far", router.bierctl("show", "joins").stdout)
        assert re.search(rf"e0 +{group} +all +IGMPv3 +100\.64\.", net["out"].bierctl("show", "joins").stdout)
        metrics = net["far"].http("/metrics")[1]
        assert re.search(r'bier_joins_groups{interface="e0"} [1-9]', metrics) and group not in metrics


def test_a_report_for_the_inside_that_comes_from_an_edge_is_not_believed(net, stack):
    forged = igmp.inside(70, "192.0.2.4", record(TO_EX, "239.7.0.1"))
    before, host = net["in"].counters(), stack.enter_context(net["in/e1"].tap("eth0"))
    for packet in (forged, udp_packet("198.51.100.1", "239.255.179.1"), report("0.0.0.0", record(TO_EX, "239.7.0.2"))):
        host.send(on_ethernet(packet))
    eventually(lambda: "239.7.0.2" in learned(net["in"]))
    risen = changes(before, net["in"].counters())
    assert "239.7.0.1" not in learned(net["in"]) and "imposed" not in risen
    assert sum(count for key, count in risen.items() if key.startswith("drops.")) >= 1


def test_a_flood_of_reports_stays_within_the_limits_and_disturbs_nothing_else(net, stack):
    out, host = net["out"], stack.enter_context(net["out/e1"].tap("eth0"))
    groups = [str(ip_address("239.8.0.0") + n) for n in range(3000)]
    sources = [f"10.0.0.{n}" for n in range(1, 9)]
    flood = [
        on_ethernet(report("10.9.9.9", record(ALLOW, group, *sources[: 1 + n % 8]))) for n, group in enumerate(groups)
    ]

    def transitions():
        return net["in"].ask("monitor")["monitors"][0]["bfers"][0]["transitions"]

    eventually(lambda: net["in"].ask("monitor")["ok"] and not port_of(out, "e1")["listeners"])
    before = transitions()
    with flowing(net, "239.9.0.1", "out/e0"):
        for frame in flood * 3:
            host.send(frame)
        with listener(net["out/e0"], "239.9.0.2") as sock, sender(net["in/e0"], "239.9.0.2") as sending:
            eventually(lambda: all(map(host.send, flood[:500])) and sending.send(b"x") and drain(sock))
    eventually(lambda: port_of(out, "e1")["refused"]["source_limit"] > 0)  # a backlog is read at leisure
    port = port_of(out, "e1")
    assert sum(len(each["sources"]) for each in port["listeners"]) == 1000
    assert port["refused"]["rate_limit"] > 5000
    assert sum(port_of(out, "e0")["refused"].values()) == 0 and transitions() == before
    assert "e1 is at max-sources under [joins], and refuses further joins" in out.ask("status")["warnings"]
    exported = re.findall(r'bier_joins_refused_total{interface="e1",reason="rate_limit"} (.*)', out.http("/metrics")[1])
    assert list(map(float, exported)) == [port["refused"]["rate_limit"]]


def test_without_the_table_nothing_of_joins_is_left(net):
    original, out = net.config.read_text(), net["out"]
    try:
        net.config.write_text(re.sub(r"(?ms)^\[joins\].*?(?=^\[|\Z)", "", original))
        out.ask("reload")
        assert "has no [joins] table" in out.bierctl("show", "joins").stdout
        assert not re.search(" (0800|86dd) ", out.run("cat", "/proc/net/packet").stdout)
        assert "239.0.0.0/8" not in out.ip("route show")
    finally:
        net.config.write_text(original)
        out.ask("reload")
    with listener(net["out/e0"], "239.10.0.1") as sock, sender(net["in/e0"], "239.10.0.1") as sending:
        await_traffic(sending, sock)
