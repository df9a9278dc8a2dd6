"""Wires that lose frames in one direction: at random, or above a size.

A tc filter (bpf/lab_wire.c) does the losing. It sits in the switch or in an IP router where the way
has one. Between two BIER routers it sits on the sender's port, which is put into tc mode meanwhile,
because frames of native XDP meet no filter. No agent knows of it, so it outlasts reloads and restarts.
"""

import errno
import json
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from itertools import count
from typing import Any, NamedTuple

from bierctl import runtime
from bierctl.errors import BierctlError
from bierctl.kernel import ethtool, hooks
from bierctl.kernel.bpf import Map, MapType, Program, u32
from bierctl.kernel.compiler import BPF_SOURCES, ProgramKind, compile_programs
from bierctl.kernel.links import Link, Links, explained, parse_mac
from bierctl.lab import namespaces
from bierctl.lab.lab import Lab
from bierctl.lab.topology import SWITCH, End
from bierctl.wire.tlv import Address

_FIRST_PRIORITY = 1000
_SOURCE_MAC, _ETHERTYPE = 6, 12
_ALL_PROTOCOLS = socket.htons(3)


class Flaw(NamedTuple):
    percent: float = 0
    data_only: bool = False
    mtu: int | None = None

    @property
    def kind(self) -> str:
        return "lossy" if self.mtu is None else "mtu"


@dataclass
class _Filter:
    kind: str
    router: str
    neighbor: str
    node: str  # where it sits
    port: str
    parent: int
    priority: int = 0
    program_id: int = 0
    left_xdp: bool = False  # the port was put into tc mode for it

    @property
    def way(self) -> tuple[str, str, str]:
        return self.kind, self.router, self.neighbor


def impair(lab: Lab, router_word: str, neighbor_word: str, flaw: Flaw) -> str:
    """Replaces a flaw of the same kind on the same way. Returns what was done, as a sentence."""
    router, neighbor = lab.node(router_word), lab.node(neighbor_word)
    neighbor, ways, is_tunnel = _ways(lab, router, neighbor)
    constants = {
        "LOSS_IN_2_TO_THE_32": f"{round(flaw.percent / 100 * 2**32)}ull",
        "DATA_ONLY": int(flaw.data_only),
        "REAL_MTU": f"{flaw.mtu or 2**32 - 1}u",
        "TUNNEL_PORT": lab.domain.tunnels.port,
    }
    ends = _between(*(lab.domain.routers[name].prefix for name in (router, neighbor))) if is_tunnel else {}

    with _recorded(lab) as filters:
        for near, far in ways:
            node, port, parent = _place(lab, near, far)
            program = _compile(constants, ends | ({_SOURCE_MAC: parse_mac(near.mac)} if node == SWITCH else {}))
            here = [each for each in filters if (each.node, each.port) == (node, port)]
            new = _Filter(flaw.kind, router, neighbor, node, port, parent)
            if old := next((each for each in here if each.way == new.way), None):
                new = old
            else:
                new.priority = next(n for n in count(_FIRST_PRIORITY) if all(each.priority != n for each in here))
                filters.append(new)
            _install(lab, new, program)

    way = f"The {'tunnel' if is_tunnel else 'link'} from {router} to {neighbor}"
    if flaw.mtu is not None:
        return f"{way} now loses every packet of more than {flaw.mtu} bytes, and nobody is told."
    return f"{way} now loses {flaw.percent:g}% of {'its BIER data' if flaw.data_only else 'everything'}, at random."


def mend(lab: Lab) -> list[dict[str, Any]]:
    """Removes every flaw, and returns how many frames each has seen and lost."""
    tallies: dict[tuple[str, str, str], dict[str, Any]] = {}
    with _recorded(lab) as filters:
        while filters:
            each = filters[0]
            passed, lost = _remove(lab, each)
            names = {"kind": each.kind, "from": each.router, "to": each.neighbor}
            tally = tallies.setdefault(each.way, {**names, "frames": 0, "lost": 0})
            tally["frames"] += passed + lost
            tally["lost"] += lost
            del filters[0]
    return list(tallies.values())


def _ways(lab: Lab, router: str, neighbor: str) -> tuple[str, list[tuple[End, End]], bool]:
    """The neighbour that is meant, the links by which packets leave for it, and whether they are tunnelled."""
    ways = lab.topology.adjacencies(router)
    if not ways or not lab.topology.adjacencies(neighbor):
        raise BierctlError(f"{neighbor if ways else router} is a host; name a router")
    if direct := [way for way in ways if way[1].node == neighbor]:
        return neighbor, direct, False
    if router in lab.domain.routers and neighbor in lab.domain.routers:
        entries = json.loads(lab.bierctl(router, "show", "bift", "--json"))["bift"]
        hops = [(entry, hop["router"]) for entry in entries for hop in entry["next_hops"]]
        if any(name == neighbor for _, name in hops):
            distances = lab.topology.distances()[neighbor]
            return neighbor, [way for way in ways if distances[way[1].node] < distances[router]], True
        for entry, name in hops:
            is_for_it = lab.domain.routers[neighbor].bfr_ids.get(entry["sub_domain"]) in entry["bfr_ids"]
            if is_for_it and name in lab.topology.namespaces:
                return _ways(lab, router, name)
    names = ", ".join(list(dict.fromkeys(far.node for _, far in ways))[:20])
    raise BierctlError(f"{router} has no link or tunnel to {neighbor}; its links lead to {names}")


def _place(lab: Lab, near: End, far: End) -> tuple[str, str, int]:
    if leg := lab.topology.leg(far):
        return SWITCH, leg, hooks.EGRESS
    if near.node in lab.domain.routers and far.node not in lab.domain.routers:
        return far.node, far.port, hooks.INGRESS
    return near.node, near.port, hooks.EGRESS


def _between(source: Address, destination: Address) -> dict[int, bytes]:
    """What a frame from one address to the other holds, by offset."""
    ethertype, offset = (0x0800, 26) if source.version == 4 else (0x86DD, 22)
    return {_ETHERTYPE: ethertype.to_bytes(2), offset: source.packed + destination.packed}


def _compile(constants: dict[str, object], way: dict[int, bytes]) -> Program:
    words = (f"X({at + i}, 0x{data[i : i + 2].hex()})" for at, data in way.items() for i in range(0, len(data), 2))
    fates = Map.create(MapType.ARRAY, "fates", 4, 8, 2)
    constants = constants | {"MAP_FATES": f"{fates.fd}u", "FOR_EACH_WORD_OF_THE_WAY(X)": " ".join(words)}
    header = "".join(f"#define {name} {value}\n" for name, value in constants.items())
    source = (BPF_SOURCES / "lab_wire.c").read_text()
    return compile_programs(source, {"lab_wire": ProgramKind.TC}, header, [fates.fd])["lab_wire"]


def _install(lab: Lab, where: _Filter, program: Program) -> None:
    with namespaces.entered(lab.topology.namespaces[where.node]), explained(f"add a filter to {where.port}"):
        links = Links()
        if (link := links.named(where.port)) is None:
            raise BierctlError(f"{where.node} has no port {where.port} any more")
        if hooks.is_ours(hooks.attached_xdp(link)) and link.native_xdp:
            ethtool.set_gro(link.name, True)  # so that the far end can go on sending XDP frames
            where.left_xdp = True
            lab.bierctl(where.node, "attach", "--mode", "tc", "--", where.port)
        if not hooks.has_qdisc(links, link):
            links.netlink.tc("add", "clsact", link.ifindex)
        _tc(links, "replace-filter", link, where, fd=program.fd, name=program.name, direct_action=True)
        where.program_id = program.id


def _remove(lab: Lab, where: _Filter) -> tuple[int, int]:
    """Returns how many frames passed, and how many were lost."""
    with namespaces.entered(lab.topology.namespaces[where.node]):
        links = Links()
        if (link := links.named(where.port)) is None:
            return 0, 0
        try:
            fates = Program.by_id(where.program_id).maps()["fates"]
        except FileNotFoundError:  # it was never installed, or has gone with its qdisc
            fates = None
        with explained(f"remove a filter from {where.port}", ignore=(errno.ENOENT, errno.EINVAL)):
            _tc(links, "del-filter", link, where)
        if where.left_xdp:
            lab.bierctl(where.node, "attach", "--mode", lab.mode_of(where.node, where.port), "--", where.port)
            ethtool.set_gro(where.port, False)
    passed, lost = (int.from_bytes((fates and fates.get(u32(fate))) or b"", sys.byteorder) for fate in (0, 1))
    return passed, lost


def _tc(links: Links, command: str, link: Link, where: _Filter, **more: object) -> None:
    info = where.priority << 16 | _ALL_PROTOCOLS
    links.netlink.tc(command, "bpf", link.ifindex, 1, parent=where.parent, info=info, **more)


@contextmanager
def _recorded(lab: Lab) -> Iterator[list[_Filter]]:
    """The filters that are in place. What is done to the list is saved, also after an error."""
    _ = lab.topology  # which raises unless a lab is up
    file = lab.directory / "wires.json"
    with runtime.exclusive(str(lab.directory)):
        filters = [_Filter(**each) for each in json.loads(file.read_text())] if file.exists() else []
        try:
            yield filters
        finally:
            file.write_text(json.dumps([asdict(each) for each in filters]))
