"""What measuring a flow's loss costs, and how forwarding scales to a second core while it is on."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from bench import heats
from bench.bed import Bed, Case
from bench.heats import Heat, Result
from bench.routers import Router, Shape, flow_to, router
from bench.tools import AGENT_CPU, SENDER_CPU, Spread, table
from bench.yardsticks import bare
from bierctl.kernel.bpf import Program
from tests.support.builds import RELEASE, Build
from tests.support.net import eventually

FAN_OUTS = (1, 4)
WAYS = {"transit": Router.transit_of_flow, "ingress": Router.ingress}
IDLE = Shape(extra="".join(flow_to(n) for n in (*FAN_OUTS, 16)), cores=2, sink="data_sink")
LEASED = IDLE._replace(extra=IDLE.extra + "measure = true\n")  # of the last flow, which gets no traffic
MEASURED = IDLE._replace(extra="".join(flow_to(n, "measure = true\n") for n in FAN_OUTS))


def _elsewhere(shape: Shape, traffic, bed: Bed, _: Case, revision: str = "") -> Case:
    build = bed.once(revision, lambda: Build.named(revision, bed.directory) if revision else Build())
    return traffic(router(bed, build, shape))


def _long(traffic, ours: Router) -> Case:
    """So that the moment by which the two cores start apart does not count."""
    return replace(case := traffic(ours), packets=2 * case.packets)


def _heats() -> Iterator[tuple[str, Heat]]:
    both = {
        "ours on two": lambda _, case: replace(case, cores=2),
        "limit": bare,
        "limit on two": lambda bed, case: replace(bare(bed, case), cores=2),
    }
    for way, method in WAYS.items():
        for n in FAN_OUTS:
            traffic = partial(method, fan_out=n)
            beside = {
                "release": partial(_elsewhere, IDLE, traffic, revision=RELEASE),
                "beside a lease": partial(_elsewhere, LEASED, traffic),
                "measured": partial(_elsewhere, MEASURED, traffic),
            }
            yield f"marking/{way}/{n}", Heat(IDLE, traffic, beside)
            yield f"cores/{way}/{n}", Heat(MEASURED, partial(_long, traffic), both)


HEATS = dict(_heats())


def _sum(case: Case, name: str) -> int:
    """Of all words in one of the router's maps."""
    found = Program.by_id(case.node.link(case.port)["xdp"]["prog"]["id"]).maps()[name]
    return sum(sum(memoryview(found.get(key) or b"").cast("I")) for key in found)


def _is_counted(bed: Bed, case: Case) -> bool:
    before = _sum(case, "tallies")
    bed.race([case])
    return _sum(case, "tallies") >= before + case.packets


def measure() -> Iterator[str]:
    with Bed() as bed:
        lined = heats.line_up(bed, HEATS)
        for cases in (each for name, each in lined.items() if name.startswith("marking")):
            eventually(
                lambda cases=cases: _is_counted(bed, cases["measured"]) and _sum(cases["beside a lease"], "meters")
            )
            assert not _is_counted(bed, cases["beside a lease"])
        results = heats.race(bed, {name: each for name, each in lined.items() if name.startswith("marking")}, 400)
        results |= heats.race(bed, {name: each for name, each in lined.items() if name.startswith("cores")})
    grid = [(way, n) for way in WAYS for n in FAN_OUTS]

    def marking(result: Result) -> list[str]:
        more = Spread(*(100 * (each - 1) for each in result.share(of="measured")))
        excesses = [result.excess(over="release"), result.excess("beside a lease", "ours")]
        return [f"{result.cost().median:,.0f}", *(f"{each:+.1f}" for each in excesses), f"{more:+.1f}"]

    yield table(
        "The cost of measuring loss",
        ["", "fan-out", "no lease, ns", "against the release, ns", "beside another flow's lease, ns", "measured, %"],
        [[way, n, *marking(results[f"marking/{way}/{n}"])] for way, n in grid],
    )

    def cores(result: Result) -> list[str]:
        pairs = [zip(result.times[role], result.times[f"{role} on two"], strict=True) for role in ("ours", "limit")]
        gains = [f"{Spread.of(one / two for one, two in each):.2f}" for each in pairs]
        return [f"{result.millions():.2f}", f"{result.millions('ours on two'):.2f}", *gains]

    assert AGENT_CPU != SENDER_CPU, "this needs two cores"
    yield table(
        "Two cores against one, for a flow that is being measured",
        ["", "fan-out", "Mpps on one", "Mpps on two", "bierctl's gain", "the limit's gain"],
        [[way, n, *cores(results[f"cores/{way}/{n}"])] for way, n in grid],
    )
