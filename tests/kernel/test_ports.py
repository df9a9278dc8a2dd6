"""A port's mode follows what is asked for and what is true of the port, and the service's settings rule."""

import errno
import json
import os
import re
import select
import shutil
import signal
import socket
import struct
from contextlib import contextmanager, suppress
from ipaddress import ip_address, ip_network
from pathlib import Path
from socket import AF_INET, SOCK_DGRAM
from subprocess import DEVNULL

import pytest

from bierctl import runtime
from bierctl.kernel import bpf, host
from bierctl.kernel.links import Links
from tests.kernel.test_lifecycle import SIX_LINES, add_foreign_filter, two_machines
from tests.support.net import BIERCTL, PATIENCE, Network, eventually, passing_program
from tests.support.streams import Stream

DOMAIN = SIX_LINES.replace("bfr-id = 1", 'bfr-id = 1\nedge = ["eth2"]')
DOMAIN += '[flows.f]\ngroup = "232.1.1.1"\nfrom = "b"\nto = "a"\n'


@pytest.fixture(scope="module")
def pair():
    with two_machines(DOMAIN) as net:
        net.a.bierctl("attach", "eth0", "eth1")
        net.b.bierctl("attach", "eth0")
        yield net


@pytest.fixture
def net(pair):
    """Each test leaves the routers as it found them."""
    yield pair
    eventually(lambda: modes(pair.a) == dict.fromkeys(["eth0", "eth1", "eth2"], "native"))
    eventually(lambda: pair.a.ask("ping", count=1)["ok"])


def modes(node):
    return {name: port["mode"] for name, port in node.ports().items()}


def with_xdp(node):
    return set(re.findall(r"^\d+: ([\w-]+)\S*: .* xdp", node.ip("link show"), re.MULTILINE))


def warnings(node):
    return "\n".join(node.ask("status")["warnings"])


def test_a_mode_can_be_chosen_for_any_port_and_stays(net):
    a = net.a
    net.config.write_text(DOMAIN.replace("edge =", 'modes = { eth0 = "generic", eth1 = "tc" }\nedge ='))
    a.ask("reload")
    assert modes(a) == {"eth0": "generic", "eth1": "tc", "eth2": "native"}
    assert "eth2: tc alone (asked for)" in a.bierctl("attach", "eth0", "eth2", "--mode", "tc").stdout
    a.signal_agent(signal.SIGKILL)
    a.bierctl("attach", "eth1")
    a.ask("reload")
    assert set(modes(a).values()) == {"tc"} and with_xdp(a) == {"bier0", "bier0-fwd"}
    assert a.ports()["eth2"]["role"] == "edge" and a.ask("ping", count=1)["ok"]

    a.ask("attach", ports=["eth0", "eth2"], mode="auto")
    assert modes(a) == {"eth0": "generic", "eth1": "tc", "eth2": "native"}
    net.config.write_text(DOMAIN)
    a.ask("reload")


def test_changing_an_edge_ports_mode_loses_nothing(net):
    with Stream("232.1.1.1", net.b, {"a": net.a}) as stream:
        with stream.running():
            for mode in ("generic", "native", "tc", "auto") * 2:
                net.a.ask("attach", ports=["eth2"], mode=mode)
        stream.send(32)
    assert stream.outcome() == {"a": (0, 0)}


def test_the_mode_follows_the_mtu_and_no_jumbo_packet_meets_xdp_on_bier0(net):
    a = net.a
    with Stream("232.1.1.1", net.b, {"a": a}) as stream:
        with stream.running():
            a.ip("link set eth2 mtu 9000")
            eventually(lambda: with_xdp(a) == {"eth0", "eth1"})
            assert a.link("bier0-fwd")["mtu"] == 9000
            eventually(lambda: a.ports()["eth2"]["mode_reason"].startswith("jumbo MTU 9000"))
            a.ip("link set eth2 mtu 1500")
            eventually(lambda: with_xdp(a) == {"eth0", "eth1", "eth2", "bier0", "bier0-fwd"})
        stream.send(32)
    assert stream.outcome() == {"a": (0, 0)}


def test_a_port_that_joins_a_bridge_leaves_xdp_and_says_so(net):
    a = net.a
    a.ask("attach", ports=["eth1"], mode="native")
    a.ip("link add br0 up type bridge", "link set eth1 master br0")
    eventually(lambda: "eth1 runs without XDP, though native mode was asked for" in warnings(a))
    assert "eth1 is a member of br0" in warnings(a) and "eth1" not in with_xdp(a)
    a.ip("link del br0")
    eventually(lambda: "eth1" in with_xdp(a))
    a.ask("attach", ports=["eth1"], mode="auto")


def test_a_port_and_a_link_on_it_can_both_be_attached_and_detached(net):
    a = net.a
    a.ip("link add link eth1 name upper up type macvlan")
    a.ask("attach", ports=["upper"], mode="generic")
    assert a.ports()["upper"]["mode_reason"] == "XDP here would lock that of eth1"
    a.ask("attach", ports=["eth1"], mode="tc")
    assert (modes(a)["eth1"], modes(a)["upper"]) == ("tc", "generic")
    a.ask("attach", ports=["eth1"], mode="auto")
    assert (modes(a)["eth1"], modes(a)["upper"]) == ("native", "tc")
    a.ask("detach", ports=["upper"])
    a.ip("link del upper")


def test_ports_that_swap_names_swap_jobs(net):
    a, swap = net.a, ("link set eth1 name other", "link set eth2 name eth1", "link set other name eth2")

    def has_its_job(name, job):
        flags, filters = a.link(name)["flags"], a.run("tc", "filter", "show", "dev", name, "ingress").stdout
        return f"bierctl_tc_{job}" in filters and ("ALLMULTI" in flags) == (job == "edge")

    for _ in range(2):
        pid = a.signal_agent(signal.SIGSTOP)  # so that it learns of both at once
        try:
            a.ip("link set eth1 down", "link set eth2 down", *swap, "link set eth1 up", "link set eth2 up")
        finally:
            a.run("kill", "-CONT", pid)
        eventually(lambda: has_its_job("eth1", "core") and has_its_job("eth2", "edge"))
    a.ip("link set eth2 allmulticast off")
    eventually(lambda: has_its_job("eth2", "edge"))


def test_a_filter_ahead_of_ours_is_warned_of_and_tc_mode_lives_beside_others_xdp(net):
    a = net.a
    add_foreign_filter(a, "eth1")  # it comes behind ours
    assert "tc filter" not in warnings(a)
    a.ask("detach", ports=["eth1"])
    a.run("tc", "filter", "del", "dev", "eth1", "ingress")
    add_foreign_filter(a, "eth1", priority=1)
    a.attach_foreign_xdp("eth1")
    a.ask("attach", ports=["eth1"], mode="tc")
    assert re.findall(r"on (\w+), .* by (.*)", warnings(a)) == [("eth1", "the tc filter bpf theirs at priority 1")]
    assert modes(a)["eth1"] == "tc" and a.link("eth1")["xdp"]["prog"]["name"] == "someone_elses"
    a.ip("link set eth1 xdp off")
    a.run("tc", "filter", "del", "dev", "eth1", "ingress", "pref", "1")
    assert "tc filter" not in warnings(a)
    a.ask("attach", ports=["eth1"], mode="auto")


@pytest.mark.skipif(tuple(map(int, os.uname().release.split(".")[:2])) < (6, 6), reason="Linux has tcx from 6.6 on")
def test_a_tcx_program_is_warned_of(net):
    with net.a.entered():
        request = struct.pack("3I", socket.if_nametoindex("eth1"), (theirs := passing_program()["their_filter"]).fd, 46)
        bpf._bpf(8, "12s", request)  # BPF_PROG_ATTACH
        assert f"by the tcx program with id {theirs.id}" in warnings(net.a)
        bpf._bpf(9, "12s", request)
    assert "tcx" not in warnings(net.a)


def test_groups_and_ranges_are_routed_to_bier0():
    with Network() as net, (node := net.node("h")).entered():
        links = Links()
        host.ensure(links, 1456, 1500)
        for groups in (["232.0.0.0/8", "232.0.0.0", "ff3e::/32"], ["232.0.0.0/16", "ff3e::1"], []):
            host.route_groups(links, [ip_network(each) if "/" in each else ip_address(each) for each in groups])
            routes = node.ip("route show table all proto 179")
            assert sorted(line.split()[0] for line in routes.splitlines()) == sorted(groups)


def test_a_sender_that_connects_reaches_the_receivers_whenever_its_prefix_came(net):
    def arrives():
        with net.a.socket(AF_INET, SOCK_DGRAM) as receiver, net.b.socket(AF_INET, SOCK_DGRAM) as sender:
            receiver.bind(("232.1.1.1", 5001))
            receiver.setsockopt(0, socket.IP_ADD_MEMBERSHIP, socket.inet_aton("232.1.1.1") + bytes(4))
            try:
                sender.connect(("232.1.1.1", 5001))
                sender.send(b"x")
            except OSError as error:  # bier0's routes go with its address, which the agent is renewing
                assert error.errno == errno.ENETUNREACH
                return False
            return select.select([receiver], [], [], 0.2)[0] and receiver.recvfrom(9)[1][0] == "192.0.2.2"

    eventually(arrives)
    net.b.ip("address del 192.0.2.2/32 dev lo", "address add 192.0.2.2/32 dev lo")
    eventually(arrives)
    net.b.ip("address del 192.0.2.2/32 dev lo")
    eventually(lambda: "192.0.2.2" not in net.b.ip("address show"))
    net.b.ip("address add 192.0.2.2/32 dev lo")


def test_after_an_oom_kill_the_egress_program_lives_as_long_as_the_ports():
    def name_of(id_):
        with suppress(FileNotFoundError):
            return bpf.Program.by_id(id_).name

    with Network() as net:
        net.config.write_text(DOMAIN)
        node = net.node("a")
        node.ip("link add eth0 type veth peer name eth1")
        node.bierctl("attach", "eth0", "--router", "a")
        core = node.link("eth0")["xdp"]["prog"]["id"]
        with node.entered():
            record = Path(runtime.path("egress.json"))
        egress, _ = json.loads(record.read_text())
        record.write_text(json.dumps([egress, ["another count of OOM kills"]]))
        node.bierctl("detach")
        eventually(lambda: name_of(core) is None)
        (holder,) = [each for name, each in bpf.Program.by_id(egress).maps().items() if name == "stranded"]
        assert int.from_bytes(holder.get(bpf.u32(0))[4:], "little") == egress
        holder.close()
    eventually(lambda: name_of(egress) is None)


@contextmanager
def service(net, *ports):
    """The unit's command, and the socket that it notifies."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path := str(net.directory / f"notify-{len(ports)}"))
        systemd.settimeout(30 * PATIENCE)
        command = ["env", f"NOTIFY_SOCKET={path}", *BIERCTL, "agent", "--wait", "--exact", *ports]
        with net.a.background(*command, stderr=DEVNULL) as agent:
            yield systemd
            agent.terminate()
            assert agent.wait() == 0


def test_the_service_waits_for_what_comes_late_and_its_settings_rule(net):
    a = net.a
    a.ask("reload", config=shutil.copy(net.config, f"{net.directory}/trial.toml"))
    a.signal_agent(signal.SIGTERM)
    a.ip("address del 192.0.2.1/32 dev lo")
    with service(net, "eth0", "late", "--mode", "tc") as systemd:
        assert systemd.recv(999).startswith(b"READY=1\nSTATUS=waiting: no router's prefix")
        for words in (["status"], ["attach", "eth0"]):
            assert "the agent is waiting: no router's prefix" in a.bierctl(*words, status=2).stderr
        a.ip("address add 192.0.2.1/32 dev lo")
        assert (systemd.recv(999), systemd.recv(999)) == (b"READY=1\nSTATUS=", b"READY=1")
        assert modes(a) == {"eth0": "tc", "late": None, "eth2": "native"} and "eth1" not in with_xdp(a)
        assert a.ask("status")["agent"]["config"] == str(net.config)
        a.ip("link add late type veth peer name later")
        eventually(lambda: modes(a)["late"] == "tc")
    with service(net, "eth0") as systemd:
        assert systemd.recv(999) == b"READY=1"
        assert modes(a) == {"eth0": "native", "eth2": "native"}
    a.bierctl("attach", "eth1")
