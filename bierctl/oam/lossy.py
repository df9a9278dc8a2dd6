"""Reads lossy links out of the ledgers of a tree.

A link is at fault for the loss that first shows at its far end: that hop must have lost more than
every hop above it, or than one beside it, by more than chance explains. Requests and replies are
judged apart. A hop that gives no count is judged by its missing replies and by the hops below it,
and one that does not answer at all by those alone.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from bierctl.domain.model import Domain
from bierctl.oam import odds
from bierctl.oam.diagnosis import Fault, Kind
from bierctl.oam.odds import Sample
from bierctl.oam.rounds import Ledger
from bierctl.oam.tree import Hop, Tree, union

_FEWEST_LOST = 5
_LEAST_RATE = 0.0005
_DOUBT = 2e-4  # the chance that is allowed for blaming a hop: 13 lost there against none above
_DOUBT_BELOW_A_FAULT = 1e-6
_WORTH_A_LOOK = 0.01
_RATE_TO_FIND = 0.01
_FEWEST_GAPS = 3  # for an inference; a router that restarts leaves one
_FEWEST_FOR_ONE_SENTENCE = 3


_REQUESTS = "{way} loses {sample} of the requests, which affects {bfers}"
_REPLIES = "requests reach {router}, but {sample} of its replies are lost on {way}"
_EITHER = (
    "{next_hop} gives no count, and leaves {sample} of the probes unanswered; either {way} loses the requests, which "
    "affects {bfers}, or the replies are lost on the way back"
)
_SHARED_PORT = (
    "{sample} of the probes from {router} to each of {others} are lost, so most likely on a port or link that they "
    "share, which affects {bfers}"
)
_SHARED_WAY_BACK = (
    "requests reach {others}, but {sample} of their replies are lost, so most likely where they meet, near {router}"
)


class _Place(NamedTuple):
    router: str
    next_hop: str | None
    others: tuple[str, ...]
    story: str


class _Loss(Enum):
    REQUESTS = auto()
    REPLIES = auto()
    EITHER = auto()


@dataclass
class _Evidence:
    samples: dict[_Loss, Sample] = field(default_factory=dict)
    firm: set[_Loss] = field(default_factory=set)  # those that tell this hop's loss from that further down
    counted: set[_Loss] = field(default_factory=set)  # those that are no inference


@dataclass
class Verdict:
    faults: list[Fault] = field(default_factory=list)
    limited: dict[str, int] = field(default_factory=dict)  # by router: the requests that its rate limit refused
    aloof: dict[str, int] = field(default_factory=dict)  # by router: misses of its own making, by inference
    strays: dict[str, Sample] = field(default_factory=dict)  # by router: misses that are no finding
    undecided: bool = False  # more rounds may well make them one


def judge(domain: Domain, trees: list[Tree], ledgers: Mapping[Hop, Ledger], pressed: Collection[str | None]) -> Verdict:
    """`pressed` are the routers that were asked more often than the domain's rate limit allows."""
    verdict = Verdict()
    for tree in trees:
        _Judge(domain, tree, ledgers, pressed, verdict).run()
    return verdict


def _least(*samples: Sample) -> Sample:
    return min(samples, key=lambda sample: sample.rate)


def _looks_rate_limited(ledger: Ledger, missed: Sample) -> bool:
    """A rate limit lets a second's worth through, and then answers at even intervals. Loss further up blurs both."""

    def odds_of_a_better_start(start: Sample) -> float:
        return odds.of_losing_more(Sample(missed.lost - start.lost, missed.of - start.of), start)

    rarer = min(missed.lost, missed.of - missed.lost)  # by chance, some of these would follow each other
    return (
        odds_of_a_better_start(Sample(0, ledger.first_miss or 0)) < _DOUBT_BELOW_A_FAULT
        or any(odds_of_a_better_start(start) < _DOUBT for start in ledger.beginnings if start.of < missed.of)
        or odds.at_least(min(ledger.gaps, rarer), rarer, 1 - rarer / missed.of) < _DOUBT
    )


class _Judge:
    def __init__(
        self,
        domain: Domain,
        tree: Tree,
        ledgers: Mapping[Hop, Ledger],
        pressed: Collection[str | None],
        verdict: Verdict,
    ) -> None:
        self._domain, self._tree, self._pressed, self._verdict = domain, tree, pressed, verdict
        self._hops = list(tree.root.subtree())[1:]
        self._ledgers = {hop: ledgers[hop] for hop in self._hops if hop in ledgers and not ledgers[hop].moved}
        self._evidence: dict[Hop, _Evidence] = {}
        self._best: dict[tuple[Hop, _Loss], Sample | None] = {}
        self._blamed: dict[_Loss, dict[Hop, None]] = {loss: {} for loss in _Loss}

    def run(self) -> None:
        for hop in reversed(self._hops):
            self._evidence[hop] = self._gather(hop)
        for hop in self._hops:
            evidence = self._evidence[hop]
            for loss in (_Loss.REQUESTS, _Loss.REPLIES) if _Loss.REQUESTS in evidence.samples else _Loss:
                if loss in evidence.firm and evidence.samples[loss].lost:
                    self._weigh(hop, loss)
        for loss, blamed in self._blamed.items():
            groups: dict[Hop, list[Hop]] = {}
            for hop in blamed:
                groups.setdefault(self._near_end(hop, loss), []).append(hop)
            for near, hops in groups.items():
                self._verdict.faults += self._faults(loss, near, hops)

    def _gather(self, hop: Hop) -> _Evidence:
        evidence = _Evidence()
        for loss in _Loss:  # no branch can have lost less than the hop that it starts from
            if below := [samples[loss] for c in hop.children if loss in (samples := self._evidence[c].samples)]:
                evidence.samples[loss] = _least(*below)
                evidence.firm.update([loss] if len(below) > 1 and hop.router else [])
        ledger = self._ledgers.get(hop)
        if ledger and ledger.judged:
            own = self._counted(hop, ledger) if ledger.count else self._inferred(hop, ledger, evidence.samples)
            evidence.samples |= own
            evidence.firm.update(own)
            evidence.counted.update(own if ledger.count else ())
        return evidence

    def _counted(self, hop: Hop, ledger: Ledger) -> dict[_Loss, Sample]:
        samples = {_Loss.REPLIES: Sample(ledger.lost_replies, ledger.reached)}
        if ledger.limited:
            name = hop.router or ""
            self._verdict.limited[name] = self._verdict.limited.get(name, 0) + ledger.limited
        # The refused may have been another sender's, so beside them the count of lost requests is only a floor.
        if not ledger.limited or (not hop.children and (ledger.closed or ledger.lost_requests > ledger.limited)):
            samples[_Loss.REQUESTS] = Sample(ledger.lost_requests, ledger.judged)
            samples[_Loss.EITHER] = Sample(ledger.lost_requests + ledger.lost_replies, ledger.judged)
        return samples

    def _inferred(self, hop: Hop, ledger: Ledger, below: Mapping[_Loss, Sample]) -> dict[_Loss, Sample]:
        missed, none = Sample(ledger.judged - ledger.received, ledger.judged), Sample(0, ledger.judged)
        if missed.lost > 0 and self._is_aloof(hop, ledger, missed, below.get(_Loss.EITHER)):
            self._verdict.aloof[hop.router or ""] = missed.lost
            return {}
        samples = {_Loss.EITHER: missed}
        if _Loss.REQUESTS in below and _Loss.REPLIES in below:
            requests, replies = below[_Loss.REQUESTS], below[_Loss.REPLIES]
            if not (missed.lost and requests.lost and replies.lost):  # or there is no telling which it missed
                samples[_Loss.REQUESTS] = _least(missed, requests) if requests.lost else none
                samples[_Loss.REPLIES] = _least(missed, replies) if replies.lost else none
        return samples

    def _is_aloof(self, hop: Hop, ledger: Ledger, missed: Sample, below: Sample | None) -> bool:
        """Whether a router without a count is itself the likely cause: by a rate limit, or a pause."""
        if hop.router in self._pressed or (below and odds.of_losing_more(missed, below) < _DOUBT):
            return True
        if ledger.gaps < _FEWEST_GAPS and missed.lost >= _FEWEST_LOST:
            return True
        return _looks_rate_limited(ledger, missed)

    def _weigh(self, hop: Hop, loss: _Loss) -> None:
        sample, above = self._evidence[hop].samples[loss], list(hop.ancestors())
        related = _Loss if loss == _Loss.EITHER else (loss, _Loss.EITHER)
        explained = any(up in self._blamed[each] for each in related for up in above)
        doubt = self._doubt(hop, loss)
        enough = sample.lost >= _FEWEST_LOST and sample.rate >= _LEAST_RATE
        if enough and doubt < (_DOUBT_BELOW_A_FAULT if explained else _DOUBT):
            self._blamed[loss][hop] = None
        elif explained:
            self._verdict.undecided |= doubt < _WORTH_A_LOOK
        else:
            self._verdict.strays.setdefault(hop.router or "", sample)
            self._verdict.undecided |= odds.of_losing_no_more(sample, _RATE_TO_FIND) > _WORTH_A_LOOK

    def _doubt(self, hop: Hop, loss: _Loss) -> float:
        """The chance of such counts if its loss came from further up, where the hops above and beside it share it."""
        evidence, above = self._evidence[hop], list(hop.ancestors())
        sample, parent = evidence.samples[loss], above[0]
        bars = [self._evidence[up].samples[loss] for up in above[:-1] if loss in self._evidence[up].firm]
        doubt = max((odds.of_losing_more(sample, bar) for bar in bars), default=0.0)
        # Among many siblings one will stand out by chance, and more so against the luckiest.
        rivals = len(parent.children)
        doubt *= 1 if loss == _Loss.REQUESTS else rivals if parent in self._ledgers else rivals**2
        if loss in evidence.counted and (best := self._best_child(parent, loss)):
            alike = loss == _Loss.REQUESTS and best.of == sample.of and not self._ledgers[hop].void
            if alike and sample.lost >= best.lost + _FEWEST_LOST:
                return 0.0  # they were sent the very same packets
            doubt = min(doubt, odds.of_losing_more(sample, best) * rivals**2)
        return doubt

    def _best_child(self, hop: Hop, loss: _Loss) -> Sample | None:
        """Of those whose counts are whole."""
        if (hop, loss) not in self._best:
            counted = (child for child in hop.children if loss in self._evidence[child].counted)
            whole = (child for child in counted if not self._ledgers[child].void and not self._ledgers[child].limited)
            samples = [self._evidence[child].samples[loss] for child in whole]
            self._best[hop, loss] = _least(*samples) if samples else None
        return self._best[hop, loss]

    def _near_end(self, hop: Hop, loss: _Loss) -> Hop:
        return next(up for up in hop.ancestors() if not up.parent or loss in self._evidence[up].firm)

    def _faults(self, loss: _Loss, near: Hop, hops: list[Hop]) -> Iterator[Fault]:
        """When all the many links of a router lose, what they share is at fault: its port, most likely."""
        branches = sum(loss in self._evidence[child].samples for child in near.children)
        groups = [hops] if len(hops) >= max(branches, _FEWEST_FOR_ONE_SENTENCE) else [[hop] for hop in hops]
        for group in groups:
            samples = [self._evidence[hop].samples[loss] for hop in group]
            sample = Sample(sum(each.lost for each in samples), sum(each.of for each in samples))
            inferred = any(loss not in self._evidence[hop].counted for hop in group)
            place = self._place(loss, near, group)
            kind, title = (Kind.LOSSY_REPLIES, "replies") if loss == _Loss.REPLIES else (Kind.LOSSY_LINK, "link")
            sentence = f"Lossy {title}{', by inference' * inferred}: {place.story.replace('{sample}', str(sample))}."
            bits = union(hop.bits for hop in group) & self._tree.scope.targets
            bfr_ids = tuple(self._tree.scope.bitstring.having(bits).bfr_ids())
            details = (("loss", round(sample.rate, 6)), ("inferred", inferred))
            yield Fault(kind, place.router, place.next_hop, bfr_ids, sentence, place.others, details)

    def _place(self, loss: _Loss, near: Hop, group: list[Hop]) -> _Place:
        hop, start, far = group[0], near.router or "", group[0].router or ""
        if len(group) > 1:
            story = _SHARED_WAY_BACK if loss == _Loss.REPLIES else _SHARED_PORT
            return _Place(start, None, tuple(each.router or "" for each in group), story)
        if loss == _Loss.REPLIES:
            count = self._ledgers[hop].count if hop in self._ledgers else None
            if hop.parent is near and count and count.way_back and self._domain.name_of(count.way_back) == start:
                return _Place(far, start, (), _REPLIES.replace("{way}", "the link from {router} to {next_hop}"))
            return _Place(far, None, (), _REPLIES.replace("{way}", "the way back"))
        between = tuple(up.router or "*" for up in hop.ancestors() if up.ttl > near.ttl)[::-1]
        way = "stretch from {router} through {others}" if between else "link from {router}"
        way = "tunnel from {router}" if hop.tunnel else way
        story = _EITHER if loss == _Loss.EITHER else _REQUESTS
        return _Place(start, far, between, story.replace("{way}", f"the {way} to {{next_hop}}"))
