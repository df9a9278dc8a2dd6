"""Routers that each know only themselves, over a real FRR. The tests share one lab, and leave it healthy."""

import json
import os
import re
import signal
import tomllib
from pathlib import Path

import pytest

from bierctl.agent.ospfd import doctor_checks
from bierctl.domain.load import parse_domain
from bierctl.errors import BierctlError
from bierctl.lab import frr
from tests.support.frames import pcap
from tests.support.net import ROOT, drain, eventually, is_running, lab, run
from tests.support.streams import Stream

ROUTERS = ("ams", "bru", "lon", "fra", "waw")
# Labels are compiled in. So that no more is compiled, these and the changed ones are those of a distant router.
SIXTH = """
ospf = {}
sub-domains = [{ bsl = 64, label-base = 11000 }, { id = 1, label-base = 11500 }]
routers.rix = { prefix = "192.0.2.6", bfr-id = { 0 = 6 } }
"""


def scopes():
    """Only FRR 10 takes an advertisement in area scope."""
    ospfd = frr.DAEMONS / "ospfd"
    major = int(re.search(r"version (\d+)", run(ospfd, "--version").stdout)[1]) if ospfd.exists() else 0
    return ["as", "area"] if major >= 10 else ["as"]


@pytest.fixture(scope="module", params=scopes())
def net(request):
    example = (ROOT / "examples/ospf.toml").read_text() + f'\n[ospf]\nscope = "{request.param}"\n'
    with lab(example.replace("links = [", 'ip-routers = ["rix"]\nlinks = [["waw", "rix"], ')) as handle:
        handle.scope = request.param
        handle["rix"].ip("link set to-waw down")
        handle.homes = {name: handle.config.parent / f"frr-{number}" for number, name in enumerate([*ROUTERS, "rix"])}
        handle.configurations = {name: vtysh(handle.homes[name], "show running-config") for name in ROUTERS}
        await_health(handle)
        yield handle
        for name in ROUTERS:
            assert is_running(pid_of(handle.homes[name]))
            assert "Received signal" not in (handle.homes[name] / "ospfd.log").read_text()
            assert vtysh(handle.homes[name], "show running-config") == handle.configurations[name]


@pytest.fixture(scope="module")
def rix(net):
    """A sixth router, whose only link is down."""
    node, file = net["rix"], net.config.with_name("rix.toml")
    file.write_text(SIXTH.replace("ospf = {}", f'ospf.scope = "{net.scope}"'))
    node.env["BIERCTL_CONFIG"] = str(file)
    node.ip("address add 192.0.2.6/32 dev lo")
    node.bierctl("attach", "to-waw")
    return node


def vtysh(home, *commands):
    return run(
        "vtysh", "--vty_socket", home, "-d", "ospfd", *(word for each in commands for word in ("-c", each))
    ).stdout


def pid_of(home):
    return int((home / "ospfd.pid").read_text())


def known(node):
    return {router["name"]: router for router in node.ask("show", what="routers")["routers"]}


def is_settled(node):
    report = node.ask("show", what="routers")
    return report["ospf"]["advertised"] and not any(router["held"] for router in report["routers"])


def await_health(net):
    """Pings work before the ring is closed, but routes are then still about to change."""
    eventually(lambda: sorted(net["ams"].next_hops(70)) == ["bru", "lon"], 40)
    await_routers(net)


def await_routers(net):
    eventually(lambda: all(set(known(net[name])) == set(ROUTERS) and is_settled(net[name]) for name in ROUTERS), 40)
    eventually(lambda: net["ams"].ask("ping", count=1, timeout=0.3)["ok"] and net["ams"].ask("monitor")["ok"], 30)


def tv1(net):
    return Stream("232.1.1.1", net["ams/eth1"], {host: net[host] for host in ("lon/eth1", "fra/eth1", "waw/eth1")})


def metric(node, series):
    return float(re.search(rf"^{re.escape(series)} (\S+)", node.http("/metrics")[1], re.MULTILINE)[1])


def edit(node, old, new):
    file = Path(node.env["BIERCTL_CONFIG"])
    assert file.read_text().count(old) == 1
    file.write_text(file.read_text().replace(old, new))
    node.ask("reload")


def test_each_router_knows_only_itself_and_learns_the_rest(net):
    for name in ROUTERS:
        assert list(tomllib.loads(Path(net[name].env["BIERCTL_CONFIG"]).read_text())["routers"]) == [name]
        assert net[name].ask("status")["warnings"] == []
    facts = {
        name: (router["source"], [(each["bfr_id"], each["label_base"]) for each in router["sub_domains"]])
        for name, router in known(net["lon"]).items()
    }
    assert facts == {
        "ams": ("ospf", [(1, 11000), (1, 11500)]),
        "bru": ("ospf", [(None, 12000), (None, 12500)]),
        "lon": ("file", [(3, 13000), (None, 13500)]),
        "fra": ("ospf", [(70, 14000), (4, 14500)]),
        "waw": ("ospf", [(5, 15000), (300, 15500)]),
    }
    assert re.search(
        r"^waw +192.0.2.5 +1 +300 +15500 +ospf$", net["lon"].bierctl("show", "routers").stdout, re.MULTILINE
    )
    assert (metric(net["lon"], "bier_ospf_routers"), metric(net["lon"], "bier_ospf_advertised")) == (4, 1)


def test_ping_trace_and_monitors_use_the_learned_names(net):
    ams = net["ams"]
    for sub_domain, names in ((0, {3: "lon", 5: "waw", 70: "fra"}), (1, {4: "fra", 300: "waw"})):
        report = ams.json("ping", "-c", 1, "--sub-domain", sub_domain)
        assert {each["bfr_id"]: each["name"] for each in report["targets"] if each["received"]} == names
    hops = [hop["router"] for hop in ams.json("trace", "waw")["hops"]]
    assert hops in (["bru", "fra", "waw"], ["lon", "fra", "waw"])
    (monitor,) = ams.ask("monitor")["monitors"]
    assert {each["name"]: each["state"] for each in monitor["bfers"]} == {"lon": "up", "fra": "up", "waw": "up"}


def test_flows_cross_two_sets_in_both_sub_domains(net):
    second = Stream(
        "232.1.1.2", net["ams/eth1"], {h: net[h] for h in ("fra/eth1", "waw/eth1")}, {"lon/eth1": net["lon/eth1"]}
    )
    with tv1(net) as first, second:
        first.send(200)
        second.send(200)
        assert first.outcome() == {"lon/eth1": (0, 0), "fra/eth1": (0, 0), "waw/eth1": (0, 0)}
        assert second.outcome() == {"fra/eth1": (0, 0), "waw/eth1": (0, 0), "lon/eth1": (200, 0)}


def test_a_join_is_followed_across_sets(net):
    hosts = {host: net[host] for host in ("fra/eth1", "waw/eth1")}
    with Stream("239.1.2.3", net["ams/eth1"], hosts) as stream:
        eventually(
            lambda: [f["bfr_ids"] for f in net["ams"].ask("show", what="flows")["flows"] if f["learned"]] == [[5, 70]]
        )
        delivered = net["lon"].counters()["delivered"]
        stream.send(200)
        assert (set(stream.outcome().values()), net["lon"].counters()["delivered"]) == ({(0, 0)}, delivered)


def test_loss_counts_on_every_link_by_the_learned_names(net):
    with tv1(net) as stream, stream.running():
        report = net["ams"].ask("loss", flow="tv1", seconds=1)
    links = {(link["from"], link["to"]): link for link in report["links"]}
    assert {("ams", "lon"), ("fra", "waw")} < links.keys()
    assert all(link["sent"] > 0 and link["lost"] == 0 for link in links.values()), links


def test_restarting_agents_loses_nothing(net):
    with tv1(net) as stream:
        with stream.running():
            for name, number in (("fra", signal.SIGKILL), ("ams", signal.SIGTERM)):
                net[name].signal_agent(number)
                eventually(lambda name=name: known(net["lon"])[name]["held"])
                net[name].bierctl("attach", *net.core_ports[name])
            await_health(net)
        assert stream.sent > 100 and set(stream.outcome().values()) == {(0, 0)}


def test_killing_ospfd_loses_nothing_while_the_kernel_keeps_the_routes(net):
    """zebra takes a dead ospfd's routes away and its neighbours follow, so static ones stand in."""
    home, routes = net.homes["fra"], {}
    for name in ROUTERS:
        routes[name] = [
            f"{route['dst']} metric 1"
            for route in json.loads(net[name].run("ip", "-j", "route", "show", "proto", "ospf").stdout)
            if route["dst"].startswith("192.0.2.")
        ]
        for route in routes[name]:
            (way,) = json.loads(net[name].run("ip", "-j", "route", "get", route.split()[0]).stdout)
            net[name].ip(f"route add {route} via {way['gateway']} dev {way['dev']}")
    try:
        with tv1(net) as stream:
            with stream.running():
                os.kill(pid_of(home), signal.SIGKILL)
                eventually(lambda: known(net["ams"])["waw"]["held"] and known(net["waw"])["ams"]["held"])
                assert "ospfd does not run here" in net["fra"].ask("status")["warnings"][0]
                frr.start_daemon(net["fra"].name, home, "ospfd", "-a")
                await_routers(net)
            assert stream.sent > 100 and set(stream.outcome().values()) == {(0, 0)}
    finally:
        for name in ROUTERS:
            net[name].ip(*(f"route del {route}" for route in routes[name]))
    await_health(net)


def test_a_changed_label_base_is_followed_and_tshark_reads_the_advertisement(net, tmp_path):
    ams, capture = net["ams"], tmp_path / "ospf.pcap"
    with net["waw"].tap("to-fra") as tap:
        edit(net["bru"], "0 = 12000\n1 = 12500", "0 = 15000\n1 = 15500")
        eventually(lambda: known(net["waw"])["bru"]["sub_domains"][0]["label_base"] == 15000)
        capture.write_bytes(
            pcap([frame for frame in drain(tap) if (15000).to_bytes(3) + b"\x10" in frame and b"bru" in frame][:1])
        )
    copies = ams.counters()["copies_sent"]["bru"]
    eventually(lambda: all(ams.ask("ping", count=1, entropy=entropy, timeout=0.3)["ok"] for entropy in range(8)))
    assert ams.counters()["copies_sent"]["bru"] > copies
    text = run("tshark", "-r", capture, "-V", "-O", "ospf").stdout
    assert "Malformed" not in text and "[incorrect" not in text
    for line in (
        {"as": "Opaque LSA, AS-local scope (11)", "area": "Opaque LSA, Area-local scope (10)"}[net.scope],
        "Extended Prefix Opaque LSA (7)",
        "Prefix: 192.0.2.2/32",
        "Node Flag: Set",
    ):
        assert line in text
    # This tshark finds the sub-TLVs, and shows those that it does not know as bytes.
    assert re.findall(r"TLV Value: (\w+)", text)[:2] == [
        "0000000000000000000a0008ff003a9810000000",
        "0100000000000000000a0008ff003c8c30000000",
    ]


def test_a_sixth_router_comes_claims_another_s_bfr_id_and_goes(net, rix):
    ams = net["ams"]

    def answers(target, timeout=0.3, **more):
        return ams.ask("ping", targets=[target], count=1, timeout=timeout, **more)["ok"]

    rix.ip("link set to-waw up")
    eventually(lambda: "Full" in vtysh(net.homes["rix"], "show ip ospf neighbor"), 30)
    eventually(lambda: "rix" in known(ams) and answers("rix"), 10)

    edit(rix, "{ 0 = 6 }", "{ 0 = 5, 1 = 600 }")  # waw's, and one in a set that nobody has yet
    clash = "rix (192.0.2.6) and waw (192.0.2.5) both advertise BFR-id 5 in sub-domain 0, so neither has it"
    eventually(lambda: clash in ams.ask("status")["warnings"] and answers("rix", sub_domain=1), 60)
    assert (ams.next_hops(5), answers("fra", 10), answers("waw", 10, sub_domain=1)) == ([], True, True)
    assert metric(ams, 'bier_ospf_conflicts{reason="duplicate_bfr_id"}') == 1

    rix.ip("link set to-waw down")
    await_health(net)
    assert metric(ams, 'bier_ospf_conflicts{reason="duplicate_bfr_id"}') == 0


def test_an_ospfd_that_starts_after_us_is_told_what_it_lacks_and_never_crashed(net, rix):
    home = net.homes["rix"]

    def restart(*options):
        os.kill(pid := pid_of(home), signal.SIGKILL)
        eventually(lambda: not is_running(pid))
        logs = [each.name for each in home.glob("ospfd.*/")]
        assert logs and not any(Path("/var/tmp/frr", each).exists() for each in logs)
        frr.start_daemon(rix.name, home, "ospfd", *options)

    def is_told(words):
        eventually(lambda: any(words in warning for warning in rix.ask("status")["warnings"]))
        assert words in failures()

    def failures():
        with rix.entered():
            checks = doctor_checks(parse_domain(Path(rix.env["BIERCTL_CONFIG"]).read_bytes())).values()
            return " ".join(str(error) for error in map(failure_of, checks) if error)

    restart()
    is_told("add -a to ospfd_options")
    (home / "ospfd.conf").write_text("")
    restart("-a")
    is_told("no `router ospf`")
    vtysh(home, "configure", "router ospf")
    is_told("add `capability opaque`")
    vtysh(home, "configure", "no router ospf", "router ospf", "capability opaque")
    is_told("a connection crashes it; restart FRR")
    restart("-a")
    vtysh(home, "configure", "router ospf", "capability opaque")
    if net.scope == "area":
        is_told("ospfd has no area")
        vtysh(home, "configure", "interface lo", "ip ospf area 0")
    eventually(lambda: is_settled(rix))
    assert "Received signal" not in (home / "ospfd.log").read_text()

    doctor = rix.bierctl("doctor", status=2).stdout
    assert "open to the network on 0.0.0.0" in doctor
    rix.run("sh", "-c", re.search(r"nft '.*'", doctor)[0])
    assert (failures(), is_settled(rix)) == ("", True)


def failure_of(check):
    try:
        check()
    except BierctlError as error:
        return error
    return None
