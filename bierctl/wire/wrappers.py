"""Peels what a captured frame is wrapped in: link headers, VLANs, labels, IP, and tunnels and mirrors of several kinds.

Each step takes bytes, notes its layer, and returns the next step with what is left for it.
"""

from collections.abc import Callable
from ipaddress import ip_address
from typing import Any, NamedTuple, TypeAlias

from bierctl.wire import bier

Layer: TypeAlias = dict[str, Any]

ETHERNET, LINUX_SLL, LINUX_SLL2 = 1, 113, 276
RAW_IP = (12, 101, 228, 229)
MPLS_IN_UDP = 6635
UDP = 17
MOST_LAYERS = 32

_VXLAN_PORTS, _GENEVE_PORT = (4789, 8472), 6081  # the second is Linux's default
_IP_IN_IP, _GRE, _MPLS_IN_IP, _ESP = (4, 41), 47, 137, 50
_OPTION_HEADERS, _FRAGMENT_HEADER = (0, 43, 60), 44
_BRIDGED, _ERSPAN_2, _ERSPAN_3 = 0x6558, 0x88BE, 0x22EB
_GRE_CHECKSUM, _GRE_KEY, _GRE_SEQUENCE = 0x8000, 0x2000, 0x1000


class Skipped(Exception):
    """There is nothing of BIER's in the frame. The message says what it is, in words that follow a count."""


class IpPacket(NamedTuple):
    layer: Layer
    protocol: int  # after any extension headers
    payload: bytes  # after the UDP header, if there is one
    is_continued: bool  # a fragment that is not the first
    data: bytes


class BierPacket(NamedTuple):
    encapsulation: str
    data: bytes


_Next: TypeAlias = "tuple[Callable[[bytes], _Next], bytes] | BierPacket | IpPacket"


def read_ip(packet: bytes) -> IpPacket | None:
    version = packet[0] >> 4 if packet else 0
    if version == 4 and len(packet) >= 20:
        addresses, protocol, start, end = packet[12:20], packet[9], 4 * (packet[0] & 0xF), _number(packet, 2, 2)
        is_continued = bool(_number(packet, 6, 2) & 0x1FFF)
    elif version == 6 and len(packet) >= 40:
        addresses, protocol, start, end = packet[8:40], packet[6], 40, 40 + _number(packet, 4, 2)
        is_continued = False
    else:
        return None
    source, destination = addresses[: len(addresses) // 2], addresses[len(addresses) // 2 :]
    layer: Layer = {"layer": f"ipv{version}", "source": str(ip_address(source))}
    layer |= {"destination": str(ip_address(destination)), "protocol": protocol, "length": end}
    while version == 6 and protocol in (*_OPTION_HEADERS, _FRAGMENT_HEADER) and len(packet) >= start + 8:
        if is_continued := protocol == _FRAGMENT_HEADER and _number(packet, start + 2, 2) >> 3 > 0:
            break
        protocol, start = packet[start], start + 8 + (8 * packet[start + 1] if protocol in _OPTION_HEADERS else 0)
    if protocol == UDP and not is_continued and len(packet) >= start + 8:
        layer["source_port"], layer["destination_port"] = _number(packet, start, 2), _number(packet, start + 2, 2)
        start += 8
    return IpPacket(layer, protocol, packet[start:end], is_continued, packet)


def looks_like_bier(packet: bytes) -> bool:
    """From the bottom label on."""
    return len(packet) >= 20 and bool(packet[2] & 1) and packet[4] == bier.MPLS_NIBBLE << 4 and 0 < packet[5] >> 4 < 8


class Peeler:
    def __init__(self, tunnel_port: int) -> None:
        self.layers: list[Layer] = []
        self._tunnel_port = tunnel_port

    def peel(self, link_type: int, frame: bytes) -> BierPacket | IpPacket:
        """The BIER packet, or else the innermost IP packet. Raises Skipped if there is neither."""
        if link_type == ETHERNET:
            step: _Next = (self._ethernet, frame)
        elif link_type in RAW_IP:
            step = (self._ip, frame)
        elif link_type in (LINUX_SLL, LINUX_SLL2):
            type_at, start = (14, 16) if link_type == LINUX_SLL else (0, 20)
            step = self._by_ethertype(_number(frame, type_at, 2), frame[start:])
        else:
            raise Skipped(f"of link type {link_type}")
        while not isinstance(step, BierPacket | IpPacket):
            if len(self.layers) >= MOST_LAYERS:
                raise Skipped(f"nested more than {MOST_LAYERS} layers deep")
            step = step[0](step[1])
        return step

    def _by_ethertype(self, ethertype: int, data: bytes) -> _Next:
        match ethertype:
            case 0x8100 | 0x88A8 | 0x9100:
                return self._vlan, data
            case 0x0800 | 0x86DD:
                return self._ip, data
            case bier.ETHERTYPE_MPLS | 0x8848:
                return self._mpls, data
            case bier.ETHERTYPE_BIER:
                return BierPacket("ethernet", data)
        raise Skipped({0x0806: "ARP", 0x88E5: "encrypted by MACsec"}.get(ethertype, "of another EtherType"))

    def _ethernet(self, data: bytes) -> _Next:
        self.layers.append({"layer": "ethernet", "source": data[6:12].hex(":"), "destination": data[:6].hex(":")})
        return self._by_ethertype(_number(data, 12, 2), data[14:])

    def _vlan(self, data: bytes) -> _Next:
        self.layers.append({"layer": "vlan", "id": _number(data, 0, 2) & 0xFFF})
        return self._by_ethertype(_number(data, 2, 2), data[4:])

    def _mpls(self, data: bytes) -> _Next:
        entry, nibble = _number(data, 0, 4), _number(data, 4, 1) >> 4
        is_bottom = entry & 0x100
        if is_bottom and nibble == bier.MPLS_NIBBLE:
            return BierPacket("mpls", data)
        if is_bottom and nibble not in (4, 6):
            raise Skipped("MPLS without BIER")
        self.layers.append({"layer": "mpls", "label": entry >> 12, "ttl": entry & 0xFF})
        return self._ip if is_bottom else self._mpls, data[4:]

    def _ip(self, data: bytes) -> _Next:
        if (packet := read_ip(data)) is None:
            raise Skipped("with a broken IP header")
        if packet.is_continued:
            raise Skipped("later IP fragments")
        if packet.protocol == _ESP:
            raise Skipped("encrypted by IPsec")
        self.layers.append(packet.layer)
        by_protocol = dict.fromkeys(_IP_IN_IP, self._ip) | {_GRE: self._gre, _MPLS_IN_IP: self._mpls}
        by_port = dict.fromkeys(_VXLAN_PORTS, self._vxlan) | {_GENEVE_PORT: self._geneve}
        by_port |= dict.fromkeys((MPLS_IN_UDP, self._tunnel_port), self._mpls)
        step = by_protocol.get(packet.protocol) or by_port.get(packet.layer.get("destination_port", -1))
        return (step, packet.payload) if step else packet

    def _vxlan(self, data: bytes) -> _Next:
        self.layers.append({"layer": "vxlan", "vni": _number(data, 4, 3)})
        return self._ethernet, data[8:]

    def _geneve(self, data: bytes) -> _Next:
        self.layers.append({"layer": "geneve", "vni": _number(data, 4, 3)})
        return self._by_protocol_type(_number(data, 2, 2), data[8 + 4 * (data[0] & 0x3F) :])

    def _gre(self, data: bytes) -> _Next:
        """RFC 2784, with the key and the sequence number of RFC 2890."""
        flags, protocol = _number(data, 0, 2), _number(data, 2, 2)
        if flags & 0x4007:
            raise Skipped("GRE with routing, or of another version")
        layer: Layer = {"layer": "gre", "protocol": f"{protocol:#06x}"}
        at = 8 if flags & _GRE_CHECKSUM else 4
        for name, flag in (("key", _GRE_KEY), ("sequence", _GRE_SEQUENCE)):
            if flags & flag:
                layer[name], at = _number(data, at, 4), at + 4
        self.layers.append(layer)
        if protocol == _ERSPAN_2 and not flags & _GRE_SEQUENCE:
            self.layers.append({"layer": "erspan", "type": 1})  # which has no header
            return self._ethernet, data[at:]
        if protocol in (_ERSPAN_2, _ERSPAN_3):
            return self._erspan, data[at:]
        return self._by_protocol_type(protocol, data[at:])

    def _by_protocol_type(self, protocol: int, data: bytes) -> _Next:
        return (self._ethernet, data) if protocol == _BRIDGED else self._by_ethertype(protocol, data)

    def _erspan(self, data: bytes) -> _Next:
        first = _number(data, 0, 4)
        if (kind := (first >> 28) + 1) not in (2, 3):
            raise Skipped("ERSPAN of an unknown version")
        fields = {"type": kind, "session": first & 0x3FF, "vlan": first >> 16 & 0xFFF, "truncated": bool(first & 0x400)}
        self.layers.append({"layer": "erspan"} | fields)
        if kind == 2:
            return self._ethernet, data[8:]
        last = _number(data, 10, 2)
        is_ip, has_subheader = last >> 10 & 0x1F == 2, last & 1
        return self._ip if is_ip else self._ethernet, data[20 if has_subheader else 12 :]


def _number(data: bytes, at: int, size: int) -> int:
    if len(data) < at + size:
        raise Skipped("cut off in an outer header")
    return int.from_bytes(data[at : at + size])
