"""The commands that send probes: ping and trace."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

from bierctl.agent import runs
from bierctl.agent.arguments import argument, seconds, until_hung_up, words
from bierctl.agent.control import Client
from bierctl.agent.switchboard import Switchboard
from bierctl.domain import fields
from bierctl.domain.fields import number
from bierctl.domain.model import Flow
from bierctl.errors import BierctlError
from bierctl.oam.ping import Ping, PingOptions
from bierctl.oam.probe import Probing, aim
from bierctl.oam.survey import Survey
from bierctl.oam.trace import TraceOptions
from bierctl.wire.bier import MAX_ENTROPY
from bierctl.wire.echo import ReplyMode
from bierctl.wire.timestamps import TimestampFormat
from bierctl.wire.tlv import Revision

_LEAST_INTERVAL_FOR_USERS = 0.002  # as iputils has it
_SECONDS_BETWEEN_FRAMES = 1.0
_REVISIONS = fields.choice({f"{revision:02d}": revision for revision in Revision})
_REPLY_MODES = fields.choice({mode.name.lower(): mode for mode in ReplyMode})
_TIMESTAMPS = fields.choice({form.name.lower(): form for form in TimestampFormat})


class Prober(Protocol):
    switchboard: Switchboard

    def learned_flows(self) -> Mapping[str, Flow]: ...


def _check_interval(interval: float, client: Client, verb: str) -> None:
    if client.uid and interval < _LEAST_INTERVAL_FOR_USERS:
        raise BierctlError(f"only root may {verb} faster than every {_LEAST_INTERVAL_FOR_USERS} s; raise -i")


class ProbeCommands:
    def __init__(self, agent: Prober) -> None:
        self._prober = agent

    async def ping(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        default = PingOptions()
        options = PingOptions(
            argument(request, "count", number(1, 1 << 62), None),
            argument(request, "interval", seconds, default.interval),
            argument(request, "timeout", seconds, default.timeout),
            argument(request, "deadline", seconds, None),
            argument(request, "size", number(0, 65000), 0),
            argument(request, "ttl", number(1, 255), default.ttl),
            argument(request, "responders", number(1, 65535), None),
        )
        _check_interval(options.interval, client, "ping")
        probing, switchboard = await self._probing(request), self._prober.switchboard
        with runs.claimed_handle(switchboard) as handle:
            ping = await asyncio.to_thread(Ping, probing, options, handle)

            async def pass_on() -> None:
                events, ping.events = ping.events, []
                if events and not request.get("quiet"):
                    client.tell(replies=events)

            client.tell(start=ping.describe())
            await until_hung_up(runs.drive(switchboard, ping, handle, pass_on), client)
        ping.stop(time.monotonic())
        return await asyncio.to_thread(ping.report)

    async def trace(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        default = TraceOptions()
        options = TraceOptions(
            argument(request, "first_ttl", number(1, 255), default.first_ttl),
            argument(request, "max_ttl", number(1, 255), default.max_ttl),
            argument(request, "timeout", seconds, default.timeout),
            bool(request.get("ecmp")),
            argument(request, "responders", number(1, 65535), None),
            argument(request, "count", number(1, 10**9), None),
            argument(request, "interval", seconds, None),
            bool(request.get("watch")),
        )
        if options.rounds or options.watch:
            return await self._survey(request, options, client)
        probing = await self._probing(request)
        return await until_hung_up(runs.trace(self._prober.switchboard, probing, options), client) or {}

    async def _survey(self, request: dict[str, Any], options: TraceOptions, client: Client) -> dict[str, Any]:
        if options.interval is not None:
            _check_interval(options.interval, client, "trace")
        probing, switchboard = await self._probing(request), self._prober.switchboard
        with runs.claimed_handle(switchboard) as handle:
            survey, next_frame = Survey(probing, options, handle), 0.0

            async def pass_on() -> None:
                nonlocal next_frame
                if options.watch and survey.ready and (began := time.monotonic()) >= next_frame:
                    client.tell(frame=survey.report())
                    next_frame = began + max(_SECONDS_BETWEEN_FRAMES, 20 * (time.monotonic() - began))
                    with suppress(BierctlError):  # its targets or its flow may be gone for the moment
                        survey.aim(await self._probing(request))

            await until_hung_up(runs.drive(switchboard, survey, handle, pass_on), client)
        return await asyncio.to_thread(survey.report)

    async def _probing(self, request: dict[str, Any]) -> Probing:
        probing = await asyncio.to_thread(
            aim,
            self._prober.switchboard.forwarding,
            argument(request, "targets", words, []),
            argument(request, "flow", fields.text, None),
            argument(request, "sub_domain", number(0, 255), None),
            argument(request, "entropy", number(0, MAX_ENTROPY), None),
            self._prober.learned_flows(),
        )
        return replace(
            probing,
            revision=argument(request, "draft", _REVISIONS, probing.revision),
            reply_mode=argument(request, "reply_mode", _REPLY_MODES, probing.reply_mode),
            timestamp=argument(request, "timestamp", _TIMESTAMPS, probing.timestamp),
        )
