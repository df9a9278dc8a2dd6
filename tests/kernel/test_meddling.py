"""Other tools change our ports and bier0. The tables go on following, and `detach` still puts all back."""

import os
import signal
import socket
from pathlib import Path

import pytest

from bierctl.kernel.hooks import INGRESS
from bierctl.kernel.links import open_netlink
from tests.kernel.test_following import arrives, follows
from tests.support.net import eventually, passing_program
from tests.support.rig import Rig

DOMAIN = """
[routers]
us = { prefix = "192.0.2.2", bfr-id = 2, edge = ["lan"] }
a = { prefix = "192.0.2.3", bfr-id = 3, addresses = ["10.0.2.2"], label-base = 2000 }
b = { prefix = "192.0.2.4", bfr-id = 4, addresses = ["10.0.3.2"], label-base = 3000 }
x = { prefix = "198.51.100.77", bfr-id = 5 }
[flows]
four = { group = "232.1.1.1", from = "us", to = "a" }
six = { group = "ff3e::1", from = "us", to = "a" }
"""


@pytest.fixture(scope="module")
def rig():
    with Rig(DOMAIN, ["in", "pa", "pb"], ["lan", "other"]) as rig:
        yield rig.attach()


def groups(rig):
    return rig.router.ip("route show table all proto 179").count("dev bier0")


def warnings(rig):
    return "\n".join(rig.router.ask("status")["warnings"])


def catch_up(rig):
    """Returns once the agent has dealt with the events so far."""
    for _ in range(2):  # the second round is for those that it caused itself
        rig.route(pa="192.0.2.3")
        follows(rig, 3, "a")
        rig.router.ip("route del 192.0.2.3")
        follows(rig, 3)


def sysctl(rig, name, value=None):
    with rig.router.entered():
        if value is not None:
            Path("/proc/sys/net", name).write_text(str(value))
        return int(Path("/proc/sys/net", name).read_text())


def test_the_groups_outlive_the_addresses_of_bier0(rig):
    catch_up(rig)
    rig.router.ip("address del 192.0.2.2/32 dev bier0")
    eventually(lambda: groups(rig) == 2 and "192.0.2.2" in rig.router.ip("address show dev bier0"))


def test_the_groups_come_back_with_ipv6(rig):
    sysctl(rig, "ipv6/conf/bier0/disable_ipv6", 1)
    catch_up(rig)
    assert groups(rig) == 1
    sysctl(rig, "ipv6/conf/bier0/disable_ipv6", 0)
    eventually(lambda: groups(rig) == 2)


def test_rp_filter_stays_off_on_bier0(rig):
    catch_up(rig)
    sysctl(rig, "ipv4/conf/bier0/rp_filter", 2)
    eventually(lambda: sysctl(rig, "ipv4/conf/bier0/rp_filter") == 0)


@pytest.mark.parametrize("name", ["bier0", "bier0-fwd"])
def test_bier0_is_made_anew_when_an_end_is_renamed(rig, name):
    pid = rig.router.signal_agent(signal.SIGSTOP)  # older kernels rename only a link that is down
    try:
        rig.router.ip(f"link set {name} down", f"link set {name} name renamed")
    finally:
        os.kill(pid, signal.SIGCONT)
    eventually(lambda: "renamed" not in rig.router.ip("link show") and groups(rig) == 2)
    catch_up(rig)


def test_a_filter_that_takes_the_place_of_ours(rig):
    rig.router.ask("attach", ports=["in"], mode="tc")
    catch_up(rig)
    with rig.router.entered(), open_netlink() as netlink:
        theirs = {"fd": passing_program()["their_filter"].fd, "name": "theirs", "direct_action": True}
        place = {"parent": INGRESS, "info": 1 << 16 | socket.htons(3)}
        netlink.tc("replace-filter", "bpf", socket.if_nametoindex("in"), 1, **place, **theirs)
    eventually(lambda: "bierctl_tc_core" in rig.router.run("tc", "filter", "show", "dev", "in", "ingress").stdout)
    rig.route(pb="192.0.2.4")
    arrives(rig, 4, "pb", 3000)
    assert "theirs at priority 1" in warnings(rig)


def test_a_route_that_goes_with_a_link_that_had_no_carrier(rig):
    rig.router.ip("route add 198.51.100.0/24 via 10.0.3.2")
    follows(rig, 5, "b")
    rig.router.ip("route add 198.51.100.77 via 10.0.5.2")
    follows(rig, 5)
    rig.taps.pop("other").close()
    rig.peers.ip("link set other down")
    eventually(lambda: "state UP" not in rig.router.ip("link show other"))
    catch_up(rig)
    rig.router.ip("link set other down")
    follows(rig, 5, "b")


def test_ports_in_trouble_hold_up_neither_routes_nor_a_restart_nor_the_detaching_of_others():
    with Rig(DOMAIN, ["in", "pa", "pb"], ["lan"]) as rig:
        router = rig.attach().router
        router.ip("link add above link in type macvlan")
        with router.entered(), open_netlink() as netlink:  # the kernel now lets no program below it be removed
            generic = [("IFLA_XDP_FD", passing_program()["someone_elses"].fd), ("IFLA_XDP_FLAGS", 2)]
            netlink.link("set", index=socket.if_nametoindex("above"), xdp={"attrs": generic})
        router.ip("link set in down", "link set in name away")
        eventually(lambda: "cannot detach XDP from away" in warnings(rig))
        catch_up(rig)

        router.attach_foreign_xdp("lan")
        router.signal_agent(signal.SIGTERM)
        assert "warning: lan already runs the XDP program" in router.bierctl("attach", "pa").stdout

        router.signal_agent(signal.SIGTERM)
        for words in ("del dev pa clsact", "add dev pa ingress"):
            router.run("tc", "qdisc", *words.split())
        router.ip("link set bier0 down", "link set bier0 name renamed")
        (complaint,) = router.bierctl("detach", status=2).stderr.splitlines()
        assert "cannot detach XDP from away" in complaint
        assert not any("xdp" in router.link(name) for name in ("pa", "pb"))
        router.ip("link del above")
        router.bierctl("detach")
        assert "bier" not in router.ip("link show") and "xdp" not in router.link("away")
        qdiscs = router.run("tc", "qdisc").stdout
        assert "clsact" not in qdiscs and "qdisc ingress" in qdiscs
