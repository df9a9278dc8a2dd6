"""What /metrics and /probe answer."""

import asyncio
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from bierctl.agent import metrics, reports, runs
from bierctl.agent.control_plane import View
from bierctl.agent.http import Busy, Handler, Request
from bierctl.agent.monitors import Monitors
from bierctl.agent.parts import Part
from bierctl.agent.switchboard import Switchboard
from bierctl.domain.model import Flow
from bierctl.errors import BierctlError
from bierctl.kernel.datapath import Numbering
from bierctl.oam.ping import Ping, PingOptions
from bierctl.oam.probe import aim

MOST_PROBES = 8
_LONGEST_PROBE = 2.0


class Served(Protocol):
    """All that the routes read."""

    view: View
    numbering: Numbering
    switchboard: Switchboard
    monitors: Monitors

    @property
    def parts(self) -> Sequence[Part]: ...

    def learned_flows(self) -> Mapping[str, Flow]: ...

    def warnings(self) -> Iterable[str]: ...


class Endpoints:
    def __init__(self, agent: Served) -> None:
        self._agent = agent
        self._probes = 0
        self._rendering: asyncio.Future[bytes] | None = None

    def routes(self) -> dict[str, Handler]:
        return {"/metrics": self.metrics, "/probe": self.probe}

    async def metrics(self, _: Request) -> bytes:
        """Rendered on a thread, so that S-BFD keeps time. Scrapes that overlap share one rendering."""
        if self._rendering is None or self._rendering.done():
            agent = self._agent
            counters = reports.counters(agent.view, agent.numbering, agent.switchboard)
            watches = list(agent.monitors.watches.values())
            work = asyncio.to_thread(metrics.render, agent.view, counters, watches, agent.monitors.lateness)
            self._rendering = asyncio.ensure_future(work)
        return await asyncio.shield(self._rendering)

    async def probe(self, request: Request) -> bytes:
        targets, flows = request.query.get("target", []), request.query.get("flow", [])
        if not targets and not flows:
            raise BierctlError("give target=NAME or flow=NAME, from the domain file")
        if self._probes >= MOST_PROBES:
            raise Busy(f"{MOST_PROBES} probes are running already")
        self._probes += 1
        try:
            switchboard, started = self._agent.switchboard, time.monotonic()
            probing = await asyncio.to_thread(aim, switchboard.forwarding, targets, flows[0] if flows else None)
            with runs.claimed_handle(switchboard) as handle:
                ping = await asyncio.to_thread(Ping, probing, PingOptions(count=1, timeout=_timeout(request)), handle)
                await runs.drive(switchboard, ping, handle)
            return await asyncio.to_thread(lambda: metrics.render_probe(ping.report(), time.monotonic() - started))
        finally:
            self._probes -= 1


def _timeout(request: Request) -> float:
    """A probe that fails must still answer before Prometheus gives up on it."""
    try:
        return min(_LONGEST_PROBE, max(0.05, 0.8 * float(request.headers["x-prometheus-scrape-timeout-seconds"])))
    except (KeyError, ValueError):
        return _LONGEST_PROBE
