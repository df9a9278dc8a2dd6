"""The test bed of the forwarding figures: machines under test, a source that fills their polls, and sinks that count.

The source, the machine and the sinks all run on one CPU, each poll to its end before the next starts,
so the time that a run takes is its whole cost.
"""

import json
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import TypeVar

from bench import tools
from bench.tools import Datagrams, Load
from bierctl.kernel.bpf import Map, MapType, Program, u32
from bierctl.kernel.compiler import ProgramKind, compile_programs
from bierctl.kernel.links import open_netlink
from tests.support.net import ROOT, Network, Node

MAC, PEER_MAC = "02:00:00:00:00:01", "02:00:00:00:00:02"
MIX = 1000
POLL = 32
RING = 240  # what a veth's ring of 256 is sure to take
_GUNS = ("gun0", "gun1")  # one for each CPU
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Case:
    """Frames for a port of a machine. Several frames are a mix: MIX of them, which differ in a BitString of 256."""

    node: Node
    port: str
    frames: Sequence[bytes]
    arrivals: Sequence[Sequence[str]]  # the sinks that each frame must reach
    poll: int
    packets: int  # in one run, on each core
    cores: int = 1
    datagrams: Datagrams | None = None  # sent by a program on the machine, in place of the frames
    expects_xdp: bool = False


def case(node: Node, port: str, frames: list[bytes], arrivals: list[list[str]], poll: int, copies: int, **more) -> Case:
    """With about so many copies in a run, and no more frames in a poll than the ring of any sink has room for."""
    poll = max(1, min(poll, RING // max(Counter(arrivals[0]).values())))
    packets = max(len(frames), copies // len(arrivals[0]))
    return Case(node, port, frames, arrivals, poll, -(-packets // poll) * poll, **more)


def devmap(ports: Sequence[str], egress: Program | None = None) -> Map:
    """Of ports of the current namespace."""
    made = Map.create(MapType.DEVMAP, "bare", 4, 8, len(ports))
    for n, port in enumerate(ports):
        made.put(u32(n), struct.pack("Ii", socket.if_nametoindex(port), egress.fd if egress else 0))
    return made


class Bed(Network):
    """Each machine is a namespace, and the far end of every veth is in one more."""

    def __init__(self) -> None:
        super().__init__()
        self.primers: list[Case] = []  # traffic that machines must have seen before any race
        self._queues: dict[Node, int] = {}
        self._serial = count()
        self._made: dict[Hashable, object] = {}
        self._sinks: dict[str, tuple[Node, int]] = {}  # the machine, and the far end's index
        self._overflowed: Counter[str] = Counter()
        self._unarmed: list[tuple[Node, str, ProgramKind, str, Sequence[Map]]] = []
        self._lanes: dict[Case, int] = {}
        self._sent: Counter[Case] = Counter()

    def __enter__(self) -> "Bed":
        try:
            self._build()
        except BaseException:
            self.close()
            raise
        return self

    def _build(self) -> None:
        self.outside = self.machine("outside")
        self._arrived = Map.create(MapType.PERCPU_ARRAY, "arrived", 4, 8, 4096)
        self._mixes = Map.create(MapType.HASH, "mixes", 4, 8 + 32 * MIX, 64)
        template = Map.create(MapType.DEVMAP, "lane", 4, 8, 1)
        self._lane_maps = Map.create(MapType.ARRAY_OF_MAPS, "lanes", 4, 4, 1024, 0, template)
        kinds = dict.fromkeys(["pass", "sink", "data_sink", "multiply"], ProgramKind.XDP)
        self.programs = self._compile(kinds | dict.fromkeys(["egress", "vary"], ProgramKind.DEVMAP))
        self.outside.ip(*(f"link add {gun} up mtu 2000 type veth peer name {gun}-in mtu 2000" for gun in _GUNS))
        self.outside.ip(*(f"link set {gun}-in up" for gun in _GUNS))
        self.outside.attach_xdp(self.programs["multiply"], *(f"{gun}-in" for gun in _GUNS))

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]  # type: ignore[return-value]

    def machine(self, name: str, cores: int = 1) -> Node:
        node = self.node(name)
        self._queues[node] = 1 if cores == 1 else tools.SENDER_CPU + 1  # a veth picks one by the CPU's number
        # Their chatter would be counted as copies.
        quiet = ["addr_gen_mode=1", "router_solicitations=0", "disable_ipv6=1"]
        node.run("sysctl", "-qw", *(f"net.ipv6.conf.default.{setting}" for setting in quiet))
        node.ip("link set lo up")
        return node

    def plug(self, node: Node, number: int, sink: str = "") -> list[str]:
        ports = [f"p{next(self._serial)}" for _ in range(number)]
        link = f"mtu 2000 numrxqueues {self._queues[node]} numtxqueues {self._queues[node]}"
        peer = f"peer address {PEER_MAC} {link} netns {self.outside.name}"
        node.ip(*(f"link add {port} up address {MAC} {link} type veth {peer} name {port}" for port in ports))
        self.outside.ip(*(f"link set {port} up" for port in ports))
        if sink:
            self.outside.attach_xdp(self.programs[sink], *ports)
            with self.outside.entered():
                self._sinks |= {port: (node, socket.if_nametoindex(port)) for port in ports}
        return ports

    def plug_without_xdp(self, node: Node) -> str:
        """GRO makes a veth poll, and build its skbs from the frames, as a NIC's driver does."""
        [port] = self.plug(node, 1)
        node.run("ethtool", "-K", port, "gro", "on")
        return port

    def yardstick(self, node: Node, call: str, maps: Sequence[Map] = (), kind: ProgramKind = ProgramKind.XDP) -> str:
        """A new port whose program returns `call`, an expression of bare.c on `context`."""
        port = self.plug_without_xdp(node) if kind == ProgramKind.TC else self.plug(node, 1)[0]
        self._unarmed.append((node, port, kind, call, maps))
        return port

    def race(self, cases: Sequence[Case], repeat: int = 1) -> list[float]:
        """Runs the cases in turn, each after an untimed run that warms the caches.

        Returns nanoseconds per packet, negated for a run during which another task had the CPU.
        """
        self._arm(cases)
        loads: list[Load | Datagrams] = []
        runs: dict[Case, list[tuple[int, ...]]] = {}
        expected = Counter(before := self._counts())
        for each, times in Counter(cases).items():
            first, *second = range(len(loads), len(loads) + each.cores)
            loads += [self._load(each, gun) for gun in _GUNS[: each.cores]]
            polls, sends = each.packets // each.poll, len(each.datagrams.addresses) if each.datagrams else 1
            warm_up = polls if len(each.frames) > 1 else -(-polls // 4)
            runs[each] = [(first, number * sends, *second) for number in (warm_up, polls * repeat)]
            expected += self._advance(each, times * (warm_up + polls * repeat) * each.poll * each.cores)
        took = tools.race(self.outside, loads, [run for each in cases for run in runs[each]], signed=True)
        self._await(expected, expected - before)
        return [ns / (each.packets * repeat * each.cores) for each, ns in zip(cases, took[1::2], strict=True)]

    def _await(self, expected: Counter[str], sent: Counter[str]) -> None:
        """Every copy must arrive, but for a few that a veth says it had no room for: the CPU was taken away."""
        give_up, before = time.monotonic() + 2, Counter(self._overflowed)
        while (arrived := self._counts()) != expected:
            wrong = {port: arrived[port] - expected[port] for port in self._sinks if arrived[port] != expected[port]}
            assert time.monotonic() < give_up, f"the counts of copies are off by {wrong}"
            for port in wrong:
                [link] = json.loads(self._sinks[port][0].run("ip", "-j", "-s", "link", "show", port).stdout)
                self._overflowed[port] = link["stats64"]["tx"]["dropped"]
        for port, lost in (self._overflowed - before).items():
            assert lost <= max(4 * RING, sent[port] // 200), f"{lost} of {sent[port]} copies overflowed a ring"

    def _advance(self, each: Case, packets: int) -> Counter[str]:
        """The copies that its next packets must become."""
        copies: Counter[str] = Counter()
        rounds, rest = divmod(packets, len(each.arrivals))
        for n, ports in enumerate(each.arrivals):
            times = rounds + ((n - self._sent[each]) % len(each.arrivals) < rest)
            for port in ports:
                copies[port] += times
        self._sent[each] += packets
        return copies

    def _load(self, each: Case, gun: str) -> Load | Datagrams:
        if each.datagrams:
            return each.datagrams
        if each.poll > 1:
            return Load(gun, [each.frames[0][:10] + struct.pack("H", self._lanes[each]) + each.frames[0][12:]])
        start = self._sent[each] % len(each.frames)
        return Load(each.port, [*each.frames[start:], *each.frames[:start]])

    def _arm(self, cases: Iterable[Case]) -> None:
        if waiting := self._unarmed:
            source = "".join(f"int {port}(void *context) {{ return {call}; }}\n" for _, port, _, call, _ in waiting)
            kinds = {port: kind for _, port, kind, _, _ in waiting}
            programs = self._compile(kinds, source, [each for *_, maps in waiting for each in maps])
            for node, port, kind, _, _ in waiting:
                (_attach_tc if kind == ProgramKind.TC else Node.attach_xdp)(node, programs[port], port)
            self._unarmed = []

        lanes = {}
        for each in cases:
            if each.poll > 1 and each not in self._lanes:
                lane = u32(self._lanes.setdefault(each, len(self._lanes) + 2))  # 1 would give the machine's own MAC
                if mixed := len(each.frames) > 1:
                    self._mixes.put(lane, bytes(8) + b"".join(frame[26:58] for frame in each.frames))
                with self.outside.entered():
                    lanes[lane] = devmap([each.port] * each.poll, self.programs["vary"] if mixed else None)
        self._lane_maps.put_all([(lane, u32(made.fd)) for lane, made in lanes.items()])

    def _compile(self, kinds: dict[str, ProgramKind], more: str = "", maps: Sequence[Map] = ()) -> dict[str, Program]:
        own = {"ARRIVED": self._arrived.fd, "LANES": self._lane_maps.fd, "MIXES": self._mixes.fd}
        header = "".join(f"#define {name} {value}\n" for name, value in (own | {"MIX": MIX}).items())
        source = (ROOT / "bench/bare.c").read_text() + more
        return compile_programs(source, kinds, header, [*own.values(), *(each.fd for each in maps)])

    def _counts(self) -> Counter[str]:
        per_cpu = {port: memoryview(self._arrived.get(u32(index)) or b"") for port, (_, index) in self._sinks.items()}
        return self._overflowed + Counter({port: sum(counts.cast("Q")) for port, counts in per_cpu.items()})


def _attach_tc(node: Node, program: Program, port: str) -> None:
    with node.entered(), open_netlink() as netlink:
        index, how = socket.if_nametoindex(port), {"fd": program.fd, "name": port, "direct_action": True}
        netlink.tc("add", "clsact", index)
        netlink.tc("add-filter", "bpf", index, 1, parent=0xFFFFFFF2, info=1 << 16 | socket.htons(3), **how)
