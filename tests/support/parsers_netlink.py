"""The parsers of what the kernel tells the agent: netlink messages, and ICMP errors about tunnels."""

import socket
import struct
from ipaddress import ip_address

from bierctl.kernel import routes
from bierctl.kernel.events import Changes, note
from bierctl.kernel.path_mtus import parse_error
from tests.support.frames import checksum, udp_packet

V4, V6 = ip_address("198.51.100.77"), ip_address("2001:db8::77")


def netlink(data):
    note(changes := Changes(), data)
    assert all(len(address) in (4, 16) and length <= 8 * len(address) for address, length in changes.routes)
    assert all(table < 1 << 32 for table in changes.ipv6_tables)
    assert changes.down_links <= changes.lowered_links <= changes.links
    for prefix in (V4, V6):
        paths = routes.parse_match(data, prefix).paths
        assert len(set(paths)) == len(paths)


def icmp_error(data):
    for version in (4, 6):
        if error := parse_error(data, version):
            assert error[0].version == error[1].version == version


def attribute(kind, value):
    return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def message(kind, body):
    return struct.pack("IHHII", 16 + len(body), kind, 0, 0, 0) + body


def route(prefix, *attributes):
    family = socket.AF_INET if prefix.version == 4 else socket.AF_INET6
    head = bytes([family, prefix.max_prefixlen, 0, 0, 254, 3, 0, 1]) + bytes(4)
    return message(24, head + attribute(15, struct.pack("I", 254)) + attribute(1, prefix.packed) + b"".join(attributes))


def member(ifindex, gateway, flags=0):
    return struct.pack("HBBi", 8 + len(gateway), flags, 0, ifindex) + gateway


def too_big(source, destination, mtu):
    """The ICMP message, of either version."""
    quoted = udp_packet(source, destination, bytes(8), 6635)
    if ":" in source:
        return struct.pack("!BBHI", 2, 0, 0, mtu) + quoted
    rest = struct.pack("!I", mtu) + quoted
    return b"\3\4" + checksum(b"\3\4\0\0" + rest).to_bytes(2) + rest


_GATEWAY, _VIA = attribute(5, bytes([10, 0, 0, 2])), attribute(18, struct.pack("H", socket.AF_INET6) + V6.packed)
_PORT = attribute(4, struct.pack("I", 3))
PARSERS = {
    "netlink": (
        netlink,
        [
            route(V4, _GATEWAY, _PORT, attribute(6, struct.pack("I", 20))),
            route(V4, attribute(9, member(3, _GATEWAY) + member(4, _VIA) + member(5, _GATEWAY, 1))),
            route(V6, _PORT) + route(V6, attribute(5, V6.packed), _PORT),
            message(16, struct.pack("BxHiII", 0, 1, 3, 0x11043, 0)) + message(17, struct.pack("BxHiII", 0, 1, 3, 0, 0)),
            message(28, struct.pack("B3xiHBB", socket.AF_INET, 3, 2, 0, 1) + attribute(1, V4.packed)),
            message(20, struct.pack("4Bi", socket.AF_INET, 24, 0, 0, 3)) + message(45, struct.pack("4xi12x", 3)),
            message(80, struct.pack("B3x", socket.AF_INET) + attribute(1, struct.pack("i", 3))),
        ],
    ),
    "icmp_error": (
        icmp_error,
        [b"\x45" + bytes(19) + too_big("192.0.2.1", str(V4), 1400), too_big("2001:db8::1", str(V6), 1400)],
    ),
}
