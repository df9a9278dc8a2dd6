"""Random packets through the real kernel, against a plain model of RFC 8279 section 6.5."""

import random
from collections import Counter
from ipaddress import ip_address
from typing import NamedTuple

import pytest

from tests.support.frames import MPLS, NON_MPLS, bier, ecmp_member, ethernet, udp_packet
from tests.support.net import changes, eventually
from tests.support.rig import Rig

BSLS = [64, 128, 256, 512, 1024, 2048, 4096]
PREFIX = "192.0.2.2"


class Neighbor(NamedTuple):
    name: str
    port: str
    address: str
    mac: str
    offset: int  # of its labels from the sub-domains' own


def model(bits, own, entropy, next_hops):
    """Section 6.5, step by step. `next_hops` gives each bit's equal-cost neighbours."""

    def neighbor_of(bit):
        members = next_hops.get(bit)
        return members[ecmp_member(entropy, PREFIX, len(members))] if members else None

    left, copies, unrouted = set(bits), [], False
    while left:
        k = min(left)
        if k == own:
            left.remove(k)
            continue
        neighbor = neighbor_of(k)
        fbm = {bit for bit in left if bit != own and neighbor_of(bit) == neighbor}
        if neighbor:
            copies.append((neighbor, left & fbm))
        unrouted |= not neighbor
        left -= fbm
    return copies, unrouted


class Scenario:
    """A sub-domain for each BSL, every other one non-MPLS, with BFERs up to the last bit of the last set."""

    def __init__(self, neighbors, bsls, bfers, ecmp=True):
        self.random = random.Random(8279)
        self.neighbors, self.bsls = neighbors, bsls
        self.ids = {}
        for index, bsl in enumerate(bsls):
            top = min(65535, 256 * bsl)
            pool = [*range(2, 2 * bsl + 1), *range(top - bsl + 2, top)]
            self.ids[index] = [top, *self.random.sample(pool, bfers - 1)]
        self.prefixes = [
            f"2001:db8::{n + 1:x}" if n % 3 == 0 else f"10.200.{n // 200}.{n % 200 + 1}" for n in range(bfers)
        ]
        self.paths = [self._pick(n, prefix, ecmp) for n, prefix in enumerate(self.prefixes)]

    def _pick(self, n, prefix, ecmp):
        usable = [each for each in self.neighbors if ":" in each.address or ":" not in prefix]
        if not ecmp:
            return [self.neighbors[n % len(self.neighbors)]]
        members = self.random.sample(usable, min(len(usable), self.random.choice([0, 1, 1, 1, 2, 3, 5])))
        return sorted(members, key=lambda each: ip_address(each.address).packed)

    def base(self, index, neighbor=None):
        return 20000 + 1000 * index + (neighbor.offset if neighbor and index % 2 == 0 else 0)

    def domain(self):
        lines = [
            f"[[sub-domains]]\nid = {i}\nbsl = {bsl}\nlabel-base = {self.base(i)}\n"
            + 'encapsulation = "ethernet"' * (i % 2)
            for i, bsl in enumerate(self.bsls)
        ]
        lines.append(f'[routers.us]\nprefix = "{PREFIX}"\nbfr-id = 1\nedge = ["edge"]')
        for n, each in enumerate(self.neighbors):
            bases = ", ".join(f"{i} = {self.base(i, each)}" for i in self.ids if i % 2 == 0)
            lines.append(f'[routers.{each.name}]\nprefix = "10.100.0.{n + 1}"\naddresses = ["{each.address}"]')
            lines.append(f"label-base = {{ {bases} }}")
        for n, prefix in enumerate(self.prefixes):
            ids = ", ".join(f"{i} = {ids[n]}" for i, ids in self.ids.items())
            lines.append(f'[routers.bfer{n}]\nprefix = "{prefix}"\nbfr-id = {{ {ids} }}')
        return "\n".join(lines)

    def install(self, rig):
        lines = [f"neigh replace {each.address} lladdr {each.mac} dev {each.port}" for each in self.neighbors]
        for prefix, members in zip(self.prefixes, self.paths, strict=True):
            hops = [f"nexthop via {'inet6 ' * (':' in m.address)}{m.address} dev {m.port}" for m in members]
            lines += [f"route add {prefix} {' '.join(self.random.sample(hops, len(hops)))}"] * bool(hops)
        rig.router.ip(*lines)

    def check_one(self, rig, index, largest, allowed=None, repeat=False):
        """Returns what it expects of the counters."""
        rng, bsl = self.random, self.bsls[index]
        si = (rng.choice(self.ids[index]) - 1) // bsl
        next_hops = {
            (i - 1) % bsl + 1: p for i, p in zip(self.ids[index], self.paths, strict=True) if (i - 1) // bsl == si
        }
        candidates = [bit for bit, members in next_hops.items() if allowed is None or set(members) <= allowed]
        bits = set(rng.sample(candidates, min(len(candidates), rng.choice([1, 2, 3, 8, 1000]))))
        bits |= {rng.randint(1, bsl)} - next_hops.keys() if rng.random() < 0.2 else set()
        bits |= {1} - next_hops.keys() if rng.random() < 0.3 or not bits else set()
        if not bits:
            return Counter()
        own = 1 if si == 0 else None
        ethertype, ttl = NON_MPLS if index % 2 else MPLS, rng.randint(2, 255)
        fields = {"bsl": bsl, "entropy": rng.getrandbits(20), "tc": rng.getrandbits(3), "rest": rng.getrandbits(10)}
        fields["bfir"] = rng.getrandbits(16)
        payload = udp_packet("10.9.9.9", "239.1.2.3", rng.randbytes(rng.choice([1, 100, largest - 40 - bsl // 8])))

        copies, unrouted = model(bits, own, fields["entropy"], next_hops)
        expected = [
            (
                n.port,
                ethernet(
                    n.mac,
                    rig.mac(n.port),
                    ethertype,
                    bier(self.base(index, n) + si, b, ttl=ttl - 1, **fields) + payload,
                ),
            )
            for n, b in copies
        ]
        if own in bits:
            expected.append(("edge", ethernet("01:00:5e:01:02:03", rig.mac("edge"), 0x0800, payload)))
        frame = rig.inbound("p1", bier(self.base(index) + si, bits, ttl=ttl, **fields) + payload, ethertype)

        def send():
            rig.taps["p1"].send(frame)
            assert sorted(rig.collect(len(expected))) == sorted(expected)
            counted.update([f"copies_sent.{n.name}" for n, _ in copies] + ["received.p1"])
            counted.update(["drops.no_route"] * unrouted + ["delivered"] * (own in bits))

        def went_native():
            before = rig.router.counters()["forwarded_by"]["xdp"]
            send()
            return rig.router.counters()["forwarded_by"]["xdp"] > before

        counted = Counter()
        if repeat and expected:  # a new set of ports takes the tc path until the agent has made its devmap
            eventually(went_native)
        else:
            send()
        return counted

    def check(self, rig, packets, largest=1500, **how):
        """Returns how many packets took each path."""
        before, expected = rig.router.counters(), Counter()
        for index in range(len(self.bsls)):
            for _ in range(packets):
                expected += self.check_one(rig, index, largest, **how)
        eventually(lambda: changes(before, rig.router.counters())["received.p1"] == expected["received.p1"])
        risen = changes(before, rig.router.counters())
        paths = {path: risen.pop(f"forwarded_by.{path}", 0) for path in ("xdp", "tc")}
        assert risen == expected
        assert rig.waiting() == []
        return paths


NATIVE = [
    Neighbor("v4", "p1", "10.0.1.2", "02:00:00:00:01:02", 100000),
    Neighbor("v6", "p2", "fd00:2::2", "02:00:00:00:02:02", 200000),
    Neighbor("link-local", "p3", "fe80::3", "02:00:00:00:03:02", 300000),
]
ON_LAN = [Neighbor(f"lan{n}", "lan", f"10.0.4.{n}", f"02:00:00:00:04:{n:02x}", 100000 * (2 + n)) for n in (2, 3, 4)]
NO_XDP = [Neighbor("no-xdp", "plain", "fd00:5::2", "02:00:00:00:05:02", 700000)]
PORTS = ["p1", "p2", "p3", "lan", "plain"]


@pytest.fixture(scope="module")
def mixed():
    scenario = Scenario(NATIVE + ON_LAN + NO_XDP, BSLS, 90)
    with Rig(scenario.domain(), PORTS, ["edge"], plain_peers=["plain"]) as rig:
        scenario.install(rig)
        yield scenario, rig.attach()


def test_native_xdp(mixed):
    scenario, rig = mixed
    paths = scenario.check(rig, 60, allowed=set(NATIVE))
    assert paths["tc"] == 0 and paths["xdp"] > 300


def test_a_program_compiled_for_one_bsl():
    scenario = Scenario(NATIVE, [256], 200)
    with Rig(scenario.domain(), PORTS[:3], ["edge"]) as rig:
        scenario.install(rig)
        paths = scenario.check(rig.attach(), 300)
    assert paths["tc"] == 0 and paths["xdp"] > 200


def test_lan_and_a_port_that_cannot_transmit_xdp(mixed):
    scenario, rig = mixed
    reasons = {name: port["copies_reason"] for name, port in rig.router.ports().items()}
    assert reasons["p1"] is None
    assert reasons["lan"] == "3 neighbours share this LAN port"
    assert reasons["plain"].startswith("the port cannot transmit XDP frames")
    assert scenario.check(rig, 60)["tc"] > 200


def test_generic_mode(mixed):
    scenario, rig = mixed
    rig.attach("--mode", "generic")
    try:
        assert rig.router.ports()["p1"]["copies_reason"] == "XDP mode is generic"
        assert scenario.check(rig, 40)["xdp"] == 0
    finally:
        rig.attach("--mode", "auto")
    assert rig.router.ports()["p1"]["mode"] == "native"


def test_jumbo_mtu_with_the_most_sub_domains():
    scenario = Scenario(NATIVE + ON_LAN + NO_XDP, (BSLS * 3)[:16], 90)
    with Rig(scenario.domain(), PORTS, ["edge"], mtu=9000) as rig:
        scenario.install(rig)
        port = rig.attach().router.ports()["p1"]
        assert port["mode"] == "generic" and port["mode_reason"].startswith("native XDP was refused")
        assert port["copies_reason"].startswith("jumbo MTU 9000")
        assert scenario.check(rig, 20, largest=9000)["xdp"] == 0


def test_64_neighbors_end_up_in_native_xdp():
    neighbors = [Neighbor(f"n{n}", f"p{n}", f"fd00:{n}::2", f"02:00:00:00:{n:02x}:02", 10000 * n) for n in range(1, 65)]
    scenario = Scenario(neighbors, [4096], 400, ecmp=False)
    with Rig(scenario.domain(), [each.port for each in neighbors], ["edge"]) as rig:
        scenario.install(rig)
        paths = scenario.check(rig.attach(), 60, repeat=True)
        assert paths["xdp"] >= 55 and paths["tc"] > 0
        assert len(rig.router.counters()["copies_sent"]) == 64
        assert all(rig.router.counters()["copies_sent"].values())
