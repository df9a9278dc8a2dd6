"""The few ethtool requests that bierctl makes."""

import ctypes
import errno
import fcntl
import socket
import struct

_SIOCETHTOOL = 0x8946
_GET_DRIVER = 0x03
_SET_TX_CHECKSUM, _SET_SCATTER_GATHER, _SET_TSO, _SET_GSO = 0x17, 0x19, 0x1F, 0x24


def _request(name: str, command: bytes) -> bytes:
    buffer = ctypes.create_string_buffer(command, 256)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        fcntl.ioctl(sock, _SIOCETHTOOL, struct.pack("16sP16x", name.encode(), ctypes.addressof(buffer)))
    return buffer.raw


def driver(name: str) -> str:
    try:
        return _request(name, struct.pack("I", _GET_DRIVER))[4:36].partition(b"\0")[0].decode()
    except OSError:
        return ""


def disable_transmit_offloads(name: str) -> None:
    for command in (_SET_TSO, _SET_GSO, _SET_TX_CHECKSUM, _SET_SCATTER_GATHER):
        try:
            _request(name, struct.pack("II", command, 0))
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:  # XDP on a veth's peer has turned TSO off for good
                raise
