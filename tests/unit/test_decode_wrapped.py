"""bierctl decode: tunnels, mirrors, gzip, the domain file, and what it skips."""

import gzip
import io
import json
import subprocess
import tracemalloc

import pytest

from bierctl.cli.decode import Capture
from bierctl.wire.capture import read_frames
from bierctl.wire.dissect import CodePoints, dissect
from tests.support.frames import (
    MPLS,
    NON_MPLS,
    bier,
    checksum,
    ddmap,
    echo,
    ethernet,
    label,
    pcap,
    pcapng,
    tlv,
    udp_packet,
)
from tests.support.net import BIERCTL, SHARED, run
from tests.support.wrapped import FRAME, FROM, PACKET, TO, WRAPPED, gre, in_erspan_3, in_ip, in_udp, in_vxlan

needs_captures = pytest.mark.skipif(
    not (SHARED / "captures").is_dir(), reason="the captures of other implementations are not here"
)


def decoded(data):
    return json.loads("".join(Capture(io.BytesIO(data), CodePoints()).as_json()))


def headers(tmp_path, data, domain):
    (tmp_path / "capture").write_bytes(data)
    (tmp_path / "domain.toml").write_text(domain)
    done = run(*BIERCTL, "decode", "capture", "--config", "domain.toml", "--json", cwd=tmp_path)
    layers = [layer for packet in json.loads(done.stdout)["packets"] for layer in packet["layers"]]
    return [layer for layer in layers if layer["layer"] in ("bier", "bob")]


@pytest.mark.parametrize(("frame", "between"), WRAPPED.values(), ids=list(WRAPPED))
def test_bier_is_found_inside(frame, between):
    *outer, header, payload = dissect(1, frame, CodePoints())
    assert [layer["layer"] for layer in outer] == ["ethernet", *between.split()]
    assert header.items() >= {"layer": "bier", "bift_id": 16001, "entropy": 77, "bits": [2, 44]}.items()
    assert payload["destination"] == "232.1.1.1"


def test_tshark_reads_the_wrappers_as_we_do(tmp_path):
    frames = [frame for frame, _ in WRAPPED.values()]
    (tmp_path / "capture").write_bytes(pcap(frames))
    fields = {
        "vxlan.vni": ("vxlan", "vni"),
        "geneve.vni": ("geneve", "vni"),
        "gre.key": ("gre", "key"),
        "gre.sequence_number": ("gre", "sequence"),
        "erspan.spanid": ("erspan", "session"),
        "erspan.vlan": ("erspan", "vlan"),
    }
    options = [word for name in ("mpls.label", *fields) for word in ("-e", name)]
    lines = run("tshark", "-r", tmp_path / "capture", "-T", "fields", *options).stdout.splitlines()
    for frame, line in zip(frames, lines, strict=True):
        labels, *theirs = ([int(word, 0) for word in cell.split(",") if word] for cell in line.split("\t"))
        layers = dissect(1, frame, CodePoints())
        assert labels[-1] == 16001
        assert theirs == [[x[key] for x in layers if x["layer"] == name and key in x] for name, key in fields.values()]


def test_erspan_may_mirror_a_bare_ip_packet():
    layers = dissect(1, in_erspan_3(in_udp(6635, PACKET)[14:], 2 << 10), CodePoints())
    assert [layer["layer"] for layer in layers] == ["ethernet", "ipv4", "gre", "erspan", "ipv4", "bier", "ipv4"]


def test_the_marking_bits():
    frames = [ethernet(TO, FROM, MPLS, bier(16, [1], proto=3, rest=bits << 8)) for bits in (0, 2, 1)]
    assert [frame[22] for frame in frames] == [0, 0x80, 0x40]
    marks = [(p["layers"][1]["mark_s"], p["layers"][1]["mark_d"]) for p in decoded(pcap(frames))["packets"]]
    assert marks == [(0, 0), (1, 0), (0, 1)]


def test_it_says_what_it_skipped():
    deep = FRAME
    for _ in range(11):
        deep = in_vxlan(deep)
    frames = {
        "ARP": ethernet(TO, FROM, 0x0806, bytes(28)),
        "other IP": in_vxlan(in_udp(53, b"query")),
        "MPLS without BIER": in_udp(6635, label(99, s=1) + bytes(20)),
        "later IP fragments": in_ip(47, gre(MPLS, PACKET), fragment=100),
        "encrypted by IPsec": in_ip(50, bytes(40)),
        "cut off in an outer header": in_vxlan(FRAME)[:45],
        "nested more than 32 layers deep": deep,
        "that may be BIER on UDP port 7000 (try --tunnel-port)": in_udp(7000, PACKET),
        "IGMP or MLD (--joins shows them)": in_ip(2, bytes.fromhex("1600f9fc ef010101")),
    }
    assert [decoded(pcap([frame]))["skipped"] for frame in frames.values()] == [{reason: 1} for reason in frames]
    text = Capture(io.BytesIO(pcap([frames["other IP"], frames["ARP"], frames["ARP"]])), CodePoints()).as_text()
    assert list(text) == ["Skipped: 2 ARP, 1 other IP.", "3 frames, of which 0 with BIER or its OAM."]


def test_the_options_that_it_points_to(tmp_path):
    (tmp_path / "capture").write_bytes(pcap([in_udp(7000, PACKET), in_ip(2, bytes.fromhex("1600f9fc ef010101"))]))
    text = run(*BIERCTL, "decode", tmp_path / "capture", "--tunnel-port", 7000, "--joins").stdout
    assert "bift-id=16001" in text and "group=239.1.1.1" in text and "Skipped" not in text


@pytest.mark.parametrize("form", [pcap, pcapng])
def test_gzip_from_a_pipe(form):
    whole = form([FRAME] * 3)
    members = gzip.compress(whole[:50]) + gzip.compress(whole[50:])
    done = subprocess.run([*BIERCTL, "decode", "-", "--json"], input=members, capture_output=True, check=True)
    assert json.loads(done.stdout) == decoded(whole)


def test_broken_gzip_is_decoded_as_far_as_it_goes():
    packed = gzip.compress(pcap([FRAME] * 3), 0)
    cut, spoilt = decoded(packed[:-20]), decoded(packed[:-8] + bytes(8))
    assert (len(cut["packets"]), len(spoilt["packets"])) == (2, 3)
    assert "gzip data is cut off" in cut["error"] and "gzip data is damaged" in spoilt["error"]
    assert "zcat FILE | bierctl decode -" in decoded(gzip.compress(packed))["error"]


def test_what_gzip_expands_to_is_not_held():
    packed = gzip.compress(pcap([])) + gzip.compress(pcap([bytes(60000)])[24:]) * 1000
    tracemalloc.start()
    try:
        assert sum(len(frame.data) for frame in read_frames(io.BytesIO(packed))) == 60_000_000
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


def test_the_domain_file_turns_bits_into_bfr_ids(tmp_path):
    domain = """
    sub-domains = [{ id = 0 }, { id = 5, bsl = 64, encapsulation = "ethernet", label-base = 100 }]
    tunnels = { mode = "auto", port = 7000 }
    [routers]
    a = { prefix = "198.51.100.1", bfr-id = 7 }
    b = { prefix = "198.51.100.2", bfr-id = 300, label-base = { 0 = 16001 } }
    """
    bob = bier(101, [2, 3], bsl=64, proto=62, bfir=9) + bier(0, [3], bsl=64, proto=3)
    frames = [ethernet(TO, FROM, MPLS, bier(number, [2, 44], bfir=7, proto=3)) for number in (16000, 16002, 16001, 99)]
    frames += [in_udp(7000, PACKET), ethernet(TO, FROM, NON_MPLS, bob)]
    assert [
        (x.get("sub_domain"), x.get("bfir"), x.get("bfr_ids")) for x in headers(tmp_path, pcap(frames), domain)
    ] == [
        (0, "a", [2, 44]),
        (0, "a", [258, 300]),
        (None, None, None),  # set 1 at a, and set 0 at b
        (None, None, None),
        (0, "a", [2, 44]),  # the same label, in a tunnel to b
        (5, None, [66, 67]),
        (5, None, [67]),
    ]


def test_a_reply_inside_a_mirror_is_found():
    reply = bytes.fromhex("10800000 00000024 20020300 00000007 00000009") + bytes(16)
    frame = in_vxlan(ethernet(TO, FROM, 0x0800, udp_packet("192.0.2.2", "192.0.2.1", reply, 8011)))
    assert dissect(1, frame, CodePoints())[-1].items() >= {"type": "reply", "handle": 7, "return_code": 3}.items()


@needs_captures
def test_another_implementations_tunnel(tmp_path):
    domain = """
    sub-domains = [{ bsl = 64 }]
    [routers]
    a = { prefix = "192.0.2.21", addresses = ["198.51.100.66"], bfr-id = 3, label-base = 769142 }
    b = { prefix = "192.0.2.22", addresses = ["198.51.100.70"], bfr-id = 70, label-base = 958894 }
    """
    found = headers(tmp_path, (SHARED / "captures/freertr-mpls-in-udp-bsl64.pcap").read_bytes(), domain)
    assert [(x["bift_id"], x["bfir"], x["bfr_ids"]) for x in found] == [(958895, "a", [70]), (769142, "b", [3])] * 3


def payload_layers(proto, payload):
    return dissect(1, ethernet(TO, FROM, MPLS, bier(16, [1], proto=proto) + payload), CodePoints())[2:]


@pytest.mark.parametrize(
    ("kind", "value", "fields"),
    [
        (64480, "00000007 00000009 00000001", {"stream": 7, "round": 9, "query": True}),
        (64481, "00000001 00000030 00000002 c0000201", {"reached": 48, "refused": 2, "way_back": "192.0.2.1"}),
        (64488, "010a0000 e8010101", {"colour": 1, "lease": 10, "group": "232.1.1.1"}),
        (64491, "00000000 00000005" + b"no_route".hex(), {"packets": 5, "reason": "no_route"}),
    ],
)
def test_our_own_tlvs(kind, value, fields):
    assert payload_layers(5, echo(tlv(kind, bytes.fromhex(value))))[-1].items() >= ({"type": kind} | fields).items()
    assert [x["layer"] for x in payload_layers(5, echo(tlv(kind, bytes.fromhex(value)[:3])))] == ["echo", "error"]


def test_the_mark_of_a_tunnel_in_a_mapping():
    assert payload_layers(5, echo(ddmap("192.0.2.3", 4, tlv(64480, b""))))[-1]["tunnel"] is True


def test_a_report_inside_bier():
    body = bytes.fromhex("8000 0001  01000001 e8010101 cb007105  fffe0008 00000002 c0000202")
    report = in_ip(2, b"\x22\0" + checksum(b"\x22\0" + body).to_bytes(2) + body)[14:]
    _, head, record, extension = payload_layers(4, report)
    assert (head["type"], record["group"], record["sources"]) == ("report", "232.1.1.1", ["203.0.113.5"])
    assert (extension["bfr_id"], extension["prefix"]) == (2, "192.0.2.2")


def test_an_ospf_advertisement():
    lsa = "0001420b 07000001 c0000209 80000001 00000038  00010020 01200000 c0000209  00090014 05000109 00000000"
    update = bytes.fromhex("02040054" + "00" * 20 + "00000001" + lsa + "000a0008 00003e80 30000000")
    document = decoded(pcap([in_ip(89, update), in_ip(89, bytes.fromhex("0201002c") + bytes(40))]))
    wanted = {"prefix": "192.0.2.9/32", "sub_domain": 5, "bfr_id": 265, "bsl": 256, "label": 16000}
    assert document["packets"][0]["layers"][-1].items() >= wanted.items()
    assert document["skipped"] == {"OSPF without a BIER advertisement": 1}


@needs_captures
def test_another_implementations_advertisement():
    document = decoded((SHARED / "captures/freertr-ospf-bsl256.pcap").read_bytes())
    (layer,) = [x for p in document["packets"] if p["frame"] == 3 for x in p["layers"] if x["layer"] == "ospf"]
    assert (
        layer.items() >= {"prefix": "192.0.2.2/32", "sub_domain": 0, "bfr_id": 2, "bsl": 256, "label": 259915}.items()
    )
