"""These tests run in the guest of `make test-hardware`, and nowhere else."""

import os

import pytest

from tests.hardware.site import Site, idle_router
from tests.support.net import run

if os.path.exists("/guest/boot"):
    os.environ["PYTHONPATH"] = (
        "/opt/bierctl/source:/opt/bierctl/packages"  # the unit's, so that one compilation serves all
    )
else:
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture(scope="session")
def far():
    with idle_router("far", "192.0.2.2") as node:
        yield node


@pytest.fixture(scope="session")
def near():
    with idle_router("near", "192.0.2.1") as node:
        yield node


@pytest.fixture
def site(near, far):
    with Site(near, far) as site:
        yield site


@pytest.fixture(autouse=True)
def _the_kernel_never_complains():
    yield
    assert [line for line in run("dmesg").stdout.splitlines() if "Call Trace" in line] == []


@pytest.fixture(scope="session")
def linux():
    return tuple(map(int, os.uname().release.split(".")[:2]))
