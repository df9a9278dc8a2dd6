"""Makes the links, addresses and routes of a planned topology, inside its namespaces."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ipaddress import ip_interface
from itertools import count
from pathlib import Path
from socket import AF_INET, AF_INET6, if_nametoindex
from typing import Any

from bierctl.domain.model import Domain
from bierctl.kernel import ethtool
from bierctl.kernel.links import explained, open_netlink
from bierctl.lab import namespaces
from bierctl.lab.topology import SWITCH, End, Topology, machines
from bierctl.wire.tlv import Address

_ROUTE_METRIC = 100  # above a routing daemon's and a fault's, so that either overrides it
_ON_LINK = 4
_MAIN_TABLE = 254
_FAMILIES = {4: AF_INET, 6: AF_INET6}
_EVERYTHING = {4: "0.0.0.0/0", 6: "::/0"}
_EVERYWHERE = {"ipv4/conf/{}/rp_filter": 0, "ipv6/conf/{}/accept_dad": 0, "ipv6/conf/{}/router_solicitations": 0}
_ON_ROUTERS = {"ipv4/conf/{}/forwarding": 1, "ipv6/conf/{}/forwarding": 1, "ipv6/conf/{}/keep_addr_on_down": 1}


@contextmanager
def netlink_in(topology: Topology, node: str) -> Iterator[Any]:
    with namespaces.entered(topology.namespaces[node]), explained(f"set up {node}"), open_netlink() as netlink:
        yield netlink


def wire(topology: Topology, domain: Domain, mtu: int, edge_mtu: int | None = None) -> None:
    in_cloud = machines(domain)
    for node in topology.namespaces:
        with netlink_in(topology, node) as netlink:
            _tune(_EVERYWHERE | (_ON_ROUTERS if node in domain.routers or node in domain.lab_ip_routers else {}))
            netlink.link("set", index=1, state="up")
            if (router := domain.routers.get(node)) and node not in in_cloud:
                netlink.addr("add", index=1, address=str(router.prefix), prefixlen=router.prefix.max_prefixlen)

    # The kernel reports a lost carrier at once only if the two ends of a veth differ in index.
    ifindexes = count(1000, 200)
    for number, segment in enumerate(topology.segments):
        size = edge_mtu if segment.edge and edge_mtu else mtu
        if len(segment.ends) == 2:
            _veth(topology, segment.ends[0], segment.ends[1], size, ifindexes)
            continue
        legs = [End(SWITCH, topology.leg(end) or "", "", []) for end in segment.ends]
        for end, leg in zip(segment.ends, legs, strict=True):
            _veth(topology, end, leg, size, ifindexes)
        with netlink_in(topology, SWITCH) as netlink:
            netlink.link("add", ifname=f"lan{number}", index=(bridge := next(ifindexes)), kind="bridge")
            for leg in legs:
                netlink.link("set", index=if_nametoindex(leg.port), master=bridge, state="up")
                _accept_xdp_frames(leg.port)
            netlink.link("set", index=bridge, state="up")

    for node in topology.namespaces:
        with netlink_in(topology, node) as netlink:
            for end in (end for segment in topology.segments for end in segment.ends if end.node == node):
                for address in map(ip_interface, end.addresses):
                    netlink.addr(
                        "add",
                        index=if_nametoindex(end.port),
                        address=str(address.ip),
                        prefixlen=address.network.prefixlen,
                    )
                netlink.link("set", index=if_nametoindex(end.port), state="up")
                if node in domain.lab_ip_routers:
                    _accept_xdp_frames(end.port)
            if node in domain.lab_ip_routers:
                _refuse_unknown_sources(netlink, topology, domain, node)
    _connect_hosts(topology, domain)


def install_routes(topology: Topology, domain: Domain) -> None:
    """Shortest paths by hop count, with all of equal cost."""
    distances, in_cloud = topology.distances(), machines(domain)
    for name, reachable in distances.items():
        adjacencies = topology.adjacencies(name)
        with netlink_in(topology, name) as netlink:
            if name in in_cloud:
                ((near, gateway),) = adjacencies
                for version in (ip_interface(address).version for address in near.addresses):
                    way = {"gateway": gateway.address(version), "oif": if_nametoindex(near.port), "flags": _ON_LINK}
                    netlink.route("add", dst=_EVERYTHING[version], priority=_ROUTE_METRIC, **way)
                continue
            for target in (reachable.keys() & domain.routers.keys()) - {name}:
                ways = [(near, far) for near, far in adjacencies if distances[far.node][target] < reachable[target]]
                us, theirs = domain.routers.get(name), domain.routers[target].prefix
                # Only the prefixes are routed, so only they will do as a source.
                source = {"prefsrc": str(us.prefix)} if us and us.prefix.version == theirs.version else {}
                add_route(netlink, theirs, ways, priority=_ROUTE_METRIC, **source)


def add_route(netlink: Any, prefix: Address, ways: list[tuple[End, End]], **more: object) -> None:
    hops = [{"gateway": far.address(prefix.version), "oif": if_nametoindex(near.port)} for near, far in ways]
    for hop in (hop for hop in hops if hop["gateway"] == str(prefix)):
        del hop["gateway"]  # a machine whose prefix is its port's address
    how = {"multipath": hops} if len(hops) > 1 else hops[0] if hops else {"type": "unreachable"}
    netlink.route("replace", dst=f"{prefix}/{prefix.max_prefixlen}", **how, **more)


def _accept_xdp_frames(port: str) -> None:
    """A veth takes them only with GRO or an XDP program. The port must be up, or its peer is not told."""
    ethtool.set_gro(port, True)


def _refuse_unknown_sources(netlink: Any, topology: Topology, domain: Domain, ip_router: str) -> None:
    """As a cloud does, it forwards from a port only what bears the address of a router behind that port."""
    core = [end for segment in topology.segments if not segment.edge for end in segment.ends]
    for near in (end for end in core if end.node == ip_router):
        behind = topology.behind(near)
        known = {ip_interface(address).ip for end in core if end.node in behind for address in end.addresses}
        known |= {domain.routers[name].prefix for name in behind if name in domain.routers}
        for address in known:
            source = {"family": _FAMILIES[address.version], "src": str(address), "src_len": address.max_prefixlen}
            netlink.rule("add", priority=100, iifname=near.port, table=_MAIN_TABLE, **source)
        for family in {_FAMILIES[ip_interface(address).version] for address in near.addresses}:
            netlink.rule("add", priority=200, iifname=near.port, family=family, action="blackhole")


def _tune(settings: dict[str, int]) -> None:
    for name, value in settings.items():
        for scope in ("all", "default"):
            with suppress(FileNotFoundError):  # a kernel without IPv6
                Path("/proc/sys/net", name.format(scope)).write_text(str(value))


def _veth(topology: Topology, near: End, far: End, mtu: int, ifindexes: Iterator[int]) -> None:
    def settings(end: End) -> dict[str, object]:
        return {"ifname": end.port, "mtu": mtu} | ({"address": end.mac} if end.mac else {})

    far_namespace = os.open(namespaces.path_of(topology.namespaces[far.node]), os.O_RDONLY)
    try:
        with netlink_in(topology, near.node) as netlink:
            peer = settings(far) | {"net_ns_fd": far_namespace}
            netlink.link("add", kind="veth", index=next(ifindexes), peer=peer, **settings(near))
    finally:
        os.close(far_namespace)


def _connect_hosts(topology: Topology, domain: Domain) -> None:
    """Hosts get a default route, and the one behind a BFIR's first edge port the sources of its flows."""
    for gateway, host in (segment.ends for segment in topology.segments if segment.edge):
        is_first = gateway.port == domain.routers[gateway.node].edge[0]
        sources = {flow.source for flow in domain.flows.values() if is_first and flow.bfir == gateway.node}
        with netlink_in(topology, host.node) as netlink:
            for version, everything in _EVERYTHING.items():
                netlink.route("add", dst=everything, gateway=gateway.address(version))
            for source in filter(None, sources):
                if source not in domain.owners:
                    netlink.addr(
                        "replace", index=if_nametoindex(host.port), address=str(source), prefixlen=source.max_prefixlen
                    )
