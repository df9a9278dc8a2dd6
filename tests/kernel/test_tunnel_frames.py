"""What a router makes of each datagram to its tunnels' port (RFC 7510), in XDP and in tc."""

import socket
import struct

import pytest

from tests.support import frames
from tests.support.frames import bier, ethertype_of, ip_packet, label, mpls_in_udp, udp, udp_packet
from tests.support.net import PATIENCE, SHARED, changes, drain
from tests.support.rig import Rig

DOMAIN = """
tunnels = {{ mode = "auto" }}
flows.tv = {{ group = "232.1.1.1", from = "us", to = ["far", "near"], entropy = 7, dscp = 46 }}
[routers]
us = {{ prefix = "{us}", bfr-id = 2, edge = ["edge"] }}
far = {{ prefix = "{far}", bfr-id = 3, label-base = 3000 }}
near = {{ prefix = "{near}", bfr-id = 4, label-base = 4000, addresses = ["{hop}"] }}
source = {{ prefix = "{source}", bfr-id = 5 }}
"""
PAYLOAD = udp_packet("203.0.113.5", "232.1.1.1", b"odd")
PACKET = bier(16000, [2, 3, 4]) + PAYLOAD
UDP_SEGMENT = 103


class Ends:
    """`far` and `source` lie behind an IP router on `wan`, and `near` is at the other end of `wire`."""

    def __init__(self, rig, version, addresses):
        self.rig, self.version = rig, version
        self.__dict__.update(addresses)

    def inbound(self, packet, port="wan"):
        return self.rig.inbound(port, packet, ethertype_of(self.us))

    def tunnelled(self, packet=PACKET, **how):
        return self.inbound(mpls_in_udp(self.source, self.us, packet, **how))

    def to_far(self, packet, dscp=0):
        return "wan", self.rig.outbound("wan", mpls_in_udp(self.us, self.far, packet, dscp=dscp), ethertype_of(self.us))

    def copies(self, payload=PAYLOAD):
        """Of PACKET."""
        return [
            self.to_far(bier(3000, [3], ttl=63) + payload),
            ("wire", self.rig.outbound("wire", bier(4000, [4], ttl=63) + payload)),
            ("edge", frames.ethernet("01:00:5e:01:01:01", self.rig.mac("edge"), 0x0800, payload)),
        ]

    def socket(self, node, address, port=0):
        sock = node.socket(socket.AF_INET if self.version == 4 else socket.AF_INET6, socket.SOCK_DGRAM)
        sock.bind((address, port))
        sock.settimeout(5 * PATIENCE)
        return sock

    def arrivals(self, number):
        return sorted((port, frames.settled(frame)) for port, frame in self.rig.collect(number))


@pytest.fixture(scope="module", params=[4, 6], ids=["ipv4", "ipv6"])
def attached(request):
    prefix, on_port = ("192.0.2.{}", "10.0.{}.{}") if request.param == 4 else ("2001:db8::{}", "fd00:{}::{}")
    addresses = {name: prefix.format(n) for n, name in enumerate(["us", "far", "near", "source", "stranger"], 2)}
    addresses |= {"hop": on_port.format(2, 2), "our_port": on_port.format(1, 1)}
    with Rig(DOMAIN.format(**addresses), ["wan", "wire"], ["edge"], prefix=addresses["us"]) as rig:
        ends = Ends(rig, request.param, addresses)
        rig.route(wan=f"{ends.far} {ends.source} {ends.stranger}", wire=ends.near)
        rig.peers.ip(f"address add {ends.source} dev lo", f"route add {ends.us} via {ends.our_port}")
        rig.router.run("sysctl", "-qw", "net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1")
        yield ends


@pytest.fixture(scope="module", params=["native", "tc"])
def ends(attached, request):
    attached.rig.attach("--mode", request.param)
    return attached


def test_sound_datagrams_are_accepted(ends):
    true_sum = ip_packet(ends.source, ends.us, 17, udp(ends.source, ends.us, PACKET, (6635, 6635)), ttl=1, fragment=0)
    for frame in (ends.tunnelled(), ends.inbound(true_sum), ends.tunnelled() + b"trailer"):
        assert ends.rig.expect("wan", frame, ends.copies())["received.wan"] == 1


def cut_off(ends):
    whole = ends.tunnelled()
    at = frames.tunnel_at(whole)
    longer = whole[: at + 4] + struct.pack("!H", len(whole) - at + 1) + whole[at + 6 :]
    return [ends.tunnelled(PACKET[:4]), ends.tunnelled(PACKET[:11]), ends.tunnelled(PACKET[:43]), whole[:-1], longer]


def damaged(ends):
    frame = ends.inbound(ip_packet(ends.source, ends.us, 17, udp(ends.source, ends.us, PACKET)))
    at = frames.tunnel_at(frame)
    places = [at, at + 7, at + 8 + 20, len(frame) - 1] + [22, 25] * (ends.version == 4)  # the last: IPv4's own
    return [frame[:n] + bytes([frame[n] ^ 1]) + frame[n + 1 :] for n in places]


def fragment(ends, offset=0):
    """Of a datagram that bears our label wherever a fragment could start."""
    datagram = udp(ends.source, ends.us, PACKET)[:64]
    if ends.version == 4:
        return ends.inbound(ip_packet(ends.source, ends.us, 17, datagram, fragment=0x2000 | offset // 8))
    return ends.inbound(ip_packet(ends.source, ends.us, 44, struct.pack("!BxHI", 17, offset | 1, 99) + datagram))


def inner_tunnel(ends):
    return mpls_in_udp(ends.source, ends.us, PACKET)


DROPPED = {
    "a stranger's": ("tunnel_stranger", lambda e: [e.inbound(mpls_in_udp(e.stranger, e.us, PACKET))]),
    "from a router's port": ("tunnel_stranger", lambda e: [e.inbound(mpls_in_udp(e.hop, e.us, PACKET))]),
    "from our own prefix": ("tunnel_stranger", lambda e: [e.inbound(mpls_in_udp(e.us, e.us, PACKET))]),
    "to our port": ("tunnel_stranger", lambda e: [e.inbound(mpls_in_udp(e.source, e.our_port, PACKET))]),
    "damaged": ("tunnel_checksum", damaged),
    "a first fragment": ("tunnel_fragment", lambda e: [fragment(e)]),
    "cut off": ("truncated", cut_off),
    "a tunnel under our label": ("bad_nibble", lambda e: [e.tunnelled(label(16000, s=1) + inner_tunnel(e))]),
    "a label under our label": ("not_bottom_label", lambda e: [e.tunnelled(label(16000) + PACKET)]),
    "a tunnel as the payload": (
        "not_multicast",
        lambda e: [e.tunnelled(bier(16000, [2], proto=e.version) + inner_tunnel(e))],
    ),
}


@pytest.mark.parametrize("name", DROPPED)
def test_dropped_and_counted_by_name(ends, name):
    reason, make = DROPPED[name]
    with ends.socket(ends.rig.router, "", 6635) as stack:
        for frame in make(ends):
            ends.rig.expect("wan", frame, [], **{reason: 1})
        assert drain(stack) == []


def test_no_tunnel_ends_on_an_edge_port(ends):
    ends.rig.expect("edge", ends.inbound(mpls_in_udp(ends.source, ends.us, PACKET), "edge"), [], bier_on_edge=1)


def test_what_is_not_ours_is_passed(ends):
    rig, before = ends.rig, ends.rig.router.counters()
    rig.taps["wan"].send(fragment(ends, offset=64))
    for port, data in [(6635, bier(99, [3]) + PAYLOAD), (6635, label(99) + PACKET), (6635, b"\3"), (6636, PACKET)]:
        with ends.socket(rig.router, ends.us, port) as stack:
            rig.taps["wan"].send(ends.tunnelled(data, ports=(49152, port)))
            assert stack.recv(2000) == data

    # Between two other routers, whose labels are the same as ours.
    rig.taps["wan"].send(ends.inbound(mpls_in_udp(ends.source, ends.near, PACKET)))
    routed = rig.outbound("wire", mpls_in_udp(ends.source, ends.near, PACKET, ttl=63), ethertype_of(ends.us))
    assert rig.collect(1) == [("wire", routed)]
    assert changes(before, rig.router.counters()) == {}


def test_a_real_socket_leaves_its_checksum_unfinished(ends):
    assert "tx-checksumming: on" in ends.rig.peers.run("ethtool", "-k", "wan").stdout
    with ends.socket(ends.rig.peers, ends.source) as sock:
        for size in (0, 1, 1200):
            payload = udp_packet("203.0.113.5", "232.1.1.1", b"\xa5" * size)
            sock.sendto(bier(16000, [2, 3, 4]) + payload, (ends.us, 6635))
            assert ends.arrivals(3) == sorted(ends.copies(payload))


def test_a_real_socket_sends_several_datagrams_as_one(ends):
    payloads = [udp_packet("203.0.113.5", "232.1.1.1", bytes([n]) * 100) for n in range(3)]
    with ends.socket(ends.rig.peers, ends.source) as sock:
        sock.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 44 + len(payloads[0]))
        sock.sendto(b"".join(bier(16000, [2, 3, 4]) + each for each in payloads), (ends.us, 6635))
    assert ends.arrivals(9) == sorted(copy for each in payloads for copy in ends.copies(each))


def test_a_real_sockets_multicast_is_finished_before_it_enters_a_tunnel(ends):
    with ends.rig.peers.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind(("10.0.3.2", 5000))
        sock.sendto(b"unfinished", ("232.1.1.1", 5000))
    tunnelled, (_, native) = ends.arrivals(2)
    payload = native[58:]
    assert payload[20:] == udp("10.0.3.2", "232.1.1.1", b"unfinished", (5000, 5000))
    assert tunnelled == ends.to_far(bier(3000, [3], ttl=255, entropy=7, bfir=2, rest=46) + payload, dscp=46)


def test_the_source_port_follows_the_entropy_alone(ends):
    def port_of(entropy, bits):
        ends.rig.taps["wan"].send(ends.tunnelled(bier(16000, bits, entropy=entropy) + PAYLOAD))
        frame = dict(ends.rig.collect(len(bits)))["wan"]
        return int.from_bytes(frame[frames.tunnel_at(frame) :][:2])

    entropies = [*range(32), *range(1 << 15, 1 << 20, 1 << 15)]
    ports = [port_of(entropy, [3]) for entropy in entropies]
    assert ports == [port_of(entropy, [3, 4]) for entropy in entropies]
    assert min(ports) >= 49152 and len(set(ports)) >= 60


def test_a_packet_that_its_tunnel_would_make_too_large_is_not_fragmented(ends):
    room = 1500 - (28 if ends.version == 4 else 48) - 44 - 28
    fits, too_large = (udp_packet("203.0.113.5", "232.1.1.1", bytes(size)) for size in (room, room + 1))
    ends.rig.expect("wire", ends.rig.inbound("wire", bier(16000, [2, 3, 4]) + fits), ends.copies(fits))
    frame = ends.rig.inbound("wire", bier(16000, [2, 3, 4]) + too_large)
    ends.rig.expect("wire", frame, ends.copies(too_large)[1:], too_big=1)


FREERTR = """
sub-domains = [{ id = 0, bsl = 64 }]
tunnels = { mode = "auto" }
[routers]
us = { prefix = "198.51.100.70", label-base = 958894 }
freertr = { prefix = "198.51.100.66", bfr-id = 3, label-base = 769142 }
next = { prefix = "192.0.2.22", bfr-id = 70, label-base = 2000, addresses = ["10.0.2.2"] }
"""


@pytest.mark.skipif(not SHARED.is_dir(), reason="the captures of other implementations are not here")
def test_freertrs_datagrams_are_accepted():
    captured = frames.frames_of_pcap((SHARED / "captures/freertr-mpls-in-udp-bsl64.pcap").read_bytes())
    ours = [frame for frame in captured if frame[30:34] == socket.inet_aton("198.51.100.70")]
    assert len(ours) == 3
    with Rig(FREERTR, ["wan", "wire"], prefix="198.51.100.70") as rig:
        rig.route(wan="198.51.100.66", wire="192.0.2.22")
        for mode in ("native", "tc"):
            rig.attach("--mode", mode)
            for frame in ours:
                copy = label(2001, ttl=frame[45] - 1, tc=frame[44] >> 1 & 7, s=1) + frame[46:]
                rig.expect("wan", rig.inbound("wan", frame[14:], 0x0800), [("wire", rig.outbound("wire", copy))])
