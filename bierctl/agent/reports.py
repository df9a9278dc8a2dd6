"""What `status` and `show` say, as documents that the CLI prints as text or as JSON."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from bierctl.agent.switchboard import Switchboard
from bierctl.agent.view import View
from bierctl.domain.bift import Neighbor
from bierctl.domain.limits import MAX_NEIGHBORS
from bierctl.domain.model import Flow
from bierctl.domain.traffic import traffic_at
from bierctl.kernel import host
from bierctl.kernel.datapath import Numbering
from bierctl.kernel.layout import Drop, PuntReason, Role
from bierctl.kernel.ports import Port, port_warnings
from bierctl.oam.diagnosis import listed
from bierctl.wire.bitstring import BitString


def router(view: View) -> dict[str, Any]:
    me = view.config.router
    sub_domains = [
        {
            "id": each.id,
            "bsl": each.bsl,
            "encapsulation": "mpls" if each.mpls else "ethernet",
            "label_base": me.label_base(each),
            "sets": each.sets,
            "bfr_id": me.bfr_ids.get(each.id),
        }
        for each in view.config.domain.sub_domains.values()
    ]
    return {"name": me.name, "prefix": str(me.prefix), "sub_domains": sub_domains}


def ports(view: View) -> list[dict[str, Any]]:
    present = {port.link.name: port for port in view.ports}
    return [
        {"name": name, "role": wish.role.name.lower()} | _port(view, present.get(name))
        for name, wish in view.config.wishes().items()
        if wish.role in (Role.CORE, Role.EDGE)
    ]


def _port(view: View, port: Port | None) -> dict[str, Any]:
    if port is None:
        return {"state": "missing"} | dict.fromkeys(("mtu", "mode", "mode_reason", "copies", "copies_reason"))
    slow = port.slow_reason(view.forwarding.neighbors_on[port.link.ifindex])
    if not slow and port.link.ifindex in view.datapath.crowded_out:
        slow = "XDP has no room left to count the copies for this port, as so many have neighbours"
    return {
        "state": "up" if port.link.up else "down",
        "mtu": port.link.mtu,
        "mode": port.mode,
        "mode_reason": view.failures.get(port.link.name) or port.mode_reason or "the driver supports it",
        "copies": "tc" if slow else "xdp",
        "copies_reason": slow or None,
    }


def warnings(view: View) -> Iterator[str]:
    yield from view.config.domain.warnings
    for about in (_port_warnings, _neighbor_warnings, _route_warnings, _tunnel_warnings, _host_warnings):
        yield from about(view)


def _port_warnings(view: View) -> Iterator[str]:
    yield from view.failures.values()
    for port in ports(view):
        if port["state"] == "missing":
            yield f"{port['role']} port {port['name']} does not exist; it is attached when it appears"
    yield from port_warnings(view.ports)


def _neighbor_warnings(view: View) -> Iterator[str]:
    domain = view.config.domain
    silent = {}
    for neighbor in view.forwarding.neighbors.values():
        where = f"next hop {neighbor.hop.address} on {neighbor.interface.name}"
        if neighbor.router is None and neighbor.hop.address in domain.owners:
            yield f"{where} could be any of several routers, so it gets the default label base; make it unique"
        elif neighbor.router is None:
            yield f"{where} is no router's prefix or address, so it gets the default label base; add it to `addresses`"
        if neighbor.mac is None:
            silent[neighbor.hop.gateway] = f"{where} does not answer ARP or neighbour discovery"
    yield from silent.values()
    for hop in sorted(view.findings.not_bier, key=str)[:MAX_NEIGHBORS]:
        yield (
            f"next hop {domain.name_of(hop.address)} on {view.forwarding.interfaces[hop.ifindex].name} advertises no "
            "BIER label for the BFERs behind it; run BIER there, or tunnel past it with mode under [tunnels]"
        )
    if view.ignored_next_hops:
        limit = (
            f"a router may have only {len(view.forwarding.neighbors)} neighbours"
            + "; give BFERs a relay" * domain.tunnels.enabled
        )
        yield f"{view.ignored_next_hops} next hops are not used, as {limit}"


def _route_warnings(view: View) -> Iterator[str]:
    domain, me = view.config.domain, view.config.router
    for id_, sub_domain in domain.sub_domains.items():
        routed = [view.forwarding.bifts[id_, si].routed for si in range(sub_domain.sets)]
        lacking = [
            bfer.name
            for bfr_id, bfer in domain.bfers[id_].items()
            if bfer is not me and not routed[(bfr_id - 1) // sub_domain.bsl] >> (bfr_id - 1) % sub_domain.bsl & 1
        ]
        if lacking:
            yield f"no route over a core port to {listed(lacking)} in sub-domain {id_}"
    if not domain.tunnels.enabled:  # with tunnels a default route is the usual way
        for each in on_default_route(view):
            yield (
                f"only a default route leads to {listed(each['names'])} in sub-domain {each['sub_domain']}, "
                "and it would still match if that router were gone"
            )


def _tunnel_warnings(view: View) -> Iterator[str]:
    me = view.config.router
    if others := sorted(view.findings.other_version):
        yield (
            f"no tunnel can lead to {listed(others)}, as both ends need prefixes of one IP version and ours is "
            f"IPv{me.prefix.version}; change the prefixes, or put a router in between that is a native neighbour"
        )


def _host_warnings(view: View) -> Iterator[str]:
    domain, me = view.config.domain, view.config.router
    traffic = traffic_at(domain, me)
    room = traffic.largest_packet(view.forwarding)
    for port in view.ports if traffic.enters and view.forwarding.interfaces else ():
        mtu = port.link.mtu
        if port.role == Role.ORIGIN and mtu > room:
            yield f"IPv6 needs an MTU of {mtu} on bier0, which leaves no room for the BIER header; raise the core's"
        elif port.role == Role.EDGE and mtu > room:
            yield (
                f"the MTU {mtu} of edge port {port.link.name} leaves no room for the BIER header, so packets over "
                f"{room} bytes are fragmented or refused; raise the core's MTU by {mtu - room}, or lower this link's"
            )
    if me.bfr_ids and (domain.flows or traffic.ranges) and host.reverse_path_filter_is_on():
        yield "rp_filter can keep IPv4 flows from local receivers; run: sysctl net.ipv4.conf.all.rp_filter=0"


def on_default_route(view: View) -> list[dict[str, Any]]:
    """For each sub-domain that has any, the BFERs that nothing but a default route leads to."""
    domain, found = view.config.domain, dict[int, list[int]]()
    for (id_, si), mask in sorted(view.findings.on_default_route.items()):
        found.setdefault(id_, []).extend(BitString(id_, domain.sub_domains[id_].bsl, si, mask).bfr_ids())
    return [
        {"sub_domain": id_, "bfr_ids": ids, "names": [domain.bfer_name(id_, bfr_id) for bfr_id in ids]}
        for id_, ids in found.items()
        if ids
    ]


def bift(view: View) -> dict[str, Any]:
    forwarding, entries = view.forwarding, list[dict[str, Any]]()
    for (id_, si), table in forwarding.bifts.items():
        sub_domain = forwarding.domain.sub_domains[id_]
        empty = BitString(id_, sub_domain.bsl, si, 0)
        for paths, mask in sorted(table.masks.items(), key=lambda item: item[1] & -item[1]):
            neighbors = [forwarding.neighbors[hop] for hop in paths]
            entries.append(
                {
                    "sub_domain": id_,
                    "si": si,
                    "label": forwarding.router.label_base(sub_domain) + si,
                    "bfr_ids": empty.having(mask).bfr_ids(),
                    "fbm": f"{mask:#x}",
                    "next_hops": [_next_hop(each) | {"label": each.label_base(sub_domain) + si} for each in neighbors],
                }
            )
    routed = {(entry["sub_domain"], bfr_id) for entry in entries for bfr_id in entry["bfr_ids"]}
    unrouted = [
        {"sub_domain": id_, "bfr_id": bfr_id, "name": bfer.name}
        for id_, bfers in forwarding.domain.bfers.items()
        for bfr_id, bfer in bfers.items()
        if (id_, bfr_id) not in routed and bfer is not forwarding.router
    ]
    return {"bift": entries, "unrouted": unrouted}


def _next_hop(neighbor: Neighbor) -> dict[str, Any]:
    """For a tunnel, the address is the first IP hop's and `tunnel` is the far end's."""
    hop = neighbor.hop
    found = {"router": neighbor.name, "address": str(hop.address), "interface": neighbor.interface.name}
    return found | ({"tunnel": str(hop.tunnel)} if hop.tunnel else {})


def neighbors(view: View, numbering: Numbering) -> dict[str, Any]:
    _, copies, _ = numbering.counters()
    paths = {port["name"]: port["copies"] for port in ports(view)}
    rows = [
        _next_hop(neighbor)
        | {
            "mac": neighbor.mac and neighbor.mac.hex(":"),
            "state": view.neighbor_states.get(hop.gateway, "none"),
            "mtu": neighbor.mtu,
            "path": paths[neighbor.interface.name],
            "copies_sent": copies.get(hop, 0),
        }
        for hop, neighbor in view.forwarding.neighbors.items()
    ]
    return {"neighbors": sorted(rows, key=lambda row: (row["router"], row["interface"]))}


def flows(view: View, learned: Mapping[str, Flow] | None = None) -> dict[str, Any]:
    domain, me, rows = view.config.domain, view.config.router, []
    for flow in (*domain.flows.values(), *(learned or {}).values()):
        treatment = flow.treatment
        roles = ["ingress"] * (flow.bfir == me.name) + ["egress"] * (me.bfr_ids.get(treatment.sub_domain) in flow.bfers)
        rows.append(
            {
                "name": flow.name,
                "source": flow.source and str(flow.source),
                "group": str(flow.group),
                "from": flow.bfir,
                "bfr_ids": list(flow.bfers),
                "sub_domain": treatment.sub_domain,
                "entropy": treatment.entropy,
                "ttl": treatment.ttl,
                "roles": roles,
                "learned": domain.flows.get(flow.name) is not flow,
                "packets_imposed": view.datapath.flow_packets(flow) if flow.bfir == me.name else None,
            }
        )
    return {"flows": rows}


def counters(view: View, numbering: Numbering, switchboard: Switchboard) -> dict[str, Any]:
    totals, copies, received = numbering.counters()
    domain = view.config.domain
    by_neighbor: Counter[str] = Counter()
    for hop, count in copies.items():  # former neighbours too, so that a route flap does not reset a counter
        neighbor = view.forwarding.neighbors.get(hop)
        by_neighbor[neighbor.name if neighbor else domain.name_of(hop.tunnel or hop.address)] += count
    return {
        "received": {name: received.get(name, 0) for name in (*view.config.core, host.HOST_PORT)},
        "copies_sent": dict(sorted(by_neighbor.items())),
        "delivered": totals.delivered,
        "imposed": totals.imposed,
        "forwarded_by": {"xdp": totals.by_xdp, "tc": totals.by_tc},
        "drops": {reason.name.lower(): totals.drops[reason] for reason in Drop if reason} | dict(switchboard.refusals),
        "punts": {reason.name.lower(): totals.punts[reason] for reason in PuntReason if reason},
        "replies_sent": {str(code): count for code, count in dict(switchboard.replies).items()},
        "one_way_requests": dict(switchboard.one_way),
        "sbfd_reflected": switchboard.reflected,
    }
