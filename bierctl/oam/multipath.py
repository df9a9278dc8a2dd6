"""Discovers every equal-cost path to one BFER (draft-ietf-bier-ping section 4.2).

A range of entropies is offered to each router on the way, which says which of them it sends to
which neighbour. Each share is then offered to that neighbour, in a probe whose own entropy is one
of the share and so goes there. A neighbour that gets none of a range is tried with the next range.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from ipaddress import IPv4Address
from typing import NamedTuple, TypeAlias

from bierctl.errors import BierctlError
from bierctl.oam import mappings
from bierctl.oam.probe import Probing
from bierctl.oam.script import Heard, Probe, Script, together
from bierctl.wire import tlv
from bierctl.wire.bitstring import BitString
from bierctl.wire.echo import REACHED, ReturnCode

_RANGE = 256
_MOST_RANGES = 32
_MOST_PATHS = 1024
_SAMPLES = 32  # entropies that are sent past a silent router, to see where they come out
_ANYONE = ("*", "")
_ALL_ROUTERS = IPv4Address("224.0.0.2")

# Each router with the interface that it is reached by, since parallel links are paths of their own.
Route: TypeAlias = tuple[tuple[str, str], ...]


@dataclass
class Path:
    route: Route
    entropy: int | None  # None if it could not be tested
    ok: bool = False
    rtt: float | None = None
    untested: str = ""  # why
    tunnels: tuple[int, ...] = ()  # the places in `route` that are reached through one

    @property
    def routers(self) -> list[str]:
        return [router for router, _ in self.route]


class _Branch(NamedTuple):
    route: Route  # ends with the router to ask
    entropies: list[int]


class Discovery:
    """`avoid` is a link that is known to be dead, and not worth a timeout."""

    def __init__(
        self, probing: Probing, bitstring: BitString, bit: int, max_ttl: int, avoid: tuple[str, str] | None = None
    ) -> None:
        self._probing, self._bitstring, self._bit, self._max_ttl, self._avoid = probing, bitstring, bit, max_ttl, avoid
        self._paths: dict[Route, Path] = {}
        self._entered: set[Route] = set()
        self._untaken: set[Route] = set()
        self._tunnels: set[Route] = set()
        self._base = 0
        self._size = len(probing.request(0, 0, 0, bitstring, self._query(_Branch((), [0])).tlvs).packet)

    def check(self) -> None:
        sub_domain, mtu = self._probing.sub_domain, mappings.narrowest(self._probing.forwarding)
        if not sub_domain.mpls:
            raise BierctlError("multipath entropy data is defined only for MPLS; try single paths with --entropy N")
        if self._size > mtu:
            raise BierctlError(
                f"--ecmp at BSL {sub_domain.bsl} needs an MTU of {self._size}, and a core port has {mtu}"
            )

    def run(self) -> Script[list[Path]]:
        forwarding = self._probing.forwarding
        start: Route = ((forwarding.router.name, ""),)
        for self._base in range(0, _RANGE * _MOST_RANGES, _RANGE):
            offer = self._offer(list(range(self._base, self._base + _RANGE)))
            level = list(self._shares(start, mappings.equal_cost(forwarding, self._bitstring, self._bit, offer)))
            while level and len(self._paths) < _MOST_PATHS:
                found = yield from together([self._follow(branch) for branch in level])
                level = [branch for branches in found for branch in branches]
            if not self._untaken or len(self._paths) >= _MOST_PATHS:
                break

        complete = [path for path in self._paths.values() if path.ok]
        yield from together([self._verify(path) for path in complete])
        paths = [*self._paths.values(), *(Path(route, None, untested="no entropy takes it") for route in self._untaken)]
        for path in paths:
            steps = range(1, len(path.route))
            path.tunnels = tuple(step for step in steps if path.route[: step + 1] in self._tunnels)
        return sorted(paths, key=lambda path: path.route)

    def _shares(self, route: Route, answers: list[tlv.Mapping]) -> Iterator[_Branch]:
        for mapping in answers:
            name = self._probing.forwarding.domain.name_of(mapping.address)
            onward = (*route, (name, str(mapping.interface)))
            if mapping.tunnel:
                self._tunnels.add(onward)
            offered = mapping.multipath.entropies() if mapping.multipath else []
            entropies = [entropy for entropy in offered if self._base <= entropy < self._base + _RANGE]
            if (route[-1][0], name) == self._avoid:
                continue
            if 0 < mapping.mtu < self._size:
                self._paths[onward] = Path(onward, None, untested=f"MTU below {self._size}")
            elif onward not in self._entered and not entropies:
                self._untaken.add(onward)
            elif entropies and (onward not in self._entered or self._leads_to_untaken(onward)):
                self._entered.add(onward)
                self._untaken.discard(onward)
                yield _Branch(onward, entropies)

    def _leads_to_untaken(self, route: Route) -> bool:
        return any(untaken[: len(route)] == route for untaken in self._untaken)

    def _follow(self, branch: _Branch) -> Script[list[_Branch]]:
        """Asks the last router of a branch, and returns the branches that go on from it."""
        route, entropies = branch
        if len(route) - 1 > self._max_ttl:
            self._paths[route] = Path(route, None, untested="beyond -m")
            return []
        path = Path(route, entropies[0])
        query = self._query(branch)
        router = self._probing.forwarding.domain.routers.get(route[-1][0])
        if answers_oam := router is None or router.oam:
            yield [query]
        if not self._answer(query, route):
            query, ping = self._query(branch), self._ping(path)
            samples = {e: self._query(_Branch((*route, _ANYONE), [e])) for e in entropies[:_SAMPLES]}
            yield [query] * answers_oam + [ping, *samples.values()]
            onward = self._sampled_shares(route, samples)
            if not self._answer(query, route) and (self._arrival(ping) or onward.keys() - {_ANYONE}):
                return [_Branch((*route, step), share) for step, share in onward.items()]

        heard = self._answer(query, route)
        if heard and route[-1][0] not in self._probing.forwarding.domain.routers:
            path.route = route = (*route[:-1], (heard.router, route[-1][1]))
        path.ok = bool(heard and heard.code in REACHED and heard.own_bit == self._bit)
        goes_on = heard and heard.code in (ReturnCode.FORWARDED, ReturnCode.ONE_OF_BFERS) and not path.ok
        if not heard or not goes_on or heard.router in path.routers[:-1]:
            self._paths.setdefault(route, path)
            return []

        answers = [mapping for mapping in heard.mappings if mapping.multipath]
        if not answers:  # it does not do multipath, so only the entropy that the probe had is known to go on
            leading = [m for m in heard.mappings if m.egress and m.egress.bits & self._bit]
            answers = [replace(m, egress=None, multipath=self._offer(entropies[:1])) for m in leading]
            entropies = entropies[:1]
        if not answers:
            self._paths.setdefault(route, path)
        branches = list(self._shares(route, answers))
        rest = set(entropies).difference(*(mapping.multipath.entropies() for mapping in answers if mapping.multipath))
        if 0 < len(rest) < len(entropies):  # the reply had no room for the other neighbours
            branches.append(_Branch(route, sorted(rest)))
        return branches

    def _sampled_shares(self, route: Route, samples: dict[int, Probe]) -> dict[tuple[str, str], list[int]]:
        """The next hops of a router that forwards and does not answer, as far as trying shows them."""
        shares: dict[tuple[str, str], list[int]] = {}
        for entropy, query in samples.items():
            heard = self._answer(query, (*route, _ANYONE))
            shares.setdefault((heard.router, str(heard.ingress)) if heard else _ANYONE, []).append(entropy)
        return shares

    def _verify(self, path: Path) -> Script[None]:
        for _ in range(2):
            yield [ping := self._ping(path)]
            if heard := self._arrival(ping):
                path.rtt = heard.rtt
                path.ok = sum(each.own_bit == self._bit for each in ping.heard) == 1  # or it duplicates
                return
        path.ok = False

    def _offer(self, entropies: list[int]) -> tlv.Multipath:
        return tlv.Multipath.of(self._base, _RANGE, entropies)

    def _query(self, branch: _Branch) -> Probe:
        mapping = tlv.Mapping(0, _ALL_ROUTERS, 0, multipath=self._offer(branch.entropies))
        tlvs: list[tlv.Tlv] = [tlv.Target(self._bitstring.having(self._bit)), mapping]
        ttl = len(branch.route) - 1
        return Probe(self._bitstring, ttl, branch.entropies[0], tlvs, lambda heard: self._is_end(heard, branch.route))

    def _ping(self, path: Path) -> Probe:
        target = tlv.Target(self._bitstring.having(self._bit))
        return Probe(self._bitstring, 255, path.entropy or 0, [target], lambda heard: heard.own_bit == self._bit)

    def _is_end(self, heard: Heard, route: Route) -> bool:
        """Other BFERs of a flow that lie on the way answer too."""
        *before, (last, _) = route
        if last in self._probing.forwarding.domain.routers:
            return heard.router == last
        return all(heard.router != router for router, _ in before)

    def _answer(self, query: Probe, route: Route) -> Heard | None:
        return next((heard for heard in query.heard if self._is_end(heard, route)), None)

    def _arrival(self, ping: Probe) -> Heard | None:
        return next((heard for heard in ping.heard if heard.code in REACHED and heard.own_bit == self._bit), None)
