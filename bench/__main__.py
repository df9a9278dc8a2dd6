"""Runs the benchmark. The tables and the chart go to build/bench, and with --publish into docs/."""

import argparse
import os
import platform
import re
import shutil
import signal
import time
from pathlib import Path

from bench import chart, crowd, forwarding, oam, scale
from bench.tools import WORK
from tests.support.net import ROOT

PARTS = {"forwarding": forwarding, "oam": oam, "crowd": crowd, "scale": scale}
FIGURES = re.compile(r"(?<=<!-- figures -->\n).*(?=<!-- end of figures -->)", re.DOTALL)


def machine() -> str:
    model = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    virtual = "a virtual machine with " * (" hypervisor" in Path("/proc/cpuinfo").read_text())
    kernel = platform.release().partition("-")[0]
    hardware = f"{virtual}{os.cpu_count()} cores ({model[0]})"
    return f"Measured on {hardware}, Linux {kernel} and Python {platform.python_version()}.\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--publish", action="store_true", help="rewrite the figures of docs/performance.md")
    arguments = parser.parse_args()
    if set(arguments.parts) - PARTS.keys() or (arguments.publish and arguments.parts):
        parser.error(f"the parts are {', '.join(PARTS)}, and --publish takes all")
    if os.geteuid():
        parser.error("the benchmark needs root")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    WORK.mkdir(parents=True, exist_ok=True)

    print(sections := machine())
    for name in arguments.parts or PARTS:
        start = time.monotonic()
        for result in PARTS[name].measure():
            if isinstance(result, str):
                print(result, flush=True)
                sections += "\n" + result
            else:
                chart.draw(result, WORK / "performance.svg")
        print(f"({name} took {time.monotonic() - start:.0f} s)\n")
    (WORK / "figures.md").write_text(sections)
    if arguments.publish:
        page = ROOT / "docs/performance.md"
        page.write_text(FIGURES.sub(lambda _: sections, page.read_text()))
        shutil.copy(WORK / "performance.svg", ROOT / "docs")


main()
