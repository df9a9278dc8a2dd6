"""Adds up the blocks of a measurement, and says in words where the packets went."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bierctl.oam.blocks import Block, Drops, Link, Receiver
from bierctl.oam.diagnosis import listed
from bierctl.oam.marking import Marker
from bierctl.oam.tree import union
from bierctl.wire.bitstring import BfrId, positions

_OVERTIME = 5.0  # seconds, for a window in which every block was void
_LONGEST_RESTART = 5.0  # seconds; a longer silence stays a fault after it has ended
_MOST_REASONS = 8
_MOST_LINKS_NAMED = 4  # of one router, each in a sentence of its own
_UNCOUNTED = {
    "no-oam": "marked oam = false",
    "no-count": "answering, but without counts",
    "refused": "out of leases for this BFIR",
}


class _Silence(NamedTuple):
    seconds: float
    receiver: Receiver


class Ledger:
    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self.packets, self.seconds = 0, 0.0
        self.void_seconds = 0.0
        self.links: dict[tuple[str, str], Link] = {}  # `bfers` are those that were behind it when it lost packets
        self.routers: dict[str, Drops] = defaultdict(Drops)
        self.missed: Counter[BfrId] = Counter()
        self.receivers: dict[BfrId, Receiver] = {}  # former ones too
        self.latest = Block(0, 0.0)
        self._voids: dict[str, None] = {}
        self._silent_now: dict[BfrId, _Silence] = {}
        self._longest: dict[BfrId, _Silence] = {}
        for block in blocks:
            self.add(block)

    @classmethod
    def side_by_side(cls, ledgers: Sequence["Ledger"]) -> "Ledger":
        """The sum of several flows that were measured at the same time."""
        total = cls(
            Block(0, 0.0, each.links, each.receivers, None, each.packets, each.routers, each.missed) for each in ledgers
        )
        total.latest, total._silent_now, total._longest = Block(0, 0.0), {}, {}
        for each in ledgers:
            total.seconds = max(total.seconds, each.seconds)
            total.void_seconds = max(total.void_seconds, each.void_seconds)
            total._voids |= each._voids
            total._silent_now |= each._silent_now
            total._longest |= each._longest
            total.latest.links |= each.latest.links
            for bfr_id, receiver in each.latest.receivers.items():
                if bfr_id not in total.latest.receivers or receiver.state != "counted":
                    total.latest.receivers[bfr_id] = receiver
        return total

    def add(self, block: Block) -> None:
        self.latest = block
        self.receivers |= block.receivers
        self._note_silences(block)
        for ends, link in block.links.items():
            was = self.links.get(ends, Link())
            affected = was.bfers | (link.bfers if link.received < link.sent else 0)
            sent, received = was.sent + link.sent, was.received + link.received
            self.links[ends] = replace(link, bfers=affected, sent=sent, received=received)
        if block.void:
            self.void_seconds += block.seconds
            if len(self._voids) < _MOST_REASONS:
                self._voids[block.void] = None
            return
        self.packets += block.packets
        self.seconds += block.seconds
        self.missed.update(block.missed)
        for router, drops in block.routers.items():
            total = self.routers[router]
            total.lost += drops.lost
            total.bfers |= drops.bfers
            total.reasons += drops.reasons

    def _note_silences(self, block: Block) -> None:
        self._silent_now = {
            bfr_id: _Silence(self._silent_now.get(bfr_id, (0.0,))[0] + block.seconds, receiver)
            for bfr_id, receiver in block.receivers.items()
            if receiver.state == "silent"
        }
        for bfr_id, silence in self._silent_now.items():
            if silence.seconds >= self._longest.get(bfr_id, silence).seconds:
                self._longest[bfr_id] = silence

    def report(self, flow: str, bfir: str) -> dict[str, Any]:
        latest = self.latest
        links = {ends: link for ends, link in self.links.items() if link.sent or ends in latest.links}
        routers = {name: self.routers.get(name, Drops()) for name in (bfir, *(end for ends in links for end in ends))}
        faults = [*self._lossy_links(), *self._lossy_routers()]
        faults += [*self._unplaced(bfir, faults), *self._silences(), *self._nothing_counted(bfir)]
        return {
            "flow": flow,
            "router": bfir,
            "packets": self.packets,
            "seconds": round(self.seconds, 3),
            "void_seconds": round(self.void_seconds, 3),
            "links": [_link(ends, link) | {"current": ends in latest.links} for ends, link in links.items()],
            "routers": [{"router": name, "lost": d.lost, "reasons": dict(d.reasons)} for name, d in routers.items()],
            "bfers": [
                {"bfr_id": bfr_id, "lost": self.missed.get(bfr_id)} | self._receiver(bfr_id)._asdict()
                for bfr_id in sorted({*latest.receivers, *self.missed})
            ],
            "faults": faults,
            "verdict": [*([fault["message"] for fault in faults] or [self._all_clear()]), *self._remarks()],
            "ok": not faults,
        }

    def _receiver(self, bfr_id: BfrId) -> Receiver:
        return self.latest.receivers.get(bfr_id) or self.receivers[bfr_id]._replace(state="left")

    def _lossy_links(self) -> Iterator[dict[str, Any]]:
        """One cause is one finding, also where it shows on several links."""
        lossy: dict[str, dict[str, Link]] = defaultdict(dict)
        for (near, far), link in self.links.items():
            if link.received < link.sent:
                lossy[near][far] = link
        fan_out = Counter(near for (near, _), link in self.links.items() if link.sent)
        findings: list[tuple[str, dict[str, Link]]] = []
        for near, links in lossy.items():
            if len(links) > max(_MOST_LINKS_NAMED, fan_out[near] / 2):  # as when a relay's one port loses
                findings.append((near, links))
                continue
            alike: dict[object, dict[str, Link]] = defaultdict(dict)
            for far, link in links.items():  # across a router that does not count, the same loss is the same packets
                alike[(link.via, link.sent, link.received) if link.via else far][far] = link
            findings += [(near, each) for each in alike.values()]
        findings.sort(key=lambda finding: min(link.received / link.sent for link in finding[1].values()))
        return (self._lossy_link(near, links) for near, links in findings)

    def _lossy_link(self, near: str, links: dict[str, Link]) -> dict[str, Any]:
        first, ends = next(iter(links.values())), listed(links)
        sent, lost, next_hop = first.sent, first.sent - first.received, ends if len(links) == 1 else first.via
        if first.via and all((each.via, each.received) == (first.via, first.received) for each in links.values()):
            where = f"between {near} and {ends}, across {first.via}, which does not count"
        elif len(links) == 1:
            where = f"{'in the tunnel' if first.tunnel else 'on the link'} from {near} to {ends}"
        else:
            sent, next_hop = sum(each.sent for each in links.values()), None
            lost = sent - sum(each.received for each in links.values())
            where = f"on {len(links)} links from {near}, which points at what they share"
        bfr_ids = _ids(union(each.bfers for each in links.values()))
        message = (
            f"Lossy link: {lost} of {_packets(sent)} ({_percent(lost, sent)}) {'was' if lost == 1 else 'were'} lost"
        )
        return _fault("lossy-link", near, next_hop, bfr_ids, f"{message} {where}; that affects {self._names(bfr_ids)}.")

    def _lossy_routers(self) -> Iterator[dict[str, Any]]:
        for router, drops in self.routers.items():
            reasons, bfr_ids = listed(reason for reason, _ in drops.reasons.most_common()), _ids(drops.bfers)
            why = f"as {reasons}" if reasons else "and does not say why"
            message = (
                f"Lossy router: {router} dropped {_packets(drops.lost)} {why}; that affects {self._names(bfr_ids)}."
            )
            yield _fault("lossy-router", router, None, bfr_ids, message)

    def _unplaced(self, bfir: str, placed: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        """A router that gets the flow from two others by one port cannot say whose copies are missing."""
        explained = {bfr_id for fault in placed for bfr_id in fault["bfr_ids"]}
        if bfr_ids := sorted(bfr_id for bfr_id, lost in self.missed.items() if lost and bfr_id not in explained):
            message = f"Packets were lost on the way to {self._names(bfr_ids)}, but the counts do not show where."
            yield _fault("lossy-path", bfir, None, bfr_ids, message)

    def _silences(self) -> Iterator[dict[str, Any]]:
        """Requests take the flow's path, so a link that loses everything also keeps us from the counts beyond it."""
        beyond: dict[tuple[str, bool], dict[BfrId, str]] = defaultdict(dict)  # the next hops, by router
        for bfr_id, (seconds, receiver) in (self._longest | self._silent_now).items():
            is_over = bfr_id not in self._silent_now
            if receiver.via and (not is_over or seconds >= _LONGEST_RESTART):
                beyond[receiver.behind, is_over][bfr_id] = receiver.via
        for (router, is_over), silent in beyond.items():
            next_hops, names = list(dict.fromkeys(silent.values())), self._names(silent)
            longest = max(self._longest[bfr_id].seconds for bfr_id in silent)
            story = (
                f"for about {longest:.0f} s no count came from {names}; either the way was cut and lost "
                "everything, or the agent there was stopped"
                if is_over
                else f"no count comes from {names}; either the way is cut and loses everything, which `bierctl trace` "
                "finds, or the agent there is stopped, refuses us or has no way back"
            )
            message = f"No reply: {router} forwards to {listed(next_hops)}, but {story}."
            yield _fault("no-reply", router, next_hops[0] if len(next_hops) == 1 else None, list(silent), message)

    def _nothing_counted(self, bfir: str) -> Iterator[dict[str, Any]]:
        if self.void_seconds and not self.seconds:
            yield _fault("not-counted", bfir, None, [], f"Nothing could be counted, because {listed(self._voids)}.")

    def _all_clear(self) -> str:
        counted = sum(bfr_id in self.missed for bfr_id in self.latest.receivers)
        if not self.seconds:
            return "No block of packets has been counted yet."
        if not self.latest.receivers and not self.packets:
            return "The flow has no receivers."
        if not self.packets:
            return "No packet of the flow entered the domain, so there was nothing to lose."
        everyone = len(self.latest.receivers)
        who = f"{counted} of " * (counted < everyone) + f"{everyone} BFER{'s' * (everyone != 1)}"
        return f"No loss found in {_packets(self.packets)} to {who}."

    def _remarks(self) -> Iterator[str]:
        for state, why in _UNCOUNTED.items():
            if names := [each.name for each in self.latest.receivers.values() if each.state == state]:
                yield f"Not counted, as {why}: {listed(names)}."
        brief = [bfr_id for bfr_id, silence in self._longest.items() if 0 < silence.seconds < _LONGEST_RESTART]
        if names := [self.receivers[bfr_id].name for bfr_id in brief if bfr_id not in self._silent_now]:
            yield f"No count came from {listed(names)} for some seconds; what was lost there meanwhile is not known."
        if self.void_seconds and self.seconds:
            yield f"{self.void_seconds:.1f} s are left out, because {listed(self._voids)}."

    def _names(self, bfr_ids: Iterable[BfrId]) -> str:
        return listed(self.receivers[bfr_id].name for bfr_id in bfr_ids)


class Window:
    """One user's share of a measurement that others may be using too: whole blocks, from the next one on."""

    def __init__(self, marker: Marker, seconds: float) -> None:
        self._marker, self._seconds = marker, seconds
        self._first = max(1, marker.block + 1)
        self._ends = math.inf
        self.ledger = Ledger()

    def wish(self) -> float:
        """When the block that is being painted should end."""
        if self._marker.block < self._first:
            return -math.inf
        self._ends = min(self._ends, self._marker.began + self._seconds)
        return self._ends if self._marker.began < self._ends else math.inf

    def add(self, block: Block) -> None:
        if block.number >= self._first and not self.is_full:
            self.ledger.add(block)

    @property
    def is_full(self) -> bool:
        ledger = self.ledger
        spent = ledger.seconds + ledger.void_seconds
        return spent > 0 and spent + 1e-6 >= self._seconds + (0 if ledger.seconds else _OVERTIME)


def _link(ends: tuple[str, str], link: Link) -> dict[str, Any]:
    counts = {"sent": link.sent, "received": link.received, "lost": link.sent - link.received}
    return {"from": ends[0], "to": ends[1]} | counts | {"tunnel": link.tunnel, "via": link.via}


def _fault(kind: str, router: str, next_hop: str | None, bfr_ids: list[BfrId], message: str) -> dict[str, Any]:
    return {"kind": kind, "router": router, "next_hop": next_hop, "bfr_ids": bfr_ids, "message": message}


def _ids(bfers: int) -> list[BfrId]:
    return [position + 1 for position in positions(bfers)]


def _packets(number: int) -> str:
    return f"{number} packet{'s' * (number != 1)}"


def _percent(part: int, whole: int) -> str:
    return f"{100 * part / whole:.3g}%"
