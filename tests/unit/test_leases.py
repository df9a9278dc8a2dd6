"""What a router answers to a Meter Request, byte for byte, and the limits on its leases."""

from ipaddress import ip_address

import pytest

from bierctl.oam.packets import Punted, Refusal
from bierctl.oam.responder import Responder
from bierctl.wire import marking
from bierctl.wire.bier import decode_header
from bierctl.wire.echo import decode_echo
from bierctl.wire.errors import Malformed
from bierctl.wire.tlv import Unknown
from tests.support.frames import bier, echo, set_tlv, tlv
from tests.support.marking_sim import MarkedSim

REQUEST = "01 0a 0000 ef010101"  # colour 1, for 10 s, from the first copy on, any source of 239.1.1.1


def router(extra=""):
    return MarkedSim("a-b b-c b-d", {"a": 1, "c": 2, "d": 12}, bsl=64, extra=extra)


def ask(sim, value=REQUEST, now=0, bfir=1, entropy=0):
    header = decode_header(bier(16000, [2, 12], bsl=64, ttl=1, proto=5))._replace(bfir_id=bfir, entropy=entropy)
    message = echo(set_tlv(1, [2, 12], 64), tlv(64488, bytes.fromhex(value)))
    responder = Responder(sim.tables["b"], {64488: lambda asked: sim.leases["b"].answer(asked, now)})
    answer = responder.answer(Punted(header, message, 1, True, True), 0)
    return answer if isinstance(answer, Refusal) else decode_echo(answer.reply.payload)


def test_the_reply_has_the_counts_of_the_colour_that_was_asked_for():
    sim = router()
    ask(sim)
    meters, (key,) = sim.meters["b"], sim.meters["b"].open_
    assert key == (0, 0, 1, 0, (None, ip_address("239.1.1.1")))
    to_c, to_d = (each.hop for each in sim.neighbors["b"][1:])
    for times, *what in [(5, 1, "in", "eth0"), (1, 1, "in", "eth1"), (9, 0, "in", "eth0"), (6, 1, "out", to_c),
                         (4, 1, "out", to_d), (2, 1, "drop", "too_big")]:  # fmt: skip
        for _ in range(times):
            meters.add(key, *what)
    count, drop, first, second = ask(sim).all(Unknown)
    assert [each.type for each in (count, drop, first, second)] == [64489, 64491, 64490, 64490]
    assert count.value[8:] == bytes.fromhex(f"01 01 0002 0000 0000 00000001 {5:016x} {6:016x} {0:016x}")
    assert drop.value == (2).to_bytes(8) + b"too_big"
    assert first.value[:8] + first.value[12:] == bytes.fromhex(f"{6:016x} 0000 0000 c0000003 02")
    assert second.value[:8] + second.value[12:] == bytes.fromhex(f"{4:016x} 0000 0001 c0000004 08")
    assert [each.value for each in ask(sim, "01 0a 0001 ef010101").all(Unknown)][2:] == [second.value]


@pytest.mark.parametrize(
    ("value", "code"),
    [
        ("", 1),
        ("01 0a 0000 ef0101", 1),
        ("02 0a 0000 ef010101", 1),  # no such colour
        ("01 00 0000 ef010101", 1),  # no lease
        ("01 0a 0000 c0000201", 1),  # not a group
        ("01 0a 0000 ef010101 ef010101", 1),  # a group for a source
        ("01 0a 0000 ef010101 00000000", 1),
        ("01 0a 0000 ef010101" + "20010db8" * 4, 1),
        ("01 3d 0000 ef010101", 252),  # 61 s
    ],
)
def test_a_bad_request_gets_a_return_code_and_changes_nothing(value, code):
    sim = router()
    for expected in (float("inf"), 10):
        reply = ask(sim, value, now=5)
        assert (reply.return_code, reply.all(Unknown), sim.leases["b"].deadline) == (code, [], expected)
        assert len(sim.meters["b"].open_) == (expected == 10)
        ask(sim)


def test_a_bfir_gets_64_leases_and_leaves_the_rest_to_others():
    sim = router()
    assert [ask(sim, entropy=n).return_code for n in range(66)] == [5] * 64 + [252] * 2
    assert (ask(sim, entropy=3).return_code, ask(sim, bfir=2).return_code) == (5, 5)
    assert sim.leases["b"].held == {"a": 64, "c": 1} and len(sim.meters["b"].open_) == 65


def test_a_lease_runs_out_unless_it_is_renewed():
    sim = router()
    epoch = ask(sim).all(Unknown)[0].value[:8]
    ask(sim, entropy=1)
    assert ask(sim, now=9).all(Unknown)[0].value[:8] == epoch
    for now, left in ((9.9, 2), (10, 1), (18.9, 1), (19, 0)):
        sim.leases["b"].expire(now)
        assert len(sim.meters["b"].open_) == sim.leases["b"].held.total() == left
    assert ask(sim, now=20).all(Unknown)[0].value[:8] != epoch


def test_allow_from_applies():
    sim = router('[oam]\nallow-from = ["c"]')
    assert ask(sim).reason == "oam_not_allowed" and not sim.meters["b"].open_


def test_describe():
    six = "ff3e" + "00" * 13 + "01" + "20010db8" + "00" * 11 + "02"
    assert marking.describe(64488, bytes.fromhex("000a0003" + six)) == {
        "name": "Meter Request", "colour": 0, "lease": 10, "first_copy": 3, "group": "ff3e::1", "source": "2001:db8::2",
    }  # fmt: skip
    assert marking.describe(64490, bytes.fromhex(f"{7:016x} 00000abc 8000 0002 c0000201 0180")) == {
        "name": "Copy Count", "packets": 7, "hop": "0xabc", "address": "192.0.2.1", "tunnel": True, "bits": "0x1800000",
    }  # fmt: skip
    assert marking.describe(64492, b"") is None
    with pytest.raises(Malformed):
        marking.describe(64491, bytes(8) + b"\x1b[2J")
