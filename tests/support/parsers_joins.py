"""The parsers of joins, each with all that lies behind it."""

import json
from contextlib import suppress
from functools import cache

from bierctl.agent import joins_reports
from bierctl.agent.joins_journal import parse_journal
from bierctl.wire.errors import Malformed
from bierctl.wire.igmp_packet import decode_packet, describe
from tests.support import igmp
from tests.support.igmp import World, extension, in_ip, record

SEPARATOR = b"\xf0\xf1"
_SETTINGS = "max-groups = 3\nmax-sources = 4\nquery-interval-ms = 2000\nhello-interval-ms = 2000"


@cache
def _domain():
    return igmp.domain_of({"a": 1, "b": 2}, _SETTINGS)


def _world():
    world = World({}, domain=_domain())
    world.routers["a"], world.routers["b"] = igmp.Router("a"), igmp.Router("b")
    return world


def _finish(world):
    router = world["a"]
    for seconds in (0.1, 3):
        world.run(seconds)
        json.dumps(joins_reports.document(router.node, world.domain, world.domain.routers["a"], {}, {}, world.now))
    for edge in router.node.edges.values():
        groups = [group for querier in edge.queriers.values() for group in querier.groups.values()]
        assert edge.room.groups == 3 - len(groups) >= 0
        assert edge.room.sources == 4 - sum(len(group.sources) for group in groups) >= 0


def membership_packet(data):
    with suppress(Malformed):
        json.dumps(describe(data))
    with suppress(Malformed):
        if packet := decode_packet(data):
            assert decode_packet(packet.encode()) == packet


def membership_messages(data):
    """Each gets right checksums, and goes to a port and, inside BIER, to a BFIR. Its first octet says how."""
    world = _world()
    world.start("a")
    for part in filter(None, data[:2000].split(SEPARATOR)):
        six, to_bfir, ours, pause = (part[0] >> bit & 1 for bit in range(4))
        groups = ("ff15::b1e2:2", "ff15::b1e2:1") if six else ("239.255.179.2", "239.255.179.1")
        source, message = "fe80::" if six else "9.0.0.9", part[1:].ljust(4, b"\0")
        packet = in_ip(source, groups[to_bfir], message, protocol=253 if ours and not six else 2)
        membership_packet(packet)
        world["a"].node.overlay.receive(2, packet, world.now)
        with suppress(Malformed):
            if decode_packet(packet):
                world.say("a", "p", packet, then=pause)
    _finish(world)


def joins_journal(data):
    world = _world()
    world["a"].saved = parse_journal(data)
    world.start("a")
    _finish(world)


_OURS = extension(2, "192.0.0.2")
_V4 = [record(kind, "239.0.0.1", "10.0.0.1", f"10.0.1.{kind}") for kind in range(1, 7)]
_PACKETS = [
    igmp.report("10.0.0.2", *_V4, extensions=_OURS),
    igmp.report("fe80::2", record(4, "ff3e::1", "2001:db8::1"), record(3, "ff3e::1", aux=bytes(4)), extensions=_OURS),
    igmp.query("10.0.0.2", "239.0.0.1", "10.0.0.1", extensions=_OURS),
    igmp.query("fe80::2", extensions=_OURS),
    igmp.older("10.0.0.2", 0x16, "239.0.0.1"),
    igmp.older("fe80::2", 132, "ff3e::1"),
    igmp.hello("10.0.0.2", 2, "192.0.0.2", 7),
]
_MESSAGES = [
    bytes([how]) + packet[at:]
    for how, at, packet in zip((2, 3, 8, 1, 0, 9, 4), (24, 48, 24, 48, 24, 48, 20), _PACKETS, strict=True)
]
_JOURNAL = (
    b"port p ef000001\texclude 0a000001\nbfer 0 2 ef000001\tinclude 0a000002\nrole p\tstandby 2 1\nrole q\tforwarder\n"
    b"port gone ff3e0000000000000000000000000001\texclude\nrole q\t\n"
)

PARSERS = {
    "membership_packet": (membership_packet, _PACKETS),
    "membership_messages": (membership_messages, [SEPARATOR.join(_MESSAGES), *_MESSAGES]),
    "joins_journal": (joins_journal, [_JOURNAL]),
}
