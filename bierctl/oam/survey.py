"""`trace -c` and `--watch`: finds the tree, tries its MTUs, and then probes every hop again and again.

Placing a loss of 1% takes over a thousand rounds. So where the rounds that were asked for show a
loss and cannot place it, more follow. They count for the verdict, and not for the hops' statistics.
"""

import math
from collections import Counter
from collections.abc import Generator, Iterator
from itertools import count
from typing import Any, TypeVar, cast

from bierctl.errors import BierctlError
from bierctl.oam import lossy
from bierctl.oam.diagnosis import listed, merged
from bierctl.oam.mtu import Narrow, find_narrow_links
from bierctl.oam.packets import Clock, InBand
from bierctl.oam.probe import Probing, Run
from bierctl.oam.rounds import UNPROBED, Rounds
from bierctl.oam.script import Script, ScriptRun, together
from bierctl.oam.trace import Findings, TraceOptions, Tracer
from bierctl.oam.tree import Hop, Tree
from bierctl.wire.echo import Echo
from bierctl.wire.tlv import Address

_T = TypeVar("_T")
_TRIES = 20
_INTERVAL = 0.01
_FURTHER_INTERVAL = 0.005
_SECONDS_PER_REPLY = 0.0002  # leaves the agent time for its other work
_SHARE_OF_RATE_LIMIT = 0.5
_FURTHER_BATCH = 100
_MOST_FURTHER_ROUNDS = 3000
_MOST_FURTHER_SECONDS = 30
_SECONDS_BETWEEN_WALKS = 10  # with `watch`
_MOST_ROUNDS = 1 << 31


class Survey:
    """A Run. report() may be called at any time once `ready`."""

    def __init__(self, probing: Probing, options: TraceOptions, handle: int) -> None:
        self._probing, self._options, self._handle = probing, options, handle
        self._tracer = Tracer(probing, options)
        self._numbers = count(1)
        self._findings = Findings([], [], {})
        self._trees: list[Tree] = []  # those of the findings, and with `ecmp` those along the other links
        self._narrow: list[Narrow] = []
        self._rounds = Rounds(probing, [], options.timeout, handle, self._numbers)
        self._interval = _INTERVAL
        self._load: Counter[str | None] = Counter()  # requests in each round, by router
        self._statistics: dict[Hop, dict[str, Any]] | None = None  # once the rounds that were asked for are over
        self._phases = self._run()
        self._phase = next(self._phases)
        self.ready = self.done = False
        self.deadline = -math.inf

    def advance(self, clock: Clock) -> list[InBand]:
        packets: list[InBand] = []
        while not self.done:
            packets += self._phase.advance(clock)
            if not self._phase.done:
                break
            self._phase = next(self._phases, self._phase)
            self.done = self._phase.done
        self.deadline = self._phase.deadline
        return packets

    def receive(self, reply: Echo, source: Address | None, now: float) -> None:
        self._phase.receive(reply, source, now)
        if self._phase is not self._rounds:
            self._rounds.receive(reply, source, now)
        self.deadline = self._phase.deadline

    def aim(self, probing: Probing) -> None:
        """For the next walk of a `watch`, as the routes and the domain may have changed."""
        self._probing = probing

    def _run(self) -> Iterator[Run]:
        yield from self._explore()
        while self._options.rounds is None:
            self._rounds.add(math.ceil(_SECONDS_BETWEEN_WALKS / max(self._interval, 0.001)), self._interval)
            yield self._rounds
            if not self._rounds.ledgers:
                yield _Pause(self._options.timeout)
            yield from self._explore()

        self._rounds.add(self._options.rounds, self._interval)
        yield self._rounds
        self._statistics = self._hop_statistics()
        interval = self._paced(min(self._interval, _FURTHER_INTERVAL))
        for _ in range(int(min(_MOST_FURTHER_ROUNDS, _MOST_FURTHER_SECONDS / interval) // _FURTHER_BATCH)):
            if self._stopped_answering() or not self._judge().undecided:
                break
            self._rounds.add(_FURTHER_BATCH, interval)
            yield self._rounds

    def _explore(self) -> Iterator[Run]:
        """The ledgers carry on if the tree is what it was."""
        probing, tracer = self._probing, Tracer(self._probing, self._options)
        findings = yield from self._play(probing, tracer.explore())
        trees = findings.trees + (yield from self._play(probing, tracer.walk_other_links(findings)))
        found = yield from self._play(probing, together([find_narrow_links(probing, tree) for tree in trees]))
        narrow = [each for of_tree in found for each in of_tree]
        for each in narrow:
            for hop in each.hop.subtree():
                hop.mtu = min(hop.mtu, each.carried)
        worn = self._rounds.sent > _MOST_ROUNDS or any(ledger.moved for ledger in self._rounds.ledgers.values())
        if self.ready and not worn and _shape(trees, findings) == _shape(self._trees, self._findings):
            return
        self._tracer, self._findings, self._trees, self._narrow = tracer, findings, trees, narrow
        self._rounds = Rounds(probing, trees, self._options.timeout, self._handle, self._numbers)
        self._load = Counter(hop.router for hop in self._rounds.ledgers)
        self._interval = self._paced(_INTERVAL) if self._options.interval is None else self._options.interval
        self.ready = True

    def _play(self, probing: Probing, script: Script[_T]) -> Generator[Run, None, _T]:
        yield (run := ScriptRun(probing, script, self._options.timeout, self._handle, _TRIES, self._numbers))
        return cast(_T, run.result)

    def _paced(self, interval: float) -> float:
        """No faster than this agent and the routers' rate limit take with ease."""
        limit = self._probing.forwarding.domain.oam.rate_limit * _SHARE_OF_RATE_LIMIT or math.inf
        return max(
            interval, max(1, self._load.total()) * _SECONDS_PER_REPLY, max(self._load.values(), default=0) / limit
        )

    def _judge(self) -> lossy.Verdict:
        domain, sent = self._probing.forwarding.domain, self._rounds.sent
        allowed = domain.oam.rate_limit * (0.5 + 0.9 * sent * self._interval) or math.inf
        pressed = {router for router, load in self._load.items() if load * sent > allowed}
        return lossy.judge(domain, self._trees, self._rounds.ledgers, pressed)

    def _hop_statistics(self) -> dict[Hop, dict[str, Any]]:
        ledgers, due = self._rounds.ledgers, self._rounds.due
        hops = (hop for tree in self._findings.trees for hop in tree.root.subtree() if hop.parent)
        return {hop: ledgers[hop].report(due) if hop in ledgers else UNPROBED for hop in hops}

    def _stopped_answering(self) -> list[str]:
        behind = 0 if self._rounds.done else _TRIES
        ledgers = self._rounds.ledgers.items()
        return _names(hop for hop, each in ledgers if not each.moved and each.settled + behind < self._rounds.due)

    def report(self) -> dict[str, Any]:
        if not self.ready:
            raise BierctlError("the trace was ended before it had found the tree")
        verdict, silent = self._judge(), self._stopped_answering()
        found = [*filter(None, (narrow.fault() for narrow in self._narrow)), *verdict.faults]
        findings = self._findings._replace(faults=[*self._findings.faults, *merged(found)])
        report = self._tracer.report(findings, self._statistics or self._hop_statistics())
        rounds = min(self._rounds.sent, self._options.rounds or self._rounds.sent)
        report["notes"] += self._notes(verdict, silent, self._rounds.sent - rounds)
        return report | {
            "rounds": rounds,
            "further_rounds": self._rounds.sent - rounds,
            "interval_ms": round(self._interval * 1000, 3),
            "ok": report["ok"] and not silent,
        }

    def _notes(self, verdict: lossy.Verdict, silent: list[str], further: int) -> Iterator[str]:
        if others := sorted({tree.entropy for tree in self._trees[len(self._findings.trees) :]}):
            yield f"The other equal-cost links were probed as often, with entropy {listed(map(str, others))}."
        for each in self._narrow:
            if not each.fault():
                yield (
                    f"The path MTU falls to {each.carried} between {each.near.router} and {each.hop.router}, "
                    "past a router that does not answer."
                )
        if verdict.limited:
            yield (
                f"The OAM rate limit, or a busy agent, refused {sum(verdict.limited.values())} requests at "
                f"{listed(verdict.limited)}; that is no loss on the path, and a longer -i avoids it."
            )
        if verdict.aloof:
            yield (
                f"{sum(verdict.aloof.values())} requests to {listed(verdict.aloof)} went unanswered, with no count "
                "to say why; by inference that is a rate limit or a pause there, and no loss on the path."
            )
        if moved := _names(hop for hop, ledger in self._rounds.ledgers.items() if ledger.moved):
            yield f"The path changed meanwhile, so the counts of {listed(moved)} are not judged; trace again."
        if silent:
            yield f"No more replies come from {listed(silent)}; a plain trace can say why."
        if further:
            yield f"It took {further} more rounds to judge what was missed; the table leaves them out."
        if verdict.strays:
            missed = listed(f"{name} {sample.lost} of {sample.of}" for name, sample in verdict.strays.items())
            yield f"Missed, with too little evidence to blame a link: {missed}. A higher -c gives more."


class _Pause:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.deadline, self.done = math.inf, False

    def advance(self, clock: Clock) -> list[InBand]:
        self.deadline = min(self.deadline, clock.monotonic + self._seconds)
        self.done = clock.monotonic >= self.deadline
        return []

    def receive(self, reply: Echo, source: Address | None, now: float) -> None:
        pass


def _names(hops: Iterator[Hop]) -> list[str]:
    return sorted({hop.router or "" for hop in hops})


def _shape(trees: list[Tree], findings: Findings) -> object:
    hops = (hop for tree in trees for hop in tree.root.subtree())
    return {(hop.ttl, hop.router, hop.bits, hop.code, hop.mtu) for hop in hops}, set(findings.faults)
