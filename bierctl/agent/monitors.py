"""Runs this router's monitors, and traces to the BFERs that go down."""

import asyncio
import logging
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from bierctl.agent import runs
from bierctl.agent.logs import LimitedLog
from bierctl.agent.switchboard import Switchboard
from bierctl.domain.model import Domain, Monitor, Router
from bierctl.errors import BierctlError
from bierctl.oam.diagnosis import listed
from bierctl.oam.monitor import Initiator, Session, State
from bierctl.oam.probe import aim_at
from bierctl.oam.trace import TraceOptions
from bierctl.wire.bfd import BfdPacket
from bierctl.wire.bitstring import BfrId
from bierctl.wire.tlv import Address

log = LimitedLog(logging.getLogger(__name__))
_SECONDS_BETWEEN_TRACES = 2.0
_TRACE = TraceOptions(timeout=0.5)
_EVENTS_KEPT = 200


class Histogram:
    BOUNDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0)

    def __init__(self) -> None:
        self.counts = [0] * (len(self.BOUNDS) + 1)
        self.total = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(self.BOUNDS, seconds)] += 1
        self.total += seconds


class Watch:
    """One running monitor."""

    def __init__(self, initiator: Initiator, bfers: dict[BfrId, Router]) -> None:
        self.initiator, self.bfers = initiator, bfers
        self.rtt = Histogram()
        self.events: deque[dict[str, Any]] = deque(maxlen=_EVENTS_KEPT)
        self.last_down: dict[BfrId, dict[str, Any]] = {}  # the event, which gets its diagnosis later
        self.timer: asyncio.TimerHandle | None = None

    def report(self) -> dict[str, Any]:
        initiator, monitor = self.initiator, self.initiator.monitor
        return {
            "name": monitor.name,
            "flow": monitor.flow,
            "interval_ms": round(initiator.interval * 1000, 3),
            "multiplier": monitor.multiplier,
            "responders": monitor.responders,
            "probes": initiator.probes,
            "bfers": [self._describe(session) for session in initiator.sessions.values()],
            "events": list(self.events),
        }

    def _describe(self, session: Session) -> dict[str, Any]:
        settled = session.asked - (session.unanswered > 0)  # the latest probe may still be under way
        age = time.monotonic() - session.since
        return {
            "bfr_id": session.bfr_id,
            "name": self.bfers[session.bfr_id].name,
            "state": session.state.value,
            "since": _timestamp(time.time() - age),
            "for_seconds": round(age, 1),
            "rtt_ms": None if session.rtt is None else round(session.rtt * 1000, 3),
            "sent": session.asked,
            "received": session.answered,
            "loss": round(max(0, settled - session.answered) / settled, 6) if settled else 0.0,
            "transitions": session.transitions,
            "diagnosis": self.last_down.get(session.bfr_id, {}).get("diagnosis"),
        }


class Monitors:
    def __init__(self, switchboard: Switchboard) -> None:
        self._switchboard = switchboard
        self._loop = asyncio.get_running_loop()
        self.watches: dict[str, Watch] = {}
        self.lateness = Histogram()
        self._undiagnosed: dict[Watch, set[BfrId]] = {}
        self._diagnosing: asyncio.Task[None] | None = None

    async def configure(self, domain: Domain, router: Router, intervals: dict[str, float]) -> None:
        """Monitors that have not changed keep their sessions, timers and counters."""
        for name, watch in list(self.watches.items()):
            if name not in intervals or watch.initiator.monitor != domain.monitors[name]:
                self._stop(self.watches.pop(name))
            else:
                watch.initiator.configure(domain, router, intervals[name])
                watch.bfers = domain.bfers[watch.initiator.monitor.treatment.sub_domain]
        for name in [name for name in intervals if name not in self.watches]:
            self.watches[name] = await self._start(domain, router, domain.monitors[name], intervals[name])

    def stop(self) -> None:
        for watch in self.watches.values():
            self._stop(watch)

    async def _start(self, domain: Domain, router: Router, monitor: Monitor, interval: float) -> Watch:
        discriminator = self._switchboard.claim_token()
        initiator = await asyncio.to_thread(
            Initiator, domain, router, monitor, interval, discriminator, time.monotonic()
        )
        initiator.deadline = time.monotonic()
        watch = Watch(initiator, domain.bfers[monitor.treatment.sub_domain])

        def listen(reply: BfdPacket, source: Address, now: float) -> None:
            bfer = self._switchboard.forwarding.domain.owner(source)
            if bfer and (bfr_id := bfer.bfr_ids.get(monitor.treatment.sub_domain)):
                if (rtt := initiator.receive(bfr_id, reply, now)) is not None:
                    watch.rtt.add(rtt)
                if initiator.transitions:
                    self._record(watch)

        self._switchboard.bfd_listeners[discriminator] = listen
        watch.timer = self._loop.call_at(initiator.deadline, self._tick, watch)
        return watch

    def _stop(self, watch: Watch) -> None:
        if watch.timer:
            watch.timer.cancel()
        self._undiagnosed.pop(watch, None)
        self._switchboard.release_token(watch.initiator.discriminator)

    def _tick(self, watch: Watch) -> None:
        initiator = watch.initiator
        self.lateness.add(max(0.0, time.monotonic() - initiator.deadline))
        self._switchboard.catch_up()
        self._switchboard.send_all(initiator.probe(time.monotonic()))
        watch.timer = self._loop.call_at(initiator.deadline, self._tick, watch)
        if initiator.transitions:
            self._record(watch)

    def _record(self, watch: Watch) -> None:
        transitions, watch.initiator.transitions = watch.initiator.transitions, []
        changed: dict[State, list[str]] = {}
        for bfr_id, before, after in transitions:
            if before is None and after == State.UP:
                continue
            name = watch.bfers[bfr_id].name
            event = {"time": _timestamp(time.time()), "bfr_id": bfr_id, "name": name, "state": after.value}
            watch.events.append(event)
            changed.setdefault(after, []).append(name)
            if after == State.DOWN:
                event["diagnosis"] = None
                watch.last_down[bfr_id] = event
                self._undiagnosed.setdefault(watch, set()).add(bfr_id)
        for state, names in changed.items():
            log.warn(f"monitor {watch.initiator.monitor.name} {state}", listed(names))
        if self._undiagnosed and (self._diagnosing is None or self._diagnosing.done()):
            self._diagnosing = asyncio.create_task(self._diagnose())

    async def _diagnose(self) -> None:
        """One trace at a time, for all of a monitor's BFERs that went down since its last."""
        while self._undiagnosed:
            watch = next(iter(self._undiagnosed))
            bfr_ids, monitor = sorted(self._undiagnosed.pop(watch)), watch.initiator.monitor
            events = {bfr_id: watch.last_down[bfr_id] for bfr_id in bfr_ids}
            probing = aim_at(self._switchboard.forwarding, monitor.treatment, monitor.bfers, bfr_ids)
            try:
                faults = (await runs.trace(self._switchboard, probing, _TRACE))["faults"]
            except BierctlError as error:
                log.warn("diagnosis", str(error))
            else:
                _attach(faults, events)
                for fault in faults:
                    log.warn(f"monitor {monitor.name} {fault['kind']}", fault["message"])
            await asyncio.sleep(_SECONDS_BETWEEN_TRACES)


def _attach(faults: Iterable[dict[str, Any]], events: dict[BfrId, dict[str, Any]]) -> None:
    by_bfer = {bfr_id: fault for fault in faults for bfr_id in fault["bfr_ids"]}
    for bfr_id, event in events.items():
        fault = by_bfer.get(bfr_id, {"message": "A trace right afterwards found no fault on the way there."})
        event["diagnosis"] = {key: fault.get(key) for key in ("kind", "router", "next_hop", "message")}


def _timestamp(unix: float) -> str:
    return datetime.fromtimestamp(unix, UTC).isoformat(timespec="seconds")
