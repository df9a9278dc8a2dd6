"""The tables follow routes, neighbours, links and addresses, with no command given."""

import os
import signal

import pytest

from tests.support.frames import MPLS, bier, ethernet
from tests.support.net import eventually
from tests.support.rig import Rig

DOMAIN = """
[routers]
us = { prefix = "192.0.2.2", bfr-id = 2 }
a = { prefix = "192.0.2.3", bfr-id = 3, addresses = ["10.0.2.2", "fd00:2::2", "fe80::1"], label-base = 2000 }
b = { prefix = "192.0.2.4", bfr-id = 4, addresses = ["10.0.3.2", "fd00:3::2", "fe80::1"], label-base = 3000 }
x = { prefix = "198.51.100.77", bfr-id = 5 }
y = { prefix = "2001:db8::77", bfr-id = 6 }
transit = { prefix = "192.0.2.9", addresses = ["fe80::1"], label-base = 4000 }
[flows]
four = { group = "232.1.1.1", from = "us", to = "a" }
six = { group = "ff3e::1", from = "us", to = "a" }
"""


@pytest.fixture(scope="module")
def attached():
    with Rig(DOMAIN, ["in", "pa", "pb"], ["outside"]) as rig:
        yield rig.attach()


@pytest.fixture
def rig(attached):
    attached.router.ip("route flush proto boot", "nexthop flush")
    attached.router.run("ip", "-6", "route", "flush", "proto", "boot")
    for bfr_id in (3, 4, 5, 6):
        follows(attached, bfr_id)
    attached.route(pa="192.0.2.3", pb="192.0.2.4")
    arrives(attached, 3, "pa", 2000)
    arrives(attached, 4, "pb", 3000)
    return attached


def follows(rig, bfr_id, *routers):
    eventually(lambda: rig.router.next_hops(bfr_id) == list(routers))


def arrives(rig, bit, port, base, mac=None):
    """Polls, as the kernel's maps change a moment before the agent says so."""
    expected = [
        (port, ethernet(mac or rig.peer_mac(port), rig.router.link(port)["address"], MPLS, bier(base, [bit], ttl=63)))
    ]
    eventually(lambda: rig.taps["in"].send(rig.inbound("in", bier(16000, [bit]))) and rig.collect(1, 0.2) == expected)


def test_longest_match_and_metric(rig):
    for command, routers in [
        ("add default via 10.0.2.2", ["a"]),
        ("add 198.51.100.0/24 via 10.0.3.2 metric 50", ["b"]),
        ("add 198.51.100.0/24 via 10.0.2.2 metric 10", ["a"]),
        ("add blackhole 198.51.100.64/26", []),
        ("add 198.51.100.77 nexthop via 10.0.3.2 nexthop via inet6 fd00:2::2", ["b", "a"]),
        ("replace 198.51.100.77 via 10.0.4.2", []),  # not a core port
        ("del 198.51.100.77", []),
        ("del 198.51.100.64/26", ["a"]),
        ("del 198.51.100.0/24 metric 10", ["b"]),
    ]:
        rig.router.ip(f"route {command}")
        follows(rig, 5, *routers)
    arrives(rig, 5, "pb", 3000)


def test_ipv6_members_come_and_go(rig):
    for command, routers in [("add", "a"), ("append", "ab"), ("del", "b")]:
        rig.router.ip(f"route {command} 2001:db8::/64 via fd00:{3 if command == 'append' else 2}::2")
        follows(rig, 6, *routers)
    arrives(rig, 6, "pb", 3000)


@pytest.mark.parametrize("spelled_out", [0, 1])
def test_nexthop_objects(rig, spelled_out):
    rig.router.run("sysctl", "-w", f"net.ipv4.nexthop_compat_mode={spelled_out}")
    rig.router.ip(
        "nexthop add id 1 via 10.0.2.2 dev pa", "nexthop add id 2 via 10.0.3.2 dev pb", "nexthop add id 3 group 1/2"
    )
    for command, routers in [
        ("route add 198.51.100.77 nhid 3", "ab"),
        ("nexthop replace id 3 group 1", "a"),
        ("nexthop replace id 3 group 1/2", "ab"),
        ("nexthop del id 1", "b"),
        ("nexthop del id 3", ""),
    ]:
        rig.router.ip(command)
        follows(rig, 5, *routers)


def test_a_link_local_address_that_two_routers_have(rig):
    rig.peers.ip("address replace fe80::1/64 dev pb")
    rig.router.ip(*(f"route replace {prefix} via inet6 fe80::1 dev pb" for prefix in ("192.0.2.4", "198.51.100.77")))
    arrives(rig, 5, "pb", 3000)
    rig.router.ip("route add 192.0.2.9 via inet6 fe80::1 dev pb")
    eventually(lambda: "fe80::1 on pb could be any of several routers" in str(rig.router.ask("status")["warnings"]))
    rig.router.ip("route del 192.0.2.4")
    arrives(rig, 5, "pb", 4000)


def test_an_unknown_next_hop_gets_the_default_label_and_a_warning(rig):
    rig.router.ip("route add 198.51.100.77 via 10.0.2.99")
    follows(rig, 5, "10.0.2.99")
    warnings = "\n".join(rig.router.ask("status")["warnings"])
    assert "10.0.2.99 on pa is no router's prefix or address" in warnings and "does not answer ARP" in warnings
    rig.expect("in", rig.inbound("in", bier(16000, [5])), [], neighbor_unresolved=1)
    rig.peers.ip("address add 10.0.2.99/24 dev pa")
    arrives(rig, 5, "pa", 16000)


def test_mac_addresses(rig):
    rig.router.ip("neigh replace 10.0.2.2 lladdr 02:00:00:00:aa:aa dev pa")
    arrives(rig, 3, "pa", 2000, "02:00:00:00:aa:aa")
    assert "PERMANENT" in rig.router.ip("neigh show 10.0.2.2")
    rig.router.ip("neigh del 10.0.2.2 dev pa")
    arrives(rig, 3, "pa", 2000)
    rig.router.ip("link set pa address 02:00:00:00:bb:bb")
    arrives(rig, 3, "pa", 2000)
    rig.router.ip(f"link set pa address {rig.mac('pa')}")


def test_ecmp_steps_around_a_lost_carrier(rig):
    rig.router.ip("route add 198.51.100.77 nexthop via 10.0.2.2 nexthop via 10.0.3.2")
    follows(rig, 5, "a", "b")
    rig.taps.pop("pa").close()
    rig.peers.ip("link set pa down")
    follows(rig, 5, "b")
    arrives(rig, 5, "pb", 3000)
    rig.peers.ip("link set pa up", "address replace fd00:2::2/64 dev pa")
    rig.taps["pa"] = rig.enter_context(rig.peers.tap("pa"))
    follows(rig, 5, "a", "b")


def test_routes_that_vanish_without_an_event(rig):
    rig.router.ip("route add 198.51.100.77 via 10.0.2.2", "route add 198.51.100.0/24 via 10.0.3.2")
    follows(rig, 5, "a")
    rig.router.ip("address del 10.0.2.1/24 dev pa")
    follows(rig, 5, "b")
    rig.router.ip("address add 10.0.2.1/24 dev pa")


def test_a_link_that_is_up_again_before_the_agent_looks(rig):
    rig.router.ip("route add 198.51.100.77 via 10.0.2.2", "route add 198.51.100.0/24 via 10.0.3.2")
    follows(rig, 5, "a")
    pid = rig.router.signal_agent(signal.SIGSTOP)
    try:
        rig.router.run("sysctl", "-w", "net.ipv6.conf.pa.keep_addr_on_down=1")
        rig.router.ip("link set pa down", "link set pa up")
    finally:
        os.kill(pid, signal.SIGCONT)
    follows(rig, 5, "b")


@pytest.mark.parametrize("command", ["link set bier0 down", "route del 232.1.1.1"])
def test_the_groups_stay_routed_to_bier0(rig, command):
    rig.router.ip(command)
    eventually(lambda: rig.router.ip("route show table all proto 179").count("dev bier0") == 2)


def test_a_tc_filter_that_someone_removed_is_put_back(rig):
    for words in ("filter del dev in ingress", "qdisc del dev in clsact"):
        rig.router.run("tc", *words.split())
        eventually(lambda: "bierctl_tc_core" in rig.router.run("tc", "filter", "show", "dev", "in", "ingress").stdout)


def test_a_set_of_ports_is_not_confused_with_an_earlier_one(rig):
    def both_get_their_copy_in_xdp():
        risen = rig.expect("in", rig.inbound("in", bier(16000, [3, 4])), copies)
        return "forwarded_by.xdp" in risen

    copies = [(p, rig.outbound(p, bier(base, [bit], ttl=63))) for p, base, bit in (("pa", 2000, 3), ("pb", 3000, 4))]
    eventually(both_get_their_copy_in_xdp)
    rig.router.ip("route del 192.0.2.4")
    follows(rig, 4)
    for n in range(10, 74):  # so many other neighbours come and go that b's number is given to one of them
        rig.router.ip(f"neigh replace 10.0.1.{n} lladdr {rig.peer_mac('in')} dev in")
        rig.router.ip(f"route replace 198.51.100.77 via 10.0.1.{n}")
        follows(rig, 5, f"10.0.1.{n}")
        others = [copies[0], ("in", rig.outbound("in", bier(16000, [5], ttl=63)))]
        rig.expect("in", rig.inbound("in", bier(16000, [3, 5])), others)
    rig.route(pb="192.0.2.4")
    arrives(rig, 4, "pb", 3000)
    eventually(both_get_their_copy_in_xdp)


def test_a_peer_that_stops_taking_xdp_frames(rig):
    rig.peers.ip("link set pb xdp off")
    eventually(lambda: rig.router.ports()["pb"]["copies"] == "tc")
    arrives(rig, 4, "pb", 3000)
    rig.peers.attach_foreign_xdp("pb")
    eventually(lambda: rig.router.ports()["pb"]["copies"] == "xdp")


@pytest.mark.parametrize("asleep", [False, True])
def test_a_port_that_disappears_and_returns_is_attached_again(rig, asleep):
    pid = rig.router.signal_agent(signal.SIGSTOP if asleep else 0)
    try:
        rig.taps.pop("pb").close()
        rig.router.ip("link del pb")
        eventually(lambda: asleep or rig.router.ports()["pb"]["state"] == "missing")
        rig.plug("pb")
        rig.peers.attach_foreign_xdp("pb")
        rig.route(pb="192.0.2.4")
    finally:
        os.kill(pid, signal.SIGCONT)
    arrives(rig, 4, "pb", 3000)
    eventually(lambda: rig.router.ports()["pb"]["copies"] == "xdp")
    copies = [
        (port, rig.outbound(port, bier(base, [bit], ttl=63))) for port, base, bit in (("pa", 2000, 3), ("pb", 3000, 4))
    ]
    rig.expect("pb", rig.inbound("pb", bier(16000, [3, 4])), copies)


def test_a_full_resync_after_events_were_lost(rig):
    pid = rig.router.signal_agent(signal.SIGSTOP)
    try:
        noise = [f"route add 172.16.{n >> 8}.{n & 255} via 10.0.2.2" for n in range(20000)]
        rig.router.ip(*noise, "route add 198.51.100.77 via 10.0.3.2")
    finally:
        os.kill(pid, signal.SIGCONT)
    arrives(rig, 5, "pb", 3000)
    assert "bier_netlink_resyncs_total 0" not in rig.router.http("/metrics")[1]


def test_bier0_follows_the_mtu_into_jumbo_sizes_and_back():
    with Rig(DOMAIN, ["pa"], plain_peers=["pa"]) as rig:
        rig.route(pa="192.0.2.3")
        rig.attach("--mode", "generic")
        for mtu in (9000, 1500):
            for node in (rig.peers, rig.router):
                node.ip(f"link set pa mtu {mtu}")
            eventually(lambda: rig.router.link("bier0")["mtu"] == mtu - 44 == rig.router.ports()["pa"]["mtu"] - 44)  # noqa: B023
            rig.router.bierctl("ping", "a", "-c1", "--reply-mode", "none", "-s", mtu - 124)
            assert [len(frame) for _, frame in rig.collect(1)] == [14 + mtu]
