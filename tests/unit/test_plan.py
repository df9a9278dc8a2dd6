"""plan(facts): who the neighbour is for each BFER."""

import random
from collections import Counter
from dataclasses import replace
from ipaddress import ip_address

import pytest

from bierctl.domain.bift import Birt, Interface, NextHop, Route
from bierctl.domain.limits import MAX_NEIGHBORS
from bierctl.domain.model import Domain, Router, SubDomain, TunnelSettings
from bierctl.domain.ospf import OspfSettings
from bierctl.domain.plan import Facts, plan
from bierctl.domain.relays import relay_choices
from bierctl.wire.bitstring import BitString


class World:
    """Links such as "a-b b-isp". Names that start with "isp" know no BIER. The others have BFR-ids in order."""

    def __init__(self, links, mode="off", relays=None, *, mpls=True, ospf=None, **changes):
        self.links = [tuple(link.split("-")) for link in links.split()]
        self.names = list(dict.fromkeys(name for link in self.links for name in link))
        self.number = {name: n for n, name in enumerate(self.names, 1)}
        routers = {}
        for name, n in self.number.items():
            if not name.startswith("isp"):
                own = tuple((relays or {}).get(name, "").split())
                router = Router(name, ip_address(0xC0000000 + n), {0: n}, (self.address(name),), relays=own)
                routers[name] = replace(router, **changes.get(name, {}))
        sub_domain = SubDomain(bsl=64, mpls=mpls, sets=(len(self.names) + 63) // 64)
        self.domain = Domain({0: sub_domain}, routers, tunnels=TunnelSettings(mode), ospf=ospf)
        self.peers = {name: [] for name in self.names}
        for a, b in self.links:
            self.peers[a].append(b)
            self.peers[b].append(a)

    def address(self, name):
        return ip_address(0x0A000000 + self.number[name])

    def hop(self, name):
        """Each port has the number of the peer behind it."""
        return NextHop(self.number[name], self.address(name))

    def facts(self, us, routes=None, **more):
        birt = Birt(self.domain)
        for name, router in self.domain.routers.items():
            if name != us:
                far = self._distances(name)
                nearer = tuple(self.hop(peer) for peer in self.peers[us] if far[peer] < far[us])
                birt.enter(router, (routes or {}).get(name) or Route(tuple(sorted(nearer))))
        ports = {self.number[peer]: Interface(self.number[peer], f"to-{peer}", 1500) for peer in self.peers[us]}
        macs = {self.hop(peer): bytes(6) for peer in self.peers[us]}
        return Facts(self.domain, self.domain.routers[us], birt.snapshot(), ports, **({"macs": macs} | more))

    def neighbors(self, us, bfer, **more):
        """As "b" for a native neighbour, and "~b" for a tunnel."""
        forwarding = plan(self.facts(us, **more)).forwarding
        si, position = divmod(self.number[bfer] - 1, 64)
        paths = forwarding.bifts[0, si].paths(1 << position)
        return " ".join(sorted("~" * bool(hop.tunnel) + forwarding.neighbors[hop].name for hop in paths))

    def _distances(self, start):
        found, queue = {start: 0}, [start]
        for name in queue:
            for peer in self.peers[name]:
                if peer not in found:
                    found[peer] = found[name] + 1
                    queue.append(peer)
        return found


LINE = "s-m m-h h-n n-w"
CLOUD = "s-isp h1-isp h2-isp top-isp w-isp"


@pytest.mark.parametrize(
    ("links", "mode", "relays", "us", "expected"),
    [
        (LINE, "off", {}, "s", "m"),
        (LINE, "auto", {}, "s", "m"),
        (LINE, "always", {}, "s", "~w"),
        (LINE, "always", {}, "n", "~w"),
        (LINE, "auto", {"w": "h"}, "s", "m"),
        (LINE, "auto", {"w": "h"}, "n", "h"),  # off the chain, so away from w
        (LINE, "auto", {"w": "h"}, "h", "~w"),  # n would send it back
        (LINE, "auto", {"w": "n"}, "n", "w"),
        (LINE, "always", {"w": "h"}, "s", "~h"),
        (LINE, "auto", {"w": "n", "n": "m"}, "m", "~n"),
        (LINE, "off", {"w": "h"}, "n", "w"),
        (CLOUD, "off", {}, "s", "10.0.0.2"),
        (CLOUD, "auto", {}, "s", "~w"),
        (CLOUD, "auto", {"w": "h1 h2"}, "s", "~h1 ~h2"),
        (CLOUD, "auto", {"w": "h1 h2"}, "h2", "~w"),
        (CLOUD, "auto", {"w": "h1 h2", "h1": "top", "h2": "top"}, "s", "~top"),
        (CLOUD, "auto", {"w": "h1 h2", "h1": "top", "h2": "top"}, "top", "~h1 ~h2"),
        (CLOUD, "auto", {"w": "h1 h2", "h1": "top"}, "s", "~h2 ~top"),
        (CLOUD, "auto", {"w": "unlearned H1"}, "s", "~h1"),
        (CLOUD, "auto", {"w": "unlearned"}, "s", "~w"),
        (CLOUD, "auto", {"w": "h1", "h1": "h2", "h2": "h1"}, "s", "~w"),  # a learned circle has no top
        (CLOUD, "auto", {"w": "h1", "h1": "h2", "h2": "h1"}, "h1", "~w"),
        ("s-a s-isp a-w isp-w", "auto", {}, "s", "a ~w"),
        ("h1-a a-b b-h2 h2-w", "auto", {"w": "h1 h2"}, "a", "h1 ~h2"),  # b might choose h1
        ("s-m m-h1 m-h2 h2-w", "auto", {"w": "h1 h2"}, "s", "m"),
    ],
)
def test_who_the_neighbour_is(links, mode, relays, us, expected):
    assert World(links, mode, relays).neighbors(us, "w") == expected


@pytest.mark.parametrize(("silent", "expected"), [("h1", "~h2"), ("h2", "~h1"), ("h1 h2", "~h1 ~h2")])
def test_a_silent_relay_is_stepped_around_while_another_answers(silent, expected):
    world, silent = World(CLOUD, "always", {"w": "h1 h2"}), frozenset(silent.split())
    assert world.neighbors("s", "w", silent=silent) == expected
    assert world.neighbors("s", "h1", silent=silent) == "~h1"
    groups = plan(world.facts("s", silent=silent)).findings.relay_groups
    assert groups == {("h1", "h2")} == relay_choices(world.domain, world.domain.routers["s"])


def test_a_silent_relay_is_not_gone_through_either():
    assert World("s-h1 h1-h2 h2-w", "auto", {"w": "h1 h2"}).neighbors("s", "w", silent=frozenset({"h1"})) == "~h2"


@pytest.mark.parametrize("seed", range(40))
def test_every_bfer_gets_one_copy_whatever_the_relays_and_whoever_is_thought_silent(seed):
    chance = random.Random(seed)
    names = [f"isp{n}" if n > 1 and chance.random() < 0.25 else f"r{n}" for n in range(12)]
    links = {f"{chance.choice(names[:n])}-{names[n]}" for n in range(1, 12) for _ in range(chance.choice((1, 1, 2)))}
    routers = [name for name in names if name[0] == "r"]
    chance.shuffle(routers)
    relays = {r: " ".join(chance.sample(routers[:n], min(n, chance.randrange(4)))) for n, r in enumerate(routers)}
    world = World(" ".join(sorted(links)), chance.choice(["auto", "auto", "always"]), relays)
    tables = {r: plan(world.facts(r, silent=frozenset(chance.sample(routers, 2)))).forwarding for r in routers}
    for sender in routers:
        for entropy in range(6):
            delivered, packets = Counter(), [(sender, sum(1 << world.number[r] - 1 for r in routers), 0)]
            for at, bits, hops in packets:
                assert hops < 30
                own = bits & 1 << world.number[at] - 1
                delivered[at] += bool(own)
                copies = tables[at].copies(BitString(0, 64, 0, bits - own), entropy)
                packets += [(neighbor.name, share, hops + 1) for neighbor, share in copies]
            assert delivered == Counter(routers)


def test_what_cannot_be_tunnelled():
    assert World(LINE, "always", {"w": "h"}, mpls=False).neighbors("n", "w") == "w"
    six = {"prefix": ip_address("2001:db8::1")}
    assert World(LINE, "always", w=six).neighbors("s", "w") == "m"
    world = World(CLOUD, "auto", w=six)
    assert (world.neighbors("s", "w"), plan(world.facts("s")).findings.other_version) == ("", {"w"})


def test_a_next_hop_that_advertises_no_bier():
    world = World("s-isp isp-w", ospf=OspfSettings())
    assert (world.neighbors("s", "w"), plan(world.facts("s")).findings.not_bier) == ("", {world.hop("isp")})
    assert World("s-isp isp-w", "auto", ospf=OspfSettings()).neighbors("s", "w") == "~w"


@pytest.mark.parametrize(("mode", "beyond"), [("off", ""), ("auto", "~w69")])
def test_a_next_hop_whose_labels_end_before_the_set(mode, beyond):
    world = World("s-m " + " ".join(f"m-w{n}" for n in range(70)), mode, m={"labelled_sets": {0: 1}})
    assert (world.neighbors("s", "w0"), world.neighbors("s", "w69")) == ("m", beyond)


@pytest.mark.parametrize(("down", "expected"), [("", "a b"), ("a", "b"), ("ab", "c"), ("abc", "d"), ("abcd", "")])
def test_the_best_route_with_a_carrier_is_used(down, expected):
    world = World("s-a s-b s-c s-d a-w")
    a, b, c, d = map(world.hop, "abcd")
    routes = {"w": Route((a, b), ((c,), (d,)))}
    assert world.neighbors("s", "w", routes=routes, down=frozenset(map(world.number.get, down))) == expected


def test_a_route_that_leaves_the_core_is_not_overruled_by_a_backup():
    world = World("s-a a-w")
    routes = {"w": Route((NextHop(99, ip_address("10.9.9.9")),), ((world.hop("a"),),))}
    assert world.neighbors("s", "w", routes=routes) == ""


def test_a_tunnel_has_the_mtu_of_its_path_less_its_headers():
    world = World(CLOUD, "always")
    mtus = {world.domain.routers["w"].prefix: 1400, world.domain.routers["h1"].prefix: 9000}
    forwarding = plan(world.facts("s", path_mtus=mtus)).forwarding
    assert {n.name: n.mtu for n in forwarding.neighbors.values()} == {"w": 1372, "h1": 1472, "h2": 1472, "top": 1472}
    assert forwarding.mtu == 1372


def test_tunnels_beyond_the_limit_are_counted():
    world = World("s-isp", "always")
    many = {f"w{n}": Router(f"w{n}", ip_address(0xC1000000 + n), {0: n}) for n in range(2, 2002)}
    domain = replace(world.domain, sub_domains={0: SubDomain(bsl=64, sets=32)}, routers=world.domain.routers | many)
    birt = Birt(domain)
    for router in many.values():
        birt.set_route(router, (world.hop("isp"),))
    tables = plan(world.facts("s")._replace(domain=domain, routes=birt.snapshot()))
    routed = sum(bift.routed.bit_count() for bift in tables.forwarding.bifts.values())
    assert (len(tables.forwarding.neighbors), routed, tables.ignored) == (MAX_NEIGHBORS, MAX_NEIGHBORS, 2000 - routed)


def test_a_plan_looks_at_no_single_bfer_that_is_reached_natively():
    world = World("s-m " + " ".join(f"m-w{n}" for n in range(100)), "auto")
    facts = world.facts("s")
    expected = plan(facts).forwarding.bifts
    world.domain.bfers[0].clear()
    assert plan(facts).forwarding.bifts == expected
    assert (len(facts.routes.ways), sum(bift.routed.bit_count() for bift in expected.values())) == (1, 101)


def test_the_birt_depends_on_what_holds_and_not_on_how_it_came_about():
    world, chance = World("s-a s-b a-w b-x"), random.Random(1)
    choices = [None, Route(), Route((world.hop("a"),)), Route((world.hop("a"),), ((world.hop("b"),),), True)]
    birt, now = Birt(world.domain), {}
    for _ in range(300):
        earlier = birt.snapshot()
        copy = repr(earlier)
        name = chance.choice("abwx")
        now[name] = chance.choice(choices)
        birt.enter(world.domain.routers[name], now[name]) if now[name] else birt.remove(world.domain.routers[name])
        fresh = Birt(world.domain)
        for name, route in now.items():
            if route:
                fresh.enter(world.domain.routers[name], route)
        assert (birt.snapshot(), repr(earlier)) == (fresh.snapshot(), copy)
