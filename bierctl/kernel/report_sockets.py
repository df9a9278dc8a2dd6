"""Packet sockets for IGMP and MLD on one port. They need no address, and see only what our programs have passed."""

import ctypes
import socket
import struct
from collections.abc import Collection
from contextlib import suppress

from bierctl.kernel.bpf import Map, MapType
from bierctl.kernel.compiler import BPF_SOURCES, ProgramKind, compile_programs
from bierctl.kernel.netlink import SO_RCVBUFFORCE

_ETHERTYPES = {4: 0x0800, 16: 0x86DD}  # by the size of an address
_SO_ATTACH_FILTER, _SO_SNDBUFFORCE, _SO_ATTACH_BPF = 26, 32, 50
_SOL_PACKET, _PACKET_STATISTICS = 263, 6
_BUFFER = 32 << 20  # a limit, not an allocation: room for a whole burst
_BUCKET = struct.Struct("4Q")  # struct bucket of bpf/joins.c
_HELLOS_PER_SECOND = 500
_MOST_BUCKETS = 256

# Classic BPF, as (operation, jump if true, jump if false, operand), so that it needs no compiler.
_LOAD, _LOAD_IP_LENGTH, _LOAD_BEHIND, _IF_EQUAL, _RETURN = 0x30, 0xB1, 0x50, 0x15, 0x06
_VERDICTS = [(_RETURN, 0, 0, 0xFFFF), (_RETURN, 0, 0, 0)]
_ONLY_QUERIES = {
    4: [
        *[(_LOAD, 0, 0, 9), (_IF_EQUAL, 0, 4, socket.IPPROTO_IGMP)],
        *[(_LOAD_IP_LENGTH, 0, 0, 0), (_LOAD_BEHIND, 0, 0, 0), (_IF_EQUAL, 0, 1, 0x11), *_VERDICTS],
    ],
    16: [
        *[(_LOAD, 0, 0, 6), (_IF_EQUAL, 0, 5, socket.IPPROTO_HOPOPTS)],
        *[(_LOAD, 0, 0, 40), (_IF_EQUAL, 0, 3, socket.IPPROTO_ICMPV6)],
        *[(_LOAD, 0, 0, 48), (_IF_EQUAL, 0, 1, 130), *_VERDICTS],
    ],
}


class RateLimiter:
    """The programs of bpf/joins.c. Making it takes a compilation."""

    def __init__(self) -> None:
        self._buckets = Map.create(MapType.HASH, "buckets", 8, _BUCKET.size, _MOST_BUCKETS)
        kinds = dict.fromkeys(("bierctl_reports", "bierctl_hellos"), ProgramKind.SOCKET_FILTER)
        header = f"#define MAP_BUCKETS {self._buckets.fd}\n"
        source = (BPF_SOURCES / "joins.c").read_text()
        self.reports, self.hellos = compile_programs(source, kinds, header, [self._buckets.fd]).values()

    def limit(self, ifindex: int, rate: int, burst: int) -> None:
        """In records. The count of refusals starts again."""
        for hellos, (per_second, depth) in enumerate([(rate, burst), (_HELLOS_PER_SECOND, _HELLOS_PER_SECOND)]):
            interval = 10**9 // per_second
            self._buckets.put(struct.pack("II", ifindex, hellos), _BUCKET.pack(interval, interval * depth, 0, 0))

    def refused(self, ifindex: int) -> int:
        buckets = (self._buckets.get(struct.pack("II", ifindex, hellos)) for hellos in (0, 1))
        return sum(_BUCKET.unpack(bucket)[3] for bucket in buckets if bucket)

    def forget(self, ifindex: int) -> None:
        for hellos in (0, 1):
            self._buckets.delete(struct.pack("II", ifindex, hellos))


class ReportSockets:
    def __init__(self, name: str, ifindex: int, sizes: Collection[int], limiter: RateLimiter | None) -> None:
        """Without a limiter they hear queries alone."""
        self.name, self.ifindex, self._limiter = name, ifindex, limiter
        self.sockets: list[socket.socket] = []
        self._counted = 0
        try:
            for size in sizes:
                self._open(size, limiter.reports.fd if limiter else None)
            if limiter:
                self._open(4, limiter.hellos.fd)
        except OSError:
            self.close()
            raise

    def send(self, packet: bytes, mac: bytes) -> None:
        self.sockets[0].sendto(packet, (self.name, _ETHERTYPES[4 if packet[0] >> 4 == 4 else 16], 0, 0, mac))

    def receive(self, sock: socket.socket) -> bytes | None:
        """None when nothing waits. Empty for a packet of a VLAN above this port, or of one that we are not on."""
        try:
            packet, (name, _, kind, *_) = sock.recvfrom(65536)
        except OSError:  # also once when the link goes down
            return None
        return packet if name == self.name and kind != socket.PACKET_OTHERHOST else b""

    def take_refused(self) -> int:
        """How many packets were over the limit, or found the buffer full, since the last call."""
        before, self._counted = self._counted, self._limiter.refused(self.ifindex) if self._limiter else 0
        statistics = (sock.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8) for sock in self.sockets)
        return self._counted - before + sum(int(struct.unpack("II", each)[1]) for each in statistics)

    def close(self) -> None:
        for sock in self.sockets:
            sock.close()
        if self._limiter:
            with suppress(OSError):
                self._limiter.forget(self.ifindex)

    def _open(self, size: int, program_fd: int | None) -> None:
        self.sockets.append(sock := socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, 0))
        sock.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER)
        if program_fd is None:
            code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in _ONLY_QUERIES[size]))
            program = struct.pack("HP", len(_ONLY_QUERIES[size]), ctypes.addressof(code))
            sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
        else:
            sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, _BUFFER)
            sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_BPF, program_fd)
        sock.bind((self.name, _ETHERTYPES[size]))
