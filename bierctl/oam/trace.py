"""BIER trace: walks each set's tree, optionally every equal-cost path, and reports what it found."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import islice, pairwise
from typing import Any, NamedTuple

from bierctl.errors import BierctlError
from bierctl.oam import mappings
from bierctl.oam.diagnosis import Fault, Kind, diagnose, is_dead_end, listed
from bierctl.oam.multipath import Discovery, Path
from bierctl.oam.probe import Probing, Scope, answering
from bierctl.oam.script import Heard, Probe, Script, ScriptRun, together
from bierctl.oam.tree import Hop, Tree, Walk, union
from bierctl.wire.bier import header_size
from bierctl.wire.bitstring import BfrId, BitString, positions
from bierctl.wire.echo import REACHED, ReplyMode, meaning

_MOST_ECMP_TARGETS = 64
_MOST_FOLLOW_UPS = 16
_MOST_WITNESSES = 4  # sets that are searched for BFERs behind a silent router, and such BFERs in each


class TraceOptions(NamedTuple):
    first_ttl: int = 1
    max_ttl: int = 30
    timeout: float = 1.0
    ecmp: bool = False
    responders: int | None = None
    rounds: int | None = None  # of probes to every hop, once the tree is known
    interval: float | None = None
    watch: bool = False  # as `rounds`, but without an end unless that gives one


class Findings(NamedTuple):
    trees: list[Tree]
    faults: list[Fault]
    paths: dict[BfrId, list[Path]]


def start_trace(probing: Probing, options: TraceOptions, handle: int) -> ScriptRun[dict[str, Any]]:
    """A trace without `rounds` and `watch`, which survey.py adds."""
    return ScriptRun(probing, Tracer(probing, options).run(), options.timeout, handle)


class Tracer:
    def __init__(self, probing: Probing, options: TraceOptions) -> None:
        self._probing, self._options = probing, options
        self._domain = probing.forwarding.domain
        self._foreign = {bfr_id: bfer.name for bfr_id, bfer in probing.bfers().items() if not bfer.oam}
        if probing.reply_mode == ReplyMode.NONE:
            raise BierctlError("a trace needs replies; use --reply-mode udp or bier")
        if options.first_ttl > options.max_ttl:
            raise BierctlError(f"-f {options.first_ttl} is beyond -m {options.max_ttl}; lower -f or raise -m")
        if options.ecmp and probing.scopes:
            if len(probing.bfers()) > _MOST_ECMP_TARGETS:
                raise BierctlError(f"--ecmp takes at most {_MOST_ECMP_TARGETS} BFERs; name the ones to explore")
            self.discovery(min(probing.bfers())).check()

    def run(self) -> Script[dict[str, Any]]:
        findings = yield from self.explore()
        report = self.report(findings)
        if missed := sorted(set().union(*(tree.missed for tree in findings.trees))):
            report["notes"].append(
                f"Missed a reply from {listed(missed)}; `bierctl trace -c 1000` shows whether a link loses packets."
            )
        return report | {"missed_replies": missed}

    def explore(self) -> Script[Findings]:
        probing = self._probing
        trees = yield from together([self._walk(scope, probing.treatment.entropy) for scope in probing.scopes])
        along_broken: list[Tree] = []
        paths: dict[BfrId, list[Path]] = {}
        if self._options.ecmp:
            others = [
                id_ for id_, bfer in probing.bfers().items() if bfer is not probing.forwarding.router and bfer.oam
            ]
            found = yield from together([self.discovery(bfr_id).run() for bfr_id in others])
            paths = dict(zip(others, found, strict=True))
            along_broken = yield from self._walk_broken(paths)
        hops = (hop for tree in trees for hop in tree.root.subtree())
        ends = list(islice((hop for hop in hops if hop.promise and is_dead_end(hop)), _MOST_FOLLOW_UPS))
        verdicts = yield from together([self._forwards_for_others(hop) for hop in ends])
        passed = [hop for hop, forwards in zip(ends, verdicts, strict=True) if forwards]
        faults = diagnose([*trees, *along_broken], probing.treatment.ttl, passed, self._foreign)
        faults = yield from together([self._classify(fault, paths, i) for i, fault in enumerate(faults)])
        return Findings(trees, faults, paths)

    @cached_property
    def _other_sets(self) -> list[BitString]:
        probing, sub_domain = self._probing, self._probing.sub_domain
        others = self._domain.bfers[sub_domain.id].keys() - probing.bfers().keys()
        others.discard(probing.forwarding.router.bfr_ids[sub_domain.id])
        return sub_domain.split(answering(self._domain, sub_domain.id, others))[:_MOST_WITNESSES]

    def _forwards_for_others(self, hop: Hop) -> Script[bool]:
        """Whether a hop that stays silent has live BFERs behind it that this trace is not for."""
        probing, near, entropy = self._probing, hop.parent or hop, self._probing.treatment.entropy
        promises = [m for each in self._other_sets for m in mappings.replication(probing.forwarding, each, entropy, -1)]
        for up in reversed([near, *near.ancestors()][:-1]):  # follows them from router to router, as far as `near`
            if not up.answered:
                continue
            theirs = [m.egress for m in promises if m.egress and (not up.promise or m.address == up.promise.address)]
            probes = [Probe(each, up.ttl, entropy, (), _from(up.router)) for each in theirs]
            if probes:
                yield probes
            promises = [m for p in probes for heard in p.heard if heard.router == up.router for m in heard.mappings]

        pings, knocks = [], []
        for promise in promises:
            same_link = hop.promise and (promise.address, promise.interface) == (
                hop.promise.address,
                hop.promise.interface,
            )
            if same_link and promise.egress:
                few = promise.egress.having(
                    union(1 << at for at in islice(positions(promise.egress.bits), _MOST_WITNESSES))
                )
                pings.append(Probe(few, 255, entropy))
                knocks.append(Probe(few, hop.ttl, entropy))
        if pings:
            yield pings + knocks
        return any(heard.code in REACHED for p in pings for heard in p.heard) and not any(p.heard for p in knocks)

    def discovery(self, bfr_id: BfrId, avoid: tuple[str, str] | None = None) -> Discovery:
        return Discovery(self._probing, *self._scope_of(bfr_id), self._options.max_ttl, avoid)

    def _scope_of(self, bfr_id: BfrId) -> Scope:
        (alone,) = self._probing.sub_domain.split([bfr_id])
        return next(Scope(s.bitstring, alone.bits) for s in self._probing.scopes if s.bitstring.si == alone.si)

    def _walk(self, scope: Scope, entropy: int) -> Script[Tree]:
        return Walk(self._probing, scope, entropy, self._options.max_ttl, self._options.responders).run()

    def walk_other_links(self, findings: Findings) -> Script[list[Tree]]:
        """Traces along working paths until each of their links is in some tree."""
        hops = (hop for tree in findings.trees for hop in tree.root.subtree())
        covered = {
            (hop.parent.router, (hop.router, str(hop.promise.interface))) for hop in hops if hop.parent and hop.promise
        }
        walks = []
        for bfr_id, paths in findings.paths.items():
            for path in paths:
                links = {(near, far) for (near, _), far in pairwise(path.route)}
                if path.ok and path.entropy is not None and not links <= covered:
                    covered |= links
                    walks.append(self._walk(self._scope_of(bfr_id), path.entropy))
        return (yield from together(walks))

    def _walk_broken(self, paths: dict[BfrId, list[Path]]) -> Script[list[Tree]]:
        """Traces along the broken paths, once for each BFER and link at which one ends."""
        broken = {
            (bfr_id, path.route[-2:]): self._walk(self._scope_of(bfr_id), path.entropy)
            for bfr_id, found in paths.items()
            for path in found
            if not path.ok and path.entropy is not None
        }
        return (yield from together(list(broken.values())[: _MOST_FOLLOW_UPS * len(paths)]))

    def _classify(self, fault: Fault, paths: dict[BfrId, list[Path]], index: int) -> Script[Fault]:
        """A dead link is a broken ECMP member if the same router reaches the same BFER over another."""
        if all(any(path.ok for path in paths.get(bfr_id, ())) for bfr_id in fault.bfr_ids):
            fault = fault.on_some_paths()
        if fault.kind != Kind.BLACK_HOLE or fault.next_hop is None:
            return fault
        found = paths.get(fault.bfr_ids[0])
        if found is None:
            discovery = self.discovery(fault.bfr_ids[0], avoid=(fault.router, fault.next_hop))
            try:
                discovery.check()
            except BierctlError:
                return fault
            found = (yield from discovery.run()) if index < _MOST_FOLLOW_UPS else []
        works = any(path.ok and near == fault.router for path in found for near, _ in pairwise(path.routers))
        return fault.on_one_member() if works else fault

    def report(self, findings: Findings, more: Mapping[Hop, dict[str, Any]] | None = None) -> dict[str, Any]:
        """`more` has further keys for hops."""
        probing, (trees, faults, paths), more = self._probing, findings, more or {}
        hops = [(tree, hop) for tree in trees for hop in tree.root.subtree()]
        numbers = {hop: number for number, (_, hop) in enumerate(hops)}
        described = [self._describe(tree.scope.bitstring, hop, numbers) | more.get(hop, {}) for tree, hop in hops]
        reached = [bfr_id for tree in trees for bfr_id in tree.scope.bitstring.having(tree.reached).bfr_ids()]
        notes: list[str] = []
        report = {
            "router": probing.forwarding.router.name,
            "sub_domain": probing.sub_domain.id,
            "entropy": probing.treatment.entropy,
            "origins": [hop for hop in described if hop["ttl"] == 0],
            "hops": sorted((hop for hop in described if hop["ttl"] >= self._options.first_ttl), key=lambda h: h["ttl"]),
            "targets": [target for tree in trees for target in self._targets(tree)],
            "reached": reached,
            "faults": [fault.report(self._domain, probing.sub_domain.id) for fault in faults],
            "notes": notes,
        }
        if unheard := [name for bfr_id, name in self._foreign.items() if bfr_id not in reached]:
            notes.append(f"No answer is to be expected from {listed(unheard)}: the domain file says oam = false.")
        if not any(fault.kind == Kind.MTU for fault in faults):
            notes += self._narrowing(trees)
        every = [(bfr_id, path) for bfr_id, found in paths.items() for path in found]
        if self._options.ecmp:
            report["paths"] = [
                {"bfr_id": bfr_id, "routers": p.routers, "entropy": p.entropy, "ok": p.ok, "rtt_ms": _ms(p.rtt)}
                | _tunnels(p)
                for bfr_id, p in every
                if p.entropy is not None
            ]
            report["untested_paths"] = [
                {"bfr_id": i, "routers": p.routers, "reason": p.untested} | _tunnels(p)
                for i, p in every
                if p.entropy is None
            ]
        all_paths_work = all(path.ok or path.entropy is None for _, path in every)
        return report | {"ok": not faults and len(reached) == len(probing.bfers()) and all_paths_work}

    def _narrowing(self, trees: list[Tree]) -> Iterator[str]:
        """A BFIR knows only its own links' MTU, so it neither fragments nor warns for a smaller one further on."""
        firsts = [first for tree in trees for first in tree.root.children]
        ends = [hop for first in firsts for hop in first.subtree() if hop.code in REACHED and hop.mtu < first.mtu]
        if ends:
            size = min(hop.mtu for hop in ends) - header_size(self._probing.sub_domain.bsl)
            names = listed(dict.fromkeys(hop.router or "" for hop in ends))
            yield (
                f"The path MTU shrinks on the way to {names}, and what does not fit is dropped there; "
                f"keep the senders' IP packets to {size} bytes."
            )

    def _describe(self, bitstring: BitString, hop: Hop, numbers: dict[Hop, int]) -> dict[str, Any]:
        return {
            "id": numbers[hop],
            "parent": numbers[hop.parent] if hop.parent else None,
            "ttl": hop.ttl,
            "si": bitstring.si,
            "router": hop.router,
            "return_code": hop.code,
            "meaning": meaning(hop.code) if hop.code is not None else "no OAM" if hop.foreign else "no reply",
            "rtt_ms": _ms(hop.rtt),
            "path_mtu": hop.mtu,
            "tunnel": hop.tunnel,
            "oam": not hop.foreign,
            "bfr_ids": bitstring.having(hop.bits).bfr_ids(),
            "downstream": [
                {"router": self._domain.name_of(m.address), "bfr_ids": m.egress.bfr_ids(), "mtu": m.mtu}
                | ({"tunnel": True} if m.tunnel else {})
                for m in hop.mappings
                if m.egress
            ],
        }

    def _targets(self, tree: Tree) -> Iterator[dict[str, Any]]:
        bitstring, bfers = tree.scope.bitstring, self._domain.bfers[self._probing.sub_domain.id]
        arrivals = {hop.own_bit: hop for hop in tree.root.subtree() if hop.code in REACHED or hop is tree.root}
        for position in positions(tree.scope.targets):
            bfr_id, hop = bitstring.si * bitstring.bsl + position + 1, arrivals.get(1 << position)
            yield {
                "bfr_id": bfr_id,
                "name": bfers[bfr_id].name,
                "reached": hop is not None,
                "ttl": hop and hop.ttl,
                "rtt_ms": hop and _ms(hop.rtt),
                "path_mtu": hop and hop.mtu,
            }


def _from(router: str | None) -> Callable[[Heard], bool]:
    return lambda heard: heard.router == router


def _tunnels(path: Path) -> dict[str, list[int]]:
    return {"tunnels": list(path.tunnels)} if path.tunnels else {}


def _ms(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds * 1000, 3)
