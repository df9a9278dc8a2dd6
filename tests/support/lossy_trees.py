"""Random trees with random faults, and what `trace -c` makes of them.

To see the shares: python -m tests.support.lossy_trees [ROUNDS FIRST_SEED NUMBER_OF_TREES]
"""

import random
import sys
from collections import Counter
from typing import NamedTuple

from tests.support.sim import Sim

RATES = (0.01, 0.01, 0.02, 0.05, 0.2)


class Outcome(NamedTuple):
    planted: set  # (kind, from, to)
    named: set  # those that a sentence of the right kind names, exactly or as the stretch that holds them
    exact: set
    wrong: list  # sentences that point at nothing faulty


def plant(seed, most_routers=12):
    """One or two faulty links. Now and then there is also a rate limit, a silent router or one that gives no count."""
    rng = random.Random(seed)
    names = [f"r{n}" for n in range(rng.randint(3, most_routers))]
    parents = {names[n]: rng.choice(names[max(0, n - 4) : n]) for n in range(1, len(names))}
    inner = sorted(set(parents.values()) - {"r0"})
    bfers = [name for name in names if name not in inner or rng.random() < 0.4]
    foreign = rng.sample(inner, 1) if inner and rng.random() < 0.15 else []
    links = " ".join(f"{parent}-{child}" for child, parent in parents.items())
    sim = Sim(links, dict(zip(bfers, rng.sample(range(1, 80), len(bfers)), strict=True)), bsl=64, foreign=foreign)
    sim.random = rng
    planted = set()
    for child in rng.sample(names[1:], rng.choice([1, 1, 1, 2])):
        kind = rng.choice(["lossy-link"] * 4 + ["lossy-replies"] * 2 + ["mtu"])
        link = (child, parents[child]) if kind == "lossy-replies" else (parents[child], child)
        if kind != "mtu":
            sim.loss[link] = rng.choice(RATES)
        elif link[0] not in foreign and child not in foreign:
            sim.real_mtus[link] = rng.randint(600, 1499)
        else:
            continue
        planted.add((kind, *link))
    if rng.random() < 0.2:
        sim.rate_limits[rng.choice(names[1:])] = rng.choice([30, 60, 90])
    if rng.random() < 0.25:
        sim.uncounting = set(rng.sample(names[1:], rng.randint(1, len(names) - 1)))
    return sim, parents, planted


def links_meant(fault, parents):
    """Every link, in the direction of the fault, that its sentence holds in suspicion."""
    router, next_hop = fault["router"], fault["next_hop"]
    if fault["kind"] == "lossy-replies" and next_hop:
        return {(router, next_hop)}
    if next_hop is None and "most likely" in fault["message"]:
        return {
            link for child, parent in parents.items() if parent == router for link in ((parent, child), (child, parent))
        }
    up, at = [], next_hop or router
    while at in parents and (at != router or not next_hop):
        up.append((at, parents[at]))
        at = parents[at]
    down = {link[::-1] for link in up}
    return set(up) if next_hop is None else down | set(up) if "gives no count" in fault["message"] else down


def outcome(seed, rounds=200, most_routers=12):
    sim, parents, planted = plant(seed, most_routers)
    named, exact, wrong = set(), set(), []
    for fault in sim.survey(rounds=rounds)["faults"]:
        meant, either = links_meant(fault, parents), "gives no count" in fault["message"]
        hits = {
            each
            for each in planted
            if each[1:] in meant and (each[0] == fault["kind"] or (either and each[0] != "mtu"))
        }
        named |= hits
        exact |= {each for each in hits if each == (fault["kind"], fault["router"], fault["next_hop"])}
        wrong += [fault["message"]] * (not hits)
    return Outcome(planted, named, exact, wrong)


if __name__ == "__main__":
    rounds, first, trees = map(int, sys.argv[1:] or (1000, 90000, 200))
    totals = Counter()
    for seed in range(first, first + trees):
        found = outcome(seed, rounds)
        totals.update({key: len(value) for key, value in found._asdict().items()})
        if found.wrong or found.named != found.planted:
            print(f"seed {seed}: not named {found.planted - found.named}; wrong {found.wrong}")
    print(dict(totals))
