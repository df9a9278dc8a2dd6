"""IGMP and MLD built from the RFCs with struct alone, and routers that exchange them in simulated time."""

import struct
from collections import Counter, defaultdict
from ipaddress import ip_address
from random import Random

from bierctl.domain.bift import Bift, Forwarding, NextHop
from bierctl.domain.load import parse_domain
from bierctl.joins.edge import Link
from bierctl.joins.node import Node
from bierctl.joins.scope import Scope
from bierctl.wire.igmp_packet import decode_packet
from tests.support.frames import checksum

IS_IN, IS_EX, TO_IN, TO_EX, ALLOW, BLOCK = range(1, 7)


def packed(address):
    return ip_address(address).packed


def record(kind, group, *sources, aux=b""):
    return struct.pack("!BBH", kind, len(aux) // 4, len(sources)) + b"".join(map(packed, (group, *sources))) + aux


def extension(bfr_id, prefix, sub_domain=0, kind=65534):
    return struct.pack("!HHBBH", kind, 4 + len(packed(prefix)), sub_domain, 0, bfr_id) + packed(prefix)


def in_ip(source, destination, message, ttl=1, alert=True, protocol=2):
    """Fills in the checksum of IGMP or ICMPv6."""
    addresses = packed(source) + packed(destination)
    pseudo = addresses + struct.pack("!II", len(message), 58) if ":" in source else b""
    if protocol == 2:
        message = message[:2] + struct.pack("!H", checksum(pseudo + message) % 0xFFFF) + message[4:]
    if ":" in source:
        payload = bytes.fromhex("3a00 05020000 0100") * alert + message
        return struct.pack("!IHBB", 0x6C000000, len(payload), 0 if alert else 58, ttl) + addresses + payload
    head = struct.pack("!BBHHHBB", 0x45 + alert, 0xC0, 20 + 4 * alert + len(message), 0, 0x4000, ttl, protocol)
    rest = addresses + bytes.fromhex("94040000") * alert
    return head + struct.pack("!H", checksum(head + rest) % 0xFFFF) + rest + message


def report(source, *records, extensions=b"", to=None, **more):
    head = struct.pack("!BBHHH", 143 if ":" in source else 0x22, 0, 0, 0x8000 * bool(extensions), len(records))
    to = to or ("ff02::16" if ":" in source else "224.0.0.22")
    return in_ip(source, to, head + b"".join(records) + extensions, **more)


def older(source, kind, group, to=None, code=0):
    head = struct.pack("!BBHHH", kind, 0, 0, code, 0) if ":" in source else struct.pack("!BBH", kind, code, 0)
    return in_ip(source, to or group, head + packed(group))


def query(source, group=None, *sources, code=100, flags=2, interval=125, extensions=b"", to=None, **more):
    six = ":" in source
    head = struct.pack("!BBHHH", 130, 0, 0, code, 0) if six else struct.pack("!BBH", 0x11, code, 0)
    tail = struct.pack("!BBH", flags | 0x80 * bool(extensions), interval, len(sources)) + b"".join(map(packed, sources))
    message = head + packed(group or ("::" if six else "0.0.0.0")) + tail + extensions
    return in_ip(source, to or group or ("ff02::1" if six else "224.0.0.1"), message, **more)


def hello(source, bfr_id, prefix, standing, port=1, hold_ms=1750):
    payload = struct.pack("!4sBBHI", b"BIER", 1, standing, port, hold_ms) + extension(bfr_id, prefix)[4:]
    return in_ip(source, "224.0.0.254", payload, alert=False, protocol=253)


def inside(bfr_id, prefix, *records, sub_domain=0):
    """A report of IPv4 groups, as a BFER sends it inside BIER."""
    extensions = extension(bfr_id, prefix, sub_domain)
    return report(prefix, *records, extensions=extensions, to="239.255.179.1", ttl=64, alert=False)


def on_ethernet(packet):
    six = packet[0] >> 4 == 6
    to = b"\x33\x33" + packet[36:40] if six else b"\x01\x00\x5e" + bytes([packet[17] & 0x7F]) + packet[18:20]
    return to + bytes.fromhex("02000000aaaa") + (b"\x86\xdd" if six else b"\x08\x00") + packet


def domain_of(bfr_ids, joins="", more=""):
    """Router NAME has the prefix 192.0.0.0 plus its BFR-id, and the edge ports p and q."""
    routers = "".join(
        f'[routers.{name}]\nprefix = "{ip_address("192.0.0.0") + n}"\nbfr-id = {n}\nedge = ["p", "q"]\n'
        for name, n in bfr_ids.items()
    )
    groups = "" if "groups = [" in joins else 'groups = ["239.0.0.0/8", "ff00::/8"]\n'
    return parse_domain(f"[[sub-domains]]\nbsl = 64\n{routers}{more}\n[joins]\n{groups}{joins}".encode())


class Router:
    """An agent, and the kernel's tables that outlive it."""

    def __init__(self, name):
        self.name, self.node = name, None
        self.saved, self.flows, self.listeners, self.imposing = {}, {}, {}, frozenset()
        self.refused = defaultdict(Counter)
        self.powered, self.down = True, set()


class World:
    def __init__(self, bfr_ids, joins="", more="", lans=(), domain=None):
        self.domain, self.now, self.lans = domain or domain_of(bfr_ids, joins, more), 1000.0, lans
        self.routers = {name: Router(name) for name in bfr_ids}
        self.cut = set()  # routers that have no route, and to which there is none
        self.loses = lambda sender, receiver, packet: False
        self.after_each_write = lambda: None
        self.in_bier, self.on_links = [], []  # (time, sender, ...) of all that was sent
        self._rng, self._pending = Random(0), []
        for name in bfr_ids:
            self.start(name, run=False)
        self.run(0)

    def __getitem__(self, name):
        return self.routers[name]

    def start(self, name, run=True):
        """A restart or a reload, as the agent does it."""
        router, scope = self[name], Scope.of(self.domain, self.domain.routers[name])
        router.node, router.powered = Node(scope, router.saved, router.refused, self._rng, self.now), True
        actions = router.node.take()
        for table in ("saved", "flows", "listeners"):
            changes = getattr(actions, table)
            changes |= dict.fromkeys(getattr(router, table).keys() - changes.keys())
        self._do(router, actions)
        self.follow(name)
        if run:
            self.run(0)

    def kill(self, name):
        self[name].node = None

    def power_off(self, name):
        self.routers[name] = Router(name)
        self[name].powered = False

    def follow(self, *names):
        for name in names or [name for name, router in self.routers.items() if router.node]:
            me, masks = self.domain.routers[name], defaultdict(int)
            for bfr_id, other in self.domain.bfers[0].items():
                if other is not me and self.cut.isdisjoint((name, other.name)):
                    masks[0, (bfr_id - 1) // 64] |= 1 << (bfr_id - 1) % 64
            bifts = {key: Bift({(NextHop(1, me.prefix),): mask}) for key, mask in masks.items()}
            number = me.bfr_ids[0]
            addresses = (packed(f"10.0.0.{number % 256}"), packed(f"fe80::{number:x}"))
            links = {port: Link(port not in self[name].down, *addresses) for port in ("bier0", *me.edge)}
            self[name].node.follow(Forwarding(self.domain, me, bifts), links, self.now)

    def say(self, name, port, packet, then=0.01):
        """A host's packet, which every router on that link hears."""
        self._onto_link(name, port, packet, but=None)
        self.run(then)

    def run(self, seconds):
        end = self.now + seconds
        for _ in range(1_000_000):
            pending, self._pending = self._pending, []
            for deliver in pending:
                deliver()
            alive = [router for router in self.routers.values() if router.node]
            for router in alive:
                self._do(router, router.node.advance(self.now))
            if not self._pending:
                deadline = min((router.node.deadline for router in alive), default=end + 1)
                self.now = max(self.now, min(deadline, end))
                if deadline > end:
                    return
        raise AssertionError("time stands still")

    def receivers(self, name, port, source, group):
        """Where the kernels would take a packet that a host sends here: "router/port", once for each copy."""

        def entry(table):
            return table.get((packed(source), packed(group)), table.get((b"", packed(group))))

        found = []
        for bfir, ingress in self._link(name, port):
            mask = (entry(self[bfir].flows) or 0) if ingress in {"bier0", *self[bfir].imposing} else 0
            for bfr_id, bfer in self.domain.bfers[0].items():
                if mask >> bfr_id - 1 & 1 and (bfer.name == bfir or self.cut.isdisjoint((bfir, bfer.name))):
                    ports = entry(self[bfer.name].listeners) or ()
                    found += [f"{bfer.name}/{each}" for each in ports if (bfer.name, each) != (bfir, ingress)]
        return sorted(found)

    def _link(self, name, port):
        ends = next((lan for lan in self.lans if (name, port) in lan), [(name, port)])
        return [(name, port) for name, port in ends if self[name].powered and port not in self[name].down]

    def _onto_link(self, name, port, packet, but):
        for end in self._link(name, port):
            if end != but and (node := self[end[0]].node):
                self._pending.append(lambda node=node, end=end: node.hear(end[1], decode_packet(packet), self.now))

    def _do(self, router, actions):
        if actions.imposing is not None:
            router.imposing = actions.imposing
        for table in ("saved", "listeners", "flows"):
            for key, value in getattr(actions, table).items():
                getattr(router, table)[key] = value
                if value is None:
                    del getattr(router, table)[key]
                self.after_each_write()
        for port, packet in actions.on_links:
            self.on_links.append((self.now, router.name, port, packet))
            self._onto_link(router.name, port, packet.encode(), but=(router.name, port))
        for _, data in actions.in_bier:
            self.in_bier.append((self.now, router.name, data))
            si, bits, bfir_id = (int.from_bytes(data[:3]) >> 4) - 16000, int.from_bytes(data[12:20]), data[10:12]
            for bfr_id, other in self.domain.bfers[0].items():
                if bits << 64 * si >> bfr_id - 1 & 1 and not self.loses(router.name, other.name, data[20:]):
                    self._deliver(self[other.name], int.from_bytes(bfir_id), data[20:])

    def _deliver(self, router, bfir_id, packet):
        if packet[0] >> 4 == 4 and packet[9] == 253:
            for port in router.listeners.get((b"", packet[16:20]), ()):
                self._onto_link(router.name, port, packet, but=(router.name, port))
        elif node := router.node:
            self._pending.append(lambda: node.overlay.receive(bfir_id, packet, self.now))
