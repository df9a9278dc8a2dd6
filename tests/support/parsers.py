"""Every parser of outside input, as a function of bytes that must not raise. For property tests and `make fuzz`."""

import io
import json
from contextlib import suppress
from functools import cache
from importlib import import_module

import tomli_w

from bierctl.agent.http import parse_head
from bierctl.cli import trace as trace_output
from bierctl.cli.decode import Capture
from bierctl.domain.dump import dump_domain
from bierctl.domain.load import parse_domain
from bierctl.errors import BierctlError
from bierctl.oam.packets import Clock, Datagram, Punted, Refusal
from bierctl.oam.ping import Ping, PingOptions
from bierctl.oam.probe import aim
from bierctl.oam.reflector import Reflector
from bierctl.oam.responder import Responder
from bierctl.oam.trace import TraceOptions, start_trace
from bierctl.wire.bfd import decode_bfd
from bierctl.wire.bier import decode_header, header_size
from bierctl.wire.dissect import CodePoints
from bierctl.wire.echo import decode_echo
from bierctl.wire.errors import Malformed
from tests.support.frames import bier, ddmap, echo, ethernet, pcap, pcapng, sbfd, set_tlv, tlv, udp_packet
from tests.support.net import ROOT
from tests.support.sim import Sim

MTU = 1280
SEPARATOR = b"\xf0\xf1"


@cache
def domain_tables():
    sim = Sim("a-b b-c b-d c-e d-e", {"a": 1, "b": 2, "c": 3, "e": 4}, bsl=64, mtu=MTU)
    sim.start()
    return sim.tables


def decoders(data):
    with suppress(Malformed):
        assert decode_header(decode_header(data).encode()) == decode_header(data)
    with suppress(Malformed):
        assert decode_bfd(decode_bfd(data).encode(59)) == decode_bfd(data)
    with suppress(Malformed):
        assert len(decode_echo(data).encode()) <= len(data)


def responder(data):
    try:
        header = decode_header(data)
    except Malformed:
        return
    punted = Punted(header, data[header_size(header.bsl) :], 1, header.nibble == 5, header.ttl == 1)
    Reflector(domain_tables()["b"]).reflect(punted)
    answer = Responder(domain_tables()["b"]).answer(punted, 0)
    if not isinstance(answer, Refusal):
        is_udp = isinstance(answer.reply, Datagram)
        assert len(answer.reply[1]) + 28 * is_udp <= MTU
        assert decode_echo(answer.reply[1][0 if is_udp else 20 :]).return_code == answer.return_code != 0


def initiator(data):
    """Replies from routers that say anything at all, each in the round that its sequence number belongs to."""
    replies = []
    for message in data.split(SEPARATOR):
        with suppress(Malformed):
            replies.append(decode_echo(message))
    probing = aim(domain_tables()["a"])
    ping, trace = Ping(probing, PingOptions(count=2), 7), start_trace(probing, TraceOptions(1, 6, 1, True), 7)
    for run in (ping, trace):
        for second in range(5000):
            run.advance(Clock(second, 0))
            if run.done:
                break
            for reply in replies:
                run.receive(reply, None, second)
        assert run.done
    json.dumps([ping.report(), trace.result, *trace_output.as_text(trace.result), *trace_output.as_dot(trace.result)])


def capture(data):
    json.loads("".join(Capture(io.BytesIO(data), CodePoints()).as_json()))
    assert "\x1b" not in "".join(Capture(io.BytesIO(data), CodePoints()).as_text())


def domain_file(data):
    try:
        tables = dump_domain(parse_domain(data))
    except BierctlError as error:
        assert "\x1b" not in str(error)
        return
    assert dump_domain(parse_domain(tomli_w.dumps(tables).encode())) == tables


def request_line(data):
    """An HTTP request, and the targets in it."""
    with suppress(ValueError, BierctlError):
        _, _, request = parse_head(data.decode("latin-1"))
        words, flows = request.query.get("target", []), request.query.get("flow", [None])
        try:
            aim(domain_tables()["a"], words, flows[0])
        except ValueError as error:
            raise AssertionError("only a BierctlError becomes a 400") from error


def _set(kind, *bits):
    return set_tlv(kind, bits, 64)


def _who(n):
    return tlv(6, bytes([0, 0, 0, 1, 192, 0, 0, n])) + tlv(7, bytes([0, 0, 0, 1, 10, 0, 0, 2]))


_OFFER = tlv(1, bytes.fromhex("0009 00000000 ffffffff"))
_MESSAGES = [
    echo(_set(1, 2)),
    echo(_set(1, 2, 3, 4), _set(2, 4), ddmap("192.0.0.2", "10.0.0.2", _OFFER, _set(2, 2, 3, 4)), mode=3),
    echo(_set(1, 2), tlv(8, bytes([0, 0, 0, 1, 192, 0, 0, 1])), tlv(99, bytes(1400)), revision=8),
    echo(_set(1, 2), _set(2, 2), ddmap("2001:db8::1", 4), revision=1),
    echo(_set(3, 2), tlv(5, bytes(4)), _who(2), tlv(8, bytes(9)), reply=True, code=4, formats=0x23, sent=5, received=6),
    sbfd(),
]
_PACKETS = [bier(16000, [2, 3, 4], bsl=64, ttl=1, proto=5) + message for message in _MESSAGES]
_FRAMES = [
    ethernet("02:00:00:00:00:01", "02:00:00:00:00:02", ethertype, packet)
    for ethertype, packet in [
        *((0x8847, packet) for packet in _PACKETS[:2]),
        (0xAB37, bier(5, [1], bsl=64, proto=62) + _PACKETS[-1]),
        (0x8847, bier(5, [1], bsl=64, proto=6) + udp_packet("2001:db8::1", "ff3e::1")),
        (0x0800, udp_packet("192.0.2.1", "192.0.2.2", _MESSAGES[4], 8011)),
    ]
]
_ONWARD = ddmap("192.0.0.3", "10.0.1.2", _OFFER, _set(2, 3, 4))
_REPLIES = [
    echo(_set(3, *bits), _who(router), *more, reply=True, code=code, sequence=sequence)
    for sequence, router, code, bits, more in [
        (1, 2, 4, (2, 3, 4), []),
        (2, 2, 4, (2, 3, 4), [_ONWARD]),
        (3, 3, 4, (3, 4), [ddmap("192.0.0.5", 3, _set(2, 4))]),
        (4, 5, 3, (4,), []),
        (6, 2, 4, (2, 3, 4), [_ONWARD]),
    ]
]

# Each parser with valid inputs to start from.
PARSERS = {
    "decoders": (decoders, _MESSAGES + _PACKETS),
    "responder": (responder, _PACKETS),
    "initiator": (initiator, [SEPARATOR.join(_REPLIES), SEPARATOR.join(_REPLIES[1:3] * 2)]),
    "capture": (capture, [pcap(_FRAMES), pcapng(_FRAMES), pcapng(_FRAMES[:1], ">"), pcap([_FRAMES[4][14:]], 101)]),
    "domain_file": (
        domain_file,
        [(ROOT / "deploy/domain.toml").read_bytes(), (ROOT / "examples/two-sub-domains.toml").read_bytes()],
    ),
    "request_line": (request_line, [b"GET /probe?target=b,3-4&target=192.0.0.0/24&flow=x HTTP/1.1\r\nHost: a\r\n\r\n"]),
}
for _file in sorted(ROOT.glob("tests/support/parsers_*.py")):  # one for each further subject
    PARSERS |= import_module(f"tests.support.{_file.stem}").PARSERS
