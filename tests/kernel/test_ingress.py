"""The BFIR: which multicast gets which header."""

import os
import re
import socket
import struct
from pathlib import Path

import pytest

from tests.support.frames import NON_MPLS, bier, checksum, ethernet, udp_packet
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
six = { group = "ff3e::6", from = "us", to = ["b"], entropy = 16 }
routed = { group = "232.1.1.5", from = "us", to = ["b"], entropy = 17, ip-ttl = "decrement" }
routed6 = { group = "ff3e::5", from = "us", to = ["b"], entropy = 17, ip-ttl = "decrement" }
elsewhere = { group = "232.1.1.4", from = "a", to = ["b"] }
"""
KERNEL = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
DF, MF = 0x4000, 0x2000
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


def with_ipv4(packet, fragment=0, ttl=16, options=b"", data=None):
    """An IPv4 packet with other fields, or other data."""
    data = packet[20:] if data is None else data
    size = 20 + len(options)
    head = struct.pack("!BBHHHBB", 0x40 | size // 4, 0, size + len(data), 77, fragment, ttl, packet[9])
    tail = packet[12:20] + options
    return head + checksum(head + tail).to_bytes(2) + tail + data


def to_b(rig, packet, proto=4, entropy=12):
    return "pb", rig.outbound("pb", bier(3000, [4], ttl=255, proto=proto, entropy=entropy, bfir=2) + packet)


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
    copies = [("pa", rig.outbound("pa", h + packet)) for h in headers]
    assert rig.expect("e1", multicast(packet), copies)["imposed"] == 1
    eventually(lambda: "forwarded_by.xdp" in rig.expect("e1", multicast(packet), copies))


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
    packet = with_ipv4(udp_packet("203.0.113.5", "232.1.1.1", bytes(size - 28)), fragment=DF)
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


@pytest.mark.parametrize(
    ("size", "fragment", "options", "later_options"),
    [
        (1457, 0, b"", b""),
        (1500, 0, b"", b""),
        (1500, MF | 185, b"", b""),  # the middle of a datagram that its sender has fragmented
        (1500, 185, b"", b""),
        (1500, 0, bytes.fromhex("94040000"), bytes.fromhex("94040000")),  # Router Alert is copied
        (1500, 0, bytes.fromhex("07030400"), bytes.fromhex("00000400")),  # Record Route is not
    ],
)
def test_ipv4_without_df_is_fragmented(rig, size, fragment, options, later_options):
    data = os.urandom(size - 20 - len(options))
    packet = with_ipv4(udp_packet("203.0.113.5", "232.1.1.1"), fragment, options=options, data=data)
    first = (1456 - 20 - len(options)) // 8 * 8
    pieces = [
        with_ipv4(packet, fragment | MF, options=options, data=data[:first]),
        with_ipv4(packet, fragment + first // 8, options=later_options, data=data[first:]),
    ]
    rig.expect("e1", multicast(packet), [to_b(rig, piece) for piece in pieces])


def test_a_damaged_header_is_not_made_good_by_fragmenting(rig):
    packet = with_ipv4(udp_packet("203.0.113.5", "232.1.1.1"), data=bytes(1480))
    rig.expect("e1", multicast(packet[:10] + bytes(2) + packet[12:]), [], bad_payload=1)
    rig.expect("e1", multicast(with_ipv4(packet, data=bytes(8000))[:1500]), [], bad_payload=1)


def test_our_own_ports_get_what_is_too_big_for_the_core(rig):
    packet = with_ipv4(udp_packet("203.0.113.9", "232.1.1.3"), DF, data=bytes(1480))
    rig.expect("e1", multicast(packet), [("e2", multicast(packet, rig.mac("e2")))], ingress_too_big=1)


def test_a_fragmented_datagram_arrives_whole(rig):
    data = os.urandom(5000)
    with rig.peers.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"e1")
        sock.bind(("10.0.3.2", 5000))
        sock.sendto(data, ("232.1.1.2", 5000))
    pieces = [frame[14 + 20 :] for _, frame in rig.collect(7)]  # three full fragments in two each, and the last
    pieces.sort(key=lambda piece: int.from_bytes(piece[6:8]) & 0x1FFF)
    assert b"".join(piece[20:] for piece in pieces) == udp_packet("10.0.3.2", "232.1.1.2", data)[20:]
    assert [bool(piece[6] & 0x20) for piece in pieces] == [True] * 6 + [False]


def test_an_ipv6_sender_is_told_what_fits(rig):
    with rig.peers.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"e1")
        sock.bind(("fd00:3::2", 5000))
        before = rig.router.counters()
        sock.sendto(bytes(1452), ("ff3e::6", 5000))
        eventually(lambda: " mtu 1456 " in rig.peers.ip("route get ff3e::6 from fd00:3::2 oif e1"))
        assert changes(before, rig.router.counters()) == {"drops.ingress_too_big": 1}
        sock.sendto(bytes(1452), ("ff3e::6", 5000))
    assert [len(frame) - 14 - 44 for _, frame in rig.collect(2)] == [1456, 40 + 8 + 1460 - 1408]


@pytest.mark.parametrize("listening", [False, True], ids=["xdp", "tc"])
@pytest.mark.parametrize("ttl", [16, 2, 1])
def test_a_flow_can_ask_for_a_routers_ttl_rules(rig, ttl, listening):
    def packets(ttl):
        six = udp_packet("2001:db8::9", "ff3e::5")
        return [(4, with_ipv4(udp_packet("203.0.113.9", "232.1.1.5"), ttl=ttl)), (6, six[:7] + bytes([ttl]) + six[8:])]

    with rig.router.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        sock.bind(("::", 5000 if listening else 5001))
        for (proto, packet), (_, after) in zip(packets(ttl), packets(ttl - 1), strict=True):
            if ttl == 1:
                rig.expect("e1", multicast(packet), [], ip_ttl_expired=1)
            else:
                rig.expect("e1", multicast(packet), [to_b(rig, after, proto, 17)])


def test_by_default_the_ip_ttl_is_kept(rig):
    packet = with_ipv4(udp_packet("203.0.113.5", "232.1.1.1"), ttl=1)
    rig.expect("e1", multicast(packet), [to_b(rig, packet)])


@pytest.mark.parametrize(
    ("source", "group", "entropy"), [("203.0.113.5", "232.1.1.1", 12), ("2001:db8::9", "ff3e::6", 16)]
)
def test_a_listener_on_the_edge_port_gets_the_flow_too(rig, source, group, entropy):
    family, packet = socket.AF_INET6 if ":" in group else socket.AF_INET, udp_packet(source, group)
    index = rig.router.link("e1")["ifindex"].to_bytes(4, "little")
    with rig.router.socket(family, socket.SOCK_DGRAM) as sock:
        sock.bind((group, 5000))
        if family == socket.AF_INET:
            sock.setsockopt(0, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + bytes(4) + index)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, socket.inet_pton(family, group) + index)
        rig.expect("e1", multicast(packet), [to_b(rig, packet, packet[0] >> 4, entropy)])
        assert eventually(lambda: drain(sock)) == [b"payload"]


def test_a_priority_tag_is_no_vlan(rig):
    packet = udp_packet("203.0.113.5", "232.1.1.1")
    frame = multicast(packet)
    rig.expect("e1", frame[:12] + bytes.fromhex("8100 a000") + frame[12:], [to_b(rig, packet)])
    rig.taps["e1"].send(frame[:12] + bytes.fromhex("8100 a009") + frame[12:])
    assert rig.expect("e1", frame, [to_b(rig, packet)])["imposed"] == 1


def test_a_wrong_version_is_logged(rig):
    rig.expect("pa", rig.inbound("pa", bier(16000, [4], version=3) + bytes(20)), [], bad_version=1)
    log = Path(rig.router.ask("status")["agent"]["log"])
    eventually(lambda: "dropped a packet of BIER version 3 on pa" in log.read_text())
