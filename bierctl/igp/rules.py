"""Between a Router and its advertisement, by the rules of RFC 8444 section 2."""

from collections import Counter
from collections.abc import Iterable
from ipaddress import IPv4Address
from itertools import pairwise

from bierctl.domain.fields import is_name
from bierctl.domain.limits import MAX_EDGE_PORTS, MAX_RELAYS
from bierctl.domain.model import Conflict, Domain, Router, SubDomain
from bierctl.wire.bier import FIRST_UNRESERVED_LABEL, MAX_LABEL
from bierctl.wire.bitstring import BSL_OF_CODE, CODE_OF_BSL
from bierctl.wire.ospf import Advertisement, Bier, Details, LabelRange
from bierctl.wire.tlv import Address

MAX_BODY = 1300  # ospfd aborts on an LSA beyond 1500 bytes, and one packet should hold it


class _Ignored(Exception):
    def __init__(self, kind: str, what: str) -> None:
        self.kind, self.what = kind, what


def advertisement_of(domain: Domain, router: Router, edge_addresses: Iterable[Address] = ()) -> Advertisement:
    """Its label ranges have room for every set to come, so that a new router elsewhere changes nothing here."""

    def bier(sub_domain: SubDomain) -> Bier:
        max_si = max(sub_domain.sets, domain.room_for_sets(router, sub_domain.id)) - 1
        labels = LabelRange(CODE_OF_BSL[sub_domain.bsl], router.label_base(sub_domain), max_si)
        return Bier(sub_domain.id, router.bfr_ids.get(sub_domain.id, 0), (labels,) if sub_domain.mpls else ())

    addresses = tuple(each for each in dict.fromkeys([*edge_addresses, *router.addresses]) if not each.is_link_local)
    details = Details(router.name, router.oam, router.relays, router.edge, addresses)
    found = Advertisement(IPv4Address(router.prefix), tuple(map(bier, domain.sub_domains.values())), details)
    while len(found.encode()) > MAX_BODY:
        if details.addresses:
            details = details._replace(addresses=details.addresses[: len(details.addresses) // 2])
        else:
            details = details._replace(edge=details.edge[:-1], relays=details.relays[: None if details.edge else -1])
        found = found._replace(details=details)
    return found


def name_of(advertisement: Advertisement) -> str:
    details = advertisement.details
    return details.name if details and is_name(details.name) else str(advertisement.prefix)


def label_of(advertisement: Advertisement) -> str:
    """How a warning names its router."""
    name, prefix = name_of(advertisement), str(advertisement.prefix)
    return name if name == prefix else f"{name} ({prefix})"


def router_of(advertisement: Advertisement, domain: Domain, us: str) -> tuple[Router | None, list[Conflict]]:
    """None if nothing in it can be used."""
    conflicts = []

    def report(ignored: _Ignored, where: str = "") -> None:
        message = f"{label_of(advertisement)} advertises {ignored.what}; {us} ignores it{where}"
        conflicts.append(Conflict(ignored.kind, message))

    try:
        _check_whole(advertisement)
    except _Ignored as ignored:
        report(ignored)
        return None, conflicts
    usable: dict[int, tuple[int, LabelRange | None]] = {}
    repeats = Counter(bier.sub_domain for bier in advertisement.biers)
    for id_, bier in {bier.sub_domain: bier for bier in advertisement.biers}.items():
        try:
            if repeats[id_] > 1:
                raise _Ignored("repeated_sub_domain", "a sub-domain more than once")
            usable[id_] = bier.bfr_id, _labels(bier, domain.sub_domains.get(id_), us)
        except _Ignored as ignored:
            report(ignored, f" in sub-domain {id_}")
    if not usable:
        return None, conflicts

    details = advertisement.details or Details()
    ranges = {id_: labels for id_, (_, labels) in usable.items() if labels}
    router = Router(
        name_of(advertisement),
        advertisement.prefix,
        {id_: bfr_id for id_, (bfr_id, _) in usable.items() if bfr_id},
        details.addresses,
        {id_: labels.first for id_, labels in ranges.items()},
        tuple(filter(is_name, details.edge))[:MAX_EDGE_PORTS],
        oam=details.oam,
        relays=tuple(filter(is_name, details.relays))[:MAX_RELAYS],
        labelled_sets=dict.fromkeys(domain.sub_domains.keys() - usable.keys(), 0)
        | {id_: labels.max_si + 1 for id_, labels in ranges.items()},
    )
    return router, conflicts


def _check_whole(advertisement: Advertisement) -> None:
    prefix = advertisement.prefix
    if advertisement.error:
        raise _Ignored("malformed", f"a malformed prefix, in which {advertisement.error}")
    if advertisement.length != 32 or prefix.packed[0] in (0, 127) or prefix.packed[0] >= 224 or prefix.is_link_local:
        raise _Ignored("prefix", f"BIER for {prefix}/{advertisement.length}, which is not one routable address")
    ranges = [each for bier in advertisement.biers for each in bier.labels if not _flaw(each)]
    for low, high in pairwise(sorted(ranges, key=lambda each: each.first)):
        if high.first <= low.first + low.max_si:
            raise _Ignored("label_range", f"the label ranges {_span(low)} and {_span(high)}, which overlap")


def _labels(bier: Bier, ours: SubDomain | None, us: str) -> LabelRange | None:
    """None in a sub-domain without MPLS, where all share their BIFT-ids."""
    if ours is None:
        raise _Ignored("sub_domain", f"a sub-domain that the file of {us} lacks")
    if bier.topology:
        raise _Ignored("topology", f"MT-ID {bier.topology}, where {us} has 0")
    if bier.bar or bier.ipa:
        raise _Ignored("algorithm", f"the algorithms BAR {bier.bar} and IPA {bier.ipa}, where {us} has 0 and 0")
    if bool(bier.labels) != ours.mpls:
        raise _Ignored("encapsulation", f"{'no' if ours.mpls else 'its'} MPLS labels, unlike {us}")
    if not ours.mpls:
        return None
    by_bsl = {BSL_OF_CODE.get(each.bsl_code): each for each in bier.labels}
    valid = [each.bsl_code for each in bier.labels if each.bsl_code in BSL_OF_CODE]
    if len(set(valid)) < len(valid):
        raise _Ignored("repeated_bsl", "a BSL more than once")
    if ours.bsl not in by_bsl:
        theirs = " and ".join(f"BSL {bsl}" if bsl else _flaw(each) for bsl, each in by_bsl.items())
        raise _Ignored("bsl", f"{theirs}, where {us} has BSL {ours.bsl}")
    if flaw := _flaw(by_bsl[ours.bsl]):
        raise _Ignored("label_range", flaw)
    return by_bsl[ours.bsl]


def _flaw(labels: LabelRange) -> str:
    if labels.bsl_code not in BSL_OF_CODE:
        return f"the undefined BSL code {labels.bsl_code}"
    if labels.first + labels.max_si > MAX_LABEL:
        return f"the labels {_span(labels)}, which go beyond 20 bits"
    return f"the labels {_span(labels)}, which include reserved ones" if labels.first < FIRST_UNRESERVED_LABEL else ""


def _span(labels: LabelRange) -> str:
    return f"{labels.first}-{labels.first + labels.max_si}"
