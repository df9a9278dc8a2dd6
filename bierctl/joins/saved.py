"""What an agent leaves for the next, as lines of text by key, so that a restart loses no packet.

port NAME GROUP         include SOURCE... | exclude SOURCE...
bfer SD BFR-ID GROUP    the same
role NAME               forwarder | standby BFR-ID PORT
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from bierctl.joins.election import PeerId
from bierctl.joins.filters import NOTHING, Filter
from bierctl.wire.bitstring import MAX_BFR_ID, BfrId


@dataclass
class Saved:
    ports: dict[tuple[str, bytes], Filter] = field(default_factory=dict)
    bfers: dict[tuple[int, BfrId, bytes], Filter] = field(default_factory=dict)
    roles: dict[str, PeerId | None] = field(default_factory=dict)  # the forwarder, or None for this router


def port_line(name: str, group: bytes, wanted: Filter) -> tuple[str, str | None]:
    return f"port {name} {group.hex()}", _filter_text(wanted)


def bfer_line(sub_domain: int, bfr_id: BfrId, group: bytes, wanted: Filter) -> tuple[str, str | None]:
    return f"bfer {sub_domain} {bfr_id} {group.hex()}", _filter_text(wanted)


def role_line(name: str, forwards: bool, other: PeerId | None) -> tuple[str, str | None]:
    """A port that is down or new, and knows of no other forwarder, has no role."""
    return f"role {name}", "standby {} {}".format(*other) if other else "forwarder" if forwards else None


def read_saved(lines: Mapping[str, str]) -> Saved:
    """A line that makes no sense is left out. The answers to our first queries make up for it."""
    saved = Saved()
    for key, value in lines.items():
        with suppress(ValueError):
            match key.split(), value.split():
                case ["port", name, group], words:
                    saved.ports[name, bytes.fromhex(group)] = _filter(group, words)
                case ["bfer", sub_domain, bfr_id, group], words:
                    saved.bfers[int(sub_domain), _bfr_id(bfr_id), bytes.fromhex(group)] = _filter(group, words)
                case ["role", name], ["forwarder"]:
                    saved.roles[name] = None
                case ["role", name], ["standby", bfr_id, port]:
                    saved.roles[name] = (_bfr_id(bfr_id), int(port))
    return saved


def _filter_text(wanted: Filter) -> str | None:
    mode = "exclude" if wanted.exclude else "include"
    return None if wanted == NOTHING else " ".join([mode, *sorted(source.hex() for source in wanted.sources)])


def _filter(group: str, words: list[str]) -> Filter:
    mode, *sources = words
    if mode not in ("include", "exclude") or {len(group), *map(len, sources)} not in ({8}, {32}):
        raise ValueError(words)
    return Filter(mode == "exclude", frozenset(map(bytes.fromhex, sources)))


def _bfr_id(word: str) -> BfrId:
    if not 1 <= (bfr_id := int(word)) <= MAX_BFR_ID:
        raise ValueError(word)
    return bfr_id
