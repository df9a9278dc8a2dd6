"""Which of our routers on one edge link forwards: delivers the learned groups to it, and imposes what it sends.

Each says hello. The forwarder is the best by, in turn: having a route into the domain, being a BFIR, having
forwarded for a while, and the lowest BFR-id. So a router that arrives or restarts takes nothing from its equal.
Two forwarders would send each other's packets round in a loop, so a new port first waits for the others to answer.

A silent agent is not a dead router, as its kernel goes on forwarding, and taking over from that would double every
packet. So the others send probes through the domain to it, and wait for as long as these appear on the link.
"""

from dataclasses import dataclass
from typing import TypeAlias

from bierctl.joins.timers import NEVER
from bierctl.wire.igmp import Sender
from bierctl.wire.igmp_packet import Hello, Probe, Standing

PeerId: TypeAlias = tuple[int, int]  # BFR-id and port

SECONDS_TO_LISTEN = 0.25
_HOLD = 3.5  # hello intervals
_ALONE = 5  # a router without peers says hello so many times less often
_LEAST_GAP = 0.005
_MOST_PEERS = 16
_IN_CHARGE = Standing.FORWARDS | Standing.SETTLED | Standing.CONNECTED | Standing.IMPOSES
_MERITS = (Standing.CONNECTED, Standing.IMPOSES, Standing.SETTLED)


@dataclass(slots=True)
class _Peer:
    standing: int
    hold: float
    heard: float  # its last hello
    alive: float  # that, or the last probe that it delivered
    probe_at: float


class Election:
    def __init__(self, me: Sender, port: int, interval: float, grace: float, token: int) -> None:
        """After `grace` without a hello, the BFIRs may have forgotten a forwarder, however alive its kernel is."""
        self.peers: dict[PeerId, _Peer] = {}
        self.forwarder: PeerId | None = None  # None for this port
        self.listens = False  # for answers to its first hello, before it may forward
        self._listens_until = NEVER
        self._me, self._port, self._interval, self._grace, self._token = me, port, interval, grace, token
        self._abilities = 0
        self._settled_at = NEVER
        self._said = -1  # the standing in our last hello
        self._said_at = -NEVER
        self._hello_at = NEVER
        self._asks = False

    @property
    def deadline(self) -> float:
        times = [self._hello_at, self._listens_until, *map(self._expiry, self.peers.values())]
        if self.forwarder:
            times.append(self.peers[self.forwarder].probe_at)
        elif not self._said & Standing.SETTLED:
            times.append(max(self._settled_at, self._said_at + _LEAST_GAP))
        return min(times)

    def start(self, now: float, forwarder: PeerId | None = None, settled: bool = False) -> None:
        """At a start, with what the last agent knew, and when the link comes up. Others may have taken over."""
        hold = _HOLD * self._interval
        known = [*self.peers, forwarder] if forwarder else self.peers
        self.peers = {each: _Peer(_IN_CHARGE, hold, now, now, now + hold / 2) for each in known}
        self._settled_at = now if settled else now + hold
        self._asks, self.listens, self._listens_until = True, not settled, NEVER
        self._say_soon(now)
        self._elect(now)

    def connect(self, connected: bool, is_bfir: bool, now: float) -> None:
        self._abilities = Standing.CONNECTED * connected | Standing.IMPOSES * is_bfir
        self._elect(now)

    def hear(self, hello: Hello, now: float) -> None:
        who = (hello.sender.bfr_id, hello.port)
        if who == (self._me.bfr_id, self._port) or (who not in self.peers and len(self.peers) >= _MOST_PEERS):
            return
        if who not in self.peers or hello.standing & Standing.ASKS:
            self._say_soon(now)
        hold = max(hello.hold, 10 * _LEAST_GAP)
        self.peers[who] = _Peer(hello.standing, hold, now, now, now + hold / 2)
        if hello.standing & Standing.LEAVES:
            del self.peers[who]
        self._elect(now)

    def hear_probe(self, probe: Probe, now: float) -> None:
        if self.forwarder and probe == (self.forwarder[0], self._token):
            self.peers[self.forwarder].alive = now

    def advance(self, now: float) -> list[Hello | Probe]:
        self.peers = {who: peer for who, peer in self.peers.items() if self._expiry(peer) > now}
        self._elect(now)
        if self._listens_until <= now:
            self.listens, self._listens_until = False, NEVER
        messages: list[Hello | Probe] = []
        if self.forwarder and (peer := self.peers[self.forwarder]).probe_at <= now:
            peer.probe_at = now + peer.hold / 8
            messages.append(Probe(self.forwarder[0], self._token))
        if self._hello_at <= now:
            interval = self._interval * (1 if self.peers or self._settled_at > now else _ALONE)
            self._said, self._said_at, self._hello_at = self._standing(now), now, now + interval
            messages.append(Hello(self._me, self._port, self._said | Standing.ASKS * self._asks, _HOLD * interval))
            if self._asks and self.listens:
                self._listens_until = now + SECONDS_TO_LISTEN
            self._asks = False
        return messages

    def farewell(self) -> Hello:
        return Hello(self._me, self._port, Standing.LEAVES, 0)

    def _expiry(self, peer: _Peer) -> float:
        return min(peer.alive + peer.hold, peer.heard + max(self._grace, _HOLD * _ALONE * self._interval))

    def _standing(self, now: float) -> int:
        standing = self._abilities
        if self.forwarder is None:
            standing |= Standing.FORWARDS | Standing.SETTLED * (self._settled_at <= now)
        return standing

    def _elect(self, now: float) -> None:
        standings = {who: peer.standing for who, peer in self.peers.items()}
        standings[us := (self._me.bfr_id, self._port)] = self._standing(now)
        best = min(standings, key=lambda who: ([not standings[who] & merit for merit in _MERITS], who))
        if best == us and self.forwarder:
            self._settled_at = now + _HOLD * self._interval
        self.forwarder = None if best == us else best
        if self._standing(now) != self._said:
            self._say_soon(now)

    def _say_soon(self, now: float) -> None:
        self._hello_at = min(self._hello_at, max(now, self._said_at + _LEAST_GAP))
