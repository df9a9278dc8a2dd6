"""Putting our programs on a link and taking them off, without ever touching anyone else's."""

import errno
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile

from pyroute2.netlink.exceptions import NetlinkError

from bierctl.errors import BierctlError
from bierctl.kernel import filters
from bierctl.kernel.bpf import Program, tcx_ingress
from bierctl.kernel.links import Link, Links, cause_of, explained
from bierctl.kernel.modes import NATIVE_MTU

INGRESS, EGRESS = 0xFFFFFFF2, 0xFFFFFFF3
_OURS = "bierctl_"
_IF_NONE, _GENERIC, _NATIVE, _REPLACE = 1, 2, 4, 16
_ALL_PROTOCOLS = socket.htons(3)
_OUR_PROTOCOLS = (0x0003, 0x0800, 0x8100, 0x86DD, 0x8847, 0xAB37)  # all, IPv4, a priority tag, IPv6, MPLS, BIER
_GONE = (errno.ENODEV, errno.ENOENT)


def attached_xdp(link: Link) -> Program | None:
    try:
        return Program.by_id(id_) if (id_ := link.native_xdp or link.generic_xdp) else None
    except FileNotFoundError:
        return None  # it was replaced since the link was read


def is_ours(program: Program | None) -> bool:
    return program is not None and program.name.startswith(_OURS)


def refuse_foreign_xdp(link: Link) -> None:
    if (program := attached_xdp(link)) and not is_ours(program):
        raise BierctlError(
            f"{link.name} already runs the XDP program {program.name!r} (id {program.id}), which bierctl will not "
            f"replace; remove it first, or use --mode tc"
        )


def attach_xdp(links: Links, link: Link, program: Program, mode: str) -> str:
    """Returns why the mode is not native, if it is not. The tc program forwards while no XDP program is attached."""
    refuse_foreign_xdp(link)
    if mode == "generic":
        with explained(f"attach XDP to {link.name}"):
            _set_xdp(links, link, program, _GENERIC)
        return "asked for with --mode generic"
    try:
        _set_xdp(links, link, program, _NATIVE)
    except NetlinkError as error:
        detach_xdp(links, links.by_index.get(link.ifindex, link))  # an earlier program, with its own tables
        reason = f"native XDP was refused: {cause_of(error)}"
        if mode == "native":
            raise BierctlError(f"{link.name}: {reason}; use --mode auto or --mode tc") from None
        return reason
    return ""


def detach_xdp(links: Links, link: Link) -> None:
    if is_ours(attached_xdp(link)):
        for upper in links.uppers(link):  # the kernel changes nothing below a link that has a program
            detach_xdp(links, upper)
        with explained(f"detach XDP from {link.name}", ignore=_GONE):
            try:
                _set_xdp(links, link, None, _NATIVE if link.native_xdp else _GENERIC)
            except NetlinkError as error:
                link = links.by_index.get(link.ifindex, link)
                if error.code != errno.EINVAL or not link.native_xdp or link.mtu <= NATIVE_MTU:
                    raise
                with _lowered_mtu(links, link):  # virtio-net of Linux 6.1 checks the MTU even for a removal
                    _set_xdp(links, link, None, _NATIVE)


@contextmanager
def _lowered_mtu(links: Links, link: Link) -> Iterator[None]:
    """The links above follow it down, and not all of them follow it up again."""
    stack = [link]
    for each in stack:
        stack += links.uppers(each)
    links.change(link, mtu=NATIVE_MTU)
    try:
        yield
    finally:
        for each in stack:
            links.refresh([each.ifindex])
            if links.by_index.get(each.ifindex, each).mtu != each.mtu:
                links.change(each, mtu=each.mtu)


def _set_xdp(links: Links, link: Link, program: Program | None, mode: int) -> None:
    """The kernel is told which program we expect to replace, so a stranger's that came since is safe."""
    old = attached_xdp(link)
    if old and mode != (_NATIVE if link.native_xdp else _GENERIC):
        detach_xdp(links, link)
        old = None
    attributes = [
        ("IFLA_XDP_FD", program.fd if program else -1),
        ("IFLA_XDP_FLAGS", mode | (_REPLACE if old else _IF_NONE)),
    ]
    if old:
        attributes.append(("IFLA_XDP_EXPECTED_FD", old.fd))
    try:
        links.netlink.link("set", index=link.ifindex, xdp={"attrs": attributes})
    finally:
        links.refresh([link.ifindex])


def has_qdisc(links: Links, link: Link) -> bool:
    """Whether there is a clsact or ingress qdisc to hang filters on."""
    return link.ifindex in filters.links_with_a_qdisc()


def attached_tc(link: Link, parent: int = INGRESS) -> Program | None:
    """Our filter. A port has one at its ingress in every mode."""
    try:
        return next((Program.by_id(each.program) for each in _our_filters(link, parent)), None)
    except FileNotFoundError:
        return None  # it was replaced meanwhile


def attach_tc(links: Links, link: Link, program: Program, parent: int = INGRESS) -> None:
    """Replaces our filter in place, or adds it at the first priority that is free."""
    ours = _our_filters(link, parent)
    if ours and ours[0].program == program.id:
        return
    with explained(f"add a tc filter to {link.name}"):
        if not has_qdisc(links, link):
            links.netlink.tc("add", "clsact", link.ifindex)
        taken = {each.priority for each in filters.on(link.ifindex, parent)}
        priority = ours[0].priority if ours else min(set(range(1, len(taken) + 2)) - taken)
        links.netlink.tc(
            "replace-filter" if ours else "add-filter",
            "bpf",
            link.ifindex,
            1,
            parent=parent,
            info=priority << 16 | _ALL_PROTOCOLS,
            fd=program.fd,
            name=program.name,
            direct_action=True,
        )


def detach_tc(links: Links, link: Link, own_qdisc: bool, parent: int = INGRESS) -> None:
    with explained(f"remove the tc filter from {link.name}", ignore=_GONE):
        for each in _our_filters(link, parent):
            info = each.priority << 16 | _ALL_PROTOCOLS
            links.netlink.tc("del-filter", "bpf", link.ifindex, each.handle, parent=parent, info=info)
        in_use = filters.on(link.ifindex, INGRESS) or filters.on(link.ifindex, EGRESS)
        if own_qdisc and not in_use and has_qdisc(links, link):
            # EINVAL: someone has put an ingress qdisc in its place.
            with explained(f"remove the clsact qdisc from {link.name}", ignore=(*_GONE, errno.EINVAL)):
                links.netlink.tc("del", "clsact", link.ifindex)


def ahead_of_ours(link: Link) -> list[str]:
    """Others' programs and filters that see a frame of ours before our tc filter does. Any thread may ask."""
    found = [each for each in filters.on(link.ifindex, INGRESS) if not each.chain]
    earlier = takewhile(lambda each: not each.name.startswith(_OURS), found)
    return [f"the tcx program with id {id_}" for id_ in tcx_ingress(link.ifindex)] + [
        " ".join(filter(None, ["the tc filter", each.kind, each.name, f"at priority {each.priority}"]))
        for each in earlier
        if each.protocol in _OUR_PROTOCOLS
    ]


def _our_filters(link: Link, parent: int) -> list[filters.Filter]:
    return [each for each in filters.on(link.ifindex, parent) if each.name.startswith(_OURS)]
