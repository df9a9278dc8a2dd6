"""attach, reload and detach by hand: all or nothing, and a clear word when something is missing."""

import json
import os
import re
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from subprocess import DEVNULL

import pytest

from bierctl import process, runtime
from bierctl.kernel.bpf import Program
from bierctl.kernel.links import open_netlink
from tests.support.net import BIERCTL, ROOT, Network, eventually, is_running, passing_program

SIX_LINES = """\
[routers.a]
prefix = "192.0.2.1"
bfr-id = 1
[routers.b]
prefix = "192.0.2.2"
bfr-id = 2
"""
WITH_EDGE = SIX_LINES.replace("bfr-id = 1", 'bfr-id = 1\nedge = ["eth2"]')


@contextmanager
def two_machines(domain):
    with Network() as net:
        net.config.write_text(domain)
        net.a, net.b = net.node("a"), net.node("b")
        net.a.ip(*(f"link add eth{n} type veth peer name eth{n} netns {net.b.name}" for n in range(3)))
        for node, own, other in ((net.a, 1, 2), (net.b, 2, 1)):
            node.ip(
                *(f"link set {name} up" for name in ("lo", "eth0", "eth1", "eth2")),
                f"address add 192.0.2.{own}/32 dev lo",
                f"address add 10.0.0.{own}/24 dev eth0",
                f"route add 192.0.2.{other} via 10.0.0.{other}",
            )
        eventually(lambda: "linkdown" not in net.a.ip("route show"))  # the kernel notes a carrier in the background
        yield net


@pytest.fixture
def net():
    with two_machines(SIX_LINES) as net:
        yield net


def footprint(node):
    """All that bierctl could leave behind in a namespace."""
    links = json.loads(node.run("ip", "-d", "-j", "link").stdout)
    ports = [link["ifname"] for link in links]
    with node.entered():
        directory = os.path.exists(runtime.directory())
    return {
        "links": [(link["ifname"], link.get("xdp"), "ALLMULTI" in link["flags"], link["mtu"]) for link in links],
        "qdiscs": node.run("tc", "qdisc").stdout,
        "filters": [node.run("tc", "filter", "show", "dev", port, "ingress").stdout for port in ports],
        "routes": node.ip("route show"),
        "sockets": node.run("ss", "-Hlntuxp").stdout,
        "processes": node.run("ip", "netns", "pids", node.name).stdout.count("\n"),
        "directory": directory,
    }


def add_foreign_filter(node, port, priority=0):
    with node.entered(), open_netlink() as netlink:
        index, program = socket.if_nametoindex(port), passing_program()["their_filter"]
        if "clsact" not in node.run("tc", "qdisc", "show", "dev", port).stdout:
            netlink.tc("add", "clsact", index)
        where = {"parent": "ffff:fff2", "prio": priority}
        netlink.tc("add-filter", "bpf", index, 1, **where, fd=program.fd, name="theirs", direct_action=True)


def test_six_lines_and_two_routes(net):
    assert "eth0: native XDP (the driver supports it)" in net.a.bierctl("attach", "eth0").stdout
    net.b.bierctl("attach", "eth0")
    assert "reply from b (BFR-id 2): seq=1 code=3" in net.a.bierctl("ping", "-c1").stdout
    assert net.b.json("trace")["reached"] == [1]
    assert "Nothing was lost, but it ended" in net.a.bierctl("ping", "-c3", "-w0.5", status=1).stdout
    assert "127.0.0.1:9811" in net.a.run("ss", "-Hltn").stdout

    status = net.a.json("status")
    assert "running as a on eth0" in Path(status["agent"]["log"]).read_text()
    assert "libbcc" not in Path(f"/proc/{status['agent']['pid']}/maps").read_text()
    assert "runs as 'a', not 'b'" in net.a.bierctl("--router", "b", "ping", "-c1", status=2).stderr
    assert net.a.json("--router", "A", "show", "neighbours")["neighbors"][0]["address"] == "10.0.0.2"
    assert re.search(r"replies sent +code 3 +\d", net.a.bierctl("show", "counters").stdout)
    assert "unknown router 'c'" in net.a.bierctl("ping", "c", status=2).stderr
    assert "an agent runs in this network namespace already" in net.a.bierctl("agent", status=2).stderr
    assert "runs with" in net.a.bierctl("attach", "eth1", "--config", ROOT / "deploy/domain.toml", status=2).stderr


@pytest.mark.parametrize("crash", [False, True])
def test_detach_leaves_nothing_behind(net, crash):
    net.config.write_text(WITH_EDGE + '[flows.f]\ngroup = "232.1.1.1"\nfrom = "a"\nto = "b"')
    before = footprint(net.a)
    net.a.bierctl("attach", "eth0", "eth1")
    program, pid = net.a.link("eth0")["xdp"]["prog"]["id"], net.a.agent_pid()
    assert all(value != before[key] for key, value in footprint(net.a).items())
    if crash:
        net.a.signal_agent(signal.SIGKILL)
        eventually(lambda: "agent.sock" not in net.a.run("ss", "-Hlx").stdout)  # its last thread closes that
        assert "the kernel still forwards" in net.a.bierctl("status", status=2).stderr
    assert net.a.json("detach", "eth1") == {"detached": ["eth1"]}
    assert "xdp" not in net.a.link("eth1") and "xdp" in net.a.link("eth0")
    assert "not a core port" in net.a.bierctl("detach", "eth1", status=2).stderr
    assert net.a.json("detach") == {"detached": ["eth0"]}
    assert footprint(net.a) == before and not is_running(pid)

    def is_unloaded():
        try:
            Program.by_id(program)
        except FileNotFoundError:
            return True

    eventually(is_unloaded)
    assert net.a.bierctl("detach").stdout == "No core port was attached.\n"


def test_what_belongs_to_others_is_left_alone(net):
    net.config.write_text(WITH_EDGE)
    net.a.attach_foreign_xdp("eth1")
    net.a.ip("link set eth2 allmulticast on")
    add_foreign_filter(net.a, "eth0")
    before = footprint(net.a)
    assert "already runs the XDP program 'someone_elses'" in net.a.bierctl("attach", "eth0", "eth1", status=2).stderr
    assert footprint(net.a) == before

    net.a.bierctl("attach", "eth0")
    assert "someone_elses" in net.a.bierctl("attach", "eth1", status=2).stderr
    assert net.a.run("tc", "filter", "show", "dev", "eth0", "ingress").stdout.count("direct-action") == 2
    net.a.bierctl("detach")
    assert footprint(net.a) == before


def test_what_others_add_meanwhile_stays_too(net):
    net.a.bierctl("attach", "eth0")
    add_foreign_filter(net.a, "eth0")
    net.a.attach_foreign_xdp("eth0")
    eventually(lambda: "someone_elses" in str(net.a.ask("status")["warnings"]))
    net.a.bierctl("reload")
    net.a.bierctl("detach")
    assert net.a.link("eth0")["xdp"]["prog"]["name"] == "someone_elses"
    assert re.findall(r"0x1 (\w+)", net.a.run("tc", "filter", "show", "dev", "eth0", "ingress").stdout) == ["theirs"]


def test_a_failed_attach_rolls_back(net):
    for node in (net.a, net.b):
        node.ip("link set eth1 mtu 9000")
    bare = footprint(net.a)
    assert "native XDP was refused" in net.a.bierctl("attach", "eth0", "eth1", "--mode", "native", status=2).stderr
    assert footprint(net.a) == bare

    net.a.bierctl("attach", "eth0")
    ports = net.a.ports()
    net.a.bierctl("attach", "eth2", "eth1", "--mode", "native", status=2)
    assert net.a.ports() == ports and "xdp" not in net.a.link("eth2") and "clsact" not in net.a.link("eth1")["qdisc"]
    assert "eth1: tc alone (jumbo MTU 9000" in net.a.bierctl("attach", "eth1").stdout

    net.a.signal_agent(signal.SIGKILL)
    net.config.write_text(WITH_EDGE)
    net.a.bierctl("attach", "eth1", "--mode", "native", status=2)
    assert [net.a.link(f"eth{n}").get("xdp", {}).get("mode") for n in range(3)] == [1, None, None]  # native
    net.a.attach_foreign_xdp("eth0")
    assert "someone_elses" in net.a.bierctl("attach", "eth1").stdout


def test_an_interrupted_first_attach_leaves_nothing_behind(net):
    def agent_has_started():
        with net.a.entered():
            return process.running_pid()

    net.b.ip("address flush dev eth0")
    bare = footprint(net.a)
    with net.a.background(*BIERCTL, "attach", "eth0", stderr=DEVNULL) as attach:
        eventually(agent_has_started)  # it then waits for eth0's neighbour, which is away
        attach.send_signal(signal.SIGSTOP)  # or it could finish between the first change and the interrupt
        try:
            eventually(lambda: "bier0" in net.a.ip("link show"))
            attach.send_signal(signal.SIGINT)
        finally:
            attach.send_signal(signal.SIGCONT)
        assert attach.wait() != 0
    assert footprint(net.a) == bare


def test_a_restart_keeps_the_file_of_the_last_reload_and_detach_ends_an_agent_that_hangs(net):
    net.a.bierctl("attach", "eth0")
    (other := net.directory / "other.toml").write_text(SIX_LINES)
    net.a.bierctl("reload", "--config", other)
    net.a.signal_agent(signal.SIGTERM)
    net.a.env = {}
    assert net.a.json("attach", "eth0")["agent"]["config"] == str(other)

    pid = net.a.signal_agent(signal.SIGSTOP)
    with net.a.background(*BIERCTL, "attach", "eth1", stdout=DEVNULL, stderr=DEVNULL):
        eventually(lambda: re.search(r"LISTEN +2 .*agent.sock", net.a.run("ss", "-Hlx").stdout))
        net.a.bierctl("detach", timeout=60)
    assert not is_running(pid) and "xdp" not in net.a.link("eth1")


def test_a_bad_reload_changes_nothing(net):
    for node in (net.a, net.b):
        node.bierctl("attach", "eth0")
    net.a.attach_foreign_xdp("eth2")
    before = footprint(net.a), net.a.ask("show", what="bift")
    with net.a.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp, net.a.socket() as tcp:
        udp.bind(("192.0.2.1", 9000))
        tcp.bind(("127.0.0.1", 9000))
        tcp.listen()
        for text, cause in [
            (SIX_LINES.replace("bfr-id = 2", "bfr-id = 1"), "routers.b.bfr-id: duplicate"),
            (SIX_LINES.replace("192.0.2.1", "192.0.2.9"), "no router's prefix"),
            (WITH_EDGE.replace("bfr-id = 2", "bfr-id = 999"), "someone_elses"),
            (WITH_EDGE.replace("eth2", "eth0"), "cannot be a core port"),
            (SIX_LINES + "[oam]\nport = 9000", "cannot listen on UDP port 9000"),
            (SIX_LINES + '[oam]\nport = 9001\n[agent]\nmetrics = "127.0.0.1:9000"', "cannot serve metrics"),
        ]:
            net.config.write_text(text)
            assert cause in net.a.bierctl("reload", status=2).stderr
    net.config.unlink()
    net.a.signal_agent(signal.SIGHUP)
    eventually(lambda: "no such domain file" in str(net.a.ask("status")["warnings"]))
    assert (footprint(net.a), net.a.ask("show", what="bift")) == before
    assert net.a.ask("ping", count=1)["ok"]

    net.config.write_text(SIX_LINES + '[oam]\nport = 9000\n[agent]\nmetrics = "0.0.0.0:9811"')
    for node in (net.a, net.b):
        assert "reload" not in str(node.json("reload")["warnings"])
    assert net.a.ask("ping", count=1)["ok"] and net.a.http("/metrics")[0] == 200
    assert sorted(re.findall(r"\S+:9\d+", net.a.run("ss", "-Hlntu").stdout)) == ["0.0.0.0:9811", "192.0.2.1:9000"]


def test_two_attaches_at_once_start_one_agent(net):
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda port: net.a.json("attach", port), ["eth0", "eth1", "eth0"]))
    assert {result["agent"]["pid"] for result in results} == {net.a.agent_pid()}
    assert sorted(net.a.ports()) == ["eth0", "eth1"]
    assert footprint(net.a)["processes"] == 2  # the agent, and the command that counts


def test_the_agent_runs_with_the_units_capabilities_and_notifies_systemd(net):
    unit = (ROOT / "deploy/bierctl.service").read_text()
    capabilities = re.findall(r"CAP_(\w+)", re.search(r"CapabilityBoundingSet=.*", unit)[0])
    bounded = [
        "setpriv",
        "--no-new-privs",
        "--bounding-set",
        ",".join(["-all", *(f"+{c.lower()}" for c in capabilities)]),
    ]
    net.b.bierctl("attach", "eth0")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path := str(net.directory / "notify"))
        systemd.settimeout(60)
        for ports in (["eth0"], []):
            with net.a.background(
                "env", f"NOTIFY_SOCKET={path}", *bounded, *BIERCTL, "agent", *ports, stderr=DEVNULL
            ) as agent:
                assert systemd.recv(100) == b"READY=1"
                assert net.a.ask("ping", count=1)["ok"]
                agent.terminate()
                assert agent.wait() == 0


def test_each_mistake_gets_one_message_with_its_remedy(net, tmp_path):
    (tmp_path / "impostor/bcc").mkdir(parents=True)
    (tmp_path / "impostor/bcc/__init__.py").touch()
    before = footprint(net.a)
    for words, environment, message in [
        ("attach eth0", {"BIERCTL_BCC_PATH": str(tmp_path)}, "BCC is not installed; run: apt install python3-bpfcc"),
        ("attach eth0", {"PYTHONPATH": str(tmp_path / "impostor")}, "run: pip uninstall bcc"),
        ("attach eth9", {}, "no interface 'eth9' in this network namespace; name one of: eth0, eth1, eth2"),
        ("attach lo", {}, "lo is not an Ethernet interface"),
        ("attach eth0 --config /no/such.toml", {}, "/no/such.toml: no such domain file; create it"),
        ("attach eth0 --router c", {}, "--router c: the domain file has no such router"),
        ("agent eth9", {}, "no interface 'eth9'"),
        *(
            (words, {}, "start one with `bierctl attach IFACE`")
            for words in ("ping", "trace", "status", "reload", "monitor")
        ),
    ]:
        done = net.a.bierctl(*words.split(), env=environment, status=2)
        assert (done.stdout, done.stderr.count("\n")) == ("", 1) and message in done.stderr
    assert footprint(net.a) == before
    checks = net.a.json("doctor", env={"BIERCTL_BCC_PATH": str(tmp_path)}, status=2)["checks"]
    assert [check["name"] for check in checks if not check["ok"]] == ["bcc"]
