"""What the agent does for each command on the control socket."""

import asyncio
import os
import time
from collections.abc import Coroutine
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from bierctl import __version__
from bierctl.agent import reports, runs
from bierctl.agent.control import Client, Command, Commands, Handler
from bierctl.domain import fields
from bierctl.domain.dump import endpoint
from bierctl.domain.fields import Invalid, Reader, nearest, number, shown
from bierctl.errors import BierctlError
from bierctl.kernel.ports import require_core_ports
from bierctl.oam.ping import Ping, PingOptions
from bierctl.oam.probe import Probing, aim
from bierctl.oam.trace import TraceOptions
from bierctl.wire.bier import MAX_ENTROPY
from bierctl.wire.echo import ReplyMode
from bierctl.wire.timestamps import TimestampFormat
from bierctl.wire.tlv import Revision

if TYPE_CHECKING:
    from bierctl.agent.agent import Agent

_T = TypeVar("_T")
_D = TypeVar("_D")
_LEAST_INTERVAL_FOR_USERS = 0.002  # as iputils has it
_MODES = fields.choice({mode: mode for mode in ("auto", "native", "generic")})
_REVISIONS = fields.choice({f"{revision:02d}": revision for revision in Revision})
_REPLY_MODES = fields.choice({mode.name.lower(): mode for mode in ReplyMode})
_TIMESTAMPS = fields.choice({form.name.lower(): form for form in TimestampFormat})


def _seconds(value: object) -> float:
    if not isinstance(value, int | float) or not 0 <= value <= 10**7:
        raise Invalid(f"must be a number of seconds, not {shown(value)}")
    return float(value)


def _words(value: object) -> list[str]:
    if not isinstance(value, list):
        raise Invalid("must be a list")
    return [fields.text(word) for word in value]


def _argument(request: dict[str, Any], key: str, reader: Reader[_T], default: _D) -> _T | _D:
    """Anyone in the group can write to the socket, so nothing that the CLI has checked is taken on trust."""
    try:
        return default if request.get(key) is None else reader(request[key])
    except Invalid as error:
        raise BierctlError(f"{key}: {error}") from None


class Handlers:
    def __init__(self, agent: "Agent") -> None:
        self._agent = agent

    def table(self) -> Commands:
        reading = (self.status, self.show, self.monitor, self.ping, self.trace)
        changing = (self.attach, self.detach, self.reload)
        return {run.__name__: Command(partial(self._if_meant, run), run in changing) for run in (*reading, *changing)}

    async def _if_meant(self, run: Handler, request: dict[str, Any], client: Client) -> dict[str, Any]:
        ours, meant = self._agent.view.config.router.name, _argument(request, "router", fields.text, None)
        if meant and meant.casefold() != ours.casefold():
            raise BierctlError(
                f"the agent here runs as {ours!r}, not {shown(meant)}; run the command on that router, "
                "or `bierctl detach` before attaching as another"
            )
        return await run(request, client)

    async def status(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        agent, view = self._agent, self._agent.view
        metrics = agent.metrics_address
        return {
            "agent": {
                "pid": os.getpid(),
                "version": __version__,
                "uptime_seconds": round(time.monotonic() - agent.started_at),
                "config": str(view.config.path),
                "log": agent.log_file,
                "metrics": metrics and endpoint(*metrics),
            },
            "router": reports.router(view),
            "ports": reports.ports(view),
            "neighbors": len(view.forwarding.neighbors),
            "monitors": len(agent.monitors.watches),
            "warnings": [*await asyncio.to_thread(list, reports.warnings(view)), *agent.warnings()],
        }

    async def show(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        agent = self._agent
        match request.get("what"):
            case "bift":
                return await asyncio.to_thread(reports.bift, agent.view)
            case "flows":
                return await asyncio.to_thread(reports.flows, agent.view)
            case "neighbors":
                return reports.neighbors(agent.view, agent.numbering)
            case "counters":
                return reports.counters(agent.view, agent.numbering, agent.switchboard)
        raise BierctlError("show takes bift, neighbors, flows or counters")

    async def monitor(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        watches, domain = dict(self._agent.monitors.watches), self._agent.view.config.domain
        if name := _argument(request, "name", fields.text, None):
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

    async def ping(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        default = PingOptions()
        options = PingOptions(
            _argument(request, "count", number(1, 1 << 62), None),
            _argument(request, "interval", _seconds, default.interval),
            _argument(request, "timeout", _seconds, default.timeout),
            _argument(request, "deadline", _seconds, None),
            _argument(request, "size", number(0, 65000), 0),
            _argument(request, "ttl", number(1, 255), default.ttl),
            _argument(request, "responders", number(1, 65535), None),
        )
        if client.uid and options.interval < _LEAST_INTERVAL_FOR_USERS:
            raise BierctlError(f"only root may ping faster than every {_LEAST_INTERVAL_FOR_USERS} s; raise -i")
        probing, switchboard = await self._probing(request), self._agent.switchboard
        with runs.claimed_handle(switchboard) as handle:
            ping = await asyncio.to_thread(Ping, probing, options, handle)

            async def pass_on() -> None:
                events, ping.events = ping.events, []
                if events and not request.get("quiet"):
                    client.tell(replies=events)

            client.tell(start=ping.describe())
            await _until_hung_up(runs.drive(switchboard, ping, handle, pass_on), client)
        ping.stop(time.monotonic())
        return await asyncio.to_thread(ping.report)

    async def trace(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        default = TraceOptions()
        options = TraceOptions(
            _argument(request, "first_ttl", number(1, 255), default.first_ttl),
            _argument(request, "max_ttl", number(1, 255), default.max_ttl),
            _argument(request, "timeout", _seconds, default.timeout),
            bool(request.get("ecmp")),
            _argument(request, "responders", number(1, 65535), None),
        )
        probing = await self._probing(request)
        return await _until_hung_up(runs.trace(self._agent.switchboard, probing, options), client) or {}

    async def attach(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        config, path = self._agent.view.config, _argument(request, "config", fields.text, None)
        if path and Path(path).resolve() != config.path.resolve():
            raise BierctlError(f"the agent here runs with {config.path}; `bierctl reload --config FILE` switches files")
        names, mode = _argument(request, "ports", _words, []), _argument(request, "mode", _MODES, None)
        await self._agent.change_ports(lambda core: {**core, **{n: mode or core.get(n, "auto") for n in names}})
        return await self.status(request, client)

    async def detach(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        names: list[str] = _argument(request, "ports", _words, [])
        require_core_ports(names, self._agent.view.config.core)
        await self._agent.change_ports(lambda core: {name: mode for name, mode in core.items() if name not in names})
        return {"detached": names}

    async def reload(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        path = _argument(request, "config", fields.text, None)
        recompiled = await self._agent.reload(Path(path) if path else None)
        return await self.status(request, client) | {"recompiled": recompiled}

    async def _probing(self, request: dict[str, Any]) -> Probing:
        probing = await asyncio.to_thread(
            aim,
            self._agent.switchboard.forwarding,
            _argument(request, "targets", _words, []),
            _argument(request, "flow", fields.text, None),
            _argument(request, "sub_domain", number(0, 255), None),
            _argument(request, "entropy", number(0, MAX_ENTROPY), None),
        )
        return replace(
            probing,
            revision=_argument(request, "draft", _REVISIONS, probing.revision),
            reply_mode=_argument(request, "reply_mode", _REPLY_MODES, probing.reply_mode),
            timestamp=_argument(request, "timestamp", _TIMESTAMPS, probing.timestamp),
        )


async def _until_hung_up(work: Coroutine[Any, Any, _T], client: Client) -> _T | None:
    task, hang_up = asyncio.create_task(work), asyncio.create_task(client.hung_up())
    try:
        await asyncio.wait((task, hang_up), return_when=asyncio.FIRST_COMPLETED)
        return task.result() if task.done() else None
    finally:
        task.cancel()
        hang_up.cancel()
