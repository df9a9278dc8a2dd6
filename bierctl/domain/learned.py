"""The one way in for what routing protocols say of other routers.

A source gives a Router for each BFR-prefix that it knows, and None for one that has gone. The Directory merges these
with the file, which wins, and settles what two routers both claim. Only the routers that a change touches are looked
at again, and the new Domain inherits the indexes of the last.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from bierctl.domain.model import Conflict, Domain, Flow, Monitor, Router
from bierctl.domain.targets import is_plain_name, known_bfers, with_known_bfers
from bierctl.wire.bitstring import BfrId
from bierctl.wire.tlv import Address

_Claim: TypeAlias = tuple[int, BfrId] | str | Address  # a BFR-id in a sub-domain, a folded name, or an address


class Change(NamedTuple):
    """Of one prefix. The name may differ."""

    before: Router | None
    after: Router | None


class Directory:
    def __init__(self, file: Domain, router: Router) -> None:
        self.domain = self._file = file
        self._router = router
        self._room = {id_: file.room_for_sets(router, id_) for id_ in file.sub_domains}
        self._said: dict[Address, dict[str, Router]] = {}  # by source
        self._claims: dict[_Claim, dict[Address, None]] = {}  # in order of arrival
        self._merged: dict[Address, Router] = {}

    def refiled(self, file: Domain, router: Router) -> "Directory":
        """For another file, with all that was learned. This one stays as it is."""
        directory = Directory(file, router)
        if file.ospf:
            for source in sorted({source for said in self._said.values() for source in said}):
                directory.learn(source, {prefix: said[source] for prefix, said in self._said.items() if source in said})
        return directory

    def learn(self, source: str, routers: Mapping[Address, Router | None]) -> list[Change]:
        changes, conflicts = [], dict(self.domain.conflicts)
        for prefix in self._record(source, routers):
            filed, found = self._filed(prefix), list[Conflict]()
            before = self._merged.pop(prefix, filed)
            after = self._merge(prefix, filed, found) if prefix in self._said else filed
            if after == before:
                after = before
            else:
                changes.append(Change(before, after))
            if after and after is not filed:
                self._merged[prefix] = after
            conflicts.pop(prefix, None)
            if found:
                conflicts[prefix] = tuple(found)
        if changes or conflicts != self.domain.conflicts:
            self.domain = _with_streams(_with_routers(self.domain, changes, conflicts), self.domain, changes)
        return changes

    def _filed(self, prefix: Address) -> Router | None:
        owner = self._file.owner(prefix)
        return owner if owner and owner.prefix == prefix else None

    def _heard(self, prefix: Address) -> tuple[str, Router]:
        said = self._said[prefix]
        return (source := min(said)), said[source]

    def _claimed_by(self, prefix: Address) -> set[_Claim]:
        if prefix not in self._said:
            return set()
        heard, filed = self._heard(prefix)[1], self._filed(prefix)
        claims: set[_Claim] = {prefix, *heard.addresses}
        claims.update(claim for claim in heard.bfr_ids.items() if not filed or claim[0] not in filed.bfr_ids)
        return claims if filed else claims | {heard.name.casefold()}

    def _record(self, source: str, routers: Mapping[Address, Router | None]) -> dict[Address, None]:
        """Returns the prefixes that it touches: these, and their rivals."""
        touched: dict[Address, None] = {}
        contested: set[_Claim] = set()
        for prefix, router in routers.items():
            if prefix == self._router.prefix:
                continue
            touched[prefix], before = None, self._claimed_by(prefix)
            said = self._said.setdefault(prefix, {})
            said.pop(source, None)
            if router:
                said[source] = router
            elif not said:
                del self._said[prefix]
            after = self._claimed_by(prefix)
            for claim in before - after:
                del self._claims[claim][prefix]
                if not self._claims[claim]:
                    del self._claims[claim]
            for claim in after - before:
                self._claims.setdefault(claim, {})[prefix] = None
            contested |= before ^ after
        for claim in contested:
            touched.update(self._claims.get(claim, ()))
        return touched

    def _merge(self, prefix: Address, filed: Router | None, found: list[Conflict]) -> Router | None:
        source, heard = self._heard(prefix)
        if not filed and (owner := self._file.owner(prefix)):
            found.append(Conflict("file", f"{_both(heard)} is ignored: the file gives that address to {_both(owner)}"))
            return None
        router = filed or Router(self._name(heard, found), prefix, oam=heard.oam)
        if not filed and router.name.casefold() in self._file.by_folded_name:
            return None
        if filed:
            found += _disagreements(self._router, filed, heard)
        ids = {id_: bfr_id for id_, bfr_id in heard.bfr_ids.items() if id_ in self._room and id_ not in router.bfr_ids}
        learned = self._room.keys() - router.label_bases.keys()
        return replace(
            router,
            bfr_ids=router.bfr_ids | {id_: n for id_, n in ids.items() if self._is_free(router, id_, n, found)},
            addresses=(*router.addresses, *(each for each in heard.addresses if self._may_have(prefix, each))),
            label_bases=router.label_bases | {id_: n for id_, n in heard.label_bases.items() if id_ in learned},
            labelled_sets={
                id_: n for id_, n in heard.labelled_sets.items() if id_ in learned and (n or id_ not in router.bfr_ids)
            },
            edge=router.edge or heard.edge,
            oam=router.oam if router.states_oam else heard.oam,
            relays=router.relays or heard.relays,
            learned_from=source,
        )

    def _name(self, heard: Router, found: list[Conflict]) -> str:
        """The first to claim a name keeps it."""
        folded, spare = heard.name.casefold(), str(heard.prefix)
        rival = self._file.by_folded_name.get(folded)
        first = rival.prefix if rival else next(iter(self._claims[folded]))
        if heard.name != spare and not is_plain_name(heard.name):
            cause = f"which {self._router.name} would read as other routers"
        elif first != heard.prefix and (rival or heard.name != spare):
            cause = f"as {first} does"
        else:
            return heard.name
        found.append(Conflict("name", f"{spare} calls itself {heard.name!r}, {cause}; rename it"))
        return spare

    def _is_free(self, router: Router, sub_domain: int, bfr_id: BfrId, found: list[Conflict]) -> bool:
        """RFC 8279 section 5: a BFR-id that two prefixes claim is used for neither."""
        what = f"BFR-id {bfr_id} in sub-domain {sub_domain}"
        rival = next((prefix for prefix in self._claims[sub_domain, bfr_id] if prefix != router.prefix), None)
        if owner := self._file.bfers[sub_domain].get(bfr_id):
            message = f"{_both(router)} advertises {what}, which the file gives to {_both(owner)}; the file wins"
            found.append(Conflict("duplicate_bfr_id", message))
        elif rival:
            other = self._filed(rival) or self._heard(rival)[1]
            one, two = sorted(map(_both, (self._filed(router.prefix) or self._heard(router.prefix)[1], other)))
            found.append(Conflict("duplicate_bfr_id", f"{one} and {two} both advertise {what}, so neither has it"))
        elif (si := (bfr_id - 1) // self._file.sub_domains[sub_domain].bsl) >= self._room[sub_domain]:
            message = f"{_both(router)} advertises {what}, and {self._router.name} has no free label for set {si}"
            found.append(Conflict("no_label", message))
        else:
            return True
        return False

    def _may_have(self, prefix: Address, address: Address) -> bool:
        is_taken = address in self._file.owners or address in self._said
        return not is_taken and next(iter(self._claims[address])) == prefix


def _both(router: Router) -> str:
    return router.name if router.name == str(router.prefix) else f"{router.name} ({router.prefix})"


def _disagreements(us: Router, filed: Router, heard: Router) -> Iterator[Conflict]:
    facts = ("BFR-id", filed.bfr_ids, heard.bfr_ids), ("label base", filed.label_bases, heard.label_bases)
    for fact, ours, theirs in facts:
        for id_ in sorted(ours.keys() & theirs.keys()):
            if ours[id_] != theirs[id_]:
                said = f"{_both(filed)} advertises {fact} {theirs[id_]} in sub-domain {id_}"
                yield Conflict("file", f"{said}, and the file of {us.name} says {ours[id_]}; the file wins")


def _with_routers(old: Domain, changes: list[Change], conflicts: dict[Address, tuple[Conflict, ...]]) -> Domain:
    routers, folded, owners = dict(old.routers), dict(old.by_folded_name), dict(old.owners)
    bfers = {id_: dict(index) for id_, index in old.bfers.items()}
    ids: set[BfrId] = set()
    for router in filter(None, (change.before for change in changes)):
        del routers[router.name], folded[router.name.casefold()]
        ids.update(router.bfr_ids.values())
        for id_, bfr_id in router.bfr_ids.items():
            del bfers[id_][bfr_id]
        for address in {router.prefix, *router.addresses}:
            if others := [owner for owner in owners.pop(address) if owner is not router]:
                owners[address] = others
    sub_domains = old.sub_domains
    for router in filter(None, (change.after for change in changes)):
        routers[router.name] = folded[router.name.casefold()] = router
        ids.update(router.bfr_ids.values())
        for id_, bfr_id in router.bfr_ids.items():
            bfers[id_][bfr_id] = router
            if (sets := (bfr_id - 1) // sub_domains[id_].bsl + 1) > sub_domains[id_].sets:
                sub_domains = sub_domains | {id_: replace(sub_domains[id_], sets=sets)}
        for address in {router.prefix, *router.addresses}:
            owners[address] = [*owners.get(address, ()), router]

    senders = bytearray(old.oam_senders.to_bytes(65536 // 8, "little"))
    for bfr_id in ids:
        allowed = any(old.oam.allows(index[bfr_id]) for index in bfers.values() if bfr_id in index)
        senders[bfr_id // 8] = senders[bfr_id // 8] & ~(1 << bfr_id % 8) | allowed << bfr_id % 8
    came_or_went = {router.prefix.packed for change in changes if not all(change) for router in change if router}
    new = replace(old, sub_domains=sub_domains, routers=routers, conflicts=conflicts)
    vars(new).update(
        bfers=bfers,
        owners=owners,
        by_folded_name=folded,
        oam_senders=int.from_bytes(senders, "little"),
        prefixes=old.prefixes ^ came_or_went if came_or_went else old.prefixes,
    )
    return new


def _with_streams(domain: Domain, old: Domain, changes: list[Change]) -> Domain:
    """Flows and monitors follow their routers. `domain` is new, and has the streams of `old`."""

    def identity(router: Router | None) -> object:
        return router and (router.name, router.bfr_ids)

    moved = [change for change in changes if identity(change.before) != identity(change.after)]
    if not moved:
        return domain
    sides = [
        Domain(domain.sub_domains, {router.name: router for router in side if router})
        for side in zip(*moved, strict=True)
    ]
    has_grown = domain.sub_domains is not old.sub_domains

    def is_touched(stream: Flow | Monitor) -> bool:
        return has_grown or any(
            stream.bfir.casefold() in side.by_folded_name or known_bfers(side, stream) for side in sides
        )

    streams: list[Flow | Monitor] = [*old.flows.values(), *old.monitors.values(), *old.waiting]
    new = domain.with_streams([_following(each, domain, sides[0]) if is_touched(each) else each for each in streams])
    vars(new).update({name: value for name, value in vars(domain).items() if name not in vars(new)})
    return new


def _following(stream: Flow | Monitor, domain: Domain, former: Domain) -> Flow | Monitor:
    """A monitor keeps a BFER that has gone, as it is there to say so."""
    new = with_known_bfers(domain, stream)
    if isinstance(stream, Monitor):
        sub_domain = stream.treatment.sub_domain

        def is_missed(bfr_id: BfrId) -> bool:
            was = former.bfers[sub_domain].get(bfr_id)
            now = was and domain.owner(was.prefix)
            is_renumbered = now is not None and sub_domain in now.bfr_ids
            return bfr_id not in domain.bfers[sub_domain] and not is_renumbered and (was is None or was.oam)

        new = replace(new, bfers=tuple(sorted({*new.bfers, *filter(is_missed, stream.bfers)})))
    return stream if new == stream else new
