"""Forwarding with more neighbours, at other BSLs, and at the edge."""

from collections.abc import Iterator
from operator import methodcaller

from bench import heats
from bench.bed import MAC, PEER_MAC, Bed
from bench.heats import Heat
from bench.routers import Router, Shape, flow_to, payload, router
from bench.tools import Spread, table
from bierctl.kernel.bpf import Program
from tests.support.builds import Build
from tests.support.frames import MPLS, bier, ethernet

EDGE = Shape(extra=flow_to(1) + flow_to(4))


def _heats() -> Iterator[tuple[str, str, Heat]]:
    for neighbors in (64, 256):
        for n in (1, 4, neighbors):
            heat = Heat(Shape(neighbors, ports=8 * (neighbors > 64)), methodcaller("transit", n))
            yield f"wide{neighbors}/{n}", f"{neighbors} neighbours on {heat.shape.ports or 64} ports, fan-out {n}", heat
    for bsl in (64, 128, 256, 512, 1024, 2048, 4096):
        yield f"bsl/{bsl}", f"BSL {bsl}, fan-out 4", Heat(Shape(4, bsl), methodcaller("transit", 4))
    for n in (1, 4):
        yield f"ingress/{n}", f"ingress from an edge port, fan-out {n}", Heat(EDGE, methodcaller("ingress", n))
    yield "egress", "egress to an edge port and the host's stack", Heat(EDGE, Router.egress, {})


HEATS = {name: heat for name, _, heat in _heats()}


def measure() -> Iterator[str]:
    with Bed() as bed:
        results = heats.race(bed, heats.line_up(bed, HEATS))
        program_times = _test_runs(router(bed, Build(), EDGE), bed.programs["pass"])
    yield table(
        "Other cases, with 64 bytes of payload",
        ["case", "frames a poll", *heats.HEADINGS],
        [[title, results[name].ours.poll, *heats.cells(results[name])] for name, title, _ in _heats()],
    )
    yield table("What is not ours, in the receiving program alone", ["frame", "ns"], program_times)


def _test_runs(ours: Router, bare: Program) -> list[list[object]]:
    """By BPF_PROG_TEST_RUN."""
    link = ours.node.link(ours.entrance)
    program, ip = Program.by_id(link["xdp"]["prog"]["id"]), ethernet(MAC, PEER_MAC, 0x0800, payload(64))
    runs = [("IPv4", program, ip), ("a foreign MPLS label", program, ethernet(MAC, PEER_MAC, MPLS, bier(99, [2])))]
    rows: list[list[object]] = []
    with ours.node.entered():
        for title, each, frame in [*runs, ("IPv4, in a program that only passes", bare, ip)]:
            results = [each.test_run(frame, link["ifindex"], 100000) for _ in range(9)]
            assert {result.verdict for result in results} == {2}
            rows.append([title, f"{Spread.of(result.nanoseconds for result in results):.0f}"])
    return rows
