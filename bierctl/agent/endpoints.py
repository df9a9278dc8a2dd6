"""The routes of the HTTP port: /metrics, /probe and the page."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from bierctl.agent import metrics, runs
from bierctl.agent.http import Busy, Handler, Request
from bierctl.agent.loss import Loss
from bierctl.agent.overview import Overview
from bierctl.agent.parts import Part
from bierctl.agent.switchboard import Switchboard
from bierctl.domain.model import Flow
from bierctl.errors import BierctlError
from bierctl.oam.ping import Ping, PingOptions
from bierctl.oam.probe import aim
from bierctl.web.page import Page

MOST_PROBES = 8
_LONGEST_PROBE = 2.0


class Served(Protocol):
    """All that the routes read."""

    overview: Overview
    switchboard: Switchboard
    parts: Sequence[Part]

    def learned_flows(self) -> Mapping[str, Flow]: ...


class Endpoints:
    def __init__(self, agent: Served) -> None:
        self._agent = agent
        self._probes = 0

    def routes(self) -> dict[str, Handler]:
        page = Page(self._agent.overview, self._glance)
        return {"/metrics": self.metrics, "/probe": self.probe} | page.routes()

    async def _glance(self, flow: str) -> dict[str, Any]:
        return await next(part for part in self._agent.parts if isinstance(part, Loss)).glance(flow)

    async def metrics(self, _: Request) -> bytes:
        return await self._agent.overview.metrics()

    async def probe(self, request: Request) -> bytes:
        targets, flows = request.query.get("target", []), request.query.get("flow", [])
        if not targets and not flows:
            raise BierctlError("give target=NAME or flow=NAME, from the domain file")
        if self._probes >= MOST_PROBES:
            raise Busy(f"{MOST_PROBES} probes are running already")
        self._probes += 1
        try:
            switchboard, started = self._agent.switchboard, time.monotonic()
            flow, learned = flows[0] if flows else None, self._agent.learned_flows()
            probing = await asyncio.to_thread(aim, switchboard.forwarding, targets, flow, None, None, learned)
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
