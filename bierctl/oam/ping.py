"""BIER ping: rounds of echo requests, one for each set, and statistics for each BFER.

The sequence number counts the rounds. A reply is matched to its round by that number, and to its
BFER by the responder's TLVs, so replies may come late and in any order.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

from bierctl.domain.model import Router
from bierctl.errors import BierctlError
from bierctl.oam import mappings
from bierctl.oam.packets import Clock, InBand
from bierctl.oam.probe import SEQUENCES, Probing
from bierctl.wire import tlv
from bierctl.wire.bitstring import BfrId, BitString, locate
from bierctl.wire.echo import REACHED, Echo, ReplyMode, ReturnCode, meaning
from bierctl.wire.timestamps import decode_timestamp
from bierctl.wire.tlv import Address

_ROUNDS_KEPT = 4096
_LEAST_LINGER = 0.002


@dataclass(frozen=True)
class PingOptions:
    count: int | None = None
    interval: float = 1.0
    timeout: float = 2.0
    deadline: float | None = None
    size: int = 0
    ttl: int = 255
    responders: int | None = None


@dataclass(slots=True)
class Spread:
    """Minimum, mean, maximum and deviation, in constant space."""

    count: int = 0
    low: float = math.inf
    high: float = -math.inf
    total: float = 0.0
    squares: float = 0.0

    def add(self, value: float) -> None:
        self.count += 1
        self.low, self.high = min(self.low, value), max(self.high, value)
        self.total += value
        self.squares += value * value

    def report(self) -> dict[str, float | None]:
        if not self.count:
            return dict.fromkeys(("min", "avg", "max", "mdev"))
        mean = self.total / self.count
        deviation = math.sqrt(max(0.0, self.squares / self.count - mean * mean))
        return {
            "min": round(self.low, 3),
            "avg": round(mean, 3),
            "max": round(self.high, 3),
            "mdev": round(deviation, 3),
        }


@dataclass(slots=True)
class _Target:
    name: str
    asked: int = 0  # in rotation; otherwise every round asks everyone
    duplicates: int = 0
    late: int = 0
    reordered: int = 0
    latest_round: int = -1
    return_code: int | None = None
    rtt: Spread = field(default_factory=Spread)
    one_way: Spread = field(default_factory=Spread)


class _Round(NamedTuple):
    number: int
    sent_at: float
    asked: dict[int, int]  # bits by SI
    answered: dict[int, int]


class Ping:
    """`events` collects a dictionary for each reply, for the caller to take away."""

    def __init__(self, probing: Probing, options: PingOptions, handle: int, first_sequence: int = 1) -> None:
        self._probing, self._options, self._handle, self._first_sequence = probing, options, handle, first_sequence
        self._targets = {bfr_id: _Target(router.name) for bfr_id, router in probing.bfers().items()}
        self._rotating = options.responders is not None and options.responders < len(self._targets)
        self._rotation = deque(self._targets if self._rotating else ())
        self._everyone = {scope.bitstring.si: scope.targets for scope in probing.scopes}
        self._rounds: dict[int, _Round] = {}  # by sequence number
        self._sent = self._outstanding = 0
        self._started = self._next_send = self._last_send = self._now = 0.0
        self._complete_at = math.inf
        self._slowest = 0.0
        self._errors: dict[tuple[str, int], int] = {}
        self.events: list[dict[str, Any]] = []
        self.deadline = 0.0
        self.done = False
        self._count = options.count
        self._short = 0  # the targets that still lack `count` replies
        if options.count and options.deadline and probing.reply_mode != ReplyMode.NONE:
            self._count, self._short = None, len(self._targets)  # as in iputils, it is then replies that count
        elif options.count and self._rotating and options.responders:  # count is per BFER, so all get their turns
            self._count = -(-options.count * len(self._targets) // options.responders)
        self._size = self._checked_size()

    def advance(self, clock: Clock) -> list[InBand]:
        now = self._now = clock.monotonic
        options, packets = self._options, []
        if not self._sent:
            self._started = self._next_send = now
        stop_at = self._started + (options.deadline or math.inf)
        if self._sent != self._count and self._next_send <= now < stop_at:
            packets = self._send_round(clock)
            self._next_send = max(self._next_send + options.interval, now)
        if self._sent != self._count and self._next_send < stop_at:
            self.deadline = self._next_send if now < stop_at else now
        elif self._probing.reply_mode == ReplyMode.NONE:
            self.deadline = now
        else:
            self.deadline = min(
                math.inf if self._short else self._last_send + options.timeout, self._complete_at, stop_at
            )
        self.done = now >= self.deadline and (self._sent == self._count or self._next_send >= stop_at or now >= stop_at)
        return packets

    def receive(self, reply: Echo, source: Address | None, now: float) -> None:
        round_ = self._rounds.get(reply.sequence)
        responder = self._probing.responder(reply, source)
        if round_ is None or responder is None:
            return
        name = responder.name if isinstance(responder, Router) else str(responder)
        bfr_id = responder.bfr_ids.get(self._probing.treatment.sub_domain) if isinstance(responder, Router) else None
        rtt = now - round_.sent_at
        event: dict[str, Any] = {
            "router": name,
            "bfr_id": bfr_id,
            "sequence": reply.sequence,
            "return_code": reply.return_code,
        }
        event["rtt_ms"] = round(rtt * 1000, 3)
        if reply.return_code not in REACHED:
            self._note_error(name, bfr_id, reply.return_code)
            self.events.append(event | {"kind": "error", "meaning": meaning(reply.return_code)})
        elif bfr_id and (kind := self._credit(bfr_id, round_, reply, rtt)):
            self.events.append(event | {"kind": kind})
            # Linger a little: a duplicate takes about as long as the first copy.
            if not self._outstanding or (self._options.deadline and self._count and not self._short):
                self._complete_at = min(self._complete_at, now + max(_LEAST_LINGER, self._slowest))

    def stop(self, now: float) -> None:
        self._now = now

    def describe(self) -> dict[str, Any]:
        names = [target.name for target in islice(self._targets.values(), 2)]
        return {
            "router": self._probing.forwarding.router.name,
            "to": names[0] if len(names) == 1 else f"{len(self._targets)} BFERs",
            "sub_domain": self._probing.sub_domain.id,
            "bsl": self._probing.sub_domain.bsl,
            "sets": len(self._probing.scopes),
            "entropy": self._probing.treatment.entropy,
            "bytes": self._size,
            "reply_mode": self._probing.reply_mode.name.lower(),
        }

    def report(self) -> dict[str, Any]:
        probing = self._probing
        tunnelled = mappings.tunnelled(
            probing.forwarding, [s.bitstring for s in probing.scopes], probing.treatment.entropy
        )
        targets = [
            {
                "bfr_id": bfr_id,
                "name": target.name,
                "sent": target.asked if self._rotating else self._sent,
                "received": target.rtt.count,
                "tunnel": bfr_id in tunnelled,
                "duplicates": target.duplicates,
                "late": target.late,
                "reordered": target.reordered,
                "return_code": target.return_code,
                "rtt_ms": target.rtt.report(),
                "one_way_ms": target.one_way.report() | {"depends_on_clocks": True},
            }
            for bfr_id, target in self._targets.items()
        ]
        answered = not self._short and all(target["received"] or not target["sent"] for target in targets)
        return self.describe() | {
            "targets": targets,
            "errors": [
                {"router": name, "return_code": code, "meaning": meaning(code), "count": count}
                for (name, code), count in self._errors.items()
            ],
            "rounds": self._sent,
            "time_ms": round((self._now - self._started) * 1000),
            "ok": answered or self._probing.reply_mode == ReplyMode.NONE,
        }

    def _credit(self, bfr_id: BfrId, round_: _Round, reply: Echo, rtt: float) -> str | None:
        si, bit = locate(bfr_id, self._probing.sub_domain.bsl)
        if not round_.asked.get(si, 0) & bit:
            return None  # not targeted, but on the way to a BFER that is
        target = self._targets[bfr_id]
        if round_.answered.get(si, 0) & bit:
            target.duplicates += 1
            return "duplicate"
        round_.answered[si] = round_.answered.get(si, 0) | bit
        self._outstanding -= 1
        self._slowest = max(self._slowest, rtt)
        target.return_code = reply.return_code
        target.rtt.add(rtt * 1000)
        if self._short and target.rtt.count == self._options.count:
            self._short -= 1
            self._count = None if self._short else self._sent
        sent, received = decode_timestamp(reply.qtf, reply.sent), decode_timestamp(reply.rtf, reply.received)
        if sent is not None and received is not None:
            target.one_way.add((received - sent) / 1e6)
        late, reordered = rtt > self._options.timeout, round_.number < target.latest_round
        target.late += late
        target.reordered += reordered
        target.latest_round = max(target.latest_round, round_.number)
        return "late" if late else "reordered" if reordered else "reply"

    def _note_error(self, name: str, bfr_id: BfrId | None, code: int) -> None:
        if (name, code) in self._errors or len(self._errors) < 1000:
            self._errors[name, code] = self._errors.get((name, code), 0) + 1
        if (target := self._targets.get(bfr_id or 0)) and not target.rtt.count and code != ReturnCode.FORWARDED:
            target.return_code = code

    def _send_round(self, clock: Clock) -> list[InBand]:
        asked = self._everyone
        if self._rotating and (turn := self._options.responders):
            if self._options.count and not self._short:
                turn = min(turn, self._options.count * len(self._targets) - self._sent * turn)
            chosen = [self._rotation[index] for index in range(turn)]
            self._rotation.rotate(-turn)
            for bfr_id in chosen:
                self._targets[bfr_id].asked += 1
            asked = {bitstring.si: bitstring.bits for bitstring in self._probing.sub_domain.split(chosen)}
        sequence = (self._first_sequence + self._sent) % SEQUENCES
        self._rounds[sequence] = _Round(self._sent, clock.monotonic, asked, {})
        self._rounds.pop((sequence - _ROUNDS_KEPT) % SEQUENCES, None)
        self._sent += 1
        self._outstanding += sum(bits.bit_count() for bits in asked.values())
        self._last_send, self._complete_at = clock.monotonic, math.inf
        return [
            self._request(sequence, clock.unix_ns, scope.bitstring, asked[scope.bitstring.si])
            for scope in self._probing.scopes
            if scope.bitstring.si in asked
        ]

    def _request(self, sequence: int, unix_ns: int, bitstring: BitString, asked: int) -> InBand:
        tlvs: list[tlv.Tlv] = []
        responders = None
        if asked != bitstring.bits and self._options.responders is not None:
            responders = asked
        elif asked != bitstring.bits:
            tlvs.append(tlv.Target(bitstring.having(asked)))
        if self._options.size:
            tlvs.append(tlv.Unknown(tlv.PAD_TYPE, bytes(self._options.size)))
        return self._probing.request(
            self._handle, sequence, unix_ns, bitstring, tlvs, ttl=self._options.ttl, responders=responders
        )

    def _checked_size(self) -> int:
        size = max(
            len(self._request(0, 0, scope.bitstring, 0 if self._rotating else scope.targets).packet)
            for scope in self._probing.scopes
        )
        forwarding, way = self._probing.forwarding, "core port"
        mtu = max((interface.mtu for interface in forwarding.interfaces.values()), default=size)
        if any(hop.tunnel for hop in forwarding.neighbors):
            mtu, way = max(neighbor.mtu for neighbor in forwarding.neighbors.values()), "link or tunnel"
        if size > mtu:
            most = self._options.size - (size - mtu)
            remedy = f"use -s {most} or less" if most > 0 else "raise the MTU, or omit -s, --responders or --flow"
            raise BierctlError(f"the request has {size} bytes, and no {way} carries more than {mtu}; {remedy}")
        return size
