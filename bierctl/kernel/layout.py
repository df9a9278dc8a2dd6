"""The constants and structures that C and Python share. source.py writes the C header from them."""

from ctypes import Structure
from ctypes import c_uint8 as u8
from ctypes import c_uint16 as u16
from ctypes import c_uint32 as u32
from ctypes import c_uint64 as u64
from enum import IntEnum, IntFlag, auto

from bierctl.domain.joins import MAX_GROUP_RANGES
from bierctl.domain.limits import MAX_EDGE_PORTS, MAX_SUB_DOMAINS

MAX_HEADER = 12 + 4096 // 8
MAX_PUNT = 16384
MAX_ROUTER_MACS = 2 * MAX_EDGE_PORTS
PORT_SLOTS = 256
PORT_HASH_SHIFT = 20
TOKEN_SLOTS = 1024
NO_SET = 0xFFFF
NEIGHBOR_SLOTS = 256
FEW_NEIGHBORS = 64  # the room that a program is compiled with, until more is needed
SHARED_PORTS = 16  # the ports on which XDP makes copies for several neighbours
MAX_NATIVE_COPIES = 256
MAX_NATIVE_SETS = 64
PORT_SET_SLOT_BITS = 15
PORT_SET_PROBES = 8
UNHEARD_SLOTS = 256
CONTROL_GROUPS = 4
COUNTERS_PER_BLOCK = 32
MAX_METERS = 256
METER_SLOT_BITS = 12
METER_PROBES = 16
METER_CLOSED = 1  # the key of a slot that is free, but does not end a search
CHECK_BITS = 24  # see look_up_channel() in bpf/group.h
HOST_BIT = MAX_EDGE_PORTS  # in a mask of the ports that get a decapsulated packet
LISTED_BIT = HOST_BIT + 1  # keeps an entry with no port apart from none
FLOODED_PART = 1  # the part of a FlowKey that marks the group of a flow in the file
CHECKSUM_CHUNK = 512  # the most that bpf_csum_diff takes on Linux 6.1
MAX_TUNNEL_MTU = 30 * CHECKSUM_CHUNK

# The rows of a BIFT, each one BitString long. The index has an octet per bit, so eight rows.
ROW_ROUTED = 0
ROW_UNROUTED = 1
ROW_INDEX = 2
ROW_PORT = ROW_INDEX + 8
ROW_FBM = ROW_PORT + SHARED_PORTS
ROWS = ROW_FBM + FEW_NEIGHBORS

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
    LINK_LOCAL_GROUP = auto()
    IP_TTL_EXPIRED = auto()
    NO_LISTENER = auto()
    REPORT_ON_EDGE = auto()
    TUNNEL_STRANGER = auto()
    TUNNEL_CHECKSUM = auto()
    TUNNEL_FRAGMENT = auto()
    TUNNEL_OPTIONS = auto()
    STALE_COPY = auto()


class PuntReason(IntEnum):
    NONE = 0
    FOR_US = auto()
    TTL_EXPIRED = auto()
    ROUTER_ALERT = auto()
    REPORT = auto()


class Rate(IntEnum):
    """The kinds of punt that each BFIR has a rate limit for."""

    PING = 0
    TRACE = auto()
    SBFD = auto()
    OTHER = auto()
    REPORT = auto()


class NoticeKind(IntEnum):
    BAD_VERSION = 0
    TOO_BIG = auto()


class Way(IntFlag):
    """How a neighbour's copies are made."""

    SLOW = auto()  # by tc alone
    LINK = auto()
    TUNNEL = auto()


class Peer(IntEnum):
    """Whose an address is, as tunnels see it."""

    ROUTER = 1
    OWN = auto()  # of a core port


# The map of rates has a bucket per BFIR-id and kind, then the UDP port's, then one for each kind of notice,
# then the nanoseconds per packet.
UDP_RATE_SLOT = 65536 * len(Rate)
NOTICE_RATE_SLOT = UDP_RATE_SLOT + 1
INTERVAL_SLOT = NOTICE_RATE_SLOT + len(NoticeKind)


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
        ("row", u16),  # of a BIFT: the bits that leave by this port
        ("shared", u8),  # XDP sends to several neighbours on it
        ("delivery_bit", u8),
        ("plain", u8),  # XDP sends to just one neighbour on it, and over no tunnel
        ("unused", u8),  # a size that is a power of two makes indexing a shift
        ("transit_mac", u64),  # its MAC address if it is a native core port, else no frame's
    ]


class Neighbor(Structure):
    _fields_ = [
        ("macs", u8 * 12),  # destination, source
        ("ifindex", u32),
        ("weight", u64),  # what a copy for it adds to the key of a PortSet
        ("mtu", u32),  # the largest BIER packet
        ("resolved", u16),
        ("way", u16),
        ("label_bases", u32 * MAX_SUB_DOMAINS),
        ("outer", u32 * 12),  # a tunnel's IP and UDP headers, with 0 in all that differs between packets
        ("outer_sum", u64),  # their share of the checksum
    ]


class GroupRange(Structure):
    _fields_ = [("prefix", u32 * 4), ("mask", u32 * 4)]


class Group(Structure):
    _fields_ = [("address", u32 * 4)]


class OwnBit(Structure):
    _fields_ = [("si", u16), ("octet", u16), ("mask", u32)]


class Set(Structure):
    _fields_ = [("first_bift", u32), ("bifts", u32)]


class Bank(Structure):
    """All that a packet needs besides its BIFT and its flow. There are two: one in use, one to fill."""

    _fields_ = [
        ("index", u32),
        ("salt", u32),
        ("port_multiplier", u32),
        ("stamp", u16),  # differs from one publication to the next
        ("native_sets", u16),  # the most that a flow may span for XDP to copy it
        ("native_neighbors", u32),  # how many XDP sends to
        ("linear_mtu", u32),  # the largest packet that XDP sees whole
        ("native_mtu", u32),  # the largest that all native_neighbors take
        ("delivery_mtu", u32),  # the largest that XDP can deliver to all of native_deliveries
        ("largest_mtu", u32),
        ("smallest_mtu", u32),  # the largest packet that every neighbour takes
        ("bier0", u32),
        ("bier0_mtu", u32),
        ("flow_generation", u32),
        ("port_set_generation", u32),
        ("all_deliveries", u64),
        ("native_deliveries", u64),
        ("sub_domain_ids", u8 * MAX_SUB_DOMAINS),
        ("prefix", u32 * 4),
        ("range_count", u8),  # 0 without [joins]
        ("bob_proto", u8),
        ("sbfd_type", u8),
        ("delivery_count", u8),
        ("deliveries", u8 * (MAX_EDGE_PORTS + 1)),  # port slots
        ("own_bits", OwnBit * MAX_SUB_DOMAINS),
        ("control_groups", Group * CONTROL_GROUPS),
        ("ranges", GroupRange * MAX_GROUP_RANGES),
        ("router_macs", u64 * MAX_ROUTER_MACS),
        ("neighbors", Neighbor * NEIGHBOR_SLOTS),
        ("ports", Port * PORT_SLOTS),
        ("port_slots", u8 * (1 << 32 - PORT_HASH_SHIFT)),
        ("sets", Set * (MAX_SUB_DOMAINS * 256)),
        ("bfirs", u8 * (65536 // 8)),  # the BFIR-ids that may send us OAM
    ]


class PortSet(Structure):
    """`neighbors` has a field for each core port, which counts its copies. `deliver` has a bit for each edge port."""

    _fields_ = [("neighbors", u64), ("deliver", u32), ("host", u16), ("generation", u16)]


class FlowKey(Structure):
    """An IPv4 address is the last four octets."""

    _fields_ = [("source", u8 * 16), ("group", u8 * 16), ("generation", u32), ("part", u32)]


class PartKey(Structure):
    _fields_ = [("flow", u32), ("part", u32)]


class Flow(Structure):
    """One set of a flow. It never changes: a changed flow gets a new id."""

    _fields_ = [
        ("packets", u32),  # the number of its counter
        ("id", u32),
        ("parts", u16),
        ("size", u16),
        ("ethertype", u8 * 2),
        ("for_us", u8),
        ("learned", u8),
        ("decrements", u8),
        ("sub_domain", u8),
        ("si", u8),
        ("words", u8),
        ("header", u8 * MAX_HEADER),  # placed so that its BitString is aligned
    ]


class Meter(Structure):
    _fields_ = [("key", u64), ("tally", u32), ("has_source", u32), ("source", u32 * 4), ("group", u32 * 4)]


class Tally(Structure):
    """One colour of one meter on one CPU. The agent reads it before it can wrap."""

    _fields_ = [
        ("delivered", u32),
        ("drops", u32 * len(Drop)),
        ("received", u32 * PORT_SLOTS),
        ("sent", u32 * NEIGHBOR_SLOTS),
    ]


class Packet(Structure):
    """What the programs know of the packet in hand. Python never reads it."""

    _fields_ = [
        ("neighbors", u64),  # as in a PortSet
        ("deliver", u64),
        ("copies", u64),
        *[(name, u32) for name in ("bift", "entropy", "group", "source_port")],
        *[(name, u16) for name in ("bfir_id", "payload_at")],
        ("tally", u32),
        *[(name, u8) for name in ("sub_domain", "si", "words", "ttl", "proto", "mpls", "origin", "alert")],
        *[(name, u8) for name in ("unrouted", "expired", "stranded", "refusal", "punt", "urgent")],
        ("last_neighbor", u8),
        ("ways", u8),
        ("pending", u64),  # a bit for each word of Cpu.rest that is not 0
    ]


class Cursor(Structure):
    """How far the egress program has got with the copies of one packet for one port."""

    _fields_ = [("number", u32), ("next_part", u32), ("si", u32), ("bift", u32), ("rest", u64 * 64)]


class Counters(Structure):
    _fields_ = [
        ("by_xdp", u64),
        ("by_tc", u64),
        ("delivered", u64),
        ("imposed", u64),
        ("drops", u64 * len(Drop)),
        ("punts", u64 * len(PuntReason)),
        ("copies", u64 * NEIGHBOR_SLOTS),
        ("received", u64 * PORT_SLOTS),
    ]


class Cpu(Structure):
    _fields_ = [
        ("counters", Counters),
        ("packet", Packet),
        ("number", u32),  # of the last broadcast
        ("sum", u32),
        ("sum_at", u32),
        ("summed", u32),  # the number of the broadcast that the next is of
        ("payload_sum", u32),
        ("outer", u32),  # the octets that tc has put before the BIER header
        ("order", u8 * NEIGHBOR_SLOTS),  # the neighbours that get a copy
        ("part_tallies", u16 * MAX_NATIVE_SETS),
        ("part_unrouted", u8 * MAX_NATIVE_SETS),
        ("rest", u64 * 64),
        ("unheard", u64 * UNHEARD_SLOTS),  # see may_have_listener() in bpf/flow.h
        ("chunk", u32 * (CHECKSUM_CHUNK // 4)),
        ("header_padding", u32),
        ("header", u8 * MAX_HEADER),
        ("copy_padding", u32),
        ("copy", u8 * MAX_HEADER),
    ]


class Punt(Structure):
    """A ring buffer record: the packet from its outer BIER header on, as long as it is."""

    _fields_ = [("ifindex", u32), ("message_at", u16), ("mpls", u8), ("expired", u8), ("packet", u8 * MAX_PUNT)]


class Notice(Structure):
    """A ring buffer record: the start of a packet, from after its Ethernet header."""

    _fields_ = [("ifindex", u32), ("kind", u32), ("mtu", u32), ("packet", u8 * 1232)]


STRUCTURES = (
    *(Port, Neighbor, OwnBit, Set, GroupRange, Group, Bank, PortSet, FlowKey, PartKey, Flow),
    *(Meter, Tally, Packet, Cursor, Counters, Cpu, Punt, Notice),
)
