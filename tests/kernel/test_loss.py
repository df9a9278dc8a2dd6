"""Loss measurement in the lab, against the drops that nftables counts in the switch."""

import json
import re
import signal
import socket
import time
import tomllib
from contextlib import ExitStack, contextmanager
from subprocess import PIPE, Popen

import pytest
import tomli_w

from bierctl import runtime
from bierctl.lab.lab import Lab
from bierctl.lab.topology import SWITCH
from tests.support.browser import Browser
from tests.support.net import BIERCTL, PATIENCE, Node, eventually, lab, run
from tests.support.streams import Stream

ADD_SOURCE_MEMBERSHIP = 39
JOIN_MESSAGES = ("@nh,74,6 4 @nh,232,8 != 17", "@nh,74,6 6 @nh,208,8 != 17")  # BIER data too, but of no flow: not UDP
#   a ==+== b --+-- d ==+== e      == are LANs; e is in the second set
#       +== c --+       +== f
DOMAIN = """
[[sub-domains]]
bsl = 64

[routers]
a = { prefix = "192.0.2.1", bfr-id = 1 }
b = { prefix = "192.0.2.2" }
c = { prefix = "192.0.2.3", bfr-id = 2 }
d = { prefix = "192.0.2.4" }
e = { prefix = "192.0.2.5", bfr-id = 70, edge = ["edge0"] }
f = { prefix = "192.0.2.6", bfr-id = 3, edge = ["edge0"] }

[flows]
tv = { group = "232.1.1.1", from = "a", to = ["c", "e", "f"], entropy = 5 }
twin = { group = "232.1.1.2", from = "a", to = ["c", "e", "f"], entropy = 5 }
six = { group = "ff3e::8000:1", from = "a", to = ["e", "f"] }
any = { group = "232.1.1.3", from = "a", to = ["e"], entropy = 9 }
one = { group = "232.1.1.3", source = "192.0.2.1", from = "a", to = ["e", "f"], entropy = 9 }
back = { group = "232.1.1.4", from = "f", to = ["c"], measure = true }
p1 = { group = "232.1.2.1", from = "a", to = ["c"] }
p2 = { group = "232.1.2.2", from = "a", to = ["c"] }

[joins]
groups = ["239.0.0.0/8"]
from = ["a"]

[lab]
links = [["a", "b", "c"], ["b", "d"], ["c", "d"], ["d", "e", "f"]]
"""


@pytest.fixture(scope="module")
def net():
    with lab(DOMAIN) as handle:
        route_by(handle, "b")
        yield handle


def address(node, port):
    return json.loads(run("ip", "-n", node.name, "-j", "-4", "address", "show", port).stdout)[0]["addr_info"][0][
        "local"
    ]


def lan_port(node):
    return next(name for name in node.ports() if name.startswith("lan"))


def route_by(net, router):
    gateway = address(net[router], lan_port(net[router]))
    net["a"].ip(*(f"route replace 192.0.2.{n}/32 via {gateway}" for n in (5, 6)))
    eventually(lambda: net["a"].next_hops(70) == net["a"].next_hops(3) == [router])


def stream(net, group="232.1.1.1"):
    return Stream(group, net["a"], {name: net[name] for name in ("e/edge0", "f/edge0")})


@contextmanager
def dropping(net, *routers, oam=0):
    """The switch drops 5% of the streams for these routers, and `oam` percent of all OAM. Yields its counts."""
    switch, chance = Node(Lab(net.name).topology.namespaces[SWITCH]), "numgen random mod 100 <"
    rules = [f"ether type 0x8847 @nh,74,6 5 {chance} {oam} counter drop", f"udp dport 8011 {chance} {oam} counter drop"]
    rules += [f"ether type 0x8847 {each} accept" for each in JOIN_MESSAGES]
    for name in routers:
        mac = net[name].link(lan_port(net[name]))["address"]
        rules.append(f"ether daddr {mac} ether type 0x8847 @nh,74,6 != 5 {chance} 5 counter drop")
    chain = "\n".join(["type filter hook forward priority 0;", *rules])
    switch.run("nft", "-f", "-", input=f"table bridge loss {{\nchain forward {{\n{chain}\n}}\n}}\n")

    def counts():
        listed = switch.run("nft", "list", "table", "bridge", "loss").stdout
        return dict(zip(("requests", "replies", *routers), map(int, re.findall(r"packets (\d+)", listed)), strict=True))

    try:
        yield counts
    finally:
        switch.run("nft", "delete", "table", "bridge", "loss")


class Measuring(ExitStack):
    """What `loss --watch` is told. It is counting once this is made."""

    def __init__(self, node, flow):
        super().__init__()
        sock = self.enter_context(node.socket(socket.AF_UNIX))
        sock.settimeout(20 * PATIENCE)
        with node.entered():
            sock.connect(runtime.path("agent.sock"))
        sock.sendall(json.dumps({"command": "loss", "flow": flow, "watch": True}).encode() + b"\n")
        self._lines = self.enter_context(sock.makefile("rb"))
        start = self.until(lambda report: report["seconds"] and None not in missed(report).values())
        self.void_at_start = start["void_seconds"]  # on a busy machine, a router may miss the first reading

    def until(self, condition):
        give_up = time.monotonic() + 30 * PATIENCE
        while not condition(report := json.loads(self._lines.readline())["report"]):
            assert time.monotonic() < give_up, report
        return report


def lost_on(report):
    return {link["from"] + link["to"]: link["lost"] for link in report["links"] if link["lost"]}


def missed(report):
    return {bfer["name"]: bfer["lost"] for bfer in report["bfers"]}


def leases(node):
    return dict(re.findall(r'\nbier_loss_leases{bfir="(\w+)"} (\d+)', node.http("/metrics")[1]))


def test_pages_measure_four_flows_at_most(net):
    """It comes first, so that no other test's leases have to run out."""
    statuses = [net["a"].http(f"/page/loss?flow={flow}")[0] for flow in ("tv", "twin", "six", "p1", "p2", "tv")]
    assert statuses == [200, 200, 200, 200, 503, 200]
    eventually(lambda: leases(net["d"]) == {"a": "6", "f": "1"})


@pytest.fixture
def path(net, request):
    def attach(mode):
        for name in "ad":
            net[name].ask("attach", ports=net.core_ports[name], mode=mode)

    attach("tc" if request.param == "tc" else "auto")
    yield request.param
    attach("auto")


@pytest.mark.parametrize(
    ("flow", "group", "path"), [("tv", "232.1.1.1", "xdp"), ("six", "ff3e::8000:1", "tc")], indirect=["path"]
)
def test_loss_is_exact_with_two_sets_on_lans_while_oam_is_lost(net, flow, group, path):
    before = {name: net[name].counters()["forwarded_by"][path] for name in "ad"}
    with (
        dropping(net, "b", "e", oam=10) as counts,
        Measuring(net["a"], flow) as measuring,
        Measuring(net["a"], group) as second_user,
        stream(net, group) as packets,
    ):
        for _ in range(2):
            packets.send_through_loss(1000)
            report = measuring.until(lambda report: report["packets"] >= packets.sent)
        assert lost_on(second_user.until(lambda report: report["packets"] >= packets.sent)) == lost_on(report)
        packets.collect()
        dropped, outcome = counts(), packets.outcome()
    assert dropped["requests"] + dropped["replies"] > 0
    assert (report["packets"], report["void_seconds"]) == (packets.sent, measuring.void_at_start)
    assert lost_on(report) == {"ab": dropped["b"], "de": dropped["e"]}
    assert {link["to"]: link["sent"] for link in report["links"]}["b"] == 2 * packets.sent
    assert (missed(report)["e"], missed(report)["f"]) == (outcome["e/edge0"][0], outcome["f/edge0"][0])
    assert sorted(fault["router"] + fault["next_hop"] for fault in report["faults"]) == ["ab", "de"]
    assert all(net[name].counters()["forwarded_by"][path] > count + 1000 for name, count in before.items())


def test_flows_that_share_all_but_their_group_stay_apart(net):
    with Measuring(net["a"], "tv") as tv, Measuring(net["a"], "twin") as twin:
        with dropping(net, "f") as counts, stream(net, "232.1.1.2") as lossy:
            lossy.send_through_loss(300)
            dropped = counts()["f"]
        with stream(net) as whole:
            whole.send(50)
        assert lost_on(twin.until(lambda report: report["packets"] == lossy.sent)) == {"df": dropped}
        assert tv.until(lambda report: report["packets"] >= 50)["ok"] and tv.until(bool)["packets"] == 50


def test_a_learned_flow_stays_exact_while_another_receiver_comes_and_goes(net):
    def receivers(report):
        return [bfer["name"] for bfer in report["bfers"] if bfer["state"] == "counted"]

    group = "239.1.1.1"
    with dropping(net, "e") as counts, Stream(group, net["a"], {"e/edge0": net["e/edge0"]}) as packets:
        eventually(lambda: group in [flow["name"] for flow in net["a"].ask("show", what="flows")["flows"]])
        with Measuring(net["a"], group) as measuring:
            with Stream(group, net["a"], {"f/edge0": net["f/edge0"]}):
                measuring.until(lambda report: packets.send_through_loss(100) or receivers(report) == ["f", "e"])
            measuring.until(lambda report: packets.send_through_loss(100) or receivers(report) == ["e"])
            report = measuring.until(lambda report: report["packets"] >= packets.sent)
        assert lost_on(report) == {"de": counts()["e"]} and missed(report).get("f", 0) == 0
    assert (report["packets"], report["void_seconds"], len(report["faults"])) == (
        packets.sent,
        measuring.void_at_start,
        1,
    )


def test_a_group_is_measured_whole_when_a_receiver_names_one_of_its_sources(net):
    def flows():
        return [flow["name"] for flow in net["a"].ask("show", what="flows")["flows"] if flow["group"] == group]

    group, anyone = "239.1.1.2", {"e/edge0": net["e/edge0"]}
    with net["c"].socket(socket.AF_INET, socket.SOCK_DGRAM) as choosy, Stream(group, net["a"], anyone) as named:
        choosy.setsockopt(0, ADD_SOURCE_MEMBERSHIP, b"".join(map(socket.inet_aton, (group, "0.0.0.0", "192.0.2.1"))))
        eventually(lambda: flows() == [group, f"192.0.2.1,{group}"])
        with (
            Measuring(net["a"], f"*,{group}") as others,
            Measuring(net["a"], f"192.0.2.1,{group}"),
            Measuring(net["a"], group) as whole,
            dropping(net, "e") as counts,
            net["a"].socket(socket.AF_INET, socket.SOCK_DGRAM) as other,
        ):
            other.bind((address(net["a"], lan_port(net["a"])), 0))
            other.setsockopt(
                0, socket.IP_MULTICAST_IF, bytes(8) + net["a"].link("bier0")["ifindex"].to_bytes(4, "little")
            )
            for _ in range(30):
                other.sendto(b"", (group, 9))
            named.send_through_loss(300)
            report = whole.until(lambda report: report["packets"] >= named.sent + 30)
            assert lost_on(report) == {"de": counts()["e"]} and missed(report) == {"c": 0, "e": counts()["e"]}
            assert others.until(lambda report: report["packets"] >= 30)["packets"] == 30
    sent = {link["to"]: link["sent"] for link in report["links"]}
    assert (sent["c"], sent["e"], report["packets"]) == (named.sent, named.sent + 30, named.sent + 30)
    assert (report["flow"], len(report["flows"]), report["void_seconds"]) == (group, 2, whole.void_at_start)


def test_watch_redraws_until_it_is_interrupted(net):
    with net["a"].background(*BIERCTL, "loss", "one", "--watch", stdout=PIPE) as process:
        assert "Ctrl-C" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.stdout.read().endswith("there was nothing to lose.\n") and process.wait() == 0


def test_what_cannot_be_measured_is_refused(net):
    for flow, words in [("any", "same entropy as the flow from 192.0.2.1"), ("back", "at 'f'"), ("tw1n", "'twin'")]:
        assert words in net["a"].bierctl("loss", flow, status=2).stderr


def test_a_reload_a_restart_and_a_change_of_path_are_no_loss(net):
    original = net.config.read_text()
    with Measuring(net["a"], "tv") as measuring, stream(net) as packets, packets.running():
        try:
            tables = tomllib.loads(original)
            for receivers in (["e", "f"], ["c", "e", "f"]):
                tables["flows"]["tv"]["to"] = receivers
                net.config.write_text(tomli_w.dumps(tables))
                net["a"].ask("reload")
            measuring.until(lambda report: report["seconds"] > 2.5)
            tables["sub-domains"].append({"id": 1, "label-base": 30000})
            net.config.write_text(tomli_w.dumps(tables))
            assert all(net[name].ask("reload")["recompiled"] for name in "ad")
        finally:
            net.config.write_text(original)
        route_by(net, "c")
        net["d"].signal_agent(signal.SIGKILL)
        net["d"].bierctl("attach", "to-b")
        route_by(net, "b")
        voided = measuring.until(lambda report: report["void_seconds"] >= 2)
        report = measuring.until(lambda report: report["packets"] > voided["packets"] and report["ok"])
    assert not lost_on(report) and missed(report) == dict.fromkeys("cef", 0) and "left out" in report["verdict"][-1]


def test_the_command_the_metrics_and_the_page_name_a_lossy_link(net):
    def metric(name):
        return float(re.search(rf"\n{re.escape(name)} (\S+)", net["f"].http("/metrics")[1])[1])

    eventually(lambda: metric('bier_flow_measured_seconds_total{flow="back"}'))
    relay = Popen([*BIERCTL, "lab", "--name", net.name, "page", "f"], stdout=PIPE, text=True)
    with (
        dropping(net, "d") as counts,
        Stream("232.1.1.4", net["f"], {"c": net["c"]}) as packets,
        relay as page,
        Browser() as browser,
    ):
        browser.callback(page.terminate)
        browser.open(re.search(r"http://\S+", page.stdout.readline())[0])
        with net["f"].background(*BIERCTL, "loss", "back", "-w", "1", stdout=PIPE) as command:
            while command.poll() is None:
                packets.send_through_loss(100)
            assert command.returncode == 1 and "on the link from f to d; that affects c." in command.stdout.read()
        browser.wait_for("#verdict.bad", "on the link from f to d")
        assert browser.each(".node", "e.dataset.router") == ["f", "d", "c"] and not browser.errors
        eventually(lambda: metric('bier_flow_link_packets_total{flow="back",from="f",to="d"}') == packets.sent)
        assert metric('bier_flow_link_lost_total{flow="back",from="f",to="d"}') == counts()["d"]
        assert metric('bier_flow_bfer_lost_total{bfer="c",flow="back"}') == counts()["d"]
    run("promtool", "check", "metrics", input=net["f"].http("/metrics")[1])


def test_leases_run_out_when_the_bfir_dies_or_nobody_looks(net):
    assert "f" in leases(net["d"])
    net["f"].signal_agent(signal.SIGKILL)
    eventually(lambda: not leases(net["d"]), 30)
