"""The MAC addresses of the next hops.

BIER frames bypass the IP stack, so nothing else makes the kernel resolve these neighbours or keep
them fresh. The last address known is kept while an entry is flushed or being probed again: whether
a neighbour is alive is for the routing protocol to say.
"""

from collections.abc import Collection

from bierctl.domain.bift import NextHop
from bierctl.kernel.links import Links


class Neighbors:
    def __init__(self, links: Links) -> None:
        self._links = links
        self.macs: dict[NextHop, bytes] = {}
        self.states: dict[NextHop, str] = {}

    def track(self, hops: Collection[NextHop], dormant: Collection[NextHop] = ()) -> None:
        """Of the dormant ones, whose port is down, only the last address is kept."""
        for hop in self.states.keys() - hops:
            del self.states[hop]
        for hop in self.macs.keys() - hops - set(dormant):
            del self.macs[hop]
        for hop in hops:
            if hop not in self.states:
                self._read(hop)

    def refresh(self, hops: Collection[NextHop]) -> None:
        for hop in self.states.keys() & hops:
            self._read(hop)

    def _read(self, hop: NextHop) -> None:
        self.states[hop], mac = self._links.neighbor(hop)
        if mac:
            self.macs[hop] = mac
        if self.states[hop] in ("none", "stale", "failed"):
            self._links.solicit(hop)
