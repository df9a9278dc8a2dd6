"""Who wants which sources of a group. The members are ports on a BFER, and BFERs on a BFIR."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

Key: TypeAlias = tuple[bytes, bytes]  # source and group
ANY_SOURCE = b""


class Filter(NamedTuple):
    exclude: bool
    sources: frozenset[bytes] = frozenset()

    def within(self, most: int) -> "Filter":
        """One with at most so many sources that lets through all that this one does."""
        if len(self.sources) <= most:
            return self
        return Filter(True, frozenset(sorted(self.sources)[:most])) if self.exclude else EVERYTHING


NOTHING, EVERYTHING = Filter(False), Filter(True)


@dataclass(slots=True)
class _Group:
    excluding: int = 0  # the members in exclude mode
    naming: dict[bytes, int] = field(default_factory=dict)  # by source: the members whose filter lists it


class Audience:
    """Merges the members' filters into a mask for each (*,G) and (S,G), with bit n for member n.

    A change costs what it touches: the sources of one group, however many groups and members there are.
    """

    def __init__(self) -> None:
        self.masks: dict[Key, int] = {}
        self.changes: dict[Key, int | None] = {}  # for the owner to take
        self._filters: dict[tuple[int, bytes], Filter] = {}
        self._groups: dict[bytes, _Group] = {}

    def filter_of(self, member: int, group: bytes) -> Filter:
        return self._filters.get((member, group), NOTHING)

    def sources_of(self, group: bytes) -> list[bytes]:
        return list(state.naming) if (state := self._groups.get(group)) else []

    def merged(self, group: bytes) -> Filter:
        """RFC 3376 section 3.2."""
        if (state := self._groups.get(group)) is None:
            return NOTHING
        if not state.excluding:
            return Filter(False, frozenset(state.naming))
        return Filter(True, frozenset(source for source, named in state.naming.items() if named == state.excluding))

    def set(self, member: int, group: bytes, new: Filter) -> bool:
        """Whether that is a change."""
        old, bit = self.filter_of(member, group), 1 << member
        if new == old:
            return False
        if new == NOTHING:
            del self._filters[member, group]
        else:
            self._filters[member, group] = new
        state = self._groups.get(group) or self._groups.setdefault(group, _Group())
        touched = old.sources ^ new.sources
        for source in touched:
            if named := state.naming.pop(source, 0) ^ bit:
                state.naming[source] = named
        if old.exclude != new.exclude:
            state.excluding ^= bit
            touched = touched.union(state.naming)
            self._put((ANY_SOURCE, group), state.excluding or None)
        for source in touched:
            # A member wants a source if it excludes and does not list it, or includes and lists it.
            self._put((source, group), state.naming[source] ^ state.excluding if source in state.naming else None)
        if not state.excluding and not state.naming:
            del self._groups[group]
        return True

    def _put(self, key: Key, mask: int | None) -> None:
        if self.masks.get(key) == mask:
            return
        self.changes[key] = mask
        if mask is None:
            del self.masks[key]
        else:
            self.masks[key] = mask
