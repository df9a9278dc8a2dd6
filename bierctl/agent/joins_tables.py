"""One of the kernel's two tables for joins: writes what differs, and comes back to what did not fit."""

from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from bierctl.domain.model import Channel
from bierctl.errors import BierctlError
from bierctl.joins.filters import Key
from bierctl.joins.flows import channel_of

_V = TypeVar("_V")


class KernelTable(Generic[_V]):
    def __init__(self, write: Callable[[Mapping[Channel, _V | None]], None], refuse: Callable[[str], None]) -> None:
        self.wanted: dict[Key, _V] = {}
        self._write, self._refuse = write, refuse
        self._waiting: dict[Key, None] = {}  # for room, the oldest first

    def update(self, changes: Mapping[Key, _V | None]) -> None:
        """One at a time, so that a full table costs only the entry that does not fit. None removes an entry."""
        for key, value in changes.items():
            if self.wanted.get(key) == value:
                continue
            if value is None:
                del self.wanted[key]
            else:
                self.wanted[key] = value
            frees_room = value is None and key not in self._waiting
            self._try(key)
            if frees_room and self._waiting:
                self._try(next(iter(self._waiting)))

    def _try(self, key: Key) -> None:
        try:
            self._write({channel_of(key): self.wanted.get(key)})
            self._waiting.pop(key, None)
        except (BierctlError, OSError) as error:
            self._waiting[key] = None
            self._refuse(f"{channel_of(key).group}: {error}")
