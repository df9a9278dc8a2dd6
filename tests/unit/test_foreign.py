"""Other vendors' routers, tunnels, and domains that an IGP changes, as ping and trace meet them."""

from dataclasses import replace
from ipaddress import ip_address

import pytest

from bierctl.cli.trace import as_dot, as_text
from bierctl.domain.model import Flow, Treatment
from bierctl.errors import BierctlError
from bierctl.oam.ping import Ping, PingOptions
from bierctl.oam.probe import aim
from bierctl.wire.echo import ReplyMode
from tests.support.frames import ddmap, set_tlv, tlv
from tests.support.sim import Sim
from tests.unit.test_trace import DOUBLE_DIAMOND, faults

FLOW = '[flows.tv]\ngroup = "232.1.1.1"\nfrom = "a"\nto = "all"'


def with_foreign(links="a-b b-f f-c", foreign="f", **bfers):
    return Sim(links, {"a": 1, "f": 6, "c": 3} | bfers, foreign=foreign, extra=FLOW)


def carried_and_asked(probing):
    return [(s.bitstring.bfr_ids(), s.bitstring.having(s.targets).bfr_ids()) for s in probing.scopes]


@pytest.mark.parametrize(
    ("words", "flow", "expected"),
    [
        ([], None, ([3], [3])),
        (["ALL,a"], None, ([1, 3], [1, 3])),
        (["all", "f"], None, ([3, 6], [3, 6])),
        ([], "tv", ([3, 6], [3])),
        (["all"], "232.1.1.1", ([3, 6], [3])),
    ],
)
def test_all_leaves_it_out_and_a_flow_still_carries_its_bit(words, flow, expected):
    assert carried_and_asked(aim(with_foreign().start(), words, flow)) == [expected]


def test_nobody_to_ask_is_an_error():
    with pytest.raises(BierctlError, match="every other BFER of sub-domain 0 is marked oam = false"):
        aim(with_foreign(foreign="fc").start())


@pytest.mark.parametrize("options", [{}, {"flow": "tv"}, {"ecmp": True}])
def test_a_healthy_domain_is_healthy_and_nothing_is_waited_for(options):
    sim = with_foreign()
    result = sim.trace(**options)
    hops = [(hop["router"], hop["oam"], hop["meaning"]) for hop in result["hops"]]
    assert hops == [("b", True, "forwarded"), ("f", False, "no OAM"), ("c", True, "only BFER")]
    assert (result["faults"], result["notes"], result["ok"]) == ([], [], True)
    assert sim.now - 100 < 0.5


@pytest.mark.parametrize("cut", ["bf", "fc"])
def test_a_fault_on_either_side_of_it_names_the_whole_stretch(cut):
    sim = with_foreign()
    sim.cut(*cut)
    result = sim.trace()
    assert faults(result) == [("black-hole", "b", None, [3])]
    assert "on the stretch from b through f to the next router" in result["faults"][0]["message"]


@pytest.mark.parametrize("targets", [(), ("c",)], ids=["all", "only the dead one"])
@pytest.mark.parametrize("marked", ["f", ""])
@pytest.mark.parametrize("other", [4, 300])
def test_live_routers_behind_it_clear_the_link_to_it(other, marked, targets):
    sim = Sim("a-b b-f f-c f-d", {"a": 1, "c": 3, "d": other}, foreign=marked)
    sim.silent = {"f"}
    sim.cut("f", "c")
    assert faults(sim.trace(*targets)) == [("black-hole", "f", None, [3])]


def test_a_fault_beyond_two_in_a_row():
    sim = with_foreign("a-f f-g g-m m-c", "fg")
    assert sim.trace()["ok"]
    sim.cut("m")
    assert faults(sim.trace()) == [("black-hole", "m", "c", [3])]


@pytest.mark.parametrize("targets", [(), ("f",)], ids=["all", "only the silent one"])
@pytest.mark.parametrize("behind", [3, 300])
def test_without_the_mark_a_silent_router_with_live_ones_behind_it_is_no_black_hole(behind, targets):
    sim = with_foreign(foreign="", c=behind)
    sim.silent = {"f"}
    result = sim.trace(*targets)
    assert faults(result) == [("no-reply", "f", None, [6])]
    assert "oam = false" in result["faults"][0]["message"]


def test_nor_is_one_whose_link_address_the_file_lacks():
    sim = with_foreign(foreign="")
    sim.silent = {"f"}
    sim.start()
    neighbors = sim.tables["b"].neighbors
    (hop,) = (hop for hop, neighbor in neighbors.items() if neighbor.name == "f")
    stranger = replace(neighbors[hop].router, prefix=ip_address("10.9.9.9"))
    neighbors[hop] = neighbors[hop]._replace(router=stranger)
    assert faults(sim.trace(probing=aim(sim.tables["a"]))) == [("no-reply", "10.9.9.9", None, [6])]


def test_naming_it_finds_no_fault_and_says_why_it_is_not_reached():
    result = with_foreign().trace("f")
    assert (result["faults"], result["reached"], result["ok"]) == ([], [], False)
    assert result["notes"] == ["No answer is to be expected from f: the domain file says oam = false."]
    assert list(as_text(result))[-1] == "No fault found as far as the trace went."


def test_one_that_answers_after_all_is_reached():
    sim = with_foreign()
    sim.silent = set()
    assert sim.trace("f")["ok"]


def learned(name, source, bfers):
    return Flow(name, ip_address("239.0.0.1"), source and ip_address(source), "a", bfers, Treatment(0))


@pytest.mark.parametrize(("word", "asked"), [("One", [3]), ("10.0.0.1,239.0.0.1", [3]), ("*,239.0.0.1", [2])])
def test_a_learned_flow_may_name_bfr_ids_that_no_router_has(word, asked):
    sim = Sim("a-b b-c", {"a": 1, "b": 2, "c": 3})
    flows = {"one": learned("one", "10.0.0.1", (3, 9, 999)), "any": learned("any", None, (2,))}
    assert sim.trace(probing=aim(sim.start(), [], word, learned_flows=flows))["reached"] == asked
    with pytest.raises(BierctlError, match="2 flows have the group"):
        aim(sim.start(), [], "239.0.0.1", learned_flows=flows)


def test_a_source_that_no_flow_names_finds_the_flow_of_any_source():
    sim, flows = Sim("a-b b-c", {"a": 1, "b": 2, "c": 3}), {"one": learned("one", "10.0.0.1", (3,))}
    with pytest.raises(BierctlError, match="the flows of that group have other sources"):
        aim(sim.start(), [], "10.0.0.2,239.0.0.1", learned_flows=flows)
    flows["any"] = learned("any", None, (2,))
    assert sim.trace(probing=aim(sim.start(), [], "10.0.0.2,239.0.0.1", learned_flows=flows))["reached"] == [2]


@pytest.mark.parametrize("bfers", [(), (9,)])
def test_a_flow_without_a_known_receiver_is_an_error(bfers):
    with pytest.raises(BierctlError, match="no receiver of flow 'x' is known at present"):
        aim(Sim("a-b", {"a": 1, "b": 2}).start(), [], "x", learned_flows={"x": learned("x", None, bfers)})


def test_tunnels_are_marked_and_their_headers_come_off_the_mtu():
    sim = Sim("a-b b-c b-d", {"a": 1, "c": 3, "d": 4}, tunnels=["b-c"])
    result = sim.trace()
    assert result["hops"][0]["downstream"] == [
        {"router": "c", "bfr_ids": [3], "mtu": 1472, "tunnel": True},
        {"router": "d", "bfr_ids": [4], "mtu": 1500},
    ]
    assert [(h["router"], h["tunnel"], h["path_mtu"]) for h in result["hops"]] == [
        ("b", False, 1500),
        ("c", True, 1472),
        ("d", False, 1500),
    ]
    assert ddmap("192.0.0.3", 2, set_tlv(2, [3]), tlv(64480, b""), mtu=1472) in sim.requests[-1]
    assert [line.split()[2] for line in as_text(result) if line.endswith("BFER, tunnel")] == ["c"]
    assert sum('label="3\\ntunnel"' in line for line in as_dot(result)) == 1
    assert sim.survey(rounds=1)["faults"] == []


def test_equal_cost_tunnels_are_marked():
    result = Sim(DOUBLE_DIAMOND, {"a": 1, "g": 2}, tunnels=["a-c", "d-f"]).trace(ecmp=True)
    assert [path.get("tunnels") for path in result["paths"]] == [None, [3], [1], [1, 3]]
    assert any(line.endswith("a > c (tunnel) > d > f (tunnel) > g") for line in as_text(result))


@pytest.mark.parametrize("mode", [ReplyMode.UDP, ReplyMode.BIER])
def test_a_relay_with_more_tunnels_than_fit_into_a_reply(mode):
    leaves = {f"l{n}": n + 2 for n in range(70)}
    links = ["a-t", *(f"t-{leaf}" for leaf in leaves)]
    sim, sizes = Sim(" ".join(links), {"a": 1, **leaves}, tunnels=links), []
    sim.lose_reply = lambda _, message: sizes.append(len(message))
    assert sim.trace(probing=replace(aim(sim.start()), reply_mode=mode))["ok"]
    assert max(map(len, sim.requests)) <= 1472
    assert 1300 < max(sizes) <= 1472 - 44 * (mode == ReplyMode.BIER)


def test_ping_marks_the_bfers_whose_copy_leaves_by_a_tunnel_and_keeps_to_its_mtu():
    tables = Sim("a-b a-c", {"a": 1, "b": 2, "c": 3}, tunnels=["a-c"]).start()
    assert [row["tunnel"] for row in Ping(aim(tables), PingOptions(), 1).report()["targets"]] == [False, True]
    with pytest.raises(BierctlError, match="no link or tunnel carries more than 1472; use -s 1348 or less"):
        Ping(aim(Sim("a-b", {"a": 1, "b": 2}, tunnels=["a-b"]).start()), PingOptions(size=1349), 1)
