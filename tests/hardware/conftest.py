"""These tests run in the guest of `make test-hardware`, and nowhere else."""

import os
import shutil
from pathlib import Path

import pytest

from tests.hardware.site import Site
from tests.support.net import Network, run

if os.path.exists("/guest/boot"):
    os.environ["PYTHONPATH"] = (
        "/opt/bierctl/source:/opt/bierctl/packages"  # the unit's, so that one compilation serves all
    )
else:
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture(scope="session")
def far():
    """The router at the other end of every wire. Its one agent serves all tests."""
    with Network() as net:
        shutil.copy(Path(__file__).with_name("domain.toml"), net.config)
        node = net.node("far")
        node.ip("link set lo up", "address add 192.0.2.2/32 dev lo", "link add idle type veth peer name idle2")
        node.bierctl("attach", "idle")
        node.ask("detach", ports=["idle"])
        yield node


@pytest.fixture
def site(far):
    with Site(far) as site:
        yield site
    assert [line for line in run("dmesg").stdout.splitlines() if "Call Trace" in line] == []


@pytest.fixture(scope="session")
def linux():
    return tuple(map(int, os.uname().release.split(".")[:2]))
