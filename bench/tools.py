"""What the parts of the benchmark share: the sender, CPU pinning, and statistics."""

import os
import re
import socket
import statistics
import struct
import subprocess
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from tests.support.net import ROOT, Node

WORK = ROOT / "build/bench"
AGENT_CPU, SENDER_CPU = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))


class Load(NamedTuple):
    port: str
    frames: Sequence[bytes]


class Spread(NamedTuple):
    """The median, and the quartiles around it."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Iterable[float]) -> "Spread":
        low, median, high = statistics.quantiles(values, method="inclusive")
        return cls(median, low, high)

    def __format__(self, form: str) -> str:
        return f"{self.median:{form}} ({self.low:{form}} to {self.high:{form}})"


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


@cache
def _sender() -> Path:
    WORK.mkdir(parents=True, exist_ok=True)
    subprocess.run(["gcc", "-O2", "-Wall", "-o", WORK / "sender", ROOT / "bench/sender.c"], check=True)
    return WORK / "sender"


def race(node: Node, loads: Sequence[Load], runs: Sequence[tuple[int, int]]) -> list[float]:
    """Each run is the index of a load and a number of frames. Returns the nanoseconds that each took."""
    return _send(node, ["race"], loads, _numbers(len(runs), *(number for run in runs for number in run)))


def ask(node: Node, load: Load, milliseconds: int) -> float:
    """Returns the replies per second."""
    return _send(node, ["ask", str(milliseconds)], [load])[0]


def _numbers(*values: int) -> bytes:
    return struct.pack(f"{len(values)}I", *values)


def _send(node: Node, arguments: Sequence[str], loads: Sequence[Load], runs: bytes = b"") -> list[float]:
    argv = ["taskset", "-c", str(SENDER_CPU), _sender(), *arguments]
    with node.entered():
        plan = [_numbers(len(loads))]
        for load in loads:
            plan.append(_numbers(socket.if_nametoindex(load.port), len(load.frames)))
            plan += [_numbers(len(frame)) + frame for frame in load.frames]
        done = subprocess.run(argv, input=b"".join([*plan, runs]), stdout=subprocess.PIPE, check=True)
    return list(map(float, done.stdout.split()))


def pin(pid: int, cpu: int) -> None:
    for thread in Path(f"/proc/{pid}/task").iterdir():
        os.sched_setaffinity(int(thread.name), {cpu})


def resident_megabytes(pid: int) -> float:
    return int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024 / 1e6


def scheduled(pid: int) -> tuple[float, int]:
    """The CPU seconds of a process, and how often its threads were run."""
    rows = [path.read_text().split() for path in Path(f"/proc/{pid}/task").glob("*/schedstat")]
    return sum(int(row[0]) for row in rows) / 1e9, sum(int(row[2]) for row in rows)


def prefix_of(bfr_id: int) -> str:
    return f"10.200.{bfr_id >> 8}.{bfr_id & 255}"


def bfers(bfr_ids: Iterable[int]) -> str:
    return "".join(f'[routers.r{n}]\nprefix = "{prefix_of(n)}"\nbfr-id = {n}\n' for n in bfr_ids)
