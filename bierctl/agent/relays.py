"""Watches the relays that this router aims at, and has the core step around a silent one."""

import asyncio
import json
import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from bierctl import runtime
from bierctl.agent.logs import LimitedLog
from bierctl.agent.parts import Core, Part, Report
from bierctl.agent.view import Config, View
from bierctl.oam.diagnosis import listed
from bierctl.oam.monitor import State
from bierctl.oam.relays import RelayWatch
from bierctl.wire.bfd import BfdPacket
from bierctl.wire.tlv import Address

log = LimitedLog(logging.getLogger(__name__))
_RECORD = "relays.json"
_WHY: dict[State | None, str] = {
    State.DOWN: "does not answer",
    State.ADMIN_DOWN: "is stopping",
    State.UP: "has only just begun to answer again",
}


class Relays(Part):
    def __init__(self, core: Core) -> None:
        super().__init__(core)
        self._watch: RelayWatch | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._avoided: frozenset[str] = frozenset()
        self._basis: tuple[object, ...] = ()

    def restore(self, config: Config) -> None:
        """Or a restart would send traffic to a dead relay until it is found out again."""
        with suppress(OSError, ValueError, TypeError):
            self._avoided = frozenset(map(str, json.loads(Path(runtime.path(_RECORD)).read_text())))
            self.core.avoid_relays(self._avoided)

    async def configure(self, view: View) -> None:
        self.follow(view)

    def follow(self, view: View) -> None:
        forwarding, groups = view.forwarding, frozenset(view.relay_groups)
        if (forwarding.domain, groups) == self._basis:
            return
        if groups:
            watch = self._watch or self._start()
            watch.configure(forwarding.domain, forwarding.router, groups)
        else:
            self.stop()
        self._basis = (forwarding.domain, groups)
        self._tell_core()

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._watch:
            self.core.switchboard.release_token(self._watch.discriminator)
        self._watch = self._timer = None

    def _start(self) -> RelayWatch:
        switchboard = self.core.switchboard
        watch = self._watch = RelayWatch(switchboard.claim_token(), self._avoided)

        def listen(reply: BfdPacket, source: Address, now: float) -> None:
            if relay := switchboard.forwarding.domain.owner(source):
                watch.receive(relay.name, reply, now)
                self._tell_core()

        switchboard.bfd_listeners[watch.discriminator] = listen
        self._timer = asyncio.get_running_loop().call_later(0, self._tick, watch)
        return watch

    def _tick(self, watch: RelayWatch) -> None:
        switchboard = self.core.switchboard
        if any(relay.unanswered for relay in watch.relays.values()):
            switchboard.catch_up()
        probes = watch.probe(time.monotonic())
        self._timer = asyncio.get_running_loop().call_at(watch.deadline, self._tick, watch)
        self._tell_core()
        for probe in probes:
            switchboard.send_tunnelled(probe)

    def _tell_core(self) -> None:
        avoided = self._watch.avoided if self._watch else frozenset()
        if avoided == self._avoided:
            return
        self.core.avoid_relays(avoided)
        for topic, names in (("stepping around", avoided - self._avoided), ("back to", self._avoided - avoided)):
            if names:
                log.warn(f"relays: {topic}", listed(sorted(names)))
        self._avoided = avoided
        with suppress(OSError):
            Path(runtime.path(_RECORD)).write_text(json.dumps(sorted(avoided)))

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {
                "name": name,
                "state": (relay.state or State.DOWN).value,
                "avoided": name in self._avoided,
                "interval_ms": round(relay.interval * 1000, 3),
                "transitions": relay.transitions,
            }
            for name, relay in (self._watch.relays if self._watch else {}).items()
            if relay.router.oam
        ]

    def reports(self) -> Mapping[str, Report]:
        async def relays() -> dict[str, Any]:
            return {"relays": self._rows()}

        return {"relays": relays}

    def metrics(self) -> Iterable[Metric]:
        if not (rows := self._rows()):
            return ()
        up = GaugeMetricFamily("bier_relay_up", "Whether a relay that we aim at answers S-BFD.", labels=["relay"])
        avoided = GaugeMetricFamily("bier_relay_avoided", "Whether we step around a relay.", labels=["relay"])
        transitions = CounterMetricFamily("bier_relay_transitions", "Changes of a relay's state.", labels=["relay"])
        for row in rows:
            up.add_metric([row["name"]], row["state"] == State.UP)
            avoided.add_metric([row["name"]], row["avoided"])
            transitions.add_metric([row["name"]], row["transitions"])
        return up, avoided, transitions

    def warnings(self) -> Iterator[str]:
        domain = self.core.view.config.domain
        for name, relay in (self._watch.relays if self._watch else {}).items():
            if name in self._avoided:
                yield f"relay {name} {_WHY.get(relay.state, _WHY[State.DOWN])}, so the others take its share"
            elif relay.state == State.DOWN:
                yield (
                    f"relay {name} does not answer, and is used for want of another; see that its agent runs, and that "
                    f"UDP ports {domain.tunnels.port} and {domain.oam.port} are open between it and this router"
                )
