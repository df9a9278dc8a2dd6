"""Runs a trace that is written as a generator: it yields a round of probes, and is sent what was heard."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from bierctl.domain.model import Router
from bierctl.oam.packets import Clock, InBand
from bierctl.oam.probe import SEQUENCES, Probing
from bierctl.wire import tlv
from bierctl.wire.bitstring import BitString
from bierctl.wire.echo import Echo
from bierctl.wire.tlv import Address

_T = TypeVar("_T")
_LEAST_LINGER = 0.01
_MOST_REPLIES = 4 * 4096  # to one probe


class Heard(NamedTuple):
    router: str
    own_bit: int  # the responder's bit in the probe's set
    code: int
    incoming: int | None
    ingress: Address | int | None
    mappings: list[tlv.Mapping]
    rtt: float
    optional: Sequence[tlv.Unknown] = ()  # what extensions added


@dataclass(eq=False)
class Probe:
    bitstring: BitString
    ttl: int
    entropy: int
    tlvs: Sequence[tlv.Tlv] = ()
    enough: Callable[[Heard], bool] = lambda _: True  # told of each reply; True once no more are expected
    heard: list[Heard] = field(default_factory=list)


Script: TypeAlias = Generator[list[Probe], None, _T]


def together(scripts: Sequence[Script[_T]]) -> Script[list[_T]]:
    """Runs scripts side by side, so that their timeouts overlap."""
    running, results = dict(enumerate(scripts)), dict[int, _T]()
    while running:
        probes: list[Probe] = []
        for index, script in list(running.items()):
            try:
                probes += next(script)
            except StopIteration as stop:
                results[index] = stop.value
                del running[index]
        if probes:
            yield probes
    return [results[index] for index in range(len(scripts))]


class ScriptRun(Generic[_T]):
    """A round ends at the timeout, or shortly after every probe has had enough: the unexpected may still come."""

    def __init__(self, probing: Probing, script: Script[_T], timeout: float, handle: int) -> None:
        self._probing, self._script, self._timeout, self._handle = probing, script, timeout, handle
        self._sequence = 0
        self._round: dict[int, Probe] = {}
        self._waiting: set[int] = set()
        self._sent_at = 0.0
        self.deadline = -math.inf
        self.done = False
        self.result: _T | None = None

    def advance(self, clock: Clock) -> list[InBand]:
        if clock.monotonic < self.deadline or self.done:
            return []
        try:
            probes = next(self._script)
        except StopIteration as stop:
            self.result, self.done = stop.value, True
            return []
        self._round = {(self._sequence + 1 + index) % SEQUENCES: probe for index, probe in enumerate(probes)}
        self._sequence += len(probes)
        self._waiting = set(self._round)
        self._sent_at, self.deadline = clock.monotonic, clock.monotonic + self._timeout
        return [
            self._probing.request(
                self._handle, number, clock.unix_ns, p.bitstring, p.tlvs, ttl=p.ttl, entropy=p.entropy
            )
            for number, p in self._round.items()
        ]

    def receive(self, reply: Echo, source: Address | None, now: float) -> None:
        probe, responder = self._round.get(reply.sequence), self._probing.responder(reply, source)
        if probe is None or responder is None or len(probe.heard) >= _MOST_REPLIES:
            return
        incoming, ingress = reply.first(tlv.Incoming), reply.first(tlv.IngressInterface)
        heard = Heard(
            responder.name if isinstance(responder, Router) else str(responder),
            responder.bit_in(probe.bitstring) if isinstance(responder, Router) else 0,
            reply.return_code,
            incoming.bitstring.bits if incoming and incoming.bitstring.bsl == probe.bitstring.bsl else None,
            ingress.interface if ingress else None,
            [m for m in reply.all(tlv.Mapping) if m.egress is None or m.egress.same_set(probe.bitstring)],
            now - self._sent_at,
            reply.all(tlv.Unknown),
        )
        probe.heard.append(heard)
        if reply.sequence in self._waiting and probe.enough(heard):
            self._waiting.remove(reply.sequence)
            if not self._waiting:
                self.deadline = min(self.deadline, now + max(_LEAST_LINGER, heard.rtt))
