"""The bytes of an OSPF advertisement, and RFC 8444's rules for one that is wrong."""

import re
import struct
from ipaddress import ip_address as ip

import pytest

from bierctl.domain.load import parse_domain
from bierctl.domain.model import Router
from bierctl.igp.report import KINDS
from bierctl.igp.rules import advertisement_of, router_of
from bierctl.wire.errors import Malformed
from bierctl.wire.ospf import Lsa, decode_advertisements, decode_lsa, describe_packet
from tests.support.net import BIERCTL, ROOT, SHARED, run
from tests.support.ospf import bier, lsa, mpls, named, prefix, tlv

DOMAIN = parse_domain(b"""
[ospf]
[[sub-domains]]
[[sub-domains]]
id = 5
bsl = 64
label-base = 16010
[[sub-domains]]
id = 6
encapsulation = "ethernet"
[routers.ams]
prefix = "192.0.2.1"
bfr-id = { 0 = 1, 6 = 300 }
edge = ["eth2"]
""")
GOOD = bier(9, mpls(900, bsl_code=1), sub_domain=5)


def judged(*inner, address="192.0.2.2", **more):
    (advertisement,) = decode_advertisements(prefix(address, *inner, **more))
    return router_of(advertisement, DOMAIN, "ams")


def test_our_advertisement():
    assert advertisement_of(DOMAIN, DOMAIN.routers["ams"], [ip("198.51.100.1"), ip("fe80::1")]).encode() == prefix(
        "192.0.2.1",
        bier(1, mpls(16000, max_si=9)),
        bier(0, mpls(16010, max_si=255, bsl_code=1), sub_domain=5),
        bier(300, sub_domain=6),
        named("ams", tlv(4, b"eth2"), tlv(5, bytes([198, 51, 100, 1]))),
    )


def test_the_largest_router_still_fits_an_lsa_that_ospfd_survives():
    domain = parse_domain(
        "".join(f"[[sub-domains]]\nid = {n}\nlabel-base = {1000 + n}\n" for n in range(16)).encode()
        + b'[routers.a]\nprefix = "192.0.2.1"'
    )
    names = tuple("\U0001f600" * 127 + str(n) for n in range(9))
    router = Router(names[8], ip("192.0.2.1"), relays=names[:8], edge=tuple(f"{n:15}" for n in range(32)))
    body = advertisement_of(domain, router, [ip(n + 1 << 64) for n in range(500)]).encode()
    (read,) = decode_advertisements(body)
    assert (len(Lsa(11, 0, body).encode()) < 1400, len(read.biers), read.details.name) == (True, 16, names[8])


def test_what_a_bierctl_router_says():
    more = tlv(3, b"hub"), tlv(4, b"eth1"), tlv(5, bytes([198, 51, 100, 2])), tlv(99, b"to come")
    router, conflicts = judged(
        bier(2, mpls(500, bsl_code=1), mpls(0xF00258)), bier(0, sub_domain=6), named("fra", *more)
    )
    assert conflicts == []
    assert router == Router(
        "fra", ip("192.0.2.2"), {0: 2}, (ip("198.51.100.2"),), {0: 600}, ("eth1",), True, ("hub",), {}, {0: 4, 5: 0}
    )


def test_without_our_sub_tlv_a_router_is_foreign_and_unknown_sub_tlvs_are_skipped():
    prefix_sid, other_experiment = tlv(2, bytes(7)), tlv(32946, b"else", b"\xff" * 5)
    router, conflicts = judged(prefix_sid, bier(2, tlv(77, b"x"), mpls(500)), other_experiment)
    assert (router.name, router.oam, router.label_bases, conflicts) == ("192.0.2.2", False, {0: 500}, [])


@pytest.mark.parametrize("name", ["", " fra", "a\x1b[2Jb", "x" * 129])
def test_a_name_that_no_file_could_have_is_not_used(name):
    assert judged(GOOD, named(name))[0].name == "192.0.2.2"


@pytest.mark.parametrize(
    ("bad", "kind", "words"),
    [
        (bier(2, mpls(500), sub_domain=7), "sub_domain", "a sub-domain that the file of ams lacks"),
        (bier(2, mpls(500)) + bier(2, mpls(600)), "repeated_sub_domain", "a sub-domain more than once"),
        (bier(2, mpls(500), topology=2), "topology", "MT-ID 2, where ams has 0"),
        (bier(2, mpls(500), topology=200), "topology", "MT-ID 200"),
        (bier(2, mpls(500), bar=1), "algorithm", "BAR 1 and IPA 0"),
        (bier(2, mpls(500), ipa=128), "algorithm", "BAR 0 and IPA 128"),
        (bier(2), "encapsulation", "no MPLS labels"),
        (bier(2, mpls(500), sub_domain=6), "encapsulation", "its MPLS labels"),
        (bier(2, mpls(500, bsl_code=4)), "bsl", "BSL 512, where ams has BSL 256"),
        (bier(2, mpls(500, bsl_code=8)), "bsl", "the undefined BSL code 8"),
        (bier(2, mpls(500), mpls(600, bsl_code=2), mpls(700, bsl_code=2)), "repeated_bsl", "a BSL more than once"),
        (bier(2, mpls(0xFFFFD)), "label_range", "1048573-1048576, which go beyond 20 bits"),
        (bier(2, mpls(15)), "label_range", "15-18, which include reserved ones"),
    ],
)
def test_a_bad_sub_tlv_costs_its_sub_domain(bad, kind, words):
    router, ((found, message),) = judged(bad, GOOD, named("fra"))
    assert (router.bfr_ids, router.label_bases, found) == ({5: 9}, {5: 900}, kind)
    assert not router.has_label(0, 0) and not router.has_label(6, 0)
    assert message.startswith("fra (192.0.2.2) advertises ") and words in message and "; ams ignores it in" in message
    assert judged(bad)[0] is None


def test_a_bad_mpls_sub_tlv_for_another_bsl_costs_nothing():
    router, conflicts = judged(bier(2, mpls(0xFFFFC, bsl_code=0), mpls(0xFFFFF, bsl_code=2), mpls(0xFFFFC)))
    assert (router.label_bases, conflicts) == ({0: 0xFFFFC}, [])


@pytest.mark.parametrize(
    ("bad", "more", "kind", "words"),
    [
        (bier(2, mpls(903)), {}, "label_range", "the label ranges 900-903 and 903-906, which overlap"),
        (bier(2, mpls(500), mpls(497, bsl_code=2)), {}, "label_range", "497-500 and 500-503"),
        (b"", {"length": 24}, "prefix", "192.0.2.2/24, which is not one routable address"),
        (b"", {"address": "224.0.0.5"}, "prefix", "224.0.0.5/32"),
        (tlv(9, bytes(7)), {}, "malformed", "a BIER sub-TLV has at least 8 bytes, not 7"),
        (bier(2, tlv(10, bytes(4))), {}, "malformed", "an MPLS sub-TLV has at least 8 bytes, not 4"),
        (struct.pack(">HH", 9, 99), {}, "malformed", "a TLV of type 9 claims 99 bytes, and 0 follow"),
    ],
)
def test_these_cost_the_whole_router(bad, more, kind, words):
    router, ((found, message),) = judged(GOOD, bad, **more)
    assert (router, found) == (None, kind)
    assert re.fullmatch(rf"{more.get('address', '192.0.2.2')} advertises .*{words}.*; ams ignores it", message)


def test_a_broken_prefix_spares_the_others_of_its_lsa():
    found = decode_advertisements(prefix("192.0.2.2", tlv(9)) + tlv(2, bytes(12)) + prefix("192.0.2.3", GOOD))
    assert [(bool(each.error), len(each.biers)) for each in found] == [(True, 0), (False, 1)]
    with pytest.raises(Malformed, match="claims 32 bytes, and 28 follow"):
        decode_advertisements(prefix("192.0.2.3", GOOD)[:-4])


def test_every_kind_of_conflict_has_its_series():
    source = "".join(path.read_text() for path in (ROOT / "bierctl").glob("[di]*/*.py"))
    assert set(re.findall(r'(?:Conflict|_Ignored)\(\s*"(\w+)"', source)) == set(KINDS)


def test_decode_describes_each_bsl_and_ignores_what_follows_the_packet():
    lsas = lsa("10.0.0.9", bytes(4), kind=1) + lsa("10.0.0.9", prefix("192.0.2.2", bier(2, mpls(500), mpls(600, 0, 1))))
    packet = struct.pack(">BBH20xI", 2, 4, 28 + len(lsas), 2) + lsas + b"\xff" * 32
    assert [(e["advertising_router"], e["bsl"], e["label"], e["max_si"]) for e in describe_packet(packet)] == [
        ("10.0.0.9", 256, 500, 3),
        ("10.0.0.9", 64, 600, 0),
    ]


@pytest.mark.skipif(not (SHARED / "captures").exists(), reason="the captures of other implementations are absent")
def test_freertr_s_advertisement():
    capture = (SHARED / "captures/freertr-ospf-bsl256.pcap").read_bytes()
    found = decode_lsa(capture[capture.index(bytes.fromhex("0001420a07000001c0000202")) :])
    (advertisement,) = decode_advertisements(found.body)
    router, conflicts = router_of(advertisement, DOMAIN, "ams")
    assert (found.is_extended_prefix, router.name, router.oam, conflicts) == (True, "192.0.2.2", False, [])
    assert (router.bfr_ids, router.label_bases) == ({0: 2}, {0: 259915})
    text = run(*BIERCTL, "decode", SHARED / "captures/freertr-ospf-bsl256.pcap").stdout
    assert "259915" in text and "192.0.2.2/32" in text
