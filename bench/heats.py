"""Races a case against its yardsticks.

The machine's speed drifts, so a case is compared only with what ran right beside it: a heat is one short run of
each contender, in shuffled order, and every heat is run many times.
"""

import math
import random
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from bench import yardsticks
from bench.bed import Bed, Case
from bench.routers import Router, Shape, router
from bench.tools import Spread
from tests.support.builds import Build

ROUNDS = 100
_MOST_ATTEMPTS = 3
Yardstick = Callable[[Bed, Case], Case]


class Heat(NamedTuple):
    shape: Shape
    traffic: Callable[[Router], Case]
    beside: Mapping[str, Yardstick] = {"limit": yardsticks.bare}


class Result(NamedTuple):
    ours: Case
    times: dict[str, list[float]]  # by contender: nanoseconds per packet in each round, or NaN

    def costs(self, role: str) -> list[float]:
        floors = self.times.get("floor", [0.0] * len(self.times[role]))
        return [each - floor for each, floor in zip(self.times[role], floors, strict=True)]

    def cost(self, role: str = "ours") -> Spread:
        return Spread.of(self.costs(role))

    def share(self, role: str = "ours", of: str = "limit") -> Spread:
        return Spread.of(limit / each for limit, each in zip(self.costs(of), self.costs(role), strict=True))

    def excess(self, role: str = "ours", over: str = "limit") -> Spread:
        return Spread.of(each - other for each, other in zip(self.times[role], self.times[over], strict=True))

    def millions(self, role: str = "ours") -> float:
        """Packets a second, with nothing subtracted."""
        return 1000 / Spread.of(self.times[role]).median


HEADINGS = ["share of the limit", "Mpps", "limit, ns", "bierctl, ns"]


def cells(result: Result) -> list[str]:
    """Under HEADINGS."""
    millions, cost = f"{result.millions():.2f}", f"{result.cost().median:,.0f}"
    if "limit" not in result.times:
        return ["", millions, "", cost]
    return [f"**{result.share():.2f}**", millions, f"{result.cost('limit').median:,.0f}", cost]


def line_up(bed: Bed, heats: Mapping[str, Heat], rivals: Mapping[str, Build] = {}) -> dict[str, dict[str, Case]]:
    """The contenders of each heat, once every router has made the devmaps that its traffic needs."""
    lined: dict[str, dict[str, Case]] = {}
    for name, heat in heats.items():
        routers = {role: router(bed, build, heat.shape) for role, build in {"ours": Build(), **rivals}.items()}
        lined[name] = cases = {role: heat.traffic(each) for role, each in routers.items()}
        cases |= {role: make(bed, cases["ours"]) for role, make in heat.beside.items()}
        if not cases["ours"].datagrams:
            cases["floor"] = yardsticks.floor(bed, cases["ours"])
    everyone = [*bed.primers, *(each for cases in lined.values() for each in cases.values())]

    give_up = time.monotonic() + 30
    while True:
        before = _by_tc(everyone)
        bed.race(everyone)
        if not (slow := {name for name, _ in _by_tc(everyone).items() - before.items()}):
            break
        heats_there = [name for name, cases in lined.items() if any(each.node.name in slow for each in cases.values())]
        assert time.monotonic() < give_up, f"the router of {', '.join(heats_there)} keeps to the tc path"
    return lined


def race(bed: Bed, lined: Mapping[str, Mapping[str, Case]], rounds: int = ROUNDS) -> dict[str, Result]:
    """Runs that were preempted are left out, and a heat that is left with too few rounds is run again."""
    rng, ours = random.Random(0), [cases["ours"] for cases in lined.values()]
    times: dict[str, dict[str, list[float]]] = {name: defaultdict(list) for name in lined}
    before, short = _by_tc(ours), list(lined)
    for _ in range(_MOST_ATTEMPTS):
        heats = [[(name, role) for role in lined[name]] for name in short]
        order = [runner for _ in range(rounds) for heat in heats for runner in rng.sample(heat, len(heat))]
        for (name, role), nanoseconds in zip(order, bed.race([lined[name][role] for name, role in order]), strict=True):
            times[name][role].append(nanoseconds)
        assert _by_tc(ours) == before, "packets that XDP should have forwarded took the tc path"
        undisturbed = {name: sum(min(runs) > 0 for runs in zip(*times[name].values(), strict=True)) for name in short}
        if not (short := [name for name in short if undisturbed[name] < max(2, rounds / 5)]):
            break
    if short := [name for name in short if undisturbed[name] < min(5, rounds)]:
        print(f"warning: the machine is busy, so preempted runs count in {', '.join(short)}", file=sys.stderr)

    def kept(name: str, runs: list[float]) -> list[float]:
        return [abs(each) if each > 0 or name in short else math.nan for each in runs]

    return {
        name: Result(cases["ours"], {role: kept(name, runs) for role, runs in times[name].items()})
        for name, cases in lined.items()
    }


def run(heats: Mapping[str, Heat], rounds: int = ROUNDS) -> dict[str, Result]:
    with Bed() as bed:
        return race(bed, line_up(bed, heats), rounds)


def _by_tc(cases: Iterable[Case]) -> dict[str, int]:
    nodes = {each.node for each in cases if each.expects_xdp}
    return {node.name: node.counters()["forwarded_by"]["tc"] for node in nodes}
