"""Reads the tc filters on a link. It uses raw netlink, so any thread may ask."""

import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from bierctl.kernel import netlink

_TCMSG = struct.Struct("4xiIII")  # ifindex, handle, parent, priority and protocol
_GETQDISC, _GETTFILTER, _DUMP_REQUEST = 38, 46, 0x301
_ERROR, _DONE = 2, 3
_KIND, _OPTIONS, _CHAIN = 1, 2, 11
_BPF_NAME, _BPF_ID = 7, 11
_CLSACT = 0xFFFFFFF1


class Filter(NamedTuple):
    kind: str
    chain: int
    priority: int
    protocol: int
    handle: int
    name: str  # of a BPF filter
    program: int


def on(ifindex: int, parent: int) -> list[Filter]:
    """In the order in which they see a frame."""
    found = []
    for body in _dump(_GETTFILTER, ifindex, parent):
        _, handle, _, info = _TCMSG.unpack_from(body)
        if handle:  # the others head a priority
            attributes = netlink.attributes(body, _TCMSG.size)
            kind, chain = _text(attributes[_KIND]), _number(attributes.get(_CHAIN))
            options = netlink.attributes(attributes.get(_OPTIONS, b""), 0) if kind == "bpf" else {}
            name, program = _text(options.get(_BPF_NAME)), _number(options.get(_BPF_ID))
            found.append(Filter(kind, chain, info >> 16, socket.ntohs(info & 0xFFFF), handle, name, program))
    return found


def links_with_a_qdisc() -> set[int]:
    """Those with a clsact or ingress qdisc."""
    qdiscs = (_TCMSG.unpack_from(body) for body in _dump(_GETQDISC, 0, 0))
    return {ifindex for ifindex, _, parent, _ in qdiscs if parent == _CLSACT}


def _dump(request: int, ifindex: int, parent: int) -> Iterator[bytes]:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as sock:
        head = netlink.HEADER.pack(netlink.HEADER.size + _TCMSG.size, request, _DUMP_REQUEST, 0, 0)
        sock.send(head + _TCMSG.pack(ifindex, 0, parent, 0))
        while True:
            for kind, body in netlink.messages(sock.recv(65536)):
                if kind in (_ERROR, _DONE):
                    return
                yield body


def _text(value: bytes | None) -> str:
    return (value or b"").partition(b"\0")[0].decode(errors="replace")


def _number(value: bytes | None) -> int:
    return int(struct.unpack("I", value)[0]) if value else 0
