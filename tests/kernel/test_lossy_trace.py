"""`trace -c` on links that really lose packets, and a domain with another vendor's router in it."""

import signal
import subprocess

import pytest

from tests.kernel.test_faults import found
from tests.support.net import BIERCTL, eventually, lab

MIXED = """
oam = { admin-down-grace = 1 }
flows.tv = { group = "232.1.1.1", from = "a", to = "all" }
monitors.tv = { flow = "tv", interval-ms = 100, multiplier = 10 }
lab.links = [["a", "f"], ["f", "c"]]

[routers]
a = { prefix = "192.0.2.1", bfr-id = 1 }
f = { prefix = "192.0.2.2", bfr-id = 2, oam = false }
c = { prefix = "192.0.2.3", bfr-id = 3 }
"""


def by_router(result):
    return {hop["router"]: hop for hop in result["hops"]}


def test_a_lossy_link_is_named(builtin):
    with builtin.fault("lossy", "bru", "fra", "--percent", 20):
        result = builtin["ams"].json("trace", "fra,vie,mad", "-c100", status=1)
    assert found(result) == [("lossy-link", "bru", "fra", [2, 3])]
    hops = by_router(result)
    assert hops["fra"]["loss"] == (100 - hops["fra"]["received"]) / 100 > 0
    assert {(hop["sent"], hop["reply_loss"]) for hop in hops.values()} == {(100, 0)}
    assert {hops[name]["received"] for name in ("bru", "mad")} == {100}


@pytest.mark.parametrize("mode", ["udp", "bier"])
def test_lost_replies_are_no_lossy_link(builtin, mode):
    with builtin.fault("lossy", "fra", "bru", "--percent", 30):
        result = builtin["ams"].ask("trace", targets=["fra"], count=80, reply_mode=mode)
    assert found(result) == [("lossy-replies", "fra", "bru", [2])]
    assert by_router(result)["fra"]["loss"] == 0


def test_a_link_that_is_narrower_than_it_is_advertised(builtin):
    with builtin.fault("mtu", "fra", "vie", "--mtu", 1400):
        result = builtin["ams"].ask("trace", targets=["vie"], count=1, timeout=0.5)
    assert (found(result), result["faults"][0]["mtu"]) == ([("mtu", "fra", "vie", [3])], 1400)


def test_the_rate_limit_is_counted_as_the_kernel_counts_it():
    with lab(MIXED.replace("admin-down-grace = 1", "rate-limit = 50").replace(", oam = false", "")) as limited:
        result = limited["a"].ask("trace", count=200, interval=0.002, timeout=2)
        assert (result["faults"], result["ok"]) == ([], True)
        for name, hop in by_router(result).items():
            assert (hop["loss"], hop["reply_loss"], hop["rate_limited"]) == (0, 0, 200 - hop["received"])
            assert 0 < hop["rate_limited"] <= limited[name].counters()["drops"]["oam_rate_limit"]


def test_watch_redraws_until_it_is_interrupted(builtin):
    with builtin["ams"].background(*BIERCTL, "trace", "--watch", "fra", stdout=subprocess.PIPE) as watch:
        for _ in range(2):
            next(line for line in watch.stdout if "Ctrl-C ends this" in line)
        watch.send_signal(signal.SIGINT)
        last = watch.stdout.read().rpartition("BIER TRACE")[2]
    sent, received = next(line for line in last.splitlines() if "─ fra" in line).split()[4:6]
    assert (watch.returncode, sent) == (0, received) and int(sent) > 0


def test_a_domain_with_a_foreign_router():
    with lab(MIXED) as mixed:
        head = mixed["a"]

        def watched():
            (bfer,) = head.ask("monitor")["monitors"][0]["bfers"]
            return bfer

        assert [(row["name"], row["received"]) for row in head.ask("ping", count=1)["targets"]] == [("c", 1)]
        assert not head.ask("ping", targets=["f"], count=1, timeout=0.1)["ok"]
        result = head.ask("trace", flow="tv", count=5)
        assert [(hop["router"], hop["received"]) for hop in result["hops"]] == [("f", 0), ("c", 5)]
        assert (result["notes"], result["ok"]) == ([], True)
        eventually(lambda: watched()["state"] == "up")

        mixed["c"].signal_agent(signal.SIGTERM)
        diagnosis = eventually(lambda: watched()["diagnosis"])
        events = head.json("monitor", status=1)["monitors"][0]["events"]
        assert [event["state"] for event in events][-2:] == ["admin-down", "down"]
        assert "the stretch from a through f to the next router" in diagnosis["message"]
