"""Reads faults out of a traced tree, and says each in one sentence.

The tree is read from the root down. A copy that should not exist is blamed where it was made, and
what becomes of it further on is ignored, so that one fault is reported once.
"""

from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from ipaddress import ip_address
from typing import TypeAlias

from bierctl.domain.model import Domain
from bierctl.oam.tree import Hop, Tree, union
from bierctl.wire.bitstring import BfrId, into_sets
from bierctl.wire.echo import ReturnCode

_MOST_NAMED = 8
_Link: TypeAlias = tuple[object, ...]


class Kind(StrEnum):
    MISSING_ROUTE = "missing-route"
    BLACK_HOLE = "black-hole"
    WRONG_LABEL = "wrong-label"
    WRONG_MASK = "wrong-mask"
    DUPLICATE = "duplicate"
    LOOP = "loop"
    ECMP_MEMBER = "ecmp-member"
    NO_REPLY = "no-reply"
    TTL_TOO_LOW = "ttl-too-low"
    LOSSY_LINK = "lossy-link"
    LOSSY_REPLIES = "lossy-replies"
    MTU = "mtu"


@dataclass(frozen=True)
class Fault:
    kind: Kind
    router: str  # the router at fault, or the near end of the link
    next_hop: str | None
    bfr_ids: tuple[BfrId, ...]
    sentence: str  # a template, in which {router}, {next_hop}, {others} and {bfers} stand for names
    others: tuple[str, ...] = ()  # further routers that the evidence points at
    details: tuple[tuple[str, object], ...] = ()  # further keys of the report

    def report(self, domain: Domain, sub_domain: int) -> dict[str, object]:
        names = [domain.bfers[sub_domain][bfr_id].name for bfr_id in self.bfr_ids]
        message = self.sentence.format(
            router=self.router, next_hop=self.next_hop, others=listed(self.others), bfers=listed(names)
        )
        return {
            "kind": self.kind.value,
            "router": self.router,
            "next_hop": self.next_hop,
            "bfr_ids": list(self.bfr_ids),
            "message": message,
            **dict(self.details),
        }

    def on_one_member(self) -> "Fault":
        return replace(self, kind=Kind.ECMP_MEMBER, sentence=_ECMP_MEMBER)

    def on_some_paths(self) -> "Fault":
        return replace(self, sentence=self.sentence.replace("which cuts off", "so some entropies miss"))


_NO_ROUTE = "Missing route: {router} has no route to {bfers}."
_DEAD_LINK = (
    "Black hole: {router} forwards to {next_hop}, but nothing answers from there on; either {router} or its link "
    "to {next_hop} drops the copy, or {next_hop} is not running or has no way back, which cuts off {bfers}."
)
_DEAD_ROUTER = (
    "Black hole: {router} receives the packet, but nothing answers at or beyond its neighbours {others}; "
    "either {router} does not forward, or all those links are down, or there is no way back, which cuts off {bfers}."
)
_LOST_IN_SILENCE = (
    "Black hole: the packet passes {router}, which does not say where to, and nothing comes from {bfers}; "
    "either it is lost beyond {router}, or it arrives and is not answered."
)
_LOST_IN_STRETCH = (
    "Black hole: {router} forwards to {others}, which answers no OAM, and nothing answers beyond it; the fault is on "
    "the stretch from {router} through {others} to the next router that should answer, which cuts off {bfers}."
)
_MUTE_STRANGER = (
    "No reply: {router} forwards BIER but does not answer, and nothing comes from {bfers}, which may be that very "
    "router; if so, add this address to its `addresses`."
)
_TTL_TOO_LOW = "TTL too low: the flow's ttl runs out at {router}, short of {bfers}; raise it in the domain file."
_ECMP_MEMBER = (
    "Broken ECMP member: of the equal-cost next hops of {router}, {next_hop} is dead while another works; either "
    "{router} or its link to {next_hop} drops the copy, or {next_hop} is not running, so some entropies miss {bfers}."
)
_MUTE = (
    "No reply: {router} forwards BIER but does not answer; its agent is stopped, refuses us, or has no way back, "
    "or it is another vendor's router and lacks `oam = false`."
)
_WRONG_LABEL = (
    "Wrong label: the packet from {router} reaches {next_hop} under the label of no set or another set; either "
    "{router} sends the wrong one or {next_hop} has another label base, which cuts off {bfers}."
)
_BITS_LOST = (
    "Wrong forwarding mask: the control plane of {router} sends {bfers} to {next_hop}, but its data plane does not."
)
_SET_LOST = (
    "Wrong forwarding mask: the link from {router} to {next_hop} works, but not for {bfers}; either the data plane "
    "of {router} lacks them or {next_hop} does not know their set."
)
_BITS_ASTRAY = (
    "Wrong forwarding mask: the data plane of {router} sends {bfers} to {next_hop}, but its control plane does not."
)
_SECOND_COPY = (
    "Duplicate delivery: {router} sends an extra copy to {next_hop}, so every packet arrives twice at {bfers}."
)
_LINK_DOUBLES = (
    "Duplicate delivery: {next_hop} gets each packet more than once; either {router} or the link from it makes "
    "the extra copy, which also arrives at {bfers}."
)
_DOUBLED_UNSEEN = (
    "Duplicate delivery: packets arrive more than once at {bfers}; the copy is made at or before {router}."
)
_LOOP = (
    "Loop: {router} sends the packet for {bfers} back to {next_hop}, where it has been before; "
    "the route of either {router} or {others} is wrong."
)


def listed(names: Iterable[str]) -> str:
    shown = list(names)
    if len(shown) > _MOST_NAMED:
        shown[_MOST_NAMED - 1 :] = [f"{len(shown) - _MOST_NAMED + 1} more"]
    return " and ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)


def merged(faults: Iterable[Fault]) -> list[Fault]:
    """One fault for each place, however many sets or paths ran into it."""
    faults = list(faults)
    dead_routers = {fault.router: fault for fault in faults if fault.sentence is _DEAD_ROUTER}
    places: dict[tuple[object, ...], Fault] = {}
    for fault in faults:
        if (dead := dead_routers.get(fault.router)) and fault.kind == Kind.BLACK_HOLE and fault.next_hop in dead.others:
            fault = replace(dead, bfr_ids=fault.bfr_ids)
        stretch = fault.others if fault.sentence is _LOST_IN_STRETCH else ()
        first = places.setdefault(place := (fault.kind, fault.router, fault.next_hop, stretch), fault)
        places[place] = replace(first, bfr_ids=tuple(sorted({*first.bfr_ids, *fault.bfr_ids})))
    return list(places.values())


def diagnose(
    trees: Sequence[Tree], ttl: int, passed: Collection[Hop] = (), unheeded: Collection[BfrId] = ()
) -> list[Fault]:
    """The trees are those of one trace: what works in one set clears a link that seems dead in another.

    `ttl` is the one that the traced traffic starts with. `passed` are silent hops that are known to forward
    for others. `unheeded` are targets whose silence means nothing.
    """
    hops = [hop for tree in trees for hop in tree.root.subtree() if hop.promise]
    working = {_link_to(hop) for hop in hops if hop.answered}
    crossed = {_link_to(hop) for hop in hops if hop in passed or not (hop.answered or is_dead_end(hop))}
    readers = (_Reader(tree, working, crossed - working, unheeded) for tree in trees)
    return merged(fault for reader in readers for fault in reader.faults(ttl))


def is_dead_end(hop: Hop) -> bool:
    return not any(below.answered for below in hop.subtree())


def _link_to(hop: Hop) -> _Link:
    return hop.parent and hop.parent.router, hop.router, hop.promise and hop.promise.interface


def _is_address(name: str | None) -> bool:
    """A next hop that the domain does not know goes by its address."""
    try:
        return bool(ip_address(name or ""))
    except ValueError:
        return False


class _Reader:
    """`crossed` are the links to routers that forward and do not answer."""

    def __init__(self, tree: Tree, working: set[_Link], crossed: set[_Link], unheeded: Collection[BfrId]) -> None:
        self._tree, self._working_links, self._crossed_links = tree, working, crossed
        bitstring = tree.scope.bitstring
        sets = into_sets(bitstring.sub_domain, bitstring.bsl, unheeded)
        self._missing = tree.scope.targets & ~tree.reached & ~tree.alive
        self._missing &= ~union(each.bits for each in sets if each.si == bitstring.si)
        self._doubled = tree.duplicated  # and not yet explained

    def faults(self, ttl: int) -> Iterator[Fault]:
        pending = [(self._tree.root, self._tree.scope.targets)]
        while pending:
            hop, bits = pending.pop()
            yield from self._at(hop, bits)
            if hop.ttl == ttl:
                beyond = bits & ~hop.own_bit & ~hop.looped & (self._tree.reached | self._tree.alive)
                yield from self._fault(Kind.TTL_TOO_LOW, hop, None, beyond, _TTL_TOO_LOW)
            if hop.code != ReturnCode.SET_MISMATCH:
                onward = bits & ~hop.looped
                pending += [
                    (c, onward & c.bits & (-1 if c.promised is None else c.promised)) for c in hop.children[::-1]
                ]
        for hop in self._tree.root.subtree():
            if hop.parent and (bit := hop.own_bit & hop.bits & self._doubled):
                yield from self._fault(Kind.DUPLICATE, hop.parent, hop, bit, _DOUBLED_UNSEEN)

    def _at(self, hop: Hop, bits: int) -> Iterator[Fault]:
        """`bits` are the targets that rightly came this way."""
        parent = hop.parent
        yield from self._fault(Kind.MISSING_ROUTE, hop, None, hop.unrouted & bits, _NO_ROUTE)
        if parent and hop.code == ReturnCode.SET_MISMATCH:
            yield from self._fault(Kind.WRONG_LABEL, parent, hop, bits, _WRONG_LABEL)
            return
        if parent and hop.looped & bits:
            around = [up.router for up in hop.ancestors() if up.router]
            circle = tuple(around[1 : around.index(hop.router or "") + 1]) or (around[0],)
            yield from self._fault(Kind.LOOP, parent, hop, hop.looped & bits, _LOOP, circle)
        if parent and hop.copies > 1 and (doubled := bits & self._doubled):
            self._doubled &= ~doubled
            yield from self._fault(Kind.DUPLICATE, parent, hop, doubled, _LINK_DOUBLES)
        astray = yield from self._masks(hop, bits)
        yield from self._silences(hop, bits & ~astray & self._missing)

    def _masks(self, hop: Hop, bits: int) -> Generator[Fault, None, int]:
        """Compares what the children got with what they were promised. Returns the bits that went elsewhere."""
        compared = [(child, child.promised) for child in hop.children if child.answered and child.promised is not None]
        astray = 0
        for child, promised in compared:
            extra = child.bits & ~promised & bits
            astray |= extra
            doubled = extra & self._tree.duplicated
            self._doubled &= ~doubled
            yield from self._fault(Kind.DUPLICATE, hop, child, doubled, _SECOND_COPY)
            yield from self._fault(Kind.WRONG_MASK, hop, child, extra & ~doubled, _BITS_ASTRAY)
        for child, promised in compared:
            yield from self._fault(Kind.WRONG_MASK, hop, child, promised & ~child.bits & bits & ~astray, _BITS_LOST)
        self._missing &= ~astray
        return astray

    def _silences(self, hop: Hop, missing: int) -> Iterator[Fault]:
        """Missing BFERs whose trail ends at this hop, or on the links from it."""
        if not missing or self._is_unreached(hop):
            return
        dead = [child for child in hop.children if child.bits & missing and self._is_unreached(child)]
        links = []
        for child in (child for child in dead if child.promise):
            if _link_to(child) in self._working_links:
                yield from self._fault(Kind.WRONG_MASK, hop, child, missing & child.bits, _SET_LOST)
            elif child.foreign:
                beyond = (child.router or "",)
                yield from self._fault(Kind.BLACK_HOLE, hop, None, missing & child.bits, _LOST_IN_STRETCH, beyond)
            else:
                links.append(child)
        if len(links) > 1 and len(links) == len(hop.children):
            names = tuple(child.router or "" for child in links)
            yield from self._fault(Kind.BLACK_HOLE, hop, None, missing & hop.mapped, _DEAD_ROUTER, names)
        else:
            for child in links:
                yield from self._fault(Kind.BLACK_HOLE, hop, child, missing & child.bits, _DEAD_LINK)
        unseen = missing & union(child.bits for child in dead if not child.promise)
        if hop.router and not hop.answered:  # others came out beyond this silent router, and these did not
            unseen |= missing & ~union(below.bits for below in hop.subtree() if below.answered)
        mute = 0 if hop.answered else unseen & hop.own_bit
        yield from self._fault(Kind.NO_REPLY, hop, None, mute, _MUTE)
        if not hop.answered and unseen.bit_count() == 1 and _is_address(hop.router):
            mute = unseen
            yield from self._fault(Kind.NO_REPLY, hop, None, mute, _MUTE_STRANGER)
        yield from self._fault(Kind.BLACK_HOLE, hop, None, unseen & ~mute, _LOST_IN_SILENCE)
        self._missing &= ~unseen

    def _is_unreached(self, hop: Hop) -> bool:
        return is_dead_end(hop) and _link_to(hop) not in self._crossed_links

    def _fault(
        self, kind: Kind, at: Hop, to: Hop | None, bits: int, sentence: str, others: tuple[str, ...] = ()
    ) -> Iterator[Fault]:
        """Nothing, if no bit is affected. A nameless hop is stood in for by the last router before it."""
        if bits:
            router = next(hop.router for hop in (at, *at.ancestors()) if hop.router)
            bfr_ids = tuple(self._tree.scope.bitstring.having(bits).bfr_ids())
            yield Fault(kind, router, to.router if to else None, bfr_ids, sentence, others)
