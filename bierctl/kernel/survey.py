"""Reads the facts that a port's mode follows from."""

import re
from collections.abc import Collection
from pathlib import Path

from bierctl.kernel import ethtool, stranded, transmit
from bierctl.kernel.links import Link, Links
from bierctl.kernel.modes import Facts


def facts_of(links: Links, link: Link, xdp_ports: Collection[str] = ()) -> Facts:
    """`xdp_ports` are the ports that may want XDP."""
    lowers = links.lowers(link)
    peer = links.by_index.get(link.peer) if link.kind == "veth" and link.peer_namespace is None else None
    is_member = bool(link.master) and not links.vrf_of(link)  # of a bond, a bridge, a team, Open vSwitch and so on
    facts = Facts(
        link.name,
        link.mtu,
        link.kind,
        has_members=any(lower.master == link.ifindex for lower in lowers),
        has_vlans=is_member or any(upper.kind == "vlan" for upper in links.uppers(link)),
        port_below=next((lower.name for lower in lowers if lower.name in xdp_ports), ""),
        peer_mtu=peer.mtu if peer else 0,
        stranded=stranded.has_happened(),
    )
    if link.kind == "veth":
        return facts
    return facts._replace(
        driver=ethtool.driver(link.name),
        xdp_features=transmit.xdp_features(link),
        offloads=ethtool.offloads(link.name),
        channels=ethtool.channels(link.name),
        cpus=_cpus(),
    )


def _cpus() -> int:
    return int(re.findall(r"\d+", Path("/sys/devices/system/cpu/online").read_text())[-1]) + 1
