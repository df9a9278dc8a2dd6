"""From facts to tables, as a pure function.

BFERs that are reached in the same way are decided together, so a plan costs as much as there are ways and sets,
however many BFERs there are. What to do when a port fails is the plan for the same facts with that port down.
"""

from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from itertools import islice
from typing import NamedTuple

from bierctl.domain.bift import (
    Forwarding,
    Interface,
    Masks,
    Neighbor,
    NextHop,
    Paths,
    Route,
    Routes,
    SetId,
    into_bifts,
)
from bierctl.domain.limits import MAX_NEIGHBORS
from bierctl.domain.model import Domain, Router
from bierctl.domain.relays import Aim, aim_for
from bierctl.wire.bitstring import positions
from bierctl.wire.tlv import Address

_DIRECT = Aim((), False)


class Facts(NamedTuple):
    domain: Domain
    router: Router
    routes: Routes
    interfaces: dict[int, Interface]  # the core ports
    down: frozenset[int] = frozenset()  # those of them that have no carrier
    macs: Mapping[NextHop, bytes] = {}
    path_mtus: Mapping[Address, int] = {}  # by the far end of a tunnel
    silent: frozenset[str] = frozenset()  # relays
    room: int = MAX_NEIGHBORS


class Findings(NamedTuple):
    """What a plan has noticed on the way."""

    on_default_route: Masks = {}
    relay_groups: frozenset[tuple[str, ...]] = frozenset()
    not_bier: frozenset[NextHop] = frozenset()  # next hops that cannot be sent BIER, nor be tunnelled past
    other_version: frozenset[str] = frozenset()  # routers that would get a tunnel, were their prefix of our IP version


class Tables(NamedTuple):
    forwarding: Forwarding
    standby: list[NextHop]  # the next hops whose MAC addresses would be needed if a port or a relay came or went
    ignored: int  # next hops for which there is no room
    findings: Findings


def plan(facts: Facts) -> Tables:
    chooser = _Chooser(facts)
    chosen = chooser.choose_all()
    # Those in use stay in use: only they, and those on standby, have a MAC address.
    hops = sorted({hop for paths in chosen for hop in paths}, key=lambda h: (h.gateway not in facts.macs, _order(h)))
    neighbors = {hop: chooser.neighbor(hop) for hop in hops[: facts.room]}

    def usable(paths: Paths) -> Paths:
        """A member that never resolved is left out if another has, and else is there to be counted against."""
        candidates = tuple(hop for hop in paths if hop in neighbors)
        return tuple(hop for hop in candidates if neighbors[hop].mac) or candidates

    bifts = into_bifts(facts.domain, ((usable(paths), masks) for paths, masks in chosen.items()))
    spare = {hop for way in facts.routes.ways for paths in way.route.backups for hop in paths}
    spare |= {hop for way in facts.routes.ways for hop in way.route.paths if hop.ifindex in facts.down}
    spare |= {hop for group in chooser.relay_groups for relay in group for hop in chooser.all_hops_to(relay)}
    spare = {hop for hop in spare if hop.ifindex in facts.interfaces}
    return Tables(
        Forwarding(facts.domain, facts.router, bifts, neighbors, facts.interfaces),
        sorted(spare - neighbors.keys(), key=_order)[: facts.room],
        len(hops) - len(neighbors) + chooser.left_out,
        Findings(
            {set_id: mask & bifts[set_id].routed for set_id, mask in chooser.on_default_route.items()},
            frozenset(chooser.relay_groups),
            frozenset(chooser.not_bier),
            frozenset(chooser.other_version),
        ),
    )


def owner_of(domain: Domain, routes: Routes, hop: NextHop) -> Router | None:
    """Of several routers with one link-local address, it is the only one whose own prefix lies that way."""
    if hop.tunnel:
        return domain.owner(hop.tunnel)
    owners = domain.owners.get(hop.address, [])
    if len(owners) > 1:
        owners = [owner for owner in owners if hop in routes.to(domain, owner).paths]
    return owners[0] if len(owners) == 1 else None


class _Chooser:
    """Says who the neighbours are for each way, and notes on the side what `status` tells of it."""

    def __init__(self, facts: Facts) -> None:
        self._facts, self._domain = facts, facts.domain
        self._owner = cache(lambda hop: owner_of(facts.domain, facts.routes, hop))
        self._aim = cache(lambda relays: aim_for(facts.domain, facts.router, relays))
        self._chosen: dict[Paths, Masks] = {}
        self.on_default_route: Masks = {}
        self.relay_groups: set[tuple[str, ...]] = set()
        self.not_bier: set[NextHop] = set()
        self.other_version: set[str] = set()
        self.left_out = 0

    def choose_all(self) -> dict[Paths, Masks]:
        tunnelled = {
            id_ for id_, each in self._domain.sub_domains.items() if each.mpls and self._domain.tunnels.enabled
        }
        relayed: dict[tuple[str, ...], Masks] = {}
        singly: list[tuple[SetId, int, Paths, Aim]] = []
        for way, masks in self._facts.routes.ways.items():
            aim = self._aim(way.relays) if tunnelled else _DIRECT
            direct = masks
            if aim.relays:
                direct = {set_id: mask for set_id, mask in masks.items() if set_id[0] not in tunnelled}
                _merge(relayed.setdefault(way.relays, {}), {s: mask for s, mask in masks.items() if s not in direct})
            if way.route.is_default:
                _merge(self.on_default_route, direct)
            hops = self._in_use(way.route)
            for (id_, si), alike in self._alike(direct, [self._owner(hop) for hop in hops]):
                native = tuple(hop for hop in hops if self._speaks_bier(hop, id_, si, id_ not in tunnelled))
                if id_ not in tunnelled:
                    self.not_bier.update(set(hops) - set(native))
                elif hops and (native != hops or aim.on_chain or self._domain.tunnels.mode == "always"):
                    singly += [(set_id, mask, hops, aim) for set_id, mask in alike.items()]
                    continue
                self._take(native, alike)
        for relays, masks in relayed.items():
            self._choose_relays(self._aim(relays), masks)
        self._choose_singly(singly)
        return self._chosen

    def all_hops_to(self, name: str) -> Paths:
        route = self._facts.routes.to(self._domain, self._domain.routers[name])
        return sum(route.backups, route.paths)

    def _live(self, paths: Paths) -> Paths:
        facts = self._facts
        return tuple(hop for hop in paths if hop.ifindex in facts.interfaces and hop.ifindex not in facts.down)

    def neighbor(self, hop: NextHop) -> Neighbor:
        facts = self._facts
        interface = facts.interfaces[hop.ifindex]
        path_mtu = facts.path_mtus.get(hop.tunnel, 0) if hop.tunnel else 0
        mac = facts.macs.get(hop.gateway)
        return Neighbor(hop, interface, self._owner(hop), mac, path_mtu if path_mtu < interface.mtu else 0)

    def _choose_relays(self, aim: Aim, masks: Masks) -> None:
        if masks:
            self.relay_groups.add(tuple(relay.name for relay in aim.relays))
        routes = [(relay, self._in_use(self._facts.routes.to(self._domain, relay))) for relay in aim.relays]
        # Each router picks a relay for itself. Two of them could hand a packet back and forth, unless a router in
        # between is nearer to all the relays.
        shared = set.intersection(*[set(hops) for _, hops in routes if hops] or [set()])
        routers = [*aim.relays, *(self._owner(hop) for _, hops in routes for hop in hops)]
        for set_id, alike in self._alike(masks, routers):
            found = {
                relay.name: self._towards(relay, hops, set_id, () if aim.on_chain else shared) for relay, hops in routes
            }
            answering = {hop for name, hops in found.items() if name not in self._facts.silent for hop in hops}
            # When none answers, it is likelier their agents or we that are in trouble, so they stay in use.
            self._take(tuple(sorted(answering or set().union(*found.values()), key=_order)), alike)

    def _choose_singly(self, groups: list[tuple[SetId, int, Paths, Aim]]) -> None:
        """Each of these may need a tunnel of its own, so it is no use to look at many more than there is room for."""
        budget = 4 * MAX_NEIGHBORS
        for (id_, si), mask, hops, aim in sorted(groups, key=lambda group: group[:2]):
            first = si * self._domain.sub_domains[id_].bsl + 1
            for position in islice(positions(mask), budget):
                bfer = self._domain.bfers[id_][first + position]
                self._take(
                    self._towards(bfer, hops, (id_, si), () if aim.on_chain else hops), {(id_, si): 1 << position}
                )
            self.left_out += max(0, mask.bit_count() - budget)
            budget = max(0, budget - mask.bit_count())

    def _towards(self, aim: Router, hops: Paths, set_id: SetId, between: Collection[NextHop]) -> Paths:
        """Natively where the next hop is the aim, or is a BIER router among `between`. Otherwise by tunnel."""
        can_tunnel = aim.prefix.version == self._facts.router.prefix.version
        must_tunnel = can_tunnel and self._domain.tunnels.mode == "always"
        found = []
        for hop in hops:
            owner = self._owner(hop)
            is_on_the_way = owner is aim or (hop in between and not (owner and owner.name in self._facts.silent))
            if not must_tunnel and is_on_the_way and self._speaks_bier(hop, *set_id, guess=False):
                found.append(hop)
            elif not can_tunnel:
                self.other_version.add(aim.name)
            elif aim.has_label(*set_id):
                found.append(hop._replace(tunnel=aim.prefix))
        return tuple(found)

    def _speaks_bier(self, hop: NextHop, sub_domain: int, si: int, guess: bool) -> bool:
        """Where routers do not advertise themselves, one that the file does not name may be taken for one of ours."""
        if owner := self._owner(hop):
            return owner.has_label(sub_domain, si)
        return guess and self._domain.ospf is None

    def _in_use(self, route: Route) -> Paths:
        """The kernel goes on using a route that has lost its carrier. We take the best one that has not."""
        if not any(hop.ifindex in self._facts.interfaces for hop in route.paths):
            return ()
        return next(filter(None, map(self._live, (route.paths, *route.backups))), ())

    def _alike(self, masks: Masks, routers: list[Router | None]) -> Iterator[tuple[SetId, Masks]]:
        """Splits the sets into groups for which the same of these routers have labels. Yields one set of each too."""
        ends = {id_: sorted(r.labelled_sets.get(id_, 0) for r in routers if r) for id_ in self._domain.sub_domains}
        groups: dict[SetId, Masks] = {}
        for set_id, mask in masks.items():
            groups.setdefault((set_id[0], bisect_right(ends[set_id[0]], set_id[1])), {})[set_id] = mask
        return ((next(iter(group)), group) for group in groups.values())

    def _take(self, paths: Paths, masks: Masks) -> None:
        if paths:
            _merge(self._chosen.setdefault(paths, {}), masks)


def _merge(into: Masks, masks: Masks) -> None:
    for set_id, mask in masks.items():
        into[set_id] = into.get(set_id, 0) | mask


def _order(hop: NextHop) -> tuple[bytes, int, bytes]:
    return hop.address.packed, hop.ifindex, hop.tunnel.packed if hop.tunnel else b""
