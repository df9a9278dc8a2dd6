"""Advertises this router through FRR's ospfd, and tells the core of the routers that others advertise."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from bierctl import runtime
from bierctl.agent.logs import LimitedLog
from bierctl.agent.ospf_client import Client
from bierctl.agent.parts import Core, Part, Report
from bierctl.agent.view import Config, View
from bierctl.domain.model import Conflict
from bierctl.igp import report
from bierctl.igp.learner import Learner
from bierctl.igp.rules import advertisement_of
from bierctl.kernel import routes
from bierctl.wire.errors import Malformed
from bierctl.wire.tlv import Address

log = logging.getLogger(__name__)
limited = LimitedLog(log)
_MOST_WARNINGS = 20
_SAVING_SHARE = 0.05  # of the time, at most


class Ospf(Part):
    def __init__(self, core: Core) -> None:
        super().__init__(core)
        self._learner: Learner | None = None
        self._client: Client | None = None
        self._task: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._file = Path(runtime.path("ospf.json"))
        self._saved = 0  # the learner's revision
        self._saving: asyncio.TimerHandle | None = None
        self._next_save = 0.0
        self._advertised: object = None  # what our advertisement was made from
        self._logged: set[Conflict] = set()

    def restore(self, config: Config) -> None:
        if not config.file.ospf:
            return
        self._learner = Learner(config.file, config.router)
        try:
            self._learner.restore(self._file.read_bytes())
        except FileNotFoundError:
            return
        except (OSError, Malformed) as error:
            log.warning("OSPF: starting without %s: %s", self._file, error)
        self._saved = self._learner.revision
        self._settle()

    async def configure(self, view: View) -> None:
        file, router = view.config.file, view.config.router
        if self._task and self._client and (not file.ospf or file.ospf.scope != self._client.scope):
            self._task.cancel()
            await asyncio.wait([self._task])
            self._task = self._client = None
        if not file.ospf:
            self._learner, self._saved = None, 0
            self._file.unlink(missing_ok=True)
            return
        self._learner = self._learner or Learner(file, router)
        self._learner.refile(file, router)
        if self._client is None:
            self._client = Client(self._learner, file.ospf.scope, self._settle)
            self._task = asyncio.create_task(self._client.run())
        self.follow(view)
        self._settle()

    def follow(self, view: View) -> None:
        if self._client is None:
            return
        file, router = view.config.file, view.config.router
        addresses = [own.ip for edge in view.edges.values() for own in edge.addresses]
        if self._advertised != (self._client, file, addresses):
            self._advertised = self._client, file, addresses
            can_say = router.prefix.version == 4
            self._client.advertise(advertisement_of(file, router, addresses).encode() if can_say else b"")
        self._log_conflicts()

    def stop(self) -> None:
        self._save()
        if self._task:
            self._task.cancel()

    def reports(self) -> Mapping[str, Report]:
        return {"routers": self._routers}

    def metrics(self) -> Iterable[Metric]:
        if not (self._client and self._learner):
            return
        session, domain = self._client.session, self.core.view.config.domain
        for name, text, value in (
            ("connected", "Whether we have a complete copy of ospfd's database.", session and session.is_synchronized),
            (
                "advertised",
                "Whether this router's advertisement is in ospfd's database.",
                session and session.is_advertised,
            ),
            ("routers", "Routers that OSPF has told of.", sum(bool(r.learned_from) for r in domain.routers.values())),
            ("held", "Advertisements that were withdrawn and are still used.", len(self._learner.held)),
        ):
            yield GaugeMetricFamily(f"bier_ospf_{name}", text, int(value or 0))
        yield CounterMetricFamily("bier_ospf_connections", "Connections made to ospfd.", self._client.connections)
        family = GaugeMetricFamily("bier_ospf_conflicts", "Advertised facts that are not used.", labels=["reason"])
        counts = Counter(conflict.kind for conflict in self._conflicts())
        for kind in report.KINDS:
            family.add_metric([kind], counts[kind])
        yield family

    def warnings(self) -> Iterator[str]:
        if self._client is None:
            return
        if trouble := self._client.trouble:
            yield f"OSPF: {trouble}"
        config = self.core.view.config
        lines = [conflict.message for conflict in self._conflicts()]
        lines += report.unmet(config.domain, config.router)
        yield from lines[:_MOST_WARNINGS]
        if len(lines) > _MOST_WARNINGS:
            yield f"and {len(lines) - _MOST_WARNINGS} more like these; `bierctl show routers` lists them"

    async def _routers(self) -> dict[str, Any]:
        config, client, learner = self.core.view.config, self._client, self._learner
        session = client and client.session
        state = client and {
            "scope": client.scope,
            "connected": bool(session and session.is_synchronized),
            "advertised": bool(session and session.is_advertised),
            "trouble": client.trouble or None,
        }
        conflicts = [conflict._asdict() for conflict in self._conflicts()]
        used, held = (dict(learner.used), set(learner.held)) if learner else ({}, set())
        routers = await asyncio.to_thread(report.routers, config.domain, config.file, config.router, used, held)
        unmet = list(report.unmet(config.domain, config.router))
        return {"routers": routers, "ospf": state, "conflicts": conflicts, "unmet": unmet}

    def _conflicts(self) -> list[Conflict]:
        config = self.core.view.config
        found = [*(self._learner.conflicts() if self._learner else ())]
        found += [conflict for each in config.domain.conflicts.values() for conflict in each]
        return sorted({*found, *report.short_ranges(self.core.view.forwarding)})

    def _log_conflicts(self) -> None:
        found = set(self._conflicts())
        for conflict in found - self._logged:
            limited.warn(f"OSPF, {conflict.kind}", conflict.message)
        self._logged = found

    def _settle(self) -> None:
        if self._learner is None:
            return
        loop = asyncio.get_running_loop()
        if changes := self._learner.settle(loop.time(), _routed):
            self.core.learn("ospf", changes)
        if self._timer:
            self._timer.cancel()
        self._timer = None if self._learner.deadline is None else loop.call_at(self._learner.deadline, self._settle)
        if self._learner.revision != self._saved and self._saving is None:
            self._saving = loop.call_at(max(self._next_save, loop.time() + 0.02), self._save)
        if self._client:
            self._log_conflicts()

    def _save(self) -> None:
        """For the next agent, also if this one is killed."""
        self._saving = None
        if self._learner is None or self._learner.revision == self._saved:
            return
        clock = asyncio.get_running_loop().time
        start, draft = clock(), self._file.with_suffix(".new")
        try:
            draft.write_bytes(self._learner.save())
            draft.replace(self._file)
            self._saved = self._learner.revision
        except OSError as error:
            limited.warn("OSPF", f"cannot save what was learned, so a restart may lose packets: {error}")
        self._next_save = start + (clock() - start) / _SAVING_SHARE


def _routed(prefixes: Sequence[Address]) -> list[bool]:
    with suppress(OSError):
        return [bool(paths) for paths in routes.look_up(prefixes)]
    return [True] * len(prefixes)
