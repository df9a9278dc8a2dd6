"""Watches relays with S-BFD, and decides which of them to step around.

A probe goes through the tunnel itself, with TTL 1, so it expires at the relay. Neither end needs a
BFR-id: the probe names its sender, and the reply comes by UDP. A relay is judged by the probes that it
has missed and not by the time, so a pause of ours never counts against it.

Moving to another relay loses nothing, so it is done early: also for one that says that it is stopping.
Moving back waits until the relay has answered for a while, and longer each time that it fails again soon.
"""

import math
import random
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from bierctl.domain.model import Domain, Router, SubDomain, Treatment
from bierctl.oam.monitor import State
from bierctl.oam.packets import Datagram
from bierctl.wire import bfd
from bierctl.wire.bfd import BfdPacket, BfdState
from bierctl.wire.bier import Proto
from bierctl.wire.bitstring import BitString

INTERVAL, MULTIPLIER = 0.08, 4
_LEISURELY = 1.0  # for a relay that no other could stand in for
_JITTER = 0.1
_SHARE_OF_RATE_LIMIT = 0.5
_LEAST_HOLD, _MOST_HOLD = 2.0, 64.0
_SECONDS_TO_FORGIVE = 120.0


@dataclass(slots=True, eq=False)
class Relay:
    router: Router
    probe: bytes = b""
    interval: float = INTERVAL
    state: State | None = None  # until the first verdict
    trusted: bool = True
    unanswered: int = 0
    asked_at: float = -math.inf
    since: float = 0.0
    hold: float = 0.0  # how long it has to answer before it is trusted again
    transitions: int = 0


class RelayWatch:
    """Call probe() at `deadline`, and send what it returns to the tunnels' port. `avoided` is the verdict."""

    def __init__(self, discriminator: int, avoided: Collection[str] = ()) -> None:
        self.discriminator = discriminator
        self.relays: dict[str, Relay] = {}
        self.avoided = frozenset(avoided)
        self.deadline = 0.0
        self._groups: list[tuple[str, ...]] = []
        self._interval = INTERVAL
        self._theirs = 0
        self._random = random.Random(discriminator)

    def configure(self, domain: Domain, router: Router, groups: Iterable[tuple[str, ...]]) -> None:
        """`groups` are the relays that can stand in for each other."""
        sub_domains = [each for each in domain.sub_domains.values() if each.mpls]
        self._groups, self._theirs = sorted(groups) if sub_domains else [], domain.oam.discriminator
        paired = {name for group in self._groups if len(group) > 1 for name in group}
        self._interval = max(_paced(domain, router), 0 if paired else _LEISURELY)
        old, self.relays = self.relays, {}
        for name in sorted({name for group in self._groups for name in group}):
            relay = self.relays[name] = old.get(name) or Relay(domain.routers[name], trusted=name not in self.avoided)
            relay.router = domain.routers[name]
            relay.trusted |= not relay.router.oam
            relay.interval = self._interval if name in paired else max(_LEISURELY, self._interval)
            sub_domain = max(sub_domains, key=lambda each: (each.id in router.bfr_ids, -each.bsl))
            relay.probe = self._probe_for(relay, domain, router, sub_domain)
        self._decide()

    def _probe_for(self, relay: Relay, domain: Domain, router: Router, sub_domain: SubDomain) -> bytes:
        header = domain.header(
            router, BitString(sub_domain.id, sub_domain.bsl, 0, 1), Treatment(sub_domain.id), Proto.OAM
        )
        header = header._replace(bift_id=relay.router.label_base(sub_domain), ttl=1)
        microseconds = min(round(relay.interval * 1e6), 0xFFFFFFFF)
        control = BfdPacket(BfdState.UP, bfd.DEMAND, MULTIPLIER, self.discriminator, self._theirs, microseconds)
        return header.encode() + bfd.with_initiator(control.encode(domain.oam.sbfd_message_type), router.prefix)

    def probe(self, now: float) -> list[Datagram]:
        packets = []
        for relay in self.relays.values():
            if not relay.router.oam or (relay.interval > self._interval and now < relay.asked_at + relay.interval):
                continue
            if relay.unanswered >= MULTIPLIER:
                self._enter(relay, State.DOWN, now)
            relay.unanswered += 1
            relay.asked_at = now
            packets.append(Datagram(relay.router.prefix, relay.probe))
        self.deadline = now + self._interval * (1 - _JITTER * self._random.random())
        return packets

    def receive(self, name: str, reply: BfdPacket, now: float) -> None:
        relay = self.relays.get(name)
        if relay is None or reply.flags & bfd.DEMAND or reply.my_discriminator != self._theirs:
            return
        if reply.state == BfdState.ADMIN_DOWN:
            relay.unanswered = 0
            self._enter(relay, State.ADMIN_DOWN, now)
        elif reply.state == BfdState.UP:
            relay.unanswered = 0
            self._enter(relay, State.UP, now)
            if not relay.trusted and now >= relay.since + relay.hold:
                relay.trusted = True
                self._decide()

    def _enter(self, relay: Relay, state: State, now: float) -> None:
        if state == relay.state:
            return
        if state != State.UP and relay.trusted:
            relapsed = relay.state is not None and state == State.DOWN and now < relay.since + _SECONDS_TO_FORGIVE
            relay.trusted, relay.hold = False, min(max(2 * relay.hold * relapsed, _LEAST_HOLD), _MOST_HOLD)
        relay.transitions += relay.state is not None or state != State.UP
        relay.state, relay.since = state, now
        self._decide()

    def _decide(self) -> None:
        """A group with none to trust uses those that answer. If none does, nothing says that a change would help."""
        avoided = {name for name, relay in self.relays.items() if not relay.trusted}
        for group in self._groups:
            if avoided.issuperset(group):
                answering = [name for name in group if self.relays[name].state == State.UP]
                in_use = [name for name in answering or group if name not in self.avoided]
                avoided.difference_update(in_use or answering or group)
        self.avoided = frozenset(avoided)


def _paced(domain: Domain, router: Router) -> float:
    """A relay's kernel has a rate limit for each BFIR that it allows, and one for all other routers together."""
    if not domain.oam.rate_limit:
        return INTERVAL

    def has_own_limit(each: Router) -> bool:
        in_mpls = any(domain.sub_domains[id_].mpls for id_ in each.bfr_ids)
        return in_mpls and domain.oam.allows(each)

    sharing = 1 if has_own_limit(router) else sum(not has_own_limit(each) for each in domain.routers.values())
    return max(INTERVAL, sharing / (domain.oam.rate_limit * _SHARE_OF_RATE_LIMIT))
