"""Trace and its diagnosis, in simulated domains."""

import random
from dataclasses import replace

import pytest

from bierctl.errors import BierctlError
from bierctl.oam.probe import aim
from bierctl.wire.echo import ReplyMode
from bierctl.wire.tlv import Revision
from tests.support.frames import bier, ddmap, echo, set_tlv, tlv
from tests.support.sim import Sim

DOUBLE_DIAMOND = "a-b a-c b-d c-d d-e d-f e-g f-g"


def tree():
    return Sim("a-t t-b b-c t-u u-d u-e", {"a": 1, "b": 2, "c": 3, "d": 4, "e": 5})


def faults(result):
    return [(each["kind"], each["router"], each["next_hop"], each["bfr_ids"]) for each in result["faults"]]


def test_a_healthy_tree():
    sim = Sim("a-t t-b b-c t-d", {"a": 1, "b": 2, "c": 3, "d": 4}, mtus={"t-b": 1400})
    result = sim.trace()
    assert [(h["ttl"], h["router"], h["return_code"], h["bfr_ids"], h["rtt_ms"]) for h in result["hops"]] == [
        (1, "t", 5, [2, 3, 4], 2.0),
        (2, "b", 4, [2, 3], 3.0),
        (2, "d", 3, [4], 3.0),
        (3, "c", 3, [3], 4.0),
    ]
    assert result["hops"][0]["downstream"] == [
        {"router": "b", "bfr_ids": [2, 3], "mtu": 1400},
        {"router": "d", "bfr_ids": [4], "mtu": 1500},
    ]
    assert {each["name"]: each["path_mtu"] for each in result["targets"]} == {"b": 1400, "c": 1400, "d": 1500}
    assert (result["reached"], result["faults"], result["ok"]) == ([2, 3, 4], [], True)
    assert sim.now - 100 < 0.1  # it never waited for a timeout


def test_requests_copy_the_last_mappings_and_narrow_only_the_target():
    sim = Sim("a-b b-c", {"a": 1, "b": 2, "c": 3})
    sim.trace(entropy=5)

    def request(sequence, ttl, target, *mappings):
        message = echo(
            set_tlv(1, [2, 3]), set_tlv(2, target), *mappings, handle=77, sequence=sequence, sent=4008988800 << 32
        )
        return bier(16000, [2, 3], ttl=ttl, proto=5, entropy=5) + message

    assert sim.requests == [
        request(1, 255, [2, 3]),
        request(2, 1, [2, 3], ddmap("192.0.0.2", "10.0.0.2", set_tlv(2, [2, 3]))),
        request(3, 2, [3], ddmap("192.0.0.3", "10.0.1.2", set_tlv(2, [3]))),
    ]


def random_domain(seed):
    rng = random.Random(seed)
    names = [f"r{n}" for n in range(rng.randint(4, 16))]
    links = [f"{rng.choice(names[:n])}-{names[n]}" for n in range(1, len(names))]
    links += ["-".join(rng.sample(names, rng.choice([2, 2, 3, 4]))) for _ in range(rng.randint(0, 6))]
    bfers = [names[0], *rng.sample(names[1:], rng.randint(2, len(names) - 1))]
    return rng, Sim(" ".join(links), dict(zip(bfers, rng.sample(range(1, 100), len(bfers)), strict=True)), bsl=64)


@pytest.mark.parametrize("seed", range(60))
def test_random_healthy_domains_have_no_fault(seed):
    rng, sim = random_domain(seed)
    result = sim.trace(entropy=rng.getrandbits(20), ecmp=seed % 3 == 0)
    assert (faults(result), result["ok"]) == ([], True)
    assert sim.now - 100 < 1


@pytest.mark.parametrize("kind", ["missing-route", "black-hole", "wrong-label", "wrong-mask", "duplicate", "loop"])
@pytest.mark.parametrize("seed", range(40))
def test_a_random_fault_is_found_where_it_is(seed, kind):
    rng, sim = random_domain(seed)
    sim.start()
    paths = [sim.path(name, 0) for name, router in sim.domain.routers.items() if router.bfr_ids]
    path = max(paths, key=lambda path: (len(path), rng.random()))
    index = rng.randrange(len(path) - 1)
    if kind in ("loop", "wrong-mask"):
        if len(path) < 3:
            sim = tree()
            path = ["a", "t", "b", "c"]
        index = rng.randrange(1, len(path) - 1)
    before, at, onward, bfer = path[index - 1], path[index], path[index + 1], path[-1]
    bfr_id = sim.domain.routers[bfer].bfr_ids[0]
    bit = 1 << (bfr_id - 1) % sim.domain.sub_domains[0].bsl

    def on_the_link(change):
        sim.tamper = lambda router, copies: [
            d for c in copies for d in (change(*c) if (router, c[0]) == (at, onward) else [c])
        ]

    match kind:
        case "missing-route":
            sim.reroute(at, bfer)
        case "loop":
            sim.reroute(at, bfer, before)
            sim.reroute(before, bfer, at)
        case "black-hole":
            on_the_link(lambda *copy: [])
        case "wrong-label":
            on_the_link(lambda to, bits, _: [(to, bits, rng.choice([1, 500]))])
        case "duplicate":
            on_the_link(lambda *copy: [copy, copy])
        case "wrong-mask":
            on_the_link(lambda to, bits, _: [(to, bits & ~bit, 0), (before, bits & bit, 0)])
    result = sim.trace()
    assert not result["ok"]
    assert {(each["kind"].replace("ecmp-member", "black-hole"), each["router"]) for each in result["faults"]} == {
        (kind, at)
    }
    assert any(bfr_id in each["bfr_ids"] for each in result["faults"])


def test_sentences_name_the_place_and_both_candidates():
    sim = tree()
    sim.cut("t", "b")
    assert [fault["message"] for fault in sim.trace()["faults"]] == [
        "Black hole: t forwards to b, but nothing answers from there on; either t or its link to b drops the copy, or "
        "b is not running or has no way back, which cuts off b and c."
    ]


def test_a_router_that_forwards_nothing_is_one_fault():
    sim = tree()
    sim.cut("u")
    assert faults(sim.trace()) == [("black-hole", "u", None, [4, 5])]


def test_two_faults_at_once():
    sim = tree()
    sim.cut("u", "e")
    sim.reroute("b", "c")
    assert faults(sim.trace()) == [("missing-route", "b", None, [3]), ("black-hole", "u", "e", [5])]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"b": -0b100}, [("wrong-mask", "t", "b", [3])]),
        ({"b": 0b1000}, [("duplicate", "t", "b", [4])]),
        ({"b": 0b1000, "u": -0b1000}, [("wrong-mask", "t", "b", [4])]),
    ],
    ids=["lost", "in two masks", "in the wrong mask"],
)
def test_forwarding_masks(change, expected):
    sim = tree()

    def tamper(router, copies):
        return (
            [(to, bits + change.get(to, 0), 0) for to, bits, _ in copies]
            if router == "t" and len(copies) == 2
            else copies
        )

    sim.tamper = tamper
    assert faults(sim.trace()) == expected


def test_a_link_that_works_for_another_set_is_not_called_dead():
    sim = Sim("a-t t-b t-c", {"a": 1, "b": 2, "c": 300})
    sim.tamper = lambda router, copies: [copy for copy in copies if router != "a" or copy[1] == 0b10]
    assert faults(sim.trace()) == [("wrong-mask", "a", "t", [300])]


@pytest.mark.parametrize("silent", [{"t"}, {"u"}, {"t", "u"}])
def test_it_carries_on_past_silent_routers(silent):
    sim = tree()
    sim.silent = silent
    result = sim.trace()
    assert (result["reached"], faults(result), result["ok"]) == ([2, 3, 4, 5], [], True)
    assert {hop["router"] for hop in result["hops"] if hop["return_code"]} == set("tubcde") - silent


def test_a_fault_beyond_a_silent_router():
    sim = tree()
    sim.silent = {"t"}
    sim.cut("u", "e")
    assert faults(sim.trace()) == [("black-hole", "u", "e", [5])]


def test_a_bfer_that_forwards_and_does_not_answer():
    sim = tree()
    sim.silent = {"b"}
    result = sim.trace()
    assert (result["reached"], faults(result)) == ([3, 4, 5], [("no-reply", "b", None, [2])])


@pytest.mark.parametrize("router", "tbcud")
@pytest.mark.parametrize("lost", [{1}, {2}, {1, 2}, {2, 3}])
def test_lost_replies_are_no_fault(router, lost):
    sim, replies = tree(), []
    sim.lose_reply = lambda name, _: name == router and (replies.append(1) or len(replies) in lost)
    result = sim.trace()
    assert (result["reached"], faults(result)) == ([2, 3, 4, 5], [])


def test_first_and_last_ttl():
    assert {hop["ttl"] for hop in tree().trace(first_ttl=2)["hops"]} == {2, 3}
    result = tree().trace(max_ttl=2)
    assert (result["reached"], result["faults"], result["ok"]) == ([2], [], False)


def test_a_flow_keeps_its_bitstring_while_one_bfer_is_traced():
    flow = '[flows.tv]\ngroup = "232.1.1.1"\nfrom = "a"\nto = ["b", "c", "d"]'
    result = Sim("a-b b-c b-d", {"a": 1, "b": 2, "c": 3, "d": 4}, extra=flow).trace("c", flow="tv")
    assert [(hop["router"], hop["bfr_ids"]) for hop in result["hops"]] == [("b", [2, 3, 4]), ("c", [3])]
    assert (result["reached"], result["ok"]) == ([3], True)


@pytest.mark.parametrize(("bsl", "mtu"), [(256, 1500), (2048, 1500), (4096, 1500), (4096, 9000)])
@pytest.mark.parametrize("mode", [ReplyMode.UDP, ReplyMode.BIER])
def test_more_neighbors_than_fit_into_a_reply_or_a_probe(bsl, mtu, mode):
    leaves = {f"l{n}": n + 2 for n in range(63)}
    sim = Sim("a-t " + " ".join(f"t-{leaf}" for leaf in leaves), {"a": 1, **leaves}, bsl=bsl, mtu=mtu)
    result = sim.trace(probing=replace(aim(sim.start()), reply_mode=mode))
    assert (result["reached"], faults(result)) == (list(leaves.values()), [])
    assert max(map(len, sim.requests)) <= mtu
    assert len(result["hops"]) == 64


@pytest.mark.parametrize("revision", list(Revision))
def test_every_path_of_a_double_diamond(revision):
    sim = Sim(DOUBLE_DIAMOND, {"a": 1, "g": 2})
    paths = sim.trace(probing=replace(aim(sim.start()), revision=revision), ecmp=True)["paths"]
    assert ["".join(path["routers"]) for path in paths] == ["abdeg", "abdfg", "acdeg", "acdfg"]
    assert all(path["ok"] and sim.path("g", path["entropy"]) == path["routers"] for path in paths)


def test_a_multipath_request_targets_one_bfer():
    sim = Sim("a-b b-c", {"a": 1, "b": 2, "c": 3})
    sim.trace(ecmp=True)
    offer = ddmap("224.0.0.2", 0, tlv(1, bytes.fromhex("0009 00000000") + b"\xff" * 32), mtu=0)
    requests = [(packet[3], packet[80:]) for packet in sim.requests if packet.endswith(offer)]
    assert requests == [(ttl, set_tlv(1, [2, 3]) + set_tlv(2, [bit]) + offer) for ttl, bit in ((1, 2), (1, 3), (2, 3))]


def test_further_entropy_ranges_are_asked_for():
    stages = [f"s{n}-m{n}x{m} m{n}x{m}-s{n + 1}" for n in range(3) for m in range(6)]
    sim = Sim(" ".join(stages), {"s0": 1, "s3": 2})
    result = sim.trace(ecmp=True)
    assert len({tuple(path["routers"]) for path in result["paths"]}) == 216
    assert max(path["entropy"] for path in result["paths"]) >= 256
    assert all(sim.path("s3", path["entropy"]) == path["routers"] for path in result["paths"])


def test_more_equal_cost_neighbors_than_fit_into_a_reply():
    sim = Sim("a-t " + " ".join(f"t-m{n} m{n}-z" for n in range(24)), {"a": 1, "z": 2})
    assert len(sim.trace(ecmp=True)["paths"]) == 24


@pytest.mark.parametrize("link", ["ab", "ac", "de", "df"])
def test_one_broken_ecmp_member(link):
    sim = Sim(DOUBLE_DIAMOND, {"a": 1, "g": 2})
    sim.cut(*link)
    result = sim.trace(ecmp=True)
    assert faults(result) == [("ecmp-member", *link, [2])]
    assert [path["ok"] for path in result["paths"]] == [
        link not in "".join(path["routers"]) for path in result["paths"]
    ]
    entropy = next(path["entropy"] for path in result["paths"] if not path["ok"])
    assert faults(sim.trace(entropy=entropy)) == [("ecmp-member", *link, [2])]


def test_ecmp_past_a_silent_router():
    sim = Sim(DOUBLE_DIAMOND, {"a": 1, "g": 2})
    sim.silent = {"e"}
    result = sim.trace(ecmp=True)
    assert ["".join(path["routers"]) for path in result["paths"]] == ["abdeg", "abdfg", "acdeg", "acdfg"]
    assert result["ok"]


@pytest.mark.parametrize("dead", [None, "e", "f"])
def test_ecmp_at_a_silent_router(dead):
    sim = Sim("a-d d-e d-f e-g f-g", {"a": 1, "g": 2})
    sim.silent = {"d"}
    sim.cut(dead, "g")
    result = sim.trace(ecmp=True)
    assert all(sim.path("g", path["entropy"]) == path["routers"] for path in result["paths"])
    assert {path["routers"][2]: path["ok"] for path in result["paths"]} == {"e": dead != "e", "f": dead != "f"}
    assert [fault["message"].endswith("so some entropies miss g.") for fault in result["faults"]] == [True] * bool(dead)


@pytest.mark.parametrize("member", "bc")
def test_ecmp_finds_a_member_that_duplicates(member):
    sim = Sim("a-b a-c b-d c-d", {"a": 1, "d": 2})
    sim.tamper = lambda router, copies: copies * (1 + (router == member))
    assert faults(sim.trace(ecmp=True)) == [("duplicate", member, "d", [2])]


def test_ecmp_calls_a_wrong_mask_nothing_else():
    sim = tree()
    sim.tamper = lambda router, copies: [(to, bits & ~(0b100 * (router == "t")), 0) for to, bits, _ in copies]
    assert faults(sim.trace(ecmp=True)) == [("wrong-mask", "t", "b", [3])]


@pytest.mark.parametrize(
    ("settings", "max_ttl", "reason"),
    [({}, 1, "beyond -m"), ({"bsl": 4096, "mtu": 9000, "mtus": {"b-c": 1500}}, 30, "MTU below 1660")],
)
def test_a_path_that_cannot_be_tested_is_not_called_broken(settings, max_ttl, reason):
    result = Sim("a-b b-c", {"a": 1, "c": 2}, **settings).trace(ecmp=True, max_ttl=max_ttl)
    assert (result["paths"], result["faults"]) == ([], [])
    assert result["untested_paths"] == [{"bfr_id": 2, "routers": ["a", "b", "c"], "reason": reason}]


def test_a_duplicate_beyond_a_link_that_is_narrower_than_the_first():
    sim = Sim("a-b b-c", {"a": 1, "c": 2}, bsl=4096, mtu=9000, mtus={"b-c": 1500})
    sim.tamper = lambda router, copies: copies * (1 + (router == "b"))
    assert faults(sim.trace()) == [("duplicate", "b", "c", [2])]


def test_a_mute_bfer_behind_a_silent_router():
    sim = tree()
    sim.silent = {"t", "b"}
    assert faults(sim.trace()) == [("black-hole", "t", None, [2])]


@pytest.mark.parametrize(
    ("ttl", "expected"), [(1, [("ttl-too-low", "b", None, [3, 4])]), (2, [("ttl-too-low", "c", None, [4])]), (3, [])]
)
def test_a_flow_whose_ttl_is_too_low(ttl, expected):
    flow = f'[flows.tv]\ngroup = "232.1.1.1"\nfrom = "a"\nto = "all"\nttl = {ttl}'
    assert faults(Sim("a-b b-c c-d", {"a": 1, "b": 2, "c": 3, "d": 4}, extra=flow).trace(flow="tv")) == expected


def test_ecmp_needs_mpls():
    with pytest.raises(BierctlError, match="only for MPLS"):
        Sim("a-b", {"a": 1, "b": 2}, extra='encapsulation = "ethernet"').trace(ecmp=True)
