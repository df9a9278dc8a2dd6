"""Finds a link that carries less than its router advertises, with probes that are padded to the promised size."""

from collections.abc import Sequence
from typing import NamedTuple

from bierctl.oam.diagnosis import Fault, Kind
from bierctl.oam.probe import Probing
from bierctl.oam.rounds import probeable
from bierctl.oam.script import Heard, Probe, Script, together
from bierctl.oam.tree import Hop, Tree, union
from bierctl.wire import tlv
from bierctl.wire.bitstring import BitString

_LARGEST = 16000  # a responder's kernel hands over little more
_SIZES_AT_ONCE = 16
_MOST_SEARCHES = 16


class Narrow(NamedTuple):
    """`carried` octets get from `near` to `hop`, and not the `promised`."""

    tree: Tree
    near: Hop
    hop: Hop
    promised: int
    carried: int

    def fault(self) -> Fault | None:
        """None beyond a silent router, which has advertised nothing."""
        if self.hop.parent is not self.near:
            return None
        sentence = (
            f"MTU too small: {{router}} advertises {self.hop.promise.mtu if self.hop.promise else self.promised} bytes "
            f"for its {'tunnel' if self.hop.tunnel else 'link'} to {{next_hop}}, but only {self.carried} get through, "
            "so larger packets miss {bfers}."
        )
        bfr_ids = self.tree.scope.bitstring.having(self.hop.bits & self.tree.scope.targets).bfr_ids()
        details = (("mtu", self.carried),)
        return Fault(Kind.MTU, self.near.router or "", self.hop.router, tuple(bfr_ids), sentence, (), details)


def find_narrow_links(probing: Probing, tree: Tree) -> Script[list[Narrow]]:
    """It needs many tries for each probe, or it takes a lost one for one that was too large."""
    groups: dict[tuple[int, int], list[Hop]] = {}
    for hop in probeable(tree):
        groups.setdefault((hop.ttl, min(hop.mtu, _LARGEST)), []).append(hop)
    probes = [(_padded(probing, tree, hops, size), hops) for (_, size), hops in groups.items()]
    if probes:
        yield [probe for probe, _ in probes]
    failed: dict[Hop, None] = {}
    for probe, hops in probes:
        names = {heard.router for heard in probe.heard}
        failed |= dict.fromkeys(hop for hop in hops if hop.router not in names)
    first = [hop for hop in failed if not any(up in failed for up in hop.ancestors())]
    found = yield from together([_search(probing, tree, hop) for hop in first[:_MOST_SEARCHES]])
    return [narrow for narrow in found if narrow]


def _search(probing: Probing, tree: Tree, hop: Hop) -> Script[Narrow | None]:
    """The larger probes go first, so that they are the ones that a rate limit lets through."""
    bitstring, promised = tree.scope.bitstring, min(hop.mtu, _LARGEST)
    passes, fails = _smallest(probing, bitstring), promised
    while passes < fails:
        step = -(-(fails - passes) // _SIZES_AT_ONCE)
        probes = {size: _padded(probing, tree, [hop], size) for size in (*range(fails, passes, -step), passes)}
        yield list(probes.values())
        answered = [size for size, probe in probes.items() if any(heard.router == hop.router for heard in probe.heard)]
        if not answered or answered[0] == fails:
            return None  # it was not the size
        passes, fails = answered[0], min(size for size in probes if size > answered[0])
        if fails == passes + 1:
            return Narrow(tree, next(up for up in hop.ancestors() if up.answered), hop, promised, passes)
    return None


def _smallest(probing: Probing, bitstring: BitString) -> int:
    return len(probing.request(0, 0, 0, bitstring, [tlv.Unknown(tlv.PAD_TYPE, b"")]).packet)


def _padded(probing: Probing, tree: Tree, hops: Sequence[Hop], size: int) -> Probe:
    """It carries only their bits, so it is not sent down branches that are known to be narrower."""
    bitstring, awaited = tree.scope.bitstring, {hop.router for hop in hops}

    def enough(heard: Heard) -> bool:
        awaited.discard(heard.router)
        return not awaited

    pad = tlv.Unknown(tlv.PAD_TYPE, bytes(max(0, size - _smallest(probing, bitstring))))
    narrowed = bitstring.having(union(hop.bits for hop in hops))
    return Probe(narrowed, hops[0].ttl, tree.entropy, [pad], enough)
