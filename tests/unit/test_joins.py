"""Joins across a domain, in simulated time."""

from itertools import pairwise
from random import Random

import pytest

from bierctl.agent import joins_reports
from bierctl.joins import tracker
from bierctl.joins.flows import LearnedFlows
from bierctl.wire.igmp import Advertisement
from tests.support.frames import bier
from tests.support.igmp import (
    ALLOW,
    BLOCK,
    IS_EX,
    IS_IN,
    TO_EX,
    TO_IN,
    World,
    domain_of,
    extension,
    in_ip,
    inside,
    older,
    packed,
    query,
    record,
    report,
)

H, G, S, T = "10.0.0.200", "239.1.1.1", "198.51.100.1", "198.51.100.2"
IDS = {"a": 1, "b": 2, "c": 70}
JOIN, LEAVE = report(H, record(TO_EX, G)), report(H, record(TO_IN, G))


def settled(ids=IDS, joins='from = ["a"]', **more):
    world = World(ids, joins, **more)
    world.run(10)
    world.in_bier.clear()
    return world


def gets(world, source=S, group=G):
    return world.receivers("a", "p", source, group)


def always(world, expected):
    def check():
        assert [each for each in gets(world) if each in expected] == expected

    check()
    world.after_each_write = check


def keep_answering(world, seconds, *listeners):
    for _ in range(seconds):
        for name, port in listeners:
            world.say(name, port, report(H, record(IS_EX, G)), then=0)
        world.run(1)


def test_a_report_goes_inside_bier_to_the_from_routers_and_is_repeated():
    world = settled()
    world.say("c", "p", JOIN, then=5)
    packet = bier(16000, [1], bsl=64, ttl=255, bfir=70, entropy=70) + inside(70, "192.0.0.70", record(TO_EX, G))
    assert [(round(at - 1010, 3), data) for at, _, data in world.in_bier] == [(at, packet) for at in (0, 0.05, 1.05)]


def test_an_mld_report_from_a_router_with_an_ipv4_prefix():
    world = settled()
    world.say("b", "p", report("fe80::9", record(ALLOW, "ff3e::1", "2001:db8::1")))
    more = {"extensions": extension(2, "192.0.0.2"), "to": "ff15::b1e2:1", "ttl": 64, "alert": False}
    payload = report("::ffff:192.0.0.2", record(TO_IN, "ff3e::1", "2001:db8::1"), **more)
    assert world.in_bier[0][2] == bier(16000, [1], bsl=64, ttl=255, proto=6, bfir=2, entropy=2) + payload
    assert gets(world, "2001:db8::1", "ff3e::1") == ["b/p"]


def test_a_new_bfir_asks_every_set_at_once():
    world = settled()
    world.start("a")
    more = {"extensions": extension(1, "192.0.0.1"), "to": "239.255.179.2", "ttl": 64, "alert": False}
    headers = [bier(label, [bit], bsl=64, ttl=255, entropy=1) for label, bit in ((16000, 2), (16001, 6))]
    assert [data for _, _, data in world.in_bier[:2]] == [each + query("192.0.0.1", code=1, **more) for each in headers]


def test_the_answers_of_many_bfers_are_spread_over_time():
    world = World({"a": 1, "b": 2}, 'from = ["a"]')
    world.domain = domain_of({"a": 1, "b": 2} | {f"r{n}": n for n in range(3, 2001)}, 'from = ["a"]')
    world.loses = lambda sender, receiver, packet: receiver not in "ab"
    delays = []
    for _ in range(12):
        world.run(20)
        world.in_bier.clear()
        began = world.now
        world.start("a")
        world.run(4)
        assert world.in_bier[0][2][20 + 20 + 1] == 40  # tenths of a second for 2,000 BFERs
        delays.append(next(at for at, sender, _ in world.in_bier if sender == "b") - began)
    assert min(delays) < 1 < 2 < max(delays) <= 4


def test_a_packet_goes_to_those_that_include_its_source_or_do_not_exclude_it():
    world = settled()
    world.say("b", "p", report(H, record(ALLOW, G, S)))
    world.say("b", "q", report(H, record(TO_EX, G, S, T)))
    world.say("c", "p", report(H, record(TO_EX, G, S)))
    world.say("a", "bier0", report("0.0.0.0", record(ALLOW, G, T)))
    assert [gets(world, source) for source in (S, T, H)] == [["b/p"], ["a/bier0", "c/p"], ["b/q", "c/p"]]
    masks = {S: 0b10, T: 1 << 69 | 1, "": 1 << 69 | 0b10}
    assert world["a"].flows == {((source and packed(source)) or b"", packed(G)): mask for source, mask in masks.items()}
    assert world["b"].flows == {}


@pytest.mark.parametrize("seed", range(4))
def test_random_joins_and_leaves_reach_exactly_their_ports_and_disturb_no_other(seed):
    """Each port has one host, which answers queries. A fifth of what goes inside BIER is lost."""
    rng, world, hosts = Random(seed), settled(joins=""), {}
    sources, ports = [S, T, H], [(name, port) for name in IDS for port in ("q", "bier0")]
    lost = {}

    def loses(sender, receiver, packet):  # but never all three sendings of one change
        key = (sender, receiver, packet[0] >> 4)
        lost[key] = not lost.get(key) and rng.random() < 0.25
        return lost[key]

    def expected(source):
        return sorted(f"{name}/{port}" for (name, port), (out, named) in hosts.items() if (source in named) != out)

    world.loses = loses
    for _ in range(40):
        end, before = rng.choice(ports), {source: expected(source) for source in sources}
        hosts[end] = (rng.random() < 0.4, rng.sample(sources[:2], rng.randrange(3)))
        steady = {source: set(before[source]) & set(expected(source)) for source in sources}

        def undisturbed(steady=steady):
            assert all(steady[source] <= set(gets(world, source)) for source in sources)

        world.after_each_write = undisturbed
        world.say(*end, report(H, record(TO_EX if hosts[end][0] else TO_IN, G, *hosts[end][1])))
        if rng.random() < 0.2:
            world.start(rng.choice([name for name in IDS if name != end[0]]))
        for _ in range(5):
            for each, (out, named) in hosts.items():
                if not out or each != end:  # one that excludes has no answer to a query for those sources
                    world.say(*each, report(H, record(IS_EX if out else IS_IN, G, *named)), then=0)
            world.run(1)
        assert {source: gets(world, source) for source in sources} == {source: expected(source) for source in sources}


def test_a_leave_reaches_the_bfir_with_the_last_member_query_time():
    world = settled()
    world.say("b", "p", JOIN)
    world.say("b", "p", LEAVE, then=1.99)
    assert gets(world) == ["b/p"]
    world.run(0.02)
    assert (world["a"].flows, gets(world), [key for key in world["b"].saved if "role" not in key]) == ({}, [], [])


def test_state_is_refreshed_while_hosts_answer_and_times_out_when_they_vanish():
    world = settled()
    world.say("b", "p", JOIN)
    always(world, ["b/p"])
    for _ in range(8):
        world.run(120)
        world.say("b", "p", report(H, record(IS_EX, G)))
    assert {sender for _, sender, _ in world.in_bier} == {"b"}  # no query was needed
    world.run(269)
    world.after_each_write = lambda: None
    world.run(1.1)
    assert world["a"].flows == {}


def test_a_bfer_that_vanishes_is_timed_out():
    world = settled()
    world.say("b", "p", JOIN, then=2)
    world.power_off("b")
    world.run(268)
    assert len(world["a"].flows) == 1
    world.run(2)
    assert world["a"].flows == {}


@pytest.mark.parametrize("kept", [[], ["239.2.2.2"]])
def test_a_bfer_that_starts_afresh_loses_its_former_groups_though_its_route_never_went(kept):
    world = settled()
    for group in (G, *kept):
        world.say("b", "p", report(H, record(TO_EX, group)), then=2)
    world.power_off("b")
    world.start("b")
    for group in kept:
        world.say("b", "p", report(H, record(IS_EX, group)), then=0)
    world.run(5)
    assert world["a"].flows == {(b"", packed(group)): 0b10 for group in kept}


def test_a_join_and_a_leave_of_which_every_copy_is_lost_are_made_up_for():
    world = settled()
    world.say("c", "p", JOIN, then=2)
    world.loses = lambda *_: True
    world.say("b", "p", JOIN)
    world.say("c", "p", LEAVE, then=5)
    assert world["a"].flows == {(b"", packed(G)): 1 << 69}
    world.loses = lambda *_: False
    world.run(135)
    assert world["a"].flows == {(b"", packed(G)): 0b10}


def test_what_changed_while_there_was_no_route_is_told_when_there_is_one():
    world = settled()
    world.say("c", "p", JOIN, then=2)
    world.cut = {"b", "c"}
    world.follow()
    world.in_bier.clear()
    world.say("b", "p", JOIN)
    world.say("c", "p", LEAVE, then=10)
    assert world.in_bier == []
    world.cut = set()
    world.follow()
    world.run(0.01)
    assert gets(world) == ["b/p"]
    world.run(4)
    assert world["a"].flows == {(b"", packed(G)): 0b10}


def test_routers_come_and_go_under_a_running_node():
    world, everyone = settled(), domain_of(IDS, 'from = ["a"]')
    world.domain = domain_of({"a": 1, "b": 2}, 'from = ["a"]')
    world.follow("a")
    world.domain = everyone
    world.say("c", "p", JOIN, then=5)
    assert (gets(world), world["a"].refused["bier"]) == ([], {"unknown_router": 3})
    world.follow("a")
    world.run(0.2)
    assert gets(world) == ["c/p"]
    world.domain = domain_of({"a": 1, "b": 2}, 'from = ["a"]')
    world.follow("a")
    world.run(0)
    assert world["a"].flows == {}


@pytest.mark.parametrize("name", ["a", "b"])
def test_a_new_agent_keeps_what_the_last_knew_until_the_answers_are_in(name):
    world = settled()
    for end in (("b", "p"), ("b", "q"), ("c", "p")):
        world.say(*end, JOIN)
    always(world, ["b/p"])
    world.kill(name)
    world.say("b", "q", LEAVE)
    world.say("c", "p", LEAVE, then=20)
    world.start(name)
    world.run(12.5)  # the answers to two queries are lost, and the third comes as late as it may
    keep_answering(world, 5, ("b", "p"))
    assert (gets(world), world["a"].flows) == (["b/p"], {(b"", packed(G)): 0b10})


def test_a_new_bfir_keeps_the_groups_of_a_bfer_whose_agent_is_away_too():
    world = settled()
    world.say("b", "p", JOIN)
    always(world, ["b/p"])
    world.kill("b")
    world.start("a")
    world.run(100)


def test_a_new_bfir_keeps_the_groups_of_a_bfer_that_stops_in_the_middle_of_its_answer():
    world = settled()
    world.say("b", "p", report(H, *(record(TO_EX, f"239.2.{n // 256}.{n % 256}") for n in range(1000))), then=3)
    world.in_bier.clear()
    world.start("a")
    while not any(sender == "b" and len(data) > 500 for _, sender, data in world.in_bier):
        world.run(0.001)
    world.kill("b")
    world.run(100)
    assert len(world["a"].flows) == 1000


def test_a_reload_takes_back_what_it_no_longer_covers():
    world = settled()
    world.say("b", "q", JOIN)
    world.say("b", "p", report(H, record(TO_EX, "239.1.1.2"), record(TO_EX, "239.2.0.1")))
    world.domain = domain_of(IDS, 'from = ["a"]\ngroups = ["239.1.0.0/16"]')
    object.__setattr__(world.domain.routers["b"], "edge", ("p",))
    world.start("b")
    assert [gets(world, S, group) for group in (G, "239.1.1.2", "239.2.0.1")] == [[], ["b/p"], []]
    assert (b"", packed(G)) not in world["a"].flows


def test_a_group_of_the_file_is_left_to_it_and_follows_joins_once_that_flow_goes():
    world = settled(more=f'[flows.tv]\ngroup = "{G}"\nsource = "{T}"\nfrom = "a"\nto = ["c"]')
    world.say("b", "p", JOIN)
    assert world["a"].flows == {} and (b"", packed(G)) not in world["b"].listeners
    world.domain = domain_of(IDS, 'from = ["a"]')
    world.start("a", run=False)
    world.start("b", run=False)
    assert gets(world) == ["b/p"]


def test_groups_out_of_range_link_local_or_our_own_are_ignored():
    world = settled(joins='groups = ["224.0.0.0/5", "239.255.0.0/16", "ff00::/8"]')
    groups = [G, "224.0.0.251", "239.255.179.1", "239.255.179.2", "239.255.179.3", "10.0.0.1"]
    world.say("b", "p", report(H, *(record(TO_EX, group) for group in groups)))
    world.say("b", "p", report(H, record(ALLOW, "225.0.0.1", "0.0.0.0", "225.0.0.2", "255.255.255.255")))
    world.say("b", "p", report("fe80::9", record(TO_EX, "ff02::fb"), record(TO_EX, "ff15::b1e2:1")))
    world.say("b", "p", report(H, record(TO_EX, "225.0.0.1"), ttl=2))
    assert (world.in_bier, world["b"].refused["p"]) == ([], {"off_link": 1})


def within(*records, bfr_id=2, prefix="192.0.0.2", **more):
    return inside(bfr_id, prefix, *records or [record(TO_EX, G)], **more)


OURS = extension(2, "192.0.0.2")
ASKS = query("192.0.0.2", extensions=OURS, to="239.255.179.2")


@pytest.mark.parametrize(
    ("to", "packet", "reason"),
    [
        ("a", within(bfr_id=70, prefix="192.0.0.70"), "unknown_router"),  # not the header's BFIR-id
        ("a", within(prefix="192.0.0.70"), "unknown_router"),
        ("a", within(sub_domain=1), "unknown_router"),
        ("a", report(H, record(TO_EX, G), to="239.255.179.1"), "malformed"),
        ("a", report(H, record(TO_EX, G), to="239.255.179.1", extensions=OURS * 2), "malformed"),
        ("a", report(H, record(TO_EX, G), to="239.255.179.2", extensions=OURS), "malformed"),
        ("a", in_ip(H, "239.255.179.1", b"\x16\0\0\0" + packed(G)), "malformed"),
        ("c", within(), "not_a_bfir"),
        ("c", ASKS, "not_a_bfir"),
    ],
)
def test_a_report_is_believed_only_if_it_agrees_with_the_domain(to, packet, reason):
    world = settled()
    world[to].node.overlay.receive(2, packet, world.now)
    world.run(20)
    assert (world[to].flows, world[to].refused["bier"], world.in_bier) == ({}, {reason: 1}, [])


def test_a_bfir_takes_changes_of_a_source_list():
    world, masks = settled(), []
    for kind, *sources in [(ALLOW, S, T), (BLOCK, S), (IS_EX, S), (BLOCK, T), (ALLOW, S)]:
        world["a"].node.overlay.receive(2, within(record(kind, G, *sources)), world.now)
        world.run(0)
        masks.append([world["a"].flows.get((key, packed(G))) for key in (packed(S), packed(T), b"")])
    assert masks == [[2, 2, None], [None, 2, None], [0, None, 2], [0, 0, 2], [None, 0, 2]]


def test_a_full_bfir_refuses_new_flows_and_serves_the_old(monkeypatch):
    monkeypatch.setattr(tracker, "MAX_CHANNELS", 2)
    world = settled()
    world.say("b", "p", report(H, *(record(TO_EX, f"239.1.1.{n}") for n in (1, 2, 3))))
    world.say("c", "p", JOIN)
    assert (len(world["a"].flows), gets(world), world["a"].refused["bier"]) == (2, ["b/p", "c/p"], {"table_full": 1})


def test_many_groups_and_sources_go_in_paced_reports_that_fit_the_mtu():
    world, sources = settled(), [f"2001:db8::{n:x}" for n in range(1, 41)]
    world.say("b", "p", report("fe80::9", *(record(TO_EX, f"ff3e::1:{n:x}") for n in range(2000))), then=0)
    world.say(
        "b", "p", report("fe80::9", record(ALLOW, "ff3e::2", *sources[:32]), record(ALLOW, "ff3e::3", *sources)), 3
    )
    assert len(world["a"].flows) == 2000 + 32 + 1  # a list that is too long becomes any source
    assert [gets(world, source, "ff3e::3") for source in (sources[-1], "2001:db8::ffff")] == [["b/p"], []]
    assert max(len(data) for _, _, data in world.in_bier) <= 1400
    assert min(later[0] - first[0] for first, later in pairwise(world.in_bier)) > 0.0049


@pytest.mark.parametrize(("groups", "sources"), [(4000, 0), (40, 99)])
def test_a_burst_on_one_port_is_passed_on_slowly_and_another_port_does_not_wait(groups, sources):
    world, blocked = settled(), [f"10.1.0.{n}" for n in range(sources)]
    burst = [record(TO_EX, f"239.2.{n // 256}.{n % 256}", *blocked) for n in range(groups)]
    world.say("b", "q", report(H, *burst), then=0.5)
    world.say("b", "p", JOIN, then=0.006)
    assert gets(world) == ["b/p"] and 1000 < len(world["a"].flows) < 1300
    world.run(1.5)
    assert len(world["a"].flows) == 4001


def test_learned_flows_by_name():
    world = settled()
    world.say("b", "p", report(H, record(TO_EX, G, T), record(ALLOW, "239.0.0.9", S)))
    world.say("c", "p", report(H, record(ALLOW, G, S)))
    node = world["a"].node
    flows = LearnedFlows(node.scope, node.overlay.tracker.audience, world.domain, world.domain.routers["a"])
    assert {name: flow.bfers for name, flow in flows.items()} == {f"{S},239.0.0.9": (2,), G: (2,), f"{S},{G}": (2, 70)}
    assert [flows[word].name for word in ("239.0.0.9", f"{H},{G}", f"(*, {G})")] == [f"{S},239.0.0.9", G, G]
    assert [word for word in (f"{T},{G}", "239.0.0.8", "tv", "", f"{H},239.0.0.9") if word in flows] == []
    assert len({flow.treatment.entropy for flow in flows.values()}) == 3


def test_switches_are_told_of_a_router_at_first_often_then_every_20_s_and_when_they_ask():
    world = World({"a": 1})
    world.run(50)
    world.say("a", "p", in_ip("0.0.0.0", "224.0.0.2", b"\x31\0\0\0"), then=2)
    sent = [(at - 1000, port, each) for at, _, port, each in world.on_links if isinstance(each.message, Advertisement)]
    times = [at for at, port, packet in sent if port == "p" and len(packet.source) == 4]
    assert times[0] == 0 and times[2] <= 4 and 50 < times[5] <= 52 and len(times) == 6
    assert all(19.5 <= later - first <= 20.5 for first, later in pairwise(times[2:5]))
    assert {(port, len(packet.source)) for _, port, packet in sent} == {("p", 4), ("p", 16), ("q", 4), ("q", 16)}


def advertised(world):
    return [(at, each) for at, _, port, each in world.on_links if port == "p" and type(each.message) is Advertisement]


def test_an_advertisement_has_the_values_in_use():
    world = World({"a": 9})
    world.say("a", "p", query("10.0.0.1", flags=3, interval=60), then=2)
    assert [each.encode() for _, each in advertised(world)[-2:]] == [
        in_ip("10.0.0.9", "224.0.0.106", bytes.fromhex("3014 0000 003c 0003")),
        in_ip("fe80::9", "ff02::6a", bytes.fromhex("9714 0000 007d 0002")),
    ]


def test_a_solicitation_counts_if_it_is_to_all_routers_and_no_answer_is_pending():
    def answers(*destinations):
        world = settled({"a": 1}, "")
        world.on_links.clear()
        for each in destinations:
            world.say("a", "p", in_ip("fe80::99", each, bytes([152, 0, 0, 0])), then=0)
        world.run(2)
        return advertised(world)

    assert answers("ff02::1") == []
    assert answers(*["ff02::2"] * 50) == answers("ff02::2") != []


def test_an_mld_report_from_no_address_counts_only_from_the_router_itself():
    world = settled()
    for port in ("p", "bier0"):
        world.say("b", port, report("::", record(TO_EX, "ff3e::1")))
    assert gets(world, "2001:db8::1", "ff3e::1") == ["b/bier0"] and not world["b"].refused["p"]


def test_a_message_counts_wherever_it_is_addressed():
    world = settled()
    world.say("b", "p", older(H, 0x16, G, to="10.0.0.2"))
    world.say("b", "p", query("10.0.0.1", to="10.0.0.2"))
    assert gets(world) == ["b/p"] and world["b"].node.edges["p"].queriers[4].other == packed("10.0.0.1")


def test_an_older_querier_is_warned_of():
    world = settled()

    def warned():
        return list(joins_reports.warnings(world["b"].node, world.domain, world.domain.routers["b"], world.now))

    world.say("b", "p", older(H, 0x11, "0.0.0.0", "224.0.0.1", code=100))
    assert warned() == [f"{H} on p sends IGMPv2 queries, which keeps hosts from naming sources; set it to IGMPv3"]
    world.run(270)
    assert warned() == []


@pytest.mark.parametrize(("sources", "vanishes"), [(250, False), (120, False), (120, True)])
def test_no_turn_writes_more_than_a_few_hundred_entries_however_many_sources_come_or_go(sources, vanishes):
    world, turns = settled(), []
    for node in (world["a"].node, world["b"].node):

        def advance(now, advance=node.advance):
            actions = advance(now)
            turns.append(len(actions.listeners) + len(actions.flows))
            return actions

        node.advance = advance
    groups, named = [f"239.2.0.{n}" for n in range(20)], [f"10.1.0.{n}" for n in range(sources)]
    world.say("b", "p", report(H, *(record(ALLOW, group, *named) for group in groups)), then=4)
    assert gets(world, named[-1], groups[-1]) == ["b/p"] and len(world["b"].listeners) == 20 * sources + 1
    if vanishes:
        world.power_off("b")
        world["a"].node.overlay.tracker.forget(2, world.now)  # as when it leaves the domain
        world.run(1)
    else:
        world.say("b", "p", report(H, *(record(TO_IN, group) for group in groups)), then=6)
    assert world["a"].flows == {} and max(turns) < 400
