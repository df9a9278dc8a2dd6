"""Keeps the kernel's tables in step with the domain file and the network.

Everything here blocks, and runs on one worker thread, so that a compilation or a large table never
holds up the event loop. What the loop needs to know is handed over as an immutable View.
"""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from bierctl.agent.routing import Routing
from bierctl.domain.bift import Forwarding, Neighbor, NextHop, Paths
from bierctl.domain.limits import MAX_NEIGHBORS, MAX_PORTS
from bierctl.domain.load import load_domain
from bierctl.domain.model import Domain, Router
from bierctl.errors import BierctlError
from bierctl.kernel import host
from bierctl.kernel.datapath import Datapath, Numbering
from bierctl.kernel.events import Changes, Events, drain
from bierctl.kernel.layout import Role
from bierctl.kernel.links import Links
from bierctl.kernel.maps import SharedMaps
from bierctl.kernel.neighbors import Neighbors
from bierctl.kernel.ports import Port, Ports, Wish
from bierctl.kernel.ring import Ring
from bierctl.kernel.source import label_ranges
from bierctl.kernel.transmit import Transmitters
from bierctl.wire.bier import header_size

log = logging.getLogger(__name__)
_IPV6_MIN_MTU = 1280
_SECONDS_FOR_NEIGHBORS = 1.0


@dataclass(frozen=True)
class Config:
    path: Path
    domain: Domain
    router: Router
    core: Mapping[str, str]  # the core ports, with the mode asked for

    def wishes(self) -> dict[str, Wish]:
        wishes = {host.HOST_PORT: Wish(Role.ORIGIN), host.FORWARDER_PORT: Wish(Role.HOST)}
        wishes |= {name: Wish(Role.CORE, mode) for name, mode in self.core.items()}
        return wishes | {name: Wish(Role.EDGE) for name in self.router.edge}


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


class ControlPlane:
    def __init__(self, shared: SharedMaps, numbering: Numbering, on_view: Callable[[View], None]) -> None:
        self._shared, self._numbering, self._on_view = shared, numbering, on_view
        self.events = Events()  # before the first look, so that no change falls in between
        self.doorbell = Ring(shared.doorbell)
        self._links = Links()
        self.transmitters = Transmitters(self._links)
        self._ports = Ports(self._links)
        self._neighbors = Neighbors(self._links)
        self._resyncs = 0
        self._config: Config
        self._datapath: Datapath
        self._routes: Routing
        self._edge_routers: tuple[object, list[NextHop]] = (None, [])
        self._started = False
        self.inherited = self._ports.core_modes()

    def prepare(self, path: Path, router_name: str | None, core: Mapping[str, str]) -> Config:
        """Reads and checks all that can be without changing anything."""
        domain = load_domain(path)
        self._links.refresh_all()
        addresses = [own.ip for each in self._links.addresses.values() for own in each]
        config = Config(path, domain, domain.identify(addresses, router_name), core)
        self._check_ports(config)
        return config

    def with_ports(self, core: Mapping[str, str]) -> Config:
        self._links.refresh_all()
        config = replace(self._config, core=core)
        self._check_ports(config)
        return config

    def apply(self, config: Config) -> None:
        """All or nothing: after a failure the router is as it was."""
        before = (self._config, self._datapath, self._routes) if self._started else None
        # A port that was in trouble before must not keep the others from a reload or a restart.
        former = before[0].core if before else self.inherited
        tolerated = set(self._ports.failures) if before else self._ports.names()
        datapath = before[1] if before else None
        if datapath is None or datapath.build.ranges != label_ranges(config.domain, config.router):
            datapath = Datapath(self._shared, self._numbering, config.domain, config.router)
        known = before[2] if before and before[0].domain is config.domain else Routing(config.domain, config.router)
        try:
            self._switch(config, datapath, known)
            for name, failure in self._ports.failures.items():
                if name not in tolerated or former.get(name) != config.core.get(name):
                    raise BierctlError(failure)
        except Exception:
            if before:
                self._switch(*before)
            elif tolerated:  # an earlier agent's ports go on forwarding, in the modes that they had
                edge = tuple(name for name in config.router.edge if name in tolerated)
                self._switch(replace(config, core=former, router=replace(config.router, edge=edge)), datapath, known)
            else:
                self._ports.release_all()
            raise
        self._started = True

    def follow(self) -> None:
        """Takes in what has changed in the network."""
        changes = self.events.read()
        if changes.lost:
            log.warning("netlink events were lost; reading links, routes and neighbours again")
            self.resync()
        elif self._take_in(changes):
            self._sync()

    def resync(self) -> None:
        self._resyncs += 1
        self._links.refresh_all()
        self._neighbors.refresh(list(self._neighbors.states))
        self._datapath.port_sets.forget()
        self._switch(self._config, self._datapath, self._routes)

    def follow_transmitters(self) -> None:
        drain(self.transmitters.events)
        self._sync()

    def tend_port_sets(self) -> float | None:
        """Returns the seconds after which there is more to do, if there is."""
        self.doorbell.read(1 << 16)
        return self._datapath.port_sets.tend()

    def _check_ports(self, config: Config) -> None:
        current = self._config.wishes() if self._started else dict.fromkeys(self.inherited)
        for name in config.core:
            if name in config.router.edge:
                raise BierctlError(
                    f"{name} is listed under edge for {config.router.name!r}, so it cannot be a core port"
                )
            if name in (host.HOST_PORT, host.FORWARDER_PORT):
                raise BierctlError(f"{name} is bierctl's own interface; name a port that faces another router")
        if len(config.core) + len(config.router.edge) > MAX_PORTS:
            raise BierctlError(f"a router may have at most {MAX_PORTS} core and edge ports")
        for name in (*config.core, *config.router.edge):
            if name not in current:
                self._ports.check(name, must_exist=name in config.core)

    def _switch(self, config: Config, datapath: Datapath, known: Routing) -> None:
        """Build, fill, swap: the same for a first start, a restart, an upgrade and a reload."""
        is_new = getattr(self, "_datapath", None) is not datapath
        self._config, self._datapath, self._routes = config, datapath, known
        self._ports.forget()
        datapath.forget()
        self._size_bier0()
        known.look_up_all()
        self._await_neighbors()
        if is_new:
            # A device's queue runs one egress program on all its frames, so the new program must not
            # redirect before the old one's last frame has left. Until then tc makes its copies.
            self._publish(tc_only=True)
            self._ports.hook(config.wishes(), datapath.build.programs)
            datapath.build.wait_for_packets()
        self._sync()
        self._route_groups()

    def _take_in(self, changes: Changes) -> bool:
        """Whether it can matter to the tables."""
        links = self._links
        states = {link.ifindex: link.up for link in links.by_index.values()}
        links.refresh(changes.links)
        if changes.addresses:
            links.refresh_addresses()
        # A port may have left and come back under its old index, without its filter and its devmap entries.
        if unhooked := self._ports.forget(changes.removed_links | changes.lost_filters):
            self._datapath.forget()
        if changes.removed_links:
            self._datapath.port_sets.forget(changes.removed_links)
        # Routes over a link that goes down or comes up change without an event.
        flapped = any(states.get(i, False) != (i in links.by_index and links.by_index[i].up) for i in changes.links)
        flapped |= any(states.get(ifindex) for ifindex in changes.lowered_links)
        if changes.all_routes or flapped:
            if flapped:
                self._sync()  # ECMP steps around a dead port at once, however long the lookups take
            rerouted = self._routes.look_up_all()
        else:
            rerouted = self._routes.look_up_within(changes.routes)
        if flapped or self._routes.is_any_group(changes.routes):
            self._size_bier0()
            self._route_groups()
        self._neighbors.refresh(changes.neighbors)
        noticed = changes.links or changes.addresses or changes.neighbors & self._neighbors.states.keys()
        return bool(rerouted or noticed or unhooked)

    def _sync(self) -> None:
        self._size_bier0()
        self._ports.hook(self._config.wishes(), self._datapath.build.programs)
        self._publish()

    def _publish(self, tc_only: bool = False) -> None:
        config = self._config
        ports = self._ports.describe(config.wishes(), self.transmitters)
        hops, ignored = self._track_neighbors()
        interfaces = {port.link.ifindex: self._links.interface(port.link) for port in ports if port.role == Role.CORE}
        macs = self._neighbors.macs
        neighbors = {
            hop: Neighbor(hop, interfaces[hop.ifindex], self._routes.owner(hop), macs.get(hop)) for hop in hops
        }

        def usable(paths: Paths) -> Paths:
            """A member that never resolved is left out if another has, and else is there to be counted against."""
            candidates = tuple(hop for hop in paths if hop in neighbors)
            return tuple(hop for hop in candidates if hop in macs) or candidates

        forwarding = Forwarding(config.domain, config.router, self._routes.birt.bifts(usable), neighbors, interfaces)
        router_macs = [port.link.mac for port in ports if port.role == Role.EDGE]
        router_macs += [macs[hop] for hop in self._edge_routers[1] if hop in macs]
        published = [port._replace(mode="none") for port in ports] if tc_only else ports
        self._datapath.publish(forwarding, published, router_macs)
        if not tc_only:
            states, failures = dict(self._neighbors.states), dict(self._ports.failures)
            self._on_view(View(config, forwarding, self._datapath, ports, states, failures, ignored, self._resyncs))
        self._datapath.settle()

    def _track_neighbors(self) -> tuple[list[NextHop], int]:
        """The next hops on core ports that are up, and how many more there are than fit."""
        core = {
            link.ifindex for name in self._config.core if (link := self._links.named(name)) and link.up and link.mac
        }
        hops = [hop for hop in self._routes.birt.next_hops() if hop.ifindex in core]
        hops.sort(key=lambda hop: (hop not in self._neighbors.macs, hop.address.packed, hop.ifindex))
        self._neighbors.track([*hops[:MAX_NEIGHBORS], *self._routers_on_edge_links()])
        return hops[:MAX_NEIGHBORS], max(0, len(hops) - MAX_NEIGHBORS)

    def _routers_on_edge_links(self) -> list[NextHop]:
        """What these put on the link is decapsulated, and must not be imposed again."""
        domain, router = self._config.domain, self._config.router
        edges = [self._links.interface(link) for name in router.edge if (link := self._links.named(name)) and link.up]
        if self._edge_routers[0] != (domain, edges):
            networks = [(e.ifindex, own.network) for e in edges for own in e.addresses if not own.ip.is_link_local]
            others = (other for other in domain.routers.values() if other.edge and other is not router)
            hops = [NextHop(i, a) for other in others for a in other.addresses for i, net in networks if a in net]
            self._edge_routers = ((domain, edges), hops[:MAX_NEIGHBORS])
        return self._edge_routers[1]

    def _await_neighbors(self) -> None:
        """New tables must not replace working ones before they have their MAC addresses."""
        known = set(self._neighbors.states)
        fresh = [hop for hop in self._track_neighbors()[0] if hop not in known]
        give_up = time.monotonic() + _SECONDS_FOR_NEIGHBORS
        while (fresh := [hop for hop in fresh if hop not in self._neighbors.macs]) and time.monotonic() < give_up:
            time.sleep(0.005)
            self._neighbors.refresh(fresh)

    def _size_bier0(self) -> None:
        domain, router = self._config.domain, self._config.router
        mtus = [link.mtu for name in self._config.core if (link := self._links.named(name))]
        if not mtus and (ends := host.find(self._links)):
            mtus = [ends[1].mtu]
        mtus = mtus or [1500]
        sent = {flow.treatment.sub_domain for flow in self._routes.flows if flow.bfir == router.name}
        bsls = [domain.sub_domains[id_].bsl for id_ in sent] or [min(each.bsl for each in domain.sub_domains.values())]
        room = min(mtus) - header_size(max(bsls))
        least = _IPV6_MIN_MTU if any(flow.group.version == 6 for flow in self._routes.flows) else 68
        host.ensure(self._links, max(room, least), max(*mtus, least))

    def _route_groups(self) -> None:
        host.route_groups(self._links, [flow.group for flow in self._routes.flows])
