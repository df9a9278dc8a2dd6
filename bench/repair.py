"""How soon traffic is on the other path when a link loses carrier."""

import fcntl
import socket
import struct
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from bench import tools
from bench.tools import AGENT_CPU, SENDER_CPU, Spread, bfers, prefix_of, table
from bierctl.kernel.bpf import Map, MapType, u32
from bierctl.kernel.compiler import ProgramKind, compile_programs
from tests.support.frames import bier, ecmp_member
from tests.support.net import ROOT, drain, eventually
from tests.support.rig import Rig

SIZES, OTHER_ROUTES, FAILURES = (6500, 65535), 1_000_000, 3
PREFIX = "192.0.2.2"
OTHER_PATHS = {  # the ports of each BFER's routes, by metric
    "covering route": {10: ["failing"], 20: ["failing"]},
    "higher metric": {20: ["other"]},
    "equal cost": {10: ["failing", "other"]},
}
ENTROPY = next(entropy for entropy in range(99) if ecmp_member(entropy, PREFIX, 2) == 0)


def measure(sizes: Sequence[int] = SIZES) -> Iterator[str]:
    yield table(
        "A link that carried every BFER but one loses carrier",
        [
            "BFR-ids",
            "other routes",
            "other path",
            "from the event to traffic, ms",
            "slowest",
            "doubled",
            "bystander lost",
        ],
        [row for size in sizes for row in _domain_of(size)],
    )


def _domain_of(size: int) -> Iterator[list[object]]:
    """The stream is for the last BFER, behind `failing`, and for the one before it, behind `steady`."""
    domain = f'[routers.us]\nprefix = "{PREFIX}"\nbfr-id = 1\n{bfers(range(2, size + 1))}'
    prefixes = [socket.inet_aton(prefix_of(n)) for n in range(2, size + 1) if n != size - 1]
    with Rig(domain, ["in", "failing", "other", "steady"]) as rig:
        rig.router.run("sysctl", "-qw", "net.ipv4.conf.all.ignore_routes_with_linkdown=1")  # or no backup is used
        rig.route(steady=prefix_of(size - 1))
        _replace_routes(rig, prefixes, ["failing"])
        rig.route(other="10.200.0.0/16")
        rig.attach()
        tools.pin(rig.router.agent_pid(), AGENT_CPU)
        stamp = _stamp_events(rig)
        for others in (0, OTHER_ROUTES) if size == SIZES[-1] else (0,):
            _replace_routes(rig, ((11 << 24 | n).to_bytes(4) for n in range(others)), ["failing"])
            for title, routes in OTHER_PATHS.items():
                for metric, ports in routes.items():
                    _replace_routes(rig, prefixes, ports, metric)
                times, doubled, lost = zip(*(_fail(rig, size, stamp) for _ in range(FAILURES)), strict=True)
                figures = [f"{Spread.of(times):.1f}", f"{max(times):.1f}", sum(doubled), sum(lost)]
                yield [f"{size:,}", f"{others:,}", title, *figures]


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


def _fail(rig: Rig, size: int, stamp: Map) -> tuple[float, int, int]:
    """One failure and its end. Returns the milliseconds, the packets doubled, and those that the bystander lost."""
    last = (size - 1) % 256 + 1
    header = rig.inbound("in", bier(16000 + (size - 1) // 256, [last - 1, last], entropy=ENTROPY))
    sent_by: list[int] = []  # a packet is forwarded within send(), so this is when it had left at the latest
    arrived: dict[str, Counter[int]] = {port: Counter() for port in rig.taps}
    taps = {port: rig.taps[port] for port in ("failing", "other", "steady")}

    def stream_until_on(port: str) -> int:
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

    def stream_through(flags: int, port: str) -> int:
        with rig.peers.socket() as sock, tools.on_cpu(SENDER_CPU):
            change = threading.Timer(0.005, fcntl.ioctl, (sock, 0x8914, struct.pack("16sH22x", b"failing", flags)))
            change.start()  # SIOCSIFFLAGS, at the far end
            try:
                return stream_until_on(port)
            finally:
                change.join()

    tools.wait_until_idle(rig.router.agent_pid())  # it works the repair out ahead of time
    stream_until_on("failing")
    stamp.put(u32(0), bytes(8))
    repaired = stream_through(0x1002, "other")
    event = eventually(lambda: int.from_bytes(stamp.get(u32(0)) or b"", "little"))
    stream_through(0x1003, "failing")
    stream_until_on("steady")
    doubled = sum(copies > 1 for copies in (arrived["failing"] + arrived["other"]).values())
    doubled += arrived["steady"].total() - len(arrived["steady"])
    return (repaired - event) / 1e6, doubled, len(sent_by) - len(arrived["steady"])


if __name__ == "__main__":  # python -m bench.repair BFR-IDS...
    print(*measure([int(size) for size in sys.argv[1:]] or SIZES))
