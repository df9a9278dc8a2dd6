"""Which router serves an edge LAN that several share, in simulated time."""

import pytest

from tests.support.igmp import (
    World,
    hello,
    packed,
)
from tests.unit.test_joins import IDS, JOIN, G, H, T, gets, keep_answering, settled


@pytest.fixture
def shared():
    """b and c share a LAN with a listener, and a has one too."""
    world = settled(joins="", lans=[[("b", "p"), ("c", "p")]])
    world.say("b", "p", JOIN)
    world.say("a", "q", JOIN)
    assert serving(world) == "b"
    return world


def serving(world):
    """The routers that deliver to the LAN. As many must impose what it sends."""
    delivering = [each[0] for each in gets(world) if each != "a/q"]
    assert world.receivers("b", "p", T, G).count("a/q") == len(delivering)
    return "".join(delivering)


def test_the_standby_asks_for_nothing_and_takes_over_when_the_forwarder_goes(shared):
    assert shared["a"].flows == {(b"", packed(G)): 0b11}
    shared.power_off("b")
    shared.run(1.76)
    assert serving(shared) == "c"
    shared.run(2)
    shared.start("b")  # it has the lower BFR-id, and still takes nothing back
    keep_answering(shared, 10, ("b", "p"))
    assert serving(shared) == "c"


@pytest.mark.parametrize("name", ["b", "c"])
def test_an_agent_that_is_away_is_not_taken_over_from_while_its_kernel_delivers(shared, name):
    shared.after_each_write = lambda: serving(shared) == "b" or pytest.fail(serving(shared))
    shared.kill(name)
    keep_answering(shared, 60, ("b", "p"))
    shared.start(name)
    keep_answering(shared, 10, ("b", "p"))


def test_an_agent_that_stays_away_is_taken_over_from_before_the_bfirs_forget_it(shared):
    shared.kill("b")
    for _ in range(30):
        keep_answering(shared, 10, ("b", "p"), ("a", "q"))
        assert {"b/p", "c/p"} & set(gets(shared))
    assert gets(shared) == ["a/q", "c/p"]


def test_a_forwarder_that_loses_its_routes_hands_over_at_once(shared):
    shared.cut = {"b"}
    shared.follow()
    shared.run(0.02)
    assert serving(shared) == "c"


def test_a_port_that_comes_back_stands_by(shared):
    shared["b"].down = {"p"}
    shared.follow()
    shared.run(5)
    shared.after_each_write = lambda: serving(shared) == "c" or pytest.fail(serving(shared))
    shared["b"].down = set()
    shared.follow()
    keep_answering(shared, 10, ("b", "p"))


def test_a_from_router_forwards_rather_than_one_that_would_impose_nothing():
    world = settled(joins='from = ["a", "c"]', lans=[[("b", "p"), ("c", "p")]])
    world.say("b", "p", JOIN)
    world.say("a", "q", JOIN)
    assert serving(world) == "c"


def test_two_ports_of_one_router_on_one_lan_deliver_once():
    world = settled(lans=[[("b", "p"), ("b", "q")]])
    world.say("b", "q", JOIN)
    assert gets(world) == ["b/p"]


def test_a_hello_counts_only_from_a_router_of_the_domain():
    world = settled()
    world.say("c", "p", JOIN)
    world.say("c", "p", hello(H, 2, "192.0.0.99", 7))
    assert (gets(world), world["c"].refused["p"]) == (["c/p"], {"unknown_router": 1})
    world.say("c", "p", hello(H, 2, "192.0.0.2", 7))
    assert gets(world) == []
    world.say("c", "p", hello(H, 2, "192.0.0.2", 16))  # its farewell
    assert gets(world) == ["c/p"]


@pytest.mark.parametrize("comes_by", ["a start", "its first carrier"])
def test_a_port_that_is_new_to_a_link_never_forwards_beside_its_forwarder(comes_by):
    """Both would impose what the other delivers, round and round."""
    world = World(IDS, lans=[[("b", "p"), ("c", "p")]])
    world.power_off("c")
    world["c"].down = {"p"}
    world.start("c")
    world.run(10)
    world.say("b", "p", JOIN)
    world.say("a", "q", JOIN)
    if comes_by == "a start":
        world.kill("c")
    states = set()
    world.after_each_write = lambda: states.add(("p" in world["c"].imposing, serving(world)))
    world["c"].down = set()
    world.start("c") if comes_by == "a start" else world.follow()
    keep_answering(world, 5, ("b", "p"))
    assert states == {(False, "b")}


def test_a_port_that_is_alone_forwards_a_quarter_of_a_second_after_its_first_hello():
    world = World(IDS)
    world.say("b", "p", JOIN, then=0.24)
    assert (world["a"].imposing, world["b"].listeners.get((b"", packed(G)))) == (set(), None)
    world.run(0.02)
    assert gets(world) == ["b/p"]
