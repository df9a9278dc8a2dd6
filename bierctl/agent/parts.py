"""How a subject joins the agent. A part never calls another: it tells the core what it knows, and reads the view."""

from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping
from typing import Any, Protocol, TypeAlias

from prometheus_client.core import Metric

from bierctl.agent.control import Commands
from bierctl.agent.switchboard import Switchboard
from bierctl.agent.view import Config, View
from bierctl.domain.model import Flow, Router
from bierctl.kernel.flows import FlowTable
from bierctl.kernel.listeners import ListenerTable
from bierctl.kernel.maps import SharedMaps
from bierctl.kernel.meters import Meters
from bierctl.wire.tlv import Address

Report: TypeAlias = Callable[[], Awaitable[dict[str, Any]]]


class Core(Protocol):
    """All that a part may use. `view` and `switchboard` are there from its first configure() on."""

    view: View
    switchboard: Switchboard
    shared: SharedMaps
    flows: FlowTable
    listeners: ListenerTable
    meters: Meters

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Runs a task until it ends or the agent stops."""

    def learned_flows(self) -> Mapping[str, Flow]:
        """By name: the flows that enter here and are in no file."""

    def learn(self, source: str, routers: Mapping[Address, Router | None]) -> None:
        """What a routing protocol now says of these BFR-prefixes; None withdraws one. A new view follows."""

    def avoid_relays(self, silent: frozenset[str]) -> None:
        """These relays, and no others, do not answer. A new view follows."""


class Part:
    """Every method runs on the event loop, and has nothing to do unless a subclass says so."""

    def __init__(self, core: Core) -> None:
        self.core = core

    def restore(self, config: Config) -> None:
        """Once, before the first tables go live: tells the core what the last agent here knew."""

    async def configure(self, view: View) -> None:
        """After the start, and after each reload."""

    def follow(self, view: View) -> None:
        """For each later view."""

    def stop(self) -> None:
        """The agent is about to end. The kernel goes on forwarding."""

    def commands(self) -> Commands:
        """For the control socket."""
        return {}

    def reports(self) -> Mapping[str, Report]:
        """What `show WORD` and the page say."""
        return {}

    def flows(self) -> Mapping[str, Flow]:
        """Its share of Core.learned_flows()."""
        return {}

    def metrics(self) -> Iterable[Metric]:
        return ()

    def warnings(self) -> Iterable[str]:
        return ()
