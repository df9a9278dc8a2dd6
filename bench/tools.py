"""What the parts of the benchmark share: the sender, CPU pinning, and statistics."""

import math
import os
import re
import socket
import statistics
import struct
import subprocess
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from tests.support.net import ROOT, Node, eventually

WORK = ROOT / "build/bench"
AGENT_CPU, SENDER_CPU = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))


class Load(NamedTuple):
    port: str
    frames: Sequence[bytes]


class Datagrams(NamedTuple):
    """A load for an IPv4 UDP socket: the same data to each of these addresses in turn."""

    sock: socket.socket
    addresses: Sequence[str]
    data: bytes


class Run(NamedTuple):
    load: int  # an index
    frames: int
    second_load: int = 2**32 - 1  # which the agent's CPU sends at the same time


class Spread(NamedTuple):
    """The median, and the quartiles around it."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Iterable[float]) -> "Spread":
        """NaN stands for a value that is missing."""
        known = [each for each in values if not math.isnan(each)]
        low, median, high = statistics.quantiles(known, method="inclusive") if len(known) > 1 else [math.nan] * 3
        return cls(median, low, high)

    def __format__(self, form: str) -> str:
        return f"{self.median:{form}} ({self.low:{form}} to {self.high:{form}})"


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


@cache
def _sender() -> Path:
    WORK.mkdir(parents=True, exist_ok=True)
    subprocess.run(["gcc", "-O2", "-Wall", "-pthread", "-o", WORK / "sender", ROOT / "bench/sender.c"], check=True)
    return WORK / "sender"


def race(
    node: Node, loads: Sequence[Load | Datagrams], runs: Sequence[tuple[int, ...]], signed: bool = False
) -> list[float]:
    """Each run has the fields of a Run. Returns their nanoseconds; if `signed`, negated where preempted."""
    numbers = _numbers(len(runs), *(number for run in runs for number in Run(*run)))
    times = _send(node, ["race", str(AGENT_CPU)], loads, numbers)
    return times if signed else list(map(abs, times))


def ask(node: Node, load: Load, milliseconds: int) -> float:
    """Returns the replies per second."""
    return _send(node, ["ask", str(milliseconds)], [load])[0]


def _numbers(*values: int) -> bytes:
    return struct.pack(f"{len(values)}I", *values)


def _messages(load: Load | Datagrams) -> list[tuple[bytes, bytes]]:
    """Each with its struct sockaddr."""
    if isinstance(load, Load):
        port = struct.pack("HHi12x", socket.AF_PACKET, 0, socket.if_nametoindex(load.port))
        return [(port, frame) for frame in load.frames]
    family_and_port = struct.pack("H", socket.AF_INET) + (5000).to_bytes(2)
    return [(family_and_port + socket.inet_aton(address) + bytes(8), load.data) for address in load.addresses]


def _send(node: Node, arguments: Sequence[str], loads: Sequence[Load | Datagrams], runs: bytes = b"") -> list[float]:
    argv = ["taskset", "-c", str(SENDER_CPU), _sender(), *arguments]
    seconds = {second for _, _, second in struct.iter_unpack("3I", runs[4:])}
    with node.entered(), _packet_socket() as first, _packet_socket() as second:  # two CPUs must not share one
        plan, fds = [_numbers(len(loads))], set()
        for index, load in enumerate(loads):
            sock = load.sock if isinstance(load, Datagrams) else second if index in seconds else first
            fds.add(sock.fileno())
            plan.append(_numbers(sock.fileno(), len(messages := _messages(load))))
            plan += [_numbers(len(octets)) + octets for message in messages for octets in message]
        done = subprocess.run(argv, input=b"".join([*plan, runs]), stdout=subprocess.PIPE, pass_fds=fds, check=True)
    return list(map(float, done.stdout.split()))


def _packet_socket() -> socket.socket:
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    sock.setsockopt(263, 20, 1)  # PACKET_QDISC_BYPASS
    return sock


def pin(pid: int, cpu: int) -> None:
    for thread in Path(f"/proc/{pid}/task").iterdir():
        os.sched_setaffinity(int(thread.name), {cpu})


@contextmanager
def on_cpu(cpu: int) -> Iterator[None]:
    """Moves this thread."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {cpu})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def wait_until_idle(pid: int) -> None:
    """Until a process has used next to no CPU time for a fifth of a second."""

    def is_idle() -> bool:
        before, _ = scheduled(pid)
        time.sleep(0.2)
        return scheduled(pid)[0] - before < 0.002

    eventually(is_idle, 120)


def resident_megabytes(pid: int) -> float:
    return int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024 / 1e6


def scheduled(pid: int) -> tuple[float, int]:
    """The CPU seconds of a process, and how often its threads were run."""
    rows = [path.read_text().split() for path in Path(f"/proc/{pid}/task").glob("*/schedstat")]
    return sum(int(row[0]) for row in rows) / 1e9, sum(int(row[2]) for row in rows)


def prefix_of(bfr_id: int, version: int = 4) -> str:
    return f"10.200.{bfr_id >> 8}.{bfr_id & 255}" if version == 4 else f"2001:db8:200::{bfr_id:x}"


def bfers(bfr_ids: Iterable[int], version: int = 4) -> str:
    return "".join(f'[routers.r{n}]\nprefix = "{prefix_of(n, version)}"\nbfr-id = {n}\n' for n in bfr_ids)
