"""What the lab can play: lossy wires, IP routers and another vendor's router; and its way to a router's page."""

import json
import signal
import socket
import subprocess
from os import environ
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.support.net import BIERCTL, drain, eventually, lab
from tests.support.streams import Stream

DOMAIN = """
lab = { ip-routers = ["isp"], links = [["a", "other"], ["other", "b"], ["b", "isp"], ["isp", "m4"], ["isp", "m6"]] }
[routers]
a = { prefix = "192.0.2.1", bfr-id = 1 }
other = { prefix = "192.0.2.2", bfr-id = 2, oam = false }
b = { prefix = "192.0.2.3", bfr-id = 3 }
m4 = { prefix = "198.51.100.4" }
m6 = { prefix = "2001:db8::6" }
[flows]
tv = { group = "232.1.1.1", from = "a", to = ["other", "b"] }
"""


@pytest.fixture(scope="module")
def parts():
    with lab(DOMAIN) as handle:
        yield handle


def arrivals(sender, receiver, address, sizes, source=None):
    """The sizes of the IP packets that arrive, of those sent before a last small one that is sent until it does."""
    family, overhead = (socket.AF_INET6, 48) if ":" in address else (socket.AF_INET, 28)
    with sender.socket(family, socket.SOCK_DGRAM) as out, receiver.socket(family, socket.SOCK_DGRAM) as into:
        into.bind((address, 0))
        if source:
            out.setsockopt(socket.IPPROTO_IP, socket.IP_TRANSPARENT, 1)
            out.bind((source, 0))
        found = []
        with sender.socket(family, socket.SOCK_DGRAM) as marker:

            def flush(mark):
                marker.sendto(mark, into.getsockname())
                found.extend(drain(into))
                return mark in found

            eventually(lambda: flush(b"first"))
            for size in sizes:
                out.sendto(bytes(size - overhead), into.getsockname())
            eventually(lambda: flush(b"last"))
    return [len(data) + overhead for data in found if data not in (b"first", b"last")]


def errors(node, port):
    stats = json.loads(node.run("ip", "-s", "-j", "link", "show", port).stdout)[0]["stats64"]["tx"]
    return stats["errors"] + stats["dropped"], {k: v for k, v in node.counters()["drops"].items() if v}


def test_a_lossy_link_loses_one_way_in_silence_and_outlasts_the_agent(parts):
    a, b = parts["a"], parts["b"]
    with parts.fault("lossy", "a", "other", "--percent", 30, "--data-only") as tallies:
        a.ask("reload")
        a.signal_agent(signal.SIGKILL)
        a.bierctl("attach", "to-other")
        before = errors(a, "to-other")
        assert a.ask("ping", targets=["b"], count=30, interval=0.002)["targets"][0]["received"] == 30
        assert len(arrivals(a, b, "192.0.2.3", [100] * 100)) == 100
        with Stream("232.1.1.1", a, {"b": b}) as stream:
            stream.send_through_loss(1000)
            (lost, doubled), sent = stream.outcome()["b"], stream.sent
        assert errors(a, "to-other") == before
    assert 200 < lost < 400 and not doubled
    assert tallies == [{"kind": "lossy", "from": "a", "to": "other", "frames": sent, "lost": lost}]
    eventually(
        lambda: (
            [node.ports()[port]["copies"] for node, port in ((a, "to-other"), (parts["other"], "to-a"))] == ["xdp"] * 2
        )
    )
    with Stream("232.1.1.1", a, {"b": b}) as stream:
        stream.send(200)
        assert stream.outcome() == {"b": (0, 0)}


def test_two_flaws_on_the_way_through_an_ip_router(parts):
    b, machine = parts["b"], parts["m4"]
    with parts.fault("mtu", "b", "isp", "--mtu", 1300):
        parts.command("fault", "lossy", "isp", "b", "--percent", 100)
        parts.command("fault", "lossy", "isp", "b", "--percent", 50)
        assert arrivals(b, machine, "198.51.100.4", [1300, 1301, 1500, 99]) == [1300, 99]
        assert 50 < len(arrivals(machine, b, "192.0.2.3", [1500] * 200)) < 150
        assert b.ports()["to-isp"]["mode"] == "native"
    assert (
        len(arrivals(b, machine, "198.51.100.4", [1500] * 50))
        == len(arrivals(machine, b, "192.0.2.3", [99] * 50))
        == 50
    )


def test_on_a_lan_only_one_way_is_lossy(lan):
    with lan.fault("lossy", "a", "c", "--percent", 50):
        assert 50 < len(arrivals(lan["a"], lan["c"], "192.0.2.3", [100] * 200)) < 150
        for sender, receiver, number in ("ab2", "bc3", "ca1"):
            assert len(arrivals(lan[sender], lan[receiver], f"192.0.2.{number}", [100] * 50)) == 50


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("lossy a", "name both ends"),
        ("lossy a b --percent nan", "from 0 to 100"),
        ("loop a --percent 2", "go with the kind lossy"),
        ("lossy isp a", "isp has no link or tunnel to a; its links lead to b, m4, m6"),
        ("loop isp", "isp knows no BIER"),
    ],
)
def test_flaws_that_cannot_be_are_refused(parts, words, message):
    assert message in parts.command("fault", *words.split(), status=2).stderr


def test_a_machine_has_one_address_and_the_ip_router_refuses_any_other(parts):
    machine, b = parts["m4"], parts["b"]
    assert " 198.51.100.4/32 " in machine.ip("address show to-isp") and "198.51" not in machine.ip("address show lo")
    assert [line.split()[0] for line in machine.ip("route show dev to-isp").splitlines()] == ["default"]
    assert arrivals(machine, b, "192.0.2.3", [100], source="198.51.100.4") == [100]
    assert arrivals(machine, b, "192.0.2.3", [100], source="198.51.100.99") == []
    assert arrivals(machine, b, "192.0.2.3", [100], source="192.0.2.1") == []
    assert arrivals(b, parts["m6"], "2001:db8::6", []) == []  # which waits for a packet that does arrive


def test_another_vendors_router_forwards_and_stays_silent_through_heal(parts):
    with parts.fault("missing-route", "other", "b"):
        pass
    rows = parts["a"].json("ping", "other,b", "-c1", "-W0.5", status=None)["targets"]
    assert {row["name"]: row["received"] for row in rows} == {"other": 0, "b": 1}
    with Stream("232.1.1.1", parts["a"], {name: parts[name] for name in ("other", "b")}) as stream:
        stream.send(100)
        assert stream.outcome() == {"other": (0, 0), "b": (0, 0)}


def test_the_page_of_a_router_opens_from_the_host(parts):
    argv, environment = [*BIERCTL, "lab", "page", "b"], environ | {"BIERCTL_LAB": parts.name}
    with subprocess.Popen(argv, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = next(word for word in process.stdout.readline().split() if word.startswith("http://127.0.0.1:"))
            with build_opener(ProxyHandler({})).open(url + "metrics", timeout=30) as answer:
                assert 'interface="to-isp"' in answer.read().decode()
            taken = parts.command("page", "a", "--port", url.rstrip("/").rpartition(":")[2], status=2)
            assert "pick another with --port" in taken.stderr
        finally:
            process.send_signal(signal.SIGINT)
        assert process.wait() == 0
