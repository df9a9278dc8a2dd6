"""Traffic that follows its receivers: gives bierctl.joins its packets and its time, and does what it asks.

A start, a restart and a reload that touches joins are one procedure: a new node is built from the journal, and the
kernel gets what differs.
"""

import asyncio
import gc
import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from random import Random
from typing import Any

from prometheus_client.core import Metric

from bierctl import runtime
from bierctl.agent import joins_reports
from bierctl.agent.joins_journal import Journal
from bierctl.agent.joins_ports import SECONDS_PER_TURN, EdgeSockets
from bierctl.agent.joins_tables import KernelTable
from bierctl.agent.logs import LimitedLog
from bierctl.agent.parts import Core, Part, Report
from bierctl.agent.view import Config, View
from bierctl.domain.model import Flow
from bierctl.errors import BierctlError
from bierctl.joins.election import SECONDS_TO_LISTEN
from bierctl.joins.flows import LearnedFlows, treatment_of
from bierctl.joins.member import Member, filters_of
from bierctl.joins.node import DOMAIN, Actions, Node
from bierctl.joins.scope import Scope
from bierctl.joins.timers import NEVER
from bierctl.kernel import layout
from bierctl.kernel.flows import Learned
from bierctl.kernel.report_sockets import RateLimiter
from bierctl.kernel.ring import Ring
from bierctl.oam.packets import InBand
from bierctl.wire.bier import decode_header
from bierctl.wire.errors import Malformed
from bierctl.wire.igmp import Query
from bierctl.wire.igmp_packet import Packet

log = LimitedLog(logging.getLogger(__name__))
_CHANGES_BETWEEN_FREEZES = 1024


class Joins(Part):
    def __init__(self, core: Core) -> None:
        super().__init__(core)
        self._loop, self._rng = asyncio.get_running_loop(), Random()
        self._journal = Journal(Path(runtime.path("joins.log")))
        self._sockets = EdgeSockets(self._hear, self._run)
        self._node: Node | None = None
        self._members: dict[tuple[str, int], Member] = {}  # by port, and size of address
        self._limiter: asyncio.Future[RateLimiter] | None = None
        self._ring: Ring | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._flows = KernelTable[Learned](lambda changes: core.flows.learn(changes), self._refuse)
        self._listeners = KernelTable[tuple[str, ...]](lambda changes: core.listeners.update(changes), self._refuse)
        self._imposing: frozenset[str] = frozenset()
        self._file_flows: Mapping[str, Flow] = {}
        self._unfrozen = 0
        self._trouble = ""

    def restore(self, config: Config) -> None:
        if scope := Scope.of(config.domain, config.router):
            self._compile()  # beside the datapath's compilation
            self._install(self._build(scope).take(), scope)

    async def configure(self, view: View) -> None:
        domain, router = view.config.domain, view.config.router
        scope, limiter, self._trouble = Scope.of(domain, router), None, ""
        if scope:
            try:
                limiter = await self._compile()
            except (BierctlError, OSError) as error:
                self._limiter, self._trouble = None, f"no joins are heard: {str(error).splitlines()[0]}"
        if scope is None or self._node is None or scope != self._node.scope:
            self._replace_node(scope)

        wanted, now = filters_of(flow for flow in domain.flows.values() if flow.bfir == router.name), time.monotonic()
        for name in router.edge:
            for size in set(map(len, wanted)):
                self._members.setdefault((name, size), Member(size, self._rng))
        self._members = {key: member for key, member in self._members.items() if key[0] in router.edge}
        for member in self._members.values():
            member.want(wanted, now)
        sizes = {size for _, size in self._members} | set(self._node.sizes if self._node else ())
        self._sockets.configure(sizes, limiter, domain.joins)
        self.follow(self.core.view)
        if self._node and self._node.awaits_hellos:  # so that a new port is in service when attach or reload returns
            await asyncio.sleep(SECONDS_TO_LISTEN)
            self._run()

    def follow(self, view: View) -> None:
        node, now = self._node, time.monotonic()
        if node and view.config.domain.joins != node.scope.settings:
            return  # of a reload, whose configure() follows
        if node and view.config.domain.flows is not self._file_flows:  # one counts once its BFIR is learned
            self._file_flows = view.config.domain.flows
            if (scope := Scope.of(view.config.domain, view.config.router)) != node.scope:
                self._replace_node(scope)
                node = self._node
        links = self._sockets.follow(view, node.edges if node else {name for name, _ in self._members})
        if node:
            node.follow(view.forwarding, links, now)
        for (name, _), member in self._members.items():
            member.follow(links.get(name), now)
        self._run()

    def stop(self) -> None:
        """It says nothing to anyone, since the kernel goes on as it was."""
        self._node, self._members = None, {}
        self._sockets.close()

    def reports(self) -> Mapping[str, Report]:
        return {"joins": self._report}

    def flows(self) -> Mapping[str, Flow]:
        if (node := self._node) is None:
            return {}
        config = self.core.view.config
        return LearnedFlows(node.scope, node.overlay.tracker.audience, config.domain, config.router)

    def metrics(self) -> Iterable[Metric]:
        self._sockets.count()
        return list(joins_reports.metrics(self._node, self._sockets.refused)) if self._node else ()

    def warnings(self) -> Iterator[str]:
        config = self.core.view.config
        yield from filter(None, (self._trouble, self._journal.trouble))
        yield from joins_reports.warnings(self._node, config.domain, config.router, time.monotonic())

    async def _report(self) -> dict[str, Any]:
        self._sockets.count()
        config = self.core.view.config
        facts = (self._node, config.domain, config.router, self.flows(), self._sockets.refused, time.monotonic())
        return await asyncio.to_thread(joins_reports.document, *facts)

    def _compile(self) -> "asyncio.Future[RateLimiter]":
        self._limiter = self._limiter or self._loop.run_in_executor(None, RateLimiter)
        return self._limiter

    def _build(self, scope: Scope) -> Node:
        return Node(scope, self._journal.lines, self._sockets.refused, self._rng, time.monotonic())

    def _replace_node(self, scope: Scope | None) -> None:
        if old := self._node:
            for name in set(old.scope.edge) - set(scope.edge if scope else ()):
                if farewell := old.farewell(name):
                    self._sockets.send(name, farewell)
        self._node = scope and self._build(scope)
        actions = self._node.take() if self._node else Actions(imposing=frozenset())
        actions.saved |= dict.fromkeys(self._journal.lines.keys() - actions.saved.keys())
        actions.flows |= dict.fromkeys(sorted(self._flows.wanted.keys() - actions.flows.keys()))
        actions.listeners |= dict.fromkeys(sorted(self._listeners.wanted.keys() - actions.listeners.keys()))
        self._journal.update(actions.saved)
        self._install(actions, scope)
        if scope and self._ring is None:
            self._ring = Ring(self.core.shared.reports)
            self._loop.add_reader(self._ring, self._read_ring, self._ring)

    def _hear(self, name: str, packet: Packet) -> None:
        now = time.monotonic()
        if self._node:
            self._node.hear(name, packet, now)
        member = self._members.get((name, len(packet.source)))
        if member and isinstance(packet.message, Query) and packet.is_from_link:
            member.hear(packet.message, now)

    def _read_ring(self, ring: Ring) -> None:
        turn_ends, start = time.monotonic() + SECONDS_PER_TURN, layout.Punt.packet.offset
        while (now := time.monotonic()) < turn_ends and (records := ring.read(1)):
            (record,) = records
            payload_at = start + int.from_bytes(record[layout.Punt.message_at.offset :][:2], "little")
            try:
                if self._node:
                    self._node.overlay.receive(decode_header(record[start:]).bfir_id, record[payload_at:], now)
            except Malformed:
                self._sockets.refused[DOMAIN]["malformed"] += 1
        self._run()

    def _run(self) -> None:
        """Whenever something has happened, and at the next deadline."""
        now, deadline = time.monotonic(), NEVER
        if node := self._node:
            actions = node.advance(now)
            self._journal.update(actions.saved)
            self._install(actions, node.scope)
            for name, packet in actions.on_links:
                self._sockets.send(name, packet)
            self.core.switchboard.send_all(InBand(*packet) for packet in actions.in_bier)
            self._keep_collections_short(len(actions.saved) + len(actions.listeners) + len(actions.flows))
            deadline = node.deadline
        for (name, _), member in self._members.items():
            for packet in member.advance(now):
                self._sockets.send(name, packet)
            deadline = min(deadline, member.deadline)
        if deadline < (self._timer.when() if self._timer else NEVER):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(max(deadline, now), self._wake)

    def _keep_collections_short(self, changes: int) -> None:
        """A full collection over 10,000 groups would stall the monitors. They hold no cycles, and so need none."""
        self._unfrozen += changes
        if self._unfrozen >= _CHANGES_BETWEEN_FREEZES:
            self._unfrozen = 0
            gc.collect()
            gc.freeze()

    def _wake(self) -> None:
        self._timer = None
        self._run()

    def _install(self, actions: Actions, scope: Scope | None) -> None:
        if actions.imposing is not None and actions.imposing != self._imposing:
            self._imposing = actions.imposing
            self.core.listeners.impose_on(self._imposing)
        self._listeners.update(actions.listeners)
        sub_domain = scope.me.sub_domain if scope else 0
        flows = {
            key: None if mask is None else Learned(treatment_of(sub_domain, key), mask)
            for key, mask in actions.flows.items()
        }
        self._flows.update(flows)

    def _refuse(self, cause: str) -> None:
        self._sockets.refused[DOMAIN]["table_full"] += 1
        log.warn("joins: the kernel's table", cause)
