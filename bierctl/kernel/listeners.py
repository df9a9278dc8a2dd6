"""The ports that get a decapsulated packet of a group under [joins]. Any thread may call; nothing waits."""

from collections.abc import Collection, Mapping

from bierctl.domain.model import Channel


class ListenerTable:
    def update(self, changes: Mapping[Channel, Collection[str] | None]) -> None:
        """Names of edge ports, or bier0. (S,G) hides (*,G), even with no port; None removes the entry."""
        raise NotImplementedError

    def stand_by(self, ports: Collection[str]) -> None:
        """On these edge ports, and no others, another router imposes the learned flows."""
        raise NotImplementedError
