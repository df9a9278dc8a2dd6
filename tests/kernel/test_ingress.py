"""The BFIR: which multicast gets which header."""

import os
import re
import socket

import pytest

from tests.support.frames import NON_MPLS, bier, ethernet, udp_packet
from tests.support.net import changes, drain, eventually
from tests.support.rig import Rig

DOMAIN = """
sub-domains = [{ id = 0 }, { id = 1, bsl = 64, encapsulation = "ethernet", label-base = 500 }]
[routers]
us = { prefix = "192.0.2.2", bfr-id = 2, edge = ["e1", "e2"] }
a = { prefix = "192.0.2.3", bfr-id = 3, addresses = ["10.0.1.2"], label-base = 2000 }
b = { prefix = "192.0.2.4", bfr-id = 4, addresses = ["10.0.2.2"], label-base = 3000 }
far = { prefix = "192.0.2.5", bfr-id = { 0 = 300 } }
twin = { prefix = "192.0.2.6", addresses = ["10.0.4.2"], edge = ["e2"] }
[flows]
any = { group = "232.1.1.1", from = "us", to = ["a", "b"], entropy = 11, ttl = 9, traffic-class = 5 }
one = { group = "232.1.1.1", source = "203.0.113.5", from = "us", to = ["b"], entropy = 12 }
sets = { group = "ff3e::1", from = "us", to = ["a", "far"], entropy = 13 }
plain = { group = "232.1.1.2", from = "us", to = ["a"], entropy = 14, sub-domain = 1, traffic-class = 5, dscp = 46 }
home = { group = "232.1.1.3", from = "us", to = ["us", "a"], entropy = 15 }
elsewhere = { group = "232.1.1.4", from = "a", to = ["b"] }
"""
KERNEL = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
SENDER = "02:00:00:00:77:77"


@pytest.fixture(scope="module")
def rig():
    with Rig(DOMAIN, ["pa", "pb"], ["e1", "e2"]) as rig:
        rig.route(pa="192.0.2.3 192.0.2.5", pb="192.0.2.4")
        yield rig.attach()


def multicast(packet, source=SENDER):
    if packet[0] >> 4 == 4:
        return ethernet("01:00:5e:" + packet[17:20].hex(":"), source, 0x0800, packet)
    return ethernet("33:33:" + packet[36:40].hex(":"), source, 0x86DD, packet)


def test_any_source_flow_is_imposed_in_xdp(rig):
    packet = udp_packet("203.0.113.9", "232.1.1.1")
    header = {"ttl": 9, "tc": 5, "entropy": 11, "bfir": 2}
    copies = [
        (p, rig.outbound(p, bier(base, [bit], **header) + packet))
        for p, base, bit in (("pa", 2000, 3), ("pb", 3000, 4))
    ]
    risen = rig.expect("e1", multicast(packet), copies)
    assert risen == {"imposed": 1, "forwarded_by.xdp": 1, "copies_sent.a": 1, "copies_sent.b": 1}


def test_source_and_group_wins_over_group(rig):
    packet = udp_packet("203.0.113.5", "232.1.1.1")
    rig.expect(
        "e1", multicast(packet), [("pb", rig.outbound("pb", bier(3000, [4], ttl=255, entropy=12, bfir=2) + packet))]
    )
    flows = {flow["name"]: flow["packets_imposed"] for flow in rig.router.json("show", "flows")["flows"]}
    assert (flows["one"], flows["elsewhere"]) == (1, None)


def test_one_copy_per_set_on_the_same_port(rig):
    packet = udp_packet("2001:db8::9", "ff3e::1")
    headers = [bier(label, [bit], ttl=255, proto=6, entropy=13, bfir=2) for label, bit in ((2000, 3), (2001, 44))]
    assert (
        rig.expect("e1", multicast(packet), [("pa", rig.outbound("pa", h + packet)) for h in headers])["imposed"] == 1
    )


def test_non_mpls_header(rig):
    packet = udp_packet("203.0.113.9", "232.1.1.2")
    header = bier(500, [3], bsl=64, ttl=255, nibble=0, tc=0, entropy=14, bfir=2, rest=46)
    rig.expect("e1", multicast(packet), [("pa", rig.outbound("pa", header + packet, NON_MPLS))])


def test_own_bit_delivers_everywhere_but_back(rig):
    packet = udp_packet("203.0.113.9", "232.1.1.3")
    copies = [("pa", rig.outbound("pa", bier(2000, [3], ttl=255, entropy=15, bfir=2) + packet))]
    with rig.router.tap("bier0") as host:
        host.bind(("bier0", 0x0800))
        rig.expect("e1", multicast(packet), [*copies, ("e2", multicast(packet, rig.mac("e2")))])
        assert [frame[14:] for frame in eventually(lambda: drain(host))] == [packet]


def test_a_decapsulated_packet_is_not_imposed_again(rig):
    packet = udp_packet("203.0.113.9", "232.1.1.1")
    delivered = [(port, multicast(packet, rig.mac(port))) for port in ("e1", "e2")]
    assert "imposed" not in rig.expect("pa", rig.inbound("pa", bier(16000, [2]) + packet), delivered)
    rig.expect("e1", multicast(packet, rig.mac("e2")), [], already_decapsulated=1)  # our two edge ports are bridged
    rig.expect("e2", multicast(packet, rig.peer_mac("e2")), [], already_decapsulated=1)  # another BFER on that link


@pytest.mark.parametrize("size", [1456, 1457, 1500])
def test_a_packet_too_large_for_the_core_has_its_own_reason(rig, size):
    packet = udp_packet("203.0.113.5", "232.1.1.1", bytes(size - 28))
    if size + 44 <= 1500:
        copy = rig.outbound("pb", bier(3000, [4], ttl=255, entropy=12, bfir=2) + packet)
        rig.expect("e1", multicast(packet), [("pb", copy)])
    else:
        rig.expect("e1", multicast(packet), [], ingress_too_big=1)
    assert rig.router.link("bier0")["mtu"] == 1456


def test_other_multicast_and_igmp_stay_on_the_edge_link(rig):
    report = bytearray(udp_packet("203.0.113.9", "232.1.1.1"))
    report[9] = 2
    before = rig.router.counters()
    with rig.router.tap("e1") as stack:
        stack.bind(("e1", 0x0800))
        for frame in (multicast(udp_packet("203.0.113.9", "232.1.1.4")), multicast(bytes(report))):
            rig.taps["e1"].send(frame)
            eventually(lambda: frame in drain(stack))  # noqa: B023
    assert changes(before, rig.router.counters()) == {}
    assert "ALLMULTI" in rig.router.link("e1")["flags"]


@pytest.mark.parametrize("where", ["router", "peers"])
def test_checksum_and_segmentation_offload_are_finished(rig, where):
    node, port, source = (rig.router, "bier0", "192.0.2.2") if where == "router" else (rig.peers, "e1", "10.0.3.2")
    with node.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, port.encode())
        sock.bind((source, 5000))
        sock.sendto(b"a" * 100, ("232.1.1.2", 5000))
        sent, segments = [b"a" * 100], [b"b" * 1000, b"c" * 1000, b"d" * 10]
        if where == "peers" or KERNEL >= (6, 11):  # before, UDP_SEGMENT gives EIO on a port without checksum offload
            sock.setsockopt(socket.SOL_UDP, 103, 1000)
            sock.sendto(b"".join(segments), ("232.1.1.2", 5000))
            sent += segments
    expected = [udp_packet(source, "232.1.1.2", data)[20:] for data in sent]
    assert sorted(frame[14 + 20 + 20 :] for _, frame in rig.collect(len(sent))) == sorted(expected)
