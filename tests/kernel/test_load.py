"""Copies stay exact with 32 frames in a poll, on two CPUs at once, and whatever is swapped or fails meanwhile."""

import copy
import os
import random
import signal
from contextlib import contextmanager
from itertools import count

import pytest

from bierctl.kernel.bpf import Map, Program, u32
from bierctl.kernel.compiler import ProgramKind, compile_programs
from tests.support.builds import Build, released
from tests.support.model import NATIVE, ON_LAN, Neighbor, Scenario, with_tunnels
from tests.support.net import changes, eventually
from tests.support.polls import LONGEST, POLL, QUEUES, Polls, devmap_ids

# Hands each frame to the program that the last octet of its source MAC address names.
EITHER = """
#include "layout.h"
int either(struct xdp_md *xdp)
{
	u32 index = 0;

	bpf_xdp_load_bytes(xdp, 11, &index, 1);
	bpf_tail_call_((void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_FD, PROGRAMS), xdp, index);
	return XDP_DROP;
}
"""


def in_transit(scenario, rig, allowed=None):
    for n in count():
        yield scenario.in_transit(rig, n % len(scenario.bsls), LONGEST - 14, allowed)


def of_flows(scenario, rig):
    for n in count():
        yield scenario.of_flow(rig, n % len(scenario.flows), range(1, 60))


def await_xdp(rig, polls):
    """Goes on until a long stretch has not touched tc, as a new set of ports does at first."""

    def stretch():
        before = rig.router.counters()
        polls.await_rounds(30)
        return "forwarded_by.tc" not in changes(before, rig.router.counters())

    eventually(stretch)


def run_in_xdp(rig, polls, packets):
    polls.load(packets)
    with polls.running(pause=0.002, warming=True):
        await_xdp(rig, polls)
    with polls.running():
        await_xdp(rig, polls)


def program_of(rig):
    return Program.by_id(rig.router.link("p1")["xdp"]["prog"]["id"])


@contextmanager
def agent_stopped(rig):
    pid = rig.router.signal_agent(signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


@pytest.fixture(scope="module", params=[4, 6], ids=["ipv4", "ipv6"])
def loaded(request):
    scenario = with_tunnels(request.param)
    with scenario.rig(queues=QUEUES) as rig:
        polls = Polls(rig)
        yield scenario, rig.attach(), polls


@pytest.mark.parametrize("traffic", [in_transit, of_flows])
def test_single_copies_and_broadcasts_in_one_poll(loaded, traffic):
    scenario, rig, polls = loaded
    run_in_xdp(rig, polls, traffic(scenario, rig))


@pytest.mark.parametrize("traffic", [in_transit, of_flows])
def test_a_clone_that_the_kernel_fails_to_make_misleads_no_other(loaded, traffic):
    """To the egress program, a hole in a devmap is the same as a clone for which there was no memory."""
    scenario, rig, polls = loaded
    run_in_xdp(rig, polls, traffic(scenario, rig))

    # The devmaps come in no fixed order, so drawing from the scenario would change the traffic of later tests.
    devmaps, holes, rng = devmap_ids(rig, "p1"), [], random.Random(8279)
    with agent_stopped(rig), rig.router.entered():
        for devmap in map(Map.by_id, devmaps):
            if entry := devmap.get(index := rng.choice(list(devmap))):
                devmap.delete(index)
                egress = Program.by_id(int.from_bytes(entry[4:], "little"))
                holes.append((devmap, index, entry[:4], egress))
        with polls.running(lossy=True):
            polls.await_rounds(10)
        for devmap, index, ifindex, egress in holes:
            devmap.put(index, ifindex + u32(egress.fd))
    with polls.running():
        await_xdp(rig, polls)


def test_the_first_broadcast_on_ports_that_are_busy_with_single_copies():
    neighbors = [Neighbor(f"n{n}", f"p{n}", f"fd00:{n}::2", f"02:00:00:00:{n:02x}:02", 10000 * n) for n in range(1, 9)]
    scenario = Scenario(neighbors, [256], 90, ecmp=False)
    with scenario.rig(queues=QUEUES) as rig:
        polls = Polls(rig)
        rig.attach()
        for most in (1, 2, 9):
            polls.load(each for each in in_transit(scenario, rig) if len(each.copies) <= most)
            with polls.running():
                await_xdp(rig, polls)


def test_an_upgrade_a_recompilation_and_a_restart_under_load():
    scenario = Scenario(NATIVE + ON_LAN, [256], 90)
    with scenario.rig(queues=QUEUES) as rig:
        polls, programs = Polls(rig), set()
        released(rig.directory).run(rig.router, "attach", *rig.core)
        polls.load(in_transit(scenario, rig))

        def restart():
            rig.router.signal_agent(signal.SIGKILL)
            rig.attach()

        def recompile():
            rig.config.write_text("[[sub-domains]]\nid = 9\nbsl = 256\nlabel-base = 900\n" + scenario.domain())
            rig.router.bierctl("reload")

        with polls.running(pause=0.002):
            for change in (lambda: None, restart, recompile, restart):
                change()
                polls.await_rounds(20)
                programs.add(program_of(rig).id)
            await_xdp(rig, polls)
        assert len(programs) == 4


@pytest.mark.parametrize("former_build", [released, lambda _: Build()], ids=["released", "this"])
def test_behind_a_former_programs_frames_nothing_is_misforwarded(former_build):
    """A queue runs the egress program of its first frame on all. Here that is a former program's, in every poll."""
    former = Scenario(NATIVE + ON_LAN, [256], 90)
    current = copy.copy(former)
    current.ids = {0: former.ids[0][::-1]}
    with former.rig(queues=QUEUES) as rig:
        polls, programs = Polls(rig), Map.create(3, "programs", 4, 4, 2)  # a PROG_ARRAY

        def marked(packet, index):
            return packet._replace(frame=packet.frame[:11] + bytes([index]) + packet.frame[12:])

        def forwarded(scenario, allowed=None):
            return (each for each in in_transit(scenario, rig, allowed) if not each.counted["delivered"])

        def install(index, build, scenario, allowed):
            rig.config.write_text(scenario.domain())
            build.run(rig.router, "attach", *rig.core)
            polls.load(forwarded(scenario, allowed))
            with polls.running():
                await_xdp(rig, polls)
            programs.put(u32(index), u32((program := program_of(rig)).fd))
            rig.router.signal_agent(signal.SIGKILL)
            return program

        install(0, former_build(rig.directory), former, set(NATIVE))
        install(1, Build(), current, None)
        source, kinds = f"#define PROGRAMS {programs.fd}\n{EITHER}", {"either": ProgramKind.XDP}
        rig.router.attach_xdp(compile_programs(source, kinds, "", [programs.fd])["either"], "p1")

        first = (marked(each, 0) for each in forwarded(former, set(NATIVE)) if len(each.copies) == len(NATIVE))
        others = (marked(each, 1) for each in forwarded(current))
        polls.load(next(others if n % POLL else first) for n in count())
        with polls.running(lossy=True):
            polls.await_rounds(10)
