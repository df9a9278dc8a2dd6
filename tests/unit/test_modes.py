"""A port's mode, from the facts that the agent reads of drivers that no test can run."""

import pytest

from bierctl.kernel.ethtool import Channels
from bierctl.kernel.modes import Facts, choose


def nic(driver, mtu=1500, offloads=(), cpus=8, **more):
    return Facts("eth0", mtu, driver=driver, offloads=frozenset(offloads), cpus=cpus, **more)


def combined(used, most):
    return Channels(combined=used, max_combined=most)


@pytest.mark.parametrize(
    ("facts", "reason", "commands"),
    [
        (nic("virtio_net", 3401), "jumbo MTU 3401", ""),
        (nic("mlx5_core", channels=combined(7, 63)), "beyond its 7 channels", "ethtool -L eth0 combined 8"),
        (nic("mlx5_core", channels=combined(63, 63), cpus=96), "beyond its 63 channels", ""),
        (nic("i40e", channels=combined(4, 8)), "beyond its 4 channels", "ethtool -L eth0 combined 8"),
        (nic("i40e", 9000, channels=combined(4, 8)), "jumbo MTU 9000", ""),
        (nic("ena", 9001, channels=combined(8, 8)), "half", "ip link set eth0 mtu 3400 && ethtool -L eth0 combined 4"),
        (nic("ena", channels=combined(3, 5), xdp_features=0), "half", "ethtool -L eth0 combined 2"),
        (nic("ena", 9001, channels=combined(1, 1)), "half", ""),
        (nic("gve", 1460, xdp_features=0b1011), "no headroom", ""),
        (nic("hv_netvsc", offloads=["rx-lro"]), "rx-lro", "ethtool -K eth0 rx-lro off"),
        (nic("ixgbe", offloads=["rx-lro"]), "rx-lro", "ethtool -K eth0 rx-lro off"),
        (nic("mlx5_core", 1500, ["rx-gro-hw"], channels=combined(8, 8)), "gro", "ethtool -K eth0 rx-gro-hw off"),
        (nic("nfp", xdp_features=0b1011), "cannot redirect", ""),
        (nic("nfp_netvf"), "cannot redirect", ""),
        (nic("ixgbevf"), "cannot redirect", ""),
        (nic("any", xdp_features=0b1), "cannot redirect", ""),
        (nic("hv_netvsc", has_members=True), "members", ""),
        (nic("bonding", kind="bond"), "members", ""),
        (nic("ice", offloads=["rx-vlan-hw-parse"], has_vlans=True), "VLAN tags", "ethtool -K eth0 rxvlan off"),
        (nic("", kind="veth", has_vlans=True), "VLAN tags", ""),
    ],
)
def test_what_keeps_a_port_from_xdp_is_named_with_its_remedy(facts, reason, commands):
    choice = choose(facts, "auto")
    why, _, remedy = str(choice).partition("; for XDP run: ")
    assert (choice.mode, remedy) == ("tc", commands) and reason in why


@pytest.mark.parametrize(
    "facts",
    [
        nic("virtio_net", 3400, has_vlans=True),
        nic("mlx5_core", channels=combined(8, 63), xdp_features=0b11),
        nic("i40e", channels=combined(8, 8)),
        nic("ixgbe", channels=combined(1, 8), offloads=["rx-vlan-hw-parse"]),
        nic("ena", 3400, channels=combined(4, 8)),
        nic("vmxnet3", offloads=["rx-lro"]),  # it turns that off itself
    ],
)
def test_nothing_stands_in_the_way_but_the_operators_choice(facts):
    modes = [choose(facts, asked).mode for asked in ("auto", "native", "generic", "tc")]
    assert modes == ["native", "native", "generic", "tc"]


def test_a_mode_that_was_asked_for_gives_way_only_where_it_would_lose_frames():
    assert choose(nic("sfc", 9000), "native").mode == "native"  # the driver has the last word
    assert choose(nic("i40e", channels=combined(4, 8)), "native").mode == "tc"
    assert choose(nic("gve", 1460), "native").mode == "tc"
    assert choose(nic("bonding", 9000, kind="bond", has_members=True), "generic").mode == "generic"
    assert choose(nic("e1000", offloads=["rx-vlan-hw-parse"], has_vlans=True), "generic").mode == "tc"
    assert choose(nic("", kind="vlan", port_below="eth1"), "generic").mode == "tc"


def test_a_driver_that_resets_its_port_is_known_for_it():
    for driver in ("bnxt_en", "igc", "qede"):
        assert "resets the port at each restart" in str(choose(nic(driver), "auto"))
    for driver in ("igb", "mlx4_en"):
        assert "resets the port at attach" in str(choose(nic(driver), "auto"))
