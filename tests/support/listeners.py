"""Ordinary sockets that join groups, and an edge LAN with two of our routers on a snooping Linux bridge."""

import select
import shutil
import socket
import struct
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import DEVNULL

from tests.support.net import Network, drain, eventually
from tests.support.streams import PORT

JOIN_GROUP, BLOCK_SOURCE, JOIN_SOURCE_GROUP = 42, 43, 46  # MCAST_*, of RFC 3678


def _family(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _storage(address):
    gap = bytes(6 if ":" in address else 2)
    return (struct.pack("H", _family(address)) + gap + socket.inet_pton(_family(address), address)).ljust(128, b"\0")


def ask_for(sock, option, *addresses):
    """The group, then a source. No interface is named."""
    level = socket.IPPROTO_IPV6 if ":" in addresses[0] else socket.IPPROTO_IP
    sock.setsockopt(level, option, bytes(8) + b"".join(map(_storage, addresses)))


def listener(node, group, source=None):
    sock = node.socket(_family(group), socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind((group, PORT))
    ask_for(sock, *((JOIN_SOURCE_GROUP, group, source) if source else (JOIN_GROUP, group)))
    return sock


def sender(node, group, source=None):
    sock = node.socket(_family(group), socket.SOCK_DGRAM)
    sock.setsockopt(*((41, socket.IPV6_MULTICAST_LOOP) if ":" in group else (0, socket.IP_MULTICAST_LOOP)), 0)
    if source:
        sock.bind((source, 0))
    sock.connect((group, PORT))
    return sock


@contextmanager
def forced(node, port, version):
    """The node speaks this version on that port."""

    def write(igmp_version, mld_version):
        with node.entered():
            Path(f"/proc/sys/net/ipv4/conf/{port}/force_igmp_version").write_text(igmp_version)
            Path(f"/proc/sys/net/ipv6/conf/{port}/force_mld_version").write_text(mld_version)

    write("2" if version == "IGMPv2" else "0", "1" if version == "MLDv1" else "0")
    try:
        yield
    finally:
        write("0", "0")


def await_traffic(sending, *listening):
    """Sends until each has had something."""
    for sock in listening:
        eventually(lambda sock=sock: sending.send(b"early") and select.select([sock], [], [], 0.01)[0])


def copies(sending, listening, least):
    """Sends 20 datagrams, and returns how many each socket got once it has had its `least`.

    A last datagram follows them to the sockets that are to get any, so that what is too much has come by then.
    """
    got = [[] for _ in listening]
    for data in [b"counted"] * 20 + [b"last"]:
        sending.send(data)

    def counts(word):
        return [sum(data.endswith(word) for data in each) for each in got]

    def has_all():
        for each, sock in zip(got, listening, strict=True):
            each += drain(sock)
        rows = zip(least, counts(b"counted"), counts(b"last"), strict=True)
        return all(number >= wanted and (ended or not wanted) for wanted, number, ended in rows)

    eventually(has_all)
    return counts(b"counted")


def expect_copies(sending, listening, numbers):
    assert copies(sending, listening, numbers) == numbers


def learned(router):
    return {flow["name"]: flow["bfers"] for flow in router.ask("show", what="joins")["flows"]}


def port_of(router, name):
    return next(port for port in router.ask("show", what="joins")["ports"] if port["name"] == name)


class SharedLan(Network):
    """b and c are on the bridge with the hosts near, idle and rival. a has the host far. c's port has no address."""

    DOMAIN = """
        [routers]
        a = { prefix = "192.0.2.1", bfr-id = 1, edge = ["eth0"], addresses = ["10.0.2.1", "10.0.3.1"] }
        b = { prefix = "192.0.2.2", bfr-id = 2, edge = ["eth0"], addresses = ["10.0.2.2"] }
        c = { prefix = "192.0.2.3", bfr-id = 3, edge = ["eth0"], addresses = ["10.0.3.2"] }
        [joins]
        groups = ["239.0.0.0/8", "ff3e::/32"]
        hello-interval-ms = 300
    """

    def build(self):
        self.config.write_text(self.DOMAIN)
        for name in ("a", "b", "c", "far", "near", "idle", "rival", "switch"):
            setattr(self, name, self.node(name))
            getattr(self, name).ip("link set lo up")
        a, switch = self.a, self.switch
        switch.ip("link add lan up type bridge mcast_igmp_version 3 mcast_mld_version 2")
        for name, number in (("b", 20), ("c", None), ("near", 101), ("idle", 102), ("rival", 10)):
            switch.ip(f"link add to-{name} up master lan mtu 1400 type veth peer eth0 netns {getattr(self, name).name}")
            self._address(getattr(self, name), 9, number)
        a.ip(f"link add eth0 type veth peer eth0 netns {self.far.name}", "address add 192.0.2.1/32 dev lo")
        self._address(a, 1, 1)
        self._address(self.far, 1, 101)
        for host in (self.far, self.near, self.idle):
            host.ip("route add default dev eth0")
        for n, router in ((2, self.b), (3, self.c)):
            a.ip(f"link add core{n} up type veth peer core netns {router.name}", f"addr add 10.0.{n}.1/24 dev core{n}")
            router.ip("link set core up", f"address add 10.0.{n}.2/24 dev core", f"address add 192.0.2.{n}/32 dev lo")
            router.ip(f"route add 192.0.2.0/24 via 10.0.{n}.1")
            a.ip(f"route add 192.0.2.{n} via 10.0.{n}.2")
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda router: router.bierctl("attach", *self._core(router)), (a, self.b)))
        self.c.bierctl("attach", "core")
        eventually(lambda: port_of(self.c, "eth0")["forwarder"] == "b")

    def _core(self, router):
        return ["core2", "core3"] if router is self.a else ["core"]

    def _address(self, node, subnet, number):
        addresses = [
            f"address add {each} dev eth0" for each in (f"10.0.{subnet}.{number}/24", f"fd0{subnet}::{number}/64")
        ]
        node.ip(
            "link set eth0 mtu 1400", *addresses if number else ["link set eth0 addrgenmode none"], "link set eth0 up"
        )

    @contextmanager
    def pimd(self, interval):
        """FRR as an IGMP querier on rival, asking every so many seconds. Yields a function that runs a command."""
        with ExitStack() as stack:
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="frr-")))
            shutil.chown(directory, "frr", "frr")
            (directory / "zebra.conf").write_text("")
            settings = ["", "query-max-response-time 5", f"query-interval {interval}"]
            (directory / "pimd.conf").write_text(
                "interface eth0\n" + "".join(f" ip igmp {each}\n" for each in settings)
            )
            for daemon in ("zebra", "pimd"):
                files = ["-f", directory / f"{daemon}.conf", "-i", directory / f"{daemon}.pid", "-z", directory / "z"]
                argv = [f"/usr/lib/frr/{daemon}", *files, "--vty_socket", directory, "-P", "0"]
                stack.enter_context(self.rival.background(*argv, stdout=DEVNULL, stderr=DEVNULL))
                eventually((directory / f"{daemon}.vty").exists)
            yield lambda command: self.rival.run("vtysh", "--vty_socket", directory, "-d", "pimd", "-c", command).stdout
