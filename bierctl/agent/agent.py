"""The agent: one event loop for OAM, timers and clients, and one worker thread for the kernel's tables."""

import asyncio
import gc
import logging
import signal
import socket
import sys
import time
from collections import ChainMap
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import Any, TypeVar, cast

from bierctl.agent import http
from bierctl.agent.commands import Handlers
from bierctl.agent.control import ControlServer
from bierctl.agent.control_plane import Config, ControlPlane, View
from bierctl.agent.endpoints import Endpoints
from bierctl.agent.joins import Joins
from bierctl.agent.logs import LimitedLog
from bierctl.agent.loss import Loss
from bierctl.agent.monitors import Monitors
from bierctl.agent.notices import Notices
from bierctl.agent.ospf import Ospf
from bierctl.agent.overview import Overview
from bierctl.agent.parts import Core, Part
from bierctl.agent.relays import Relays
from bierctl.agent.sockets import OamSockets
from bierctl.agent.switchboard import Switchboard
from bierctl.domain.model import Flow, Router
from bierctl.errors import BierctlError
from bierctl.kernel.datapath import Numbering
from bierctl.kernel.maps import SharedMaps
from bierctl.oam.monitor import paced_intervals
from bierctl.wire.tlv import Address

log = logging.getLogger(__name__)
limited = LimitedLog(log)
_T = TypeVar("_T")
_MANY_ROUTERS = 1000
_PAUSES = (0.05, 0.5, 5)  # seconds before each try after a failure; the last is repeated
_PARTS: tuple[Callable[[Core], Part], ...] = (Loss, Relays, Ospf, Joins, Notices)


class Agent:
    def __init__(self, router_name: str | None, log_file: str | None, on_loaded: Callable[[Path], None]) -> None:
        self._on_loaded = on_loaded
        self.log_file = log_file
        self.started_at = time.monotonic()
        self.metrics_address: tuple[str, int] | None = None
        self._router_name = router_name
        self._loop = asyncio.get_running_loop()
        self._worker = ThreadPoolExecutor(1, "tables")
        self.shared = SharedMaps()
        self.numbering = Numbering(self.shared)
        self.flows, self.listeners, self.meters = self.numbering.flows, self.numbering.listeners, self.numbering.meters
        self._changing = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._complaints: dict[str, str] = {}
        self.overview = Overview(self)
        self._http = http.HttpServer(Endpoints(self).routes())
        self._running = False
        self._configured: object = None  # the domain file that the parts know
        self._port_sets_due, self._look_ahead_due = asyncio.Event(), asyncio.Event()
        self._news: dict[str, dict[Address, Router | None]] = {}  # by source; not yet with the control plane
        self._silent: frozenset[str] | None = None
        self._news_due, self._resync_due = asyncio.Event(), asyncio.Event()
        self.view: View
        self.switchboard: Switchboard
        self.monitors: Monitors
        self.parts: Sequence[Part] = [make(self) for make in _PARTS]

    async def run(self, path: Path, ports: Mapping[str, str | None], on_ready: Callable[[], None]) -> None:
        """Until SIGTERM or SIGINT. The kernel goes on forwarding afterwards."""
        sys.setswitchinterval(0.0005)  # how long a busy thread may keep the event loop waiting
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            self._loop.add_signal_handler(number, stop.set)
        self._loop.add_signal_handler(signal.SIGHUP, lambda: self.spawn(self._reload_on_signal()))
        self._loop.set_exception_handler(_log_unexpected)

        async with self._changing:
            self._plane = plane = await self._work(ControlPlane, self.shared, self.numbering, self._hand_over)
            core = plane.inherited | {name: mode or plane.inherited.get(name, "auto") for name, mode in ports.items()}
            flagged = {name: mode for name, mode in ports.items() if mode}
            config = await self._work(plane.prepare, path, self._router_name, core, flagged)
            self._each_part(lambda part: part.restore(config))
            await self._pass_on_news()
            await self._apply(config)
        self.spawn(self._on_readable(plane.events.socket, plane.follow))
        self.spawn(self._on_readable(plane.transmitters.events, plane.follow_transmitters))
        self.spawn(self._on_readable(plane.transmitters.settings, plane.follow_transmitters))
        self.spawn(self._on_readable(plane.sources.path_mtus.events, plane.follow_path_mtus))
        self.spawn(self._on_readable(plane.guard.events, plane.follow_guard))
        self.spawn(self._tend(plane.tend_port_sets, self._port_sets_due, plane.doorbell))
        self.spawn(self._tend(plane.look_ahead, self._look_ahead_due))
        self.spawn(self._follow_news())
        self.spawn(self._resync_when_due())
        control = ControlServer(Handlers(self).table(*(part.commands() for part in self.parts)))
        await control.start()
        log.info("running as %s on %s", self.view.config.router.name, ", ".join(config.core) or "no core port yet")
        on_ready()

        await stop.wait()
        log.info("stopping; the kernel goes on forwarding")
        self.monitors.stop()
        self._each_part(lambda part: part.stop())
        self.switchboard.announce_stop()
        control.stop()
        for task in self._tasks:
            task.cancel()
        await self._work(lambda: None)  # lets a change to the tables finish

    async def reload(self, path: Path | None) -> bool:
        """Whether the program had to be compiled again."""
        async with self._changing:
            before = self.view
            path = path or before.config.path
            try:
                await self._apply(await self._work(self._plane.prepare, path, self._router_name, before.config.core))
            except BierctlError as error:
                self._complaints["reload"] = (
                    f"the last reload failed, and nothing changed: {str(error).splitlines()[0]}"
                )
                raise
            self._complaints.pop("reload", None)
            self._complaints.pop("tables", None)
            log.info("reloaded %s", path)
            return self.view.datapath is not before.datapath

    async def change_ports(
        self, change: Callable[[Mapping[str, str]], Mapping[str, str]], flagged: Mapping[str, str] = {}
    ) -> None:
        async with self._changing:
            config = await self._work(self._plane.with_ports, change(self.view.config.core), flagged)
            await self._switch(config)

    def warnings(self) -> Iterator[str]:
        yield from self._complaints.values()
        for name, watch in self.monitors.watches.items():
            if (interval := watch.initiator.interval * 1000) > watch.initiator.monitor.interval_ms * 1.001:
                yield f"monitor {name} is slowed to {interval:.1f} ms to stay within rate-limit under [oam]"
        for part in self.parts:
            yield from part.warnings()

    def repair_ready(self) -> bool:
        return self._plane.repair_ready

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)

    def learned_flows(self) -> Mapping[str, Flow]:
        return ChainMap(*cast(list[dict[str, Flow]], [part.flows() for part in self.parts]))  # which may be lazy

    def learn(self, source: str, routers: Mapping[Address, Router | None]) -> None:
        self._news.setdefault(source, {}).update(routers)
        self._news_due.set()

    def avoid_relays(self, silent: frozenset[str]) -> None:
        self._silent = silent
        self._news_due.set()

    def _each_part(self, call: Callable[[Part], None]) -> None:
        """A bug in one part must not keep the others from their turn."""
        for part in self.parts:
            try:
                call(part)
            except Exception as error:
                limited.warn(type(part).__name__, str(error), traceback=True)

    async def _apply(self, config: Config) -> None:
        """Takes all that can fail first, so that a failure changes nothing."""
        domain, router = config.domain, config.router
        intervals = await self._paced(config)
        with ExitStack() as undo:
            sockets = self.switchboard.sockets if self._running else None
            if sockets is None or sockets.endpoint != (router.prefix, domain.oam.port):
                sockets = OamSockets(router.prefix, domain.oam.port)
                undo.callback(sockets.close)
            listener = await self._listen(domain.metrics, undo)
            await self._switch(config)
            undo.pop_all()

        view = self.view
        if view.config.domain.monitors is not domain.monitors:  # learned routers are among their BFERs
            intervals = await self._paced(view.config)
        sockets.protect(self.view.datapath.build.programs["bierctl_udp"])
        sockets.use_vrf(self.view.vrf)
        if not self._running:
            self.switchboard = Switchboard(self.shared, self.view.forwarding, sockets)
            self.monitors = Monitors(self.switchboard)
            self._running = True
        elif sockets is not self.switchboard.sockets:
            self.switchboard.use_sockets(sockets)
        self.switchboard.use_tables(self.view.forwarding)
        await self.monitors.configure(view.config.domain, router, intervals)
        for part in self.parts:
            await self._configure(part, view)
        self._configured = domain
        if self.view is not view:
            self._follow(self.view)
        if listener or domain.metrics is None:
            await self._http.serve(listener)
            self.metrics_address = domain.metrics
        self._on_loaded(config.path)
        gc.freeze()  # a full collection over a large domain would stall the timers

    async def _switch(self, config: Config) -> None:
        try:
            await self._work(self._plane.apply, config)
        finally:
            if self._plane.is_halfway:
                self._resync_due.set()

    async def _configure(self, part: Part, view: View) -> None:
        """The tables are live by now, so a part that fails is a warning, and the router goes on without it."""
        name = type(part).__name__.lower()
        self._complaints.pop(name, None)
        try:
            await part.configure(view)
        except Exception as error:
            limited.warn(name, str(error), traceback=not isinstance(error, BierctlError | OSError))
            self._complaints[name] = f"{name}: {error}; `bierctl reload` tries again"

    async def _paced(self, config: Config) -> dict[str, float]:
        ours = [monitor for monitor in config.domain.monitors.values() if monitor.bfir == config.router.name]
        return await self._work(paced_intervals, ours, config.domain.oam.rate_limit)

    async def _listen(self, address: tuple[str, int] | None, undo: ExitStack) -> socket.socket | None:
        """A busy metrics port fails a reload that asks for it, but must not keep a router from starting."""
        if address == self.metrics_address or address is None:
            self._complaints.pop("metrics", None)
            return None
        former = self.metrics_address
        if former and former[1] == address[1]:  # the old socket is in the way of the new one
            await self._http.serve(None)
            undo.callback(lambda: self.spawn(self._http.serve(http.listen(*former))))
        try:
            listener = undo.enter_context(http.listen(*address))
        except BierctlError as error:
            if self._running and address != self.view.config.domain.metrics:
                raise
            self._complaints["metrics"] = str(error)
            return None
        self._complaints.pop("metrics", None)
        return listener

    def _hand_over(self, view: View) -> None:
        """Called on the worker thread, or on the one that repairs."""
        with suppress(RuntimeError):  # the loop has ended
            self._loop.call_soon_threadsafe(self._take_view, view)

    def _take_view(self, view: View) -> None:
        self.view = view
        self._port_sets_due.set()
        self._look_ahead_due.set()
        # Tables of another domain file wait for _apply, which changes the monitors and the parts along with them.
        if view.config.file is self._configured:
            self._follow(view)

    def _follow(self, view: View) -> None:
        self.switchboard.sockets.protect(view.datapath.build.programs["bierctl_udp"])
        self.switchboard.sockets.use_vrf(view.vrf)
        self.switchboard.use_tables(view.forwarding)
        self._each_part(lambda part: part.follow(view))

    async def _follow_news(self) -> None:
        """What the parts tell while the worker is busy is taken in one go."""
        while await self._news_due.wait():
            await self._pass_on_news()

    async def _pass_on_news(self) -> None:
        self._news_due.clear()
        news, silent, self._news, self._silent = self._news, self._silent, {}, None
        if silent is not None:
            await self._work_or_resync(partial(self._plane.avoid_relays, silent))
        for source, routers in news.items():
            await self._work_or_resync(partial(self._plane.learn, source, routers))
            if len(routers) > _MANY_ROUTERS:
                gc.freeze()

    async def _work(self, function: Callable[..., _T], *arguments: Any) -> _T:
        return await self._loop.run_in_executor(self._worker, partial(function, *arguments))

    async def _on_readable(self, source: Any, job: Callable[[], object]) -> None:
        """Runs `job` on the worker whenever `source` has something. What arrives meanwhile is taken in one go."""
        readable = asyncio.Event()
        while True:
            self._loop.add_reader(source, readable.set)
            await readable.wait()
            self._loop.remove_reader(source)
            readable.clear()
            await self._work_or_resync(job)
            self._look_ahead_due.set()

    async def _tend(self, step: Callable[[], float | None], due: asyncio.Event, doorbell: Any = None) -> None:
        """Runs `step` when it is due or a packet rings for it, and again after the seconds that it returns."""
        while True:
            due.clear()
            pause = await self._work_or_resync(step)
            if doorbell:
                self._loop.add_reader(doorbell, due.set)
            with suppress(TimeoutError):
                await asyncio.wait_for(due.wait(), pause)
            if doorbell:
                self._loop.remove_reader(doorbell)

    async def _work_or_resync(self, job: Callable[[], _T]) -> _T | None:
        try:
            return await self._work(job)
        except Exception as error:  # most likely a link that vanished while we worked on it
            limited.warn("following the network", str(error), traceback=not isinstance(error, BierctlError | OSError))
            self._resync_due.set()
            await asyncio.sleep(_PAUSES[0])  # the job may be due again at once
            return None

    async def _resync_when_due(self) -> None:
        """It never gives up, as no event need say that the cause has gone. Events are followed meanwhile."""
        while await self._resync_due.wait():
            for pause in chain(_PAUSES, repeat(_PAUSES[-1])):
                await asyncio.sleep(pause)
                self._resync_due.clear()
                try:
                    await self._work(self._plane.resync)
                except Exception as error:
                    self._complaints["tables"] = f"the tables may be out of date: {error}; the agent keeps trying"
                else:
                    self._complaints.pop("tables", None)
                    break

    async def _reload_on_signal(self) -> None:
        try:
            await self.reload(None)
        except BierctlError as error:
            log.error("reload failed, and nothing changed:\n%s", error)


def _log_unexpected(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    try:
        raise context.get("exception") or RuntimeError(context["message"])
    except BaseException:
        limited.warn("unexpected error", context["message"], traceback=True)
