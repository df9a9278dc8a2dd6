"""Policy rules, default routes, backup routes and path MTUs."""

import socket

import pytest

from tests.kernel.test_following import arrives, follows
from tests.support.frames import bier, echo, set_tlv
from tests.support.net import eventually
from tests.support.rig import Rig

DOMAIN = """
[routers]
us = { prefix = "192.0.2.2", bfr-id = 2, edge = ["lan"] }
a = { prefix = "192.0.2.3", bfr-id = 3, addresses = ["10.0.2.2", "fd00:2::2"], label-base = 2000 }
b = { prefix = "192.0.2.4", bfr-id = 4, addresses = ["10.0.3.2", "fd00:3::2"], label-base = 3000 }
x = { prefix = "198.51.100.77", bfr-id = 5 }
y = { prefix = "2001:db8::77", bfr-id = 6 }
[flows]
four = { group = "232.1.1.1", from = "us", to = "a" }
"""


@pytest.fixture(scope="module")
def attached():
    with Rig(DOMAIN, ["in", "pa", "pb"], ["lan"]) as rig:
        rig.router.run("sysctl", "-w", "net.ipv6.conf.pa.keep_addr_on_down=1")
        rig.peers.run("sysctl", "-w", "net.ipv6.conf.pa.keep_addr_on_down=1")
        yield rig.attach()


@pytest.fixture
def rig(attached):
    for node in (attached.peers, attached.router):
        node.ip("link set pa up")
    attached.taps["pa"].getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
    for version in ("-4", "-6"):
        attached.router.run("ip", version, "route", "flush", "proto", "boot")
    attached.route(pa="192.0.2.3", pb="192.0.2.4")
    for bfr_id in (5, 6):
        follows(attached, bfr_id)
    arrives(attached, 3, "pa", 2000)
    return attached


def warnings(rig):
    return "\n".join(rig.router.ask("status")["warnings"])


def test_a_rule_for_our_prefix_steers_copies_and_replies(rig):
    listener = rig.udp_listener("198.51.100.77")
    rig.router.ip("route add 198.51.100.77 via 10.0.3.2 table 10", "rule add from 192.0.2.2 lookup 10")
    try:
        arrives(rig, 5, "pb", 3000)
        rig.taps["in"].send(rig.inbound("in", bier(16000, [2], proto=5, bfir=5) + echo(set_tlv(1, [2]))))
        assert listener.recvfrom(2000)[1] == ("192.0.2.2", 8011)
    finally:
        rig.router.ip("rule del from 192.0.2.2 lookup 10", "route flush table 10")
    follows(rig, 5)


def test_routes_are_found_while_our_prefix_is_on_no_interface(rig):
    rig.router.ip("address del 192.0.2.2/32 dev lo", "route add 198.51.100.77 via 10.0.3.2")
    try:
        arrives(rig, 5, "pb", 3000)
    finally:
        rig.router.ip("address add 192.0.2.2/32 dev lo")


def test_an_ecmp_member_whose_address_comes_back(rig):
    rig.router.ip("route add 198.51.100.77 nexthop via 10.0.2.2 nexthop via 10.0.3.2")
    follows(rig, 5, "a", "b")
    rig.router.ip("address del 10.0.2.1/24 dev pa")
    follows(rig, 5, "b")
    rig.router.ip("address add 10.0.2.1/24 dev pa")
    follows(rig, 5, "a", "b")


def test_bfers_on_a_default_route(rig):
    def shown():
        gauge = rig.router.http("/metrics")[1].partition('\nbier_bfers_on_default_route{sub_domain="0"} ')[2]
        return rig.router.ask("status")["on_default_route"], float(gauge.split()[0])

    rig.router.ip("route add 198.51.100.77 via 10.0.2.2", "route add default via 10.0.2.2")
    follows(rig, 5, "a")
    assert shown() == ([], 0)
    rig.router.ip("route del 198.51.100.77")
    eventually(lambda: shown() == ([{"sub_domain": 0, "bfr_ids": [5], "names": ["x"]}], 1))
    assert "only a default route leads to x in sub-domain 0" in rig.router.bierctl("status").stdout


def test_an_edge_mtu_that_leaves_no_room_for_the_header(rig):
    assert "MTU 1500 of edge port lan leaves no room for the BIER header, so packets over 1456" in warnings(rig)
    rig.router.ip("link set lan mtu 1456")
    eventually(lambda: "edge port lan" not in warnings(rig))
    rig.router.ip("link set lan mtu 1500")


@pytest.mark.parametrize("end", ["peers", "router"])
@pytest.mark.parametrize(
    ("bfr_id", "best", "backup"),
    [
        (5, "198.51.100.77 via 10.0.2.2", "198.51.100.77 via 10.0.3.2 metric 9"),
        (5, "198.51.100.77 via 10.0.2.2", "198.51.0.0/16 via 10.0.3.2"),
        (6, "2001:db8::77 via fd00:2::2", "2001:db8::77 via fd00:3::2 metric 2000"),
        (6, "2001:db8::77 via fd00:2::2", "2001:db8::/32 via fd00:3::2"),
    ],
)
def test_the_next_best_route_takes_over_from_a_port_that_is_down(rig, end, bfr_id, best, backup):
    worse = ["route add 198.0.0.0/8 via 10.0.1.2", "route add 2000::/3 via fd00:1::2"]
    rig.router.ip(*worse, f"route add {best}", f"route add {backup}")
    arrives(rig, bfr_id, "pa", 2000)
    getattr(rig, end).ip("link set pa down")
    rig.taps["pa"].getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
    arrives(rig, bfr_id, "pb", 3000)
    if end == "peers":  # the kernel has kept the route
        rig.peers.ip("link set pa up")
        arrives(rig, bfr_id, "pa", 2000)


def test_a_black_hole_hides_the_routes_that_cover_it(rig):
    rig.router.ip("route add 198.51.100.77 via 10.0.2.2", "route add blackhole 198.51.100.0/24")
    rig.router.ip("route add 198.51.0.0/16 via 10.0.3.2")
    follows(rig, 5, "a")
    eventually(lambda: rig.router.ask("status")["repair_ready"])
    rig.peers.ip("link set pa down")
    follows(rig, 5)
    rig.router.ip("route del blackhole 198.51.100.0/24")
    follows(rig, 5, "b")
