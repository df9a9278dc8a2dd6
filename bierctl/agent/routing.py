"""Follows the kernel's routes to the BFERs of one domain file."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable

from bierctl.domain.bift import Birt, NextHop
from bierctl.domain.model import Domain, Router
from bierctl.kernel import routes


class Routing:
    """The BIRT of one domain file, and which BFR-prefixes a route event can touch."""

    def __init__(self, domain: Domain, router: Router) -> None:
        self._domain = domain
        self.birt = Birt(domain)
        self.flows = [
            flow
            for flow in domain.flows.values()
            if flow.bfir == router.name or router.bfr_ids.get(flow.treatment.sub_domain) in flow.bfers
        ]
        self._groups = {flow.group.packed for flow in self.flows}
        # The route to a transit router matters only for telling whose a link-local address is.
        bfers = (
            other
            for other in domain.routers.values()
            if other is not router and (other.bfr_ids or any(address.is_link_local for address in other.addresses))
        )
        self._bfers = sorted(bfers, key=lambda bfer: (bfer.prefix.version, bfer.prefix.packed))
        self._keys = [(len(bfer.prefix.packed), int(bfer.prefix)) for bfer in self._bfers]

    def look_up_all(self) -> bool:
        return self._look_up(self._bfers)

    def look_up_within(self, networks: Iterable[tuple[bytes, int]]) -> bool:
        spans = []
        for address, length in networks:
            first = int.from_bytes(address)
            last = first | (1 << 8 * len(address) - length) - 1
            spans.append(
                (bisect_left(self._keys, (len(address), first)), bisect_right(self._keys, (len(address), last)))
            )
        return self._look_up([self._bfers[index] for index in {i for span in spans for i in range(*span)}])

    def is_any_group(self, networks: Iterable[tuple[bytes, int]]) -> bool:
        return any(address in self._groups for address, _ in networks)

    def owner(self, hop: NextHop) -> Router | None:
        """Of several routers with one link-local address, it is the only one whose own prefix lies that way."""
        owners = self._domain.owners.get(hop.address, [])
        if len(owners) > 1:
            owners = [owner for owner in owners if hop in self.birt.route(owner)]
        return owners[0] if len(owners) == 1 else None

    def _look_up(self, bfers: list[Router]) -> bool:
        """Whether any route changed."""
        found = routes.look_up([bfer.prefix for bfer in bfers]) if bfers else ()
        return sum(self.birt.set_route(bfer, paths) for bfer, paths in zip(bfers, found, strict=True)) > 0
