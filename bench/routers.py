"""The routers under test, and the traffic that they get."""

import random
import socket
import struct
from dataclasses import dataclass
from typing import NamedTuple

from bench.bed import MAC, MIX, PEER_MAC, POLL, Bed, Case, case
from bench.tools import AGENT_CPU, Datagrams, bfers, pin, prefix_of
from tests.support.builds import Build
from tests.support.frames import MPLS, bier, ethernet, ethertype_of, mpls_in_udp, udp_packet
from tests.support.net import Node

SOURCE, PREFIXES = "203.0.113.5", {4: "192.0.2.1", 6: "2001:db8::1"}


class Shape(NamedTuple):
    neighbors: int = 16
    bsl: int = 256
    tc: bool = False  # no port runs native XDP
    ports: int = 0  # that the neighbours share, if each has not its own
    tunnels: int = 0  # the IP version
    extra: str = ""  # of the domain file; with it, the router has an edge port
    only_single_copies: bool = False
    cores: int = 1
    sink: str = "sink"  # a program of bare.c


def payload(size: int, group: str = "232.1.1.1") -> bytes:
    return udp_packet(SOURCE, group, bytes(size - 28))


def flow_to(fan_out: int, more: str = "") -> str:
    """To the group 232.1.1.FAN_OUT."""
    bfr_ids = [*range(1, fan_out + 1)]
    return f'[flows.to{fan_out}]\ngroup = "232.1.1.{fan_out}"\nfrom = "us"\nto = {bfr_ids}\nentropy = {fan_out}\n{more}'


def multicast_socket(node: Node, port: str) -> socket.socket:
    sock = node.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("8xi", node.link(port)["ifindex"]))
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
    return sock


@dataclass(frozen=True)
class Router:
    """Neighbour n has the BFR-ids n + 1, n + 1 + the number of neighbours and so on behind it."""

    shape: Shape
    node: Node
    entrance: str
    exits: list[str]  # by neighbour
    edge: str
    bfr_id: int
    has_xdp: bool

    def frame(self, bits, size: int = 64) -> bytes:
        """A router with tunnels gets it by one, as a relay does."""
        packet = bier(16000, bits, bsl=self.shape.bsl) + payload(size)
        if version := self.shape.tunnels:
            packet = mpls_in_udp(prefix_of(self.shape.neighbors, version), PREFIXES[version], packet)
        return ethernet(MAC, PEER_MAC, ethertype_of(PREFIXES[version]) if version else MPLS, packet)

    def case(self, port: str, frames: list[bytes], arrivals: list[list[str]], poll: int = POLL, **more) -> Case:
        copies = 2048 if poll > 1 and not self.shape.tc else 512  # about a millisecond's worth
        return case(self.node, port, frames, arrivals, poll, copies, expects_xdp=self.has_xdp, **more)

    def transit(self, fan_out: int, size: int = 64, poll: int = POLL) -> Case:
        return self.case(self.entrance, [self.frame(range(1, fan_out + 1), size)], [self.exits[:fan_out]], poll)

    def mix(self, fan_out: int, poll: int = POLL) -> Case:
        """1,000 different BitStrings, each for `fan_out` of 16 neighbours, over as many sets of them as there are."""
        rng, chosen = random.Random(fan_out), dict[tuple[int, ...], set[int]]()
        while len(chosen) < MIX:
            neighbors = set(rng.sample(range(16), fan_out))
            if fan_out != 4 or neighbors not in chosen.values():
                chosen[tuple(sorted(n + 1 + 16 * k for n in neighbors for k in rng.sample(range(15), 3)))] = neighbors
        arrivals = [[self.exits[n] for n in each] for each in chosen.values()]
        return self.case(self.entrance, [self.frame(bits) for bits in chosen], arrivals, poll)

    def ingress(self, fan_out: int, poll: int = POLL) -> Case:
        """The shape must have flow_to(fan_out)."""
        frame = ethernet(f"01:00:5e:01:01:{fan_out:02x}", PEER_MAC, 0x0800, payload(64, f"232.1.1.{fan_out}"))
        return self.case(self.edge, [frame], [self.exits[:fan_out]], poll)

    def transit_of_flow(self, fan_out: int) -> Case:
        """What ingress() makes, coming in by a core port: it meets the flow's lease as at any router on the way."""
        packet = bier(16000, range(1, fan_out + 1), bfir=self.bfr_id, entropy=fan_out) + payload(
            64, f"232.1.1.{fan_out}"
        )
        return self.case(self.entrance, [ethernet(MAC, PEER_MAC, MPLS, packet)], [self.exits[:fan_out]])

    def from_program(self, fan_out: int) -> Case:
        """The shape must have flow_to(fan_out)."""
        datagrams = Datagrams(multicast_socket(self.node, "bier0"), [f"232.1.1.{fan_out}"], bytes(36))
        return self.case("", [b""], [self.exits[:fan_out]], 1, datagrams=datagrams)

    def egress(self, poll: int = POLL) -> Case:
        return self.case(self.entrance, [self.frame([self.bfr_id])], [[self.edge]], poll)


def router(bed: Bed, build: Build, shape: Shape) -> Router:
    return bed.once((build, shape), lambda: _start(bed, build, shape))


def _start(bed: Bed, build: Build, shape: Shape) -> Router:
    node, version, number = bed.machine("router", shape.cores), shape.tunnels or 4, shape.neighbors
    entrance = bed.plug_without_xdp(node) if shape.tc else bed.plug(node, 1)[0]
    ports = bed.plug(node, shape.ports or number, "data_sink" if version == 6 else shape.sink)
    edges = bed.plug(node, 1, "data_sink") if shape.extra else []
    exits = [ports[n % len(ports)] for n in range(number)]

    ids = range(1, (number if shape.tunnels else max(min(shape.bsl, 256) - 1, number)) + 1)
    prefix = PREFIXES[version]
    node.env = {"BIERCTL_CONFIG": str(config := bed.directory / f"{entrance}.toml")}
    config.write_text(
        f"[[sub-domains]]\nbsl = {shape.bsl}\n"
        + '[tunnels]\nmode = "always"\n' * bool(shape.tunnels)
        + f'[routers.us]\nprefix = "{prefix}"\nbfr-id = {ids.stop}\nedge = {edges}\n{bfers(ids, version)}{shape.extra}'
    )
    if version == 6:
        node.run("sysctl", "-qw", *(f"net.ipv6.conf.{port}.disable_ipv6=0" for port in ("lo", *ports)))
    gateways = [f"10.1.{n // 200}.{n % 200 + 1}" if version == 4 else f"fd00::{n + 1:x}" for n in range(number)]
    hops = [f"via {gateway} dev {port} onlink" for gateway, port in zip(gateways, exits, strict=True)]
    node.ip(
        f"address add {prefix} dev lo",
        *(f"neigh add {gateway} lladdr {PEER_MAC} dev {port}" for gateway, port in zip(gateways, exits, strict=True)),
        *(f"route add {prefix_of(i, version)} {hops[(i - 1) % number]}" for i in ids),
    )
    build.run(node, "attach", entrance, *ports, *(["--mode", _tc_mode(node, build)] if shape.tc else []))
    pin(node.agent_pid(), AGENT_CPU)
    has_xdp = not shape.tc and not (shape.ports and build != Build())  # the release has it for a port's one neighbour
    started = Router(shape, node, entrance, exits, "".join(edges), ids.stop, has_xdp)
    if not shape.only_single_copies:
        bed.primers.append(started.transit(min(16, number)))
    return started


def _tc_mode(node: Node, build: Build) -> str:
    """An older build has no mode without any XDP program."""
    return "tc" if "|tc" in build.run(node, "attach", "--help").stdout else "generic"
