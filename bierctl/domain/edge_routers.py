"""The other routers of the domain that have an address on one of our edge links."""

from ipaddress import IPv4Network, IPv6Network

from bierctl.domain.bift import NextHop
from bierctl.domain.model import Domain, Router

_MOST_HOPS = 64


class EdgeRouters:
    """Only a router that has changed is looked at again, as each advertisement makes a new domain."""

    def __init__(self) -> None:
        self.hops: list[NextHop] = []
        self._domain: Domain | None = None
        self._networks: list[tuple[int, IPv4Network | IPv6Network]] = []
        self._elsewhere: dict[str, Router] = {}

    def find(self, domain: Domain, us: Router, networks: list[tuple[int, IPv4Network | IPv6Network]]) -> list[NextHop]:
        """`networks` are those of our edge ports, each with its ifindex."""
        if networks != self._networks or len(self._elsewhere) > 2 * len(domain.routers):
            self._networks, self._domain, self._elsewhere = networks, None, {}
        if domain is not self._domain:
            self._domain, self.hops = domain, []
            for name, other in domain.routers.items() if networks else ():
                if other.edge and self._elsewhere.get(name) is not other and name != us.name:
                    hops = [NextHop(index, each) for each in other.addresses for index, net in networks if each in net]
                    self.hops += hops
                    if not hops:
                        self._elsewhere[name] = other
            del self.hops[_MOST_HOPS:]
        return self.hops
