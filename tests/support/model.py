"""A plain model of RFC 8279 section 6.5, and random domains and packets to hold the real kernel against it."""

import random
from collections import Counter
from contextlib import contextmanager
from ipaddress import ip_address
from typing import NamedTuple

from tests.support import frames
from tests.support.frames import MPLS, NON_MPLS, bier, ecmp_member, ethernet, ethertype_of, mpls_in_udp, udp_packet
from tests.support.net import changes, eventually
from tests.support.rig import Rig

PREFIXES = {4: "192.0.2.2", 6: "2001:db8:ffff::2"}


class Neighbor(NamedTuple):
    name: str
    port: str
    address: str  # of the next hop, which for a tunnel is no BIER router
    mac: str
    offset: int  # of its labels from the sub-domains' own
    tunnel: str = ""  # its prefix


class Packet(NamedTuple):
    port: str
    frame: bytes
    copies: list[tuple[str, bytes]]  # with their ports
    counted: Counter


NATIVE = [
    Neighbor("v4", "p1", "10.0.1.2", "02:00:00:00:01:02", 100000),
    Neighbor("v6", "p2", "fd00:2::2", "02:00:00:00:02:02", 200000),
    Neighbor("link-local", "p3", "fe80::3", "02:00:00:00:03:02", 300000),
]
ON_LAN = [Neighbor(f"lan{n}", "lan", f"10.0.4.{n}", f"02:00:00:00:04:{n:02x}", 100000 * (2 + n)) for n in (2, 3, 4)]
NO_XDP = [Neighbor("no-xdp", "plain", "fd00:5::2", "02:00:00:00:05:02", 700000)]


def model(bits, own, entropy, next_hops, prefix):
    """Section 6.5, step by step. `next_hops` gives each bit's equal-cost neighbours."""

    def neighbor_of(bit):
        members = next_hops.get(bit)
        return members[ecmp_member(entropy, prefix, len(members))] if members else None

    left, copies, unrouted = set(bits), [], False
    chosen = {bit: neighbor_of(bit) for bit in left}
    while left:
        k = min(left)
        if k == own:
            left.remove(k)
            continue
        fbm = {bit for bit in left if bit != own and chosen[bit] == chosen[k]}
        if chosen[k]:
            copies.append((chosen[k], left & fbm))
        unrouted |= not chosen[k]
        left -= fbm
    return copies, unrouted


class Scenario:
    """A sub-domain for each BSL, every other one non-MPLS, with BFERs up to the last bit of the last set.

    A neighbour at the end of a tunnel is the relay of the BFERs behind it.
    """

    def __init__(self, neighbors, bsls, bfers, ecmp=True, prefix=PREFIXES[4], flows=0):
        self.random = random.Random(8279)
        self.neighbors, self.bsls, self.prefix = neighbors, bsls, prefix
        self.tunnels = [each for each in neighbors if each.tunnel]
        self.ids = {}
        for index, bsl in enumerate(bsls):
            top = min(65535, 256 * bsl)
            pool = [*range(2, 2 * bsl + 1), *range(top - bsl + 2, top)]
            self.ids[index] = [top, *self.random.sample(pool, bfers - 1)]
        self.prefixes = [_prefix(n, n % 3 == 0) for n in range(bfers)]
        self.paths = [self._pick(n, prefix, ecmp) for n, prefix in enumerate(self.prefixes)]
        for n, members in enumerate(self.paths):
            if any(each.tunnel for each in members):  # it must be able to reach its relay
                self.prefixes[n] = _prefix(n, ":" in prefix)
        self.flows = [self._make_flow(n % len(bsls)) for n in range(flows)]

    def _pick(self, n, prefix, ecmp):
        if not ecmp:
            return [self.neighbors[n % len(self.neighbors)]]
        usable = [each for each in self.neighbors if not each.tunnel and (":" in each.address or ":" not in prefix)]
        if self.tunnels and n % 2:
            usable = self.tunnels
        members = self.random.sample(usable, min(len(usable), self.random.choice([0, 1, 1, 1, 2, 3, 5])))
        return sorted(members, key=lambda each: [ip_address(a).packed for a in (each.address, each.tunnel) if a])

    def _make_flow(self, index):
        routed = [i for i, members in self._behind(index).items() if members]
        bfr_ids = self.random.sample(routed, min(len(routed), self.random.choice([1, 2, 3, 8, 1000])))
        return index, bfr_ids, self.random.getrandbits(20), self.random.getrandbits(6)

    def _behind(self, index):
        """Each BFR-id's neighbours. Tunnels are for MPLS."""
        paths = [[each for each in members if not (each.tunnel and index % 2)] for members in self.paths]
        return dict(zip(self.ids[index], paths, strict=True))

    def _next_hops(self, index, si):
        bsl = self.bsls[index]
        return {(i - 1) % bsl + 1: members for i, members in self._behind(index).items() if (i - 1) // bsl == si}

    def base(self, index, neighbor=None):
        return 20000 + 1000 * index + (neighbor.offset if neighbor and index % 2 == 0 else 0)

    def domain(self):
        lines = [
            f"[[sub-domains]]\nid = {i}\nbsl = {bsl}\nlabel-base = {self.base(i)}\n"
            + 'encapsulation = "ethernet"' * (i % 2)
            for i, bsl in enumerate(self.bsls)
        ]
        lines += ['[tunnels]\nmode = "auto"'] * bool(self.tunnels)
        lines.append(f'[routers.us]\nprefix = "{self.prefix}"\nbfr-id = 1\nedge = ["edge"]')
        for n, each in enumerate(self.neighbors):
            bases = ", ".join(f"{i} = {self.base(i, each)}" for i in self.ids if i % 2 == 0)
            prefix = each.tunnel or f"10.100.{n // 200}.{n % 200 + 1}"
            lines.append(f'[routers.{each.name}]\nprefix = "{prefix}"')
            lines.append("oam = false" if each.tunnel else f'addresses = ["{each.address}"]')  # or it would be probed
            lines.append(f"label-base = {{ {bases} }}")
        for n, (prefix, members) in enumerate(zip(self.prefixes, self.paths, strict=True)):
            ids = ", ".join(f"{i} = {ids[n]}" for i, ids in self.ids.items())
            lines.append(f'[routers.bfer{n}]\nprefix = "{prefix}"\nbfr-id = {{ {ids} }}')
            lines += [f"relay = {[each.name for each in members]}"] * any(each.tunnel for each in members)
        for n, (index, bfr_ids, entropy, dscp) in enumerate(self.flows):
            lines.append(f'[flows.f{n}]\ngroup = "{_group(n)}"\nfrom = "us"\nto = {bfr_ids}\nsub-domain = {index}')
            lines.append(f"entropy = {entropy}\ndscp = {dscp}")
        return "\n".join(lines) + "\n"

    @contextmanager
    def rig(self, **how):
        """With its routes and neighbours, but no agent yet."""
        ports = list(dict.fromkeys(each.port for each in self.neighbors))
        with Rig(self.domain(), ports, ["edge"], prefix=self.prefix, **how) as rig:
            self._install(rig)
            yield rig

    def _install(self, rig):
        lines = [f"neigh replace {each.address} lladdr {each.mac} dev {each.port}" for each in self.neighbors]
        lines += [f"route add {each.tunnel} via {each.address} dev {each.port}" for each in self.tunnels]
        for prefix, members in zip(self.prefixes, self.paths, strict=True):
            native = [each for each in members if not each.tunnel]
            hops = [f"nexthop via {'inet6 ' * (':' in m.address)}{m.address} dev {m.port}" for m in native]
            lines += [f"route add {prefix} {' '.join(self.random.sample(hops, len(hops)))}"] * bool(hops)
        rig.router.ip(*lines)

    def _copy(self, rig, neighbor, index, packet, dscp):
        ethertype = NON_MPLS if index % 2 else MPLS
        if neighbor.tunnel:
            packet, ethertype = mpls_in_udp(self.prefix, neighbor.tunnel, packet, dscp=dscp), ethertype_of(self.prefix)
        return neighbor.port, ethernet(neighbor.mac, rig.mac(neighbor.port), ethertype, packet)

    def in_transit(self, rig, index, largest=1500, allowed=None):
        """A random BIER packet, of at most `largest` octets also in a tunnel."""
        rng, bsl, bits = self.random, self.bsls[index], set()
        while not bits:
            si = (rng.choice(self.ids[index]) - 1) // bsl
            next_hops = self._next_hops(index, si)
            candidates = [bit for bit, members in next_hops.items() if allowed is None or set(members) <= allowed]
            bits = set(rng.sample(candidates, min(len(candidates), rng.choice([1, 2, 3, 8, 1000]))))
            bits |= {rng.randint(1, bsl)} - next_hops.keys() if rng.random() < 0.2 else set()
            bits |= {1} - next_hops.keys() if rng.random() < 0.3 or not bits else set()
        own, ttl = 1 if si == 0 else None, rng.randint(2, 255)
        fields = {"bsl": bsl, "entropy": rng.getrandbits(20), "tc": rng.getrandbits(3), "rest": rng.getrandbits(10)}
        fields["bfir"] = rng.getrandbits(16)
        room = largest - 40 - bsl // 8 - (48 if ":" in self.prefix else 28) * bool(self.tunnels)
        payload = udp_packet("10.9.9.9", "239.1.2.3", rng.randbytes(rng.choice([1, min(100, room - 1), room])))

        chosen, unrouted = model(bits, own, fields["entropy"], next_hops, self.prefix)
        headers = [(n, bier(self.base(index, n) + si, share, ttl=ttl - 1, **fields)) for n, share in chosen]
        copies = [self._copy(rig, n, index, header + payload, fields["rest"] & 63) for n, header in headers]
        if own in bits:
            copies.append(("edge", ethernet("01:00:5e:01:02:03", rig.mac("edge"), 0x0800, payload)))
        counted = Counter([f"copies_sent.{n.name}" for n, _ in chosen] + ["received.p1"])
        counted.update(["drops.no_route"] * unrouted + ["delivered"] * (own in bits))

        packet = bier(self.base(index) + si, bits, ttl=ttl, **fields) + payload
        if not self.tunnels or index % 2 or rng.random() < 0.5:
            return Packet("p1", rig.inbound("p1", packet, NON_MPLS if index % 2 else MPLS), copies, counted)
        source = rng.choice(self.tunnels).tunnel
        datagram = frames.udp(source, self.prefix, packet, (rng.randint(1, 65535), 6635))
        if ":" not in source and rng.random() < 0.5:
            datagram = datagram[:6] + bytes(2) + datagram[8:]
        outer = frames.ip_packet(source, self.prefix, 17, datagram, fragment=rng.choice([0, 0x4000]))
        return Packet("p1", rig.inbound("p1", outer, ethertype_of(source)), copies, counted)

    def of_flow(self, rig, n, sizes=(1, 100, 800)):
        """A packet from the edge, which becomes one BIER packet for each set of its flow."""
        index, bfr_ids, entropy, dscp = self.flows[n]
        bsl, group, data = self.bsls[index], _group(n), self.random.randbytes(self.random.choice(sizes))
        payload = udp_packet("2001:db8:9::9" if ":" in group else "10.9.9.9", group, data)
        fields = {"bsl": bsl, "ttl": 255, "entropy": entropy, "rest": dscp, "proto": 6 if ":" in group else 4}
        fields |= {"nibble": 0} if index % 2 else {}
        copies, counted = [], Counter(["imposed"])
        for si in {(i - 1) // bsl for i in bfr_ids}:
            bits = {(i - 1) % bsl + 1 for i in bfr_ids if (i - 1) // bsl == si}
            for neighbor, share in model(bits, None, entropy, self._next_hops(index, si), self.prefix)[0]:
                header = bier(self.base(index, neighbor) + si, share, **fields)
                copies.append(self._copy(rig, neighbor, index, header + payload, dscp))
                counted[f"copies_sent.{neighbor.name}"] += 1
        destination = f"33:33:00:00:00:{n + 1:02x}" if ":" in group else f"01:00:5e:01:01:{n + 1:02x}"
        frame = ethernet(destination, rig.peer_mac("edge"), ethertype_of(group), payload)
        return Packet("edge", frame, copies, counted)

    def check(self, rig, packets, repeat=False, **how):
        """Sends so many for each sub-domain. Returns how many took each path."""
        drawn = [self.in_transit(rig, index, **how) for index in range(len(self.bsls)) for _ in range(packets)]
        return check(rig, drawn, repeat)

    def check_flows(self, rig, repeat=False):
        return check(rig, [self.of_flow(rig, n) for n in range(len(self.flows)) for _ in range(3)], repeat)


def with_tunnels(version):
    """Two tunnels share a port with a native neighbour, and one with those of the LAN."""
    hop, prefix = ("10.0.{}.99", "198.51.100.{}") if version == 4 else ("fd00:{}::99", "2001:db8:51::{}")
    tunnels = [
        Neighbor(f"hub{n}", port, hop.format(net), f"02:00:00:00:{net:02x}:99", 50000 * (15 + n), prefix.format(n))
        for n, (port, net) in enumerate([("p2", 2), ("p2", 2), ("lan", 4)], 1)
    ]
    return Scenario(NATIVE + ON_LAN + tunnels, [256, 64, 512], 90, prefix=PREFIXES[version], flows=20)


def _prefix(n, ipv6):
    return f"2001:db8::{n + 1:x}" if ipv6 else f"10.200.{n // 200}.{n % 200 + 1}"


def _group(n):
    return f"232.1.1.{n + 1}" if n % 4 else f"ff3e::{n + 1:x}"


def check(rig, packets, repeat=False):
    """With `repeat`, all are sent again until none takes the tc path, as a new set of ports does at first."""

    def send_all():
        before, expected = rig.router.counters(), Counter()
        for packet in packets:
            rig.taps[packet.port].send(packet.frame)
            found = [(port, frames.settled(frame)) for port, frame in rig.collect(len(packet.copies))]
            assert sorted(found) == sorted(packet.copies), f"on {packet.port} came {packet.frame.hex()}"
            expected += packet.counted
        eventually(lambda: changes(before, rig.router.counters()).get("received.p1", 0) == expected["received.p1"])
        risen = changes(before, rig.router.counters())
        paths.update({path: risen.pop(f"forwarded_by.{path}", 0) for path in ("xdp", "tc")})
        if expected["imposed"]:
            risen.pop("received.bier0", None)  # by which tc leads each set of a flow
        assert risen == expected
        assert rig.waiting() == []
        return not (repeat and paths["tc"])

    paths = {}
    eventually(send_all)
    return paths
