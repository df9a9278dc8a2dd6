"""Whom a router aims at, for a BFER whose copies are made by relays.

A BFER's chain is itself, its relays, their relays, and so on. A router off the chain aims at its top, and one on it
at the members just below itself. Relays can be learned, so a name may be unknown and a chain may be a circle.
"""

from typing import NamedTuple

from bierctl.domain.model import Domain, Router


class Aim(NamedTuple):
    relays: tuple[Router, ...]  # of equal cost. With none, the aim is the BFER itself.
    on_chain: bool


def aim_for(domain: Domain, router: Router, relays: tuple[str, ...]) -> Aim:
    """`relays` are the BFER's own. The nearest members below us count, so each step gets closer to the BFER."""
    if router.name in relays:
        return Aim((), True)
    tops: list[Router] = []
    seen: set[str] = set()
    names = set(relays)
    while level := [domain.routers[name] for name in sorted(names - seen) if name in domain.routers]:
        if below := tuple(each for each in level if router.name in each.relays):
            return Aim(below, True)
        tops += [each for each in level if not any(name in domain.routers for name in each.relays)]
        seen |= names
        names = {name for each in level for name in each.relays}
    return Aim(tuple(tops), False)


def relay_choices(domain: Domain, router: Router) -> set[tuple[str, ...]]:
    """Each group of equal-cost relays that `router` aims at, whether they answer or not."""
    chains = {each.relays for each in domain.routers.values() if each.bfr_ids and each is not router}
    aims = (aim_for(domain, router, chain) for chain in chains if domain.tunnels.enabled)
    return {tuple(relay.name for relay in aim.relays) for aim in aims if aim.relays}
