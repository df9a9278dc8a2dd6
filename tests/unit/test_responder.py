"""The responder's steps, on requests and replies built by hand."""

import struct
from ipaddress import ip_address, ip_interface

import pytest

from bierctl.domain.bift import Interface, Neighbor, NextHop
from bierctl.domain.load import parse_domain
from bierctl.oam.packets import Datagram, InBand, Punted, Refusal
from bierctl.oam.reflector import Reflector
from bierctl.oam.responder import Responder
from bierctl.wire.bier import decode_header
from tests.support.frames import bier, ddmap, echo, ecmp_member, sbfd, set_tlv, tlv
from tests.support.sim import forwarding_of

DOMAIN = b"""
sub-domains = [{ id = 0 }, { id = 1, encapsulation = "ethernet", label-base = 500 }]
oam = { allow-from = ["head", "head6"] }
[routers]
head = { prefix = "192.0.2.1", bfr-id = 1, addresses = ["10.0.1.2"] }
us = { prefix = "192.0.2.2", bfr-id = 2 }
a = { prefix = "192.0.2.3", bfr-id = 3 }
b = { prefix = "2001:db8::4", bfr-id = 4 }
balanced = { prefix = "192.0.2.5", bfr-id = 5 }
unrouted = { prefix = "192.0.2.8", bfr-id = 8 }
head6 = { prefix = "2001:db8::9", bfr-id = 300 }
"""
NOW = 1_791_011_200_250_000_000
NTP_NOW = 0xEE6B2800_40000000
WHO = tlv(6, bytes.fromhex("00000001 c0000202")) + tlv(7, bytes.fromhex("00000001 0a000101"))
BFER = tlv(5, bytes.fromhex("00000002"))


def tables(mtu=1500):
    domain = parse_domain(DOMAIN)

    def neighbor(n, name, address):
        port = Interface(n, f"eth{n}", mtu, (ip_interface(f"10.0.{n}.1/24"),))
        return Neighbor(NextHop(n, ip_address(address)), port, domain.routers[name], bytes(6))

    head, a, b = neighbor(1, "head", "10.0.1.2"), neighbor(2, "a", "10.0.2.2"), neighbor(3, "b", "fe80::4")
    routes = {"head": [head.hop], "a": [a.hop], "b": [b.hop], "balanced": [a.hop, b.hop]}
    return forwarding_of(domain, "us", [head, a, b], routes)


def punted(message, bits, *, label=16000, expired=False, mpls=True, **fields):
    return Punted(decode_header(bier(label, bits, proto=5, **fields)), message, 1, mpls, expired)


def answer(*arguments, **more):
    result = Responder(tables()).answer(punted(*arguments, **more), NOW)
    return result.reason if isinstance(result, Refusal) else result.reply


def reply(code, bits, *more, si=0, to="192.0.2.1", sub_domain=0, **fields):
    tlvs = set_tlv(3, bits, si=si, sub_domain=sub_domain) + (BFER if code in (3, 4) else b"") + WHO + b"".join(more)
    return Datagram(
        ip_address(to), echo(tlvs, reply=True, code=code, **{"formats": 0x22, "received": NTP_NOW} | fields)
    )


def to_a(*bits, multipath=b""):
    return ddmap("192.0.2.3", "10.0.2.2", multipath, set_tlv(2, bits))


def to_b(*bits, multipath=b""):
    return ddmap("2001:db8::4", 3, multipath, set_tlv(2, bits))


def ask(bits, target, *more, **fields):
    return echo(set_tlv(1, bits), set_tlv(2, target), *more, **fields)


def to_us(*subs):
    return ddmap("192.0.2.2", "10.0.1.1", *subs)


def test_only_bfer_copies_the_request_fields():
    request = echo(set_tlv(1, [2]), handle=0xDEADBEEF, sequence=0xFFFFFFFF, sent=123456, formats=0x2F, received=99)
    assert answer(request, [2]) == reply(3, [2], handle=0xDEADBEEF, sequence=0xFFFFFFFF, sent=123456)


def test_ptp_is_answered_in_ptp():
    stamp = (1_791_011_200 + 37) << 32 | 250_000_000
    assert answer(echo(set_tlv(1, [2]), formats=0x30), [2]) == reply(3, [2], formats=0x33, received=stamp)


def test_repeated_requests_each_get_their_own_fields():
    responder = Responder(tables())
    for n in range(3):
        request = echo(set_tlv(1, [2]), handle=n, sequence=10 * n, sent=n)
        assert responder.answer(punted(request, [2]), NOW).reply == reply(3, [2], handle=n, sequence=10 * n, sent=n)
    assert responder.answer(punted(request, [2, 3]), NOW).return_code == 4


def test_mappings_only_on_expiry_or_when_asked_for():
    plain = echo(set_tlv(1, [2, 3, 4]))
    assert answer(plain, [2, 3, 4]) == reply(4, [2, 3, 4])
    assert answer(plain, [2, 3, 4], expired=True) == reply(4, [2, 3, 4], to_a(3), to_b(4))
    assert answer(ask([2, 3], [2], ddmap("224.0.0.2", 0, flags=1)), [2, 3]) == reply(4, [2, 3], to_a(3))


@pytest.mark.parametrize(
    ("name", "next_hop", "interface"),
    [
        ("a", "10.0.1.9", "10.0.1.9"),
        ("a", "192.0.2.3", 1),
        ("a", "fd00::9", 1),
        ("b", "fd00::9", "fd00::9"),
        ("b", "fe80::9", 1),
    ],
)
def test_each_address_type_of_a_mapping(name, next_hop, interface):
    domain, hop = parse_domain(DOMAIN), NextHop(1, ip_address(next_hop))
    neighbor = Neighbor(hop, Interface(1, "eth1", 1500, (ip_interface("10.0.1.1/24"),)), domain.routers[name], bytes(6))
    responder = Responder(forwarding_of(domain, "us", [neighbor], {"balanced": [hop]}))
    expected = reply(5, [5], ddmap(domain.routers[name].prefix, interface, set_tlv(2, [5])))
    assert responder.answer(punted(echo(set_tlv(1, [5])), [5], expired=True), NOW).reply == expected


def test_transit_lists_targeted_branches_first():
    assert answer(ask([3, 4, 8], [4]), [3, 4, 8], expired=True) == reply(5, [3, 4, 8], to_b(4), to_a(3))


def test_no_route_for_any_targeted_bit():
    assert answer(ask([3, 8], [8]), [3, 8], expired=True) == reply(8, [3, 8])


@pytest.mark.parametrize(
    ("message", "fields", "reason"),
    [
        (echo(set_tlv(1, [2]))[:19], {}, "oam_malformed"),
        (b"\x20" + echo(set_tlv(1, [2]))[1:], {}, "oam_malformed"),
        (b"\x10\xc0" + echo(set_tlv(1, [2]))[2:], {}, "oam_malformed"),
        (echo(set_tlv(1, [2])), {"bfir": 77}, "oam_unknown_bfir"),
        (echo(set_tlv(1, [2])), {"bfir": 0}, "oam_unknown_bfir"),
        (echo(set_tlv(1, [2])), {"bfir": 3}, "oam_not_allowed"),
        (echo(set_tlv(1, [2]), mode=1), {}, "oam_no_reply_asked"),
        (echo(set_tlv(1, [2]), mode=0), {}, "oam_bad_reply_mode"),
        (echo(mode=4), {}, "oam_bad_reply_mode"),
        (ask([2, 3], [3]), {}, "oam_not_targeted"),
        (ask([2, 3], [3], tlv(99, b"")), {}, "oam_not_targeted"),
    ],
)
def test_no_reply(message, fields, reason):
    assert answer(message, [2], **fields) == reason


def with_length(message, length):
    return message[:4] + struct.pack("!I", length) + message[8:]


@pytest.mark.parametrize(
    ("message", "pointer"),
    [
        (with_length(echo(set_tlv(1, [2])), 77), 4),
        (with_length(echo(set_tlv(1, [2])), 35), 4),
        (echo()[:20], 4),
        (echo(set_tlv(1, [2])[:-1]), 38),
        (echo(set_tlv(1, [2]), b"\0\1"), 76),
        (echo(tlv(1, bytes.fromhex("00002000") + bytes(32))), 42),
        (echo(), 36),
        (echo(set_tlv(1, [2]), set_tlv(1, [2])), 76),
        (echo(set_tlv(1, [2]), set_tlv(3, [2])), 76),
        (echo(set_tlv(1, [2]), to_us()), 76),
        (ask([2], [2], tlv(4, bytes.fromhex("05dc0500") + bytes(10))), 122),
        (ask([2], [2], to_us(tlv(3, b""))), 134),
        (ask([2], [2], to_us()[:-1] + b"\1"), 132),
        (ask([2], [7], tlv(99, b""), set_tlv(3, [2])), 120),
    ],
)
def test_malformed_request_is_quoted_with_a_pointer(message, pointer):
    assert answer(message, [2]) == reply(1, [2], tlv(8, struct.pack("!I", pointer) + message))


def test_unknown_timestamp_format_is_malformed():
    message = echo(set_tlv(1, [2]), formats=0x10)
    assert answer(message, [2]) == reply(1, [2], tlv(8, struct.pack("!I", 8) + message), formats=0x12)


def test_unknown_tlv():
    message = echo(set_tlv(1, [2]), tlv(32767, b"abc"))
    assert answer(message, [2]) == reply(2, [2], tlv(8, struct.pack("!I", 76) + message))
    assert answer(ask([2], [2], tlv(32768, b"abc"), to_us(tlv(40000, b"x"))), [2]) == reply(3, [2])


@pytest.mark.parametrize("revision", [1, 8])
def test_older_revisions_are_answered_in_kind(revision):
    assert answer(echo(set_tlv(1, [2]), revision=revision), [2]) == reply(3, [2], revision=revision)
    unknown = [tlv(99, b"abc"), tlv(100, b"")]
    assert answer(echo(set_tlv(1, [2]), *unknown, revision=revision), [2]) == reply(2, [2], *unknown, revision=revision)
    assert answer(echo(revision=revision), [2]) == reply(1, [2], revision=revision)


@pytest.mark.parametrize(("reply_to", "goes_to"), [("10.0.1.2", "10.0.1.2"), ("198.51.100.77", "192.0.2.1")])
def test_reply_to_is_honoured_only_for_a_router(reply_to, goes_to):
    request = echo(set_tlv(1, [2]), tlv(8, b"\0\0\0\1" + ip_address(reply_to).packed), revision=8)
    assert answer(request, [2]) == reply(3, [2], revision=8, to=goes_to)


def test_the_reply_goes_to_the_bfir_in_its_family_or_in_bier():
    assert answer(echo(set_tlv(1, [2])), [2], bfir=300) == reply(3, [2], to="2001:db8::9")
    expected = bier(16001, [44], ttl=255, proto=5, bfir=0) + reply(3, [2], mode=3).payload
    assert answer(echo(set_tlv(1, [2]), mode=3), [2], bfir=300) == InBand(0x8847, expected)


def test_set_mismatch():
    assert answer(ask([2], [2], tlv(99, b"")), [3], label=16001, expired=True) == reply(9, [3], si=1)
    assert answer(echo(set_tlv(1, [2], bsl=64)), [2]) == reply(9, [2])
    assert answer(echo(set_tlv(1, [2], sub_domain=1)), [2]) == reply(9, [2])
    assert answer(ask([3], [3]), [3], label=555, expired=True) == reply(9, [3])


@pytest.mark.parametrize(
    ("mappings", "code"),
    [
        ([to_us(set_tlv(2, [2, 3]))], 10),
        ([ddmap("192.0.2.2", 55, set_tlv(2, [3]))], 10),
        ([to_us(set_tlv(2, [2]))], 3),
        ([to_us(set_tlv(2, [3])), to_us(set_tlv(2, [2]))], 3),
        ([ddmap("192.0.2.2", "10.0.2.1", set_tlv(2, [3]))], 3),
        ([ddmap("192.0.2.3", "10.0.1.1", set_tlv(2, [3]))], 3),
        ([ddmap("224.0.0.2", 0, set_tlv(2, [3]))], 3),
        ([to_us()], 3),
    ],
)
def test_only_mappings_that_name_us_are_compared(mappings, code):
    assert answer(ask([2, 3], [2], *mappings), [2]) == reply(code, [2])


OFFER = bytes.fromhex("0009 00000040 ffff00ff")


@pytest.mark.parametrize(
    ("target", "data"),
    [
        ([3, 5], OFFER),
        ([5], b"\0\x08" + OFFER[2:]),
        ([5], OFFER + b"\xff"),
        ([5], bytes.fromhex("0009 00000041 ffffffff")),
        ([5], bytes.fromhex("0009 00100000 ffffffff")),
    ],
)
def test_invalid_multipath(target, data):
    assert answer(ask([3, 5], target, to_us(tlv(1, data))), [3, 5], expired=True) == reply(6, [3, 5])


def test_multipath_splits_the_offered_entropies():
    offered = [*range(64, 80), *range(88, 96)]
    masks = [sum(1 << 95 - e for e in offered if ecmp_member(e, "192.0.2.2", 2) == member) for member in (0, 1)]
    assert all(masks)
    a, b = (tlv(1, bytes.fromhex("8009 00000040") + mask.to_bytes(4)) for mask in masks)
    expected = reply(5, [3, 5], to_a(3, 5, multipath=a), to_b(5, multipath=b))
    assert answer(ask([3, 5], [5], to_us(tlv(1, b"\x80" + OFFER[1:]))), [3, 5], expired=True) == expected


def test_a_path_that_no_offered_entropy_takes_has_an_empty_mask():
    entropy = next(e for e in range(32) if ecmp_member(e, "192.0.2.2", 2) == 1)
    one, none = (1 << 31 - entropy).to_bytes(4), bytes(4)
    request = ask([5], [5], to_us(tlv(1, b"\0\x09" + bytes(4) + one)))
    b, a = (tlv(1, b"\x80\x09" + bytes(4) + mask) for mask in (one, none))
    assert answer(request, [5], expired=True) == reply(5, [5], to_b(5, multipath=b), to_a(5, multipath=a))


def test_multipath_is_ignored_without_mpls():
    request = echo(set_tlv(1, [3, 4], sub_domain=1), set_tlv(2, [3, 4], sub_domain=1), to_us(tlv(1, OFFER)))
    copies = [
        ddmap("192.0.2.3", "10.0.2.2", set_tlv(2, [3], sub_domain=1)),
        ddmap("2001:db8::4", 3, set_tlv(2, [4], sub_domain=1)),
    ]
    assert answer(request, [3, 4], label=500, mpls=False, expired=True) == reply(5, [3, 4], *copies, sub_domain=1)


@pytest.mark.parametrize(("mode", "overhead"), [(2, 28), (3, 0)])
def test_a_quote_is_cut_to_the_mtu(mode, overhead):
    assert len(answer(echo(set_tlv(1, [2]), tlv(99, bytes(5000)), mode=mode), [2])[1]) + overhead == 1500


def reflect(message, bits=(2,), **fields):
    result = Reflector(tables()).reflect(punted(message, bits, **fields))
    return result.reason if isinstance(result, Refusal) else result


@pytest.mark.parametrize(("octet", "answered"), [(0x42, 0xC0), (0xC2, 0xC0), (0xE2, 0xD0)], ids=["down", "up", "poll"])
def test_reflector_swaps_and_clears(octet, answered):
    expected = sbfd(answered, mine=0x42494552, yours=0x11223344, multiplier=7, tx=1234, rx=1000)
    assert reflect(sbfd(octet, multiplier=7, tx=1234)) == Datagram(ip_address("192.0.2.1"), expected)


def test_reflector_drops():
    assert reflect(sbfd(0x40)) == reflect(sbfd(yours=1)) == reflect(sbfd(), [3], expired=True) == "sbfd_rejected"
    assert reflect(sbfd(mine=0)) == "oam_malformed"
    assert (reflect(sbfd(), bfir=3), reflect(sbfd(), bfir=99)) == ("oam_not_allowed", "oam_unknown_bfir")


def test_reflector_says_goodbye_once_to_each_initiator():
    reflector = Reflector(tables())
    for mine in (1, 2, 1):
        reflector.reflect(punted(sbfd(mine=mine), [2]))
    goodbyes = sorted(each.payload for each in reflector.shut_down())
    assert goodbyes == [sbfd(0x00, mine=0x42494552, yours=mine, rx=1000, diagnostic=7) for mine in (1, 2)]
