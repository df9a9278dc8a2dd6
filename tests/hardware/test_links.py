"""A router's whole life, on each driver and each kind of link."""

import signal

import pytest


def live(site, modes, asked="auto", size=1400):
    """attach, ping, trace, multicast through a reload and a restart, and detach."""
    near = site.near
    before = site.footprint()
    site.attach(asked)
    assert site.modes() == modes
    site.await_ping()
    for node, other in ((near, 2), (site.far, 1)):
        trace = node.ask("trace", timeout=10)
        assert (trace["reached"], trace["faults"]) == ([other], [])
    site.carries(size)

    with site.streams():
        near.ask("reload")
        programs = near.run("tc", "filter", "show", "dev", "core", "ingress").stdout, near.link("core").get("xdp")
        near.signal_agent(signal.SIGTERM)
        near.bierctl("attach", "core")
    assert near.run("tc", "filter", "show", "dev", "core", "ingress").stdout != programs[0]
    assert programs[1] is None or near.link("core")["xdp"] != programs[1]
    assert site.modes() == modes
    site.await_ping()

    # What `status` says of the ports is what happens.
    by_xdp = all(port["copies"] == "xdp" for port in near.ports().values())
    if by_xdp:
        counted = near.counters()["forwarded_by"]
        site.carries(100)
        assert near.counters()["forwarded_by"] == counted | {"xdp": counted["xdp"] + 2}
    site.detach()
    assert site.footprint() == before
    return by_xdp


@pytest.mark.parametrize("driver", ["virtio_net", "e1000", "vmxnet3"])
def test_a_driver(site, linux, driver):
    site.wire(driver, "core", site.far)
    site.wire(driver, "edge", site.host)
    site.address()
    native = driver == "virtio_net" or (driver == "vmxnet3" and linux >= (6, 6))
    assert live(site, dict.fromkeys(["core", "edge"], "native" if native else "tc")) == native


def test_generic_mode_gives_lro_back(site):
    site.wire("vmxnet3", "core", site.far)
    site.wire("e1000", "edge", site.host)
    site.address()
    for state in ("off", "on"):  # an earlier test's VLAN may have left it requested, and off
        site.near.run("ethtool", "-K", "core", "lro", state)
    assert "large-receive-offload: on" in site.near.run("ethtool", "-k", "core").stdout
    live(site, {"core": "generic", "edge": "generic"}, "generic")


def test_a_vlan(site):
    site.wire("e1000", "trunk", site.far)
    site.wire("virtio_net", "edge", site.host)
    site.both("link add link trunk name core up type vlan id 7")
    site.address()
    live(site, {"core": "tc", "edge": "native"})


def test_a_vlan_and_its_parent(site):
    site.wire("virtio_net", "core", site.far)
    site.both("link add link core name edge up type vlan id 9")
    site.far.ip(f"link set edge netns {site.host.name} up")
    site.address()
    live(site, {"core": "native", "edge": "tc"})


def test_a_bond(site):
    site.both("link add core type bond mode balance-rr miimon 100")
    for member in ("one", "two"):
        site.wire("virtio_net", member, site.far)
        site.both(f"link set {member} down", f"link set {member} master core")
    site.both("link set core up")
    site.wire("e1000", "edge", site.host)
    site.address()
    live(site, {"core": "tc", "edge": "tc"})


def test_a_bridge(site):
    site.wire("virtio_net", "uplink", site.far)
    site.wire("e1000", "downlink", site.host)
    site.both("link add core up type bridge", "link set uplink master core")
    site.near.ip("link add edge up type bridge", "link set downlink master edge")
    site.host.ip("link set downlink down", "link set downlink name edge up")
    site.address()
    live(site, {"core": "tc", "edge": "tc"})


def test_a_vrf(site):
    site.wire("virtio_net", "core", site.far)
    site.wire("virtio_net", "edge", site.host)
    site.near.ip("link add red up type vrf table 10", "link set core master red", "link set edge master red")
    site.address(vrf="red")
    assert live(site, {"core": "native", "edge": "native"})


def test_jumbo_frames(site):
    site.wire("virtio_net", "core", site.far)
    site.wire("virtio_net", "edge", site.host)  # QEMU's vmxnet3 carries no jumbo frame
    site.both("link set core mtu 9000")
    for node in (site.near, site.host):
        node.ip("link set edge mtu 9000")
    site.address()
    live(site, {"core": "tc", "edge": "tc"}, size=8800)
