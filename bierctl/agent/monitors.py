"""Runs this router's monitors, and traces to the BFERs that go down."""

import asyncio
import logging
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from bierctl.agent import runs
from bierctl.agent.logs import LimitedLog
from bierctl.agent.switchboard import Switchboard
from bierctl.domain.bift import Forwarding
from bierctl.domain.model import Domain, Monitor, Router
from bierctl.errors import BierctlError
from bierctl.oam import mappings
from bierctl.oam.diagnosis import Kind, listed
from bierctl.oam.monitor import Initiator, Session, State, paced_intervals
from bierctl.oam.probe import aim_at
from bierctl.oam.trace import TraceOptions
from bierctl.wire.bfd import BfdPacket
from bierctl.wire.bitstring import BfrId
from bierctl.wire.tlv import Address

log = LimitedLog(logging.getLogger(__name__))
_SECONDS_BETWEEN_TRACES = 2.0
_TRACE = TraceOptions(timeout=0.5)
_EVENTS_KEPT = 200
_SHARE_FOR_FOLLOWING = 0.1  # of the time, while an IGP keeps changing the domain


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
        self.forwarding: Forwarding | None = None

    def name_bfers(self, domain: Domain, router: Router, monitor: Monitor) -> None:
        """One that has left the domain keeps its name, and one that has never been in it goes by its BFR-id."""
        known = domain.bfers[monitor.treatment.sub_domain]
        self.bfers = self.bfers | {
            bfr_id: known.get(bfr_id) or self.bfers.get(bfr_id) or Router(str(bfr_id), router.prefix)
            for bfr_id in monitor.bfers
        }

    def report(self) -> dict[str, Any]:
        initiator, monitor = self.initiator, self.initiator.monitor
        entropy = monitor.treatment.entropy
        tunnelled = mappings.tunnelled(self.forwarding, initiator.sets, entropy) if self.forwarding else set()
        return {
            "name": monitor.name,
            "flow": monitor.flow,
            "interval_ms": round(initiator.interval * 1000, 3),
            "multiplier": monitor.multiplier,
            "responders": monitor.responders,
            "probes": initiator.probes,
            "bfers": [self._describe(each) | {"tunnel": id_ in tunnelled} for id_, each in initiator.sessions.items()],
            "left_out": initiator.left_out,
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
        self._following: asyncio.Task[None] | None = None
        self._changing = asyncio.Lock()
        self._domain: Domain | None = None
        switchboard.on_tables = self._take_tables

    async def configure(self, domain: Domain, router: Router, intervals: dict[str, float]) -> None:
        """Monitors that have changed in nothing but their BFERs keep their sessions, timers and counters."""
        async with self._changing:
            await self._configure(domain, router, intervals)
        self._take_tables()

    def stop(self) -> None:
        self._domain = None
        if self._following:
            self._following.cancel()
        for watch in self.watches.values():
            self._stop(watch)

    async def _configure(self, domain: Domain, router: Router, intervals: dict[str, float]) -> None:
        self._domain, monitors = domain, {name: domain.monitors[name] for name in intervals if name in domain.monitors}
        for name, watch in list(self.watches.items()):
            if name not in monitors or replace(watch.initiator.monitor, bfers=()) != replace(monitors[name], bfers=()):
                self._stop(self.watches.pop(name))
            else:
                watch.name_bfers(domain, router, monitors[name])
                watch.initiator.configure(domain, router, intervals[name], monitors[name])
        for name in [name for name in monitors if name not in self.watches]:
            self.watches[name] = await self._start(domain, router, monitors[name], intervals[name])

    def _take_tables(self) -> None:
        forwarding = self._switchboard.forwarding
        for watch in self.watches.values():
            watch.forwarding = forwarding
        if self._domain not in (None, forwarding.domain) and (self._following is None or self._following.done()):
            self._following = asyncio.create_task(self._follow())

    async def _follow(self) -> None:
        """Routers that an IGP tells of come and go without a reload."""
        while self._switchboard.forwarding.domain is not self._domain:
            began = time.monotonic()
            async with self._changing:
                domain, router = self._switchboard.forwarding.domain, self._switchboard.forwarding.router
                if domain is not self._domain:
                    ours = [monitor for monitor in domain.monitors.values() if monitor.bfir == router.name]
                    limit = domain.oam.rate_limit
                    await self._configure(
                        domain, router, await asyncio.to_thread(paced_intervals, ours, limit) if ours else {}
                    )
            await asyncio.sleep(min(1.0, (time.monotonic() - began) / _SHARE_FOR_FOLLOWING))

    async def _start(self, domain: Domain, router: Router, monitor: Monitor, interval: float) -> Watch:
        discriminator = self._switchboard.claim_token()
        initiator = await asyncio.to_thread(
            Initiator, domain, router, monitor, interval, discriminator, time.monotonic()
        )
        initiator.deadline = time.monotonic()
        watch = Watch(initiator, {})
        watch.name_bfers(domain, router, monitor)
        watch.forwarding = self._switchboard.forwarding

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
            try:
                faults = await self._faults_towards(monitor, bfr_ids)
            except BierctlError as error:
                log.warn("diagnosis", str(error))
            else:
                _attach(faults, events)
                for fault in faults:
                    log.warn(f"monitor {monitor.name} {fault['kind']}", fault["message"])
            await asyncio.sleep(_SECONDS_BETWEEN_TRACES)

    async def _faults_towards(self, monitor: Monitor, bfr_ids: list[BfrId]) -> list[dict[str, Any]]:
        forwarding = self._switchboard.forwarding
        known = forwarding.domain.bfers.get(monitor.treatment.sub_domain, {})
        faults: list[dict[str, Any]] = []
        if gone := [bfr_id for bfr_id in bfr_ids if bfr_id not in known]:
            message = f"Missing route: no router advertises BFR-id {listed(map(str, gone))} at present."
            faults.append(
                {"kind": Kind.MISSING_ROUTE.value, "router": monitor.bfir, "bfr_ids": gone, "message": message}
            )
        if len(gone) < len(bfr_ids):
            probing = aim_at(forwarding, monitor.treatment, [*monitor.bfers, *bfr_ids], bfr_ids)
            faults += (await runs.trace(self._switchboard, probing, _TRACE))["faults"]
        return faults


def _attach(faults: Iterable[dict[str, Any]], events: dict[BfrId, dict[str, Any]]) -> None:
    by_bfer = {bfr_id: fault for fault in faults for bfr_id in fault["bfr_ids"]}
    for bfr_id, event in events.items():
        fault = by_bfer.get(bfr_id, {"message": "A trace right afterwards found no fault on the way there."})
        event["diagnosis"] = {key: fault.get(key) for key in ("kind", "router", "next_hop", "message")}


def _timestamp(unix: float) -> str:
    return datetime.fromtimestamp(unix, UTC).isoformat(timespec="seconds")
