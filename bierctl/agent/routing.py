"""Follows the kernel's routes to the routers of a domain, and the routes that would take over from them."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple, TypeAlias

from bierctl.domain.bift import Birt, NextHop, Paths, Route
from bierctl.domain.model import Domain, Router
from bierctl.domain.plan import owner_of
from bierctl.domain.traffic import traffic_at
from bierctl.kernel import routes
from bierctl.kernel.routes import Match
from bierctl.wire.tlv import Address

_Network: TypeAlias = tuple[bytes, int]  # destination and prefix length
_LOOKUPS_AT_ONCE, _LOOKUPS_PER_STEP = 16, 1024
_route = lru_cache(maxsize=4096)(Route)  # so that many BFERs share one


class Vantage(NamedTuple):
    """All that a lookup depends on beside the routes themselves."""

    source: Address | None = None  # our prefix, if it is on an interface
    ports: Mapping[int, int] = {}  # the VRF of each core port, or 0
    up: frozenset[int] = frozenset()  # all links that are. Routes come and go with them, and no event says so.

    @property
    def vrfs(self) -> list[int]:
        return sorted(set(self.ports.values())) or [0]


class Routing:
    """The BIRT of one domain file. Events only cast doubt on entries; refresh() asks the kernel."""

    def __init__(self, domain: Domain, router: Router) -> None:
        self._domain, self._router = domain, router
        self.birt = Birt(domain)
        self._take_flows()
        self._routers = {_key(other.prefix): other for other in domain.routers.values() if self._matters(other)}
        self._keys = sorted(self._routers)
        self._vantage = Vantage()
        self._doubted: set[_Network] = set()
        self._doubts_all = True
        self._without_backups: dict[int, None] = {}

    def follow(self, domain: Domain, changes: Sequence[tuple[Router | None, Router | None]]) -> None:
        """The domain has learned routers: each as it was, and as it is."""
        flows, self._domain = self._domain.flows, domain
        if domain.flows is not flows:
            self._take_flows()
        for before, _ in changes:
            if before and self._routers.pop(key := _key(before.prefix), None):
                self.birt.remove(before)
                self._without_backups.pop(key, None)
                del self._keys[bisect_left(self._keys, key)]
        for _, after in changes:
            if after and self._matters(after):
                self._routers[key := _key(after.prefix)] = after
                insort(self._keys, key)
                self._doubted.add((after.prefix.packed, after.prefix.max_prefixlen))

    def doubt(self, networks: Iterable[_Network] | None = None) -> None:
        """The routes within these may have changed, or any."""
        self._doubts_all |= networks is None
        self._doubted.update(networks or ())

    def refresh(self, vantage: Vantage) -> bool:
        """Whether the BIRT has changed since its last snapshot."""
        self._doubts_all |= vantage != self._vantage
        self._vantage = vantage
        if self._doubts_all:
            self.look_up_all()
        else:
            self.look_up_within(self._doubted)
        self._doubts_all, self._doubted = False, set()
        return self.birt.has_news

    @property
    def lacks_backups(self) -> bool:
        return bool(self._without_backups)

    def find_backups(self) -> None:
        """One short step. It takes a lookup for each port, so no large change waits for it."""
        self._find_backups(list(islice(self._without_backups, _LOOKUPS_PER_STEP // (1 + len(self._vantage.ports)))))

    def look_up_all(self) -> bool:
        return self._look_up(self._keys)

    def look_up_within(self, networks: Iterable[tuple[bytes, int]]) -> bool:
        return self._look_up([self._keys[i] for i in {i for network in networks for i in self._span(network)}])

    def is_touched_by(self, network: _Network) -> bool:
        return bool(self._span(network)) or self.is_any_group([network])

    def is_any_group(self, networks: Iterable[tuple[bytes, int]]) -> bool:
        return any(address in self._groups for address, _ in networks)

    def owner(self, hop: NextHop) -> Router | None:
        return owner_of(self._domain, self.birt.snapshot(), hop)

    def _take_flows(self) -> None:
        self.traffic = traffic_at(self._domain, self._router)
        self.flows = self.traffic.flows
        firsts = [flow.group for flow in self.flows] + [each.network_address for each in self.traffic.ranges]
        self._groups = {address.packed for address in firsts}

    def _matters(self, other: Router) -> bool:
        """The route to a transit router matters only if it can be a relay, or to tell whose a link-local address is."""
        is_aim = other.bfr_ids or self._domain.tunnels.enabled
        return other is not self._router and bool(is_aim or any(each.is_link_local for each in other.addresses))

    def _span(self, network: _Network) -> range:
        address, length = network
        first = int.from_bytes(b"\1" + address)
        last = first | (1 << 8 * len(address) - length) - 1
        return range(bisect_left(self._keys, first), bisect_right(self._keys, last))

    def _look_up(self, keys: list[int]) -> bool:
        """Whether any route changed. Of many, those that have a carrier keep their former backups for now."""
        birt, ports, up = self.birt, self._vantage.ports, self._vantage.up
        routers = [self._routers[key] for key in keys]
        changed, at_once, is_small = False, [], len(keys) * len(ports) <= _LOOKUPS_AT_ONCE
        for key, router, match in zip(keys, routers, self._best([each.prefix for each in routers]), strict=True):
            before = birt.entry(router)
            if before.paths is not match.paths or before.is_default != (match.length == 0) or not match.paths:
                changed |= birt.enter(router, _route(match.paths, before.backups, match.length == 0))
            if len(ports) > 1 or before.backups:
                self._without_backups[key] = None
                if is_small or (match.paths and match.paths[0].ifindex not in up):
                    at_once.append(key)
        return self._find_backups(at_once) or changed

    def _best(self, prefixes: list[Address]) -> list[Match]:
        """With core ports in several VRFs, the first that has a route over one of them counts."""
        ports, source = self._vantage.ports, self._vantage.source
        first, *others = self._vantage.vrfs
        best = list(routes.matches(prefixes, source, first)) if prefixes else []
        for vrf in others:
            lacking = [i for i, match in enumerate(best) if not any(hop.ifindex in ports for hop in match.paths)]
            for i, match in zip(lacking, routes.matches([prefixes[i] for i in lacking], source, vrf), strict=True):
                best[i] = match
        return best

    def _find_backups(self, keys: list[int]) -> bool:
        """The kernel is asked for its best route over each core port."""
        if not keys:
            return False
        routers = [self._routers[key] for key in keys]
        prefixes = [each.prefix for each in routers]
        # With a source, IPv6 takes the port for a mere hint.
        source = self._vantage.source if self._router.prefix.version == 4 else None
        columns = [routes.matches(prefixes, source, port) for port in self._vantage.ports if port in self._vantage.up]
        changed = False
        for key, router, best, *others in zip(keys, routers, self._best(prefixes), *columns, strict=True):
            backups = _ranked(best, tuple(others), router.prefix.version)
            changed |= self.birt.enter(router, _route(best.paths, backups, best.length == 0))
            self._without_backups.pop(key, None)
        return changed


def _key(prefix: Address) -> int:
    """In the order of addresses, with the two IP versions apart."""
    return int.from_bytes(b"\1" + prefix.packed)


@lru_cache(maxsize=1024)
def _ranked(best: Match, others: tuple[Match, ...], version: int) -> tuple[Paths, ...]:
    """An IPv6 route of another table may be one that our source would never get."""
    found = [each for each in others if each.paths and (each.table == best.table or version == 4)]
    found.sort(key=lambda match: (match.table != best.table, -match.length, match.metric))
    return tuple(dict.fromkeys(each.paths for each in found if best.paths and each.paths != best.paths))
