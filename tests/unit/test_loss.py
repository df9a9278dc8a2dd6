"""Loss measurement by alternate marking, in simulated time."""

import random
from dataclasses import replace

import pytest

from bierctl.cli.loss import as_text
from tests.support.marking_sim import MarkedSim

TREE = "a-b b-c b-d d-e d-f"
BFERS = {"a": 1, "c": 2, "d": 3, "e": 4, "f": 70}
DIAMOND = ("a-b a-c b-d c-d d-e", {"a": 1, "e": 2})


def tree(**more):
    return MarkedSim(TREE, BFERS, bsl=64, **more)


def lost_on(report):
    return {(link["from"], link["to"]): link["lost"] for link in report["links"] if link["lost"]}


def missed(report):
    return {bfer["name"]: bfer["lost"] for bfer in report["bfers"]}


def places(report):
    return [(fault["kind"], fault["router"], fault["next_hop"]) for fault in report["faults"]]


def assert_no_loss(report):
    assert {link["lost"] for link in report["links"]} == {0} == {router["lost"] for router in report["routers"]}
    assert set(missed(report).values()) <= {0, None} and report["ok"] and report["packets"] > 0


def test_a_healthy_flow_has_a_link_for_each_hop_and_counts_copies():
    sim = tree()
    report = sim.measure(3)
    assert (report["packets"], report["seconds"], report["ok"]) == (300, 3.0, True) and sim.now < 3.3
    sent = {link["from"] + link["to"]: link["sent"] for link in report["links"]}
    assert sent == {"ab": 600, "bc": 300, "bd": 600, "de": 300, "df": 300}
    assert report["verdict"] == ["No loss found in 300 packets to 4 BFERs."]
    assert len(sim.requests) < 45  # five surveys of two sets, three deep


def test_one_lossy_link_is_one_sentence():
    sim = tree()
    sim.lossy["d", "e"] = 0.02
    report, lost = sim.measure(), sim.really_lost()["d", "e"]
    assert missed(report) == {"c": 0, "d": 0, "e": lost, "f": 0} and places(report) == [("lossy-link", "d", "e")]
    assert list(as_text(report)) == [
        "BIER LOSS of flow tv from a: 500 packets in 5.0 s",
        "ROUTER      COPIES SENT  LOST ON LINK  LOSS  MISSED",
        "a",
        "└─ b               1000             0    0%",
        "   ├─ c             500             0    0%       0",
        "   └─ d            1000             0    0%       0",
        f"      ├─ e          500  {lost:12}  {lost / 5:3g}%  {lost:6}",
        "      └─ f          500             0    0%       0",
        "",
        f"Lossy link: {lost} of 500 packets ({lost / 5:g}%) were lost on the link from d to e; that affects e.",
    ]


@pytest.mark.parametrize("seed", range(20))
def test_random_networks_are_counted_exactly_while_oam_is_lost(seed):
    dice = random.Random(seed)
    names = [f"r{n}" for n in range(dice.randint(4, 12))]
    links = [f"{dice.choice(names[:n])}-{names[n]}" for n in range(1, len(names) - 2)]
    links.append("-".join([dice.choice(names[:-2]), *names[-2:]]))  # a LAN
    receivers = dice.sample(names[1:], dice.randint(2, len(names) - 1))
    bfers = dict(zip(["r0", *receivers], dice.sample(range(1, 190), 1 + len(receivers)), strict=True))
    sim = MarkedSim(" ".join(links), bfers, bsl=64, seed=seed, rate=40)
    sim.lossy = {(name, each.name): dice.choice([0, 0.2]) for name in names for each in sim.neighbors[name]}
    sim.oam_loss = 0.1
    report = sim.measure(3)
    assert lost_on(report) == sim.really_lost() and not report["void_seconds"]
    assert report["packets"] == sum(sim.imposed[block.number] for block in sim.blocks[2:]) >= 119


def test_a_router_that_drops_is_blamed_with_its_reason_and_its_links_are_not():
    sim = tree()
    sim.dropping["b", "c"] = 0.1
    report, lost = sim.measure(), sim.really_lost()["b"]
    assert [each for each in report["routers"] if each["lost"]] == [
        {"router": "b", "lost": lost, "reasons": {"too_big": lost}}
    ]
    assert report["verdict"] == [f"Lossy router: b dropped {lost} packets as too_big; that affects c."]
    assert not lost_on(report) and missed(report)["c"] == lost > 0


def test_a_missing_route_loses_everything_at_that_router():
    sim = tree()
    sim.routes["d"]["e"] = []
    sim.publish("d")
    report = sim.measure(2)
    assert report["verdict"] == ["Lossy router: d dropped 200 packets as no_route; that affects e."]
    assert missed(report) == {"c": 0, "d": 0, "e": 200, "f": 0}


@pytest.mark.parametrize("kind", ["silent", "released", "full"])
def test_routers_that_do_not_count_are_bridged(kind):
    sim = MarkedSim("a-b b-x x-y y-c c-d y-e", {"a": 1, "d": 2, "e": 3})
    for name in "xy":
        sim.restart(name, room=0) if kind == "full" else getattr(sim, kind).add(name)
    sim.lossy["x", "y"] = 0.05
    report, lost = sim.measure(), sim.really_lost()["x", "y"]
    assert lost_on(report) == {("b", "c"): lost, ("b", "e"): lost} and not report["void_seconds"]
    assert places(report) == [("lossy-link", "b", "x")]
    assert "between b and c and e, across x, which does not count; that affects d and e" in report["verdict"][0]


def test_a_receiver_that_cannot_count_is_no_fault_but_a_silent_one_is():
    sim = tree()
    sim.domain.routers["c"] = sim.domain.bfers[0][2] = replace(sim.domain.routers["c"], oam=False)
    sim.silent, sim.released = {"c"}, {"e"}
    sim.restart("f", room=0)
    assert sim.measure(1)["verdict"] == [
        "No loss found in 100 packets to 1 of 4 BFERs.",
        "Not counted, as marked oam = false: c.",
        "Not counted, as answering, but without counts: e.",
        "Not counted, as out of leases for this BFIR: f.",
    ]
    sim.lossy["b", "d"] = 1
    report = sim.measure(1)
    assert places(report) == [("no-reply", "b", "d")] and report["faults"][0]["bfr_ids"] == [3, 4, 70]


@pytest.mark.parametrize(("far", "bfr_ids"), [("c", [2]), ("d", [3, 4, 70])])
@pytest.mark.parametrize(("seconds", "finding"), [(2, "lossy-link"), (4.5, None), (7, "no-reply"), (20, "no-reply")])
def test_a_link_that_was_cut_for_a_while_is_not_forgotten(far, bfr_ids, seconds, finding):
    sim = tree(rate=10)
    sim.at(2.5, sim.lossy.update, {("b", far): 1})
    sim.at(2.5 + seconds, sim.lossy.clear)
    report = sim.measure(seconds + 8)
    assert places(report) == [(finding, "b", far)] * bool(finding)
    assert all(fault["bfr_ids"] == bfr_ids for fault in report["faults"])
    assert lost_on(report) == (sim.really_lost() if finding == "lossy-link" else {})
    assert any(line.startswith(f"No count came from {far}") for line in report["verdict"]) == (not finding)


def test_slow_restarts_do_not_add_up_to_an_outage():
    sim = tree(rate=10)
    for when in (2.5, 12.5, 22.5):
        sim.at(when, sim.silent.add, "e")
        sim.at(when + 4.5, lambda: (sim.restart("e"), sim.silent.clear()))
    assert_no_loss(sim.measure(32))


@pytest.mark.parametrize("name", "bde")
@pytest.mark.parametrize("when", [1.5, 2.13, 2.215])
def test_a_restart_is_no_loss(name, when):
    sim = tree()
    sim.at(when, sim.silent.add, name)
    sim.at(when + 0.7, lambda: (sim.restart(name), sim.silent.clear()))
    assert_no_loss(report := sim.measure(7))
    assert bool(report["void_seconds"]) == (name != "e")


@pytest.mark.parametrize("foreign", [False, True])
@pytest.mark.parametrize("when", [1.5, 2.11, 2.2, 2.215])
def test_a_change_of_path_is_no_loss_even_if_it_costs_packets(when, foreign):
    sim = MarkedSim("s-a " + DIAMOND[0], {"s": 1, "e": 2})
    sim.silent = {"a"} if foreign else set()
    sim.move("a", "e", "b")
    sim.at(when, sim.lossy.update, {("a", "b"): 1})
    sim.at(when + 0.05, sim.move, "a", "e", "c")
    assert_no_loss(report := sim.measure(10))
    assert report["void_seconds"] and "are left out, because" in report["verdict"][1]
    assert sorted(link["to"] for link in report["links"] if link["current"]) == ["a", "c", "d", "e"][foreign:]


@pytest.mark.parametrize("foreign", [False, True])
def test_a_path_that_changes_and_changes_back_between_two_readings_is_no_loss(foreign):
    sim = MarkedSim("s-a " + DIAMOND[0], {"s": 1, "e": 2})
    sim.silent = {"a"} if foreign else set()
    for when, via in ((0, "b"), (1.6, "c"), (1.8, "b")):
        sim.at(when, sim.move, "a", "e", via)
    assert_no_loss(sim.measure())


def test_new_tables_that_leave_the_flow_alone_void_nothing():
    sim = tree()
    for name in sim.names:
        sim.at(1.5, sim.publish, name)
    assert sim.measure(3)["packets"] == 300


def test_a_path_that_never_rests_is_said_to_be_uncounted():
    sim = MarkedSim(*DIAMOND)
    for step in range(40):
        sim.at(step * 0.3, sim.move, "a", "e", "bc"[step % 2])
    report = sim.measure(1)
    assert places(report) == [("not-counted", "a", None)] and not lost_on(report) and sim.now < 9


@pytest.mark.parametrize("silent", ["", "b"])
def test_receivers_that_come_and_go_lose_nothing_and_the_others_stay_exact(silent):
    sim = tree()
    sim.silent, sim.lossy = set(silent), {("d", "e"): 0.1}
    for when, bfr_id in ((1.4, 2), (1.6, 2), (2.5, 70), (3.5, 2), (4.5, 70)):
        sim.at(when, sim.toggle, bfr_id)
    report, lost = sim.measure(8), sim.really_lost()["d", "e"]
    assert lost_on(report) == {("d", "e"): lost} and not report["void_seconds"]
    assert {"c": 0} | missed(report) == {"c": 0, "d": 0, "e": lost, "f": 0}
    assert places(report) == [("lossy-link", "d", "e")]


def test_paths_that_part_and_meet_again_are_told_apart():
    sim = MarkedSim("a-b a-c b-d c-d d-e e-f e-g", {"a": 1, "f": 2, "g": 3})
    sim.move("a", "f", "b")
    sim.move("a", "g", "c")
    sim.lossy = {("b", "d"): 0.1, ("d", "e"): 0.05}
    report = sim.measure()
    assert lost_on(report) == sim.really_lost() and len(report["faults"]) == 2


def test_loss_that_cannot_be_placed_is_still_a_fault():
    sim = MarkedSim("a-b a-c b-c-d d-f d-g", {"a": 1, "f": 2, "g": 3})
    sim.move("a", "f", "b")
    sim.move("a", "g", "c")
    sim.lossy["b", "d"] = 0.1
    report = sim.measure()
    assert missed(report) == {"f": sim.really_lost()["b", "d"], "g": 0} and places(report) == [
        ("lossy-path", "a", None)
    ]


def test_two_users_share_the_blocks_and_each_gets_its_own_window():
    sim = tree()
    sim.lossy["b", "c"] = 0.1
    first = sim.window(4)
    sim.run(lambda: sim.now > 1.6)
    starts = sim.marker.block + 1
    second = sim.measure(0.5)
    assert second["packets"] == 50 and lost_on(second) == sim.really_lost({starts}) and sim.now < 2.3
    sim.run(lambda: first.is_full)
    assert lost_on(first.ledger.report("tv", "a")) == sim.really_lost() and 400 <= first.ledger.packets <= 410


@pytest.mark.parametrize("bsl", [256, 4096])
def test_a_router_with_more_neighbours_than_a_reply_holds(bsl):
    leaves = {f"m{n}": 2 + n * (bsl // 256) for n in range(120)}
    sim = MarkedSim("a-b " + " ".join(f"b-{leaf}" for leaf in leaves), {"a": 1} | leaves, bsl=bsl, rate=10)
    sim.lossy, sim.oam_loss = {("b", "m119"): 0.5}, 0.1 * (bsl == 256)
    report = sim.measure(1)
    assert len(report["links"]) == 121 and lost_on(report) == sim.really_lost() != {}


def test_the_bfir_may_be_a_receiver():
    sim = tree()
    sim.receivers.add(1)
    assert missed(sim.measure(1)) == dict.fromkeys("acdef", 0)


def test_a_relay_whose_port_loses_is_one_finding_and_its_tunnels_are_marked():
    machines = {f"m{n}": n for n in range(2, 10)}
    sim = MarkedSim("a-r " + " ".join(f"r-{name}" for name in machines), {"a": 1} | machines, tunnelled=True)
    sim.lossy = {("r", name): 0.1 for name in machines}
    report = sim.measure(1)
    assert places(report) == [("lossy-link", "r", None)] and all(link["tunnel"] for link in report["links"])
    assert report["verdict"][0].startswith(f"Lossy link: {sim.really_lost().total()} of 800 packets")


def test_a_link_that_doubles_packets_is_never_shown_as_gain():
    sim = tree(rate=10)
    sim.doubling = {("b", "c")}
    report = sim.measure(1)
    assert report["verdict"] == ["Nothing could be counted, because c received more packets than b sent."]
    assert {link["received"] for link in report["links"]} == {0} and not report["ok"]
