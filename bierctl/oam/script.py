"""Runs a trace that is written as a generator: it yields a round of probes, and is sent what was heard."""

import math
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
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


def hear(probing: Probing, bitstring: BitString, reply: Echo, source: Address | None, rtt: float) -> Heard | None:
    """What a reply to a probe of this set says. None if it does not say from whom it is."""
    responder = probing.responder(reply, source)
    if responder is None:
        return None
    incoming, ingress = reply.first(tlv.Incoming), reply.first(tlv.IngressInterface)
    return Heard(
        responder.name if isinstance(responder, Router) else str(responder),
        responder.bit_in(bitstring) if isinstance(responder, Router) else 0,
        reply.return_code,
        incoming.bitstring.bits if incoming and incoming.bitstring.bsl == bitstring.bsl else None,
        ingress.interface if ingress else None,
        [m for m in reply.all(tlv.Mapping) if m.egress is None or m.egress.same_set(bitstring)],
        rtt,
        reply.all(tlv.Unknown),
    )


class _Try(NamedTuple):
    probe: Probe
    sent_at: float
    replies: Counter[object]


class ScriptRun(Generic[_T]):
    """A round ends at the timeout, or shortly after every probe has had enough: the unexpected may still come.

    A probe that has not had enough is sent up to `tries` times within the timeout. It is told only what is new, so
    that a second reply still means a second copy. `sequences` numbers the requests of runs that share a handle.
    """

    def __init__(
        self,
        probing: Probing,
        script: Script[_T],
        timeout: float,
        handle: int,
        tries: int = 1,
        sequences: Iterator[int] | None = None,
    ) -> None:
        self._probing, self._script, self._timeout, self._handle = probing, script, timeout, handle
        self._tries, self._sequences = tries, sequences or count(1)
        self._round: dict[int, _Try] = {}
        self._told: dict[Probe, Counter[object]] = {}
        self._waiting: dict[Probe, None] = {}
        self._tries_left = 0
        self.deadline = -math.inf
        self.done = False
        self.result: _T | None = None

    def advance(self, clock: Clock) -> list[InBand]:
        if clock.monotonic < self.deadline or self.done:
            return []
        if not (self._waiting and self._tries_left):
            try:
                probes = next(self._script)
            except StopIteration as stop:
                self.result, self.done = stop.value, True
                return []
            self._round, self._told = {}, {probe: Counter() for probe in probes}
            self._waiting, self._tries_left = dict.fromkeys(probes), self._tries
        self._tries_left -= 1
        self.deadline = clock.monotonic + self._timeout / self._tries
        return [self._send(probe, clock) for probe in self._waiting]

    def _send(self, probe: Probe, clock: Clock) -> InBand:
        number = next(self._sequences) % SEQUENCES
        self._round[number] = _Try(probe, clock.monotonic, Counter())
        return self._probing.request(
            self._handle, number, clock.unix_ns, probe.bitstring, probe.tlvs, ttl=probe.ttl, entropy=probe.entropy
        )

    def receive(self, reply: Echo, source: Address | None, now: float) -> None:
        if reply.sequence not in self._round:
            return
        probe, sent_at, replies = self._round[reply.sequence]
        heard = hear(self._probing, probe.bitstring, reply, source, now - sent_at)
        if heard is None or len(probe.heard) >= _MOST_REPLIES:
            return
        replies[copy := (heard.router, heard.incoming)] += 1
        if replies[copy] <= self._told[probe][copy]:
            return
        self._told[probe][copy] += 1
        probe.heard.append(heard)
        if probe in self._waiting and probe.enough(heard):
            del self._waiting[probe]
            if not self._waiting:
                self.deadline = min(self.deadline, now + max(_LEAST_LINGER, heard.rtt))
