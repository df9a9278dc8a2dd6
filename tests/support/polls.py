"""Load as a busy NIC gives it: 32 frames in each poll of a rig's port, from two CPUs at once."""

import json
import os
import socket
import struct
import threading
import time
from collections import Counter
from contextlib import contextmanager
from itertools import islice

from bierctl.kernel.bpf import Map, MapType, Program, u32
from bierctl.kernel.compiler import ProgramKind, compile_programs
from tests.support.frames import settled
from tests.support.net import eventually
from tests.support.rig import is_traffic

CPUS = sorted(os.sched_getaffinity(0))[:2]
QUEUES = CPUS[-1] + 1  # a veth picks one by the CPU's number
POLL, ROUND, LONGEST = 32, 128, 248
SOURCE = """
#include "layout.h"
#define map(fd) ((void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_FD, fd))

struct frame { u32 ifindex, length; u8 octets[LONGEST]; };

/* The devmap holds one port 32 times. */
int multiply(struct xdp_md *xdp) { return bpf_redirect_map(map(PORT), 0, BPF_F_BROADCAST); }

/* Each clone becomes the next frame of the round that its first octet names. */
int become(struct xdp_md *xdp)
{
	u32 round = 0;

	bpf_xdp_load_bytes(xdp, 0, &round, 1);
	u32 *turn = bpf_map_lookup_elem(map(TURNS), &round);
	u32 index = round * ROUND + (turn ? (*turn)++ % ROUND : 0);
	struct frame *frame = bpf_map_lookup_elem(map(FRAMES), &index);

	if (!frame || bpf_xdp_store_bytes(xdp, 0, frame->octets, LONGEST))
		return XDP_DROP;
	return bpf_xdp_adjust_tail(xdp, frame->length - LONGEST) ? XDP_DROP : XDP_PASS;
}

int tally(struct xdp_md *xdp)
{
	struct frame frame = { xdp->ingress_ifindex, bpf_xdp_get_buff_len(xdp) };
	u64 zero = 0, last = frame.length - 1, *count;

	asm volatile("" : "+r"(last));
	bpf_xdp_load_bytes(xdp, 0, frame.octets, last < LONGEST ? last + 1 : LONGEST);
	if (!bpf_map_lookup_elem(map(SEEN), &frame))
		bpf_map_update_elem(map(SEEN), &frame, &zero, BPF_NOEXIST);
	if ((count = bpf_map_lookup_elem(map(SEEN), &frame)))
		__sync_fetch_and_add(count, 1);
	return XDP_DROP;
}
"""


def devmap_ids(rig, port):
    """Of all that the program on this port can broadcast over, and of the empty one that fills free places."""
    port_sets = Program.by_id(rig.router.link(port)["xdp"]["prog"]["id"]).maps()["port_sets"]
    return sorted({int.from_bytes(value, "little") for key in port_sets if (value := port_sets.get(key))})


class Polls:
    """Takes over the peers of a rig that has QUEUES queues, and counts each distinct frame that reaches them."""

    def __init__(self, rig):
        self._rig, self._rounds, self._sent = rig, [], Counter()
        self._port = Map.create(MapType.DEVMAP, "port", 4, 8, POLL)
        self._frames = Map.create(MapType.ARRAY, "frames", 4, 8 + LONGEST, 2 * ROUND)
        self._seen = Map.create(MapType.HASH, "seen", 8 + LONGEST, 8, 16384)
        turns = Map.create(MapType.ARRAY, "turns", 4, 4, 2)
        fds = {each.name.upper(): each.fd for each in (self._port, self._frames, self._seen, turns)}
        header = "".join(f"#define {k} {v}\n" for k, v in (fds | {"ROUND": ROUND, "LONGEST": LONGEST}).items())
        kinds = {"multiply": ProgramKind.XDP, "become": ProgramKind.DEVMAP, "tally": ProgramKind.XDP}
        self._programs = compile_programs(SOURCE, kinds, header, fds.values())

        guns = [f"gun{cpu}" for cpu in CPUS]
        rig.peers.run("sysctl", "-qw", "net.ipv6.conf.default.disable_ipv6=1")  # the guns must send nothing else
        rig.peers.ip(*(f"link add {gun} up type veth peer {gun}-in\nlink set {gun}-in up" for gun in guns))
        rig.peers.attach_xdp(self._programs["multiply"], *(f"{gun}-in" for gun in guns))
        rig.peers.attach_xdp(self._programs["tally"], *rig.numbers)
        self._guns = [rig.enter_context(rig.peers.tap(gun)) for gun in guns]
        with rig.peers.entered():
            self._indexes = {port: socket.if_nametoindex(port) for port in rig.numbers}

    def load(self, packets):
        """Takes a round for each CPU from an endless supply of the model's packets for one port."""
        self._rounds = [list(islice(packets, ROUND)) for _ in CPUS]
        for n, packet in enumerate(each for packets in self._rounds for each in packets):
            assert max(len(frame) for _, frame in [(packet.port, packet.frame), *packet.copies]) <= LONGEST
            self._frames.put(u32(n), struct.pack(f"II{LONGEST}s", 0, len(packet.frame), packet.frame))
        entry = struct.pack("Ii", self._indexes[self._rounds[0][0].port], self._programs["become"].fd)
        with self._rig.peers.entered():  # the kernel looks the index up in the writer's namespace
            for n in range(POLL):
                self._port.put(u32(n), entry)

    @contextmanager
    def running(self, pause=0, lossy=False, warming=False):
        """Sends whole rounds until the block ends. Then exactly the model's copies must have come of them.

        If `lossy`, some of them must have, and nothing else. While `warming`, flows cross bier0 in tc, whose
        ring can overflow too, so any may be missing.
        """
        stop, self._sent = threading.Event(), Counter()

        def keep_sending(n):
            os.sched_setaffinity(0, {CPUS[n]})
            while not stop.is_set():
                for _ in range(ROUND // POLL):
                    self._guns[n].send(bytes([n]) + bytes(LONGEST - 1))
                self._sent[n] += 1
                time.sleep(pause)

        before, overflowed = self._arrived(), self._overflowed()
        threads = [threading.Thread(target=keep_sending, args=[n]) for n in range(len(CPUS))]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stop.set()
            for thread in threads:
                thread.join()

        expected, seen = Counter(), []
        for n, packets in enumerate(self._rounds):
            for copy in (copy for packet in packets for copy in packet.copies):
                expected[copy] += self._sent[n]

        def all_are_accounted_for():
            """A veth's ring overflows when its CPU is taken away for long, and the veth counts that."""
            arrived = self._arrived() - before
            assert {(port, frame.hex()): n for (port, frame), n in (arrived - expected).items()} == {}
            missing = Counter()
            for (port, _), number in (expected - arrived).items():
                missing[port] += number
            if lossy or warming:
                seen.append(arrived)  # the queues have run empty once two looks agree
                return arrived and seen[-2:] == [arrived] * 2 and (missing or warming)
            return missing == self._overflowed() - overflowed and missing.total() <= expected.total() // 100

        eventually(all_are_accounted_for)

    def await_rounds(self, number):
        """Until each CPU has sent so many more."""
        before = Counter(self._sent)
        eventually(lambda: all(self._sent[n] >= before[n] + number for n in range(len(CPUS))))

    def _arrived(self):
        ports, found = {index: port for port, index in self._indexes.items()}, Counter()
        for key in self._seen:
            index, length, octets = struct.unpack(f"II{LONGEST}s", key)
            if is_traffic(octets):
                found[ports[index], settled(octets[:length])] += int.from_bytes(self._seen.get(key), "little")
        return found

    def _overflowed(self):
        links = json.loads(self._rig.router.run("ip", "-j", "-s", "link").stdout)
        return +Counter({x["ifname"]: x["stats64"]["tx"]["dropped"] for x in links if x["ifname"] in self._indexes})
