"""S-BFD monitors in simulated time. The BFERs are played from the probes' bytes."""

import heapq
import random
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import count, pairwise

import pytest

from bierctl.domain.load import parse_domain
from bierctl.domain.model import Monitor, Treatment
from bierctl.oam.monitor import Initiator, paced_intervals
from bierctl.wire.bfd import decode_bfd
from tests.support.frames import bier, sbfd

INTERVAL, MULTIPLIER, MINE = 0.05, 3, 0x11223344


@cache
def domain():
    routers = "\n".join(f'r{n} = {{ prefix = "10.0.{n >> 8}.{n & 255}", bfr-id = {n} }}' for n in range(1, 4098))
    return parse_domain(f"[routers]\n{routers}".encode())


class World:
    def __init__(self, bfers, responders):
        monitor = Monitor("m", "r4097", tuple(bfers), Treatment(0, entropy=9, tc=2), 50, MULTIPLIER, responders)
        self.initiator = Initiator(domain(), domain().routers["r4097"], monitor, INTERVAL, MINE, 0.0)
        self.answer = lambda bfr_id: (0.001, 0xC0, 1000)  # delay, octet 1, Required Min RX; or None
        self.now, self.probes, self.changes, self.round_trips = 0.0, [], [], []
        self._replies, self._order = [], count()

    def run(self, seconds):
        until = self.now + seconds
        while (due := min([self.initiator.deadline, *(reply[0] for reply in self._replies[:1])])) <= until:
            self.now = due
            if due < self.initiator.deadline:
                _, _, bfr_id, message = heapq.heappop(self._replies)
                if rtt := self.initiator.receive(bfr_id, decode_bfd(message), due):
                    self.round_trips.append(round(rtt, 6))
            else:
                self._probe()
            self.changes += [(due, each.bfr_id, each.after.value) for each in self.initiator.transitions]
            self.initiator.transitions.clear()
        self.now = until

    def settle(self):
        self.run(INTERVAL * (len(self.initiator.sessions) / (self.initiator.monitor.responders or 1e9) + 2))
        assert self.states() == {"up": len(self.initiator.sessions)}
        self.changes.clear()
        self.probes.clear()
        return self

    def states(self):
        return Counter(session.state.value for session in self.initiator.sessions.values())

    def _probe(self):
        asked = []
        for _, packet in self.initiator.probe(self.now):
            si, bits = (int.from_bytes(packet[:3]) >> 4) - 16000, int.from_bytes(packet[12:44])
            bits &= int.from_bytes(packet[56:88]) if packet[9] & 0x3F == 62 else -1
            first = len(asked)
            asked += [si * 256 + i + 1 for i, digit in enumerate(f"{bits:b}"[::-1]) if digit == "1"]
            final = 0x10 if packet[-23] & 0x20 else 0
            for bfr_id in asked[first:]:
                if how := self.answer(bfr_id):
                    message = sbfd(how[1] | final, mine=0x42494552, yours=MINE, rx=how[2])
                    heapq.heappush(self._replies, (self.now + how[0], next(self._order), bfr_id, message))
        self.probes.append((self.now, asked))


def test_the_disclosures_example():
    world = World([2, 3, 4], 2)
    outer = bier(16000, [2, 3, 4], ttl=255, proto=62, bfir=4097, entropy=9, tc=2)
    for at, inner in enumerate(([2, 3], [2, 4])):
        (probe,) = world.initiator.probe(at)
        state = 0xC2 if at else 0x42
        assert probe.packet == outer + bier(0, inner, ttl=0, proto=5, bfir=4097, entropy=9) + sbfd(state)
        for bfr_id in inner:
            world.initiator.receive(bfr_id, decode_bfd(sbfd(0xC0, mine=0x42494552, yours=MINE)), at)


def test_without_responders_there_is_no_bob_header():
    (probe,) = World([2, 3], None).initiator.probe(0)
    assert probe.packet == bier(16000, [2, 3], ttl=255, proto=5, bfir=4097, entropy=9, tc=2) + sbfd(0x42)


def test_4096_bfers_return_16_replies_a_probe():
    world = World(range(1, 4097), 16).settle()
    world.run(512 * INTERVAL)
    assert {len(asked) for _, asked in world.probes} == {16}
    assert Counter(bfr_id for _, asked in world.probes[:512] for bfr_id in asked) == dict.fromkeys(range(1, 4097), 2)
    gaps = [after - before for (before, _), (after, _) in pairwise(world.probes)]
    assert 0.75 * INTERVAL <= min(gaps) < 0.77 * INTERVAL and 0.98 * INTERVAL < max(gaps) <= INTERVAL
    assert world.changes == []


@pytest.mark.parametrize("victim", ["just asked", 1, 2049, 4096])
def test_a_failure_is_found_within_the_bound(victim):
    world = World(range(1, 4097), 16).settle()
    world.run(INTERVAL)
    victim = world.probes[-1][1][0] if victim == "just asked" else victim
    failed_at, world.answer = world.now, lambda bfr_id: bfr_id != victim and (0.001, 0xC0, 1000)
    world.probes.clear()
    world.run((4096 / 16 + MULTIPLIER) * INTERVAL)
    ((found_at, bfr_id, state),) = world.changes
    assert (bfr_id, state) == (victim, "down")
    assert sum(failed_at < at <= found_at for at, _ in world.probes) <= 4096 / 16 + MULTIPLIER
    asked = [index for index, (at, ids) in enumerate(world.probes) if victim in ids and at < found_at]
    assert asked == [asked[0], asked[0] + 1, asked[0] + 2]


@pytest.mark.parametrize(("bfers", "responders"), [(4096, 16), (8, None)])
def test_loss_and_reordering_below_the_multiplier_do_not_flap(bfers, responders):
    world, rng, missed = World(range(1, bfers + 1), responders).settle(), random.Random(5), Counter()

    def flaky(bfr_id):
        """Two probes in a row may be lost or overtaken, never three."""
        missed[bfr_id] += 1
        if missed[bfr_id] < MULTIPLIER and rng.random() < 0.5:
            return rng.choice([None, (rng.uniform(1, 6) * INTERVAL, 0xC0, 1000)])
        missed[bfr_id] = 0
        return rng.uniform(0, 0.7) * INTERVAL, 0xC0, 1000

    world.answer = flaky
    world.run(1000 * INTERVAL)
    assert world.changes == []
    assert any(session.answered < session.asked - 1 for session in world.initiator.sessions.values())


def test_a_mass_failure_and_recovery_bring_no_burst():
    world = World(range(1, 4097), 16).settle()
    world.answer = lambda _: None
    world.run(260 * INTERVAL)
    assert world.states() == {"down": 4096}
    assert max(len(asked) for _, asked in world.probes) == 16 * MULTIPLIER
    world.probes.clear()
    world.answer = lambda _: (0.001, 0xC0, 1000)
    world.run(257 * INTERVAL)
    assert world.states() == {"up": 4096}
    assert {len(asked) for _, asked in world.probes} == {16}


def times_asked(world, bfr_id):
    return [at for at, asked in world.probes if bfr_id in asked]


def test_admin_down_is_not_a_failure_and_is_polled_once_a_second():
    world = World([1, 2], None).settle()
    world.answer = lambda bfr_id: (0.001, 0x00 if bfr_id == 2 else 0xC0, 1000)
    world.run(0.2)
    world.answer = lambda bfr_id: bfr_id != 2 and (0.001, 0xC0, 1000)
    world.run(10)
    assert [change[1:] for change in world.changes] == [(2, "admin-down")]
    assert 1 <= min(b - a for a, b in pairwise(times_asked(world, 2))) < 1.1
    world.answer = lambda _: (0.001, 0xC0, 1000)
    world.run(1.1)
    assert world.states() == {"up": 2}


def test_required_min_rx_is_kept():
    world = World([1, 2], None)
    world.answer = lambda bfr_id: (0.001, 0xC0, 300_000 if bfr_id == 2 else 1000)
    world.settle().run(5)
    assert min(b - a for a, b in pairwise(times_asked(world, 2))) >= 0.3
    assert (len(times_asked(world, 1)), world.changes) == (len(world.probes), [])


@pytest.mark.parametrize("reply", [sbfd(0xC2, mine=0x42494552), sbfd(0xC0, mine=5), sbfd(0x40, mine=0x42494552)])
def test_replies_that_no_reflector_sends_are_ignored(reply):
    world = World([1], None)
    world.initiator.probe(0)
    world.initiator.receive(1, decode_bfd(reply), 0.001)
    assert world.states() == {"down": 1}


def test_poll_is_answered_with_final():
    initiator = World([1], None).initiator
    initiator.probe(0)
    assert initiator.receive(1, decode_bfd(sbfd(0xE0, mine=0x42494552)), 0.25) == 0.25
    assert [initiator.probe(at)[0].packet[53] for at in (1, 2)] == [0xD2, 0xC2]


@pytest.mark.parametrize("loss", [0, 0.1])
@pytest.mark.parametrize("rtt", [0.004, 0.045, 0.06, 0.09])
def test_a_round_trip_is_never_taken_from_the_wrong_probe(rtt, loss):
    world, rng = World([1, 2], None), random.Random(3)
    world.answer = lambda _: rng.random() >= loss and (rtt, 0xC0, 1000)
    world.run(10)
    measured = len(world.round_trips)
    world.run(10)
    assert set(world.round_trips) == {rtt} and len(world.round_trips) > measured + 10


def test_a_new_bsl_moves_the_sessions_to_their_new_sets():
    def with_bsl(bsl):
        routers = 'a = { prefix = "10.0.0.1", bfr-id = 1 }\nb = { prefix = "10.0.0.2", bfr-id = 70 }'
        domain = parse_domain(f"[[sub-domains]]\nbsl = {bsl}\n[routers]\n{routers}".encode())
        return domain, domain.routers["a"]

    initiator = Initiator(*with_bsl(256), Monitor("m", "a", (70,), Treatment(0)), INTERVAL, MINE, 0)
    initiator.configure(*with_bsl(64), INTERVAL)
    assert [probe.packet for probe in initiator.probe(0)] == [bier(16001, [6], bsl=64, ttl=255, proto=5) + sbfd(0x42)]


def test_monitors_together_stay_within_the_rate_limit():
    def monitor(name, bfers, interval_ms):
        return Monitor(name, "r1", bfers, Treatment(0), interval_ms)

    monitors = [monitor("x", (2, 3), 10), monitor("y", (3,), 10), monitor("z", (4,), 20)]
    assert paced_intervals(monitors, 100) == pytest.approx({"x": 0.02 / 0.75, "y": 0.02 / 0.75, "z": 0.02}, rel=1e-4)
    assert paced_intervals(monitors, 0) == {"x": 0.01, "y": 0.01, "z": 0.02}


def small(extra="", **routers):
    lines = [f'{name} = {{ prefix = "10.0.{n >> 8}.{n & 255}", bfr-id = {n} }}' for name, n in routers.items()]
    return parse_domain("\n".join(['[routers]\nus = { prefix = "10.1.0.1", bfr-id = 9 }', *lines, extra]).encode())


def reconfigure(world, changed, *bfers):
    monitor = replace(world.initiator.monitor, bfers=bfers)
    world.initiator.configure(changed, changed.routers["us"], INTERVAL, monitor)
    return world


@pytest.mark.parametrize(("setting", "grace"), [("", 60), ("[oam]\nadmin-down-grace = 5", 5)])
def test_admin_down_is_down_after_the_grace_time(setting, grace):
    world = reconfigure(World([1], None), small(setting, a=1), 1).settle()
    world.answer = lambda _: (0.001, 0x00, 1000)
    world.run(0.1)
    world.answer = lambda _: None
    world.run(70)
    (stopped, _, first), (gave_up, _, second) = world.changes
    assert (first, second) == ("admin-down", "down")
    assert grace <= gave_up - stopped < grace + 1.2


def test_a_foreign_router_is_carried_and_not_asked():
    changed = small('f = { prefix = "10.0.0.2", bfr-id = 2, oam = false }', a=1)
    world = reconfigure(World([1, 2], None), changed, 1, 2)
    ((_, packet),) = world.initiator.probe(0)
    assert (packet[43], packet[87], list(world.initiator.sessions), world.initiator.left_out) == (3, 1, [1], [2])
    assert reconfigure(world, changed, 2).initiator.probe(1) == []


def test_bfers_come_and_go_and_the_others_keep_their_sessions():
    world = reconfigure(World([1], 1), small(a=1, b=2, c=300), 1, 2, 300).settle()
    kept = world.initiator.sessions[1]
    reconfigure(world, small(a=1, d=4), 1, 4, 300).run(1)
    assert sorted(change[1:] for change in world.changes) == [(4, "up"), (300, "down")]
    assert {bfr_id for _, asked in world.probes for bfr_id in asked} == {1, 4}
    reconfigure(world, small(a=1, c=300), 1, 300).run(1)
    assert (world.states(), world.initiator.sessions[1] is kept) == ({"up": 2}, True)
    reconfigure(world, small()).run(1)
    assert (world.states(), paced_intervals([world.initiator.monitor], 1000)) == ({}, {"m": INTERVAL})
