"""What `status` and `show` say, as documents that the CLI prints as text or as JSON."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from bierctl.agent.control_plane import View
from bierctl.agent.switchboard import Switchboard
from bierctl.domain.bift import Neighbor
from bierctl.domain.limits import MAX_NEIGHBORS
from bierctl.domain.model import Flow
from bierctl.kernel import host
from bierctl.kernel.datapath import Numbering
from bierctl.kernel.layout import Drop, PuntReason, Role
from bierctl.kernel.ports import Port
from bierctl.oam.diagnosis import listed
from bierctl.wire.bier import header_size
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
    return {
        "state": "up" if port.link.up else "down",
        "mtu": port.link.mtu,
        "mode": port.mode,
        "mode_reason": view.failures.get(port.link.name) or port.mode_reason or "the driver supports it",
        "copies": "tc" if slow else "xdp",
        "copies_reason": slow or None,
    }


def warnings(view: View) -> Iterator[str]:
    domain, me = view.config.domain, view.config.router
    yield from domain.warnings
    yield from view.failures.values()
    for port in ports(view):
        if port["state"] == "missing":
            yield f"{port['role']} port {port['name']} does not exist; it is attached when it appears"
    for neighbor in view.forwarding.neighbors.values():
        where = f"next hop {neighbor.hop.address} on {neighbor.interface.name}"
        if neighbor.router is None and neighbor.hop.address in domain.owners:
            yield f"{where} could be any of several routers, so it gets the default label base; make it unique"
        elif neighbor.router is None:
            yield f"{where} is no router's prefix or address, so it gets the default label base; add it to `addresses`"
        if neighbor.mac is None:
            yield f"{where} does not answer ARP or neighbour discovery"
    if view.ignored_next_hops:
        yield f"{view.ignored_next_hops} next hops are not used, as a router may have only {MAX_NEIGHBORS} neighbours"
    for id_, sub_domain in domain.sub_domains.items():
        routed = [view.forwarding.bifts[id_, si].routed for si in range(sub_domain.sets)]
        lacking = [
            bfer.name
            for bfr_id, bfer in domain.bfers[id_].items()
            if bfer is not me and not routed[(bfr_id - 1) // sub_domain.bsl] >> (bfr_id - 1) % sub_domain.bsl & 1
        ]
        if lacking:
            yield f"no route over a core port to {listed(lacking)} in sub-domain {id_}"
    if any(flow.bfir == me.name for flow in domain.flows.values()):
        bier0 = next((port.link.mtu for port in view.ports if port.role == Role.ORIGIN), 0)
        largest = max(
            domain.sub_domains[f.treatment.sub_domain].bsl for f in domain.flows.values() if f.bfir == me.name
        )
        if bier0 + header_size(largest) > view.forwarding.mtu:
            yield f"IPv6 needs an MTU of {bier0} on bier0, which leaves no room for the BIER header; raise the core's"
    if me.bfr_ids and domain.flows and host.reverse_path_filter_is_on():
        yield "rp_filter keeps IPv4 flows from local receivers; run: sysctl net.ipv4.conf.all.rp_filter=0"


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
    return {"router": neighbor.name, "address": str(neighbor.hop.address), "interface": neighbor.interface.name}


def neighbors(view: View, numbering: Numbering) -> dict[str, Any]:
    _, copies, _ = numbering.counters()
    paths = {port["name"]: port["copies"] for port in ports(view)}
    rows = [
        _next_hop(neighbor)
        | {
            "mac": neighbor.mac and neighbor.mac.hex(":"),
            "state": view.neighbor_states.get(hop, "none"),
            "mtu": neighbor.interface.mtu,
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
        by_neighbor[neighbor.name if neighbor else domain.name_of(hop.address)] += count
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
