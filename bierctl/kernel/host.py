"""bier0, the host's own way into and out of the BIER domain.

It is a veth. What applications send on bier0 arrives at the far end, bier0-fwd, which acts as an
edge port. What the agent sends on bier0-fwd arrives at bier0, which acts as a core port.
"""

import errno
from collections.abc import Collection
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path

from bierctl.errors import BierctlError
from bierctl.kernel import ethtool, filters, hooks, routes
from bierctl.kernel.links import Link, Links, explained
from bierctl.kernel.modes import NATIVE_MTU
from bierctl.wire.tlv import Address

HOST_PORT = "bier0"
FORWARDER_PORT = "bier0-fwd"
PROBE_FILTER = "bierctl_probe"  # at the egress of bier0-fwd, and nowhere else
_ROUTE_PROTOCOL = 179  # marks the group routes as ours
_ROUTE_METRIC = 4096
_IFF_NOARP = 0x80
_LOCAL_TABLE = 255


def find(links: Links) -> tuple[Link, Link] | None:
    host, forwarder = links.named(HOST_PORT), links.named(FORWARDER_PORT)
    if host and forwarder and host.kind == "veth" and host.peer == forwarder.ifindex:
        return host, forwarder
    return None


def ensure(links: Links, host_mtu: int, forwarder_mtu: int) -> None:
    if not find(links):
        remove(links)  # one that was renamed
        if taken := links.named(HOST_PORT) or links.named(FORWARDER_PORT):
            raise BierctlError(f"an interface named {taken.name} exists and is not bierctl's; rename or delete it")
        with explained(f"create {HOST_PORT}"):
            links.netlink.link("add", ifname=HOST_PORT, kind="veth", peer=FORWARDER_PORT, gso_max_segs=1)
        links.refresh_all()
    ends = find(links) or ()
    # With GRO, bier0 goes on taking XDP's deliveries when it loses its own program.
    if ends and max(host_mtu, forwarder_mtu) > NATIVE_MTU and ends[0].native_xdp:
        ethtool.set_gro(HOST_PORT, True)
    for link, mtu in zip(ends, (host_mtu, forwarder_mtu), strict=True):
        if link.mtu != mtu:
            _resize(links, link, mtu)
    for link in ends:
        if not link.flags & _IFF_NOARP or not link.up:
            _bring_up(links, link)
    # No route leads back by bier0. Where the distribution wants rp_filter, udev sets it a moment after a link is made.
    _set_sysctl(f"ipv4/conf/{HOST_PORT}/rp_filter", 0)


def _resize(links: Links, link: Link, mtu: int) -> None:
    if mtu > NATIVE_MTU:  # the kernel would copy a jumbo packet for XDP, which has crashed some
        hooks.detach_xdp(links, links.by_index[link.ifindex])
    try:
        links.change(link, mtu=mtu)
    except BierctlError:  # native XDP on the other end caps the MTU; it is attached again afterwards
        hooks.detach_xdp(links, links.by_index[link.peer])
        links.change(link, mtu=mtu)


def _bring_up(links: Links, link: Link) -> None:
    # An unfinished checksum or an unsegmented packet would cross the whole domain that way.
    ethtool.disable_transmit_offloads(link.name)
    settings = {"ipv4/conf/{}/rp_filter": 0, "ipv6/conf/{}/router_solicitations": 0, "ipv6/conf/{}/accept_ra": 0}
    settings["ipv6/conf/{}/disable_ipv6"] = int(link.name == FORWARDER_PORT)
    for name, value in settings.items():
        _set_sysctl(name.format(link.name), value)
    links.change(link, flags=_IFF_NOARP, change=_IFF_NOARP)  # which also spares IPv6 its duplicate address detection
    links.change(link, state="up")
    links.refresh([link.peer])


def _set_sysctl(name: str, value: int) -> None:
    with suppress(OSError):  # no IPv6, or /proc/sys is read-only
        Path("/proc/sys/net", name).write_text(str(value))


def routed_groups(host: Link) -> set[IPv4Network | IPv6Network]:
    return set(routes.networks(_ROUTE_PROTOCOL, host.ifindex))


def route_groups(links: Links, groups: Collection[Address | IPv4Network | IPv6Network]) -> None:
    """Routes groups and ranges of them to bier0, so that an application need not name an interface to send or join."""
    host = links.named(HOST_PORT)
    if host is None:
        return
    present, wanted = routed_groups(host), set(map(ip_network, groups))
    for group in present ^ wanted:
        ipv6 = group.version == 6
        with explained(f"route {group} to {HOST_PORT}", ignore=(errno.EEXIST, errno.ESRCH, errno.ENODEV, errno.EACCES)):
            links.netlink.route(
                "add" if group in wanted else "del",
                dst=str(group),
                oif=host.ifindex,
                table=_LOCAL_TABLE if ipv6 else routes.MAIN_TABLE,  # where each family looks for multicast first
                priority=_ROUTE_METRIC,
                proto=_ROUTE_PROTOCOL,
            )


def remove(links: Links) -> None:
    """Whatever its ends are called by now."""
    ends = find(links)
    if forwarder := ends[1] if ends else _renamed_forwarder(links):
        with explained(f"delete {HOST_PORT}", ignore=(errno.ENODEV,)):
            links.netlink.link("del", index=forwarder.ifindex)
        links.refresh([forwarder.ifindex, forwarder.peer])


def _renamed_forwarder(links: Links) -> Link | None:
    for ifindex in filters.links_with_a_qdisc():
        link = links.by_index.get(ifindex)
        program = hooks.attached_tc(link, hooks.EGRESS) if link and link.kind == "veth" else None
        if program and program.name == PROBE_FILTER:
            return link
    return None


def reverse_path_filter_is_on() -> bool:
    return Path("/proc/sys/net/ipv4/conf/all/rp_filter").read_text().strip() != "0"
