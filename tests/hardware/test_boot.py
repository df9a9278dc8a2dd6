"""The shipped unit, which systemd started at boot, when neither its ports nor its prefix were there."""

import shutil
from pathlib import Path

import pytest

from tests.hardware.site import Site
from tests.support.net import Node, eventually, run


def systemctl(*words):
    return run("systemctl", *words, "bierctl").stdout.strip()


@pytest.fixture
def site(far):
    """`near` is the guest itself."""
    run("ip", "netns", "attach", "guest", 1)
    with Site(Node("guest"), far) as site:
        yield site
    run("ip", "netns", "delete", "guest")


def test_the_unit_waits_for_what_comes_late_and_its_settings_rule(site):
    assert systemctl("is-active") == "active"
    assert "no router's prefix" in systemctl("show", "--value", "-p", "StatusText")
    assert "the agent is waiting: no router's prefix" in run("/usr/local/bin/bierctl", "status", status=2).stderr
    pid = int(systemctl("show", "--value", "-p", "MainPID"))

    near = site.near
    near.ip("address add 192.0.2.1/32 dev lo")
    eventually(lambda: "agent.sock" in near.run("ss", "-Hlx").stdout, 60)
    assert [(name, port["state"]) for name, port in near.ports().items()] == [
        (name, "missing") for name in ("core", "spare", "edge")
    ]
    site.wire("virtio_net", "core", site.far)
    site.wire("virtio_net", "edge", site.host)
    site.address_core()
    site.address_edge()
    site.far.ask("attach", ports=["core"])
    site.await_ping()
    assert near.agent_pid() == pid and site.modes() == {"core": "native", "spare": None, "edge": "native"}

    with site.streams():
        systemctl("reload")
        near.ask("reload", config=shutil.copy("/etc/bierctl/domain.toml", "/etc/bierctl/trial.toml"))
        Path("/etc/default/bierctl").write_text("BIERCTL_PORTS=core\n")
        systemctl("restart")
        assert site.modes() == {"core": "native", "edge": "native"}
        assert near.ask("status")["agent"]["config"] == "/etc/bierctl/domain.toml"
        site.await_ping()
        systemctl("stop")
    run("/usr/local/bin/bierctl", "detach")
    assert [word for word in ("xdp", "bier0", "ALLMULTI") if word in near.ip("link show")] == []
    assert "clsact" not in near.run("tc", "qdisc").stdout
