"""How soon traffic is on the other path when a link fails."""

import fcntl
import socket
import struct
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

from bench import tools
from bench.tools import AGENT_CPU, SENDER_CPU, bfers, prefix_of, table
from bierctl.kernel.bpf import Map, MapType, u32
from bierctl.kernel.compiler import ProgramKind, compile_programs
from tests.support.frames import bier, ecmp_member
from tests.support.net import ROOT, Node, drain, eventually
from tests.support.rig import Rig

FAILURES = 3
PREFIX = "192.0.2.2"
ENTROPY = next(entropy for entropy in range(99) if ecmp_member(entropy, PREFIX, 2) == 0)


class Trial(NamedTuple):
    other_path: str
    routes: dict[int, list[str]]  # the ports of each BFER's routes, by metric; they add to the last trial's
    set_down: bool = False  # the port itself, which takes its routes along; otherwise its far end
    other_routes: int = 0


COVERED = Trial("covering route", {10: ["failing"]}, set_down=True)
BACKUP = Trial("higher metric", {10: ["failing"], 20: ["other"]})
EQUAL = Trial("equal cost", {10: ["failing", "other"]})
TRIALS = {
    6500: [BACKUP, EQUAL],
    65535: [
        COVERED,
        BACKUP,
        EQUAL,
        EQUAL._replace(other_routes=1_000_000),
        BACKUP._replace(other_routes=1_000_000),
    ],
}


def measure(sizes: Iterable[int] = TRIALS) -> Iterator[str]:
    headings = ["BFR-ids", "other routes", "failure", "other path", "from the event to traffic, ms"]
    yield table(
        "A link fails that carried every BFER but one",
        [*headings, "packets doubled", "lost by the one"],
        [row for size in sizes for row in _domain_of(size)],
    )


def _domain_of(size: int) -> Iterator[list[object]]:
    """The stream is for the last BFER, behind `failing`, and for the one before it, behind `steady`."""
    domain = f'[routers.us]\nprefix = "{PREFIX}"\nbfr-id = 1\n{bfers(range(2, size + 1))}'
    prefixes = [socket.inet_aton(prefix_of(n)) for n in range(2, size + 1) if n != size - 1]
    with Rig(domain, ["in", "failing", "other", "steady"]) as rig:
        rig.route(steady=prefix_of(size - 1), other="10.200.0.0/16")
        _replace_routes(rig, prefixes, ["failing"])
        rig.attach()
        tools.pin(rig.router.agent_pid(), AGENT_CPU)
        stamp, others = _stamp_events(rig), 0

        def install(trial: Trial) -> None:
            for metric, ports in trial.routes.items():
                _replace_routes(rig, prefixes, ports, metric)

        for trial in TRIALS[size]:
            _replace_routes(rig, ((11 << 24 | n).to_bytes(4) for n in range(others, trial.other_routes)), ["failing"])
            others = trial.other_routes
            install(trial)
            node, mend = (rig.router, partial(install, trial)) if trial.set_down else (rig.peers, lambda: None)
            times, doubled, lost = zip(*(_fail(rig, size, stamp, node, mend) for _ in range(FAILURES)), strict=True)
            failure = "set down" if trial.set_down else "no carrier"
            each = ", ".join(f"{ms:.1f}" for ms in times)
            yield [f"{size:,}", f"{others:,}", failure, trial.other_path, each, sum(doubled), sum(lost)]


def _replace_routes(rig: Rig, hosts: Iterable[bytes], ports: Sequence[str], metric: int = 10) -> None:
    """By raw netlink, as `ip` would take a minute for a million."""
    with rig.router.entered(), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as netlink:
        hops = b"".join(
            struct.pack("HxxiHH4B", 16, socket.if_nametoindex(port), 8, 5, 10, 0, rig.numbers[port], 2)
            for port in ports
        )
        attributes = struct.pack("HHIHH", 8, 6, metric, 4 + len(hops), 9) + hops + struct.pack("HH", 8, 1)
        route = struct.pack("8BI", socket.AF_INET, 32, 0, 0, 254, 4, 0, 1, 0) + attributes
        head, hosts = struct.pack("IHHII", 20 + len(route), 24, 0x501, 0, 0) + route, iter(hosts)
        while batch := b"".join(head + host for host in islice(hosts, 1000)):
            netlink.send(batch)
        assert drain(netlink) == [], "the kernel refused a route"


def _stamp_events(rig: Rig) -> Map:
    """Returns a map that gets the time at which the kernel announces that `failing` has no carrier."""
    stamp = Map.create(MapType.ARRAY, "stamp", 4, 8, 1)
    header = f"#define STAMP {stamp.fd}\n#define IFINDEX {rig.router.link('failing')['ifindex']}\n"
    kinds = {"stamp": ProgramKind.SOCKET_FILTER}
    program = compile_programs((ROOT / "bench/stamp.c").read_text(), kinds, header, [stamp.fd])["stamp"]
    events = rig.enter_context(rig.router.socket(socket.AF_NETLINK, socket.SOCK_RAW))
    events.setsockopt(socket.SOL_SOCKET, 50, program.fd)  # SO_ATTACH_BPF
    events.bind((0, 1))  # RTMGRP_LINK
    return stamp


def _fail(rig: Rig, size: int, stamp: Map, node: Node, mend: Callable[[], None]) -> tuple[float, int, int]:
    """One failure and its end. Returns the milliseconds, the packets doubled, and those that the bystander lost."""
    last = (size - 1) % 256 + 1
    header = rig.inbound("in", bier(16000 + (size - 1) // 256, [last - 1, last], entropy=ENTROPY))
    sent_by: list[int] = []  # a packet is forwarded within send(), so this is when it had left at the latest
    arrived: dict[str, Counter[int]] = {port: Counter() for port in rig.taps}
    taps = {port: rig.taps[port] for port in ("failing", "other", "steady")}

    def stream_until_on(port: str, pause: float = 0) -> int:
        first, give_up = len(sent_by), time.monotonic() + 20
        while True:
            rig.taps["in"].send(header + len(sent_by).to_bytes(4))
            sent_by.append(time.monotonic_ns())
            for name, tap in taps.items():
                with suppress(OSError):  # nothing is waiting, or the port is down
                    while frame := tap.recv(2000, socket.MSG_DONTWAIT):
                        if frame[12:14] == b"\x88\x47":
                            arrived[name][number := int.from_bytes(frame[-4:])] += 1
                            if name == port and number >= first:
                                return sent_by[number]
            assert time.monotonic() < give_up, f"traffic never came to {port}"
            if pause:
                time.sleep(pause)

    def set_link(up: bool) -> None:
        with node.socket() as sock:
            fcntl.ioctl(sock, 0x8914, struct.pack("16sH22x", b"failing", 0x1002 | up))  # SIOCSIFFLAGS
        if up:
            mend()

    def stream_through(up: bool) -> int:
        """A port that is set down keeps its CPU busy with removing routes, so the stream then shares the agent's."""
        shares = node is rig.router
        with tools.on_cpu(SENDER_CPU):
            (change := threading.Timer(0.005, set_link, [up])).start()
        try:
            with tools.on_cpu(AGENT_CPU if shares else SENDER_CPU):
                return stream_until_on("failing" if up else "other", pause=0.0001 if shares or up else 0)
        finally:
            change.join()

    tools.wait_until_idle(rig.router.agent_pid())
    eventually(lambda: rig.router.ask("status")["repair_ready"])
    stream_until_on("failing")
    stamp.put(u32(0), bytes(8))
    repaired = stream_through(up=False)
    event = eventually(lambda: int.from_bytes(stamp.get(u32(0)) or b"", "little"))
    stream_through(up=True)
    stream_until_on("steady")
    doubled = sum(copies > 1 for copies in (arrived["failing"] + arrived["other"]).values())
    doubled += arrived["steady"].total() - len(arrived["steady"])
    return (repaired - event) / 1e6, doubled, len(sent_by) - len(arrived["steady"])


if __name__ == "__main__":  # python -m bench.repair 6500
    print(*measure([int(size) for size in sys.argv[1:]] or TRIALS))
