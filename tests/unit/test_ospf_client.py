"""The client of ospfd's API and what it learns, in simulated time."""

import struct
from ipaddress import ip_address as ip

import pytest

from bierctl.domain.load import parse_domain
from bierctl.igp.learner import Learner
from bierctl.igp.ospfd import QUESTIONS, read_answers
from bierctl.igp.session import Session
from bierctl.wire.errors import Malformed
from bierctl.wire.ospf_api import Stream
from tests.support import ospf
from tests.support.ospf import (
    bier,
    deleted,
    lsa,
    message,
    mpls,
    named,
    neighbor,
    packed,
    plain,
    prefix,
    reachable,
    reply,
    tlv,
    updated,
)

FILE = '[routers.ams]\nprefix = "192.0.2.1"\nbfr-id = 1\n[ospf]\n'
OURS = prefix("192.0.2.1", bier(1, mpls(16000)), named("ams"))
EVERYONE = reachable([f"192.0.2.{n}" for n in range(2, 10)]) + neighbor("198.51.100.9", "192.0.2.9")
REGISTER, UNREGISTER, SUBSCRIBE, DUMP, ORIGINATE, DELETE = range(1, 7)


def ospfd(**more):
    return read_answers([ospf.answers(**more)[question] for question in QUESTIONS])


class Agent:
    """What the agent does around a Session and a Learner."""

    def __init__(self, scope="as", saved=None, **frr):
        file = parse_domain(FILE.encode())
        self.learner, self.scope, self.ospfd = Learner(file, file.routers["ams"]), scope, ospfd(**frr)
        self.now, self.routers, self.changes, self.unrouted, self.session = 100.0, {}, 0, set(), None
        if saved:
            self.learner.restore(saved)
        self.settle()

    def connect(self, dump=None):
        self.session, self.stream, self.sent = Session(self.learner, self.scope), Stream(), []
        self.session.advertise(OURS)
        self.wait(0)
        if dump is not None:
            self.hear(dump)
            self.end_dump()
        return self

    def end_dump(self):
        self.hear(message(20, packed("192.0.2.1"), [sequence for kind, sequence, _ in self.sent if kind == 19][-1]))

    def disconnect(self):
        self.session.close()
        self.session = None

    def hear(self, data):
        for notice in self.stream.feed(data):
            self.session.take(notice, self.now)
        self.settle()

    def echo(self):
        """As ospfd does once it has taken what we originated last."""
        body = [body for kind, _, body in self.sent if kind == ORIGINATE][-1]
        self.ours = body[8:16] + packed("192.0.2.1") + body[20:]
        self.hear(updated(self.ours, ours=True, area=body[4:8]))

    def wait(self, seconds):
        """Returns the types of the requests that were made meanwhile."""
        end, before = self.now + seconds, len(getattr(self, "sent", ()))
        while due := [
            t for t in (self.learner.deadline, self.session and self.session.deadline) if t is not None and t <= end
        ]:
            self.now = max(self.now, min(due))
            if self.session and self.session.deadline is not None and self.session.deadline <= self.now:
                self.sent += ospf.requests_in(self.session.requests(self.ospfd, self.now))
            self.settle()
        self.now = end
        return [kind for kind, _, _ in getattr(self, "sent", ())[before:]]

    def settle(self):
        changes = self.learner.settle(self.now, lambda prefixes: [str(each) not in self.unrouted for each in prefixes])
        self.changes += len(changes)
        self.routers = {key: router for key, router in (self.routers | changes).items() if router}

    @property
    def labels(self):
        return {router.name: router.label_bases[0] for router in self.routers.values()}

    @property
    def addresses(self):
        return {router.name: list(map(str, router.addresses)) for router in self.routers.values()}

    @property
    def conflicts(self):
        return dict(self.learner.conflicts())


def test_the_first_requests():
    selection = bytes([0x06, 0x04, 2, 0])  # LS types 3, 10 and 11, from anyone, in all areas
    header = struct.pack(">HBBI10xH", 0, 0, 11, 0x07B1E200, 20 + len(OURS))
    assert Agent().connect().sent == [
        (SUBSCRIBE, 1, selection),
        (DUMP, 2, selection),
        (7, 3, bytes(4)),
        (9, 4, bytes(4)),
        (19, 5, bytes(4)),
        (REGISTER, 6, bytes([11, 7, 0, 0])),
        (ORIGINATE, 7, bytes(8) + header + OURS),
    ]


@pytest.mark.parametrize(
    ("frr", "words"),
    [
        ({"router_id": None}, "no `router ospf`"),
        ({"router_id": "0.0.0.0"}, "no router id"),
        ({"opaque": False}, "add `capability opaque`"),
        ({"version": "7.5.1"}, "install FRR 8.4 or later"),
        ({"tables": (6, 7)}, "restart FRR"),
        ({"tables": (6, 9), "version": "10.3"}, "restart FRR"),
        ({"tables": (7, 8), "more": " router-info area\n"}, "restart FRR"),
    ],
)
def test_an_ospfd_that_is_not_fit_is_sent_nothing_until_it_is(frr, words):
    agent = Agent(**frr).connect()
    assert (agent.sent, agent.wait(60)) == ([], [])
    assert words in agent.session.trouble
    agent.ospfd = ospfd()
    assert (DUMP in agent.wait(1), agent.session.trouble) == (True, "")


def test_nothing_is_learned_before_the_dump_ends_however_it_is_cut_up():
    agent = Agent().connect()
    for byte in updated(plain(2, 500)) + message(15, bytes(4)) + EVERYONE + message(20, bytes(4), 99):
        agent.hear(bytes([byte]))
    assert agent.labels == {}
    agent.end_dump()
    assert agent.labels == {"r2": 500}


def test_a_dump_s_flushed_lsas_and_dead_routers_are_left_out():
    flushed, never_ages = b"\x0e\x10" + plain(3)[2:], b"\x80\x01" + plain(4, 400)[2:]
    area = lsa("192.0.2.5", prefix("192.0.2.5", bier(5, mpls(500))), kind=10)
    traffic_engineering = lsa("192.0.2.6", prefix("192.0.2.6", bier(6, mpls(600))), id_=0x01000001)
    dump = b"".join(map(updated, [flushed, never_ages, area, traffic_engineering, plain(20, 2000)]))
    agent = Agent().connect(dump + EVERYONE)
    assert agent.labels == {"r4": 400, "192.0.2.5": 500}
    agent.hear(reachable(["192.0.2.20"]))
    assert agent.labels["r20"] == 2000


def test_a_router_in_another_area_lives_as_long_as_its_summary():
    summary = lsa("192.0.2.2", b"\xff" * 4, (20).to_bytes(4), kind=3, id_=int(ip("192.0.2.20")))
    agent = Agent().connect(updated(plain(20, 2000)) + updated(summary) + EVERYONE)
    assert agent.labels == {"r20": 2000}
    agent.hear(deleted(summary))
    agent.wait(31)
    assert agent.labels == {}


def test_a_change_is_one_change_though_it_comes_as_a_deletion_and_an_update():
    agent = Agent().connect(updated(plain(2, 500)) + EVERYONE)
    agent.unrouted.add("192.0.2.2")
    for label, changes in ((500, 1), (600, 2)):
        agent.hear(deleted(plain(2, 500)))
        agent.wait(0.2)
        agent.hear(updated(plain(2, label)))
        assert (agent.labels, agent.changes) == ({"r2": label}, changes)
    agent.wait(60)
    assert (agent.labels, agent.learner.deadline) == ({"r2": 600}, None)


@pytest.mark.parametrize("news", [deleted(plain(2)), reachable(removed=["192.0.2.2"])])
@pytest.mark.parametrize("route_goes", [False, True])
def test_what_is_withdrawn_is_held_while_its_prefix_has_a_route(news, route_goes):
    agent = Agent().connect(updated(plain(2)) + updated(plain(3)) + EVERYONE)
    agent.hear(news)
    agent.wait(10 if route_goes else 29.5)
    assert set(agent.labels) == {"r2", "r3"}
    agent.unrouted = {"192.0.2.2", "192.0.2.3"} if route_goes else set()
    agent.wait(1)
    assert (set(agent.labels), agent.learner.deadline) == ({"r3"}, None)


def test_all_stays_while_ospfd_is_dead_and_until_the_new_one_has_met_someone():
    agent = Agent().connect(updated(plain(2)) + updated(plain(3)) + EVERYONE)
    agent.hear(deleted(plain(3)))
    agent.disconnect()
    agent.wait(3600)
    agent.connect(neighbor("198.51.100.1", "192.0.2.1"))  # it lists itself
    agent.wait(300)
    agent.hear(EVERYONE)
    agent.wait(25)
    agent.hear(updated(plain(2)))
    assert agent.changes == 2
    agent.wait(6)
    assert set(agent.labels) == {"r2"}


def test_a_new_agent_starts_with_what_the_last_one_knew():
    first = Agent().connect(updated(plain(2, 500)) + updated(plain(9, 900)) + EVERYONE)
    second = Agent(saved=first.learner.save())
    assert (second.routers, second.addresses) == (first.routers, {"r2": [], "r9": ["198.51.100.9"]})
    second.connect(updated(plain(9, 901)) + EVERYONE)
    assert second.labels == {"r2": 500, "r9": 901}
    second.wait(31)
    assert second.labels == {"r9": 901}


@pytest.mark.parametrize(
    "saved", [b"{", b"[]", b'{"neighbors": [[1, [-1]]]}', b'{"neighbors": [], "advertisements": [[1, "00"]]}']
)
def test_a_broken_record_is_refused(saved):
    with pytest.raises(Malformed):
        Agent(saved=saved)


def test_a_next_hop_is_known_by_ospfd_s_neighbours():
    agent = Agent().connect(updated(plain(2)) + updated(plain(3)) + EVERYONE + neighbor("198.51.100.2", "192.0.2.2", 5))
    assert agent.addresses == {"r2": ["198.51.100.2"], "r3": []}
    agent.hear(neighbor("198.51.100.2", "192.0.2.2", 2))  # the kernel may well keep its routes
    assert agent.addresses == {"r2": ["198.51.100.2"], "r3": []}
    agent.hear(neighbor("198.51.100.2", "192.0.2.3"))
    assert agent.addresses == {"r2": [], "r3": ["198.51.100.2"]}


def test_no_advertisement_can_claim_a_neighbour_s_address_even_before_it_is_one():
    claim = lsa("192.0.2.3", prefix("192.0.2.3", bier(3, mpls(300)), named("r3", tlv(5, packed("198.51.100.2")))))
    agent = Agent().connect(updated(plain(2)) + updated(claim) + EVERYONE)
    agent.hear(neighbor("198.51.100.2", "192.0.2.2"))
    assert agent.addresses == {"r2": ["198.51.100.2"], "r3": []}


@pytest.mark.parametrize("new", ["192.0.2.8", "192.0.2.10"])
def test_a_neighbour_s_addresses_move_to_its_new_prefix_at_once(new):
    agent = Agent().connect(updated(plain(9)) + EVERYONE)
    agent.hear(updated(lsa("192.0.2.9", prefix(new, bier(9, mpls(900))))))
    assert agent.addresses == {"r9": [], new: ["198.51.100.9"]}


def test_a_border_router_is_not_taken_for_those_whose_prefixes_it_passes_on():
    copy = lsa("192.0.2.9", prefix("192.0.2.4", bier(4, mpls(400)), route_type=3), kind=10, id_=0x07000002)
    agent = Agent().connect(updated(copy) + updated(plain(9)) + EVERYONE)
    assert agent.addresses == {"192.0.2.4": [], "r9": ["198.51.100.9"]}
    agent.hear(updated(plain(4, 401)))
    assert (agent.labels["r4"], agent.conflicts) == (401, {})


def test_of_one_router_s_lsas_for_a_prefix_the_lowest_opaque_id_counts():
    def version(opaque_id, *inner):
        return lsa("192.0.2.2", prefix("192.0.2.2", *inner), id_=0x07000000 + opaque_id)

    agent = Agent().connect(
        updated(version(9, bier(2, mpls(900)))) + updated(version(5, bier(2, mpls(500)))) + EVERYONE
    )
    assert agent.labels == {"192.0.2.2": 500}
    agent.hear(deleted(version(5)))
    assert agent.labels == {"192.0.2.2": 900}
    agent.hear(updated(version(1, tlv(2, bytes(8)))))  # a Prefix-SID
    assert agent.labels == {}
    assert "192.0.2.2 also advertises its prefix without BIER" in agent.conflicts["shadowed"]


def test_a_second_router_with_the_same_prefix_does_not_displace_the_first():
    agent = Agent().connect(updated(plain(5, 500)) + EVERYONE)
    agent.hear(updated(lsa("192.0.2.2", prefix("192.0.2.5", bier(7, mpls(700))))))
    assert agent.labels == {"r5": 500}
    assert agent.conflicts["duplicate_prefix"].startswith("OSPF routers 192.0.2.5 and 192.0.2.2 both advertise")


@pytest.mark.parametrize(
    "bad", [prefix("192.0.2.4", tlv(9, b"cut")), prefix("192.0.2.4", bier(2, mpls(500)), length=30)]
)
def test_a_bad_advertisement_of_another_s_prefix_never_hides_the_good_one(bad):
    agent = Agent().connect(updated(lsa("192.0.2.2", bad)) + EVERYONE)
    agent.hear(updated(plain(4, 400)))
    assert agent.labels == {"r4": 400}
    assert agent.conflicts["duplicate_prefix"].startswith("OSPF routers 192.0.2.4 and 192.0.2.2 both advertise")


def test_a_network_that_starts_at_a_bfr_prefix_does_not_shadow_it():
    network = lsa("192.0.2.4", prefix("192.0.2.4", tlv(2, bytes(8)), length=30), id_=0x07000000)
    agent = Agent().connect(updated(network) + updated(plain(4, 400)) + EVERYONE)
    assert (agent.labels, agent.conflicts) == ({"r4": 400}, {})


def test_a_bad_advertisement_costs_that_router_only_and_only_while_it_lasts():
    agent = Agent().connect(b"".join(updated(plain(n)) for n in (2, 3, 4)) + EVERYONE)
    agent.hear(updated(lsa("192.0.2.2", prefix("192.0.2.2", bier(2, mpls(500), bar=1)))))
    agent.hear(updated(lsa("192.0.2.3", b"\0\1\xff\xff")))
    agent.wait(31)
    assert (set(agent.labels), set(agent.conflicts)) == ({"r4"}, {"algorithm", "malformed"})
    assert "192.0.2.3" in agent.conflicts["malformed"] and "ams ignores it" in agent.conflicts["malformed"]
    agent.hear(updated(plain(2)) + updated(plain(3)))
    assert (set(agent.labels), agent.conflicts) == ({"r2", "r3", "r4"}, {})


def test_a_reload_judges_the_advertisements_again():
    agent = Agent().connect(updated(lsa("192.0.2.2", prefix("192.0.2.2", bier(2, mpls(500, bsl_code=1))))) + EVERYONE)
    assert (agent.labels, set(agent.conflicts)) == ({}, {"bsl"})
    file = parse_domain((FILE + "[[sub-domains]]\nbsl = 64").encode())
    agent.learner.refile(file, file.routers["ams"])
    agent.settle()
    assert (agent.labels, agent.conflicts) == ({"192.0.2.2": 500}, {})


def test_our_advertisement_is_put_back_when_it_goes_and_costs_nothing_while_it_stays():
    agent = Agent().connect(EVERYONE)
    agent.echo()
    assert (agent.session.is_advertised, agent.wait(3600), agent.session.deadline, agent.labels) == (True, [], None, {})
    agent.hear(deleted(agent.ours, ours=True) + updated(agent.ours, ours=True))  # the periodic refresh
    assert agent.wait(60) == []
    agent.hear(deleted(agent.ours, ours=True))
    assert (agent.session.is_advertised, agent.wait(1), agent.wait(6), agent.wait(1)) == (
        False,
        [ORIGINATE],
        [],
        [ORIGINATE],
    )


def test_a_capability_that_is_taken_away_is_noticed_by_the_adjacencies_that_it_resets():
    agent = Agent().connect(EVERYONE)
    agent.echo()
    agent.wait(60)
    agent.ospfd = ospfd(opaque=False)
    agent.hear(neighbor("198.51.100.9", "192.0.2.9", 6))
    assert (agent.wait(1), agent.session.is_advertised) == ([], False)
    assert "capability opaque" in agent.session.trouble


def test_a_new_router_id_starts_everything_again():
    agent = Agent().connect(updated(plain(2)) + EVERYONE)
    agent.echo()
    agent.hear(message(20, packed("10.0.0.1")))
    agent.ospfd = ospfd(router_id="10.0.0.1")
    assert (agent.wait(1), set(agent.labels)) == ([SUBSCRIBE, DUMP, 7, 9, 19, ORIGINATE], {"r2"})


def test_a_type_that_is_in_use_is_asked_for_again():
    agent = Agent().connect(EVERYONE)
    agent.hear(reply(6, -5) + reply(7, -6))
    assert "another client of ospfd's API" in agent.session.trouble
    assert agent.wait(7) == [REGISTER, ORIGINATE]


@pytest.mark.parametrize(
    ("frr", "words"),
    [
        ({}, "FRR 8.4.4 refuses"),
        ({"version": "10.3", "more": " segment-routing on\n"}, "segment routing"),
        ({"version": "10.3", "areas": ()}, "no area"),
    ],
)
def test_area_scope_is_not_even_registered_where_it_fails_or_does_harm(frr, words):
    agent = Agent("area", **frr).connect(updated(plain(2)) + EVERYONE)
    agent.wait(60)
    assert ([kind for kind, _, _ in agent.sent], set(agent.labels)) == ([SUBSCRIBE, DUMP, 7, 9, 19], {"r2"})
    assert words in agent.session.trouble


def test_area_scope_registers_twice_and_changes_under_a_new_opaque_id():
    agent = Agent("area", version="10.3", areas=["0.0.0.7"]).connect(EVERYONE)
    assert [(kind, body[:4]) for kind, _, body in agent.sent[5:8]] == [(k, bytes([10, 7, 0, 0])) for k in (1, 2, 1)]
    agent.hear(reply(6) + reply(7) + reply(8) + reply(9))
    agent.echo()
    assert agent.session.is_advertised
    agent.session.advertise(OURS[:-4] + b"\0\0\0\1")
    assert agent.wait(0) == [ORIGINATE, DELETE]
    (_, _, new), (_, _, old) = agent.sent[-2:]
    assert (new[4:8], new[11:16].hex(), old.hex()) == (packed("0.0.0.7"), "0a07b1e201", "000000070a07000100b1e200")
    agent.echo()
    agent.ospfd = ospfd(version="10.3", areas=["0.0.0.7", "0.0.0.8"])
    agent.hear(message(14, packed("198.51.100.1") + packed("0.0.0.8")))
    assert agent.wait(1)[:2] == [ORIGINATE, ORIGINATE]


@pytest.mark.parametrize("data", [b"\2" + bytes(7), message(12, bytes(20)), message(18, b"\0\2\0\0" + bytes(4))])
def test_a_broken_message_is_refused(data):
    with pytest.raises(Malformed):
        Stream().feed(data)
