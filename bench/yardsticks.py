"""What a case is held against. Each takes the same frames, in polls and runs of the same size."""

import socket
from dataclasses import replace

from bench.bed import MIX, Bed, Case, devmap
from bierctl.kernel.bpf import Map, MapType, Program, u32
from bierctl.kernel.compiler import ProgramKind
from tests.support.net import Node


def _on(port: str, case: Case, **changes) -> Case:
    return replace(case, port=port, expects_xdp=False, **changes)


def floor(bed: Bed, case: Case) -> Case:
    """An XDP program that only drops: the cost of making the frames and handing them over."""
    port = bed.once((floor, case.node), lambda: bed.yardstick(case.node, "drop(context)"))
    return _on(port, case, arrivals=[[]])


def bare(bed: Bed, case: Case, egress: Program | None = None, always_broadcast: bool = False) -> Case:
    """A redirect, or a broadcast, to the same ports."""
    flags = "BPF_F_BROADCAST" if always_broadcast or len(case.arrivals[0]) > 1 else "0"

    def fixed() -> str:
        ports = devmap(case.arrivals[0], egress)
        return bed.yardstick(case.node, f"redirect(context, {ports.fd}, {flags})", [ports])

    def rotating() -> str:
        sets = {each: devmap(each) for each in {tuple(sorted(ports)) for ports in case.arrivals}}
        order = Map.create(MapType.ARRAY_OF_MAPS, "sets", 4, 4, MIX, 0, next(iter(sets.values())))
        order.put_all([(u32(n), u32(sets[tuple(sorted(ports))].fd)) for n, ports in enumerate(case.arrivals)])
        turn = Map.create(MapType.ARRAY, "turn", 4, 4, 1)
        return bed.yardstick(case.node, f"rotate(context, {order.fd}, {turn.fd}, {flags})", [order, turn])

    with case.node.entered():
        port = rotating() if len(case.arrivals) > 1 else bed.once((bare, egress, flags, *case.arrivals[0]), fixed)
    return _on(port, case)


def broadcast(bed: Bed, case: Case) -> Case:
    """A broadcast also for one copy, where it costs more than a redirect."""
    return bare(bed, case, always_broadcast=True)


def hooked(bed: Bed, case: Case) -> Case:
    """The same, with an egress program that does nothing."""
    return bare(bed, case, bed.programs["egress"])


def clone_loop(bed: Bed, case: Case) -> Case:
    """A tc program that calls bpf_clone_redirect() for each copy."""

    def make() -> str:
        with case.node.entered():
            indexes = ", ".join(str(socket.if_nametoindex(port)) for port in case.arrivals[0])
        return bed.yardstick(case.node, f"clone(context, {indexes})", kind=ProgramKind.TC)

    return _on(bed.once((clone_loop, *case.arrivals[0]), make), case)


def bridge(bed: Bed, case: Case) -> Case:
    """A Linux bridge that floods to as many ports."""

    def make() -> Case:
        node = bed.machine("bridge")
        port, outputs = bed.plug_without_xdp(node), bed.plug(node, len(case.arrivals[0]), "sink")
        join_in_bridge(node, port, *outputs)
        return _on(port, case, node=node, arrivals=[outputs])

    made = bed.once((bridge, len(case.arrivals[0])), make)
    return _on(made.port, case, node=made.node, arrivals=made.arrivals, frames=[flooded(case.frames[0])])


def flooded(frame: bytes) -> bytes:
    return b"\x02\0\0\0\0\x99" + frame[6:]


def join_in_bridge(node: Node, *ports: str) -> None:
    node.ip("link add br0 up type bridge mcast_snooping 0", *(f"link set {port} master br0" for port in ports))
    node.run("sysctl", "-qwe", *(f"net.bridge.bridge-nf-call-{t}=0" for t in ("iptables", "ip6tables", "arptables")))
