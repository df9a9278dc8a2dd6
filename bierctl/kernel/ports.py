"""Keeps our programs on the ports that should have them, and knows how to put each port back.

What was changed on a port is written to a file before it is changed, so that `detach` can undo it
after a crash.
"""

import json
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from bierctl import runtime
from bierctl.errors import BierctlError
from bierctl.kernel import hooks, host
from bierctl.kernel.bpf import Program
from bierctl.kernel.layout import Role
from bierctl.kernel.links import IFF_ALLMULTI, Link, Links
from bierctl.kernel.transmit import Transmitters

NATIVE_MTU = 3400  # XDP clones a frame only if it fits one page together with the kernel's own room


class Wish(NamedTuple):
    role: Role
    mode: str = "auto"


@dataclass
class Record:
    role: int
    mode: str
    ifindex: int = 0  # of the link that we changed
    own_qdisc: bool = False
    own_allmulti: bool = False


class Port(NamedTuple):
    link: Link
    role: Role
    mode: str  # of the XDP program as it is attached: native, generic or none
    mode_reason: str
    transmits: bool

    def slow_reason(self, neighbors: int = 1) -> str:
        """Why copies to this port take the tc path. Empty if native XDP makes them."""
        if self.role != Role.HOST and self.link.mtu > NATIVE_MTU:
            return f"jumbo MTU {self.link.mtu}: XDP cannot clone a frame beyond one page"
        if self.role != Role.HOST and self.mode != "native":
            return f"XDP mode is {self.mode}"
        if neighbors > 1:
            return f"{neighbors} neighbours share this LAN port"
        if not self.transmits:
            hint = ": its veth peer has neither native XDP nor GRO" if self.link.kind == "veth" else ""
            return f"the port cannot transmit XDP frames{hint}"
        return ""


class Ports:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._file = Path(runtime.path("ports.json"))
        self._records = self._read_records()
        self._hooked: dict[str, tuple[object, ...]] = {}  # what each port looked like once we had hooked it
        self._reasons: dict[str, str] = {}
        self.failures: dict[str, str] = {}

    def names(self) -> set[str]:
        return set(self._records)

    def core_modes(self) -> dict[str, str]:
        """The core ports that an earlier agent left, with the mode that was asked for."""
        return {name: record.mode for name, record in self._records.items() if record.role == Role.CORE}

    def check(self, name: str, must_exist: bool) -> None:
        """Raises the error that attaching would, before anything is changed."""
        link = self._links.named(name)
        if link is None and must_exist:
            names = sorted(each.name for each in self._links.by_index.values() if each.mac and "bier0" not in each.name)
            raise BierctlError(f"no interface {name!r} in this network namespace; name one of: {', '.join(names[:20])}")
        if link and not link.mac:
            raise BierctlError(f"{name} is not an Ethernet interface; name one that is")
        if link:
            hooks.refuse_foreign_xdp(link)

    def hook(self, wishes: Mapping[str, Wish], programs: Mapping[str, Program]) -> None:
        """A port that cannot be hooked ends up in `failures`, and the others go ahead."""
        self.release([name for name in self._records if name not in wishes])
        self.failures = {name: failure for name, failure in self.failures.items() if name in wishes}
        for name, wish in wishes.items():
            link = self._links.named(name)
            if self._hooked.get(name) == (fingerprint := (wish, programs["bierctl_core"].id, *_essentials(link))):
                continue
            self.failures.pop(name, None)
            try:
                self._hook(name, wish, link, programs)
            except BierctlError as error:
                self.failures[name] = str(error)
            self._hooked[name] = (*fingerprint[:2], *_essentials(self._links.named(name)))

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
                mode = "native" if link.native_xdp else "generic"
                if name in self.failures or not (link.native_xdp or link.generic_xdp):
                    mode = "none"
                ports.append(Port(link, wish.role, mode, self._reasons.get(name, ""), transmitters.can_transmit(link)))
        return ports

    def release(self, names: list[str]) -> None:
        for name in names:
            self._restore(self._records[name])
            del self._records[name]
            self._hooked.pop(name, None)
            self._save()

    def release_all(self) -> None:
        self.release(list(self._records))
        host.remove(self._links)

    def _hook(self, name: str, wish: Wish, link: Link | None, programs: Mapping[str, Program]) -> None:
        record = self._records.get(name)
        if record and (record.role != wish.role or record.ifindex != (link.ifindex if link else 0)):
            self.release([name])  # it was renamed, replaced, or has another job now
            link = self._links.named(name)
        record = self._records.setdefault(name, Record(wish.role, wish.mode))
        record.mode = wish.mode
        if link is None or not link.mac:
            self._save()
            return
        record.ifindex = link.ifindex
        record.own_qdisc |= not hooks.has_qdisc(self._links, link)
        wants_allmulti = wish.role == Role.EDGE and not link.flags & IFF_ALLMULTI  # a NIC filters multicast MACs
        record.own_allmulti |= wants_allmulti
        self._save()

        job = "core" if wish.role in (Role.CORE, Role.ORIGIN) else "edge"
        if wants_allmulti:
            self._links.change(link, flags=IFF_ALLMULTI, change=IFF_ALLMULTI)
        hooks.attach_tc(self._links, link, programs[f"bierctl_tc_{job}"])
        if wish.role == Role.HOST:
            hooks.attach_tc(self._links, link, programs["bierctl_probe"], hooks.EGRESS)
        self._reasons[name] = hooks.attach_xdp(self._links, link, programs[f"bierctl_{job}"], wish.mode)

    def _restore(self, record: Record) -> None:
        if link := self._links.by_index.get(record.ifindex):
            hooks.detach_xdp(self._links, link)
            hooks.detach_tc(self._links, link, record.own_qdisc)
            if record.own_allmulti:
                self._links.change(link, flags=0, change=IFF_ALLMULTI)

    def _read_records(self) -> dict[str, Record]:
        """The file's, and any port that carries our program without being in it."""
        try:
            records = {name: Record(**fields) for name, fields in json.loads(self._file.read_text()).items()}
        except (OSError, ValueError, TypeError):
            records = {}
        known = {record.ifindex for record in records.values()}
        for link in self._links.by_index.values():
            program = hooks.attached_xdp(link)
            if program and hooks.is_ours(program) and link.ifindex not in known:
                role = {host.HOST_PORT: Role.ORIGIN, host.FORWARDER_PORT: Role.HOST}.get(link.name)
                role = role or (Role.CORE if program.name == "bierctl_core" else Role.EDGE)
                records[link.name] = Record(role, "auto", link.ifindex)
        return records

    def _save(self) -> None:
        runtime.make_directory(str(self._file.parent))
        draft = self._file.with_suffix(".new")
        draft.write_text(json.dumps({name: asdict(record) for name, record in self._records.items()}))
        os.replace(draft, self._file)


def _essentials(link: Link | None) -> tuple[int, ...]:
    return (link.ifindex, link.mtu, link.native_xdp, link.generic_xdp) if link else ()


def require_core_ports(names: Iterable[str], core: Collection[str]) -> None:
    for name in names:
        if name not in core:
            raise BierctlError(f"{name!r} is not a core port; those attached are: {', '.join(core) or 'none'}")
