"""What `show routers` and `status` say of a domain whose routers may be learned."""

from collections.abc import Collection, Iterator, Mapping
from ipaddress import IPv4Address
from typing import Any

from bierctl.domain.bift import Forwarding
from bierctl.domain.model import Conflict, Domain, Flow, Monitor, Router
from bierctl.domain.relays import circle_through
from bierctl.domain.targets import is_plain_name
from bierctl.igp.learner import Used

KINDS = (
    *("malformed", "prefix", "duplicate_prefix", "shadowed"),
    *("sub_domain", "repeated_sub_domain", "topology", "algorithm", "encapsulation"),
    *("bsl", "repeated_bsl", "label_range", "short_label_range"),
    *("duplicate_bfr_id", "no_label", "name", "file"),
)


def routers(
    domain: Domain, file: Domain, us: Router, used: Mapping[int, Used], held: Collection[int]
) -> list[dict[str, Any]]:
    def row(router: Router) -> dict[str, Any]:
        filed, learned = file.routers.get(router.name), router.learned_from
        use = used.get(int(router.prefix)) if learned else None

        def source(is_filed: object, is_known: object) -> str:
            return "file" if is_filed else learned if is_known and learned else "default"

        return {
            "name": router.name,
            "prefix": str(router.prefix),
            "self": router is us,
            "source": "+".join(filter(None, ["file" if filed else "", learned])),
            "oam": router.oam,
            "relays": list(router.relays),
            "addresses": [str(address) for address in router.addresses],
            "router_id": use and str(IPv4Address(use.advertiser)),
            "held": use is not None and int(router.prefix) in held,
            "sources": {
                "name": source(filed, router.name != str(router.prefix)),
                "oam": source(filed and filed.states_oam, True),
            },
            "sub_domains": [
                {
                    "id": id_,
                    "bfr_id": router.bfr_ids.get(id_),
                    "label_base": router.label_base(sub_domain),
                    "labels": router.labelled_sets.get(id_),
                    "sources": {
                        "bfr_id": source(filed and id_ in filed.bfr_ids, id_ in router.bfr_ids),
                        "label_base": source(filed and id_ in filed.label_bases, id_ in router.label_bases),
                    },
                }
                for id_, sub_domain in domain.sub_domains.items()
                if router.has_label(id_, 0)
            ],
        }

    return [row(each) for each in sorted(domain.routers.values(), key=lambda r: (r.prefix.version, r.prefix.packed))]


def short_ranges(forwarding: Forwarding) -> Iterator[Conflict]:
    """Of neighbours only, as only their labels are used."""
    for router in (neighbor.router for neighbor in forwarding.neighbors.values() if neighbor.router):
        for id_, sets in router.labelled_sets.items():
            if 0 < sets < forwarding.domain.sub_domains[id_].sets:
                said = f"{router.name} advertises no label beyond set {sets - 1} of sub-domain {id_}"
                yield Conflict("short_label_range", f"{said}, so {forwarding.router.name} sends it no later set")


def unmet(domain: Domain, us: Router) -> Iterator[str]:
    """What this router's flows, monitors and relays name, and nobody advertises. A typing error shows only so."""
    streams: list[Flow | Monitor] = [*domain.flows.values(), *domain.monitors.values(), *domain.waiting]
    for stream in streams if domain.ospf else ():
        what, sub_domain = f"{type(stream).__name__.lower()} {stream.name}", stream.treatment.sub_domain

        def is_known(item: int | str, sub_domain: int = sub_domain) -> bool:
            if isinstance(item, int):
                return item in domain.bfers[sub_domain]
            named = domain.by_folded_name.get(item.casefold())
            return sub_domain in named.bfr_ids if named else not is_plain_name(item)

        if not domain.can_send(stream):
            yield f"{what} comes from {stream.bfir!r}, and no such BFIR is known in sub-domain {sub_domain}"
        elif stream.bfir != us.name:
            continue
        elif missing := [repr(item) for item in stream.wanted if not is_known(item)]:
            yield f"{what} goes to {', '.join(missing[:8])}, which nobody advertises in sub-domain {sub_domain}"
        elif not stream.bfers:
            yield f"{what} has no BFER, as nobody advertises one that it goes to"
    for name in us.relays:
        if name.casefold() not in domain.by_folded_name:
            yield f"nobody advertises the relay {name!r}"
    if circle := circle_through(domain, us):  # no one file shows it
        yield f"relays form a circle: {' -> '.join(circle)}"
