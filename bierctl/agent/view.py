"""What the worker hands to the event loop. Nothing in it changes afterwards."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from bierctl.domain.bift import Forwarding, Interface, NextHop
from bierctl.domain.model import Domain, Router
from bierctl.domain.plan import Findings
from bierctl.kernel import host
from bierctl.kernel.datapath import Datapath
from bierctl.kernel.layout import Role
from bierctl.kernel.ports import Port, Wish


@dataclass(frozen=True)
class Config:
    path: Path
    domain: Domain  # with the routers that were learned
    router: Router
    core: Mapping[str, str]  # the core ports, with the mode asked for
    edge_modes: Mapping[str, str] = field(default_factory=dict)  # those that a flag asked for
    unmerged: Domain | None = None

    @property
    def file(self) -> Domain:
        """The domain as the file alone has it."""
        return self.unmerged or self.domain

    def wishes(self) -> dict[str, Wish]:
        defaults = self.router.modes
        wishes = {host.HOST_PORT: Wish(Role.ORIGIN), host.FORWARDER_PORT: Wish(Role.HOST)}
        wishes |= {name: Wish(Role.CORE, mode, defaults.get(name, "auto")) for name, mode in self.core.items()}
        for name in self.router.edge:
            wishes[name] = Wish(Role.EDGE, self.edge_modes.get(name, "auto"), defaults.get(name, "auto"))
        return wishes

    def with_modes(self, flagged: Mapping[str, str]) -> "Config":
        """An edge port that is named with a mode gets the mode, and is not meant to become a core port."""
        edge = {name: mode for name, mode in flagged.items() if name in self.router.edge}
        core = {name: mode for name, mode in self.core.items() if name not in edge}
        return replace(self, core=core, edge_modes={**self.edge_modes, **edge})


@dataclass(frozen=True)
class View:
    config: Config
    forwarding: Forwarding
    datapath: Datapath
    ports: list[Port]
    neighbor_states: dict[NextHop, str]
    failures: dict[str, str]
    ignored_next_hops: int
    resyncs: int
    findings: Findings = field(default_factory=Findings)
    edges: dict[str, Interface] = field(default_factory=dict)  # the edge ports that exist
    vrf: int = 0  # the ifindex of the VRF that OAM replies use

    @property
    def relay_groups(self) -> frozenset[tuple[str, ...]]:
        """Each group of equal-cost relays that this router aims at, whether they answer or not."""
        return self.findings.relay_groups
