"""Random packets through the real kernel, against a plain model of RFC 8279 section 6.5."""

import pytest

from tests.support.model import NATIVE, NO_XDP, ON_LAN, PREFIXES, Neighbor, Scenario, with_tunnels

BSLS = [64, 128, 256, 512, 1024, 2048, 4096]


@pytest.fixture(scope="module")
def mixed():
    scenario = Scenario(NATIVE + ON_LAN + NO_XDP, BSLS, 90)
    with scenario.rig(plain_peers=["plain"]) as rig:
        yield scenario, rig.attach()


def test_native_xdp(mixed):
    scenario, rig = mixed
    paths = scenario.check(rig, 60, repeat=True, allowed=set(NATIVE))
    assert paths["tc"] == 0 and paths["xdp"] > 300


def test_a_program_compiled_for_one_bsl():
    scenario = Scenario(NATIVE, [256], 200)
    with scenario.rig() as rig:
        paths = scenario.check(rig.attach(), 300)
    assert paths["tc"] == 0 and paths["xdp"] > 200


def test_a_lan_in_native_xdp(mixed):
    scenario, rig = mixed
    assert rig.router.ports()["lan"]["copies"] == "xdp"
    assert scenario.check(rig, 40, allowed=set(NATIVE + ON_LAN), repeat=True)["xdp"] > 200


def test_lan_and_a_port_that_cannot_transmit_xdp(mixed):
    scenario, rig = mixed
    reasons = {name: port["copies_reason"] for name, port in rig.router.ports().items()}
    assert reasons["p1"] is None
    assert reasons["plain"].startswith("the port cannot transmit XDP frames")
    assert scenario.check(rig, 60)["tc"] > 100


def test_generic_mode(mixed):
    scenario, rig = mixed
    rig.attach("--mode", "generic")
    try:
        assert rig.router.ports()["p1"]["copies_reason"] == "XDP mode is generic"
        assert scenario.check(rig, 40)["xdp"] == 0
    finally:
        rig.attach("--mode", "auto")
    assert rig.router.ports()["p1"]["mode"] == "native"


def many(version):
    """As many neighbours as a router serves: on two LANs, and at the end of tunnels that leave by a third port."""
    gateway, prefix = ("10.0.3.2", "198.51.100.{}") if version == 4 else ("fd00:3::2", "2001:db8:51::{}")
    on_lans = [(f"p{1 + n // 80}", f"fd00:{1 + n // 80}::1:{n}", f"02:00:00:00:aa:{n:02x}", "") for n in range(160)]
    in_tunnels = [("p3", gateway, "02:00:00:00:03:02", prefix.format(n)) for n in range(1, 97)]
    return [
        Neighbor(f"n{n}", port, address, mac, 3000 * n, tunnel)
        for n, (port, address, mac, tunnel) in enumerate(on_lans + in_tunnels, 1)
    ]


def test_jumbo_mtu_with_the_most_sub_domains():
    """And with the most neighbours, and IPv6 tunnels: no program is larger. Its tables take 2.7 GB."""
    scenario = Scenario(many(6), (BSLS * 3)[:16], 100, prefix=PREFIXES[6], flows=16)
    with scenario.rig(mtu=9000) as rig:
        port = rig.attach().router.ports()["p1"]
        assert port["mode"] == "tc" and port["mode_reason"].startswith("jumbo MTU 9000")
        assert port["copies_reason"].startswith("jumbo MTU 9000")
        assert len(rig.router.counters()["copies_sent"]) > 64
        assert scenario.check(rig, 20, largest=9000)["xdp"] == scenario.check_flows(rig)["xdp"] == 0


@pytest.mark.parametrize("version", [4, 6])
def test_tunnels_mixed_with_native_hops_and_flows_over_several_sets(version):
    scenario = with_tunnels(version)
    with scenario.rig() as rig:
        assert scenario.check(rig.attach(), 60, repeat=True, largest=1300)["xdp"] > 150
        assert scenario.check_flows(rig, repeat=True)["xdp"] == 3 * len(scenario.flows)
        assert scenario.check(rig, 40)["xdp"] > 60
        assert all(rig.router.counters()["copies_sent"][each.name] > 20 for each in scenario.neighbors)
        rig.attach("--mode", "tc")
        assert scenario.check(rig, 60)["xdp"] == scenario.check_flows(rig)["xdp"] == 0


def test_64_neighbors_end_up_in_native_xdp():
    neighbors = [Neighbor(f"n{n}", f"p{n}", f"fd00:{n}::2", f"02:00:00:00:{n:02x}:02", 10000 * n) for n in range(1, 65)]
    scenario = Scenario(neighbors, [4096], 400, ecmp=False)
    with scenario.rig() as rig:
        assert scenario.check(rig.attach(), 60, repeat=True)["xdp"] >= 55
        assert len(rig.router.counters()["copies_sent"]) == 64
        assert all(rig.router.counters()["copies_sent"].values())


def test_256_neighbors_on_lans_and_in_tunnels():
    scenario = Scenario(many(4), [256], 700, ecmp=False)
    with scenario.rig() as rig:
        assert scenario.check(rig.attach(), 60, repeat=True)["xdp"] >= 55
        assert len(sent := rig.router.counters()["copies_sent"]) == 256 and all(sent.values())
        rig.attach("--mode", "tc")
        assert scenario.check(rig, 30)["xdp"] == 0
