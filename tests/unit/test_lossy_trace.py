"""`trace -c` in simulated time: lossy links, lost replies, rate limits and MTUs."""

import math
import struct

import pytest

from bierctl.cli.trace import as_dot, as_text
from bierctl.oam import odds
from bierctl.oam.counting import MOST_STREAMS, RequestCounter
from bierctl.oam.extensions import Added
from bierctl.oam.responder import Responder
from bierctl.wire.echo import ReturnCode
from bierctl.wire.tlv import Unknown
from tests.support import lossy_trees
from tests.support.frames import echo, set_tlv, tlv
from tests.support.sim import Sim
from tests.unit.test_responder import NOW, punted, reply, tables, to_a
from tests.unit.test_trace import DOUBLE_DIAMOND, faults, tree


def hops(result):
    return {hop["router"]: hop for hop in result["hops"]}


def chain(**more):
    return Sim("a-b b-c c-d", {"a": 1, "d": 4}, **more)


def counted(round_, *more, stream=7, query=0, **fields):
    return punted(echo(set_tlv(1, [2]), tlv(64480, struct.pack("!III", stream, round_, query)), *more, **fields), [2])


def count(first, reached, refused=0):
    return tlv(64481, struct.pack("!III", first, reached, refused) + bytes([192, 0, 2, 1]))


def test_a_responder_counts_each_stream_of_each_run():
    refused = [40]
    responder = Responder(tables(), {64480: RequestCounter(lambda _: refused[0])})

    def answer(request):
        return responder.answer(request, NOW).reply

    assert answer(counted(0, query=1)) == reply(3, [2], count(0, 0))
    assert answer(counted(0)) == answer(counted(0)) == reply(3, [2], count(0, 1))
    refused[0] += 2
    assert answer(counted(5)) == reply(3, [2], count(0, 2, 2))
    assert answer(counted(5, stream=8)) == reply(3, [2], count(5, 1))
    assert answer(counted(6, handle=9)) == reply(3, [2], count(6, 1), handle=9)
    assert answer(counted(9, query=1)) == reply(3, [2], count(0, 2, 2))


def test_a_responder_forgets_the_oldest_streams_and_keeps_those_in_use():
    responder = Responder(tables(), {64480: (counter := RequestCounter(lambda _: 0))})
    for stream in range(8, MOST_STREAMS + 108):
        responder.answer(counted(0, stream=stream), NOW)
        if stream % 1000 == 8:
            kept = responder.answer(counted(stream // 1000), NOW).reply
    assert (len(counter), kept) == (MOST_STREAMS, reply(3, [2], count(0, 5)))
    assert responder.answer(counted(1, stream=8), NOW).reply == reply(3, [2], count(1, 1))


def test_a_malformed_count_request_gets_code_1_and_counts_nothing():
    counter, message = RequestCounter(lambda _: 0), echo(set_tlv(1, [2]), tlv(64480, bytes(11)))
    answer = Responder(tables(), {64480: counter}).answer(punted(message, [2]), NOW)
    assert (answer.reply, len(counter)) == (reply(1, [2], tlv(8, (36 + 40).to_bytes(4) + message)), 0)


def test_an_extension_comes_before_the_mappings_and_only_for_those_who_may_ask():
    seen = []

    def extension(asked):
        seen.append((asked.value, asked.bfir.name))
        return Added([Unknown(64499, b"yes"), Unknown(64499, bytes(1500))], ReturnCode.LIMIT_REACHED)

    responder = Responder(tables(), {64499: extension})
    message = echo(set_tlv(1, [3]), tlv(64499, b"a"), tlv(64499, b"b"))
    for _ in range(2):
        answer = responder.answer(punted(message, [3], expired=True), NOW)
        assert answer.reply == reply(252, [3], tlv(64499, b"yes"), to_a(3))
    assert responder.answer(punted(message, [3], expired=True, bfir=3), NOW).reason == "oam_not_allowed"
    assert responder.answer(punted(message, [3], expired=True, label=99), NOW).return_code == 9
    assert seen == [(b"a", "head")] * 2


@pytest.mark.parametrize(("hits", "tries", "chance"), [(13, 13, 0.5), (30, 40, 0.5), (9, 500, 0.004), (200, 200, 0.99)])
def test_the_binomial_tail(hits, tries, chance):
    terms = (math.comb(tries, n) * chance**n * (1 - chance) ** (tries - n) for n in range(hits, tries + 1))
    assert odds.at_least(hits, tries, chance) == pytest.approx(sum(terms), rel=1e-4)


def test_a_healthy_tree_is_asked_once_a_round():
    sim = tree()
    result = sim.survey(rounds=50)
    figures = {(h["sent"], h["received"], h["loss"], h["reply_loss"], h["rate_limited"]) for h in result["hops"]}
    assert (figures, result["faults"], result["notes"], result["ok"]) == ({(50, 50, 0, 0, 0)}, [], [], True)
    assert hops(result)["c"]["rtt_stats_ms"] == {"min": 4.0, "avg": 4.0, "max": 4.0, "mdev": 0.0}
    assert 0.5 < sim.now - 100 < 0.7
    assert list(as_text(result))[-1] == "No fault found, though a loss of up to 5.8% can hide in so few rounds."


def test_lost_requests_and_lost_replies_are_told_apart_exactly():
    sim = Sim("a-b", {"a": 1, "b": 2})

    def round_of(packet):
        return None if packet[-16:-14] != b"\xfb\xe0" or packet[-1] else int.from_bytes(packet[-8:-4])

    lost_requests, lost_replies = {0, 1, 20, 21, 50, 70, 99}, {2, 22, 30, 31, 32, 33, 34, 60, 97, 98}
    sim.tamper = lambda _, copies: [] if round_of(sim.requests[-1]) in lost_requests else copies
    sim.lose_reply = lambda *_: round_of(sim.requests[-1]) in lost_replies
    result = sim.survey(rounds=100)
    b = hops(result)["b"]
    assert (b["sent"], b["received"], b["loss"], b["reply_loss"]) == (100, 83, 0.07, round(10 / 93, 6))
    assert [fault["message"] for fault in result["faults"]] == [
        "Lossy link: the link from a to b loses 7% (7 of 100) of the requests, which affects b.",
        "Lossy replies: requests reach b, but 10.8% (10 of 93) of its replies are lost on the link from b to a.",
    ]
    assert not result["ok"]
    assert '[label="2\\n7% lost", color=red, style=solid];' in "\n".join(as_dot(result))


@pytest.mark.parametrize(("link", "bfr_ids"), [("at", [2, 3, 4, 5]), ("tu", [4, 5]), ("bc", [3])])
@pytest.mark.parametrize("rate", [0.01, 0.5])
def test_one_lossy_link_is_one_sentence(link, bfr_ids, rate):
    sim = tree()
    sim.loss[tuple(link)] = rate
    assert faults(sim.survey(rounds=300 if rate < 0.1 else 30)) == [("lossy-link", *link, bfr_ids)]


def test_a_link_that_loses_replies_is_one_sentence_and_no_lossy_link():
    sim = tree()
    sim.loss["u", "t"] = 0.1
    result = sim.survey(rounds=100)
    assert faults(result) == [("lossy-replies", "u", "t", [4, 5])]
    assert {hop["loss"] for hop in result["hops"]} == {0}


def test_replies_that_go_back_another_way_blame_no_link():
    sim = Sim("a-b b-d a-c c-d", {"a": 1, "d": 2})
    sim.reroute("a", "d", "b")
    sim.reroute("d", "a", "c")
    sim.loss["c", "a"] = 0.2
    assert faults(sim.survey(rounds=100)) == [("lossy-replies", "d", None, [2])]


@pytest.mark.parametrize(("lossy", "narrow"), [("ab", "df"), ("ac", "de")])
def test_with_ecmp_every_equal_cost_link_is_probed(lossy, narrow):
    sim = Sim(DOUBLE_DIAMOND, {"a": 1, "g": 2})
    sim.loss[tuple(lossy)], sim.real_mtus[tuple(narrow)] = 0.1, 1400
    assert faults(sim.survey(rounds=100, ecmp=True)) == [("mtu", *narrow, [2]), ("lossy-link", *lossy, [2])]


def test_a_port_that_many_neighbors_share_is_one_sentence():
    sim = Sim("a-t t-b t-c t-d", {"a": 1, "b": 2, "c": 3, "d": 4})
    sim.loss = {("t", name): 0.2 for name in "bcd"}
    assert faults(sim.survey(rounds=200)) == [("lossy-link", "t", None, [2, 3, 4])]


def test_one_stray_miss_is_stated_and_is_no_finding():
    sim, replies = chain(), []
    sim.lose_reply = lambda name, _: name == "c" and (replies.append(1) or len(replies) == 20)
    result = sim.survey(rounds=50)
    assert (result["faults"], result["ok"], hops(result)["c"]["received"]) == ([], True, 49)
    assert (
        result["notes"][-1] == "Missed, with too little evidence to blame a link: c 1 of 750. A higher -c gives more."
    )


@pytest.mark.parametrize("counts", [True, False])
@pytest.mark.parametrize("router", "cd")
def test_a_rate_limit_is_no_loss(router, counts):
    sim = chain()
    sim.rate_limits, sim.uncounting = {router: 50}, set() if counts else {router}
    result = sim.survey(rounds=300)
    assert (result["faults"], result["ok"], result["further_rounds"]) == ([], True, 0)
    assert sim.refused[router] > 90 and "rate limit" in result["notes"][0]
    assert hops(result)[router]["rate_limited"] == (300 - hops(result)[router]["received"] if counts else None)


@pytest.mark.parametrize(("limit", "rate"), [(30, 0.2), (60, 0.2), (30, 0.05), (60, 0.05)])
def test_a_rate_limit_without_a_count_is_no_second_fault_below_a_lossy_link(limit, rate):
    sim = Sim("a-b b-c", {"a": 1, "c": 3})
    sim.rate_limits, sim.uncounting, sim.loss = {"c": limit}, {"c"}, {("a", "b"): rate}
    assert faults(sim.survey(rounds=500)) == [("lossy-link", "a", "b", [3])]


def test_the_default_pace_keeps_to_the_rate_limit_of_the_domain():
    sim = chain(extra="[oam]\nrate-limit = 20")
    sim.rate_limits = dict.fromkeys("bcd", 20)
    assert (sim.survey(rounds=60)["interval_ms"], sim.refused.total()) == (100, 0)


@pytest.mark.parametrize("rounds", range(300, 304))
def test_loss_just_before_a_rate_limit_is_still_found(rounds):
    sim = chain()
    sim.rate_limits, sim.loss = {"d": 30}, {("c", "d"): 0.1}
    result = sim.survey(rounds=rounds)
    assert faults(result) == [("lossy-link", "c", "d", [4])]
    assert hops(result)["d"]["rate_limited"] > 100


def test_loss_behind_a_rate_limit_is_placed_on_the_stretch():
    sim = chain()
    sim.rate_limits, sim.loss = {"c": 30}, {("c", "d"): 0.1}
    result = sim.survey(rounds=200)
    assert faults(result) == [("lossy-link", "b", "d", [4])]
    assert "the stretch from b through c to d" in result["faults"][0]["message"]


@pytest.mark.parametrize(
    ("uncounting", "link", "kind", "inferred"),
    [("c", "bc", "lossy-link", True), ("c", "cd", "lossy-link", False), ("bcd", "bc", "lossy-link", True)],
)
def test_a_responder_that_gives_no_count(uncounting, link, kind, inferred):
    sim = chain()
    sim.uncounting, sim.loss = set(uncounting), {tuple(link): 0.1}
    result = sim.survey(rounds=100)
    (fault,) = result["faults"]
    assert (faults(result), fault["inferred"]) == ([(kind, *link, [4])], inferred)
    assert ("by inference" in fault["message"], hops(result)["c"]["reply_loss"]) == (inferred, None)


def test_the_lost_replies_of_a_responder_without_a_count_are_inferred_from_below():
    sim = chain()
    sim.uncounting, sim.loss = {"c"}, {("c", "b"): 0.1}
    assert faults(sim.survey(rounds=100)) == [("lossy-replies", "c", None, [4])]


@pytest.mark.parametrize(("link", "bfr_ids"), [("tu", [4, 5]), ("ue", [5])])
def test_a_foreign_router_with_two_branches_is_seen_through(link, bfr_ids):
    sim = Sim("a-t t-u u-d u-e", {"a": 1, "d": 4, "e": 5}, foreign="u")
    sim.loss[tuple(link)] = 0.1
    result = sim.survey(rounds=100)
    assert (faults(result), hops(result)["u"]["sent"]) == ([("lossy-link", *link, bfr_ids)], 0)


def test_a_restart_of_a_responder_is_no_loss():
    sim = chain()
    sim.events = [(0.3, lambda: sim.silent.add("d")), (0.7, lambda: (sim.silent.clear(), sim.restart("d")))]
    result = sim.survey(rounds=100)
    assert (result["faults"], hops(result)["d"]["loss"], hops(result)["d"]["received"]) == ([], 0, 60)


def test_a_change_of_path_is_no_loss():
    sim = Sim("a-t t-b t-c b-d c-d", {"a": 1, "d": 2})
    sim.reroute("t", "d", "b")
    sim.events = [(0.3, lambda: sim.change_route("t", "d", "c")), (0.7, lambda: sim.change_route("t", "d", "b"))]
    result = sim.survey(rounds=100)
    assert (result["faults"], hops(result)["b"]["received"]) == ([], 60)
    assert result["notes"][0].startswith("The path changed")


def test_a_link_that_dies_meanwhile_is_not_all_well():
    sim = chain()
    sim.events = [(0.3, lambda: sim.cut("c"))]
    result = sim.survey(rounds=100)
    assert (result["notes"], result["ok"]) == (["No more replies come from d; a plain trace can say why."], False)


def test_a_watch_keeps_its_counts_and_follows_the_tree():
    sim = Sim("a-b", {"a": 1, "b": 2})
    assert hops(sim.survey(watch=True, interval=0.1, seconds=25))["b"]["received"] > 240
    sim.cut("a")
    assert faults(sim.survey(watch=True, seconds=10)) == [("black-hole", "a", "b", [2])]
    sim.events = [(10, lambda: sim.cut("nobody"))]
    assert sim.survey(watch=True, interval=0.1, seconds=20)["ok"]


@pytest.mark.parametrize("real", [1499, 1400, 577])
def test_a_link_that_is_narrower_than_it_is_advertised(real):
    sim = tree()
    sim.real_mtus["t", "u"], sim.loss["a", "t"] = real, 0.3
    result = sim.survey(rounds=30)
    assert faults(result) == [("mtu", "t", "u", [4, 5]), ("lossy-link", "a", "t", [2, 3, 4, 5])]
    assert f"t advertises 1500 bytes for its link to u, but only {real} get through" in result["faults"][0]["message"]
    assert [target["path_mtu"] for target in result["targets"]] == [1500, 1500, real, real]


def test_a_narrow_link_that_is_advertised_or_beyond_a_foreign_router_is_no_fault():
    result = chain(mtus={"b-c": 1300}).survey(rounds=1)
    assert result["ok"] and result["notes"][0].endswith("keep the senders' IP packets to 1256 bytes.")
    assert chain(mtus={"a-b": 1300}).trace()["notes"] == []
    result = chain(mtus={"c-d": 1300}, foreign="c").survey(rounds=1)
    assert (result["ok"], result["targets"][0]["path_mtu"]) == (True, 1300)


@pytest.mark.parametrize("lost", [1, 2])
def test_a_plain_trace_that_missed_a_reply_says_so(lost):
    sim, replies = tree(), []
    sim.lose_reply = lambda name, _: name == "c" and (replies.append(1) or len(replies) == lost)
    result = sim.trace()
    assert (result["missed_replies"], result["ok"]) == (["c"], True)
    assert "Missed a reply from c; `bierctl trace -c 1000`" in (text := "\n".join(as_text(result)))
    assert "No fault found." not in text and tree().trace()["missed_replies"] == []


def test_random_trees_have_no_healthy_link_blamed():
    outcomes = [lossy_trees.outcome(seed, most_routers=7) for seed in range(25)]
    assert [sentence for each in outcomes for sentence in each.wrong] == []
    assert sum(len(each.named) for each in outcomes) >= 0.8 * sum(len(each.planted) for each in outcomes)
