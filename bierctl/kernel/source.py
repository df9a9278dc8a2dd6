"""Writes layout.h: the shared layouts, and what the program is specialised for."""

import ctypes
import re
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from bierctl.domain import ecmp, limits
from bierctl.domain.bift import TUNNEL_OVERHEAD
from bierctl.domain.model import Domain, Router
from bierctl.kernel import layout
from bierctl.wire import bier
from bierctl.wire.echo import MessageType


class LabelRange(NamedTuple):
    """One sub-domain as the program has it compiled in. When these change, it is compiled again."""

    sub_domain: int
    mpls: bool
    base: int
    sets: int
    bsl: int


def label_ranges(domain: Domain, router: Router) -> tuple[LabelRange, ...]:
    return tuple(
        LabelRange(s.id, s.mpls, router.label_base(s), domain.sets_to_expect(router, s.id), s.bsl)
        for s in domain.sub_domains.values()
    )


class Shape(NamedTuple):
    """What else is compiled in."""

    room: int = layout.FEW_NEIGHBORS  # for neighbours
    tunnel_version: int = 0  # of IP; 0 without tunnels
    tunnel_port: int = 0


def shape_of(domain: Domain, router: Router, neighbors: int) -> Shape:
    room = layout.FEW_NEIGHBORS if neighbors <= layout.FEW_NEIGHBORS else layout.NEIGHBOR_SLOTS
    return Shape(room, router.prefix.version, domain.tunnels.port) if domain.tunnels.enabled else Shape(room)


def native_sets(ranges: tuple[LabelRange, ...]) -> int:
    """The most sets that a flow may span for XDP to copy it."""
    return min(layout.MAX_NATIVE_SETS, max(each.sets for each in ranges))


def layout_header(ranges: tuple[LabelRange, ...], map_fds: Mapping[str, int], shape: Shape | None = None) -> str:
    shape = shape or Shape()
    constants: dict[str, int] = {"BUCKETS": ecmp.BUCKETS, "MIX_A": ecmp.MIX_A, "MIX_B": ecmp.MIX_B}
    constants |= {name.upper(): value for name, value in shape._asdict().items()}
    constants |= {"NATIVE_SETS": native_sets(ranges), "OUTER": TUNNEL_OVERHEAD.get(shape.tunnel_version, 0)}
    constants |= {f"WAY_{name}": way for name, way in layout.Way.__members__.items()}
    for module in (limits, bier, layout):
        constants |= {name: value for name, value in vars(module).items() if name.isupper() and type(value) is int}
    constants |= {f"PROTO_{proto.name}": proto for proto in bier.Proto}
    constants |= {f"ECHO_{kind.name}": kind for kind in MessageType}
    constants |= {f"MAP_{name.upper()}": fd for name, fd in map_fds.items()}
    lengths = sorted({each.bsl for each in ranges})
    constants["LONGEST_WORDS"] = lengths[-1] // 64
    if len(lengths) == 1:
        constants["ONLY_WORDS"] = lengths[0] // 64

    sub_domains = (f"X({i}, {r.mpls:d}, {r.base}u, {r.sets}u, {r.bsl // 64})" for i, r in enumerate(ranges))
    lines = [
        "#pragma once",
        *(f"#define {name} {value:d}u" for name, value in constants.items()),
        "#define FOR_EACH_SUB_DOMAIN(X) " + " ".join(sub_domains),
        "#define FOR_EACH_BSL(X) " + " ".join(f"X({bsl // 64}, MAP_BIFTS_{bsl})" for bsl in lengths),
        _enum("drop", layout.Drop),
        _enum("punt", layout.PuntReason, "punt_reason"),
        _enum("rate", layout.Rate),
        _enum("role", layout.Role),
        _enum("notice", layout.NoticeKind, "notice_kind"),
        _enum("peer", layout.Peer),
        *(line for structure in layout.STRUCTURES for line in _struct(structure)),
    ]
    return "\n".join(lines) + "\n"


def _enum(prefix: str, members: type[IntEnum], tag: str = "") -> str:
    names = [f"{prefix.upper()}_{member.name} = {member:d}" for member in members]
    return f"enum {tag or prefix} {{ {', '.join(names)}, {prefix.upper()}_COUNT }};"


def _c_type(kind: Any) -> str:
    if issubclass(kind, ctypes.Structure):
        return "struct " + re.sub(r"(?<=[a-z])(?=[A-Z])", "_", kind.__name__).lower()
    return f"u{8 * ctypes.sizeof(kind)}"


def _struct(structure: Any) -> Iterator[str]:
    yield f"{_c_type(structure)} {{"
    for name, kind in structure._fields_:
        is_array = issubclass(kind, ctypes.Array)
        yield f"\t{_c_type(kind._type_)} {name}[{kind._length_}];" if is_array else f"\t{_c_type(kind)} {name};"
    yield "};"
    yield f'_Static_assert(sizeof({_c_type(structure)}) == {ctypes.sizeof(structure)}, "C and Python disagree");'
