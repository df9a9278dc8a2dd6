"""Targets as people name them: a router's name, a BFR-id, a range, a prefix, a comma list, or all."""

import ipaddress
import re
from collections.abc import Iterable

from bierctl.domain.fields import nearest, shown
from bierctl.domain.model import Domain, Router
from bierctl.errors import BierctlError
from bierctl.wire.bitstring import MAX_BFR_ID, BfrId


def resolve_targets(domain: Domain, sub_domain: int, words: Iterable[str], sender: Router) -> list[BfrId]:
    found: set[BfrId] = set()
    for word in dict.fromkeys(words):
        whole = word.casefold() in domain.by_folded_name
        for part in [word] if whole else {part.strip() for part in word.split(",")} - {""} or [word]:
            found.update(resolve_target(domain, sub_domain, part, sender))
    return sorted(found)


def resolve_target(domain: Domain, sub_domain: int, word: str, sender: Router | None) -> list[BfrId]:
    """A name wins over every other reading. `all` leaves out the sender."""
    bfers = domain.bfers[sub_domain]
    router = domain.by_folded_name.get(word.casefold()) or _owner(domain, word)
    if router:
        if sub_domain not in router.bfr_ids:
            raise BierctlError(
                f"{router.name!r} has no bfr-id in sub-domain {sub_domain}; name a BFER behind it, or give it one"
            )
        return [router.bfr_ids[sub_domain]]
    if word.lower() == "all":
        found = [bfr_id for bfr_id, bfer in bfers.items() if bfer is not sender]
    elif (span := span_of(word)) is not None:
        found = [bfr_id for bfr_id in span if bfr_id in bfers]
    elif network := network_of(word):
        found = [bfr_id for bfr_id, bfer in bfers.items() if bfer.prefix in network]
    else:
        hint = nearest(word, domain.routers) or "; give a name, BFR-id, range or prefix from the domain file"
        raise BierctlError(f"unknown router {shown(word)}{hint}")
    if not found:
        raise BierctlError(
            f"{shown(word)} matches no BFER of sub-domain {sub_domain}; see bfr-id and prefix in the domain file"
        )
    return found


def span_of(word: str) -> range | None:
    match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word)
    if match and match[2] and int(match[2]) < int(match[1]):
        raise BierctlError(f"the range {word} runs backwards; write {match[2]}-{match[1]}")
    return range(int(match[1]), min(int(match[2] or match[1]), MAX_BFR_ID) + 1) if match else None


def network_of(word: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    try:
        return ipaddress.ip_network(word, strict=False) if "." in word or ":" in word else None
    except ValueError:
        return None


def _owner(domain: Domain, word: str) -> Router | None:
    network = network_of(word)
    return domain.owner(network.network_address) if network and network.num_addresses == 1 else None
