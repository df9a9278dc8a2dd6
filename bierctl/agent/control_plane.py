"""Keeps the kernel's tables in step with the domain and the network.

Each source keeps what it knows now: the file, the learned routers, links, routes, neighbours, path MTUs and silent
relays. An event updates its own source and nothing else. Then _sync() gathers the facts, plans, and makes the kernel
match the plan, which it can do at any time and from any state.

Everything here blocks, and runs on one worker thread, so that a compilation or a large table never
holds up the event loop. What the loop needs to know is handed over as an immutable View.
"""

import logging
import time
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bierctl.agent.publisher import Edition, Publisher
from bierctl.agent.routing import Routing
from bierctl.agent.sources import OWN_LINKS, Sources
from bierctl.agent.view import Config, View
from bierctl.domain.bift import Forwarding
from bierctl.domain.learned import Directory
from bierctl.domain.limits import MAX_NEIGHBORS, MAX_PORTS
from bierctl.domain.load import load_domain
from bierctl.domain.model import Router
from bierctl.domain.plan import Facts, Tables, plan
from bierctl.domain.traffic import Traffic
from bierctl.errors import BierctlError
from bierctl.kernel import host
from bierctl.kernel.datapath import Datapath, Numbering
from bierctl.kernel.events import Changes, Events, drain
from bierctl.kernel.layout import Role
from bierctl.kernel.links import Links
from bierctl.kernel.maps import SharedMaps
from bierctl.kernel.ports import Ports
from bierctl.kernel.prefix_loan import PrefixLoan
from bierctl.kernel.ring import Ring
from bierctl.kernel.stranded import Guard
from bierctl.kernel.transmit import Transmitters
from bierctl.wire.bier import header_size
from bierctl.wire.tlv import Address

__all__ = ["Config", "ControlPlane", "View"]

log = logging.getLogger(__name__)


class _Setup(NamedTuple):
    """What a reload replaces, and a failed one puts back."""

    config: Config
    directory: Directory
    routing: Routing


class ControlPlane:
    def __init__(self, shared: SharedMaps, numbering: Numbering, on_view: Callable[[View], None]) -> None:
        self._shared, self._numbering, self._on_view = shared, numbering, on_view
        self.events = Events()  # these two before the first look, so that no change falls in between
        self._publisher = Publisher()
        self.doorbell = Ring(shared.doorbell)
        self._links = Links()
        self.transmitters = Transmitters(self._links)
        self.sources = Sources(self._links)
        self.guard = Guard(self._links)
        self._loan = PrefixLoan(self._links)
        self._ports = Ports(self._links)
        self._early: list[tuple[str, Mapping[Address, Router | None]]] = []  # learned before the first apply()
        self._resyncs = 0
        self._setup: _Setup
        self._datapath: Datapath | None = None
        self._hooked: Datapath | None = None  # whose programs the ports have
        self._routed: object = None  # the groups that are routed to bier0, and its ifindex
        self._no_more_room = ""  # why the program cannot have more neighbours
        self._started = False
        self.is_halfway = False  # after a change of setup that neither went through nor could be undone
        self.inherited = self._ports.core_modes()

    def prepare(
        self, path: Path, router_name: str | None, core: Mapping[str, str], flagged: Mapping[str, str] = {}
    ) -> Config:
        """Reads and checks all that can be without changing anything. `flagged` has the modes that were asked for."""
        domain = load_domain(path)
        self._links.refresh_all()
        edge_modes = self._setup.config.edge_modes if self._started else self._ports.edge_modes()
        router = domain.identify(self.sources.addresses(), router_name)
        config = Config(path, domain, router, core, edge_modes).with_modes(flagged)
        self._check_ports(config)
        return config

    def with_ports(self, core: Mapping[str, str], flagged: Mapping[str, str] = {}) -> Config:
        self._links.refresh_all()
        config = replace(self._setup.config, core=core).with_modes(flagged)
        self._check_ports(config)
        return config

    def apply(self, config: Config) -> None:
        """All or nothing: after a failure the router is as it was."""
        before, datapath = self._setup if self._started else None, self._datapath
        # A port that was in trouble before must not keep the others from a reload or a restart.
        former = before.config.core if before else self.inherited
        tolerated = set(self._ports.failures) if before else self._ports.names()
        setup, self._no_more_room = self._set_up(config, before), ""
        try:
            self._switch(setup)
            for name, failure in self._ports.failures.items():
                if name not in tolerated or former.get(name) != config.core.get(name):
                    raise BierctlError(failure)
        except Exception:
            if before:
                self._datapath = datapath
                self._switch(before)
            elif not tolerated:
                self._ports.release_all()
            elif self._datapath:  # an earlier agent's ports go on forwarding, in the modes that they had
                router = replace(config.router, edge=tuple(name for name in config.router.edge if name in tolerated))
                self._switch(setup._replace(config=replace(setup.config, core=former, router=router)))
            raise
        self._started, self._early = True, []

    def learn(self, source: str, routers: Mapping[Address, Router | None]) -> None:
        if not self._started:
            self._early.append((source, routers))
            return
        config, directory, routing = self._setup
        changes = directory.learn(source, routers)
        if directory.domain is not config.domain:
            self.events.wait()
            routing.follow(directory.domain, changes)
            self._setup = self._setup._replace(config=replace(config, domain=directory.domain))
            self._sync()

    def avoid_relays(self, silent: frozenset[str]) -> None:
        self.sources.silent = silent
        if self._started:
            self._sync()

    def follow(self) -> None:
        """Takes in what has changed in the network."""
        self._publisher.repair()  # whichever thread does it, this one does not compete with it meanwhile
        changes = self.events.read(self._setup.routing.is_touched_by)
        if changes.lost:
            log.warning("netlink events were lost; reading links, routes and neighbours again")
            self.resync()
        elif self._take_in(changes) or self._setup.routing.refresh(self.sources.vantage(self._setup.config)):
            self._sync()

    def resync(self) -> None:
        self._resyncs += 1
        self._links.refresh_all()
        self.sources.neighbors.refresh(list(self.sources.neighbors.states))
        self._switch(self._setup)

    def follow_transmitters(self) -> None:
        drain(self.transmitters.events)
        drain(self.transmitters.settings)
        self._sync()

    def follow_guard(self) -> None:
        self.guard.follow()
        self._sync()

    def follow_path_mtus(self) -> None:
        if self.sources.path_mtus.read():
            self._sync()

    def tend_port_sets(self) -> float | None:
        """Returns the seconds after which there is more to do, if there is."""
        self.doorbell.read(1 << 16)
        with self._publisher.lock:
            return self._datapath.port_sets.tend(self._publisher.lock) if self._datapath else None

    def look_ahead(self) -> float | None:
        """One short step of the work that nothing waits for. Returns as tend_port_sets() does."""
        routing, again_at = self._setup.routing, self.sources.path_mtus.look_again_at
        if self._publisher.rehearse():  # first, as the backups of a large domain take seconds and seldom change
            return 0.0
        if routing.lacks_backups:
            routing.find_backups()
        elif routing.birt.has_news or (again_at and again_at <= time.monotonic()):
            self._sync()
        else:
            return again_at and max(0.0, again_at - time.monotonic())
        return 0.0

    @property
    def repair_ready(self) -> bool:
        """Whether what to do if a core port fails has been worked out. Any thread may ask."""
        routing = self._setup.routing
        return not routing.lacks_backups and not routing.birt.has_news and self._publisher.is_rehearsed

    def _check_ports(self, config: Config) -> None:
        current = self._setup.config.wishes() if self._started else self._ports.names()
        for name in config.core:
            if name in config.router.edge:
                raise BierctlError(
                    f"{name} is listed under edge for {config.router.name!r}, so it cannot be a core port"
                )
            if name in OWN_LINKS:
                raise BierctlError(f"{name} is bierctl's own interface; name a port that faces another router")
        if len(config.core) + len(config.router.edge) > MAX_PORTS:
            raise BierctlError(f"a router may have at most {MAX_PORTS} core and edge ports")
        for name, wish in config.wishes().items():
            if name not in current and name not in OWN_LINKS:
                self._ports.check(name, name in config.core, wish.asked)

    def _set_up(self, config: Config, before: _Setup | None) -> _Setup:
        if before and before.config.file is config.file:
            return before._replace(config=replace(before.config, core=config.core, edge_modes=config.edge_modes))
        if before:
            directory = before.directory.refiled(config.file, config.router)
        else:
            directory = Directory(config.file, config.router)
        for source, routers in self._early:
            directory.learn(source, routers)
        merged = replace(config, domain=directory.domain, unmerged=config.file)
        return _Setup(merged, directory, Routing(merged.domain, merged.router))

    def _switch(self, setup: _Setup) -> None:
        """Takes nothing on trust: the same for a first start, a restart, an upgrade, a reload and a resync."""
        self._setup, self._routed, self.is_halfway = setup, None, True
        self.events.wait()
        setup.routing.doubt()
        self._ports.forget()
        if self._datapath:
            with self._publisher.lock:
                self._datapath.forget()
        self._sync(patient=True)
        self.is_halfway = False

    def _take_in(self, changes: Changes) -> bool:
        """Tells each source of its events. Returns whether any but the routes has changed."""
        links, routing = self._links, self._setup.routing
        links.refresh(changes.links)
        if changes.addresses:
            links.refresh_addresses()
        self.sources.neighbors.refresh(changes.neighbors)
        # A port may have left and come back under its old index, without its filter.
        unhooked = self._ports.forget(changes.removed_links | changes.lost_filters)
        # A link that was down for a moment has lost its routes.
        flapped = any(link.up for index in changes.lowered_links if (link := links.by_index.get(index)))
        routing.doubt(None if changes.all_routes or flapped else changes.routes)
        # bier0 also loses its IPv4 routes with its last address, and takes no IPv6 routes while IPv6 is off.
        disturbed = [links.by_index.get(index) for index in changes.lowered_links | changes.reconfigured]
        if routing.is_any_group(changes.routes) or any(link and link.name in OWN_LINKS for link in disturbed):
            self._routed = None
        noticed = changes.links or changes.addresses or changes.neighbors & self.sources.neighbors.states.keys()
        may_set_mtu = changes.routes and self._setup.config.domain.tunnels.enabled
        return bool(noticed or may_set_mtu or unhooked or self._routed is None)

    def _sync(self, patient: bool = False) -> None:
        facts, tables = self.sources.plan(self._setup.config, self._setup.routing, patient)
        domain, router, datapath = facts.domain, facts.router, self._datapath
        wanted = 0 if self._no_more_room else min(MAX_NEIGHBORS, len({*tables.forwarding.neighbors, *tables.standby}))
        if datapath is None or not datapath.fits(domain, router):
            datapath = self._compile(facts, wanted)
        elif not datapath.fits(domain, router, wanted):
            if not patient:  # those that have room need not wait for the compiler
                self._realise(datapath, facts, tables)
            datapath = self._compile(facts, wanted)
        self._datapath = datapath
        self._realise(datapath, facts, tables)

    def _compile(self, facts: Facts, neighbors: int) -> Datapath:
        """A kernel that refuses the program for many neighbours still gets the one for few, until the next reload."""
        try:
            return Datapath(self._shared, self._numbering, facts.domain, facts.router, neighbors)
        except BierctlError as error:
            if neighbors <= self._numbering.neighbors.size:
                raise
            log.warning("%s", error)
            self._no_more_room = f"the program for {neighbors} neighbours does not load here; the log says why"
        if self._datapath and self._datapath.fits(facts.domain, facts.router):
            return self._datapath
        return self._compile(facts, 0)

    def _realise(self, datapath: Datapath, facts: Facts, tables: Tables) -> None:
        facts = facts._replace(room=_room_in(datapath, facts))
        if len(tables.forwarding.neighbors) > facts.room:
            tables = plan(facts)
        traffic, wishes, programs = self._setup.routing.traffic, self._setup.config.wishes(), datapath.build.programs
        self._size_bier0(traffic, tables.forwarding)
        self.guard.watch(programs["bierctl_egress"])

        # A device's queue runs one egress program on all its frames, so a new program must not redirect before the
        # old one's last frame has left. Nor may XDP copy on a port whose mode is changing. Meanwhile tc does.
        is_new = datapath is not self._hooked
        if unsure := set(wishes) if is_new else self._ports.due(wishes, programs):
            self._publish(datapath, facts, tables, unsure)
        self._ports.hook(wishes, programs)
        if is_new:
            datapath.build.wait_for_packets()
            self._hooked = datapath
        self._publish(datapath, facts, tables, set())
        self._lead_to_bier0(traffic)

    def _lead_to_bier0(self, traffic: Traffic) -> None:
        """For applications on this router. It comes last, as the kernel walks all its routes for it."""
        config, groups, bier0 = self._setup.config, traffic.groups, self._links.named(host.HOST_PORT)
        if bier0 and self._routed != (groups, bier0.ifindex):
            host.route_groups(self._links, groups)
            self._routed = (groups, bier0.ifindex)
        sends = traffic.enters and any(group.version == 4 for group in groups)
        self._loan.update(config.router.prefix if sends else None, config.domain.tunnels.enabled)

    def _size_bier0(self, traffic: Traffic, forwarding: Forwarding) -> None:
        """It keeps its size while there is no core port to go by. Its far end takes what any port may bring."""
        config, ends = self._setup.config, host.find(self._links)
        room = ends[0].mtu if ends and not forwarding.interfaces else traffic.largest_packet(forwarding)
        mtu = max(room, traffic.least_mtu)
        others = [link.mtu for link in self.sources.present((*config.core, *config.router.edge))]
        host.ensure(self._links, mtu, max(mtu, room + header_size(traffic.bsl), *others))

    def _publish(self, datapath: Datapath, facts: Facts, tables: Tables, tc_only: set[str]) -> None:
        config = self._setup.config
        ports = self._ports.describe(config.wishes(), self.transmitters)
        ports = [port._replace(mode="none") if port.link.name in tc_only else port for port in ports]
        router_macs = [port.link.mac for port in ports if port.role == Role.EDGE]
        router_macs += self.sources.edge_router_macs()
        states, failures, resyncs = dict(self.sources.neighbors.states), dict(self._ports.failures), self._resyncs
        failures |= {"": self._no_more_room} if self._no_more_room else {}
        edges = {link.name: self._links.interface(link) for link in self.sources.present(config.router.edge)}
        more = (edges, self.sources.vantage(config).vrfs[0])

        def announce(live: Edition) -> None:
            forwarding, _, ignored, findings = live.tables
            self._on_view(
                View(config, forwarding, datapath, live.ports, states, failures, ignored, resyncs, findings, *more)
            )

        self._publisher.publish(Edition(datapath, facts, tables, ports, router_macs), None if tc_only else announce)


def _room_in(datapath: Datapath, facts: Facts) -> int:
    """For how many neighbours. A repair cannot wait for a compilation, so it must make do with that."""
    return bisect_left(range(MAX_NEIGHBORS), True, key=lambda n: not datapath.fits(facts.domain, facts.router, n + 1))
