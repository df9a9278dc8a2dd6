"""What the agent does for each command on the control socket."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from bierctl.agent.arguments import argument, words
from bierctl.agent.control import Client, Command, Commands, Handler
from bierctl.agent.overview import Overview
from bierctl.agent.probes import ProbeCommands, Prober
from bierctl.agent.view import View
from bierctl.domain import fields
from bierctl.domain.fields import shown
from bierctl.errors import BierctlError
from bierctl.kernel.ports import require_core_ports

_MODES = fields.choice({mode: mode for mode in ("auto", "native", "generic", "tc")})


class Commanded(Prober, Protocol):
    view: View
    overview: Overview

    async def reload(self, path: Path | None) -> bool: ...

    async def change_ports(
        self, change: Callable[[Mapping[str, str]], Mapping[str, str]], flagged: Mapping[str, str] = {}
    ) -> None: ...


class Handlers(ProbeCommands):
    def __init__(self, agent: Commanded) -> None:
        super().__init__(agent)
        self._agent = agent

    def table(self, *more: Commands) -> Commands:
        """These commands, and those of the parts."""
        reading = (self.status, self.show, self.monitor, self.ping, self.trace)
        changing = (self.attach, self.detach, self.reload)
        commands = {run.__name__: Command(run, run in changing) for run in (*reading, *changing)}
        commands |= {name: command for each in more for name, command in each.items()}
        return {name: command._replace(run=partial(self._if_meant, command.run)) for name, command in commands.items()}

    async def _if_meant(self, run: Handler, request: dict[str, Any], client: Client) -> dict[str, Any]:
        ours, meant = self._agent.view.config.router.name, argument(request, "router", fields.text, None)
        if meant and meant.casefold() != ours.casefold():
            raise BierctlError(
                f"the agent here runs as {ours!r}, not {shown(meant)}; run the command on that router, "
                "or `bierctl detach` before attaching as another"
            )
        return await run(request, client)

    async def status(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        return await self._agent.overview.status()

    async def show(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        return await self._agent.overview.show(argument(request, "what", fields.text, ""))

    async def monitor(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        return await self._agent.overview.monitors(argument(request, "name", fields.text, None))

    async def attach(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        config, path = self._agent.view.config, argument(request, "config", fields.text, None)
        if path and Path(path).resolve() != config.path.resolve():
            raise BierctlError(f"the agent here runs with {config.path}; `bierctl reload --config FILE` switches files")
        names, mode = argument(request, "ports", words, []), argument(request, "mode", _MODES, None)
        flagged = dict.fromkeys(names, mode) if mode else {}
        await self._agent.change_ports(
            lambda core: {**core, **{n: mode or core.get(n, "auto") for n in names}}, flagged
        )
        return await self.status(request, client)

    async def detach(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        names: list[str] = argument(request, "ports", words, [])
        require_core_ports(names, self._agent.view.config.core)
        await self._agent.change_ports(lambda core: {name: mode for name, mode in core.items() if name not in names})
        return {"detached": names}

    async def reload(self, request: dict[str, Any], client: Client) -> dict[str, Any]:
        path = argument(request, "config", fields.text, None)
        recompiled = await self._agent.reload(Path(path) if path else None)
        return await self.status(request, client) | {"recompiled": recompiled}
