"""Which advertisements are in use, and the routers that follow from them.

This outlasts connections to ospfd, and through save() and restore() the agent itself. Nothing changes while there is no
complete copy of ospfd's database. An advertisement that goes missing from it is held for a while, because ospfd flushes
ours whenever an agent restarts, and announces every change as a deletion first.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from ipaddress import IPv4Address
from typing import NamedTuple, TypeAlias

from bierctl.domain.model import Conflict, Domain, Router
from bierctl.igp.lsdb import Key, Lsdb
from bierctl.igp.rules import label_of, router_of
from bierctl.wire import ospf
from bierctl.wire.errors import Malformed
from bierctl.wire.ospf import Advertisement
from bierctl.wire.ospf_api import Neighbor
from bierctl.wire.tlv import Address

CHECK_SECONDS = 1.0  # between looks at the routes of what is held
_INIT, _FULL = 4, 9  # states of a neighbour

Routed: TypeAlias = Callable[[Sequence[Address]], Sequence[bool]]


class Used(NamedTuple):
    advertiser: int  # its OSPF router id
    advertisement: Advertisement
    encoded: str  # for save(), which then need not encode them all


class Learner:
    def __init__(self, file: Domain, router: Router) -> None:
        self.used: dict[int, Used] = {}  # by prefix
        self.held: dict[int, float] = {}  # since when
        self.revision = 0  # rises with every change to what save() gives
        self.deadline: float | None = None
        self._file, self._router = file, router
        self._lsdb: Lsdb | None = None
        self._neighbors: dict[int, set[int]] = {}  # addresses by router id; they stay for as long as it is in use
        self._up: dict[int, int] = {}  # router ids by address, of the adjacencies that exist now
        self._uses: dict[int, set[int]] = {}  # prefixes by router id
        self._has_met_anyone = False
        self._stale: set[int] = set()
        self._told: dict[int, Router] = {}
        self._conflicts: dict[int, list[Conflict]] = {}

    def refile(self, file: Domain, router: Router) -> None:
        if file is not self._file:
            self._file, self._router = file, router
            self._stale |= self.used.keys() | self._conflicts.keys()

    def lose_database(self) -> None:
        self._lsdb, self._has_met_anyone = None, False
        self._up.clear()
        self.held.clear()

    def use_database(self, lsdb: Lsdb) -> None:
        self._lsdb = lsdb
        self._stale |= self.used.keys() | self._conflicts.keys()

    def take_neighbor(self, neighbor: Neighbor) -> None:
        address, router, state = neighbor
        if state < _INIT or not address:
            self._up.pop(address, None)
            self._prune(router)
            return
        self._up[address] = router
        self._has_met_anyone |= state == _FULL
        if address not in self._neighbors.get(router, ()):
            for each in [router, *(other for other, addresses in self._neighbors.items() if address in addresses)]:
                self._neighbors.setdefault(each, set()).discard(address)
                self._touch_neighbor(each)
            self._neighbors[router].add(address)
            claimed = IPv4Address(address)
            self._stale.update(prefix for prefix, told in self._told.items() if claimed in told.addresses)
            self.revision += 1

    def settle(self, now: float, routed: Routed) -> dict[Address, Router | None]:
        """What has changed since the last call. Call it again at `deadline`."""
        if self._lsdb:
            self._stale |= self._lsdb.touched
            self._lsdb.touched.clear()
        changes: dict[Address, Router | None] = {}
        if self.deadline is not None and now >= self.deadline:
            self.deadline = None
            self._expire(now, routed)
        while self._stale:
            prefix = self._stale.pop()
            conflicts = self._choose(prefix, self._lsdb, now) if self._lsdb else []
            router, ignored = self._router_at(prefix)
            self._conflicts.pop(prefix, None)
            if conflicts or ignored:
                self._conflicts[prefix] = conflicts + ignored
            if router != self._told.pop(prefix, None):
                changes[router.prefix if router else IPv4Address(prefix)] = router
            if router:
                self._told[prefix] = router
        self.deadline = (self.deadline or now + CHECK_SECONDS) if self.held else None
        return changes

    def conflicts(self) -> Iterator[Conflict]:
        for found in self._conflicts.values():
            yield from found
        for router, error in self._lsdb.complaints() if self._lsdb else ():
            message = f"OSPF router {router} sends a malformed LSA, in which {error}; {self._router.name} ignores it"
            yield Conflict("malformed", message)

    def save(self) -> bytes:
        advertisements = [[each.advertiser, each.encoded] for each in self.used.values() if each.advertisement.biers]
        neighbors = [[router, sorted(addresses)] for router, addresses in self._neighbors.items()]
        return json.dumps({"advertisements": advertisements, "neighbors": neighbors}).encode()

    def restore(self, data: bytes) -> None:
        """All or nothing."""
        try:
            saved = json.loads(data)
            neighbors = {_number(router): set(map(_number, addresses)) for router, addresses in saved["neighbors"]}
            found = [
                (_number(router), each)
                for router, text in saved["advertisements"]
                for each in ospf.decode_advertisements(bytes.fromhex(text))
            ]
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise Malformed(f"it is not what an agent saves: {error!r}") from None
        self._neighbors = neighbors
        for router, advertisement in found:
            self._use(int(advertisement.prefix), router, advertisement)
        self._stale.update(self.used)

    def _choose(self, prefix: int, lsdb: Lsdb, now: float) -> list[Conflict]:
        us, conflicts = self._router.name, []
        living = sorted(lsdb.living(prefix), key=lambda each: (each[0].id, not each[1].biers, each[0]))
        # RFC 7684 section 2.1: of one router's LSAs for a prefix, that with the lowest opaque id counts.
        first: dict[int, tuple[Key, Advertisement]] = {}
        for key, each in living:
            counting = first.setdefault(key.router, (key, each))[1]
            if each.biers and not counting.biers and not counting.error:
                hidden = f"{label_of(each)} also advertises its prefix without BIER, under a lower opaque id"
                conflicts.append(Conflict("shadowed", f"{hidden}, so {us} ignores it; give BIER a prefix of its own"))
        offers = sorted(
            (each.route_type == ospf.INTER_AREA, router, each)
            for router, (_, each) in first.items()
            if each.biers or each.error
        )
        if offers:
            was = self.used.get(prefix)
            rivals = [(router, each) for is_copy, router, each in offers if is_copy == offers[0][0]]
            sound = [(router, each) for router, each in rivals if not each.error and each.length == 32] or rivals
            router, chosen = next((each for each in sound if was and each[0] == was.advertiser), sound[0])
            for other in (other for other, each in rivals if each.biers != chosen.biers):
                both = f"OSPF routers {IPv4Address(router)} and {IPv4Address(other)} both advertise {chosen.prefix}"
                conflicts.append(Conflict("duplicate_prefix", f"{both}, differently; {us} follows the first"))
            if chosen.prefix != self._router.prefix:
                self._use(prefix, router, chosen)
        elif conflicts:
            self._drop(prefix)
        elif prefix in self.used and prefix not in self.held:
            self.held[prefix] = now
            self._touch_neighbor(self.used[prefix].advertiser)
        return conflicts

    def _use(self, prefix: int, router: int, advertisement: Advertisement) -> None:
        if self.held.pop(prefix, None) is not None:
            self._touch_neighbor(router)
        was = self.used.get(prefix)
        if was and was[:2] == (router, advertisement):
            return
        if was and was.advertiser != router:
            self._drop(prefix)
        self.used[prefix] = Used(router, advertisement, advertisement.encode().hex())
        self.revision += 1
        if prefix not in (uses := self._uses.setdefault(router, set())):
            self._touch_neighbor(router)
            uses.add(prefix)

    def _drop(self, prefix: int) -> None:
        self.held.pop(prefix, None)
        if was := self.used.pop(prefix, None):
            self.revision += 1
            uses = self._uses[was.advertiser]
            uses.remove(prefix)
            self._touch_neighbor(was.advertiser)
            if not uses:
                del self._uses[was.advertiser]
                self._prune(was.advertiser)

    def _touch_neighbor(self, router: int) -> None:
        """Its addresses may now belong with another of its prefixes."""
        if router in self._neighbors:
            self._stale.update(self._uses.get(router, ()))

    def _prune(self, router: int) -> None:
        if router in self._uses:
            return
        if up := {address for address in self._neighbors.pop(router, ()) if self._up.get(address) == router}:
            self._neighbors[router] = up

    def _expire(self, now: float, routed: Routed) -> None:
        """An ospfd that has just started knows nobody yet, so the time runs from its first adjacency."""
        hold = self._file.ospf.hold if self._file.ospf else 0
        due = [prefix for prefix, since in self.held.items() if now - since >= CHECK_SECONDS / 2]
        for prefix, has_route in zip(due, routed([IPv4Address(prefix) for prefix in due]), strict=True):
            if not has_route or (self._has_met_anyone and now - self.held[prefix] >= hold):
                self._drop(prefix)
                self._stale.add(prefix)
            elif not self._has_met_anyone:
                self.held[prefix] = now

    def _router_at(self, prefix: int) -> tuple[Router | None, list[Conflict]]:
        used = self.used.get(prefix)
        if used is None or used.advertisement.prefix == self._router.prefix:
            return None, []
        router, conflicts = router_of(used.advertisement, self._file, self._router.name)
        if router is None:
            return None, conflicts
        # A next hop is known by ospfd's word alone: no advertisement can claim a neighbour's address.
        addresses = [a for a in router.addresses if not any(int(a) in each for each in self._neighbors.values())]
        if used.advertiser in self._neighbors and prefix == self._own_prefix(used.advertiser):
            addresses += map(IPv4Address, sorted(self._neighbors[used.advertiser]))
        if addresses or router.addresses:
            router = replace(router, addresses=tuple(dict.fromkeys(addresses)))
        return router, conflicts

    def _own_prefix(self, router: int) -> int | None:
        """A border router also passes on those of others, and a prefix that is held gives way to its successor."""
        own = (each for each in self._uses[router] if self.used[each].advertisement.route_type != ospf.INTER_AREA)
        return min(own, key=lambda prefix: (prefix in self.held, prefix), default=None)


def _number(value: object) -> int:
    if type(value) is not int or not 0 <= value < 1 << 32:
        raise ValueError("not a router id or an address")
    return value
