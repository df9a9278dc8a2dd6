"""The constants and structures that C and Python share. source.py writes the C header from them."""

from ctypes import Structure
from ctypes import c_uint8 as u8
from ctypes import c_uint16 as u16
from ctypes import c_uint32 as u32
from ctypes import c_uint64 as u64
from enum import IntEnum, auto

from bierctl.domain.limits import MAX_EDGE_PORTS, MAX_NEIGHBORS, MAX_SUB_DOMAINS

MAX_HEADER = 12 + 4096 // 8
MAX_PUNT = 16384
MAX_ROUTER_MACS = 2 * MAX_EDGE_PORTS
PORT_SLOTS = 256
PORT_HASH_SHIFT = 20
TOKEN_SLOTS = 1024
NO_SET = 0xFFFF

# The rows of a BIFT, each one BitString long. The index has an octet per bit, so eight rows.
ROW_ROUTED = 0
ROW_UNROUTED = 1
ROW_FBM = 2
ROW_INDEX = ROW_FBM + MAX_NEIGHBORS
ROWS = ROW_INDEX + 8

# Each of the 64 bits, multiplied by this number, leaves another value in the top six bits.
DE_BRUIJN = 0x03F79D71B4CB0A89
BIT_CODES = [(DE_BRUIJN << position) % 2**64 >> 58 for position in range(64)]


class Drop(IntEnum):
    """Why the kernel dropped a packet, a copy, or some of a packet's bits. See docs/metrics.md."""

    NONE = 0
    TRUNCATED = auto()
    UNKNOWN_BIFT_ID = auto()
    NOT_BOTTOM_LABEL = auto()
    BAD_NIBBLE = auto()
    BAD_VERSION = auto()
    BSL_MISMATCH = auto()
    TTL_ZERO = auto()
    TTL_EXPIRED = auto()
    EMPTY_BITSTRING = auto()
    NO_ROUTE = auto()
    NEIGHBOR_UNRESOLVED = auto()
    TOO_BIG = auto()
    INGRESS_TOO_BIG = auto()
    TRANSMIT_FAILED = auto()
    UNSUPPORTED_PROTO = auto()
    BAD_PAYLOAD = auto()
    NOT_MULTICAST = auto()
    NO_FLOW = auto()
    BIER_ON_EDGE = auto()
    ALREADY_DECAPSULATED = auto()
    BOB_NOT_FOR_US = auto()
    BOB_MALFORMED = auto()
    BOB_TOO_DEEP = auto()
    OAM_RATE_LIMIT = auto()
    UDP_RATE_LIMIT = auto()
    RING_FULL = auto()
    INTERNAL = auto()


class PuntReason(IntEnum):
    NONE = 0
    FOR_US = auto()
    TTL_EXPIRED = auto()
    ROUTER_ALERT = auto()


class Rate(IntEnum):
    """The kinds of punt that each BFIR has a rate limit for."""

    PING = 0
    TRACE = auto()
    SBFD = auto()
    OTHER = auto()


# The map of rates has a bucket per BFIR-id and kind, then the UDP port's, then the nanoseconds per packet.
UDP_RATE_SLOT = 65536 * len(Rate)
INTERVAL_SLOT = UDP_RATE_SLOT + 1


class Role(IntEnum):
    CORE = 0
    EDGE = auto()
    HOST = auto()  # the far end of bier0: takes the host's multicast and delivers to the host
    ORIGIN = auto()  # bier0 itself: takes the BIER packets that this router originates


class Port(Structure):
    _fields_ = [
        ("ifindex", u32),
        ("mtu", u32),
        ("mac", u8 * 6),
        ("slot", u8),
        ("role", u8),
        ("native", u8),  # frames from this port may be redirected in XDP
        ("neighbor", u8),  # the one neighbour on it, if XDP sends to it
        ("unused", u8 * 14),  # a power of two makes indexing a shift
    ]


class Neighbor(Structure):
    _fields_ = [
        ("macs", u8 * 12),  # destination, source
        ("ifindex", u32),
        ("mtu", u32),
        ("resolved", u32),
        ("label_bases", u32 * MAX_SUB_DOMAINS),
    ]


class OwnBit(Structure):
    _fields_ = [("si", u16), ("octet", u16), ("mask", u32)]


class Set(Structure):
    _fields_ = [("first_bift", u32), ("bifts", u32)]


class Bank(Structure):
    """All that a packet needs besides its BIFT and its flow. There are two: one in use, one to fill."""

    _fields_ = [
        ("index", u32),
        ("salt", u32),
        ("native_neighbors", u64),
        ("port_multiplier", u32),
        ("linear_mtu", u32),  # the largest packet that XDP sees whole
        ("native_mtu", u32),  # the largest that all native_neighbors take
        ("delivery_mtu", u32),  # the largest that XDP can deliver to the host and all edge ports; 0 if none
        ("largest_mtu", u32),
        ("bier0", u32),
        ("bier0_mtu", u32),
        ("flow_generation", u32),
        ("port_set_generation", u32),
        ("bob_proto", u8),
        ("sbfd_type", u8),
        ("delivery_count", u8),
        ("deliveries", u8 * (MAX_EDGE_PORTS + 1)),  # port slots
        ("own_bits", OwnBit * MAX_SUB_DOMAINS),
        ("router_macs", u64 * MAX_ROUTER_MACS),
        ("neighbors", Neighbor * MAX_NEIGHBORS),
        ("ports", Port * PORT_SLOTS),
        ("port_slots", u8 * (1 << 32 - PORT_HASH_SHIFT)),
        ("sets", Set * (MAX_SUB_DOMAINS * 256)),
        ("bfirs", u8 * (65536 // 8)),  # the BFIR-ids that may send us OAM
    ]


class PortSet(Structure):
    _fields_ = [("neighbors", u64), ("deliver", u32), ("generation", u32)]


class FlowKey(Structure):
    _fields_ = [("source", u8 * 16), ("group", u8 * 16), ("generation", u32), ("part", u32)]


class Flow(Structure):
    """One set of a flow. Part 0 knows how many there are, and counts the packets."""

    _fields_ = [
        ("packets", u64),
        ("parts", u16),
        ("size", u16),
        ("ethertype", u8 * 2),
        ("for_us", u16),
        ("sub_domain", u8),
        ("si", u8),
        ("words", u16),
        ("header", u8 * MAX_HEADER),  # placed so that its BitString is aligned
    ]


class Packet(Structure):
    """What the programs know of the packet in hand. Python never reads it."""

    _fields_ = [
        ("neighbors", u64),
        *[(name, u32) for name in ("bift", "entropy", "group", "source_port")],
        *[(name, u16) for name in ("bfir_id", "payload_at")],
        *[(name, u8) for name in ("sub_domain", "si", "words", "ttl", "proto", "mpls", "origin", "alert")],
        *[(name, u8) for name in ("unrouted", "expired", "stranded", "deliver", "refusal", "punt", "urgent")],
        ("last_neighbor", u8),
    ]


class Counters(Structure):
    _fields_ = [
        ("by_xdp", u64),
        ("by_tc", u64),
        ("delivered", u64),
        ("imposed", u64),
        ("drops", u64 * len(Drop)),
        ("punts", u64 * len(PuntReason)),
        ("copies", u64 * MAX_NEIGHBORS),
        ("received", u64 * PORT_SLOTS),
    ]


class Cpu(Structure):
    _fields_ = [
        ("counters", Counters),
        ("packet", Packet),
        ("rest", u64 * 64),
        ("header_padding", u32),
        ("header", u8 * MAX_HEADER),
        ("copy_padding", u32),
        ("copy", u8 * MAX_HEADER),
    ]


class Punt(Structure):
    """A ring buffer record: the packet from its outer BIER header on, as long as it is."""

    _fields_ = [("ifindex", u32), ("message_at", u16), ("mpls", u8), ("expired", u8), ("packet", u8 * MAX_PUNT)]


STRUCTURES = (Port, Neighbor, OwnBit, Set, Bank, PortSet, FlowKey, Flow, Packet, Counters, Cpu, Punt)
