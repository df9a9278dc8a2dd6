"""Numbered datagrams between ordinary UDP sockets."""

import select
import socket
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from tests.support.net import PATIENCE, drain

PORT = 5000
WINDOW = 32  # well below a veth's queue of 256, so that a busy machine loses nothing


@contextmanager
def repeating(action, pause):
    """On a thread of its own. What it raises is raised when the block ends."""
    stop = threading.Event()

    def repeat():
        while not stop.wait(pause):
            action()

    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(repeat)
        try:
            yield
        finally:
            stop.set()
        done.result()


class Stream(ExitStack):
    """The sender waits for the `receivers`; `others` only listen. All are dictionaries of nodes by name."""

    def __init__(self, group, sender, receivers, others=None):
        super().__init__()
        family = socket.AF_INET6 if ":" in group else socket.AF_INET
        self.group, self.sent, self._awaited = group, 0, list(receivers)
        self._sender = self.enter_context(sender.socket(family, socket.SOCK_DGRAM))
        self._sockets = {}
        for name, node in (receivers | (others or {})).items():
            sock = self._sockets[name] = self.enter_context(node.socket(family, socket.SOCK_DGRAM))
            sock.bind((group, PORT))
            join = (socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP) if ":" in group else (0, socket.IP_ADD_MEMBERSHIP)
            port = "bier0" if "/" not in name and name not in receivers else None  # no route leads there on those
            with node.entered():
                index = socket.if_nametoindex(port) if port else 0
            padding = b"" if ":" in group else bytes(4)
            sock.setsockopt(*join, socket.inet_pton(family, group) + padding + index.to_bytes(4, "little"))
        self.received = {name: Counter() for name in self._sockets}

    def send(self, number):
        """It awaits each datagram and not only the last, as one may overtake another on a different CPU."""
        for done in range(0, number, WINDOW):
            first = self.sent
            for _ in range(min(WINDOW, number - done)):
                self._send_one()
            assert self._await(all, range(first, self.sent), 10 * PATIENCE), f"the stream has stopped: {self.outcome()}"

    def send_through_loss(self, number):
        """Then it sends single datagrams until one has reached every receiver, so that none is still on its way.

        It also sends singly while nothing arrives, or a queue that waits for a CPU would overflow.
        """
        give_up, last, size = time.monotonic() + 15 * PATIENCE, self.sent + number, WINDOW
        while self.sent < last or not self._await(all, [self.sent - 1], 0.1):
            assert time.monotonic() < give_up, f"the stream has stopped: {self.outcome()}"
            first = self.sent
            for _ in range(max(1, min(size, last - first))):
                self._send_one()
            if self.sent < last:
                size = WINDOW if self._await(any, range(first, self.sent)[-WINDOW // 2 :], 0.1) else 1

    def running(self):
        return repeating(lambda: self.send(2), 0.0005)

    def collect(self):
        for name, sock in self._sockets.items():
            self.received[name].update(int.from_bytes(data[:4]) for data in drain(sock))

    def outcome(self):
        """For each listener, how many datagrams are (missing, duplicated)."""
        return {name: (self.sent - len(got), got.total() - len(got)) for name, got in self.received.items()}

    def _send_one(self):
        self._sender.sendto(self.sent.to_bytes(4) + bytes(self.sent % 1300), (self.group, PORT))
        self.sent += 1

    def _await(self, how_many, numbers, seconds):
        """Whether `any` or `all` of these datagrams reach every receiver in time."""
        give_up = time.monotonic() + seconds
        while True:
            is_late = time.monotonic() > give_up
            self.collect()
            if all(how_many(number in self.received[name] for number in numbers) for name in self._awaited):
                return True
            if is_late:
                return False
            select.select(list(self._sockets.values()), [], [], 0.01)
