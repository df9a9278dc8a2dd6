"""The parsers of loss measurement."""

import json
from contextlib import suppress
from functools import cache

from bierctl.cli.loss import as_text
from bierctl.oam.packets import Punted, Refusal
from bierctl.oam.responder import Responder
from bierctl.wire import marking
from bierctl.wire.bier import decode_header
from bierctl.wire.echo import decode_echo
from bierctl.wire.errors import Malformed
from tests.support.frames import bier, echo, set_tlv, tlv
from tests.support.marking_sim import MarkedSim

_DECODERS = (marking.decode_request, marking.decode_count, marking.decode_copy, marking.decode_drop)


def _sim():
    return MarkedSim("a-b b-c b-d c-e d-e", {"a": 1, "b": 2, "c": 3, "e": 4}, bsl=64, rate=5)


_shared_sim = cache(_sim)


def count_tlvs(data):
    for kind, decode in enumerate(_DECODERS, marking.REQUEST_TYPE):
        with suppress(Malformed):
            json.dumps(marking.describe(kind, data))
            assert len(decode(data).encode().value) <= len(data)

    sim = _shared_sim()
    sim.leases["b"].expire(float("inf"))
    header = decode_header(bier(16000, [2, 3, 4], bsl=64, ttl=1, proto=5))._replace(bfir_id=1)
    responder = Responder(sim.tables["b"], {marking.REQUEST_TYPE: lambda asked: sim.leases["b"].answer(asked, 0)})
    message = echo(set_tlv(1, [2, 3, 4], 64), tlv(marking.REQUEST_TYPE, data[:1000]))
    answer = responder.answer(Punted(header, message, 1, True, True), 0)
    assert not isinstance(answer, Refusal) and answer.return_code in (1, 4, 252)
    assert len(sim.meters["b"].open_) == (answer.return_code == 4)


def count_replies(data):
    """Routers that lie. Each three octets say which reply, where in it, and what it has there instead."""
    sim, heard = _sim(), 0
    edits = [data[at : at + 3] for at in range(0, len(data) - 2, 3)]

    def hear(payload):
        nonlocal heard
        reply, heard = bytearray(payload), heard + 1
        for which, where, octet in edits:
            if which % 32 in (0, heard):
                reply[where % len(reply)] = octet
        with suppress(Malformed):
            sim.marker.receive(decode_echo(bytes(reply)), None, sim.now)

    sim.hear = hear
    report = sim.measure(0.2)
    assert all(link["lost"] >= 0 for link in report["links"])
    assert "\x1b" not in "".join(as_text(json.loads(json.dumps(report))))


_VALUES = [
    "010a0000ef010101",
    "000a0001e8010101c0000201",
    "00" * 44,
    "00" * 12 + "80000001c000020101",
    "00" * 8 + "6162",
]

PARSERS = {
    "count_tlvs": (count_tlvs, [bytes.fromhex(value) for value in _VALUES]),
    "count_replies": (count_replies, [bytes([9, 100, 1, 10, 130, 2]), bytes([0, 95, 3, 12, 150, 255])]),
}
