"""IGMP and MLD as IP packets, and the hello by which our routers on one edge link find each other.

A hello or a probe is IPv4 with the experimental protocol 253 (RFC 4727). Being no IGMP, a hello passes every switch.

    "BIER" | Kind 8 = 1 | Flags 8 | Port 16 | Hold time in ms 32 | the BIER extension's value
    "BIER" | Kind 8 = 2 | 0 8     | BFR-id 16 | Token 32
"""

import struct
from enum import IntFlag
from ipaddress import ip_address
from typing import Any, NamedTuple, TypeAlias

from bierctl.wire import igmp
from bierctl.wire.errors import Malformed
from bierctl.wire.igmp import Advertisement, Kind, Query, Report, Sender, Solicitation

MOST_OVERHEAD = 40 + 8 + 8 + 24  # around the records of a report: IPv6, Router Alert, its header, a BIER extension

_IGMP, _ICMPV6, _EXPERIMENTAL, _HOP_BY_HOP = 2, 58, 253, 0
_NETWORK_CONTROL = 0xC0
_IPV4 = struct.Struct("!BBHxxHBBxx4s4s")
_IPV6 = struct.Struct("!IHBB16s16s")
_IPV4_ALERT = bytes([148, 4, 0, 0])
_IPV6_ALERT = bytes([_ICMPV6, 0, 5, 2, 0, 0, 1, 0])
_DONT_FRAGMENT, _FRAGMENT_BITS = 0x4000, 0x3FFF
_OURS = struct.Struct("!4sBBHI")
_MAGIC, _HELLO, _PROBE = b"BIER", 1, 2


def _link_group(ipv4: int, ipv6: int) -> dict[int, bytes]:
    return {4: bytes([224, 0, 0, ipv4]), 16: b"\xff\x02" + ipv6.to_bytes(14)}


_ALL_NODES, _ALL_ROUTERS = _link_group(1, 1), _link_group(2, 2)
_ALL_REPORTS, _ALL_SNOOPERS = _link_group(22, 0x16), _link_group(106, 0x6A)
_HELLO_GROUP = bytes([224, 0, 0, 254])


class Standing(IntFlag):
    FORWARDS = 1
    SETTLED = 2  # it has forwarded for a while, and a newcomer leaves that to it
    CONNECTED = 4  # it has a route to another BFER
    ASKS = 8  # for the others' hellos at once
    LEAVES = 16
    IMPOSES = 32  # it is one of the `from` routers


class Hello(NamedTuple):
    sender: Sender
    port: int  # tells two ports of one router apart
    standing: int
    hold: float  # seconds


class Probe(NamedTuple):
    """Sent through the domain to a silent router. It appears on the edge link if that one's kernel still delivers."""

    bfr_id: int
    token: int


Message: TypeAlias = igmp.Message | Hello | Probe


class Packet(NamedTuple):
    source: bytes
    destination: bytes
    message: Message
    ttl: int = 1
    alert: bool = True  # the Router Alert option

    def encode(self) -> bytes:
        source, destination, message, ttl, alert = self
        if isinstance(message, Hello | Probe):
            protocol, payload = _EXPERIMENTAL, _encode_ours(message)
        elif len(source) == 4:
            protocol, payload = _IGMP, _summed(igmp.encode(message, 4), 2)
        else:
            payload = igmp.encode(message, 16)
            payload = _IPV6_ALERT * alert + _summed(payload, 2, _pseudo_header(source + destination, payload))
            first = 6 << 28 | _NETWORK_CONTROL << 20
            return _IPV6.pack(first, len(payload), _HOP_BY_HOP if alert else _ICMPV6, ttl, *self[:2]) + payload
        words = 5 + alert
        fields = (0x40 | words, _NETWORK_CONTROL, 4 * words + len(payload), _DONT_FRAGMENT, ttl, protocol)
        return _summed(_IPV4.pack(*fields, source, destination) + _IPV4_ALERT * alert, 10) + payload

    @property
    def mac(self) -> bytes:
        """The Ethernet address of its destination."""
        group = self.destination
        return b"\x33\x33" + group[12:] if len(group) == 16 else b"\x01\x00\x5e" + bytes([group[1] & 0x7F]) + group[2:]

    @property
    def is_from_link(self) -> bool:
        """As RFC 3376 section 4 and RFC 3810 section 5 let it be sent. IGMPv1 hosts send no Router Alert."""
        if len(self.source) == 4 or self.ttl != 1:
            return self.ttl == 1
        is_link_local = self.source[0] == 0xFE and self.source[1] >> 6 == 2
        return self.alert and (is_link_local or (isinstance(self.message, Report) and not any(self.source)))


def on_link(source: bytes, message: Message) -> Packet:
    """Addressed as each kind of message is on an edge link."""
    size = len(source)
    match message:
        case Query():
            destination = message.group if any(message.group) else _ALL_NODES[size]
        case Report(version=3):
            destination = _ALL_REPORTS[size]
        case Report() if message.records[0].kind == Kind.IS_EX:
            destination = message.records[0].group
        case Advertisement():
            destination = _ALL_SNOOPERS[size]
        case Hello():
            return Packet(source, _HELLO_GROUP, message, alert=False)
        case _:
            destination = _ALL_ROUTERS[size]
    return Packet(source, destination, message)


def decode_packet(data: bytes) -> Packet | None:
    """None for an IP packet that holds something else."""
    version = data[0] >> 4 if data else 0
    if version == 4 and len(data) >= _IPV4.size:
        return _decode_ipv4(data)
    if version == 6 and len(data) >= _IPV6.size:
        return _decode_ipv6(data)
    return None


def _decode_ipv4(data: bytes) -> Packet | None:
    first, _, length, fragment, ttl, protocol, source, destination = _IPV4.unpack_from(data)
    start = 4 * (first & 0xF)
    payload = data[start:length]
    if protocol != _IGMP and not (protocol == _EXPERIMENTAL and payload.startswith(_MAGIC)):
        return None
    if not _IPV4.size <= start <= length <= len(data) or fragment & _FRAGMENT_BITS:
        raise Malformed("the IP packet is cut short, or is a fragment", 2)
    if _sum(data[:start]) or (protocol == _IGMP and _sum(payload)):
        raise Malformed("the checksum is wrong", start + 2)
    message = igmp.decode(payload, 4) if protocol == _IGMP else _decode_ours(payload)
    alert = data[_IPV4.size : start].startswith(_IPV4_ALERT)
    return None if message is None else Packet(source, destination, message, ttl, alert)


def _decode_ipv6(data: bytes) -> Packet | None:
    _, length, protocol, ttl, source, destination = _IPV6.unpack_from(data)
    payload, alert = data[_IPV6.size : _IPV6.size + length], False
    if protocol == _HOP_BY_HOP and len(payload) >= 8:
        end = 8 + 8 * payload[1]
        protocol, alert, payload = payload[0], _has_alert(payload[2:end]), payload[end:]
    if protocol != _ICMPV6 or not payload or payload[0] not in igmp.TYPES[16]:
        return None
    if _IPV6.size + length > len(data):
        raise Malformed("the IP packet is cut short", 4)
    if _sum(_pseudo_header(source + destination, payload) + payload):
        raise Malformed("the checksum is wrong", _IPV6.size + length - len(payload) + 2)
    message = igmp.decode(payload, 16)
    return None if message is None else Packet(source, destination, message, ttl, alert)


def _has_alert(options: bytes) -> bool:
    at = 0
    while at + 1 < len(options) and options[at] != _IPV6_ALERT[2]:
        at += 2 + options[at + 1] if options[at] else 1
    return at + 1 < len(options)


def _encode_ours(message: Hello | Probe) -> bytes:
    if isinstance(message, Probe):
        return _OURS.pack(_MAGIC, _PROBE, 0, *message)
    fields = (message.standing, message.port, round(message.hold * 1000))
    return _OURS.pack(_MAGIC, _HELLO, *fields) + message.sender.encode()


def _decode_ours(payload: bytes) -> Hello | Probe | None:
    if len(payload) < _OURS.size:
        raise Malformed("the hello is cut short", len(payload))
    _, kind, standing, short, long = _OURS.unpack_from(payload)
    if kind == _HELLO:
        return Hello(igmp.decode_sender(payload[_OURS.size :]), short, standing, long / 1000)
    return Probe(short, long) if kind == _PROBE else None


def _pseudo_header(addresses: bytes, payload: bytes) -> bytes:
    return addresses + struct.pack("!II", len(payload), _ICMPV6)


def _sum(data: bytes) -> int:
    """The one's complement sum of the 16-bit words, which is their number modulo 65535."""
    return int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def _summed(data: bytes, at: int, pseudo_header: bytes = b"") -> bytes:
    return data[:at] + (-_sum(pseudo_header + data) % 0xFFFF).to_bytes(2) + data[at + 2 :]


def describe(data: bytes, extension_type: int = igmp.DEFAULT_EXTENSION_TYPE) -> list[dict[str, Any]]:
    """The layers that follow the IP header of this packet, for `decode`. Empty if it holds something else."""
    if (packet := decode_packet(data)) is None:
        return []
    size = len(packet.source)
    layer = "igmp" if size == 4 else "mld"
    match message := packet.message:
        case Hello():
            standing = [str(flag.name).lower() for flag in Standing if flag & message.standing]
            fields = {"port": message.port, "standing": standing, "hold_seconds": message.hold}
            return [{"layer": "edge-hello"} | _describe_sender(message.sender) | fields]
        case Probe():
            return [{"layer": "edge-probe"} | message._asdict()]
        case Advertisement() | Solicitation():
            return [{"layer": layer, "type": type(message).__name__.lower()} | message._asdict()]
    kind = type(message).__name__.lower()
    layers: list[dict[str, Any]] = [{"layer": layer, "type": kind, "version": igmp.version_name(message.version, size)}]
    if isinstance(message, Query):
        layers[0] |= _describe_channel(message.group, message.sources) | {"max_response_seconds": message.max_response}
        layers[0] |= {"suppress": message.suppress, "robustness": message.robustness, "interval": message.interval}
    else:
        names = {int(each): each.name for each in Kind}
        for number, group, sources in message.records:
            layers.append(
                {"layer": "record", "type": names.get(number, str(number))} | _describe_channel(group, sources)
            )
    for number, value in message.extensions:
        more = _describe_sender(igmp.decode_sender(value)) if number == extension_type else {"length": len(value)}
        layers.append({"layer": "extension", "type": number} | more)
    return layers


def _describe_channel(group: bytes, sources: tuple[bytes, ...]) -> dict[str, Any]:
    return {"group": str(ip_address(group)), "sources": [str(ip_address(source)) for source in sources]}


def _describe_sender(sender: Sender) -> dict[str, Any]:
    return {"sub_domain": sender.sub_domain, "bfr_id": sender.bfr_id, "prefix": str(ip_address(sender.prefix))}
