"""The cost of forwarding a packet, against bare XDP programs and a Linux bridge.

The sender, the router and the sinks all run on one CPU, each packet to its end before the next
starts, so the time per packet is the whole cost. Runs last about a millisecond, and many rounds are made.
"""

import random
import socket
import struct
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

from bench import tools
from bench.tools import Load, Spread, bfers, prefix_of, table
from bierctl.kernel.bpf import Map, MapType, Program, u32
from bierctl.kernel.compiler import ProgramKind, compile_programs
from bierctl.kernel.maps import create_devmap
from tests.support.frames import MPLS, bier, ethernet, udp_packet
from tests.support.net import ROOT, Network, Node, eventually

FAN_OUTS, PAYLOADS, BSLS = (1, 2, 4, 16), (64, 1400), (64, 128, 256, 512, 1024, 2048, 4096)
ROUNDS, COPIES_PER_RUN, MIX = 100, 640, 1000
YARDSTICKS = ["drop", "hooked", *(f"{kind}_{n}" for kind in ("to", "round") for n in FAN_OUTS)]
MAC, PEER_MAC = "02:00:00:00:00:01", "02:00:00:00:00:02"
Key = tuple[object, ...]


@dataclass(eq=False)
class Case:
    port: str
    frames: list[bytes]
    arrivals: list[list[str]]  # the sinks that each frame must reach
    size: int = 64  # of the payload
    fan_out: int = field(init=False)
    packets: int = field(init=False)
    warm_up: int = field(init=False)

    def __post_init__(self) -> None:
        self.fan_out = len(self.arrivals[0])
        self.packets = max(len(self.frames), COPIES_PER_RUN // max(1, self.fan_out))
        self.warm_up = len(self.frames) if len(self.frames) > 1 else self.packets // 4


class Bed(Network):
    """Routers under test, each in its own namespace, with the far end of every veth in one more."""

    def build(self) -> None:
        self.outside = self.node("outside")
        self.arrived = Map.create(MapType.ARRAY, "arrived", 4, 8, 1024)
        self.devmaps = {fan_out: create_devmap(fan_out) for fan_out in FAN_OUTS}
        self.rounds = {n: Map.create(MapType.ARRAY_OF_MAPS, "round", 4, 4, MIX, 0, self.devmaps[n]) for n in FAN_OUTS}
        self.hooked = create_devmap(1)
        maps = {"ARRIVED": self.arrived, "HOOKED": self.hooked, "TURN": Map.create(MapType.ARRAY, "turn", 4, 4, 1)}
        maps |= {f"TO_{n}": self.devmaps[n] for n in FAN_OUTS} | {f"ROUND_{n}": self.rounds[n] for n in FAN_OUTS}
        names = dict.fromkeys(["pass", "sink", *YARDSTICKS], ProgramKind.XDP) | {"egress": ProgramKind.DEVMAP}
        header = f"#define MIX {MIX}\n" + "".join(f"#define {name} {each.fd}\n" for name, each in maps.items())
        self.programs = compile_programs(
            (ROOT / "bench/bare.c").read_text(), names, header, [m.fd for m in maps.values()]
        )
        self.sinks: dict[str, int] = {}
        self.routers: list[Node] = []

    def machine(self, name: str, inputs: Sequence[str], outputs: Sequence[str]) -> Node:
        node = self.node(name)
        for each in (node, self.outside):  # or its chatter would be counted as copies
            each.run("sysctl", "-qw", "net.ipv6.conf.default.disable_ipv6=1")
        pair = f"address {MAC} mtu 2000 type veth peer address {PEER_MAC} mtu 2000 netns {self.outside.name} name"
        node.ip(*(f"link add {port} up {pair} {port}" for port in (*inputs, *outputs)))
        self.outside.ip(*(f"link set {port} up" for port in (*inputs, *outputs)))
        self.outside.attach_xdp(self.programs["sink"], *outputs)
        with self.outside.entered():
            self.sinks |= {port: socket.if_nametoindex(port) for port in outputs}
        return node

    def router(self, name: str, neighbors: int, bsl: int, more_inputs: Sequence[str] = (), extra: str = "") -> Node:
        """Neighbour n is on port NAMEn, with the BFR-ids n + 2, n + 2 + `neighbors` and so on behind it."""
        ports = [f"{name}{n}" for n in range(neighbors)]
        edge = [f"{name}-edge"] * bool(extra)
        node = self.machine(name, [name, *more_inputs], ports + edge)
        ids = range(2, max(min(bsl, 256), neighbors + 1) + 1)
        node.env = {"BIERCTL_CONFIG": str(config := self.directory / f"{name}.toml")}
        us = f'[routers.us]\nprefix = "192.0.2.1"\nbfr-id = 1\nedge = {edge}\n'
        config.write_text(f"[[sub-domains]]\nbsl = {bsl}\n{us}{bfers(ids)}{extra}")
        node.ip(
            "address add 192.0.2.1/32 dev lo",
            *(f"neigh add 10.1.0.{n + 1} lladdr {PEER_MAC} dev {port}" for n, port in enumerate(ports)),
            *(
                f"route add {prefix_of(i)} via 10.1.0.{(i - 2) % neighbors + 1} dev {ports[(i - 2) % neighbors]} onlink"
                for i in ids
            ),
        )
        node.bierctl("attach", name, *ports)
        self.routers.append(node)
        return node

    def counts(self) -> Counter[str]:
        return Counter({port: struct.unpack("Q", self.arrived.get(u32(i)) or b"")[0] for port, i in self.sinks.items()})

    def race(self, cases: Sequence[Case]) -> list[float]:
        """Runs the cases in turn, each after an untimed run that warms the caches. Returns nanoseconds per packet."""
        times_run = Counter(cases)
        index = {case: n for n, case in enumerate(times_run)}
        expected = self.counts()
        for case, times in times_run.items():
            for port, copies in Counter(chain(*case.arrivals)).items():
                expected[port] += copies * times * (case.warm_up + case.packets) // len(case.frames)
        runs = [(index[case], packets) for case in cases for packets in (case.warm_up, case.packets)]
        times = tools.race(self.outside, [Load(case.port, case.frames) for case in index], runs)
        eventually(lambda: self.counts() == expected, 2)
        return [each / case.packets for case, each in zip(cases, times[1::2], strict=True)]


def payload(size: int) -> bytes:
    return udp_packet("203.0.113.5", "232.1.1.1", bytes(size - 28))


def frame(bits: Sequence[int], size: int = 64, bsl: int = 256) -> bytes:
    return ethernet(MAC, PEER_MAC, MPLS, bier(16000, bits, bsl=bsl) + payload(size))


def through(port: str, router: str, fan_out: int, size: int = 64, bsl: int = 256) -> Case:
    return Case(port, [frame(range(2, 2 + fan_out), size, bsl)], [[f"{router}{n}" for n in range(fan_out)]], size)


def mix(port: str, fan_out: int) -> Case:
    """1,000 different BitStrings, each for `fan_out` of the 16 neighbours, over as many sets of ports as there are."""
    rng, chosen = random.Random(fan_out), dict[tuple[int, ...], list[int]]()
    while len(chosen) < MIX:
        neighbors = rng.sample(range(16), fan_out)
        if fan_out != 4 or all(set(neighbors) != set(other) for other in chosen.values()):
            chosen[tuple(sorted(n + 2 + 16 * k for n in neighbors for k in rng.sample(range(15), 3)))] = neighbors
    return Case(port, [frame(bits) for bits in chosen], [[f"r{n}" for n in each] for each in chosen.values()])


def fill(devmap: Map, ports: Iterable[str], egress: int = 0) -> Map:
    for n, port in enumerate(ports):
        devmap.put(u32(n), struct.pack("Ii", socket.if_nametoindex(port), egress))
    return devmap


def cases_of(bed: Bed) -> tuple[Node, dict[Key, Case]]:
    flow = '[flows.f]\ngroup = "232.1.1.1"\nfrom = "us"\nto = ["2-5"]\n'
    router = bed.router("r", 16, 256, ["generic", *YARDSTICKS], flow)
    router.bierctl("attach", "generic", "--mode", "generic")
    for name in YARDSTICKS:
        router.attach_xdp(bed.programs[name], name)

    cases: dict[Key, Case] = {}
    for fan_out in FAN_OUTS:
        ports = [f"b{fan_out}-{n}" for n in range(fan_out)]
        bridge = bed.machine("bridge", [f"b{fan_out}"], ports)
        bridge.ip(
            "link add br0 up type bridge mcast_snooping 0",
            *(f"link set {p} master br0" for p in [f"b{fan_out}", *ports]),
        )
        bridge.run(
            "sysctl", "-qwe", *(f"net.bridge.bridge-nf-call-{t}=0" for t in ("iptables", "ip6tables", "arptables"))
        )
        for size in PAYLOADS:
            cases["ours", fan_out, size] = through("r", "r", fan_out, size)
            cases["bare", fan_out, size] = through(f"to_{fan_out}", "r", fan_out, size)
            cases["tc", fan_out, size] = through("generic", "r", fan_out, size)
            flooded = b"\x02\0\0\0\0\x99" + frame([2], size)[6:]
            cases["bridge", fan_out, size] = Case(f"b{fan_out}", [flooded], [ports], size)
        cases["mix", fan_out] = mixed = mix("r", fan_out)
        cases["round", fan_out] = Case(f"round_{fan_out}", mixed.frames, mixed.arrivals)
        with router.entered():
            fill(bed.devmaps[fan_out], [f"r{n}" for n in range(fan_out)])
            sets = {each: fill(create_devmap(fan_out), each) for each in set(map(frozenset, mixed.arrivals))}
        bed.rounds[fan_out].put_all([(u32(n), u32(sets[frozenset(each)].fd)) for n, each in enumerate(mixed.arrivals)])
    for size in PAYLOADS:
        cases["drop", size] = Case("drop", [frame([2], size)], [[]], size)

    with router.entered():
        fill(bed.hooked, ["r0"], bed.programs["egress"].fd)
    cases["hooked",] = through("hooked", "r", 1)
    multicast = ethernet("01:00:5e:01:01:01", PEER_MAC, 0x0800, payload(64))
    cases["ingress",] = Case("r-edge", [multicast], [[f"r{n}" for n in range(4)]])
    cases["egress",] = Case("r", [frame([1])], [["r-edge"]])
    bed.router("w", 64, 256)
    for fan_out in (1, 4, 64):
        cases["wide", fan_out] = through("w", "w", fan_out)
    for bsl in BSLS:
        bed.router(name := f"l{bsl}-", 4, bsl)
        cases["bsl", bsl] = through(name, name, 4, bsl=bsl)
    return router, cases


def measure() -> Iterator[str | dict[Key, Spread]]:
    with Bed() as bed:
        bed.build()
        router, cases = cases_of(bed)

        def all_native() -> bool:  # a new set of ports takes the tc path until the agent has made its devmap
            before = [each.counters()["forwarded_by"]["tc"] for each in bed.routers]
            bed.race([case for key, case in cases.items() if key[0] != "tc"])
            return [each.counters()["forwarded_by"]["tc"] for each in bed.routers] == before

        eventually(all_native, 60)
        # The machine's speed drifts, so a case is compared only with the yardsticks that ran right beside it.
        rng, order = random.Random(0), []
        for _ in range(ROUNDS):
            for key, case in cases.items():
                if key[0] not in ("drop", "round"):
                    heat = {"drop": cases["drop", case.size], "case": case}
                    if key[0] not in ("bare", "tc", "bridge", "egress") and case.fan_out in FAN_OUTS:
                        heat["bare"] = cases["bare", case.fan_out, case.size]
                    if key[0] == "mix":
                        heat["round"] = cases["round", case.fan_out]
                    order += [(key, role, heat[role]) for role in rng.sample(list(heat), len(heat))]
        times: dict[tuple[Key, str], list[float]] = defaultdict(list)
        for (key, role, _), nanoseconds in zip(order, bed.race([case for *_, case in order]), strict=True):
            times[key, role].append(nanoseconds)
        program_times = _test_runs(router, bed.programs["pass"])

    def costs(key: Key, role: str) -> list[float]:
        return [(each - floor) / 1000 for each, floor in zip(times[key, role], times[key, "drop"], strict=True)]

    def cost(*key: object) -> Spread:
        return Spread.of(costs(key, "case"))

    def ratio(*key: object, limit: str = "bare") -> str:
        if (key, limit) not in times:
            return ""
        return f"{Spread.of(a / b for a, b in zip(costs(key, limit), costs(key, 'case'), strict=True)):.2f}"

    grid = [(fan_out, size) for size in PAYLOADS for fan_out in FAN_OUTS]
    kinds = ("bare", "ours", "tc", "bridge")
    yield {(kind, *cell): cost(kind, *cell) for cell in grid for kind in kinds}
    yield table(
        "Forwarding at BSL 256 with 16 neighbours",
        ["payload", "fan-out", "share of the limit", "limit, µs", "bierctl, µs", "tc path, µs", "Linux bridge, µs"],
        [[size, n, f"**{ratio('ours', n, size)}**", *(f"{cost(k, n, size):.2f}" for k in kinds)] for n, size in grid],
    )
    yield table(
        "A mix of 1,000 BitStrings, with 64 bytes of payload",
        ["fan-out", "sets of ports", "share of the limit", "of a limit on the same sets", "bierctl, µs"],
        [
            [
                n,
                f"{len(set(map(frozenset, cases['mix', n].arrivals))):,}",
                ratio("mix", n),
                ratio("mix", n, limit="round"),
                f"{cost('mix', n):.2f}",
            ]
            for n in FAN_OUTS
        ],
    )
    others = [("a bare redirect with an empty egress program", ("hooked",))]
    others += [(f"64 neighbours, fan-out {n}", ("wide", n)) for n in (1, 4, 64)]
    others += [(f"BSL {bsl}, fan-out 4", ("bsl", bsl)) for bsl in BSLS]
    others += [("ingress from an edge port, fan-out 4", ("ingress",))]
    others += [("egress to an edge port and the host's stack", ("egress",))]
    yield table(
        "Other cases, with 64 bytes of payload",
        ["case", "share of the limit", "bierctl, µs"],
        [[title, ratio(*key), f"{cost(*key):.2f}"] for title, key in others],
    )
    yield table("The receiving program alone, by BPF_PROG_TEST_RUN", ["frame", "ns"], program_times)


def _test_runs(router: Node, bare: Program) -> list[list[object]]:
    """On bier0, which takes any MAC address: the program overwrites those, and a test run repeats on one buffer."""
    link = router.link("bier0")
    ours, ip = Program.by_id(link["xdp"]["prog"]["id"]), ethernet(MAC, PEER_MAC, 0x0800, payload(64))
    runs = [(f"BIER, fan-out {n}", ours, frame(range(2, 2 + n)), 4) for n in FAN_OUTS]
    runs += [("IPv4", ours, ip, 2), ("a foreign MPLS label", ours, ethernet(MAC, PEER_MAC, MPLS, bier(99, [2])), 2)]
    runs += [("IPv4, in a program that only passes", bare, ip, 2)]
    rows: list[list[object]] = []
    with router.entered():
        for title, program, data, verdict in runs:
            results = [program.test_run(data, link["ifindex"], 100000) for _ in range(9)]
            assert {result.verdict for result in results} == {verdict}
            rows.append([title, f"{Spread.of(result.nanoseconds for result in results):.0f}"])
    return rows
