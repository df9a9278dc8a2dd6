"""Transit and egress on real veths: one row for each case, asserting bytes and counters."""

import pytest

from tests.support import frames
from tests.support.frames import NON_MPLS, bier, ethernet, label, udp_packet
from tests.support.net import changes, drain, eventually
from tests.support.rig import Rig

DOMAIN = """
sub-domains = [{ id = 0 }, { id = 7, bsl = 64, encapsulation = "ethernet", label-base = 500 }]
[routers]
head = { prefix = "192.0.2.1", bfr-id = 1, addresses = ["10.0.1.2"] }
us = { prefix = "192.0.2.2", bfr-id = 2, label-base = 1000, edge = ["edge"] }
a = { prefix = "192.0.2.3", bfr-id = 3, addresses = ["10.0.2.2"], label-base = 2000 }
b = { prefix = "192.0.2.4", bfr-id = 4, addresses = ["10.0.3.2"], label-base = 3000 }
c = { prefix = "192.0.2.5", bfr-id = 5, addresses = ["10.0.4.2"], label-base = 4000 }
behind-a = { prefix = "192.0.2.6", bfr-id = { 0 = 256 } }
second-set = { prefix = "192.0.2.7", bfr-id = { 0 = 257 } }
unrouted = { prefix = "192.0.2.8", bfr-id = 8 }
"""
V4, V6 = udp_packet("203.0.113.5", "232.129.2.3"), udp_packet("2001:db8::5", "ff3e::8001:203")
V4_MAC, V6_MAC = "01:00:5e:01:02:03", "33:33:80:01:02:03"


@pytest.fixture(scope="module", params=["native", "generic"])
def rig(request):
    with Rig(DOMAIN, ["in", "pa", "pb", "pc"], ["edge"]) as rig:
        rig.route(**{"in": "192.0.2.1"}, pa="192.0.2.3 192.0.2.6", pb="192.0.2.4 192.0.2.7", pc="192.0.2.5")
        rig.path = "xdp" if request.param == "native" else "tc"
        yield rig.attach("--mode", request.param)


def test_one_packet_leaves_as_three_copies(rig):
    assert rig.router.link("in")["xdp"]["mode"] == (1 if rig.path == "xdp" else 2)
    payload = V4.hex()
    arriving = "020000000101 020000000102 8847 003e8b40 50312345 00040001 80" + "00" * 30 + "1c" + payload
    expected = {
        "pa": "020000000202 020000000201 8847 007d0b3f 50312345 00040001 80" + "00" * 30 + "04" + payload,
        "pb": "020000000302 020000000301 8847 00bb8b3f 50312345 00040001 00" + "00" * 30 + "08" + payload,
        "pc": "020000000402 020000000401 8847 00fa0b3f 50312345 00040001 00" + "00" * 30 + "10" + payload,
    }
    risen = rig.expect("in", bytes.fromhex(arriving), [(port, bytes.fromhex(f)) for port, f in expected.items()])
    copies = {"copies_sent.a": 1, "copies_sent.b": 1, "copies_sent.c": 1}
    assert risen == {"received.in": 1, f"forwarded_by.{rig.path}": 1, **copies}


ANY = b"any payload at all"
CASES = {
    "second set": (bier(1001, [1]) + V4, {"pb": bier(3001, [1], ttl=63) + V4}, {}),
    "back out of the same port": (bier(1000, [1]) + V4, {"in": bier(16000, [1], ttl=63) + V4}, {}),
    "unknown proto and BFIR 0 in transit": (
        bier(1000, [3], proto=41, bfir=0, rest=0x3FF) + ANY,
        {"pa": bier(2000, [3], ttl=63, proto=41, bfir=0, rest=0x3FF) + ANY},
        {},
    ),
    "TTL 2": (bier(1000, [3], ttl=2) + V4, {"pa": bier(2000, [3], ttl=1) + V4}, {}),
    "TTL 1": (bier(1000, [3], ttl=1) + V4, {}, {"ttl_expired": 1}),
    "TTL 0": (bier(1000, [2, 3], ttl=0) + V4, {}, {"ttl_zero": 1}),
    "a bit without a route": (bier(1000, [3, 8, 99]) + V4, {"pa": bier(2000, [3], ttl=63) + V4}, {"no_route": 1}),
    "empty BitString": (bier(1000, []) + V4, {}, {"empty_bitstring": 1}),
    "wrong nibble": (bier(1000, [3], nibble=4) + V4, {}, {"bad_nibble": 1}),
    "wrong version": (bier(1000, [3], version=1) + V4, {}, {"bad_version": 1}),
    **{f"BSL code {c}": (bier(1000, [3], code=c) + V4, {}, {"bsl_mismatch": 1}) for c in (0, 2, 4, 15)},
    "our label is not the last": (bier(1000, [3], s=0) + V4, {}, {"not_bottom_label": 1}),
    **{
        f"labels {above} are popped": (
            b"".join(map(label, above)) + bier(1000, [3, 4]) + V4,
            {"pa": bier(2000, [3], ttl=63) + V4, "pb": bier(3000, [4], ttl=63) + V4},
            {},
        )
        for above in ([0], [2], [1], [0, 1, 2, 0])
    },
    "ours, but Ethernet": (
        bier(1000, [2, 3], proto=3) + ANY,
        {"pa": bier(2000, [3], ttl=63, proto=3) + ANY},
        {"unsupported_proto": 1},
    ),
    "ours, but unicast": (bier(1000, [2]) + udp_packet("10.9.9.9", "192.0.2.2"), {}, {"not_multicast": 1}),
    **{
        f"ours, but {group}": (
            bier(1000, [2], proto=6 if ":" in group else 4) + udp_packet(source, group),
            {},
            {"link_local_group": 1},
        )
        for source, group in (("10.9.9.9", "224.0.0.5"), ("fe80::1", "ff02::1"), ("fe80::1", "ff31::1"))
    },
    "ours, but not the IP version stated": (bier(1000, [2], proto=4) + V6, {}, {"bad_payload": 1}),
    "ours, but cut short": (bier(1000, [2]) + V4[:-1], {}, {"truncated": 1}),
}


@pytest.mark.parametrize("case", CASES)
def test_mpls(rig, case):
    packet, copies, drops = CASES[case]
    rig.expect("in", rig.inbound("in", packet), [(p, rig.outbound(p, copy)) for p, copy in copies.items()], **drops)


def test_a_priority_tag_is_no_vlan(rig):
    frame = rig.inbound("in", bier(1000, [2, 3]) + V4)
    copies = [("pa", rig.outbound("pa", bier(2000, [3], ttl=63) + V4))]
    copies.append(("edge", ethernet(V4_MAC, rig.mac("edge"), 0x0800, V4)))
    rig.taps["in"].send(frame[:12] + bytes.fromhex("8100 a009") + frame[12:])
    assert rig.expect("in", frame[:12] + bytes.fromhex("8100 a000") + frame[12:], copies)["received.in"] == 1


def test_non_mpls_keeps_its_bift_id_and_ignores_nibble_and_s(rig):
    def header(bits, ttl):
        return bier(500, bits, bsl=64, ttl=ttl, nibble=9, s=0, tc=3) + V4

    copies = [(port, rig.outbound(port, header([bit], 8), NON_MPLS)) for port, bit in (("pa", 3), ("pc", 5))]
    rig.expect("in", rig.inbound("in", header([3, 5], 9), NON_MPLS), copies)
    rig.expect("in", rig.inbound("in", bier(501, [3], bsl=64) + V4, NON_MPLS), [], unknown_bift_id=1)


@pytest.mark.parametrize(("ethertype", "header"), [(frames.MPLS, bier(1000, [3])), (NON_MPLS, bier(500, [3], bsl=64))])
def test_frames_cut_at_every_length_are_counted(rig, ethertype, header):
    before = rig.router.counters()
    for length in range(len(header)):
        rig.taps["in"].send(rig.inbound("in", header[:length], ethertype))
    expected = {"received.in": len(header), "drops.truncated": len(header)}
    eventually(lambda: changes(before, rig.router.counters()) == expected)
    assert rig.waiting() == []


@pytest.mark.parametrize(
    ("proto", "packet", "group_mac", "ethertype"), [(4, V4, V4_MAC, 0x0800), (6, V6, V6_MAC, 0x86DD)]
)
@pytest.mark.parametrize(("bits", "ttl"), [([2], 64), ([2, 3], 64), ([2, 3], 1)])
def test_egress_to_bier0_and_the_edge(rig, proto, packet, group_mac, ethertype, bits, ttl):
    copies = [("edge", ethernet(group_mac, rig.mac("edge"), ethertype, packet))]
    if bits[1:] and ttl > 1:
        copies.append(("pa", rig.outbound("pa", bier(2000, [3], ttl=63, proto=proto) + packet)))
    with rig.router.tap("bier0") as host:
        frame = rig.inbound("in", bier(1000, bits, ttl=ttl, proto=proto) + packet)
        risen = rig.expect("in", frame, copies, **({"ttl_expired": 1} if ttl == 1 else {}))
        delivered = eventually(lambda: drain(host))
    assert delivered == [ethernet(group_mac, rig.router.link("bier0-fwd")["address"], ethertype, packet)]
    assert (risen["delivered"], risen[f"forwarded_by.{rig.path}"]) == (1, 1)


def test_what_is_not_ours_reaches_the_stack_untouched(rig):
    arp = bytes.fromhex("0001080006040002") + frames.mac("02:00:00:00:09:09") + bytes([10, 9, 9, 9]) + bytes(10)
    passing = [
        rig.inbound("in", udp_packet("10.0.1.2", "10.0.1.1"), 0x0800),
        ethernet(V6_MAC, rig.peer_mac("in"), 0x86DD, V6),
        rig.inbound("in", arp, 0x0806),
        *(rig.inbound("in", bier(foreign, [3]) + V4) for foreign in (999, 1002, 500, 16000)),
        rig.inbound("in", label(77) + bier(1000, [3]) + V4),
        rig.inbound("in", label(0) * 5 + bier(1000, [3]) + V4),
        rig.inbound("in", label(0, s=1) + V4),
        ethernet("02:00:00:00:09:09", rig.peer_mac("in"), frames.MPLS, bier(1000, [3]) + V4),  # flooded by a switch
    ]
    before = rig.router.counters()
    for frame in passing:
        # A socket bound to one EtherType sees a frame only after XDP and tc have both let it by.
        with rig.router.tap("in") as stack:
            stack.bind(("in", int.from_bytes(frame[12:14])))
            rig.taps["in"].send(frame)
            eventually(lambda: frame in drain(stack))  # noqa: B023
    assert changes(before, rig.router.counters()) == {}
    assert rig.waiting() == []


@pytest.mark.parametrize(
    ("packet", "ethertype"),
    [
        (bier(1000, [3]), frames.MPLS),
        (label(0) + bier(1000, [3]), frames.MPLS),
        (bier(500, [3], bsl=64), NON_MPLS),
        (bier(9, [3]), NON_MPLS),
    ],
)
def test_bier_on_an_edge_port_is_dropped(rig, packet, ethertype):
    rig.expect("edge", rig.inbound("edge", packet + V4, ethertype), [], bier_on_edge=1)


def test_a_copy_too_big_for_its_port_is_counted_and_the_others_go(rig):
    def set_mtu(mtu):
        rig.router.ip(f"link set pb mtu {mtu}")
        eventually(lambda: rig.router.ports()["pb"]["mtu"] == mtu)

    set_mtu(1400)
    try:
        assert rig.router.link("bier0")["mtu"] == 1400 - 20  # no flow starts here, so the shortest header counts
        for size, ports, drops in ((1400, ["pa", "pb"], {}), (1401, ["pa"], {"too_big": 1})):
            payload = bytes(size - 44)
            out = {"pa": bier(2000, [3], ttl=63), "pb": bier(3000, [4], ttl=63)}
            copies = [(port, rig.outbound(port, out[port] + payload)) for port in ports]
            rig.expect("in", rig.inbound("in", bier(1000, [3, 4]) + payload), copies, **drops)
    finally:
        set_mtu(1500)
