"""The routers and the host of domain.toml, and the emulated NICs that join them."""

import json
import select
from contextlib import contextmanager
from pathlib import Path
from socket import AF_INET, IP_ADD_MEMBERSHIP, SOCK_DGRAM, inet_aton

from tests.support.net import PATIENCE, Network, eventually, run
from tests.support.streams import Stream, repeating

OUTWARD, INWARD = "233.252.0.1", "233.252.0.2"
_DOMAIN = Path(__file__).with_name("domain.toml").read_text()
_WITHOUT_EDGE = _DOMAIN.replace('edge = ["edge"]', "")
_VENDORS = {"virtio_net": "0x1af4", "e1000": "0x8086", "vmxnet3": "0x15ad"}


class Nic:
    def __init__(self, device, number):
        self.device, self.id = device, f"nic{number}"

    def name(self):
        """While it is in the guest's own namespace."""
        return eventually(lambda: [*self.device.glob("net/*"), *self.device.glob("virtio*/net/*")])[0].name

    def set_cable(self, plugged):
        run("stty", "-F", "/dev/ttyS1", "raw", "-echo")  # or the monitor would get its own output back
        Path("/dev/ttyS1").write_text(f"\nset_link {self.id} {'on' if plugged else 'off'}\n")

    def remove(self):
        (self.device / "remove").write_text("1")

    def insert(self):
        Path("/sys/bus/pci/rescan").write_text("1")


def pairs_of(driver):
    devices = sorted(Path("/sys/bus/pci/devices").iterdir())
    nics = [Nic(device, n) for n, device in enumerate(d for d in devices if (d / "class").read_text() == "0x020000\n")]
    ours = [nic for nic in nics if (nic.device / "vendor").read_text().strip() == _VENDORS[driver]]
    return list(zip(ours[::2], ours[1::2], strict=True))


@contextmanager
def idle_router(name, prefix):
    """With an agent, and no port yet. Tests share it, as an emulated agent needs most of a minute to start."""
    with Network() as net:
        net.config.write_text(_WITHOUT_EDGE)
        node = net.node(name)
        node.ip("link set lo up", f"address add {prefix}/32 dev lo", "link add idle type veth")
        node.bierctl("attach", "idle")
        node.ask("detach", ports=["idle"])
        node.ip("link del idle")
        yield node


class Site(Network):
    def __init__(self, near, far):
        super().__init__()
        self.near, self.far, self.host = near, far, self.node("host")
        self._free = {driver: pairs_of(driver) for driver in _VENDORS}
        for node in (self.host, far, near):
            self.callback(_strip, node)

    def attach(self, mode="auto"):
        Path(self.near.env["BIERCTL_CONFIG"]).write_text(_DOMAIN)
        self.near.ask("reload")
        self.near.ask("attach", ports=["core", "edge"], mode=mode)

    def detach(self):
        _detach_ports(self.near)

    def wire(self, driver, name, other):
        """Gives `near` and the other node a NIC of that name each, joined back to back."""
        pair = self._free[driver].pop(0)
        for nic, node in zip(pair, (self.near, other), strict=True):
            self.install(nic, node, name)
        return pair

    def install(self, nic, node, name):
        run("ip", "link", "set", nic.name(), "down", "netns", node.name, "name", name)
        node.ip(f"link set {name} mtu 1500 allmulticast off up")

    def both(self, *lines):
        for node in (self.near, self.far):
            node.ip(*lines)

    def address_core(self, vrf=""):
        self.near.ip("address replace 198.51.100.0/31 dev core", f"route replace 192.0.2.2 via 198.51.100.1 {vrf}")
        self.far.ip("address replace 198.51.100.1/31 dev core", "route replace 192.0.2.1 via 198.51.100.0")

    def address_edge(self):
        self.near.ip("address replace 203.0.113.1/24 dev edge")
        self.host.ip("address replace 203.0.113.5/24 dev edge", "route replace default dev edge")
        self.host.ip("link set edge allmulticast on")  # virtio-net updates its filter only some time after a join

    def address(self, vrf=None):
        if vrf:
            self.near.ip(f"address add 192.0.2.1/32 dev {vrf}", "address del 192.0.2.1/32 dev lo")
            self.callback(self.near.ip, "address add 192.0.2.1/32 dev lo")
        self.address_core(f"vrf {vrf}" if vrf else "")
        self.address_edge()
        self.far.ask("attach", ports=["core"], mode="auto")

    def await_ping(self):
        for node in (self.near, self.far):
            eventually(lambda node=node: node.ask("ping", count=1, timeout=5)["ok"])

    def modes(self):
        return {name: port["mode"] for name, port in self.near.ports().items()}

    def footprint(self):
        """What `ip -d link`, `ethtool -k` and `tc qdisc` say of each link but bier0, without a bridge's timers."""
        near = self.near
        eventually(lambda: near.link("core")["operstate"] == near.link("edge")["operstate"] == "UP")
        return [
            (link, near.run("ethtool", "-k", name).stdout, near.run("tc", "qdisc", "show", "dev", name).stdout)
            for link in json.loads(near.run("ip", "-d", "-j", "link").stdout, object_hook=_without_timers)
            if not (name := link["ifname"]).startswith("bier0")
        ]

    @contextmanager
    def streams(self):
        """Real multicast both ways, at a pace that leaves the emulator time for other work. None may be lost."""
        with (
            Stream(OUTWARD, self.host, {"far": self.far}) as outward,
            Stream(INWARD, self.far, {"host": self.host}) as inward,
        ):
            both = (outward, inward)
            for stream in both:
                stream.send(64)
            with repeating(lambda: [stream.send(1) for stream in both], 0.1):
                yield
            for stream in both:
                stream.send(64)
            assert (outward.outcome(), inward.outcome()) == ({"far": (0, 0)}, {"host": (0, 0)})

    def carries(self, size):
        """One datagram of that size each way."""
        data = (bytes(range(251)) * 40)[:size]
        for group, source, sink in ((OUTWARD, self.host, self.far), (INWARD, self.far, self.host)):
            with source.socket(AF_INET, SOCK_DGRAM) as sender, sink.socket(AF_INET, SOCK_DGRAM) as receiver:
                receiver.bind((group, 5001))
                receiver.setsockopt(0, IP_ADD_MEMBERSHIP, inet_aton(group) + bytes(4))
                sender.sendto(data, (group, 5001))
                assert select.select([receiver], [], [], PATIENCE)[0], (
                    group,
                    self.near.counters(),
                    self.far.counters(),
                )
                assert receiver.recv(65536) == data


def _detach_ports(node):
    Path(node.env["BIERCTL_CONFIG"]).write_text(_WITHOUT_EDGE)
    node.ask("reload")
    node.ask("detach", ports=list(node.ports()))


def _strip(node):
    """Gives the NICs back, and deletes what was built on them."""
    links = json.loads(node.run("ip", "-d", "-j", "link").stdout)
    if "BIERCTL_CONFIG" in node.env and any(link["ifname"] == "bier0" for link in links):
        _detach_ports(node)
    for link in links:
        if link.get("linkinfo", {}).get("info_kind") in ("vlan", "bond", "bridge", "vrf"):
            node.ip(f"link del {link['ifname']}")
    for link in links:
        if "parentbus" in link:
            node.ip(f"link set {link['ifname']} down", f"link set {link['ifname']} netns 1 name eth%d")


def _without_timers(fields):
    return {key: value for key, value in fields.items() if not key.endswith("_timer")}
