"""Ping, trace and real multicast across labs."""

import json
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE

import pytest

from tests.support.net import BIERCTL, changes, eventually
from tests.support.streams import Stream

BFERS = {"fra": 2, "vie": 3, "mad": 4, "lis": 300}


def answered(result):
    return {each["name"]: (each["sent"], each["received"], each["duplicates"]) for each in result["targets"]}


def test_every_core_port_replicates_in_native_xdp(builtin):
    ports = [port for name in builtin.routers for port in builtin[name].ports().values() if port["role"] == "core"]
    assert [(port["mode"], port["copies"]) for port in ports] == [("native", "xdp")] * 16
    assert [builtin[name].ask("status")["warnings"] for name in builtin.routers] == [[]] * 8


@pytest.mark.parametrize(
    "options",
    ["", "--reply-mode bier", "--draft 01", "--draft 08 --timestamp ptp", "--responders 1", "-s 1376 --entropy 1"],
)
def test_ping_reaches_every_bfer(builtin, options):
    result = builtin["ams"].json("ping", "-c2", "-i0.01", *options.split())
    assert answered(result) == dict.fromkeys(BFERS, (2, 2, 0))
    assert {each["name"]: each["bfr_id"] for each in result["targets"]} == BFERS
    assert all(
        0 < each["rtt_ms"]["min"] <= each["rtt_ms"]["avg"] <= each["rtt_ms"]["max"] for each in result["targets"]
    )
    assert all(abs(each["one_way_ms"]["avg"]) < 5000 for each in result["targets"])


def test_ping_from_the_far_end_to_itself_and_with_a_short_ttl(builtin):
    assert answered(builtin["lis"].json("ping", "-c1", "ams,lis")) == {"ams": (1, 1, 0), "lis": (1, 1, 0)}
    with builtin["ams"].background(*BIERCTL, "ping", "vie", "-c1", "-t1", "-W15", stdout=PIPE) as process:
        assert any("From bru: seq=1 code=5 TTL expired" in line for line in process.stdout)
        process.send_signal(signal.SIGINT)
        process.stdout.read()
        assert process.wait() == 1


def test_one_way_probes_are_counted_at_the_far_end(builtin):
    before = builtin["lis"].counters()
    builtin["ams"].bierctl("ping", "lis", "-c3", "-i0", "--reply-mode", "none")
    eventually(lambda: changes(before, builtin["lis"].counters()).get("one_way_requests.ams") == 3)


def test_ping_ends_with_its_table_on_ctrl_c(builtin):
    with builtin["ams"].background(*BIERCTL, "ping", "vie", "-i60", stdout=PIPE) as process:
        assert (
            process.stdout.readline() == "BIER PING vie from ams: sub-domain 0, BSL 256, 1 set, entropy 0, 120 bytes\n"
        )
        assert re.fullmatch(r"reply from vie \(BFR-id 3\): seq=1 code=3 time=[\d.]+ ms\n", process.stdout.readline())
        process.send_signal(signal.SIGINT)
        lines = process.stdout.read().splitlines()
        assert process.wait() == 0
    assert lines[1] == "--- vie BIER ping statistics ---"
    assert lines[2].startswith("1 reply expected, 1 received, 0% loss")
    assert lines[4].split()[:6] == ["vie", "3", "1", "1", "0%", "0"]


def test_concurrent_pings_keep_to_their_own_replies(builtin):
    def ping(target):
        return answered(builtin["ams"].ask("ping", targets=[target], count=20, interval=0.005))

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(ping, [*BFERS] * 2)) == [{name: (20, 20, 0)} for name in BFERS] * 2


@pytest.mark.parametrize("options", ["", "--reply-mode bier", "--draft 01", "--draft 08"])
def test_trace_of_the_builtin_lab(builtin, options):
    result = builtin["ams"].json("trace", *options.split())
    hops = {(hop["ttl"], hop["router"].replace("lyo", "par"), *hop["bfr_ids"]) for hop in result["hops"]}
    assert hops == {
        *[(1, "bru", 2, 3, 4), (2, "fra", 2, 3), (3, "vie", 3), (2, "par", 4), (3, "mad", 4)],
        *[(1, "bru", 300), (2, "par", 300), (3, "mad", 300), (4, "lis", 300)],
    }
    assert (result["reached"], result["faults"]) == ([2, 3, 4, 300], [])


@pytest.mark.parametrize(
    "command",
    ["status", "show bift", "show neighbors", "show flows", "show counters", "monitor", "doctor", "trace --dot"],
)
def test_reports_as_text_and_as_json(builtin, command):
    expected = {
        "doctor": "verifier accepts",
        "show flows": "232.1.1.1",
        "monitor": "3 of 3 up",
        "trace --dot": "digraph",
    }
    eventually(lambda: builtin["ams"].ask("monitor")["ok"])
    assert expected.get(command, "bru") in builtin["ams"].bierctl(*command.split()).stdout
    assert command == "trace --dot" or builtin["ams"].json(*command.split())


@pytest.mark.parametrize("sub_domain", [0, 5])
def test_a_lan_and_two_sub_domains(lan, sub_domain):
    bfr_ids = [2, 3, 4, 5] if sub_domain == 0 else [5, 41, 100]
    assert lan["a"].ports()["lan"]["copies"] == "xdp"
    for mode in ("udp", "bier"):
        result = lan["a"].json("ping", "-c1", "--sub-domain", sub_domain, "--reply-mode", mode)
        assert [(each["bfr_id"], each["received"], each["duplicates"]) for each in result["targets"]] == [
            (i, 1, 0) for i in bfr_ids
        ]
    assert lan["a"].json("trace", "--sub-domain", sub_domain)["reached"] == bfr_ids


def test_allow_from(lan):
    before = lan["b"].counters()
    lan["e"].bierctl("ping", "b", "-c1", "-W0.3", status=1)
    assert eventually(lambda: changes(before, lan["b"].counters()).get("drops.oam_not_allowed")) == 1


@pytest.mark.parametrize("sender", ["ams", "ams/edge0"])
@pytest.mark.parametrize("group", ["232.1.1.1", "ff3e::8000:1"])
def test_10000_datagrams_arrive_exactly_once(builtin, group, sender):
    receivers = {name: builtin[name] for name in ("vie", "vie/edge0", "mad", "lis", "lis/edge0")}
    others = {name: builtin[name] for name in ("bru", "fra", "par")}
    with Stream(group, builtin[sender], receivers, others) as stream:
        stream.send(10000)
        assert stream.outcome() == dict.fromkeys(receivers, (0, 0)) | dict.fromkeys(others, (10000, 0))


def test_lab_exec_passes_on_the_status_and_sets_the_config(builtin):
    done = builtin.command(
        "exec", "vie", "--", "sh", "-c", "echo $BIERCTL_CONFIG; bierctl status --json; exit 7", status=7
    )
    path, _, status = done.stdout.partition("\n")
    assert (path, json.loads(status)["router"]["name"]) == (str(builtin.config), "vie")
    assert "did you mean 'vie'" in builtin.command("exec", "vy e", "--", "true", status=2).stderr
    assert "no such command" in builtin.command("exec", "vie", "--", "no-such", status=2).stderr
    assert "a lab is up already" in builtin.command("up", status=2).stderr
    assert builtin["ams"].run("ping", "-c1", "192.0.2.8")
