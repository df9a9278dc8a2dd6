"""The cost of forwarding a packet, against bare XDP and tc programs and a Linux bridge."""

from collections.abc import Iterator
from operator import methodcaller

from bench import chart, heats
from bench.bed import POLL
from bench.heats import Heat, Result
from bench.routers import Shape
from bench.tools import Spread, table
from bench.yardsticks import bare, bridge, clone_loop, hooked

FAN_OUTS, PAYLOADS = (1, 2, 4, 16), {"": 64, "large-": 1400}
USUAL, QUIET, TC = Shape(), Shape(only_single_copies=True), Shape(tc=True)
NEVER = "1, on ports that never broadcast"


def _heats() -> Iterator[tuple[str, Heat]]:
    for pace, poll in (("", POLL), ("slow-", 1)):
        yield f"{pace}mix-alone/1", Heat(QUIET, methodcaller("mix", 1, poll))
        for n in FAN_OUTS:
            yield f"{pace}mix/{n}", Heat(USUAL, methodcaller("mix", n, poll))
        for kind, size in PAYLOADS.items() if poll > 1 else [("", 64)]:
            yield f"{pace}{kind}alone/1", Heat(QUIET, methodcaller("transit", 1, size, poll))
            for n in FAN_OUTS:
                traffic = methodcaller("transit", n, size, poll)
                yield f"{pace}{kind}xdp/{n}", Heat(USUAL, traffic, {"limit": bare, "hooked": hooked})
                yield f"{pace}{kind}tc/{n}", Heat(TC, traffic, {"limit": clone_loop, "bridge": bridge})


HEATS = dict(_heats())


def measure() -> Iterator[str]:
    results = heats.run(HEATS)

    def row(name: str, *more: str) -> list[str]:
        slow = results.get(f"slow-{name}")
        beside = [f"{slow.share():.2f}", f"{slow.millions():.2f}"] if slow else ["", ""]
        return [*heats.cells(results[name]), *more, *beside]

    def with_hook(result: Result) -> str:
        return f"{result.share('hooked').median:.2f}"

    slow = ["share at one frame a poll", "Mpps at one frame a poll"]
    rows: list[list[object]] = []
    for kind, size in PAYLOADS.items():
        rows.append([size, NEVER, *row(f"{kind}alone/1", "")])
        rows += [[size, n, *row(f"{kind}xdp/{n}", with_hook(results[f"{kind}xdp/{n}"]))] for n in FAN_OUTS]
    yield table(
        f"Native XDP at {POLL} frames a poll, with BSL 256 and 16 neighbours",
        ["payload", "fan-out", *heats.HEADINGS, "share of an empty egress program", *slow],
        rows,
    )

    mixes = {NEVER: "mix-alone/1"} | {str(n): f"mix/{n}" for n in FAN_OUTS}
    yield table(
        "A mix of 1,000 BitStrings, with 64 bytes of payload",
        ["fan-out", "sets of ports", *heats.HEADINGS, *slow],
        [[n, f"{len(set(map(frozenset, results[name].ours.arrivals))):,}", *row(name)] for n, name in mixes.items()],
    )

    yield table(
        "The tc path, against a bare loop of bpf_clone_redirect()",
        ["payload", "fan-out", *heats.HEADINGS, "Linux bridge, ns", *slow],
        [
            [size, n, *row(name := f"{kind}tc/{n}", f"{results[name].cost('bridge').median:,.0f}")]
            for kind, size in PAYLOADS.items()
            for n in FAN_OUTS
        ],
    )

    def panel(pace: str) -> dict[str, dict[int, Spread]]:
        series = {"bare": ("xdp", "limit"), "ours": ("xdp", "ours"), "tc": ("tc", "ours"), "bridge": ("tc", "bridge")}
        return {
            kind: {n: results[f"{pace}{path}/{n}"].cost(role) for n in FAN_OUTS}
            for kind, (path, role) in series.items()
        }

    chart.draw({f"{POLL} frames a poll": panel(""), "one frame a poll": panel("slow-")})
