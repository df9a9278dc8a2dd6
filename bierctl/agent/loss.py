"""Measures the loss of the flows that enter here, and counts for the BFIRs that measure theirs."""

import asyncio
import math
import time
from collections.abc import Iterable, Iterator
from ipaddress import ip_address
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from bierctl.agent.arguments import argument, seconds, until_hung_up
from bierctl.agent.control import Client, Command, Commands
from bierctl.agent.control_plane import View
from bierctl.agent.leases import Leases
from bierctl.agent.measurements import Measurement
from bierctl.agent.parts import Core, Part
from bierctl.domain import fields
from bierctl.domain.model import Channel, Flow
from bierctl.errors import BierctlError
from bierctl.oam.ledger import Ledger, Window
from bierctl.oam.probe import find_flow
from bierctl.web.routes import Busy
from bierctl.wire.marking import REQUEST_TYPE

MOST_WATCHED = 4  # flows that are measured only because a page shows them
_WATCHED_FOR = 5.0  # seconds after a page last asked
_ABANDONED_AFTER = 2.0
_DEFAULT_SECONDS = 5.0
_SECONDS_BETWEEN_TRIES = 5.0


class Loss(Part):
    def __init__(self, core: Core) -> None:
        super().__init__(core)
        self._leases: Leases | None = None
        self._running: dict[Channel, Measurement] = {}
        self._totals: dict[tuple[str, Channel], Ledger] = {}  # of the flows that say `measure`
        self._failures: dict[str, str] = {}
        self._expiry: asyncio.TimerHandle | None = None

    async def configure(self, view: View) -> None:
        if self._leases is None:
            self._leases = leases = Leases(self.core.meters, self._set_timer)
            self.core.switchboard.extend(REQUEST_TYPE, lambda asked: leases.answer(asked, time.monotonic()))
        self.follow(view)
        ours = [f for f in view.config.domain.flows.values() if f.measure and f.bfir == view.config.router.name]
        former, self._totals = self._totals, {}
        for flow in ours:
            key = (flow.name, flow.channel)
            self._totals[key] = former.get(key) or Ledger()
        for key, total in former.items():
            if key not in self._totals and (running := self._running.get(key[1])) and running.total is total:
                running.total = None
        for flow in ours:
            if (flow.name, flow.channel) not in former:
                self.core.spawn(self._keep_measuring(flow, self._totals[flow.name, flow.channel]))

    def follow(self, view: View) -> None:
        if self._leases:
            self._leases.follow(view.forwarding)
        for measurement in self._running.values():
            measurement.follow(view.forwarding)

    def stop(self) -> None:
        if self._leases:
            self._leases.expire(math.inf)  # or the kernel would count on, with nobody to end it

    def commands(self) -> Commands:
        return {"loss": Command(self._loss)}

    def warnings(self) -> Iterable[str]:
        return [self._failures[name] for name, _ in self._totals if name in self._failures]

    def metrics(self) -> Iterator[Metric]:
        if self._leases is None:
            return
        held = GaugeMetricFamily("bier_loss_leases", "Meters that run here for each BFIR.", labels=["bfir"])
        for bfir, count in self._leases.held.items():
            held.add_metric([bfir], count)
        yield held
        yield from _flow_metrics({name: total for (name, _), total in self._totals.items()})

    async def glance(self, word: str) -> dict[str, Any]:
        """For the page: the last few blocks. The flow is measured for as long as somebody keeps asking."""
        flow, now = await self._find(word), time.monotonic()
        running = self._running.get(flow.channel)
        if running is None or (running.total is None and running.watched_until < now):
            self._make_room(now)
        measurement = self._measurement(flow)
        if measurement.total is None:
            measurement.watched_until = now + _WATCHED_FOR
        blocks = list(measurement.recent)
        return await asyncio.to_thread(lambda: Ledger(blocks).report(flow.name, flow.bfir))

    def _make_room(self, now: float) -> None:
        watched = sorted((m for m in self._running.values() if m.watched_until > now), key=lambda m: m.watched_until)
        if len(watched) < MOST_WATCHED:
            return
        if watched[0].watched_until - _WATCHED_FOR + _ABANDONED_AFTER > now:
            raise Busy(f"pages are watching {MOST_WATCHED} other flows of this router; this one has to wait for them")
        watched[0].watched_until = -math.inf
        watched[0].wake()

    async def _loss(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        watch = bool(request.get("watch"))
        duration = argument(request, "seconds", seconds, math.inf if watch else _DEFAULT_SECONDS)
        word = argument(request, "flow", fields.text, "")
        flows = await asyncio.to_thread(self._learned_of_group, word) or [await self._find(word)]
        name = flows[0].name if len(flows) == 1 else str(flows[0].group)
        windows = {each: Window(each.marker, duration) for each in map(self._measurement, flows)}
        news = asyncio.Event()

        def report() -> dict[str, Any]:
            total = Ledger.side_by_side([window.ledger for window in windows.values()])
            return total.report(name, flows[0].bfir) | {"flows": [flow.name for flow in flows]}

        async def fill() -> None:
            while unfinished := [each for each, window in windows.items() if not window.is_full]:
                if ended := next((each for each in unfinished if each.marker.done), None):
                    raise BierctlError(ended.error or "the measurement has ended; see the agent's log")
                await news.wait()
                news.clear()
                if watch and any(window.ledger.receivers for window in windows.values()):
                    client.tell(report=report())

        for measurement, window in windows.items():
            measurement.windows[window] = news
            measurement.wake()
        try:
            await until_hung_up(fill(), client)
        finally:
            for measurement, window in windows.items():
                del measurement.windows[window]
                measurement.wake()
        return await asyncio.to_thread(report)

    async def _keep_measuring(self, flow: Flow, total: Ledger) -> None:
        while self._totals.get((flow.name, flow.channel)) is total:
            try:
                measurement = self._measurement(flow)
            except BierctlError as error:
                self._failures[flow.name] = str(error)
            else:
                self._failures.pop(flow.name, None)
                measurement.total = total
                await measurement.ended.wait()
                if measurement.error:
                    self._failures[flow.name] = measurement.error
            await asyncio.sleep(_SECONDS_BETWEEN_TRIES)

    def _learned_of_group(self, word: str) -> list[Flow]:
        """A source that some receiver names or blocks is a flow of its own, beside that of all other sources."""
        try:
            group = ip_address(word)
        except ValueError:
            return []
        learned = self.core.learned_flows()
        sources = sorted(str(each.source or "*") for each in list(self.core.flows.learned) if each.group == group)
        return list({flow.channel: flow for source in sources if (flow := learned.get(f"{source},{group}"))}.values())

    async def _find(self, word: str) -> Flow:
        domain, router = self.core.view.config.domain, self.core.view.config.router
        learned = self.core.learned_flows()
        flow = domain.flows.get(word) or learned.get(word)
        flow = flow or await asyncio.to_thread(find_flow, [*domain.flows.values(), *learned.values()], word, router)
        if flow.bfir != router.name:
            raise BierctlError(f"flow {flow.name!r} enters the domain at {flow.bfir!r}; measure it there")
        return flow

    def _measurement(self, flow: Flow) -> Measurement:
        """The caller must say that it wants it before it next awaits."""
        if flow.channel not in self._running:
            assert self._leases
            self._running[flow.channel] = Measurement(self.core, self._leases, flow)
            self.core.spawn(self._run(flow.channel))
        return self._running[flow.channel]

    async def _run(self, channel: Channel) -> None:
        try:
            await self._running[channel].run()
        finally:
            del self._running[channel]

    def _set_timer(self) -> None:
        """It runs only while there are leases."""
        if self._expiry:
            self._expiry.cancel()
        if self._leases and self._leases.held:
            self._expiry = asyncio.get_running_loop().call_at(self._leases.deadline, self._expire, self._leases)

    def _expire(self, leases: Leases) -> None:
        leases.expire(time.monotonic())
        self._set_timer()


def _flow_metrics(totals: dict[str, Ledger]) -> Iterator[Metric]:
    def family(name: str, about: str, *labels: str) -> CounterMetricFamily:
        return CounterMetricFamily(f"bier_flow_{name}", about, labels=["flow", *labels])

    sent = family("link_packets", "Copies of a measured flow that were sent over a link.", "from", "to")
    lost = family("link_lost", "Those of them that did not arrive.", "from", "to")
    dropped = family("router_lost", "Packets of a measured flow that a router did not pass on.", "router")
    missed = family("bfer_lost", "Packets of a measured flow that a BFER did not get.", "bfer")
    counted = family("measured_seconds", "The time for which a flow's packets have been counted.")
    silent = GaugeMetricFamily(
        "bier_flow_bfers_silent", "BFERs that should count a flow and do not answer.", labels=["flow"]
    )
    for flow, total in totals.items():
        silent.add_metric([flow], sum(each.state == "silent" for each in total.latest.receivers.values()))
        counted.add_metric([flow], total.seconds)
        for ends, link in total.links.items():
            sent.add_metric([flow, *ends], link.sent)
            lost.add_metric([flow, *ends], link.sent - link.received)
        for router in {*total.routers, *(end for ends in total.links for end in ends)}:
            dropped.add_metric([flow, router], total.routers[router].lost if router in total.routers else 0)
        by_name: dict[str, int] = {}
        for bfr_id, packets in total.missed.items():
            name = total.receivers[bfr_id].name
            by_name[name] = by_name.get(name, 0) + packets
        for name, packets in by_name.items():
            missed.add_metric([flow, name], packets)
    return iter((sent, lost, dropped, missed, counted, silent))
