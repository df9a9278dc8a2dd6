"""OAM through the real kernel, from requests of literal bytes."""

import json
import os
import signal
import time
from subprocess import PIPE

import pytest

from tests.support.frames import NON_MPLS, bier, echo, label, sbfd, set_tlv
from tests.support.net import BIERCTL, PATIENCE, changes, drain, eventually
from tests.support.rig import Rig

DOMAIN = """
sub-domains = [{ bsl = 64 }, { id = 1, bsl = 64, encapsulation = "ethernet", label-base = 500 }]
oam = { rate-limit = 100, allow-from = ["head", "other", "head6", "us"] }
[routers]
head = { prefix = "192.0.2.1", bfr-id = 1, addresses = ["10.0.1.2"] }
us = { prefix = "192.0.2.2", bfr-id = 2, label-base = 1000 }
a = { prefix = "192.0.2.3", bfr-id = 3, addresses = ["10.0.2.2"] }
other = { prefix = "192.0.2.4", bfr-id = 4 }
head6 = { prefix = "2001:db8::6", bfr-id = 6 }
unrouted = { prefix = "192.0.2.8", bfr-id = 72 }
"""


@pytest.fixture(scope="module", params=["native", "generic"])
def rig(request):
    with Rig(DOMAIN, ["in", "pa"]) as rig:
        rig.route(**{"in": "192.0.2.1 192.0.2.4 2001:db8::6"}, pa="192.0.2.3")
        rig.peers.ip("route add 192.0.2.2 via 10.0.1.1")
        rig.head = rig.udp_listener("192.0.2.1")
        yield rig.attach("--mode", request.param)


def send(rig, packet, *ethertype):
    rig.taps["in"].send(rig.inbound("in", packet, *ethertype))


def bits(octet):
    return f" 00000000 000000{octet} "


def original(octet, si="00"):
    return f" 0001000c {si}001000" + bits(octet)


def target(octet):
    return " 0002000c 00001000" + bits(octet)


FIELDS = " 20020000 0000abcd 00000001 11111111 22222222 00000000 00000000 "
WHO = " 00060008 00000001 c0000202 00070008 00000001 0a000101 "
BFER = " 00050004 00000002 "
TO_A = " 0004001e 05dc0100 c0000203 0a000202 0010 0002000c 00001000" + bits("04")
TO_US = " 0004001e 05dc0100 c0000202 0a000101 0010 0002000c 00001000"
UNKNOWN = "10400000 00000038" + FIELDS + original("02") + "00630000"
# The label word, the BitString, the request, and the reply's TLVs after the Incoming one.
RETURN_CODES = {
    1: ("003e8140", "02", "10400000 00000024" + FIELDS, WHO + "00080028 00000024 10400000 00000024" + FIELDS),
    2: ("003e8140", "02", UNKNOWN, WHO + "0008003c 00000034" + UNKNOWN),
    3: ("003e8140", "02", "10400000 00000034" + FIELDS + original("02"), BFER + WHO),
    4: ("003e8101", "06", "10400000 00000034" + FIELDS + original("06"), BFER + WHO + TO_A),
    5: ("003e8101", "04", "10400000 00000034" + FIELDS + original("04"), WHO + TO_A),
    6: (
        "003e8101",
        "0c",
        "10400000 00000064"
        + FIELDS
        + original("0c")
        + target("0c")
        + "0004001c 05dc0200 e0000002 00000000 000e 0001000a 0009 00000000 ffffffff",
        WHO,
    ),
    8: ("003e8101", "80", "10400000 00000034" + FIELDS + original("80"), WHO),
    9: ("003e8140", "02", "10400000 00000034" + FIELDS + original("02", si="01"), WHO),
    10: ("003e8101", "04", "10400000 00000066" + FIELDS + original("0c") + target("0c") + TO_US + bits("0c"), WHO),
}


@pytest.mark.parametrize("code", RETURN_CODES)
def test_return_code(rig, code):
    word, octet, request, tlvs = RETURN_CODES[code]
    before = rig.router.counters()
    send(rig, bytes.fromhex(word + "50100000 00050001" + bits(octet) + request))
    reply, sender = rig.head.recvfrom(2000)
    assert sender == ("192.0.2.2", 8011)
    assert reply[:28] == bytes.fromhex(
        f"10800000 {len(reply):08x} 2202{code:02x}00 0000abcd 00000001 11111111 22222222"
    )
    assert reply[36:] == bytes.fromhex("0003000c 00001000" + bits(octet) + tlvs)
    punt = "punts.for_us" if int(octet, 16) & 2 else "punts.ttl_expired"
    assert changes(before, rig.router.counters()) == {"received.in": 1, punt: 1, f"replies_sent.{code}": 1}
    assert rig.waiting() == []


def ping(*own, ttl=64, bfir=1, bift_id=1000, **fields):
    return bier(bift_id, own, bsl=64, ttl=ttl, proto=5, bfir=bfir) + echo(set_tlv(1, own, 64), **fields)


@pytest.mark.parametrize(
    ("revision", "start", "code_at"), [(1, "10200000", 6), (8, "10200000", 10), (20, "10800000", 10)]
)
def test_each_revision_is_answered_in_kind_while_the_other_bits_go_on(rig, revision, start, code_at):
    copy = rig.outbound(
        "pa", bier(16000, [3], bsl=64, ttl=63, proto=5) + echo(set_tlv(1, [2, 3], 64), revision=revision)
    )
    rig.expect("in", rig.inbound("in", ping(2, 3, revision=revision)), [("pa", copy)])
    reply = rig.head.recv(2000)
    assert (reply[:4].hex(), reply[code_at]) == (start, 4)


def test_reply_in_bier(rig):
    send(rig, ping(2, mode=3))
    ((port, frame),) = rig.collect(1)
    assert (port, frame[:34]) == ("in", rig.outbound("in", bier(16000, [1], bsl=64, ttl=255, proto=5, bfir=0)))
    assert frame[34:38].hex() + frame[42:46].hex() == "1080000022030300"


def test_reply_to_a_bfir_of_the_other_ip_version(rig):
    listener = rig.udp_listener("2001:db8::6")
    send(rig, ping(2, bfir=6))
    assert listener.recv(2000)[10] == 3


def test_no_reply_is_counted_by_bfir(rig):
    assert rig.expect("in", rig.inbound("in", ping(2, mode=1)), [])["punts.for_us"] == 1
    eventually(lambda: rig.router.counters()["one_way_requests"] == {"head": 1})
    assert drain(rig.head) == []


def test_router_alert_punts_a_copy_and_forwards(rig):
    copy = rig.outbound("pa", ping(3, ttl=63, bift_id=16000))
    assert rig.expect("in", rig.inbound("in", label(1) + ping(3)), [("pa", copy)])["punts.router_alert"] == 1
    assert rig.head.recv(2000)[10] == 5


@pytest.mark.parametrize(("ethertype", "drops"), [(0x8847, {}), (NON_MPLS, {"unknown_bift_id": 1})])
def test_an_echo_that_expires_under_a_foreign_label_gets_code_9(rig, ethertype, drops):
    rig.expect("in", rig.inbound("in", ping(3, ttl=1, bift_id=777), ethertype), [], **drops)
    assert rig.head.recv(2000)[10] == 9


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (ping(2, bfir=3), "oam_not_allowed"),
        (ping(2, bfir=9), "oam_unknown_bfir"),
        (ping(2, mode=9), "oam_bad_reply_mode"),
        (ping(2)[:20], "oam_malformed"),
        (ping(2)[:20] + bytes.fromhex("1f000000 00000008"), "oam_unknown_type"),
        (ping(2, bfir=0, reply=True), "oam_unsolicited"),
    ],
)
def test_refusals_are_counted(rig, packet, reason):
    rig.expect("in", rig.inbound("in", packet), [], **{reason: 1})
    assert drain(rig.head) == []


def test_an_unknown_message_type_is_logged_at_a_limited_rate(rig):
    before = rig.router.counters()
    for _ in range(20):
        send(rig, ping(2)[:20] + bytes.fromhex("1f000000 00000008"))
    eventually(lambda: changes(before, rig.router.counters()).get("drops.oam_unknown_type") == 20)
    with open(rig.router.ask("status")["agent"]["log"]) as log:
        assert log.read().count("OAM message type 60") in (1, 2)


def bob(*inner, outer=(2, 3), ttl=64, last=5, message=None):
    protos = [62] * (len(inner) - 1) + [last]
    headers = b"".join(bier(0, each, bsl=64, proto=proto) for each, proto in zip(inner, protos, strict=True))
    return bier(1000, outer, bsl=64, ttl=ttl, proto=62) + headers + (sbfd() if message is None else message)


@pytest.mark.parametrize(
    ("packet", "drop"),
    [
        (bob([2]), None),
        (bob([2, 3], [2], [1, 2], [2]), None),
        (bob([3]), "bob_not_for_us"),
        (bob([2], [2], [3]), "bob_not_for_us"),
        (bob([3], [2]), "bob_not_for_us"),
        (bob([2], [2], [2], [2], [2]), "bob_too_deep"),
        (bob([2], last=4), "bob_malformed"),
        (bob([2])[:20] + bier(0, [2], bsl=128, proto=5) + sbfd(), "bob_malformed"),
        (bob([2])[:39], "truncated"),
    ],
)
def test_bob_is_judged_in_the_kernel_and_forwarded_either_way(rig, packet, drop):
    copy = rig.outbound("pa", bier(16000, [3], bsl=64, ttl=63, proto=62) + packet[20:])
    risen = rig.expect("in", rig.inbound("in", packet), [("pa", copy)], **({drop: 1} if drop else {}))
    assert risen.get("punts.for_us") == (None if drop else 1)
    if not drop:
        assert rig.head.recv(100) == sbfd(0xC0, mine=0x42494552, yours=0x11223344, rx=10000)
    assert drain(rig.head) == []


def test_an_echo_in_bob_is_judged_by_the_outer_header(rig):
    send(rig, bob([2], message=echo(set_tlv(1, [2, 3], 64))))
    assert len(rig.collect(1)) == 1
    assert rig.head.recv(2000)[10] == 4


def test_the_limit_is_per_bfir_and_kind(rig):
    other, before = rig.udp_listener("192.0.2.4"), rig.router.counters()

    def flood_has_hit_the_limit():
        for _ in range(50):
            send(rig, ping(2, bfir=4, mode=1))
        return "drops.oam_rate_limit" in changes(before, rig.router.counters())

    eventually(flood_has_hit_the_limit)
    assert changes(before, rig.router.counters())["punts.for_us"] >= 100
    for packet, listener in (
        (ping(2), rig.head),
        (ping(3, ttl=1, bfir=4), other),
        (ping(2, bfir=4)[:20] + sbfd(), other),
    ):
        send(rig, ping(2, bfir=4, mode=1))
        send(rig, packet)
        assert listener.recv(2000)


@pytest.mark.parametrize("mode", ["udp", "bier"])
def test_awaited_replies_pass_the_limits_and_wait_for_a_busy_agent(rig, mode):
    """The agent comes back after the timeout, and must still read all that has arrived."""
    before, pid, timeout = rig.router.counters(), rig.router.agent_pid(), min(PATIENCE, 5)
    with rig.router.background(
        *BIERCTL, "ping", "a", "-c1", "-W", timeout, "--reply-mode", mode, "--json", stdout=PIPE
    ) as process:
        ((_, request),) = rig.collect(1)
        os.kill(pid, signal.SIGSTOP)
        try:
            overdue, handle = time.monotonic() + timeout, int.from_bytes(request[46:50])
            reply = echo(bytes.fromhex("00050004 00000003"), reply=True, code=3, handle=handle, sequence=1)
            for number in range(3000):
                message = reply if number % 3 else reply[:12] + b"junk" + reply[16:]
                if mode == "udp":
                    rig.head.sendto(message, ("192.0.2.2", 8011))
                else:
                    send(rig, bier(1000, [2], bsl=64, proto=5, bfir=0) + message)
            eventually(lambda: time.monotonic() > overdue)
        finally:
            os.kill(pid, signal.SIGCONT)
        (row,) = json.loads(process.communicate()[0])["targets"]
    assert (row["received"], row["duplicates"]) == (1, 1999)
    limit = "drops.udp_rate_limit" if mode == "udp" else "drops.oam_rate_limit"
    eventually(
        lambda: sum(changes(before, rig.router.counters()).get(k, 0) for k in (limit, "drops.oam_unsolicited")) == 1000
    )
    assert changes(before, rig.router.counters())[limit] > 0
