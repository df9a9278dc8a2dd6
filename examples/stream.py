#!/usr/bin/env python3
"""Sends or receives numbered datagrams with an ordinary UDP socket, which knows nothing of BIER."""

import argparse
import socket
import time
from contextlib import suppress

PORT = 5000
SO_RCVBUFFORCE = 33


def send(sock: socket.socket, group: str, count: int) -> None:
    for number in range(count):
        sock.sendto(number.to_bytes(4), (group, PORT))
        time.sleep(0.0005)
    print(f"sent {count} datagrams to {group}")


def receive(sock: socket.socket, group: str, count: int) -> bool:
    with suppress(PermissionError):  # the usual buffer overflows if we wait a tenth of a second for a CPU
        sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 4 << 20)
    sock.bind((group, PORT))
    membership = socket.inet_pton(sock.family, group) + bytes(4)
    if sock.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
    print("listening", flush=True)
    numbers: list[int] = []
    with suppress(TimeoutError):
        while True:
            sock.settimeout(0.5 if len(numbers) >= count else 3 if numbers else 10)
            numbers.append(int.from_bytes(sock.recv(64)))
    print(f"received {len(set(numbers))} of {count}, {len(numbers) - len(set(numbers))} duplicates")
    return sorted(numbers) == list(range(count))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["send", "receive"])
    parser.add_argument("group")
    parser.add_argument("count", type=int, nargs="?", default=1000)
    arguments = parser.parse_args()
    with socket.socket(socket.AF_INET6 if ":" in arguments.group else socket.AF_INET, socket.SOCK_DGRAM) as sock:
        if arguments.action == "send":
            send(sock, arguments.group, arguments.count)
        elif not receive(sock, arguments.group, arguments.count):
            raise SystemExit(1)


if __name__ == "__main__":
    main()
