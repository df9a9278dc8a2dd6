"""Which mode a port runs in: a pure function of what was asked for, and of what is true of the port now."""

from collections.abc import Iterator
from shlex import quote
from typing import NamedTuple

from bierctl.kernel.ethtool import Channels

MODES = ("auto", "native", "generic", "tc")
NATIVE_MTU = 3400  # XDP clones a frame only if it fits one page together with the kernel's own room
XDP_BASIC, XDP_REDIRECT, XDP_TRANSMIT = 1, 2, 4

# As the drivers are in Linux 6.1 and 6.12.
_WITHOUT_REDIRECT = frozenset(["ixgbevf", "nicvf"])  # for Linux 6.1, which cannot be asked
_REDIRECT_FOR_AF_XDP_ONLY = frozenset(["nfp", "nfp_netvf"])  # though they announce it
_QUEUE_BY_CPU = frozenset(["i40e", "mlx5_core"])
_RESET_BY_ATTACH = frozenset(["ena", "i40e", "ice", "igb", "ixgbe", "mlx4_en", "mlx5_core", "vmxnet3"])
_RESET_BY_SWAP = frozenset(["bnxt_en", "igc", "qede"])
_REFUSED_OFFLOADS = {"hv_netvsc": ["rx-lro"], "ixgbe": ["rx-lro"], "mlx5_core": ["rx-lro", "rx-gro-hw"]}


class Facts(NamedTuple):
    name: str
    mtu: int
    kind: str = ""  # empty for a NIC
    driver: str = ""
    xdp_features: int | None = None  # Linux says from 6.3 on
    offloads: frozenset[str] = frozenset()  # those that are on, by the kernel's names
    channels: Channels = Channels()
    cpus: int = 1  # one more than the highest number of a CPU
    has_members: bool = False
    has_vlans: bool = False  # or a bond or bridge above it, which may have some
    port_below: str = ""  # a port that this one is stacked on, and that may want XDP itself
    peer_mtu: int = 0  # of a veth whose other end is in this namespace
    stranded: bool = False  # see stranded.py


class Choice(NamedTuple):
    """A choice of native is still the driver's to refuse."""

    mode: str
    reason: str = ""
    commands: tuple[str, ...] = ()  # together they would allow native XDP

    def __str__(self) -> str:
        return self.reason + (f"; for XDP run: {' && '.join(self.commands)}" if self.commands else "")


def choose(facts: Facts, asked: str) -> Choice:
    if asked == "tc":
        return Choice("tc", "asked for")
    obstacles = list(_to_any_xdp(facts))
    if asked == "generic" and facts.port_below:
        obstacles.append(_obstacle(f"XDP here would lock that of {facts.port_below}"))
    if asked != "generic":
        obstacles += _to_native_xdp(facts, insisting=asked == "native")
    if obstacles:
        commands = [command for each in obstacles for command in each.commands]
        curable = all(each.commands for each in obstacles)
        return Choice("tc", ", and ".join(each.reason for each in obstacles), tuple(commands) if curable else ())
    if asked == "generic":
        return Choice("generic", "asked for with --mode generic")
    if facts.driver in _RESET_BY_SWAP:
        return Choice("native", "the driver supports it, but resets the port at each restart, which --mode tc avoids")
    if facts.driver in _RESET_BY_ATTACH:
        return Choice("native", "the driver supports it, and resets the port at attach and detach")
    return Choice("native")


def _obstacle(reason: str, *commands: str) -> Choice:
    return Choice("tc", reason, commands)


def _to_any_xdp(facts: Facts) -> Iterator[Choice]:
    reason = "XDP would not see the VLAN tags of frames for the links above it"
    if facts.has_vlans and facts.kind == "veth":  # whether the tag is in the frame is up to the peer
        yield _obstacle(reason)
    elif facts.has_vlans and facts.offloads & {"rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"}:
        both = " rx-vlan-stag-hw-parse off" * ("rx-vlan-stag-hw-parse" in facts.offloads)
        yield _obstacle(reason, f"ethtool -K {quote(facts.name)} rxvlan off{both}")


def _to_native_xdp(facts: Facts, insisting: bool) -> Iterator[Choice]:
    name, driver, channels = quote(facts.name), facts.driver, facts.channels
    if facts.stranded:
        yield _obstacle("the kernel has run out of memory in a broadcast, and XDP is unsafe until the next boot")
    if facts.has_members or facts.kind == "bond":
        yield _obstacle("XDP would run on its members, and not know their frames for this port's")
    if facts.xdp_features is None:
        redirects = driver not in _WITHOUT_REDIRECT
    else:  # a driver may offer nothing until it is configured for XDP
        redirects = facts.xdp_features & (XDP_BASIC | XDP_REDIRECT) != XDP_BASIC
    if not redirects or driver in _REDIRECT_FOR_AF_XDP_ONLY:
        yield _obstacle(f"{driver} cannot redirect XDP frames")
    if driver == "gve":  # with 2 octets before a frame, the kernel refuses even to take an IPv4 tunnel's headers off
        yield _obstacle("gve leaves XDP no headroom for BIER's and a tunnel's headers")

    # Some drivers let the MTU grow under a program, and then drop every frame beyond one page.
    if facts.mtu > NATIVE_MTU and not insisting:
        commands = [f"ip link set {name} mtu {NATIVE_MTU}"] * (driver == "ena")  # a cloud set it, not the user
        yield _obstacle(f"jumbo MTU {facts.mtu} is beyond XDP's {NATIVE_MTU}", *commands)

    if driver in _QUEUE_BY_CPU and channels.combined < facts.cpus:
        commands = [f"ethtool -L {name} combined {facts.cpus}"] * (channels.max_combined >= facts.cpus)
        yield _obstacle(f"{driver} drops XDP's copies on CPUs beyond its {channels.combined} channels", *commands)
    elif driver == "ena" and 2 * channels.combined > channels.max_combined:
        half = channels.max_combined // 2
        commands = [f"ethtool -L {name} combined {half}"] * bool(half)
        yield _obstacle("ena needs half of its queues free for XDP", *commands)
    for offload in _REFUSED_OFFLOADS.get(driver, ()):
        if offload in facts.offloads:
            yield _obstacle(f"{driver} has no XDP with {offload}", f"ethtool -K {name} {offload} off")
