"""Frames in tunnels and mirrors, built from their specifications with struct alone."""

import struct
from ipaddress import ip_address

from tests.support.frames import MPLS, bier, checksum, ethernet, label, udp_packet

TO, FROM = "02:00:00:00:00:01", "02:00:00:00:00:02"
ENDS = {4: ("198.51.100.1", "198.51.100.2"), 6: ("2001:db8::1", "2001:db8::2")}
PACKET = bier(16001, [2, 44], entropy=77, bfir=7) + udp_packet("203.0.113.5", "232.1.1.1")
FRAME = ethernet(TO, FROM, MPLS, PACKET)


def in_ip(protocol, payload, version=4, fragment=0):
    """A whole frame."""
    addresses = b"".join(ip_address(end).packed for end in ENDS[version])
    if version == 6:
        return ethernet(
            TO, FROM, 0x86DD, struct.pack("!IHBB", 6 << 28, len(payload), protocol, 9) + addresses + payload
        )
    head = struct.pack("!BBHHHBB", 0x45, 0, 20 + len(payload), 0, fragment, 9, protocol)
    return ethernet(TO, FROM, 0x0800, head + struct.pack("!H", checksum(head + addresses)) + addresses + payload)


def in_udp(port, payload, version=4):
    return ethernet(TO, FROM, 0x0800 if version == 4 else 0x86DD, udp_packet(*ENDS[version], payload, port))


def in_vxlan(frame, version=4):
    return in_udp(4789, struct.pack("!II", 8 << 24, 5001 << 8) + frame, version)


def gre(protocol, payload, flags=0, *words):
    return struct.pack(f"!HH{len(words)}I", flags, protocol, *words) + payload


def in_erspan_2(frame):
    return in_ip(47, gre(0x88BE, struct.pack("!HHI", 1 << 12 | 30, 513, 4) + frame, 0x1000, 9))


def in_erspan_3(frame, last=0, subheader=b""):
    return in_ip(47, gre(0x22EB, struct.pack("!HHIHH", 2 << 12 | 30, 513, 1, 0, last) + subheader + frame, 0x1000, 9))


_OPTIONS = bytes([47, 0, 1, 4, 0, 0, 0, 0])
_GENEVE = struct.pack("!BBHI", 2, 0, 0x6558, 5001 << 8) + struct.pack("!HBBI", 0x108, 9, 1, 0)

# Each frame with the layers between its own Ethernet header and BIER.
WRAPPED = {
    "MPLS-in-UDP": (in_udp(6635, PACKET), "ipv4"),
    "MPLS-in-UDP over IPv6, under a label": (in_udp(6635, label(99) + PACKET, 6), "ipv6 mpls"),
    "MPLS-in-IP": (in_ip(137, PACKET), "ipv4"),
    "VXLAN": (in_vxlan(FRAME), "ipv4 vxlan ethernet"),
    "Geneve with an option": (in_udp(6081, _GENEVE + FRAME), "ipv4 geneve ethernet"),
    "GRE": (in_ip(47, gre(MPLS, PACKET)), "ipv4 gre"),
    "GRE with all its fields": (in_ip(47, gre(0x6558, FRAME, 0xB000, 0, 8, 9)), "ipv4 gre ethernet"),
    "GRE after an IPv6 option": (in_ip(60, _OPTIONS + gre(MPLS, PACKET), 6), "ipv6 gre"),
    "ERSPAN I": (in_ip(47, gre(0x88BE, FRAME)), "ipv4 gre erspan ethernet"),
    "ERSPAN II": (in_erspan_2(FRAME), "ipv4 gre erspan ethernet"),
    "ERSPAN III": (in_erspan_3(FRAME), "ipv4 gre erspan ethernet"),
    "ERSPAN III with a subheader": (in_erspan_3(FRAME, 1, b"\x0c" + bytes(7)), "ipv4 gre erspan ethernet"),
    "a mirror of a tunnel in an overlay": (
        in_erspan_2(in_vxlan(in_udp(6635, PACKET), 6)),
        "ipv4 gre erspan ethernet ipv6 vxlan ethernet ipv4",
    ),
}
