"""Gathers the facts for a plan from what the sources know now."""

import time
from collections.abc import Iterable

from bierctl.agent.routing import Routing, Vantage
from bierctl.agent.view import Config
from bierctl.domain.bift import NextHop
from bierctl.domain.edge_routers import EdgeRouters
from bierctl.domain.plan import Facts, Tables, plan
from bierctl.kernel import host
from bierctl.kernel.links import Link, Links
from bierctl.kernel.neighbors import Neighbors
from bierctl.kernel.path_mtus import PathMtus
from bierctl.kernel.prefix_loan import own_addresses
from bierctl.wire.tlv import Address

OWN_LINKS = (host.HOST_PORT, host.FORWARDER_PORT)
_SECONDS_FOR_NEIGHBORS = 1.0


class Sources:
    def __init__(self, links: Links) -> None:
        self._links = links
        self.neighbors = Neighbors(links)
        self.path_mtus = PathMtus()
        self.silent: frozenset[str] = frozenset()
        self._edge_routers = EdgeRouters()

    def plan(self, config: Config, routing: Routing, patient: bool) -> tuple[Facts, Tables]:
        """A plan may name next hops and tunnels that nothing is known of. They are asked for, and it is made again."""
        vantage = self.vantage(config)
        routing.refresh(vantage)
        interfaces = {link.ifindex: self._links.interface(link) for link in self.present(config.core)}
        down = frozenset(interfaces.keys() - vantage.up)
        facts = Facts(config.domain, config.router, routing.birt.snapshot(), interfaces, down, silent=self.silent)
        known, on_edge_links = set(self.neighbors.states), self._routers_on_edge_links(config)
        for _ in range(3):
            facts = facts._replace(macs=dict(self.neighbors.macs), path_mtus=self.path_mtus.known)
            tables = plan(facts)
            in_use = {hop.gateway for hop in tables.forwarding.neighbors}
            awake = {hop for hop in tables.standby if hop.ifindex not in down}
            self.neighbors.track({*in_use, *awake, *on_edge_links}, tables.standby)
            ends = {hop.tunnel for hop in tables.forwarding.neighbors if hop.tunnel}
            self.path_mtus.track(config.router.prefix, ends, vantage.source, vantage.vrfs[0])
            if patient:
                self._await_neighbors(in_use - known)
                known |= in_use
            if (facts.macs, facts.path_mtus) == (self.neighbors.macs, self.path_mtus.known):
                break
        return facts, tables

    def vantage(self, config: Config) -> Vantage:
        links = self._links
        return Vantage(
            config.router.prefix if config.router.prefix in self.addresses() else None,
            {link.ifindex: links.vrf_of(link) for link in self.present(config.core)},
            frozenset(link.ifindex for link in links.by_index.values() if link.up and link.name not in OWN_LINKS),
        )

    def addresses(self) -> list[Address]:
        return own_addresses(self._links)

    def present(self, names: Iterable[str]) -> list[Link]:
        return [link for name in names if (link := self._links.named(name)) and link.mac]

    def edge_router_macs(self) -> list[bytes]:
        return [self.neighbors.macs[hop] for hop in self._edge_routers.hops if hop in self.neighbors.macs]

    def _routers_on_edge_links(self, config: Config) -> list[NextHop]:
        """What these put on the link is decapsulated, and must not be imposed again."""
        links = [link for name in config.router.edge if (link := self._links.named(name)) and link.up]
        addresses = [(link.ifindex, own) for link in links for own in self._links.interface(link).addresses]
        networks = [(ifindex, own.network) for ifindex, own in addresses if not own.ip.is_link_local]
        return self._edge_routers.find(config.domain, config.router, networks)

    def _await_neighbors(self, fresh: set[NextHop]) -> None:
        """New tables must not replace working ones before they have their MAC addresses."""
        give_up = time.monotonic() + _SECONDS_FOR_NEIGHBORS
        while (fresh := fresh - self.neighbors.macs.keys()) and time.monotonic() < give_up:
            time.sleep(0.005)
            self.neighbors.refresh(fresh)
