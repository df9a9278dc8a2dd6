"""Targets as people name them: a router's name, a BFR-id, a range, a prefix, a comma list, or all."""

import ipaddress
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from bierctl.domain.fields import nearest, shown
from bierctl.domain.model import Domain, Flow, Monitor, Router
from bierctl.errors import BierctlError
from bierctl.wire.bitstring import MAX_BFR_ID, BfrId

_SPAN = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")
_Stream = TypeVar("_Stream", bound=Flow | Monitor)


def resolve_targets(domain: Domain, sub_domain: int, words: Iterable[str], sender: Router) -> list[BfrId]:
    found: set[BfrId] = set()
    for word in dict.fromkeys(words):
        whole = word.casefold() in domain.by_folded_name
        for part in [word] if whole else {part.strip() for part in word.split(",")} - {""} or [word]:
            found.update(resolve_target(domain, sub_domain, part, sender))
    return sorted(found)


def resolve_target(domain: Domain, sub_domain: int, word: str, sender: Router | None) -> list[BfrId]:
    """A name wins over every other reading. `all` leaves out the sender."""
    if found := _matching(domain, sub_domain, word, sender):
        return found
    where = "`bierctl show routers`" if domain.ospf else "the domain file"
    if router := _named(domain, word):
        raise BierctlError(
            f"{router.name!r} has no bfr-id in sub-domain {sub_domain}; name a BFER behind it, or give it one"
        )
    if is_plain_name(word):
        hint = nearest(word, domain.routers) or f"; give a name, BFR-id, range or prefix from {where}"
        raise BierctlError(f"unknown router {shown(word)}{hint}")
    raise BierctlError(f"{shown(word)} matches no BFER of sub-domain {sub_domain}; see bfr-id and prefix in {where}")


def known_bfers(domain: Domain, stream: Flow | Monitor) -> set[BfrId]:
    """Those that it wants, of the routers that the domain has now."""
    sub_domain, sender = stream.treatment.sub_domain, domain.by_folded_name.get(stream.bfir.casefold())
    found = {item for item in stream.wanted if isinstance(item, int) and item in domain.bfers[sub_domain]}
    return found.union(
        *(_matching(domain, sub_domain, item, sender) for item in stream.wanted if isinstance(item, str))
    )


def with_known_bfers(domain: Domain, stream: _Stream) -> _Stream:
    """A monitor also watches each BFR-id that it names singly, whoever has it, once there is a label for its set."""
    bfers, sender = known_bfers(domain, stream), domain.by_folded_name.get(stream.bfir.casefold())
    if isinstance(stream, Monitor):
        sub_domain = domain.sub_domains[stream.treatment.sub_domain]
        bfers.update(
            item for item in stream.wanted if isinstance(item, int) and item <= sub_domain.sets * sub_domain.bsl
        )
    return replace(stream, bfir=sender.name if sender else stream.bfir, bfers=tuple(sorted(bfers)))


def is_plain_name(word: str) -> bool:
    """Whether it can be read only as a name."""
    return word.lower() != "all" and not _SPAN.fullmatch(word) and not network_of(word)


def _matching(domain: Domain, sub_domain: int, word: str, sender: Router | None) -> list[BfrId]:
    bfers = domain.bfers[sub_domain]
    if router := _named(domain, word):
        return [router.bfr_ids[sub_domain]] if sub_domain in router.bfr_ids else []
    if word.lower() == "all":
        return [bfr_id for bfr_id, bfer in bfers.items() if bfer is not sender]
    if (span := span_of(word)) is not None:
        return [n for n in span if n in bfers] if len(span) < len(bfers) else sorted(n for n in bfers if n in span)
    network = network_of(word)
    return [bfr_id for bfr_id, bfer in bfers.items() if bfer.prefix in network] if network else []


def _named(domain: Domain, word: str) -> Router | None:
    return domain.by_folded_name.get(word.casefold()) or _owner(domain, word)


def span_of(word: str) -> range | None:
    match = _SPAN.fullmatch(word)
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
