"""Merging learned routers with the file: who wins, what follows, and that the shortcuts change nothing."""

import random
from dataclasses import replace
from ipaddress import ip_address as ip

import pytest

from bierctl.domain.learned import Change, Directory
from bierctl.domain.load import parse_domain
from bierctl.domain.model import Router
from bierctl.igp.report import unmet

FILE = """
[ospf]
[[sub-domains]]
bsl = 64
[[sub-domains]]
id = 5
bsl = 64
label-base = 16003
[routers.ams]
prefix = "192.0.2.1"
bfr-id = 1
"""
STREAMS = """
[flows]
some = { group = "232.1.1.1", from = "ams", to = [2, "10-20", "Lon"] }
every = { group = "232.1.1.2", from = "FRA", to = "all" }
[monitors]
some = { flow = "some" }
[oam]
allow-from = ["ams", "Fra"]
"""


def directory(more=""):
    file = parse_domain((FILE + more).encode())
    return Directory(file, file.routers["ams"])


def router(n, name=None, bfr_id=None, **more):
    return Router(name or f"r{n}", ip(f"192.0.2.{n}"), {0: bfr_id or n}, **more)


def learn(known, *routers, source="ospf"):
    return known.learn(source, {each.prefix: each for each in routers})


def withdraw(known, n, source="ospf"):
    return known.learn(source, {ip(f"192.0.2.{n}"): None})


def conflicts(known):
    return sorted({conflict for found in known.domain.conflicts.values() for conflict in found})


def ids(known):
    return {bfr_id: each.name for bfr_id, each in known.domain.bfers[0].items()}


def test_a_router_comes_changes_and_goes_and_earlier_domains_stay_as_they_were():
    known = directory()
    file = known.domain
    fra = router(2, "fra", label_bases={0: 500})
    assert learn(known, fra) == [Change(None, replace(fra, learned_from="ospf"))]
    first = known.domain
    assert (learn(known, fra), known.domain) == ([], first)
    ((before, after),) = learn(known, replace(fra, label_bases={0: 600}))
    assert (before.label_bases, after.label_bases) == ({0: 500}, {0: 600})
    assert withdraw(known, 2) == [Change(after, None)]
    assert (list(file.routers), first.bfers[0][2], list(known.domain.routers)) == (["ams"], before, ["ams"])


def test_nobody_changes_this_router():
    known = directory()
    assert (learn(known, router(1, "evil", 9)), ids(known)) == ([], {1: "ams"})


def test_the_file_wins_with_a_warning_and_its_gaps_are_filled():
    known = directory('[routers.fra]\nprefix = "192.0.2.2"\nbfr-id = { 0 = 2 }\nlabel-base = { 5 = 70 }\noam = true')
    filed = known.domain.routers["fra"]
    learn(known, Router("other", ip("192.0.2.2"), {0: 3, 5: 4}, label_bases={0: 500, 5: 600}, oam=False))
    fra = known.domain.routers["fra"]
    assert (fra.bfr_ids, fra.label_bases, fra.oam) == ({0: 2, 5: 4}, {0: 500, 5: 70}, True)
    assert [message for _, message in conflicts(known)] == [
        "fra (192.0.2.2) advertises BFR-id 3 in sub-domain 0, and the file of ams says 2; the file wins",
        "fra (192.0.2.2) advertises label base 600 in sub-domain 5, and the file of ams says 70; the file wins",
    ]
    withdraw(known, 2)
    assert (known.domain.routers["fra"], conflicts(known)) == (filed, [])


def test_a_bfr_id_that_two_claim_is_used_for_neither_until_one_gives_way():
    known = directory()
    learn(known, router(2, "fra", 7), router(4))
    learn(known, router(3, "lon", 7))
    assert (ids(known), set(known.domain.routers)) == ({1: "ams", 4: "r4"}, {"ams", "fra", "lon", "r4"})
    message = "fra (192.0.2.2) and lon (192.0.2.3) both advertise BFR-id 7 in sub-domain 0, so neither has it"
    assert conflicts(known) == [("duplicate_bfr_id", message)]
    learn(known, router(3, "lon"))
    assert (ids(known), conflicts(known)) == ({1: "ams", 3: "lon", 4: "r4", 7: "fra"}, [])


def test_a_bfr_id_of_the_file_stays_where_it_is():
    known = directory()
    learn(known, router(2, "fra", 1))
    ((kind, message),) = conflicts(known)
    assert (ids(known), kind) == ({1: "ams"}, "duplicate_bfr_id")
    assert "fra (192.0.2.2)" in message and "ams (192.0.2.1)" in message


@pytest.mark.parametrize("name", ["AMS", "Fra", "all", "2", "1-9", "192.0.2.2", "192.0.2.0/24"])
def test_a_name_that_would_stand_for_others_gives_way_to_the_prefix(name):
    known = directory()
    learn(known, router(2, "fra"))
    learn(known, router(3, name))
    assert (ids(known), [kind for kind, _ in conflicts(known)]) == ({1: "ams", 2: "fra", 3: "192.0.2.3"}, ["name"])


def test_no_router_takes_the_address_of_another():
    known = directory()
    link = ip("198.51.100.2")
    learn(known, router(2, addresses=(link,)))
    learn(known, router(3, addresses=(link, ip("192.0.2.1"), ip("192.0.2.2"))))
    assert [known.domain.name_of(each) for each in (link, ip("192.0.2.1"), ip("192.0.2.2"))] == ["r2", "ams", "r2"]


def test_sets_grow_as_far_as_our_labels_are_free():
    known = directory()
    learn(known, router(2, bfr_id=192), router(3, bfr_id=193))
    assert ([each.sets for each in known.domain.sub_domains.values()], ids(known)) == ([3, 1], {1: "ams", 192: "r2"})
    message = "r3 (192.0.2.3) advertises BFR-id 193 in sub-domain 0, and ams has no free label for set 3"
    assert conflicts(known) == [("no_label", message)]


def test_sets_are_expected_in_steps_and_within_our_labels():
    known, expected = directory(), []
    for bfr_id in (1, 256, 257, 16384):
        learn(known, Router("fra", ip("192.0.2.2"), {5: bfr_id}))
        expected.append([known.domain.sets_to_expect(known.domain.routers["ams"], id_) for id_ in (0, 5)])
    assert expected == [[3, 4], [3, 4], [3, 16], [3, 256]]


def test_flows_follow_their_routers_and_a_monitor_keeps_those_that_go():
    known = directory(STREAMS)

    def bfers():
        return [
            {name: each.bfers for name, each in kind.items()} for kind in (known.domain.flows, known.domain.monitors)
        ]

    assert bfers() == [{"some": ()}, {"some": (2,)}]
    learn(known, router(2, "fra"), router(3, "lon"), router(15), router(21))
    assert bfers() == [{"some": (2, 3, 15), "every": (1, 3, 15, 21)}, {"some": (2, 3, 15)}]
    assert (known.domain.flows["every"].bfir, known.domain.oam_senders) == ("fra", 0b110)
    before = known.domain
    learn(known, router(15, label_bases={0: 99}))
    assert known.domain.flows is before.flows
    learn(known, router(22))
    assert known.domain.monitors is before.monitors and known.domain.flows["some"] is before.flows["some"]
    learn(known, router(3, "lon", 4))
    withdraw(known, 15)
    withdraw(known, 2)
    assert bfers() == [{"some": (4,)}, {"some": (2, 4, 15)}]


def test_a_second_source_needs_nothing_new():
    known = directory()
    learn(known, router(2, "fra"))
    learn(known, router(2, "fra"), router(3), source="isis")
    withdraw(known, 2, source="isis")
    assert [each.learned_from for each in map(known.domain.routers.get, ("fra", "r3"))] == ["ospf", "isis"]


def test_a_reload_keeps_what_was_learned_unless_ospf_is_gone():
    known = directory()
    learn(known, Router("fra", ip("192.0.2.2"), {0: 2, 5: 2}))
    for text, expected in (("[ospf]", {"ams": {0: 1}, "fra": {0: 2}}), ("", {"ams": {0: 1}})):
        file = parse_domain(f'{text}\n[routers.ams]\nprefix = "192.0.2.1"\nbfr-id = 1'.encode())
        routers = known.refiled(file, file.routers["ams"]).domain.routers
        assert {name: each.bfr_ids for name, each in routers.items()} == expected


@pytest.mark.parametrize("seed", range(5))
def test_any_series_of_changes_leaves_what_a_fresh_start_would(seed):
    rng = random.Random(seed)
    known, said = directory(STREAMS + '[routers.lon]\nprefix = "192.0.2.3"'), {}
    file = known.domain

    def any_router(n):
        addresses = (ip(f"192.0.2.{rng.randint(1, 12)}"),)
        name = rng.choice(["fra", "Fra", "ams", f"192.0.2.{n}", "192.0.2.4", f"r{n}"])
        return Router(name, ip(f"192.0.2.{n}"), {rng.choice([0, 5]): rng.randint(1, 14)}, addresses)

    for _ in range(150):
        batch = {
            ip(f"192.0.2.{n}"): rng.choice([None, any_router(n), any_router(n)]) for n in rng.sample(range(1, 9), 2)
        }
        said |= batch
        routers = {each.prefix: each for each in known.domain.routers.values()}
        for before, after in known.learn("ospf", batch):
            assert routers.pop((before or after).prefix, None) is before
            routers |= {after.prefix: after} if after else {}
        domain, rebuilt = known.domain, replace(known.domain)
        assert routers == {each.prefix: each for each in domain.routers.values()}
        for index in ("bfers", "owners", "by_folded_name", "oam_senders", "prefixes"):
            assert vars(domain).get(index, getattr(file, index)) == getattr(rebuilt, index)
        fresh = Directory(file, file.routers["ams"])
        fresh.learn("ospf", said)
        assert {each.prefix: each.bfr_ids for each in fresh.domain.routers.values()} == {
            prefix: each.bfr_ids for prefix, each in routers.items()
        }
        assert domain.flows["some"] == fresh.domain.flows["some"]


def test_a_circle_of_learned_relays_is_named_on_its_routers():
    known = directory('relay = ["r2", "R3"]\n[tunnels]\nmode = "auto"')
    us = known.domain.routers["ams"]
    learn(known, router(2), router(3, relays=("r4",)), router(4, relays=("r2",)))
    assert list(unmet(known.domain, us)) == []
    learn(known, router(4, relays=("r2", "AMS")))
    assert list(unmet(known.domain, us)) == ["relays form a circle: ams -> r3 -> r4 -> ams"]
    learn(known, router(4, relays=("r3",)))
    assert list(unmet(known.domain, us)) == []
