"""What the agent does when a change of tables fails, and what it reads of links that no test can make."""

import asyncio
from pathlib import Path
from unittest.mock import Mock

import pytest

from bierctl.agent import agent
from bierctl.errors import BierctlError
from bierctl.kernel.links import Link, Links
from bierctl.kernel.survey import facts_of


@pytest.mark.parametrize("cause", ["an event", "a change that could not be undone"])
def test_the_agent_tries_until_the_tables_are_right_again(monkeypatch, cause):
    """Time is skipped. Nothing happens after the first failure that could prompt another try."""
    error, tries = BierctlError("no space left"), 20
    plane = Mock(is_halfway=True)
    plane.follow.side_effect = plane.apply.side_effect = error
    plane.resync.side_effect = [error] * tries + [None]
    for name in ("SharedMaps", "Numbering", "Overview"):
        monkeypatch.setattr(agent, name, Mock())
    monkeypatch.setattr(agent, "_PARTS", ())
    yield_once, pauses, warnings = asyncio.sleep, [], []

    async def main():
        router = agent.Agent(None, None, Path)
        router._plane, router.view, router.monitors = plane, Mock(), Mock(watches={})

        async def sleep(seconds):
            pauses.append(seconds)
            warnings.extend(router.warnings())

        async def work(function, *arguments):
            return function(*arguments)

        monkeypatch.setattr(asyncio, "sleep", sleep)
        router._work = work
        router.spawn(router._resync_when_due())
        if cause == "an event":
            await router._work_or_resync(plane.follow)
        else:
            with pytest.raises(BierctlError):
                await router.change_ports(lambda core: core)
        await yield_once(0)
        assert list(router.warnings()) == []

    asyncio.run(main())
    assert plane.resync.call_count == tries + 1 and min(pauses) > 0 and pauses[-1] == 5
    assert "the tables may be out of date: no space left" in warnings[-1]


@pytest.mark.parametrize("kind", ["bond", "bridge", "team", "openvswitch", "vrf"])
def test_any_master_but_a_vrf_may_have_vlans(kind):
    port = Link(2, "port", 1, 1500, bytes(6), "veth", 9, 0, 0, 0, master=3)
    links = object.__new__(Links)
    links.by_index = {2: port, 3: port._replace(ifindex=3, name="master", kind=kind, master=0)}
    assert facts_of(links, port).has_vlans == (kind != "vrf")
