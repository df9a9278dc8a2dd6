"""What an operator does to a port while it is attached."""

import pytest

from tests.hardware.site import Site
from tests.support.net import eventually
from tests.support.streams import Stream


@pytest.fixture(scope="module")
def attached(near, far):
    """Each test leaves the ports as it found them."""
    with Site(near, far) as site:
        site.nics = site.wire("virtio_net", "core", far)
        site.wire("vmxnet3", "edge", site.host)
        site.address()
        site.attach()
        yield site


@pytest.fixture
def site(attached):
    yield attached
    eventually(lambda: attached.near.ports()["core"]["copies"] == "xdp")
    attached.await_ping()
    attached.carries(1400)


def core(site):
    return site.near.ports()["core"]


@pytest.mark.parametrize("mode", ["native", "auto"])
def test_the_mode_follows_the_mtu_and_plain_ip_goes_on(site, mode):
    site.near.ask("attach", ports=["core"], mode=mode)
    try:
        site.both("link set core mtu 9000")
        for node in (site.near, site.far):
            eventually(lambda node=node: node.ports()["core"]["mode"] != "native")
            assert "xdp" not in node.link("core") and "MTU" in node.ports()["core"]["mode_reason"]
            assert node.link("core")["mtu"] == 9000
        site.far.run("ping", "-c3", "-i0.2", "-w30", "-Mdo", "-s8000", "198.51.100.0")
        site.carries(1400)
    finally:
        site.both("link set core mtu 1500")


def test_a_renamed_port_is_put_back_and_taken_again_under_its_name(site):
    site.near.ip("link set core down", "link set core name other up")
    eventually(lambda: core(site)["state"] == "missing")
    assert (
        "xdp" not in site.near.link("other")
        and "clsact" not in site.near.run("tc", "qdisc", "show", "dev", "other").stdout
    )
    site.near.ip("link set other down", "link set other name core up")
    site.address_core()


def test_a_cable_is_unplugged_and_plugged_in_again(site):
    site.nics[0].set_cable(False)
    try:
        eventually(lambda: core(site)["state"] == "down")
        assert site.near.next_hops(2) == []
    finally:
        site.nics[0].set_cable(True)
    eventually(lambda: core(site)["state"] == "up")


def test_a_nic_is_unplugged_and_plugged_in_again(site):
    index = site.near.link("core")["ifindex"]
    site.nics[0].remove()
    try:
        eventually(lambda: core(site)["state"] == "missing")
    finally:
        site.nics[0].insert()
    site.install(site.nics[0], site.near, "core")
    site.address_core()
    assert site.near.link("core")["ifindex"] != index


def test_a_new_vlan_of_an_edge_port_keeps_its_own_multicast(site, linux):
    """The NIC strips the tag, so XDP on the port would impose what is sent to a flow's group in the VLAN."""
    near, host = site.near, site.host
    for node, number in ((near, 1), (host, 2)):
        node.ip("link add link edge name tenant up type vlan id 5", f"address add 10.5.0.{number}/24 dev tenant")
        node.ip("route add 233.252.0.1 dev tenant")
    try:
        eventually(lambda: "run: ethtool -K edge rxvlan off" in near.ports()["edge"]["mode_reason"])
        assert near.ports()["edge"]["mode"] == "tc"
        for remedied in (False, True):
            if remedied:
                near.run("ethtool", "-K", "edge", "rxvlan", "off")
                eventually(lambda: "VLAN" not in near.ports()["edge"]["mode_reason"])
                assert near.ports()["edge"]["mode"] == ("native" if linux >= (6, 6) else "tc")
            imposed = near.counters()["imposed"]
            with Stream("233.252.0.1", host, {"near": near}) as stream:
                stream.send(32)
            assert (stream.outcome(), near.counters()["imposed"]) == ({"near": (0, 0)}, imposed)
    finally:
        for node in (near, host):
            node.ip("link del tenant")
        near.run("ethtool", "-K", "edge", "rxvlan", "on")
