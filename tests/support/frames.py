"""Packets built from the RFCs with struct alone, so that no expectation comes from the code under test."""

import struct
from ipaddress import ip_address
from zlib import crc32

MPLS, NON_MPLS = 0x8847, 0xAB37


def mac(text):
    return bytes.fromhex(text.replace(":", ""))


def ethernet(destination, source, ethertype, payload=b""):
    return mac(destination) + mac(source) + struct.pack("!H", ethertype) + payload


def bitstring(bits, bsl):
    """`bits` are positions from 1."""
    octets = bytearray(bsl // 8)
    for bit in bits:
        octets[-1 - (bit - 1) // 8] |= 1 << (bit - 1) % 8
    return bytes(octets)


def label(value, ttl=64, tc=0, s=0):
    return struct.pack("!I", value << 12 | tc << 9 | s << 8 | ttl)


def bsl_code(bsl):
    return bsl.bit_length() - 6


def bier(
    bift_id, bits, *, bsl=256, ttl=64, proto=4, bfir=1, entropy=0, tc=0, s=1, nibble=5, version=0, code=None, rest=0
):
    """`rest` is the OAM, Rsv and DSCP bits."""
    second = nibble << 28 | version << 24 | (bsl_code(bsl) if code is None else code) << 20 | entropy
    return (
        label(bift_id, ttl, tc, s) + struct.pack("!II", second, rest << 22 | proto << 16 | bfir) + bitstring(bits, bsl)
    )


def checksum(data):
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + b"\0" * (len(data) % 2)))
    return 0xFFFF - total % 0xFFFF


def udp_packet(source, destination, payload=b"payload", port=5000):
    source, destination = ip_address(source), ip_address(destination)
    addresses, length = source.packed + destination.packed, 8 + len(payload)
    total = checksum(addresses + struct.pack("!5H", 17, length, port, port, length) + payload)
    udp = struct.pack("!4H", port, port, length, total) + payload
    if source.version == 6:
        return struct.pack("!IHBB", 6 << 28, length, 17, 16) + addresses + udp
    head = struct.pack("!BBHIBB", 0x45, 0, 20 + length, 0, 16, 17)
    return head + struct.pack("!H", checksum(head + addresses)) + addresses + udp


def ip_packet(source, destination, protocol, payload, *, ttl=64, dscp=0, fragment=0x4000, options=b""):
    """`fragment` is IPv4's flags and offset."""
    source, destination = ip_address(source), ip_address(destination)
    addresses = source.packed + destination.packed
    if source.version == 6:
        return struct.pack("!IHBB", 6 << 28 | dscp << 22, len(payload), protocol, ttl) + addresses + payload
    size = 20 + len(options)
    head = struct.pack("!BBHHHBB", 0x40 | size // 4, dscp << 2, size + len(payload), 0, fragment, ttl, protocol)
    return head + struct.pack("!H", checksum(head + addresses + options)) + addresses + options + payload


def udp(source, destination, payload, ports=(49152, 6635), total=None):
    """With a true checksum, unless `total` gives another."""
    head = struct.pack("!3H", *ports, 8 + len(payload))
    pseudo = ip_address(source).packed + ip_address(destination).packed + struct.pack("!HH", 17, 8 + len(payload))
    return head + struct.pack("!H", checksum(pseudo + head + bytes(2) + payload) if total is None else total) + payload


def mpls_in_udp(source, destination, packet, ports=(49152, 6635), total=None, **ip):
    """RFC 7510. Unless `total` gives one, the checksum is true over IPv6 and 0 over IPv4."""
    total = 0 if total is None and ":" not in source else total
    return ip_packet(source, destination, 17, udp(source, destination, packet, ports, total), **ip)


def tunnel_at(frame):
    """Where the UDP header of an MPLS-in-UDP frame starts; 0 for any other frame."""
    protocol_at, udp_at = {"0800": (23, 34), "86dd": (20, 54)}.get(frame[12:14].hex(), (0, 0))
    return udp_at if udp_at and frame[protocol_at] == 17 and frame[udp_at + 2 : udp_at + 4] == b"\x19\xeb" else 0


def settled(frame):
    """Checks the outer headers of a tunnel's frame, and puts fixed values where its sender had the choice."""
    if not (at := tunnel_at(frame)):
        return frame
    size, packet, port = 4 if at == 34 else 16, frame[at + 8 :], int.from_bytes(frame[at : at + 2])
    ends = [str(ip_address(frame[start : start + size])) for start in (at - 2 * size, at - size)]
    ttl, dscp = (frame[22], frame[15] >> 2) if size == 4 else (frame[21], int.from_bytes(frame[14:16]) >> 6 & 63)
    sound = frame[:14] + mpls_in_udp(*ends, packet, (port, 6635), ttl=ttl, dscp=dscp)
    if size == 16:  # the flow label is free too
        sound = sound[:15] + bytes([sound[15] | frame[15] & 15]) + frame[16:18] + sound[18:]
    assert frame.hex() == sound.hex() and port >= 49152 and ttl >= 64
    return frame[:14] + mpls_in_udp(*ends, packet, dscp=dscp)


def ethertype_of(address):
    return 0x86DD if ":" in address else 0x0800


def tlv(kind, value):
    return struct.pack("!HH", kind, len(value)) + value


def set_tlv(kind, bits, bsl=256, si=0, sub_domain=0):
    return tlv(kind, struct.pack("!BBH", si, sub_domain, bsl_code(bsl) << 12) + bitstring(bits, bsl))


def ddmap(address, interface, *subs, mtu=1500, flags=0):
    address, numbered = ip_address(address), isinstance(interface, str)
    field = ip_address(interface).packed if numbered else struct.pack("!I", interface)
    fixed = struct.pack("!HBB", mtu, (1 if address.version == 4 else 3) + (not numbered), flags)
    return tlv(4, fixed + address.packed + field + struct.pack("!H", sum(map(len, subs))) + b"".join(subs))


def echo(*tlvs, revision=20, reply=False, mode=2, code=0, formats=0x20, handle=7, sequence=9, sent=0, received=0):
    body = struct.pack("!BBBxIIQQ", formats, mode, code, handle, sequence, sent, received) + b"".join(tlvs)
    first = bytes([0x10, (0x40 if revision == 20 else 0x10) << reply, 0, 0])
    return first + (b"" if revision == 1 else struct.pack("!I", 8 + len(body))) + body


def sbfd(octet1=0x42, mine=0x11223344, yours=0x42494552, multiplier=3, tx=50000, rx=0, diagnostic=0):
    control = struct.pack("!4B5I", 0x20 | diagnostic, octet1, multiplier, 24, mine, yours, tx, rx, 0)
    return bytes.fromhex("1ec00000 00000020") + control


def ecmp_member(entropy, prefix, members):
    """The choice as docs/wire.md states it."""
    x = entropy ^ crc32(ip_address(prefix).packed)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        x = (x ^ x >> shift) * factor % 2**32
    return (x ^ x >> 16) % 48 % members


def pcap(frames, link_type=1):
    records = (struct.pack("<4I", 1_700_000_000 + i, 250_000, len(f), len(f)) + f for i, f in enumerate(frames))
    return struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type) + b"".join(records)


def pcapng(frames, order="<"):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack(order + "II", kind, len(body) + 12) + body + struct.pack(order + "I", len(body) + 12)

    nanoseconds = struct.pack(order + "HHB3x", 9, 1, 9)
    blocks = [block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))]
    blocks.append(block(1, struct.pack(order + "HHI", 1, 0, 0) + nanoseconds))
    for i, frame in enumerate(frames):
        ticks = (1_700_000_000 + i) * 10**9 + 250_000_000
        blocks.append(
            block(6, struct.pack(order + "5I", 0, ticks >> 32, ticks % 2**32, len(frame), len(frame)) + frame)
        )
    return b"".join(blocks)


def frames_of_pcap(data):
    order, offset, frames = "<" if data[0] == 0xD4 else ">", 24, []
    while offset < len(data):
        (size,) = struct.unpack_from(order + "I", data, offset + 8)
        frames.append(data[offset + 16 : offset + 16 + size])
        offset += 16 + size
    return frames
