"""Runs the benchmark. The tables and the chart go to build/bench, and with --publish into docs/."""

import argparse
import os
import platform
import re
import shutil
import signal
import time
from importlib import import_module
from pathlib import Path

from bench import chart
from bench.tools import WORK
from tests.support.net import ROOT

# Each is a module, whose measure() yields tables.
PARTS = ("forwarding", "variants", "tunnels", "marking", "oam", "crowd", "scale", "repair", "relays", "joins", "ospf")
PAGE = ROOT / "docs/performance.md"
FIGURES = re.compile(r"(?<=<!-- figures -->\n).*(?=<!-- end of figures -->)", re.DOTALL)


def machine() -> str:
    model = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    virtual = "a virtual machine with " * (" hypervisor" in Path("/proc/cpuinfo").read_text())
    kernel = platform.release().partition("-")[0]
    hardware = f"{virtual}{os.cpu_count()} cores ({model[0]})"
    return f"Measured on {hardware}, Linux {kernel} and Python {platform.python_version()}.\n"


def published() -> dict[str, str]:
    """The page's figures by part, if they are this machine's."""
    heading, *rest = re.split(r"\n<!-- part: (\w+) -->\n", FIGURES.findall(PAGE.read_text())[0])
    return dict(zip(rest[::2], rest[1::2], strict=True)) if heading == machine() else {}


def joined(figures: dict[str, str]) -> str:
    return machine() + "".join(f"\n<!-- part: {name} -->\n{figures[name]}" for name in PARTS if name in figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--publish", action="store_true", help="rewrite these parts' figures in docs/performance.md")
    arguments = parser.parse_args()
    if set(arguments.parts) - set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    if arguments.publish and arguments.parts and not published():
        parser.error("the published figures are another machine's; publish all parts, by naming none")
    if os.geteuid():
        parser.error("the benchmark needs root")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    WORK.mkdir(parents=True, exist_ok=True)

    print(machine())
    figures: dict[str, str] = {}
    for name in arguments.parts or PARTS:
        start, figures[name] = time.monotonic(), ""
        for table in import_module(f"bench.{name}").measure():
            print(table, flush=True)
            figures[name] += "\n" + table
        print(f"({name} took {time.monotonic() - start:.0f} s)\n")
        (WORK / "figures.md").write_text(joined(figures))
        if arguments.publish:  # at once, so that a later part's failure loses nothing
            PAGE.write_text(FIGURES.sub(lambda _: joined(published() | figures), PAGE.read_text()))
            if name == "forwarding":
                shutil.copy(chart.FILE, ROOT / "docs")


main()
