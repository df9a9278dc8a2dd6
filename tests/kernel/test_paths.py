"""Which links packets really cross, as captures show it."""

import random
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.frames import MPLS, bier, ethernet, sbfd
from tests.support.net import ROOT, changes, drain, eventually, lab
from tests.support.streams import Stream

# The BFR-ids are those of the disclosure's example: the BFIR is 1, and the flow goes to 2, 3 and 4.
EXTRA = """
[flows.tv]
group = "ff3e::1"
from = "a"
to = ["d", "e", "g"]
entropy = {entropy}
traffic-class = 5
"""
MONITOR = '[monitors.tv]\nflow = "tv"\ninterval-ms = 20\nresponders = 1\n'
LINKS = ["ab", "ac", "bd", "cd", "de", "df", "eg", "fg"]


@pytest.fixture(scope="module")
def visible():
    """In generic mode copies leave through tc, so a capture on the sending port sees them."""
    with lab(
        (ROOT / "examples/double-diamond.toml").read_text() + EXTRA.format(entropy=0), "--mode", "generic"
    ) as handle:
        yield handle


@contextmanager
def capture(handle):
    """Yields a function that takes the BIER packets sent since, by link."""
    with ExitStack() as stack:
        taps = {link: stack.enter_context(handle[link[0]].tap(f"to-{link[1]}")) for link in LINKS}
        for tap in taps.values():
            tap.setsockopt(263, 23, 0)  # PACKET_IGNORE_OUTGOING

        def take():
            packets = {link: [f[14:] for f in drain(tap) if f[12:14] == b"\x88\x47"] for link, tap in taps.items()}
            return {link: found for link, found in packets.items() if found}

        yield take


def path_of(bit, links):
    crossed = [link for link, packets in links.items() if any(packet[43] >> bit - 1 & 1 for packet in packets)]
    return "a" + "".join(link[1] for link in crossed)


def test_each_discovered_entropy_takes_its_path(visible):
    paths = visible["a"].json("trace", "--ecmp", "g")["paths"]
    assert ["".join(path["routers"]) for path in paths] == ["abdeg", "abdfg", "acdeg", "acdfg"]
    with capture(visible) as take:
        for path in paths:
            assert path["ok"] and visible["a"].ask("ping", targets=["g"], count=1, entropy=path["entropy"])["ok"]
            assert path_of(4, take()) == "".join(path["routers"])


def test_all_four_paths_carry_traffic_whatever_other_bits_are_set(visible):
    used = []
    with capture(visible) as take:
        for entropy in random.Random(1).sample(range(1 << 20), 40):
            paths = set()
            for targets in (["g"], ["g", "e"], ["g", "d"], ["all"]):
                assert visible["a"].ask("ping", targets=targets, count=1, entropy=entropy)["ok"]
                paths.add(path_of(4, take()))
            used += paths
    assert len(used) == 40
    assert all(used.count(path) >= 4 for path in ("abdeg", "abdfg", "acdeg", "acdfg"))


def test_native_xdp_spreads_over_the_same_four_paths(diamonds):
    def sent():
        return {f"{r}{n}": count for r in "ad" for n, count in diamonds[r].counters()["copies_sent"].items()}

    paths = diamonds["a"].ask("trace", targets=["g"], ecmp=True)["paths"]
    assert len(paths) == 4
    for path in paths:
        before = sent()
        diamonds["a"].ask("ping", targets=["g"], count=5, interval=0, entropy=path["entropy"])
        assert changes(before, sent()) == {"a" + path["routers"][1]: 5, "d" + path["routers"][3]: 5}


def test_the_example_of_the_bob_disclosure(visible):
    """Outer 1110, inner 1010."""
    before = {name: visible[name].counters() for name in "deg"}
    result = visible["a"].json("ping", "--flow", "tv", "2,4", "--responders", 2, "-c1")
    assert [(each["bfr_id"], each["received"]) for each in result["targets"]] == [(2, 1), (4, 1)]
    with visible["a"].tap("bier0-fwd") as origin:
        packet = bier(16000, [2, 3, 4], proto=62) + bier(0, [2, 4], proto=5) + sbfd()
        origin.send(ethernet("00:00:00:00:00:00", "00:00:00:00:00:00", MPLS, packet))

    def risen(name):
        return {
            k: v
            for k, v in changes(before[name], visible[name].counters()).items()
            if k.startswith(("drops", "punts", "sbfd"))
        }

    answering = {"punts.for_us": 2, "sbfd_reflected": 1}
    eventually(lambda: [risen(name) for name in "deg"] == [answering, {"drops.bob_not_for_us": 2}, answering])


@pytest.mark.parametrize("member", ["b", "c"])
def test_a_monitors_probes_cross_the_links_that_the_data_does(visible, member):
    entropy = next(
        p["entropy"] for p in visible["a"].ask("trace", targets=["g"], ecmp=True)["paths"] if p["routers"][1] == member
    )
    quiet = visible.config.read_text()
    try:
        visible.config.write_text(quiet.replace("entropy = 0", f"entropy = {entropy}") + MONITOR)
        visible["a"].bierctl("reload")
        with (
            capture(visible) as take,
            Stream("ff3e::1", visible["a"], {name: visible[name] for name in "deg"}) as stream,
        ):
            stream.send(10)
            first = visible["a"].ask("monitor")["monitors"][0]["probes"]
            eventually(lambda: visible["a"].ask("monitor")["monitors"][0]["probes"] > first + 4)
            links = take()
    finally:
        visible.config.write_text(quiet)
        visible["a"].bierctl("reload")

    def headers(proto):  # all of the header but its Proto
        found = {link: {p[:9] + p[10:44] for p in packets if p[9] == proto} for link, packets in links.items()}
        return {link: each for link, each in found.items() if each}

    assert headers(62) == headers(6)
    assert [link for link in headers(6) if link[0] == "a"] == ["a" + member]
