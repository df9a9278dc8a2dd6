"""Faults that the lab causes for real, and that trace has to find."""

import signal
from subprocess import PIPE

import pytest

from tests.support.net import BIERCTL, eventually

# The lab, the fault's words, and the router, next hop and BFR-ids that the diagnosis must name.
FAULTS = [
    ("builtin", "missing-route ams vie", "ams", None, [3]),
    ("builtin", "missing-route fra", "fra", None, [3]),
    ("builtin", "missing-route bru lis", "bru", None, [300]),
    ("diamonds", "missing-route d g", "d", None, [4]),
    ("lan", "missing-route c e", "c", None, [5]),
    ("builtin", "black-hole bru fra", "bru", "fra", [2, 3]),
    ("builtin", "black-hole bru", "bru", None, [2, 3, 4, 300]),
    ("builtin", "black-hole mad", "mad", "lis", [300]),
    ("lan", "black-hole a c", "a", "c", [3, 4, 5]),
    ("lan", "black-hole d", "d", "e", [5]),
    ("builtin", "wrong-label ams", "ams", "bru", [2, 3, 4, 300]),
    ("builtin", "wrong-label fra", "fra", "vie", [3]),
    ("builtin", "wrong-label mad", "mad", "lis", [300]),
    ("lan", "wrong-label a b", "a", "b", [2]),
    ("lan", "wrong-label c", "c", "d", [4, 5]),
    ("builtin", "wrong-mask ams vie", "ams", "bru", [3]),
    ("builtin", "wrong-mask ams lis", "ams", "bru", [300]),
    ("builtin", "wrong-mask bru mad", "bru", "ams", [4]),
    ("builtin", "wrong-mask fra", "fra", "bru", [3]),
    ("lan", "wrong-mask a e", "a", "b", [5]),
    ("lan", "wrong-mask d", "d", "c", [5]),
    ("builtin", "duplicate bru fra", "bru", "fra", [2, 3]),
    ("builtin", "duplicate mad", "mad", "lis", [300]),
    ("lan", "duplicate c", "c", "d", [4, 5]),
    ("builtin", "loop bru vie", "bru", "ams", [3]),
    ("builtin", "loop fra", "fra", "bru", [3]),
    ("lan", "loop d", "d", "c", [5]),
    ("lan", "loop c d", "c", "a", [4]),
]
HEADS = {"builtin": "ams", "diamonds": "a", "lan": "a"}


def found(result):
    return [(each["kind"], each["router"], each["next_hop"], each["bfr_ids"]) for each in result["faults"]]


@pytest.mark.parametrize(
    ("name", "words", "router", "next_hop", "bfr_ids"), FAULTS, ids=[f"{f[0]}: {f[1]}" for f in FAULTS]
)
def test_trace_names_the_fault(request, name, words, router, next_hop, bfr_ids):
    lab = request.getfixturevalue(name)
    with lab.fault(*words.split()):
        result = lab[HEADS[name]].json("trace", "-W0.2", status=1)
    assert found(result) == [(words.split()[0], router, next_hop, bfr_ids)]
    assert router in result["faults"][0]["message"]
    assert lab[HEADS[name]].ask("trace")["ok"]


@pytest.mark.parametrize(
    ("name", "router", "member", "target", "bfr_id"),
    [
        ("builtin", "bru", "par", "mad", 4),
        ("builtin", "bru", "lyo", "lis", 300),
        ("diamonds", "a", "c", "g", 4),
        ("diamonds", "d", "e", "g", 4),
    ],
)
def test_one_broken_ecmp_member(request, name, router, member, target, bfr_id):
    lab = request.getfixturevalue(name)
    with lab.fault("ecmp-member", router, member):
        result = lab[HEADS[name]].json("trace", "--ecmp", target, "-W0.2", status=1)
    assert found(result) == [("ecmp-member", router, member, [bfr_id])]
    assert [path["ok"] for path in result["paths"]] == [member not in path["routers"] for path in result["paths"]]


def test_a_plain_trace_finds_the_default_ecmp_fault(builtin):
    with builtin.fault("ecmp-member", "bru"):
        assert [fault[:2] for fault in found(builtin["ams"].json("trace", "-W0.2", status=1))] == [
            ("ecmp-member", "bru")
        ]


def test_a_wrong_bift_id_without_mpls(lan):
    with lan.fault("wrong-label", "c", "d"):
        assert found(lan["a"].json("trace", "--sub-domain", 5, "-W0.2", status=1)) == [
            ("wrong-label", "c", "d", [5, 100])
        ]


def test_ping_counts_duplicates_apart_from_loss(builtin):
    """The test ends the ping, as one that ends by itself waits only milliseconds for a last duplicate."""
    argv = [*BIERCTL, "ping", "fra,vie", "-i15", "-w16", "--responders", 2]
    with builtin.fault("duplicate", "fra"), builtin["ams"].background(*argv, stdout=PIPE) as process:
        _, *replies = (process.stdout.readline() for _ in range(4))
        process.send_signal(signal.SIGINT)
        rows = [line.split()[:6] for line in process.stdout][-2:]
        assert process.wait() == 0
    assert sorted((line.split()[2], "DUP!" in line) for line in replies) == [
        ("fra", False),
        ("vie", False),
        ("vie", True),
    ]
    assert rows == [["fra", "2", "1", "1", "0%", "0"], ["vie", "3", "1", "1", "0%", "1"]]


@pytest.mark.parametrize("name", HEADS)
def test_a_healthy_domain_has_no_fault_from_anywhere(request, name):
    lab = request.getfixturevalue(name)
    heads = {"builtin": ["ams", "vie", "mad", "lis"], "diamonds": "adeg", "lan": "abcd"}[name]
    for head in heads:
        for entropy in range(4):
            result = lab[head].ask("trace", entropy=entropy, ecmp=entropy == 0)
            assert (result["faults"], result["ok"]) == ([], True)
    assert lab[heads[0]].bierctl("trace").stdout.endswith("No fault found.\n")


def test_trace_carries_on_past_a_router_without_an_agent(builtin):
    builtin["bru"].signal_agent(signal.SIGKILL)
    try:
        result = builtin["ams"].json("trace", "-W0.2")
    finally:
        builtin["bru"].bierctl("attach", "to-ams")
    assert (result["hops"][0]["router"], result["hops"][0]["return_code"]) == ("bru", None)
    assert result["reached"] == [2, 3, 4, 300]
    eventually(lambda: len(builtin["bru"].ports()) == 4)


def test_faults_that_cannot_be_are_refused(builtin):
    assert "no such equal-cost paths" in builtin.command("fault", "ecmp-member", "fra", status=2).stderr
    assert "unknown router 'x'" in builtin.command("fault", "loop", "fra", "x", status=2).stderr
    assert builtin.command("heal").stdout == "No fault to heal.\n"


def test_a_fault_may_be_repeated_and_says_when_the_head_cannot_meet_it(builtin):
    with builtin.fault("black-hole", "vie", "fra"):
        assert builtin.command("fault", "black-hole", "vie", "fra").stdout == (
            "vie now sends BIER for fra to a MAC address that nobody has. "
            "Seen from ams, no BFER lies behind vie; trace from elsewhere.\n"
        )
