"""bierctl decode."""

import json

import pytest

from tests.support.frames import bier, ddmap, echo, ethernet, label, pcap, pcapng, sbfd, set_tlv, tlv, udp_packet
from tests.support.net import BIERCTL, SHARED, run

TO, FROM = "02:00:00:00:00:01", "02:00:00:00:00:02"
MULTIPATH = tlv(1, bytes.fromhex("8009 00000020 c0000001"))
REQUEST = echo(
    set_tlv(1, [2, 3], si=1), ddmap("192.0.2.3", 4, MULTIPATH, set_tlv(2, [3], si=1)), sent=0xEE6B2800_40000000
)
REPLY = echo(tlv(5, b"\0\0\0\2"), tlv(6, b"\0\0\0\1\xc0\0\2\2"), revision=8, reply=True, code=3)
FRAMES = [
    ethernet(TO, FROM, 0x8847, label(1, ttl=9) + bier(16001, [2, 3], proto=5, entropy=77, tc=5) + REQUEST),
    ethernet(TO, FROM, 0x0806, bytes(28)),
    ethernet(TO, FROM, 0x8100, b"\0\7\xab\x37" + bier(5, [2, 3, 4], proto=62) + bier(0, [2, 4], proto=5) + sbfd()),
    ethernet(TO, FROM, 0x86DD, udp_packet("2001:db8::2", "2001:db8::1", REPLY, 8011)),
]


@pytest.fixture
def decode(tmp_path):
    def decode(data, *options, status=0):
        (tmp_path / "capture").write_bytes(data)
        return run(*BIERCTL, "decode", tmp_path / "capture", *options, status=status)

    return decode


def layers(packet):
    return [layer["layer"] for layer in packet["layers"]]


@pytest.mark.parametrize(
    "data", [pcap(FRAMES), pcapng(FRAMES), pcapng(FRAMES, ">")], ids=["pcap", "pcapng", "big-endian"]
)
def test_json(decode, data):
    document = json.loads(decode(data, "--json").stdout)
    request, probe, reply = document["packets"]
    assert (document["frames"], document["error"], probe["frame"]) == (4, None, 3)
    assert probe["time"] == pytest.approx(1_700_000_002.25, abs=1e-6)
    assert layers(request) == ["ethernet", "mpls", "bier", "echo", "tlv", "tlv"]
    assert request["layers"][2].items() >= {"bift_id": 16001, "tc": 5, "entropy": 77, "bits": [2, 3]}.items()
    assert request["layers"][5] == {
        "layer": "tlv",
        "type": 4,
        "name": "Downstream Mapping",
        "mtu": 1500,
        "address": "192.0.2.3",
        "interface": "4",
        "i_flag": False,
        "egress": {"sub_domain": 0, "si": 1, "bsl": 256, "bfr_ids": [259]},
        "multipath": {"m": True, "type": 9, "base": 32, "entropies": [32, 33, 63]},
    }
    assert layers(probe) == ["ethernet", "vlan", "bier", "bob", "sbfd"]
    assert (probe["layers"][3]["bits"], probe["layers"][4]["flags"]) == ([2, 4], "D")
    assert reply["layers"][2].items() >= {"type": "reply", "revision": "08", "return_code": 3}.items()


def test_text(decode):
    lines = decode(pcap(FRAMES)).stdout.splitlines()
    assert lines[0] == f"Frame 1: {len(FRAMES[0])} bytes at 2023-11-14 22:13:20.250000 UTC"
    assert "handle=7 sequence=9 qtf=ntp rtf=0 timestamp-sent=2026-10-03T07:06:40.250000000Z" in lines[4]
    assert lines[5] == '  tlv      type=1 name="Original SI-BitString" sub-domain=0 si=1 bsl=256 bfr-ids=258-259'
    assert lines[-1] == "4 frames, of which 3 with BIER or its OAM."


def test_a_capture_on_any_interface(decode):
    cooked = [b"\x88\x47" + bytes(18) + FRAMES[0][14:]]
    assert layers(json.loads(decode(pcap(cooked, 276), "--json").stdout)["packets"][0])[:2] == ["mpls", "bier"]


@pytest.mark.parametrize("whole", [pcap(FRAMES), pcapng(FRAMES)], ids=["pcap", "pcapng"])
def test_a_cut_off_capture_is_decoded_up_to_the_cut(decode, whole):
    done = decode(whole[:-10], "--json", status=2)
    assert [packet["frame"] for packet in json.loads(done.stdout)["packets"]] == [1, 3]
    assert f"cut off at byte {len(whole) - 10}; the 3 frames before that were read" in done.stderr


def test_a_broken_frame_is_shown_as_far_as_it_goes(decode):
    (packet,) = json.loads(decode(pcap([FRAMES[0][:-3]]), "--json").stdout)["packets"]
    assert layers(packet)[-2:] == ["echo", "error"]


@pytest.mark.parametrize(
    ("data", "message"), [(b"", "not a pcap"), (b"\x1f\x8b\x08\0", "zcat"), (pcap([b"x"], 105), "link type 105")]
)
def test_what_is_no_capture(decode, data, message):
    assert message in decode(data, status=2).stderr


@pytest.mark.skipif(not (SHARED / "captures").is_dir(), reason="the captures of other implementations are not here")
def test_other_implementations(decode):
    def packets(name):
        return json.loads(decode((SHARED / "captures" / name).read_bytes(), "--json").stdout)["packets"]

    headers = [packet["layers"][1] for packet in packets("freertr-bsl256-r2-r1.pcap")]
    assert [(each["bift_id"], each["bits"]) for each in headers[-2:]] == [(885249, [2, 100]), (885250, [44])]
    assert [layers(packet)[-1] for packet in packets("vpp-bsl256-ingress.pcap")] == ["error", "error"]
