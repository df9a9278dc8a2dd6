"""Watching relays, in simulated time and against the real reflector."""

import heapq
import random
from ipaddress import ip_address
from itertools import count

import pytest

from bierctl.domain.bift import Forwarding
from bierctl.domain.load import parse_domain
from bierctl.oam.packets import Datagram, Punted
from bierctl.oam.reflector import Reflector
from bierctl.oam.relays import RelayWatch
from bierctl.wire.bfd import decode_bfd
from bierctl.wire.bier import decode_header
from tests.support.frames import bier

DOMAIN = """
tunnels = { mode = "always" }
[routers]
hub1 = { prefix = "192.0.2.1", label-base = 17000 }
hub2 = { prefix = "192.0.2.2" }
us = { prefix = "192.0.2.3" }
w = { prefix = "192.0.2.4", bfr-id = 4, relay = ["hub1", "hub2"] }
"""


class World:
    def __init__(self, extra="", groups=(("hub1", "hub2"),), avoided=(), seed=5):
        self.domain = domain = parse_domain((extra + DOMAIN).encode())
        self.watch = RelayWatch(seed, avoided)
        self.watch.configure(domain, domain.routers["us"], groups)
        self.reflectors = {name: Reflector(Forwarding(domain, domain.routers[name])) for name in ("hub1", "hub2")}
        self.delay = lambda name: 0.002  # or None, for no reply
        self.now, self.probes, self.changes = 0.0, 0, [(0.0, self.watch.avoided)]
        self._replies, self._order = [], count()

    def silence(self, *names):
        self.delay = lambda name: None if name in names else 0.002
        return self

    def reflect(self, name, packet):
        return self.reflectors[name].reflect(Punted(decode_header(packet), packet[44:], 1, True, True))

    def run(self, seconds):
        until = self.now + seconds
        while (due := min([self.watch.deadline, *(reply[0] for reply in self._replies[:1])])) <= until:
            self.now = max(self.now, due)
            if self._replies and self._replies[0][0] <= self.now:
                _, _, name, message = heapq.heappop(self._replies)
                self.watch.receive(name, decode_bfd(message), self.now)
            else:
                for to, packet in self.watch.probe(self.now):
                    self.probes += 1
                    if (delay := self.delay(name := self.domain.name_of(to))) is not None:
                        message = self.reflect(name, packet).payload
                        heapq.heappush(self._replies, (self.now + delay, next(self._order), name, message))
            if self.watch.avoided != self.changes[-1][1]:
                self.changes.append((self.now, self.watch.avoided))
        self.now = until
        return self


def test_a_probe_expires_at_the_relay_and_names_its_sender():
    world = World('oam = { allow-from = ["w"] }')
    message = bytes.fromhex("1ec00000 00000028 20c20418 00000005 42494552 00013880 00000000 00000000 fbe20004 c0000203")
    packet = bier(17000, [1], ttl=1, proto=5, bfir=0) + message
    assert world.watch.probe(0)[0] == Datagram(ip_address("192.0.2.1"), packet)
    assert world.reflect("hub1", packet).to == ip_address("192.0.2.3")
    assert world.reflect("hub1", packet[:-1] + b"\x63").reason == "oam_unknown_bfir"
    assert world.reflect("hub2", packet).reason == "sbfd_rejected"


@pytest.mark.parametrize("seed", range(1, 21))
def test_a_relay_that_dies_in_silence_is_left_within_400_ms(seed):
    world = World(seed=seed).run(1 + random.Random(seed).random())
    died = world.now
    ((_, before), (when, after)) = world.silence("hub1").run(5).changes
    assert (before, after) == (set(), {"hub1"})
    assert 0.28 < when - died <= 0.4


def test_it_is_watched_meanwhile_and_used_again_once_it_has_answered_for_two_seconds():
    world = World().run(1).silence("hub1").run(9).silence().run(5)
    assert [avoided for _, avoided in world.changes] == [set(), {"hub1"}, set()]
    assert 12 < world.changes[-1][0] < 12.2


def test_a_relay_that_keeps_failing_is_held_off_ever_longer():
    world = World().run(1)
    for _ in range(100):
        world.silence("hub1").run(1).silence().run(5)
    assert [avoided for _, avoided in world.changes] == [set(), {"hub1"}] * 3
    assert world.run(10).watch.avoided == set()


def test_pauses_and_some_loss_change_nothing():
    world, rng = World().run(1), random.Random(1)
    world.delay = lambda _: None if rng.random() < 0.02 else rng.choice([0.002, 0.002, 0.2])
    for _ in range(100):
        world.run(1)
        world.now += 2  # we ourselves do not run
    assert len(world.changes) == 1


def test_a_relay_that_says_it_is_stopping_is_left_at_once():
    world = World().run(1)
    (goodbye,) = world.reflectors["hub2"].shut_down()
    world.watch.receive("hub2", decode_bfd(goodbye.payload), world.now)
    assert world.watch.avoided == {"hub2"}


def test_the_last_relay_is_never_left_for_a_dead_one():
    world = World().run(1).silence("hub1").run(1).silence("hub1", "hub2").run(5)
    assert [avoided for _, avoided in world.changes] == [set(), {"hub1"}]
    assert world.silence("hub2").run(0.1).watch.avoided == {"hub2"}
    assert world.silence().run(10).watch.avoided == set()


def test_a_restarted_agent_keeps_off_a_dead_relay_and_takes_a_live_one_back():
    assert World(avoided=["hub1", "gone"]).silence("hub1").run(2).changes == [(0, {"hub1"})]
    assert World(avoided=["hub1"]).run(0.1).watch.avoided == set()


@pytest.mark.parametrize(
    ("settings", "most"),
    [({}, 27), ({"groups": [("hub1",)]}, 1.2), ({"extra": "oam = { rate-limit = 12 }"}, 4.4)],
    ids=["a pair", "the only one", "three routers share a low rate limit"],
)
def test_probes_a_second(settings, most):
    world = World(**settings).silence("hub1").run(20)
    assert most * 0.8 < world.probes / 20 < most
    assert world.watch.avoided == (set() if "groups" in settings else {"hub1"})
