"""One link's querier against the tables of RFC 3376 and RFC 3810, in simulated time."""

from collections import Counter
from random import Random

import pytest

from bierctl.joins.edge import Link
from bierctl.joins.filters import EVERYTHING, Filter
from bierctl.joins.member import Member
from bierctl.joins.querier import Querier, Room
from bierctl.joins.timers import Timing
from bierctl.wire.igmp import Query, Record
from tests.support.igmp import ALLOW, BLOCK, IS_EX, IS_IN, TO_EX, TO_IN, older, packed, record, report

GMI, LMQT = 2 * 125 + 2 * 10, 2


class Wire:
    """Sources are letters. Time 0 is well after the startup queries, and 20 s before a general one."""

    def __init__(self, size=4, address=5, groups=100, sources=1000):
        self.size, self.group, self.now, self.sent = size, b"\xef" * size, -107.5, []
        self.room = Room(groups, sources, Counter())
        self.querier = Querier(size, Timing(2, 125, 10, 1), self.room, {})
        self.querier.address = address.to_bytes(size)
        self.querier.start(self.now)
        self.until(0)
        self.startup, self.sent = self.sent, []

    def packed(self, letters):
        return tuple(ord(letter).to_bytes(self.size) for letter in letters)

    def until(self, end):
        while (deadline := self.querier.deadline) <= end:
            self.now = max(self.now, deadline)
            self.sent += [(self.now, query) for query in self.querier.advance(self.now)]
        self.now = end
        return self

    def report(self, kind, letters="", version=3, group=None):
        self.querier.receive(Record(kind, group or self.group, self.packed(letters)), self.now, version=version)
        return self.until(self.now)

    def query(self, address, letters="", general=False, **more):
        query = Query(bytes(self.size) if general else self.group, 10 if general else 1, self.packed(letters), **more)
        self.querier.hear_query(query, address.to_bytes(self.size), self.now)
        return self

    def state(self):
        """The group timer, or None in include mode, and each source's timer."""
        group = self.querier.groups.get(self.group)
        return group and (group.timer if group.exclude else None, {chr(s[-1]): at for s, at in group.sources.items()})

    def specific(self):
        """When, the sources or G for the whole group, and whether the S flag is set."""
        asked = [(at, query) for at, query in self.sent if any(query.group)]
        return [(at, "".join(chr(s[-1]) for s in query.sources) or "G", query.suppress) for at, query in asked]

    def general(self):
        return [at for at, query in self.sent if not any(query.group)]


@pytest.fixture(params=[4, 16], ids=["igmp", "mld"])
def link(request):
    return Wire(request.param)


# Sources were heard at 0, the group at 5, and the record comes at 10.
OLD, GROUP, NEW, SOON = GMI, 5 + GMI, 10 + GMI, 10 + LMQT


@pytest.mark.parametrize(
    ("kind", "state", "asked"),
    [
        (IS_IN, (None, {"a": OLD, "b": NEW, "c": NEW}), []),
        (IS_EX, (NEW, {"b": OLD, "c": 0}), []),
        (ALLOW, (None, {"a": OLD, "b": NEW, "c": NEW}), []),
        (BLOCK, (None, {"a": OLD, "b": SOON}), ["b"]),
        (TO_EX, (NEW, {"b": SOON, "c": 0}), ["b"]),
        (TO_IN, (None, {"a": SOON, "b": NEW, "c": NEW}), ["a"]),
        (7, (None, {"a": OLD, "b": OLD}), []),
    ],
)
def test_each_record_in_include_mode(link, kind, state, asked):
    link.report(ALLOW, "ab").until(10).report(kind, "bc")
    assert (link.state(), link.specific()) == (state, [(10, each, False) for each in asked])


@pytest.mark.parametrize(
    ("kind", "state", "asked"),
    [
        (IS_IN, (GROUP, {"a": OLD, "b": NEW, "c": NEW, "d": 0, "e": NEW}), []),
        (IS_EX, (NEW, {"b": OLD, "c": 0, "e": NEW}), []),
        (ALLOW, (GROUP, {"a": OLD, "b": NEW, "c": NEW, "d": 0, "e": NEW}), []),
        (BLOCK, (GROUP, {"a": OLD, "b": SOON, "c": 0, "d": 0, "e": SOON}), ["be"]),
        (TO_EX, (NEW, {"b": SOON, "c": 0, "e": SOON}), ["be"]),
        (TO_IN, (SOON, {"a": SOON, "b": NEW, "c": NEW, "d": 0, "e": NEW}), ["G", "a"]),
    ],
)
def test_each_record_in_exclude_mode(link, kind, state, asked):
    link.report(ALLOW, "ab").until(5).report(IS_EX, "abcd").until(10).report(kind, "bce")  # X = ab, Y = cd
    assert (link.state(), link.specific()) == (state, [(10, each, False) for each in asked])


@pytest.mark.parametrize("kind", [BLOCK, TO_EX])
def test_a_router_that_is_not_the_querier_gives_new_sources_the_group_timer(link, kind):
    link.until(5).report(IS_EX).query(1, general=True).until(10).report(kind, "e")
    assert (link.state()[1], link.specific()) == ({"e": GROUP}, [])


def test_timers_run_out_as_the_tables_say(link):
    link.report(ALLOW, "a").until(5).report(IS_EX, "ac").until(10).report(ALLOW, "b")
    filters = [link.until(at).querier.groups[link.group].filter for at in (OLD - 0.1, OLD, GROUP, NEW - 0.1)]
    modes = [(True, "c"), (True, "ac"), (False, "b"), (False, "b")]
    assert filters == [Filter(exclude, frozenset(link.packed(letters))) for exclude, letters in modes]
    assert link.until(NEW).state() is None and (link.room.groups, link.room.sources) == (100, 1000)


def test_the_last_leave_is_asked_about_twice_and_a_repeat_does_not_prolong_it(link):
    link.report(TO_EX).report(TO_IN).until(0.7).report(TO_IN).until(1.99)
    assert link.state() and link.until(2).state() is None
    assert link.specific() == [(0, "G", False), (1, "G", False)]
    assert {query.max_response for _, query in link.sent} == {1}


def test_an_answer_keeps_the_group_and_sets_the_suppress_flag(link):
    link.report(TO_EX).report(ALLOW, "ab").report(TO_IN).until(0.5).report(IS_EX, "ab").report(IS_IN, "a").until(5)
    assert link.specific() == [(0, "G", False), (0, "ab", False), (1, "G", True), (1, "a", True), (1, "b", False)]
    assert link.state() == (0.5 + GMI, {"a": 0.5 + GMI, "b": 0})


def test_general_queries_come_quickly_at_first(link):
    assert [(at + 107.5, query.max_response) for at, query in link.startup] == [(0, 1), (1.25, 1), (2.5, 1)]
    assert link.until(300).sent == [(at, Query(bytes(link.size), 10, (), False, 2, 125)) for at in (20, 145, 270)]


def test_the_lowest_address_is_the_querier(link):
    assert link.query(6, general=True).query(0, general=True).until(21).general() == [20]
    link.query(4, general=True, robustness=3, interval=50).until(21 + 3 * 50 + 10 / 2 - 0.1)
    assert (link.general(), link.querier.other) == ([20], (4).to_bytes(link.size))
    assert link.report(IS_EX).state()[0] == link.now + 3 * 50 + 2 * 10  # the querier's timers
    assert link.until(400).general() == [20, 176, 301] and link.sent[-1][1].robustness == 2


def test_a_query_that_names_no_robustness_or_interval_brings_back_ours(link):
    link.query(4, general=True, robustness=3, interval=50).query(4, general=True)
    assert link.report(IS_EX).state()[0] == GMI


def test_listeners_outlast_a_querier_with_shorter_timers(link):
    link.querier.hear_query(Query(bytes(link.size), 0.5, interval=1), (1).to_bytes(link.size), 0)
    ((at, query),) = link.report(IS_EX).until(2.9).sent
    assert at + query.max_response < link.state()[0] == 3


def test_a_port_without_an_address_yields_to_any_querier_that_has_one():
    assert Wire(address=0).query(0, general=True).until(30).general() == [20]
    assert Wire(address=0).query(250, general=True).until(30).general() == []


def test_another_queriers_specific_queries_lower_the_timers(link):
    link.query(1, general=True).report(IS_EX).report(ALLOW, "ab").report(TO_IN)
    link.query(1, suppress=True).query(1, "a", suppress=True).query(0).query(9)
    assert link.state() == (GMI, {"a": GMI, "b": GMI})
    assert link.query(1, "a").state() == (GMI, {"a": LMQT, "b": GMI})
    assert link.query(1).until(LMQT).state() == (None, {"b": GMI}) and link.specific() == []


def test_an_older_host_makes_the_group_any_source(link):
    link.report(IS_EX, version=2).report(BLOCK, "a").report(TO_EX, "b")
    assert (link.state(), link.specific()) == ((GMI, {}), [])
    assert link.until(GMI - 1).report(IS_EX).until(GMI).report(BLOCK, "a").state()[1] == {"a": GMI + LMQT}


def test_an_older_leave_counts_unless_an_igmpv1_host_is_there():
    assert Wire().report(IS_EX, version=2).report(TO_IN, version=2).until(LMQT).state() is None
    assert Wire().report(IS_EX, version=1).report(TO_IN, version=2).report(TO_IN).until(LMQT).state() == (GMI, {})


def test_a_port_has_room_for_so_many_groups_and_sources():
    link = Wire(groups=2, sources=3).report(ALLOW, "ab").report(ALLOW, "bcd")
    for last in b"xyz":
        link.report(TO_EX, group=b"\xef\0\0" + bytes([last]))
    assert (len(link.querier.groups), link.state()) == (2, (None, dict.fromkeys("abc", GMI)))
    assert link.room.refused == {"group_limit": 2, "source_limit": 1}
    assert link.report(IS_EX, "xyz").state() == (GMI, dict.fromkeys("xyz", 0))  # in place of the others
    assert link.until(GMI).room == Room(2, 3, link.room.refused)
    assert len(Wire().report(ALLOW, map(chr, range(1, 400))).querier.groups[b"\xef" * 4].sources) == 256


def sent_by(member, start, end):
    packets = []
    while member.deadline <= end:
        start = max(start, member.deadline)
        packets += [(start, packet.encode()) for packet in member.advance(start)]
    return packets


@pytest.fixture
def member():
    member = Member(4, Random(1))
    member.follow(Link(True, packed("10.0.0.1")), 0)
    member.want({packed("239.0.0.1"): EVERYTHING, packed("ff3e::1"): EVERYTHING}, 0)
    assert sent_by(member, 0, 5) == [(at, report("10.0.0.1", record(TO_EX, "239.0.0.1"))) for at in (0, 1)]
    return member


def test_a_bfir_answers_queries_for_its_flows_after_a_delay(member):
    for group, answers in (("0.0.0.0", 1), ("239.0.0.1", 1), ("239.0.0.2", 0)):
        member.hear(Query(packed(group), 10), 10)
        sent = sent_by(member, 10, 100)
        assert [data for at, data in sent if 10 < at < 20] == [report("10.0.0.1", record(IS_EX, "239.0.0.1"))] * answers
    member.want({}, 100)
    assert [data for _, data in sent_by(member, 100, 999)] == [report("10.0.0.1", record(TO_IN, "239.0.0.1"))] * 2


@pytest.mark.parametrize(("version", "kind", "leaves"), [(2, 0x16, 2), (1, 0x12, 0)])
def test_a_bfir_speaks_the_queriers_version(member, version, kind, leaves):
    member.hear(Query(bytes(4), 10, version=version), 10)
    assert [data for _, data in sent_by(member, 10, 20)] == [older("10.0.0.1", kind, "239.0.0.1")]
    member.want({}, 20)
    assert [data for _, data in sent_by(member, 20, 30)] == [older("10.0.0.1", 0x17, "239.0.0.1", "224.0.0.2")] * leaves
    member.want({packed("239.0.0.1"): EVERYTHING}, 270)
    assert sent_by(member, 270, 270)[0][1] == report("10.0.0.1", record(TO_EX, "239.0.0.1"))


def test_any_mldv1_query_makes_a_bfir_speak_mldv1():
    member, group = Member(16, Random(1)), "ff3e::1"
    member.follow(Link(True, link_local=packed("fe80::1")), 0)
    member.want({packed(group): EVERYTHING}, 0)
    sent_by(member, 0, 5)
    member.hear(Query(packed(group), 1, version=2), 10)
    assert [data for _, data in sent_by(member, 10, 20)] == [older("fe80::1", 131, group)]
    member.want({}, 20)
    assert sent_by(member, 20, 20) == [(20, older("fe80::1", 132, group, "ff02::2"))]


def test_many_changes_do_not_keep_an_answer_from_being_sent(member):
    many = {packed(f"239.1.{n // 256}.{n % 256}"): EVERYTHING for n in range(9000)}
    member.want(many | {packed("239.0.0.1"): EVERYTHING}, 10)
    member.hear(Query(packed("239.0.0.1"), 1), 10)
    assert any(record(IS_EX, "239.0.0.1") in data for _, data in sent_by(member, 10, 10.5))


def test_a_long_list_of_sources_is_split(member):
    sources = [f"10.1.{n // 256}.{n % 256}" for n in range(400)]
    member.want({packed("239.0.0.1"): Filter(False, frozenset(map(packed, sources)))}, 10)
    parts = [record(TO_IN, "239.0.0.1", *sources[:298]), record(ALLOW, "239.0.0.1", *sources[298:])]
    assert sent_by(member, 10, 10.5) == [(10, report("10.0.0.1", part)) for part in parts]
