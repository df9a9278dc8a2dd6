"""An S-BFD initiator (RFC 7880 section 7.3) for all the BFERs of one monitor.

Every probe carries the flow's whole BitString, and a BOB header that asks the next `responders`
BFERs in rotation. A BFER that leaves a probe unanswered becomes a suspect, and is asked in every
probe until it answers or `multiplier` probes have gone unanswered. It is then down, and back in the
rotation. The work for one probe follows the BFERs asked, not the BFERs watched.

BFD has no sequence numbers, so a round trip is known only while one probe is in flight. After a loss,
or on a path longer than the interval, a probe now and then has the Poll bit, and its Final is timed.
"""

import math
import random
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from bierctl.domain.model import Domain, Monitor, Router
from bierctl.oam.packets import InBand
from bierctl.wire import bfd
from bierctl.wire.bfd import BfdPacket, BfdState
from bierctl.wire.bier import Proto
from bierctl.wire.bitstring import BfrId, BitString, locate

_JITTER = 0.25
_ADMIN_DOWN_INTERVAL = 1.0  # section 7.3.3


class State(StrEnum):
    UP = "up"
    DOWN = "down"
    ADMIN_DOWN = "admin-down"


@dataclass(slots=True, eq=False)
class Session:
    bfr_id: BfrId
    since: float
    si: int = 0
    bit: int = 0
    state: State = State.DOWN
    judged: bool = False  # False until the first answer or the first timeout
    transitions: int = 0
    asked: int = 0
    answered: int = 0
    unanswered: int = 0  # probes in a row
    asked_at: float = -math.inf
    in_flight: int = 0  # probes that may yet be answered
    polled: tuple[float, int] | None = None  # when, and `asked` at that time
    min_interval: float = 0.0
    rtt: float | None = None
    heard_at: float = -math.inf


class Transition(NamedTuple):
    bfr_id: BfrId
    before: State | None  # None for the first verdict
    after: State


def paced_intervals(monitors: Iterable[Monitor], rate_limit: int) -> dict[str, float]:
    """The interval in seconds of each of one BFIR's monitors, stretched if a BFER would be asked past its rate limit.

    The worst case counts: a suspect is asked in every probe of every monitor, at the shortest jitter.
    """
    monitors = list(monitors)
    load: Counter[BfrId] = Counter()
    for monitor in monitors:
        load.update(dict.fromkeys(monitor.bfers, round(1e6 / monitor.interval_ms / (1 - _JITTER))))  # per 1000 s
    return {
        monitor.name: monitor.interval_ms
        / 1000
        * (max(1.0, max(map(load.__getitem__, monitor.bfers), default=0) / 1000 / rate_limit) if rate_limit else 1.0)
        for monitor in monitors
    }


class Initiator:
    """Call probe() at `deadline`. `transitions` collects the changes of state, for the caller to take away."""

    def __init__(
        self, domain: Domain, router: Router, monitor: Monitor, interval: float, discriminator: int, now: float
    ) -> None:
        self.monitor, self.discriminator = monitor, discriminator
        self.sessions: dict[BfrId, Session] = {}
        self.left_out: list[BfrId] = []  # marked `oam = false`
        self.sets: list[BitString] = []
        self.transitions: list[Transition] = []
        self.deadline = now
        self.probes = 0
        self._cursor = 0
        self._asked: list[Session] = []
        self._final_owed = False
        self._polled_at: dict[int, float] = {}  # by SI
        self._random = random.Random(discriminator)
        self._basis: object = None
        self.configure(domain, router, interval)

    def configure(self, domain: Domain, router: Router, interval: float, monitor: Monitor | None = None) -> None:
        """Takes on what a reload or an IGP may change around a monitor: BSL, labels, code points, pacing, BFERs.

        `monitor` may differ from the present one in its BFERs. Those that stay keep their sessions.
        """
        self.monitor = monitor = monitor or self.monitor
        sub_domain, known = domain.sub_domains[monitor.treatment.sub_domain], domain.bfers[monitor.treatment.sub_domain]
        self.interval, self._oam, self._ethertype = interval, domain.oam, sub_domain.ethertype
        self._longest_flight = max(1.0, interval * monitor.multiplier)
        carried = [bfr_id for bfr_id in monitor.bfers if bfr_id in known]
        self.left_out = [bfr_id for bfr_id in carried if not known[bfr_id].oam]
        if (basis := (sub_domain.bsl, monitor.bfers, carried, self.left_out)) != self._basis:
            self._basis, self.sets = basis, sub_domain.split(carried)
            self._keep_sessions(sub_domain.bsl)
        self._headers = {each.si: domain.header(router, each, monitor.treatment, Proto.OAM) for each in self.sets}

    def _keep_sessions(self, bsl: int) -> None:
        """Another thread may be reading the old ones, so they are replaced and not changed."""
        old, left_out = self.sessions, set(self.left_out)
        watched = (bfr_id for bfr_id in self.monitor.bfers if bfr_id not in left_out)
        self.sessions = {bfr_id: old.get(bfr_id) or Session(bfr_id, since=self.deadline) for bfr_id in watched}
        self._rotation = list(self.sessions.values())
        for session in self._rotation:
            session.si, session.bit = locate(session.bfr_id, bsl)
        self._turn = min(self.monitor.responders or len(self._rotation), len(self._rotation))
        self._cursor %= len(self._rotation) or 1
        self._asked = [session for session in self._asked if session.bfr_id in self.sessions]

    def probe(self, now: float) -> list[InBand]:
        suspects = self._judge(now)
        chosen = dict.fromkeys(suspects)
        for _ in range(self._turn):
            chosen[self._rotation[self._cursor]] = None
            self._cursor = (self._cursor + 1) % len(self._rotation)

        self._asked, by_set = [], dict[int, list[Session]]()
        for session in chosen:
            if (pause := now - session.asked_at) >= session.min_interval:
                session.asked += 1
                session.unanswered += 1
                session.in_flight = session.in_flight + 1 if pause < self._longest_flight else 1
                session.asked_at = now
                by_set.setdefault(session.si, []).append(session)
            if session.unanswered:
                self._asked.append(session)
        self.deadline = now + self.interval * (1 - _JITTER * self._random.random())

        # A BFR-id that no router has at present goes down unasked, if its whole set is gone.
        packets = [self._packet(si, sessions, now) for si, sessions in by_set.items() if si in self._headers]
        self.probes += bool(packets)
        self._final_owed &= not packets
        return packets

    def receive(self, bfr_id: BfrId, reply: BfdPacket, now: float) -> float | None:
        """Returns the round trip, if only one probe can have caused the reply."""
        session = self.sessions.get(bfr_id)
        if session is None or reply.flags & bfd.DEMAND or reply.my_discriminator != self._oam.discriminator:
            return None
        if reply.state not in (BfdState.UP, BfdState.ADMIN_DOWN):
            return None
        rtt = None
        if reply.flags & bfd.FINAL and session.polled:
            rtt = session.rtt = now - session.polled[0]
            session.in_flight, session.polled = session.asked - session.polled[1] + 1, None
        elif session.in_flight == 1 and reply.state == BfdState.UP:
            rtt = session.rtt = now - session.asked_at
        session.in_flight -= session.in_flight > 0
        session.answered += session.answered < session.asked
        session.unanswered, session.heard_at = 0, now
        session.min_interval = reply.required_min_rx / 1e6
        self._final_owed |= bool(reply.flags & bfd.POLL)
        if reply.state == BfdState.ADMIN_DOWN:
            session.min_interval = max(session.min_interval, _ADMIN_DOWN_INTERVAL)
        self._enter(session, State.UP if reply.state == BfdState.UP else State.ADMIN_DOWN, now)
        return rtt

    def _judge(self, now: float) -> list[Session]:
        """Takes down those that have missed too many probes, and returns those that get another chance."""
        suspects = []
        for session in self._asked:
            if not session.unanswered:
                continue
            if session.state == State.UP or not session.judged:
                if session.unanswered < self.monitor.multiplier:
                    suspects.append(session)
                    continue
                self._enter(session, State.DOWN, now)
            elif session.state == State.ADMIN_DOWN and now >= session.heard_at + self._oam.admin_down_grace:
                self._enter(session, State.DOWN, now)  # it was not a restart
            session.unanswered = 0
        return suspects

    def _enter(self, session: Session, state: State, now: float) -> None:
        if session.judged and session.state == state:
            return
        self.transitions.append(Transition(session.bfr_id, session.state if session.judged else None, state))
        session.transitions += session.state != state
        session.state, session.since, session.judged = state, now, True

    def _poll_or_final(self, si: int, sessions: list[Session], now: float) -> int:
        if self._final_owed:
            return bfd.FINAL
        unclear = any(s.in_flight > s.unanswered and s.state == State.UP for s in sessions)
        if not unclear or now < self._polled_at.get(si, -math.inf) + self._longest_flight:
            return 0
        self._polled_at[si] = now
        for session in sessions:
            session.polled = (now, session.asked)
        return bfd.POLL

    def _packet(self, si: int, sessions: list[Session], now: float) -> InBand:
        header, asked = self._headers[si], sum(session.bit for session in sessions)
        control = BfdPacket(  # section 7.3.2
            BfdState.UP if any(session.state == State.UP for session in sessions) else BfdState.DOWN,
            bfd.DEMAND | self._poll_or_final(si, sessions, now),
            self.monitor.multiplier,
            self.discriminator,
            self._oam.discriminator,
            min(round(self.interval * 1e6), 0xFFFFFFFF),
        )
        headers = header.encode() if asked == header.bits else header.encode_with_bob(asked, self._oam.bob_proto)
        return InBand(self._ethertype, headers + control.encode(self._oam.sbfd_message_type))
