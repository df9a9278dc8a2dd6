"""Keeps our programs on the ports that should have them, and knows how to put each port back.

What was changed on a port is written to a file before it is changed, so that `detach` can undo it
after a crash.
"""

import json
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bierctl import runtime
from bierctl.errors import BierctlError
from bierctl.kernel import ethtool, filters, hooks, host, modes, stranded
from bierctl.kernel.bpf import Program
from bierctl.kernel.layout import Role
from bierctl.kernel.links import IFF_ALLMULTI, Link, Links
from bierctl.kernel.modes import NATIVE_MTU as NATIVE_MTU
from bierctl.kernel.modes import Choice, Facts
from bierctl.kernel.survey import facts_of
from bierctl.kernel.transmit import Transmitters

_LOST_TO_XDP = frozenset(["rx-lro", "rx-gro-hw"])  # attaching turns these off, and detaching does not turn them on


class Wish(NamedTuple):
    role: Role
    mode: str = "auto"  # from a flag
    default: str = "auto"  # from the domain file

    @property
    def asked(self) -> str:
        return self.default if self.mode == "auto" else self.mode


@dataclass
class Record:
    role: int
    mode: str
    ifindex: int = 0  # of the link that we changed
    own_qdisc: bool = False
    own_allmulti: bool = False
    offloads: list[tuple[int, str]] = field(default_factory=list)  # that XDP turned off, each with its link's index


class Port(NamedTuple):
    link: Link
    role: Role
    mode: str  # native or generic XDP, tc alone, or none after a failure
    mode_reason: str
    transmits: bool
    asked: str = "auto"
    member_of: str = ""  # a bond or a bridge

    def slow_reason(self, neighbors: int = 1) -> str:
        """Why copies to this port take the tc path. Empty if native XDP makes them, for however many neighbours."""
        if self.role != Role.HOST and self.link.mtu > NATIVE_MTU:
            return f"jumbo MTU {self.link.mtu}: XDP cannot clone a frame beyond one page"
        if self.role != Role.HOST and self.mode != "native":
            return "the port has no XDP program" if self.mode == "tc" else f"XDP mode is {self.mode}"
        if not self.transmits:
            hint = ": its veth peer has neither native XDP nor GRO" if self.link.kind == "veth" else ""
            return f"the port cannot transmit XDP frames{hint}"
        return ""


class _Job(NamedTuple):
    """All that hooking a port depends on."""

    wish: Wish
    facts: Facts
    programs: tuple[Program, Program]  # for XDP and for tc
    ifindex: int
    allmulti: bool
    native_xdp: int
    generic_xdp: int

    @classmethod
    def of(cls, link: Link, wish: Wish, facts: Facts, programs: tuple[Program, Program]) -> "_Job":
        allmulti = bool(link.flags & IFF_ALLMULTI)
        return cls(wish, facts, programs, link.ifindex, allmulti, link.native_xdp, link.generic_xdp)

    @property
    def choice(self) -> Choice:
        return modes.choose(self.facts, self.wish.asked)


class Ports:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._file = Path(runtime.path("ports.json"))
        self._saved = ""
        self._records = self._read_records()
        self._hooked: dict[str, _Job] = {}  # what each port looked like once we had hooked it
        self._reasons: dict[str, str] = {}
        self._answers: dict[int, tuple[Facts, str]] = {}  # what each link's driver last said to native XDP
        self.failures: dict[str, str] = {}

    def names(self) -> set[str]:
        return set(self._records)

    def core_modes(self) -> dict[str, str]:
        """The core ports that an earlier agent left, with the mode that was asked for."""
        return {name: record.mode for name, record in self._records.items() if record.role == Role.CORE}

    def edge_modes(self) -> dict[str, str]:
        """The edge ports that an earlier agent left with a mode from a flag."""
        return {
            name: each.mode for name, each in self._records.items() if each.role == Role.EDGE and each.mode != "auto"
        }

    def expect(self, names: Iterable[str]) -> None:
        """Makes these core ports before they exist."""
        for name in names:
            self._records.setdefault(name, Record(Role.CORE, "auto"))
        self._save()

    def check(self, name: str, must_exist: bool, mode: str = "auto") -> None:
        """Raises the error that attaching would, before anything is changed."""
        link = self._links.named(name)
        if link is None and must_exist:
            names = sorted(each.name for each in self._links.by_index.values() if each.mac and "bier0" not in each.name)
            raise BierctlError(f"no interface {name!r} in this network namespace; name one of: {', '.join(names[:20])}")
        if link and not link.mac:
            raise BierctlError(f"{name} is not an Ethernet interface; name one that is")
        if link and mode != "tc":
            hooks.refuse_foreign_xdp(link)

    def due(self, wishes: Mapping[str, Wish], programs: Mapping[str, Program]) -> set[str]:
        """The ports that the next hook() takes out of native mode. The tables must stop counting on it first."""
        return {name for name, job in self._jobs(wishes, programs).items() if job.native_xdp and self._loses_xdp(job)}

    def hook(self, wishes: Mapping[str, Wish], programs: Mapping[str, Program]) -> None:
        """A port that cannot be hooked or put back ends up in `failures`, and the others go ahead."""
        self.failures = {name: failure for name, failure in self.failures.items() if name in wishes}
        stuck = self._put_back([name for name, record in self._records.items() if self._is_stale(name, record, wishes)])
        jobs = {name: job for name, job in self._jobs(wishes, programs).items() if name not in stuck}
        for name, wish in wishes.items():
            self._records.setdefault(name, Record(wish.role, wish.mode)).mode = wish.mode
        self._save()

        # Each step is done for all ports before the next, as one port's program can be in the way of another's.
        for name, job in jobs.items():
            self.failures.pop(name, None)
            with self._noting_failure(name):
                self._attach_tc(name, job, programs)
        for name in [name for name, job in jobs.items() if self._loses_xdp(job)]:
            with self._noting_failure(name):
                self._detach_xdp(self._records[name])
        for name, job in jobs.items():
            if name not in self.failures:
                with self._noting_failure(name):
                    self._reasons[name] = self._attach_xdp(name, job)
            if link := self._links.named(name):
                self._hooked[name] = _Job.of(link, job.wish, job.facts, job.programs)

    def forget(self, ifindexes: Collection[int] | None = None) -> bool:
        """Has the next hook() look at these links again, or at all. Returns whether any is a port."""
        names = [name for name, record in self._records.items() if ifindexes is None or record.ifindex in ifindexes]
        for name in names:
            self._hooked.pop(name, None)
        return bool(names)

    def describe(self, wishes: Mapping[str, Wish], transmitters: Transmitters) -> list[Port]:
        ports = []
        for name, wish in wishes.items():
            if (link := self._links.named(name)) and link.mac:
                mode = "native" if link.native_xdp else "generic" if link.generic_xdp else "tc"
                if name in self.failures:
                    mode = "none"
                elif wish.asked == "tc":  # an XDP program there is someone else's
                    mode = "tc"
                reason, master = self._reasons.get(name, ""), self._links.by_index.get(link.master)
                member_of = master.name if master and master.kind != "vrf" else ""
                ports.append(
                    Port(link, wish.role, mode, reason, transmitters.can_transmit(link), wish.asked, member_of)
                )
        return ports

    def release(self, names: list[str]) -> None:
        if stuck := self._put_back(names):
            raise BierctlError("\n".join(self.failures[name] for name in stuck))

    def release_all(self) -> None:
        try:
            self.release(list(self._records))
        finally:
            host.remove(self._links)

    def _put_back(self, names: list[str]) -> list[str]:
        """Returns those that could not be. They keep their records, for the next try."""
        for name in names:
            self._hooked.pop(name, None)
            self.failures.pop(name, None)
            with self._noting_failure(name):
                self._restore(self._records[name])
                del self._records[name]
                self._save()
        return [name for name in names if name in self._records]

    def _link(self, job: _Job) -> Link:
        if link := self._links.by_index.get(job.ifindex):
            return link
        raise BierctlError(f"{job.facts.name} vanished while it was being attached")

    def _is_stale(self, name: str, record: Record, wishes: Mapping[str, Wish]) -> bool:
        """Whether it is no port any more, has another job now, or was renamed or replaced."""
        link = self._links.named(name)
        ifindex = link.ifindex if link and link.mac else 0
        return name not in wishes or (record.role, record.ifindex) != (wishes[name].role, ifindex)

    def _jobs(self, wishes: Mapping[str, Wish], programs: Mapping[str, Program]) -> dict[str, _Job]:
        """For the ports that are not as we last left them."""
        jobs, xdp_ports = {}, {name for name, wish in wishes.items() if wish.asked != "tc"}
        for name, wish in wishes.items():
            if (link := self._links.named(name)) and link.mac:
                kind = "core" if wish.role in (Role.CORE, Role.ORIGIN) else "edge"
                pair = programs[f"bierctl_{kind}"], programs[f"bierctl_tc_{kind}"]
                job = _Job.of(link, wish, facts_of(self._links, link, xdp_ports), pair)
                if self._hooked.get(name) != job:
                    jobs[name] = job
        return jobs

    def _loses_xdp(self, job: _Job) -> bool:
        if job.native_xdp and job.choice.mode == "native":  # a driver checks the MTU only when it gets a program
            facts, _ = self._answers.get(job.ifindex, (job.facts, ""))
            return job.facts.mtu > max(facts.mtu, NATIVE_MTU)
        return bool(job.native_xdp or (job.generic_xdp and job.choice.mode != "generic"))

    @contextmanager
    def _noting_failure(self, name: str) -> Iterator[None]:
        try:
            yield
        except BierctlError as error:
            self.failures[name] = str(error)

    def _attach_tc(self, name: str, job: _Job, programs: Mapping[str, Program]) -> None:
        link, record = self._link(job), self._records[name]
        record.ifindex = link.ifindex
        record.own_qdisc |= not hooks.has_qdisc(self._links, link)
        wants_allmulti = job.wish.role == Role.EDGE and not link.flags & IFF_ALLMULTI  # a NIC filters multicast MACs
        record.own_allmulti |= wants_allmulti
        self._save()
        if wants_allmulti:
            self._links.change(link, flags=IFF_ALLMULTI, change=IFF_ALLMULTI)
        hooks.attach_tc(self._links, link, job.programs[1])
        if job.wish.role == Role.HOST:
            hooks.attach_tc(self._links, link, programs[host.PROBE_FILTER], hooks.EGRESS)

    def _attach_xdp(self, name: str, job: _Job) -> str:
        """Returns the reason for the mode that the port then has."""
        link, program, asked, choice = self._link(job), job.programs[0], job.wish.asked, job.choice
        if asked != "tc":
            hooks.refuse_foreign_xdp(link)
        if choice.mode == "tc" or program.id in (link.native_xdp, link.generic_xdp):
            return str(choice)
        # To ask again could reset a NIC. A veth's answer depends on its peer, which we cannot watch.
        facts, refusal = self._answers.get(link.ifindex, (None, ""))
        if refusal and facts == job.facts and asked == "auto" and link.kind != "veth":
            return refusal
        with self._recording_offloads(self._records[name], link):
            refusal = hooks.attach_xdp(self._links, link, program, asked)
        if choice.mode == "native":
            self._answers[link.ifindex] = (job.facts, refusal)
        return refusal or str(choice)

    @contextmanager
    def _recording_offloads(self, record: Record, link: Link) -> Iterator[None]:
        earlier, before = record.offloads, self._offloads_at_risk(link)
        record.offloads = [*earlier, *before]
        self._save()
        try:
            yield
        finally:
            record.offloads = [*earlier, *before - self._offloads_at_risk(link)]
            self._save()

    def _offloads_at_risk(self, link: Link) -> set[tuple[int, str]]:
        """Generic XDP takes LRO from all the links below, too."""
        own = {(link.ifindex, offload) for offload in ethtool.offloads(link.name) & _LOST_TO_XDP}
        return own.union(*map(self._offloads_at_risk, self._links.lowers(link)))

    def _detach_xdp(self, record: Record) -> None:
        if link := self._links.by_index.get(record.ifindex):
            hooks.detach_xdp(self._links, link)
        for ifindex, offload in record.offloads:
            if link := self._links.by_index.get(ifindex):
                with suppress(OSError):  # it is gone, or no longer has that offload
                    ethtool.enable_offloads(link.name, [offload])
        record.offloads = []
        self._save()

    def _restore(self, record: Record) -> None:
        self._detach_xdp(record)
        self._answers.pop(record.ifindex, None)
        if link := self._links.by_index.get(record.ifindex):
            hooks.detach_tc(self._links, link, record.own_qdisc)
            if record.own_allmulti:
                self._links.change(link, flags=0, change=IFF_ALLMULTI)

    def _read_records(self) -> dict[str, Record]:
        """The file's, and any port that carries our program without being in it."""
        try:
            records = {name: Record(**fields) for name, fields in json.loads(self._file.read_text()).items()}
        except (OSError, ValueError, TypeError):
            records = {}
        known, with_qdisc = {record.ifindex for record in records.values()}, filters.links_with_a_qdisc()
        for link in self._links.by_index.values():
            if link.ifindex in known:
                continue
            program = (link.ifindex in with_qdisc and hooks.attached_tc(link)) or hooks.attached_xdp(link)
            if program and hooks.is_ours(program):
                role = {host.HOST_PORT: Role.ORIGIN, host.FORWARDER_PORT: Role.HOST}.get(link.name)
                role = role or (Role.CORE if program.name.endswith("_core") else Role.EDGE)
                records[link.name] = Record(role, "auto", link.ifindex)
        return records

    def _save(self) -> None:
        text = json.dumps({name: vars(record) for name, record in self._records.items()})
        if text != self._saved:
            runtime.make_directory(str(self._file.parent))
            draft = self._file.with_suffix(".new")
            draft.write_text(text)
            os.replace(draft, self._file)
            self._saved = text


def port_warnings(ports: Iterable[Port]) -> Iterator[str]:
    """It looks at the ports' filters afresh, as not every change to them is announced. Any thread may ask."""
    if stranded.has_happened():
        yield "the kernel has run out of memory in an XDP broadcast, so tc does all the work until the next boot"
    for port in ports:
        name = port.link.name
        if port.mode == "tc" and port.asked in ("native", "generic"):
            yield f"{name} runs without XDP, though {port.asked} mode was asked for: {port.mode_reason}"
        if port.member_of and port.role == Role.CORE:
            yield f"core port {name} is a member of {port.member_of}, so no route leaves by it; attach {port.member_of}"
        if ahead := hooks.ahead_of_ours(port.link):
            yield f"on {name}, bierctl's tc filter sees only what is passed on (TC_ACT_UNSPEC) by {', '.join(ahead)}"


def require_core_ports(names: Iterable[str], core: Collection[str]) -> None:
    for name in names:
        if name not in core:
            raise BierctlError(f"{name!r} is not a core port; those attached are: {', '.join(core) or 'none'}")
