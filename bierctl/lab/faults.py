"""Breaks a lab router for real, in its routes, links or kernel maps, and heals it again.

Nothing here talks to the agent that will trace. Defaults are chosen so that a plain trace from the
first BFER of the domain file runs into the fault.
"""

import json
import time
from collections.abc import Callable

from bierctl.domain.model import Router
from bierctl.domain.targets import resolve_target
from bierctl.errors import BierctlError
from bierctl.kernel import hooks, layout
from bierctl.kernel.compiler import BPF_SOURCES, ProgramKind, compile_programs
from bierctl.kernel.links import Links
from bierctl.lab import namespaces, wires, wiring
from bierctl.lab.lab import Lab
from bierctl.lab.sabotage import LiveTables, misaddress
from bierctl.lab.topology import End
from bierctl.oam.diagnosis import Kind, listed
from bierctl.wire.bitstring import BitString

_ROUTE_PROTOCOL = 180  # marks the routes that `heal` removes
_SECONDS_FOR_THE_AGENT = 5
_WITH_TUNNELS = (Kind.BLACK_HOLE, Kind.WRONG_LABEL, Kind.WRONG_MASK)
Way = tuple[End, End]


def cause(lab: Lab, kind: Kind, router_word: str, argument: str | None) -> str:
    """Returns what was done, as a sentence."""
    name = lab.node(router_word)
    if name not in lab.domain.routers:
        what = "knows no BIER" if name in lab.domain.lab_ip_routers else "is a host"
        raise BierctlError(f"{name} {what}; name a BIER router")
    with namespaces.entered(lab.topology.namespaces[name]):
        site = _Site(lab, lab.domain.routers[name], argument)
        if site.has_tunnels and kind not in _WITH_TUNNELS:
            kinds = ", ".join([*_WITH_TUNNELS, "lossy"])
            raise BierctlError(f"{name} has tunnels, where the lab can cause only {kinds} and mtu")
        marker = lab.directory / f"fault-{list(lab.topology.namespaces).index(name)}"
        was_healthy = not marker.exists()
        marker.touch()
        try:
            done = _FAULTS[kind](site)
        except BierctlError:
            if was_healthy and not site.rerouted:
                marker.unlink()
            raise
    if not lab.domain.tunnels.enabled and not site.lies_behind(site.behind()[0]):
        done += f" Seen from {site.head.name}, no BFER lies behind {name}; trace from elsewhere."
    return done


def heal(lab: Lab) -> list[str]:
    """Returns the routers that had a fault."""
    healed = [each["from"] for each in wires.mend(lab)]
    for number, name in enumerate(lab.topology.namespaces):
        if (marker := lab.directory / f"fault-{number}").exists():
            with wiring.netlink_in(lab.topology, name) as netlink:
                for route in list(netlink.route("dump", proto=_ROUTE_PROTOCOL)):
                    destination = f"{route.get('dst')}/{route['dst_len']}"
                    netlink.route("del", dst=destination, proto=_ROUTE_PROTOCOL, priority=1, type=route["type"])
                links = Links()
                for link in filter(None, map(links.named, lab.topology.core_ports(name))):
                    hooks.detach_tc(links, link, own_qdisc=False, parent=hooks.EGRESS)
            lab.bierctl(name, "reload")  # which writes all the maps again
            marker.unlink()
            healed.append(name)
    return list(dict.fromkeys(healed))


def _tunnels(lab: Lab, router: str) -> list[Way]:
    """The far end of each has the neighbour's prefix, and no port or MAC address."""
    ports = {near.port: near for near, _ in lab.topology.adjacencies(router)}
    return [
        (ports[each["interface"]], End(each["router"], "", "", [each["tunnel"]]))
        for each in json.loads(lab.bierctl(router, "show", "neighbors", "--json"))["neighbors"]
        if each.get("tunnel") and each["interface"] in ports and each["router"] in lab.topology.namespaces
    ]


class _Site:
    """A router, and what the fault's argument means there."""

    def __init__(self, lab: Lab, router: Router, argument: str | None) -> None:
        self.router, self.argument, self._domain = router, argument, lab.domain
        self.ways = lab.topology.adjacencies(router.name)
        self.links = Links()
        self.tables = LiveTables(self.links, lab.domain, router, self.ways[0][0].port)
        tunnels = _tunnels(lab, router.name) if lab.domain.tunnels.enabled else []
        self.has_tunnels = bool(tunnels)
        self.ways = tunnels + [way for way in self.ways if way[1].node in lab.domain.routers or not tunnels]
        self.distances = lab.topology.distances()
        self.bfers = [r for r in lab.domain.routers.values() if r.bfr_ids and r.name in self.distances[router.name]]
        if not [bfer for bfer in self.bfers if bfer is not router]:
            raise BierctlError(f"{router.name} has no path to any other BFER, so there is nothing to break")
        self.head = self.bfers[0]
        self.rerouted = False

    def bfer(self) -> Router:
        """The one named, else the farthest of those behind this router."""
        if self.argument is not None:
            sub_domain = self._domain.default_sub_domain(self.head)
            found = self._domain.bfers[sub_domain][resolve_target(self._domain, sub_domain, self.argument, None)[0]]
            if found is self.router or found not in self.bfers:
                raise BierctlError(f"name a BFER of the lab other than {self.router.name}")
            return found
        return self.behind()[0]

    def lies_behind(self, bfer: Router) -> bool:
        from_head, from_here = self.distances[self.head.name], self.distances[self.router.name]
        return from_head[bfer.name] == from_head[self.router.name] + from_here[bfer.name]

    def behind(self) -> list[Router]:
        def rank(bfer: Router) -> tuple[bool, int]:
            return not self.lies_behind(bfer), -self.distances[self.router.name][bfer.name]

        return sorted((bfer for bfer in self.bfers if bfer is not self.router), key=rank)

    def bit(self, bfer: Router) -> BitString:
        shared = [id_ for id_ in bfer.bfr_ids if id_ in self.head.bfr_ids]
        sub_domain = (shared or list(bfer.bfr_ids))[0]
        return self._domain.sub_domains[sub_domain].split([bfer.bfr_ids[sub_domain]])[0]

    def way_to(self, bfer: Router) -> Way:
        slot = self.tables.slot_towards(self.bit(bfer))
        for way in self.ways:
            if slot is not None and self.tables.slot_of(way[1]) == slot:
                return way
        raise BierctlError(f"{self.router.name} has no route to {bfer.name}; `bierctl lab heal` first")

    def link(self) -> Way:
        """To the neighbour named, else towards the BFER."""
        named = [way for way in self.ways if way[1].node.casefold() == (self.argument or "").casefold()]
        return named[0] if named else self.way_to(self.bfer())

    def way_back(self, bfer: Router) -> Way | None:
        """To a neighbour that is farther from the BFER than we are, and preferably nearer to the head."""
        ours = self.distances[self.router.name][bfer.name]
        farther = [way for way in self.ways if self.distances[way[1].node][bfer.name] > ours]
        return min(farther, key=lambda way: self.distances[self.head.name][way[1].node], default=None)

    def slot(self, way: Way) -> int:
        if (slot := self.tables.slot_of(way[1])) is None:
            raise BierctlError(f"{self.router.name} sends nothing to {way[1].node}, as no BFER lies that way")
        return slot

    def reroute(self, bfer: Router, ways: list[Way]) -> None:
        wiring.add_route(self.links.netlink, bfer.prefix, ways, priority=1, proto=_ROUTE_PROTOCOL)
        self.rerouted = True
        give_up = time.monotonic() + _SECONDS_FOR_THE_AGENT

        def followed() -> bool:
            slot = self.tables.slot_towards(self.bit(bfer))
            return slot is not None and slot == self.tables.slot_of(ways[0][1]) if ways else slot is None

        while not followed():
            if time.monotonic() > give_up:
                raise BierctlError(f"the route was changed, but the agent of {self.router.name} has not followed it")
            time.sleep(0.01)


def _missing_route(site: _Site) -> str:
    site.reroute(bfer := site.bfer(), [])
    return f"{site.router.name} has lost its route to {bfer.name}."


def _loop(site: _Site) -> str:
    bfer = site.bfer()
    if (way := site.way_back(bfer)) is None:
        raise BierctlError(
            f"no neighbour of {site.router.name} would send {bfer.name}'s packets back; name another BFER"
        )
    site.reroute(bfer, [way])
    return f"{site.router.name} now routes {bfer.name} back to {way[1].node}."


def _black_hole(site: _Site) -> str:
    if site.argument is not None:
        ways = [site.link()]
    else:
        from_head = site.distances[site.head.name]
        used = [way for way in site.ways if site.tables.slot_of(way[1]) is not None]
        ways = [way for way in used if from_head[way[1].node] >= from_head[site.router.name]] or used
    for way in ways:
        site.tables.change_neighbor(site.slot(way), misaddress)
    return (
        f"{site.router.name} now sends BIER for {listed(far.node for _, far in ways)} to a MAC address that nobody has."
    )


def _ecmp_member(site: _Site) -> str:
    def members(bfer: Router) -> list[Way]:
        ours = site.distances[site.router.name][bfer.name]
        return [way for way in site.ways if site.distances[way[1].node][bfer.name] < ours]

    balanced = [bfer for bfer in site.behind() if len(members(bfer)) > 1]
    way = site.link() if site.argument is not None else site.way_to(balanced[0]) if balanced else None
    if way is None or not any(way in members(bfer) for bfer in balanced):
        raise BierctlError(f"{site.router.name} has no such equal-cost paths; name a router where paths part")
    site.tables.change_neighbor(site.slot(way), misaddress)
    return f"{site.router.name} now loses what it sends to {way[1].node}, one of its equal-cost next hops."


def _wrong_label(site: _Site) -> str:
    def shift(neighbor: layout.Neighbor) -> None:
        neighbor.label_bases[:] = [base + 1 for base in neighbor.label_bases]

    site.tables.change_neighbor(site.slot(way := site.link()), shift)
    return f"{site.router.name} now sends {way[1].node} labels that are one too high."


def _wrong_mask(site: _Site) -> str:
    bfer = site.bfer()
    right = site.way_to(bfer)
    others = [way for way in (site.way_back(bfer), *site.ways) if way and way[1].node != right[1].node]
    wrong = next((way for way in others if site.tables.slot_of(way[1]) is not None), None)
    site.tables.move_bit(site.bit(bfer), wrong and site.slot(wrong))
    where = f"the F-BM of {wrong[1].node}" if wrong else "no F-BM"
    return f"The kernel of {site.router.name} now has the bit of {bfer.name} in {where}, and its agent does not know."


def _duplicate(site: _Site) -> str:
    near, far = site.link()
    (program,) = compile_programs((BPF_SOURCES / "lab.c").read_text(), {"bierctl_double": ProgramKind.TC}).values()
    for link in filter(None, [site.links.named(near.port)]):
        hooks.attach_tc(site.links, link, program, hooks.EGRESS)
    site.tables.send_through_tc()  # frames of native XDP never meet a tc filter
    return f"The link from {site.router.name} to {far.node} now delivers every BIER frame twice."


_FAULTS: dict[Kind, Callable[[_Site], str]] = {
    Kind.MISSING_ROUTE: _missing_route,
    Kind.BLACK_HOLE: _black_hole,
    Kind.WRONG_LABEL: _wrong_label,
    Kind.WRONG_MASK: _wrong_mask,
    Kind.DUPLICATE: _duplicate,
    Kind.LOOP: _loop,
    Kind.ECMP_MEMBER: _ecmp_member,
}
