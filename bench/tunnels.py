"""Many copies on one port: on a LAN and into tunnels, beside the kernel's VXLAN and a loop of UDP sends."""

import socket
from collections.abc import Iterator
from dataclasses import replace
from operator import methodcaller
from typing import NamedTuple

from bench import heats
from bench.bed import PEER_MAC, Bed, Case
from bench.heats import Heat, Result
from bench.routers import Shape, flow_to, multicast_socket
from bench.tools import Datagrams, prefix_of, table
from bench.yardsticks import bare, broadcast, clone_loop, flooded, join_in_bridge
from tests.support.net import Node

FAN_OUTS = (1, 2, 4, 8, 16)
FLOWS = "".join(map(flow_to, FAN_OUTS))
KINDS = {  # the IP version of the tunnels, and the payload
    "lan": ("LAN", 0, 64),
    "ipv4": ("IPv4 tunnels", 4, 64),
    "ipv6": ("IPv6 tunnels", 6, 64),
    "large-ipv6": ("IPv6 tunnels, 1,400 bytes", 6, 1400),
}


class HeadEnd(NamedTuple):
    node: Node
    entrance: str
    exit: str


def _head_end(bed: Bed, fan_out: int, bridged: bool) -> HeadEnd:
    """A VXLAN device that floods to a list of remote ends."""

    def make() -> HeadEnd:
        node = bed.machine("vxlan")
        entrance, [port] = bed.plug_without_xdp(node), bed.plug(node, 1, "sink")
        node.ip(
            "address add 192.0.2.1 dev lo",
            f"neigh add 10.1.0.1 lladdr {PEER_MAC} dev {port}",
            f"route add 10.200.0.0/16 via 10.1.0.1 dev {port} onlink",
            "link add vx up mtu 1900 type vxlan id 1 local 192.0.2.1 dstport 4789 nolearning noudpcsum",
        )
        remotes = [f"fdb append 00:00:00:00:00:00 dev vx dst {prefix_of(n + 1)}\n" for n in range(fan_out)]
        node.run("bridge", "-batch", "-", input="".join(remotes))
        if bridged:
            join_in_bridge(node, entrance, "vx")
        return HeadEnd(node, entrance, port)

    return bed.once((_head_end, fan_out, bridged), make)


def _moved(case: Case, to: HeadEnd, **changes) -> Case:
    arrivals = [[to.exit] * len(case.arrivals[0])]
    return replace(case, node=to.node, port=to.entrance, arrivals=arrivals, expects_xdp=False, **changes)


def bridged_vxlan(bed: Bed, case: Case) -> Case:
    return _moved(case, _head_end(bed, len(case.arrivals[0]), True), frames=[flooded(case.frames[0])])


def vxlan(bed: Bed, case: Case) -> Case:
    head = _head_end(bed, len(case.arrivals[0]), False)
    return _moved(case, head, datagrams=case.datagrams._replace(sock=multicast_socket(head.node, "vx")))


def udp_loop(bed: Bed, case: Case) -> Case:
    head = _head_end(bed, fan_out := len(case.arrivals[0]), False)
    sock, addresses = head.node.socket(socket.AF_INET, socket.SOCK_DGRAM), [prefix_of(n + 1) for n in range(fan_out)]
    return _moved(case, head, datagrams=Datagrams(sock, addresses, case.datagrams.data))


def _heats() -> Iterator[tuple[str, Heat]]:
    for path, tc in (("", False), ("tc-", True)):
        for n in FAN_OUTS:
            for kind, (_, version, size) in KINDS.items():
                shape = Shape(ports=1, tunnels=version, tc=tc, extra=FLOWS * (version == 4))
                beside = {"limit": clone_loop if tc else broadcast}
                beside |= {"vxlan": bridged_vxlan} if kind == "ipv4" and tc else {}
                beside |= {"redirect": bare} if n == 1 and not tc else {}
                yield f"{path}{kind}/{n}", Heat(shape, methodcaller("transit", n, size), beside)
            shape = Shape(ports=1, tunnels=4, tc=tc, extra=FLOWS)
            yield f"{path}program/{n}", Heat(shape, methodcaller("from_program", n), {"vxlan": vxlan, "loop": udp_loop})


HEATS = dict(_heats())


def measure() -> Iterator[str]:
    results = heats.run(HEATS, rounds=50)

    def ns(result: Result, role: str = "ours") -> str:
        return f"{result.cost(role).median:,.0f}" if role in result.times else ""

    def row(kind: str, n: int) -> list[object]:
        xdp, tc = results[f"{kind}/{n}"], results[f"tc-{kind}/{n}"]
        return [
            KINDS[kind][0],
            n,
            xdp.ours.poll,
            *heats.cells(xdp),
            f"{xdp.share(of='redirect').median:.2f}" if n == 1 else "",
            f"{tc.share().median:.2f}",
            ns(tc),
            ns(tc, "vxlan"),
        ]

    tc_headings = ["tc path's share", "tc path, ns", "VXLAN, ns"]
    yield table(
        "16 neighbours on one port, against a bare broadcast of as many copies",
        ["over", "fan-out", "frames a poll", *heats.HEADINGS, "share of a redirect", *tc_headings],
        [row(kind, n) for kind in KINDS for n in FAN_OUTS],
    )

    def sent(n: int) -> list[object]:
        xdp, tc = results[f"program/{n}"], results[f"tc-program/{n}"]
        faster = [f"{each.share(of=other).median:.2f}" for other in ("vxlan", "loop") for each in (xdp, tc)]
        return [
            n,
            ns(xdp),
            ns(tc),
            ns(xdp, "vxlan"),
            ns(xdp, "loop"),
            " and ".join(faster[:2]),
            " and ".join(faster[2:]),
        ]

    yield table(
        "A program sends a datagram to several machines, over IPv4",
        ["machines", "XDP, ns", "tc, ns", "VXLAN, ns", "UDP loop, ns", "speed against VXLAN", "against the loop"],
        map(sent, FAN_OUTS),
    )
