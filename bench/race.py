"""Runs a few heats of the forwarding figures, for tuning: python -m bench.race xdp/1 'mix/*' --against HEAD"""

import argparse
import os
import signal
import subprocess
import time
from fnmatch import fnmatch

from bench import forwarding, heats, marking, tunnels, variants
from bench.bed import Bed, Case
from bench.tools import SENDER_CPU, WORK, table
from tests.support.builds import Build

HEATS = forwarding.HEATS | tunnels.HEATS | variants.HEATS | marking.HEATS


def loop(bed: Bed, case: Case, seconds: float, profile: bool) -> None:
    print(f"Looping on CPU {SENDER_CPU} for {seconds:g} s.", flush=True)
    data, end = WORK / "perf.data", time.monotonic() + seconds
    record = ["perf", "record", "-q", "-F10000", f"-C{SENDER_CPU}", "-o", data, "sleep", str(seconds)]
    with subprocess.Popen(record if profile else ["true"]):
        while time.monotonic() < end:
            bed.race([case], repeat=500)
    if profile:  # while the programs are loaded, and so have names
        report = ["perf", "report", "-q", "-i", data, "--comms=sender", "--percentage=relative", "--sort=symbol"]
        subprocess.run([*report, "--stdio", "--percent-limit=0.5"], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="The heats: " + " ".join(HEATS))
    parser.add_argument("patterns", nargs="+", metavar="HEAT", help="a name, or a shell pattern")
    parser.add_argument("--rounds", type=int, default=heats.ROUNDS)
    parser.add_argument(
        "--against", action="append", default=[], metavar="BUILD", help="an executable, source tree or git revision"
    )
    parser.add_argument("--loop", type=float, metavar="SECONDS", help="send one contender's traffic without a pause")
    parser.add_argument("--profile", action="store_true", help="loop under perf, and print where the time goes")
    parser.add_argument("--contender", default="ours", help="the one to loop (default: ours)")
    arguments = parser.parse_args()
    if unknown := [each for each in arguments.patterns if not any(fnmatch(name, each) for name in HEATS)]:
        parser.error(f"no heat is called {unknown[0]}; there are: {' '.join(HEATS)}")
    if os.geteuid() or arguments.rounds < 2:
        parser.error("a race needs root, and two rounds or more")
    chosen = {name: heat for each in arguments.patterns for name, heat in HEATS.items() if fnmatch(name, each)}
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    with Bed() as bed:
        try:
            rivals = {name: Build.named(name, bed.directory) for name in arguments.against}
        except LookupError as error:
            parser.error(str(error))
        lined = heats.line_up(bed, chosen, rivals)
        if arguments.loop or arguments.profile:
            for name, cases in lined.items():
                if arguments.contender not in cases:
                    parser.error(f"the contenders of {name} are {', '.join(cases)}")
                print(name)
                loop(bed, cases[arguments.contender], arguments.loop or 3, arguments.profile)
            return
        results = heats.race(bed, lined, arguments.rounds)
    rows = [
        [
            name,
            role,
            f"{result.share(role):.2f}" if "limit" in result.times and role != "limit" else "",
            f"{result.cost(role):.0f}",
            f"{result.excess(role, 'ours'):+.1f}" * (role != "ours"),
            f"{result.millions(role):.2f}",
        ]
        for name, result in results.items()
        for role in lined[name]
        if role != "floor"
    ]
    headings = ["heat", "contender", "share of the limit", "ns", "ns more than ours", "Mpps"]
    print(table("Results", headings, rows))


main()
