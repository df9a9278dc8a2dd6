"""One real router, with the test playing all its neighbours from a second namespace."""

import select
import socket
import time
from collections import Counter

from tests.support import frames
from tests.support.net import PATIENCE, Network, changes, drain, eventually


class Rig(Network):
    """Port number n has the MAC address 02:00:00:00:n:01 and the addresses 10.0.n.1 and fd00:n::1; its peer has .2."""

    def __init__(self, domain, core, edge=(), *, prefix="192.0.2.2", mtu=1500, plain_peers=(), queues=1):
        super().__init__()
        self._settings = (domain, prefix, mtu, plain_peers)
        self._queues = f"numrxqueues {queues} numtxqueues {queues}"
        self.core, self.numbers = list(core), {name: n for n, name in enumerate([*core, *edge], 1)}

    def __enter__(self):
        try:
            self._build(*self._settings)
        except BaseException:
            self.close()
            raise
        return self

    def _build(self, domain, prefix, mtu, plain_peers):
        self.config.write_text(domain)
        self.router, self.peers = self.node("router"), self.node("peers")
        self.router.ip("link set lo up", f"address add {prefix} dev lo")
        self.peers.ip("link set lo up")
        self.taps = {}
        self.plug(*self.numbers, mtu=mtu)
        self.peers.attach_foreign_xdp(*(name for name in self.numbers if name not in plain_peers and mtu <= 3000))

    def plug(self, *names, mtu=1500):
        ours, theirs = [], []
        for name in names:
            n = self.numbers[name]
            ours.append(
                f"link add {name} address {self.mac(name)} mtu {mtu} {self._queues} type veth "
                f"peer name {name} address {self.peer_mac(name)} mtu {mtu} {self._queues} netns {self.peers.name}"
            )
            for lines, host in ((ours, 1), (theirs, 2)):
                lines += [f"address add 10.0.{n}.{host}/24 dev {name}", f"address add fd00:{n}::{host}/64 dev {name}"]
                lines.append(f"link set {name} up")
        self.router.ip(*ours)
        self.peers.ip(*theirs)
        self.taps |= {name: self.enter_context(self.peers.tap(name)) for name in names}

    def mac(self, port):
        return f"02:00:00:00:{self.numbers[port]:02x}:01"

    def peer_mac(self, port):
        return f"02:00:00:00:{self.numbers[port]:02x}:02"

    def route(self, **prefixes_by_port):
        lines = [
            f"route replace {prefix} via " + ("fd00:{}::2" if ":" in prefix else "10.0.{}.2").format(self.numbers[port])
            for port, prefixes in prefixes_by_port.items()
            for prefix in prefixes.split()
        ]
        self.router.ip(*lines)

    def attach(self, *options):
        self.router.bierctl("attach", *self.core, *options)
        self.await_neighbors()
        return self

    def await_neighbors(self):
        """Until the next hops in the tables have their MAC addresses."""
        eventually(lambda: all(row["mac"] for row in self.router.ask("show", what="neighbors")["neighbors"]))

    def inbound(self, port, packet, ethertype=frames.MPLS):
        return frames.ethernet(self.mac(port), self.peer_mac(port), ethertype, packet)

    def outbound(self, port, packet, ethertype=frames.MPLS):
        return frames.ethernet(self.peer_mac(port), self.mac(port), ethertype, packet)

    def waiting(self):
        """The BIER frames, tunnelled or not, and multicast UDP that have reached the peers, with their ports."""
        ready = select.select(list(self.taps.values()), [], [], 0)[0]
        return [(name, f) for name, tap in self.taps.items() if tap in ready for f in drain(tap) if is_traffic(f)]

    def collect(self, number, seconds=5):
        found, give_up = self.waiting(), time.monotonic() + seconds * PATIENCE
        while len(found) < number and time.monotonic() < give_up:
            select.select(list(self.taps.values()), [], [], 0.05)
            found += self.waiting()
        return found

    def expect(self, port, frame, copies, **counted):
        """Sends a frame; exactly these (port, frame) must come out, and these drop counters rise."""
        before = self.router.counters()
        assert self.waiting() == []
        self.taps[port].send(frame)
        wanted = {f"drops.{reason}": number for reason, number in counted.items()}

        def risen():
            return changes(before, self.router.counters())

        found = self.collect(len(copies))
        eventually(lambda: risen() and risen().keys() >= wanted.keys())
        assert Counter((name, frames.settled(frame)) for name, frame in found + self.waiting()) == Counter(copies)
        assert {key: number for key, number in risen().items() if key.startswith("drops.")} == wanted
        return risen()

    def udp_listener(self, address, port=8011):
        """Plays a BFIR that has this prefix."""
        self.peers.ip(f"address replace {address} dev lo")
        sock = self.enter_context(
            self.peers.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
        )
        sock.setsockopt(socket.IPPROTO_IP, 15, 1)  # IP_FREEBIND, as an IPv6 address is tentative for a moment
        sock.bind((address, port))
        eventually(lambda: "tentative" not in self.peers.ip("address show dev lo"))
        sock.settimeout(5 * PATIENCE)
        return sock


def is_traffic(frame):
    ethertype = frame[12:14].hex()
    is_udp = (ethertype == "0800" and frame[23] == 17) or (ethertype == "86dd" and frame[20] == 17)
    return ethertype in ("8847", "ab37") or (is_udp and bool(frame[0] & 1)) or bool(frames.tunnel_at(frame))
