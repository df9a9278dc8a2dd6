"""Putting our programs on a link and taking them off, without ever touching anyone else's."""

import errno
import socket
from typing import Any

from pyroute2.netlink.exceptions import NetlinkError

from bierctl.errors import BierctlError
from bierctl.kernel.bpf import Program
from bierctl.kernel.links import Link, Links, cause_of, explained

INGRESS, EGRESS = 0xFFFFFFF2, 0xFFFFFFF3
_OURS = "bierctl_"
_CLSACT = 0xFFFFFFF1
_IF_NONE, _GENERIC, _NATIVE, _REPLACE = 1, 2, 4, 16
_ALL_PROTOCOLS = socket.htons(3)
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
            f"replace; remove it first, or use another port"
        )


def attach_xdp(links: Links, link: Link, program: Program, mode: str) -> str:
    """Returns why the mode is generic, if it is. The tc program forwards while no XDP program is attached."""
    refuse_foreign_xdp(link)
    reason = "asked for with --mode generic"
    if mode != "generic":
        try:
            _set_xdp(links, link, program, _NATIVE)
            return ""
        except NetlinkError as error:
            reason = f"native XDP was refused: {cause_of(error)}"
            if mode == "native":
                raise BierctlError(f"{link.name}: {reason}; use --mode auto or --mode generic") from None
    with explained(f"attach XDP to {link.name}"):
        _set_xdp(links, links.by_index.get(link.ifindex, link), program, _GENERIC)
    return reason


def detach_xdp(links: Links, link: Link) -> None:
    if is_ours(attached_xdp(link)):
        with explained(f"detach XDP from {link.name}", ignore=_GONE):
            _set_xdp(links, link, None, _NATIVE if link.native_xdp else _GENERIC)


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
    return any(qdisc["parent"] == _CLSACT for qdisc in links.netlink.get_qdiscs(link.ifindex))


def attach_tc(links: Links, link: Link, program: Program, parent: int = INGRESS) -> None:
    """Replaces our filter in place, or adds it at the first priority that is free."""
    with explained(f"add a tc filter to {link.name}"):
        if not has_qdisc(links, link):
            links.netlink.tc("add", "clsact", link.ifindex)
        filters = _filters(links, link, parent)
        ours = [each["info"] >> 16 for each in filters if _is_our_filter(each)]
        priority = ours[0] if ours else min(set(range(1, len(filters) + 2)) - {each["info"] >> 16 for each in filters})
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
        for each in filter(_is_our_filter, _filters(links, link, parent)):
            links.netlink.tc("del-filter", "bpf", link.ifindex, each["handle"], parent=parent, info=each["info"])
        if own_qdisc and has_qdisc(links, link) and not _filters(links, link, INGRESS) + _filters(links, link, EGRESS):
            links.netlink.tc("del", "clsact", link.ifindex)


def _filters(links: Links, link: Link, parent: int) -> list[Any]:
    return list(links.netlink.get_filters(link.ifindex, parent=parent))


def _is_our_filter(message: Any) -> bool:
    options = message.get_attr("TCA_OPTIONS") if message.get_attr("TCA_KIND") == "bpf" else None
    return bool(options and (options.get_attr("TCA_BPF_NAME") or "").startswith(_OURS))
