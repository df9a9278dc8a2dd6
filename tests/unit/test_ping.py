"""Ping in simulated time."""

from dataclasses import replace
from ipaddress import ip_address

import pytest

from bierctl.domain.load import parse_domain
from bierctl.errors import BierctlError
from bierctl.oam.packets import Clock
from bierctl.oam.ping import Ping, PingOptions
from bierctl.oam.probe import aim
from bierctl.wire.echo import ReplyMode, decode_echo
from bierctl.wire.timestamps import TimestampFormat
from bierctl.wire.tlv import Revision
from tests.support.frames import bier, echo, set_tlv, tlv
from tests.support.sim import Sim, forwarding_of

DOMAIN = parse_domain(b"""
[routers]
us = { prefix = "192.0.2.1", bfr-id = 1, label-base = 1000 }
a = { prefix = "192.0.2.2", bfr-id = 2 }
b = { prefix = "192.0.2.3", bfr-id = 3 }
c = { prefix = "192.0.2.4", bfr-id = 300 }
transit = { prefix = "192.0.2.5" }
[flows]
tv = { group = "232.1.1.1", from = "us", to = ["a", "b"], entropy = 77, traffic-class = 5, dscp = 46, ttl = 3 }
theirs = { group = "232.1.1.2", from = "a", to = ["b"] }
""")
TABLES = forwarding_of(DOMAIN, "us", [], {})
NOW, NTP_NOW = 1_791_011_200_250_000_000, 0xEE6B2800_40000000


def start(targets=(), flow=None, first_sequence=1, **options):
    return Ping(aim(TABLES, targets, flow), PingOptions(**options), 7, first_sequence)


def sent(ping, at=0.0):
    return [each.packet for each in ping.advance(Clock(at, NOW))]


def hear(ping, bfr_id, sequence, at, code=3, **fields):
    message = echo(tlv(5, bfr_id.to_bytes(4)), reply=True, code=code, sequence=sequence, **fields)
    ping.receive(decode_echo(message), None, at)


def row(ping, name):
    return next(target for target in ping.report()["targets"] if target["name"] == name)


def test_one_request_for_each_set():
    assert sent(start()) == [
        bier(1000, [2, 3], ttl=255, proto=5) + echo(set_tlv(1, [2, 3]), sequence=1, sent=NTP_NOW),
        bier(1001, [44], ttl=255, proto=5) + echo(set_tlv(1, [44], si=1), sequence=1, sent=NTP_NOW),
    ]


def test_flow_keeps_its_header_and_the_target_tlv_picks_who_answers():
    header = bier(1000, [2, 3], ttl=255, proto=5, entropy=77, tc=5, rest=46)
    assert sent(start(["b"], "tv")) == [header + echo(set_tlv(1, [2, 3]), set_tlv(2, [3]), sequence=1, sent=NTP_NOW)]


def test_size_ttl_and_an_older_revision_with_reply_to():
    probing = replace(aim(TABLES, ["a"]), revision=Revision.R08, timestamp=TimestampFormat.PTP)
    tlvs = [set_tlv(1, [2]), tlv(8, bytes.fromhex("00000001 c0000201")), tlv(64508, bytes(10))]
    stamp = (1_791_011_200 + 37) << 32 | 250_000_000
    expected = bier(1000, [2], ttl=4, proto=5) + echo(*tlvs, revision=8, formats=0x30, sequence=1, sent=stamp)
    assert sent(Ping(probing, PingOptions(size=10, ttl=4), 7)) == [expected]


def test_responders_take_turns_through_bob():
    ping = start(responders=1, count=1)
    for turn, bit in enumerate((2, 3)):
        headers = bier(1000, [2, 3], ttl=255, proto=62) + bier(0, [bit], ttl=0, proto=5)
        assert sent(ping, turn) == [headers + echo(set_tlv(1, [2, 3]), sequence=turn + 1, sent=NTP_NOW)]
    assert [packet[:44] for packet in sent(ping, 2)] == [bier(1001, [44], ttl=255, proto=5)]
    assert sent(ping, 3) == []
    assert [target["sent"] for target in ping.report()["targets"]] == [1, 1, 1]


def test_duplicates_late_and_reordered_replies_are_told_apart_from_loss():
    ping = start(["a", "b"], count=4, timeout=2)
    for second in range(4):
        sent(ping, second)
    hear(ping, 2, 3, 3.010)
    hear(ping, 2, 3, 3.011)
    hear(ping, 2, 2, 3.020)  # after 2.02 s
    hear(ping, 2, 4, 3.030)
    hear(ping, 2, 99, 3.040)
    hear(ping, 300, 4, 3.040)
    assert [event["kind"] for event in ping.events] == ["reply", "duplicate", "late", "reply"]
    a = row(ping, "a")
    assert [a[key] for key in ("sent", "received", "duplicates", "late", "reordered")] == [4, 3, 1, 1, 1]
    assert a["rtt_ms"] == {"min": 30.0, "avg": 1020.0, "max": 2020.0, "mdev": 812.445}
    assert (row(ping, "b")["received"], row(ping, "b")["return_code"], ping.report()["ok"]) == (0, None, False)


def test_sequence_numbers_wrap():
    ping = start(["a"], first_sequence=2**32 - 1, count=2)
    assert [sent(ping, second)[0][60:64] for second in (0, 1)] == [b"\xff" * 4, bytes(4)]
    hear(ping, 2, 2**32 - 1, 1.1)
    hear(ping, 2, 0, 1.2)
    assert (row(ping, "a")["received"], row(ping, "a")["reordered"]) == (2, 0)


def test_one_way_delay_across_timestamp_formats():
    ping = start(["a"])
    sent(ping)
    hear(ping, 2, 1, 0.5, formats=0x23, sent=NTP_NOW, received=(1_791_011_200 + 37) << 32 | 253_000_000)
    assert row(ping, "a")["one_way_ms"] == {"min": 3.0, "avg": 3.0, "max": 3.0, "mdev": 0.0, "depends_on_clocks": True}
    assert row(ping, "a")["rtt_ms"]["avg"] == 500.0


def test_an_error_reply_is_not_an_answer():
    ping = start(["a"])
    sent(ping)
    ping.receive(decode_echo(echo(reply=True, code=8, sequence=1)), ip_address("192.0.2.5"), 0.1)
    hear(ping, 2, 1, 0.1, code=9)
    assert [(e["router"], e["return_code"]) for e in ping.report()["errors"]] == [("transit", 8), ("a", 9)]
    assert (row(ping, "a")["received"], row(ping, "a")["return_code"]) == (0, 9)


@pytest.mark.parametrize(
    ("options", "broken", "mode", "rounds", "seconds"),
    [
        ({"count": 3}, False, ReplyMode.UDP, 3, 2.004),
        ({"count": 3, "timeout": 5}, True, ReplyMode.UDP, 3, 7),
        ({"deadline": 2.5}, True, ReplyMode.UDP, 3, 2.5),
        ({"deadline": 1, "interval": 0.4}, False, ReplyMode.BIER, 3, 0.804),
        ({"count": 2, "deadline": 9}, False, ReplyMode.UDP, 2, 1.004),
        ({"count": 1, "deadline": 4.5}, True, ReplyMode.UDP, 5, 4.5),
        ({"count": 2}, False, ReplyMode.NONE, 2, 1),
    ],
)
def test_when_a_ping_ends(options, broken, mode, rounds, seconds):
    sim = Sim("a-b", {"a": 1, "b": 2})
    sim.silent = {"b"} if broken else set()
    sim.drive(ping := Ping(replace(aim(sim.start()), reply_mode=mode), PingOptions(**options), 7))
    assert (ping.report()["rounds"], ping.report()["ok"]) == (rounds, not broken)
    assert sim.now - 100 == pytest.approx(seconds)


@pytest.mark.parametrize(("deadline", "rounds", "received", "ok"), [(9, 5, 2, True), (3.5, 4, 1, False)])
def test_with_a_deadline_count_means_replies(deadline, rounds, received, ok):
    sim = Sim("a-b a-c", {"a": 1, "b": 2, "c": 3})
    sim.lose_reply = lambda name, _: name == "b" and sim.now < 103
    sim.drive(ping := Ping(aim(sim.start()), PingOptions(count=2, deadline=deadline), 7))
    assert (ping.report()["rounds"], row(ping, "b")["received"], ping.report()["ok"]) == (rounds, received, ok)


@pytest.mark.parametrize(
    ("words", "bfr_ids"),
    [
        ([], [2, 3, 300]),
        (["ALL"], [2, 3, 300]),
        (["us"], [1]),
        (["A", "300"], [2, 300]),
        (["2-299"], [2, 3]),
        (["b, 192.0.2.4"], [3, 300]),
        (["192.0.2.2/31"], [2, 3]),
        (["192.0.2.2/32,2,a"], [2]),
    ],
)
def test_targets(words, bfr_ids):
    assert list(aim(TABLES, words).bfers()) == bfr_ids


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((["tranzit"],), "unknown router 'tranzit'; did you mean 'transit'"),
        ((["transit"],), "has no bfr-id"),
        ((["7"],), "matches no BFER"),
        ((["9-4"],), "runs backwards; write 4-9"),
        (([","],), "unknown router"),
        (([], "tw"), "unknown flow 'tw'; did you mean 'tv'"),
        (([], "theirs"), "enters the domain at 'a'"),
        ((["c"], "tv"), "'c' is not a receiver"),
        (([], None, 4), "no sub-domain 4"),
    ],
)
def test_wrong_targets(arguments, message):
    with pytest.raises(BierctlError, match=message):
        aim(TABLES, *arguments)


def test_a_request_beyond_the_mtu_is_refused_with_the_size_that_fits():
    probing = aim(Sim("a-b", {"a": 1, "b": 2}).start())
    assert Ping(probing, PingOptions(size=1376), 7).describe()["bytes"] == 1500
    with pytest.raises(BierctlError, match="use -s 1376 or less"):
        Ping(probing, PingOptions(size=1377), 7)
