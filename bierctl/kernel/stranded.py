"""Keeps a broadcast that ran out of memory from crashing the kernel later.

When the kernel cannot make a clone, it reports that the redirect failed, and leaves the earlier clones in their ports'
queues. A driver flushes only after a redirect that succeeded. A queue that is left points at our egress program without
holding it, and runs it even after a restart has freed it. Up to Linux 6.10 the next flush on that CPU mends the queue.
Later kernels lose track of it for good: it then sends in bursts, through that same program.

So after such a failure the program is never freed, each CPU is flushed, and ports do without XDP until the next boot.
"""

import json
import logging
import os
import re
import struct
from contextlib import suppress
from pathlib import Path

from bierctl import runtime
from bierctl.errors import BierctlError
from bierctl.kernel.bpf import Descriptor, Map, MapType, Program, possible_cpus, u32
from bierctl.kernel.compiler import BPF_SOURCES, ProgramKind, link_programs
from bierctl.kernel.linker import Linked
from bierctl.kernel.links import Links
from bierctl.kernel.ring import Ring

log = logging.getLogger(__name__)
_MARK = Path(runtime.ROOT, "stranded")
_RECORD = "egress.json"
_OUR_BROADCASTS = "port_set"
# `return XDP_REDIRECT`, ready made, as a compiler needs memory. Without a target it does nothing but cause a flush.
_RETURN_REDIRECT = Linked(struct.pack("BBhi" * 2, 0xB7, 0, 0, 4, 0x95, 0, 0, 0), b"", b"")


def has_happened() -> bool:
    """On this machine, since it was booted."""
    return _MARK.exists()


class Guard:
    """Call follow() when `events` becomes readable."""

    def __init__(self, links: Links) -> None:
        self._links = links
        self._egress: Program | None = None
        self._tracepoint: Descriptor | None = None
        failures = Map.create(MapType.RINGBUF, "failures", 0, 0, os.sysconf("SC_PAGE_SIZE"))
        self.events = Ring(failures)
        try:
            source, kinds = (BPF_SOURCES / "stranded.c").read_text(), {"bierctl_watch": ProgramKind.RAW_TRACEPOINT}
            (watch,) = link_programs(source, kinds, "", {1: failures.fd}).values()
            self._tracepoint = watch.attach_to_tracepoint("xdp_redirect_err")
        except (OSError, BierctlError) as error:
            log.info("cannot watch for broadcasts that run out of memory: %s", error)
        review(links)

    def watch(self, egress: Program) -> None:
        """Call it before a program can redirect through `egress`."""
        if egress is not self._egress:
            self.follow()
            self._egress = egress
            Path(runtime.path(_RECORD)).write_text(json.dumps([egress.id, _oom_kills()]))

    def follow(self) -> None:
        map_ids = {struct.unpack("I", record)[0] for record in self.events.read(1 << 16)}
        if self._egress and any(map(_may_be_ours, map_ids)):
            log.error("the kernel ran out of memory in an XDP broadcast; ports do without XDP until the next boot")
            _defuse(self._egress, self._links)
            _MARK.touch()


def review(links: Links) -> None:
    """Before the last agent's program is let go. It may have run unwatched, so an OOM kill must do as evidence."""
    with suppress(OSError, ValueError):
        egress, oom_kills = json.loads(Path(runtime.path(_RECORD)).read_text())
        if oom_kills != _oom_kills():
            _defuse(Program.by_id(egress), links)


def _defuse(egress: Program, links: Links) -> None:
    """The program and a devmap then hold each other, for as long as any of these links is there."""
    holder = Map.create(MapType.DEVMAP, "stranded", 4, 8, len(links.by_index))
    for index, ifindex in enumerate(links.by_index):
        with suppress(OSError):  # it has just gone
            holder.put(u32(index), struct.pack("Ii", ifindex, egress.fd))
    egress.bind(holder)

    cpus, flush = os.sched_getaffinity(0), Program.load("bierctl_flush", *ProgramKind.XDP.value, _RETURN_REDIRECT)
    for cpu in range(possible_cpus()):
        with suppress(OSError):
            os.sched_setaffinity(0, {cpu})
            flush.run_live(bytes(64))
    os.sched_setaffinity(0, cpus)


def _may_be_ours(map_id: int) -> bool:
    try:
        return Map.by_id(map_id).name == _OUR_BROADCASTS
    except FileNotFoundError:
        return 0 < map_id < 2**31 - 1  # it has been replaced since; the other numbers stand for no map


def _oom_kills() -> list[str]:
    return re.findall(r"^oom_kill (\d+)", Path("/proc/vmstat").read_text(), re.MULTILINE)
