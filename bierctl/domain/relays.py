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
    known, us = domain.by_folded_name, router.name.casefold()
    names = _folded(relays)
    if us in names:
        return Aim((), True)
    tops: list[Router] = []
    seen: set[str] = set()
    while level := [known[name] for name in sorted(names - seen) if name in known]:
        if below := tuple(each for each in level if us in _folded(each.relays)):
            return Aim(below, True)
        tops += [each for each in level if not domain.relays_of(each)]
        seen |= names
        names = {name for each in level for name in _folded(each.relays)}
    return Aim(tuple(tops), False)


def relay_choices(domain: Domain, router: Router) -> set[tuple[str, ...]]:
    """Each group of equal-cost relays that `router` aims at, whether they answer or not."""
    chains = {each.relays for each in domain.routers.values() if each.bfr_ids and each is not router}
    aims = (aim_for(domain, router, chain) for chain in chains if domain.tunnels.enabled)
    return {tuple(relay.name for relay in aim.relays) for aim in aims if aim.relays}


def circle_through(domain: Domain, router: Router) -> list[str]:
    """The names on a chain that leads from `router` back to it, if there is one. Only learned relays can form it."""
    chains, seen = [[router]], set[str]()
    for chain in chains:
        for relay in domain.relays_of(chain[-1]):
            if relay.name == router.name:
                return [each.name for each in (*chain, relay)]
            if relay.name not in seen:
                seen.add(relay.name)
                chains.append([*chain, relay])
    return []


def _folded(names: tuple[str, ...]) -> set[str]:
    return {name.casefold() for name in names}
