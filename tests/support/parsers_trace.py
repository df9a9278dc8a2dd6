"""The counts of `trace -c`, from both ends, and the probes that relays answer."""

import json
import struct
from contextlib import suppress
from copy import copy
from functools import cache
from itertools import cycle

from bierctl.cli import trace as trace_output
from bierctl.oam.counting import RequestCounter
from bierctl.oam.extensions import Added
from bierctl.oam.packets import Punted, Refusal
from bierctl.oam.reflector import Reflector
from bierctl.oam.responder import Responder
from bierctl.wire import counts
from bierctl.wire.bier import decode_header
from bierctl.wire.errors import Malformed
from bierctl.wire.tlv import Unknown
from tests.support.frames import bier, echo, sbfd, set_tlv, tlv
from tests.support.sim import Sim

SEPARATOR = b"\xf0\xf1"


@cache
def _sim():
    sim = Sim("a-b b-c", {"a": 1, "c": 2}, bsl=64, tunnels=["a-b"])
    sim.start()
    return sim


def count_requests(data):
    """Messages that expire at one router, one after the other."""
    tables, header = _sim().tables["b"], decode_header(bier(16000, [2], bsl=64, ttl=1, proto=5))
    responder = Responder(tables, {counts.REQUEST_TYPE: RequestCounter(lambda _: len(data))})
    for message in data.split(SEPARATOR):
        punted = Punted(header, message, 1, True, True)
        answer, reflected = responder.answer(punted, 0), Reflector(tables).reflect(punted)
        assert isinstance(answer, Refusal) or len(answer.reply[1]) <= 1472
        assert isinstance(reflected, Refusal) or reflected.to in tables.domain.owners
        for kind in (counts.REQUEST_TYPE, counts.REPLY_TYPE):
            with suppress(Malformed):
                json.dumps(counts.describe(kind, message))


def count_replies(data):
    """Responders whose counts say anything at all."""
    sim, turns = copy(_sim()), cycle(data.split(SEPARATOR))

    def added(_):
        return Added([Unknown(counts.REPLY_TYPE, next(turns))])

    def restart(name):
        sim.responders[name] = Responder(sim.tables[name], {counts.REQUEST_TYPE: added})

    sim.restart, sim.requests = restart, []
    result = sim.survey(rounds=3, interval=1, seconds=4, max_ttl=1)
    assert all(0 <= hop["loss"] <= 1 and 0 <= (hop["reply_loss"] or 0) <= 1 for hop in result["hops"])
    assert result["faults"] == []  # every request was answered, whatever the counts claim
    json.dumps([result, *trace_output.as_text(result)])


def _request(round_, query=0):
    return echo(set_tlv(1, [2], 64), tlv(64480, struct.pack("!III", 1, round_, query)))


_TO_A_RELAY = sbfd()[:7] + b"\x28" + sbfd()[8:] + tlv(64482, bytes([192, 0, 0, 1]))
PARSERS = {
    "count_requests": (count_requests, [SEPARATOR.join([_request(0, 1), _request(0), _request(4)]), _TO_A_RELAY]),
    "count_replies": (count_replies, [SEPARATOR.join(struct.pack("!IIII", 0, n, 0, 1) for n in (0, 1, 2, 3, 3))]),
}
