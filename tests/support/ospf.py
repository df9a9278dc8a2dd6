"""LSAs and messages of ospfd's API, built by hand from the specifications, and a stand-in for ospfd."""

import json
import socket
import struct
import threading
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address


def packed(address):
    return IPv4Address(address).packed


def tlv(kind, *parts):
    value = b"".join(parts)
    return struct.pack(">HH", kind, len(value)) + value + bytes(-len(value) % 4)


def mpls(label, max_si=3, bsl_code=3):
    return tlv(10, bytes([max_si]), label.to_bytes(3), bytes([bsl_code << 4, 0, 0, 0]))


def bier(bfr_id, *inner, sub_domain=0, topology=0, bar=0, ipa=0):
    return tlv(9, bytes([sub_domain, topology]), bfr_id.to_bytes(2), bytes([bar, ipa, 0, 0]), *inner)


def named(name, *more):
    return tlv(32946, b"bier", tlv(1, name.encode()), tlv(2, b"\x80"), *more)


def prefix(address, *inner, length=32, route_type=1, flags=0x40):
    return tlv(1, bytes([route_type, length, 0, flags]), packed(address), *inner)


def lsa(router, *body, kind=11, id_=0x07000001, age=1):
    data = b"".join(body)
    return struct.pack(">HBBI4sIHH", age, 0x42, kind, id_, packed(router), 0x80000001, 0, 20 + len(data)) + data


def plain(n, label=None, name=None):
    """The LSA of router n, which is 192.0.2.n or beyond."""
    address = IPv4Address("192.0.2.0") + n
    return lsa(address, prefix(address, bier(n, mpls(label or 1000 + 300 * n, 255)), named(name or f"r{n}")))


def message(kind, body, sequence=0):
    return struct.pack(">BBHI", 1, kind, len(body), sequence) + body


def updated(data, ours=False, area=0, kind=12):
    return message(kind, bytes(4) + packed(area) + bytes([ours, 0, 0, 0]) + data)


def deleted(data, **more):
    return updated(data, kind=13, **more)


def reachable(added=(), removed=()):
    return message(18, struct.pack(">HH", len(added), len(removed)) + b"".join(map(packed, [*added, *removed])))


def neighbor(address, router, state=9):
    return message(17, bytes(4) + packed(address) + packed(router) + bytes([state, 0, 0, 0]))


def reply(sequence, code=0):
    return message(10, struct.pack(">b3x", code), sequence)


def requests_in(data):
    """As (type, sequence, body)."""
    found = []
    while data:
        version, kind, length, sequence = struct.unpack_from(">BBHI", data)
        assert version == 1 and len(data) >= 8 + length
        found.append((kind, sequence, data[8 : 8 + length]))
        data = data[8 + length :]
    return found


def answers(version="8.4.4", router_id="192.0.2.1", opaque=True, areas=("0.0.0.0",), more="", tables=(7, 7)):
    """What ospfd's vty says, by question."""
    state = {"routerId": router_id, "areas": {area: {} for area in areas}} | ({"opaqueCapable": True} if opaque else {})
    return {
        "enable": "",
        "show version": f"FRRouting {version} (vm) on Linux(6.1.0).\n",
        "show ip ospf json": json.dumps(state) if router_id else "",
        "write terminal": f"frr version {version}\n!\n" + (f"router ospf\n{more}exit\n" if router_id else ""),
        "show memory": f"OSPF opaque function table    : {tables[0]:8}    112         840 {tables[1]:8}       840\n",
    }


class StandIn(ExitStack):
    """Plays ospfd in a node's namespace: its vty, and its API with a database that may be as large as wanted.

    A dump waits for release(), so that the time it takes can be told from the time that an agent takes to start.
    """

    def __init__(self, node, directory, router_id="192.0.2.1"):
        super().__init__()
        self.asked_for_dump, self._released = threading.Event(), threading.Event()
        self._node, self._router_id, self._dump = node, router_id, b""
        (path := directory / "ospfd.vty").unlink(missing_ok=True)
        for family, address, serve in (
            (socket.AF_UNIX, str(path), self._vty),
            (socket.AF_INET, ("127.0.0.1", 2607), self._api),
        ):
            listener = self.enter_context(node.socket(family))
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
            listener.listen()
            self.callback(listener.shutdown, socket.SHUT_RDWR)
            threading.Thread(target=self._accept, args=(listener, serve), daemon=True).start()

    def release(self, dump):
        self._dump = dump
        self._released.set()

    def notify(self, data):
        self._notices.sendall(data)

    def _accept(self, listener, serve):
        with suppress(OSError):
            while True:
                client, peer = listener.accept()
                with client, suppress(ConnectionError):
                    serve(client, peer)

    def _vty(self, client, _):
        while question := client.recv(4096):
            client.sendall(answers(router_id=self._router_id)[question.rstrip(b"\0").decode()].encode() + bytes(4))

    def _api(self, client, peer):
        with self._node.socket() as self._notices:
            self._notices.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._notices.connect((peer[0], peer[1] + 1))
            while header := client.recv(8, socket.MSG_WAITALL):
                ((kind, sequence, body),) = requests_in(
                    header + client.recv(int.from_bytes(header[2:4]), socket.MSG_WAITALL)
                )
                if kind == 4:
                    self.asked_for_dump.set()
                    self._released.wait()
                    self.notify(self._dump)
                elif kind == 5:
                    self.notify(updated(body[8:16] + packed(self._router_id) + body[20:], ours=True))
                elif kind == 19:
                    self.notify(message(20, packed(self._router_id), sequence))
                client.sendall(reply(sequence))
