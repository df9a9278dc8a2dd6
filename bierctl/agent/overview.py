"""All that the agent says of itself, for the control socket and for HTTP. Long documents are made on a thread."""

import asyncio
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from bierctl import __version__
from bierctl.agent import metrics, reports
from bierctl.agent.monitors import Monitors
from bierctl.agent.parts import Part, Report
from bierctl.agent.switchboard import Switchboard
from bierctl.agent.view import View
from bierctl.domain.dump import endpoint
from bierctl.domain.fields import nearest, shown
from bierctl.domain.model import Flow
from bierctl.errors import BierctlError
from bierctl.kernel.datapath import Numbering


class Observed(Protocol):
    view: View
    switchboard: Switchboard
    numbering: Numbering
    monitors: Monitors
    parts: Sequence[Part]
    log_file: str | None
    started_at: float
    metrics_address: tuple[str, int] | None

    def warnings(self) -> Iterable[str]: ...

    def repair_ready(self) -> bool: ...

    def learned_flows(self) -> Mapping[str, Flow]: ...


class Overview:
    def __init__(self, agent: Observed) -> None:
        self._agent = agent
        self._rendering: asyncio.Future[bytes] | None = None

    async def status(self) -> dict[str, Any]:
        agent, view = self._agent, self._agent.view
        address = agent.metrics_address
        return {
            "agent": {
                "pid": os.getpid(),
                "version": __version__,
                "uptime_seconds": round(time.monotonic() - agent.started_at),
                "config": str(view.config.path),
                "log": agent.log_file,
                "metrics": address and endpoint(*address),
            },
            "router": reports.router(view),
            "ports": reports.ports(view),
            "neighbors": len(view.forwarding.neighbors),
            "monitors": len(agent.monitors.watches),
            "repair_ready": agent.repair_ready(),
            "on_default_route": await asyncio.to_thread(reports.on_default_route, view),
            "warnings": [*await asyncio.to_thread(list, reports.warnings(view)), *agent.warnings()],
        }

    async def show(self, what: str) -> dict[str, Any]:
        known: dict[str, Report] = {
            "bift": self._bift,
            "neighbors": self._neighbors,
            "flows": self._flows,
            "counters": self._counters,
        }
        known |= {word: report for part in self._agent.parts for word, report in part.reports().items()}
        if what not in known:
            *most, last = known
            raise BierctlError(f"show takes {', '.join(most)} or {last}")
        return await known[what]()

    async def monitors(self, name: str | None = None) -> dict[str, Any]:
        watches, domain = dict(self._agent.monitors.watches), self._agent.view.config.domain
        if name:
            found = next((each for each in domain.monitors.values() if each.name.casefold() == name.casefold()), None)
            if found is None:
                raise BierctlError(
                    f"unknown monitor {shown(name)}{nearest(name, domain.monitors) or '; omit the name'}"
                )
            if found.name not in watches:
                raise BierctlError(f"monitor {found.name!r} runs on {found.bfir!r}; ask there")
            watches = {found.name: watches[found.name]}
        monitors = await asyncio.to_thread(lambda: [watch.report() for watch in watches.values()])
        return {"monitors": monitors, "ok": all(b["state"] != "down" for each in monitors for b in each["bfers"])}

    async def metrics(self) -> bytes:
        """Prometheus's text. Scrapes that overlap share one rendering."""
        if self._rendering is None or self._rendering.done():
            agent = self._agent
            counters, watches = await self._counters(), list(agent.monitors.watches.values())
            more = [family for part in agent.parts for family in part.metrics()]
            work = asyncio.to_thread(metrics.render, agent.view, counters, watches, agent.monitors.lateness, more)
            self._rendering = asyncio.ensure_future(work)
        return await asyncio.shield(self._rendering)

    async def _bift(self) -> dict[str, Any]:
        return await asyncio.to_thread(reports.bift, self._agent.view)

    async def _neighbors(self) -> dict[str, Any]:
        return reports.neighbors(self._agent.view, self._agent.numbering)

    async def _flows(self) -> dict[str, Any]:
        return await asyncio.to_thread(reports.flows, self._agent.view, self._agent.learned_flows())

    async def _counters(self) -> dict[str, Any]:
        return reports.counters(self._agent.view, self._agent.numbering, self._agent.switchboard)
