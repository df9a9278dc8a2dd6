"""Finds the ospfd of this network namespace, and asks it about itself. `doctor` uses this too, so it stays light."""

import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from ipaddress import ip_address
from pathlib import Path
from re import fullmatch

from bierctl.domain.model import Domain
from bierctl.errors import BierctlError
from bierctl.igp.ospfd import QUESTIONS, Ospfd, read_answers
from bierctl.wire.errors import Malformed
from bierctl.wire.ospf_api import PORT
from bierctl.wire.tlv import Address

NO_API = f"ospfd's API is off (TCP port {PORT}); add -a to ospfd_options in /etc/frr/daemons, and restart FRR"
_NOT_RUNNING = "ospfd does not run here; install frr, set ospfd=yes in /etc/frr/daemons, and restart FRR"
_NET = Path("/proc/thread-self/net")
_SECONDS = 5
_LISTENING, _ACCEPTS = "0A", "00010000"
_END = b"\0\0\0"  # of an answer, with its status after it


def survey() -> Ospfd:
    """The API cannot tell whether there is an instance without crashing where there is none, so the vty is asked."""
    with _open_vty() as vty:
        try:
            return read_answers([_ask(vty, question) for question in QUESTIONS])
        except (OSError, Malformed) as error:
            raise BierctlError(f"cannot ask ospfd about itself: {error}") from None


def doctor_checks(domain: Domain) -> dict[str, Callable[[], str]]:
    """Each returns what it found, or raises what is lacking. None of them connects to the API."""
    if (settings := domain.ospf) is None:
        return {}
    surveyed = cache(survey)

    def daemon() -> str:
        ospfd = surveyed()
        if lacking := "; ".join(filter(None, [ospfd.unfit(), ospfd.unfit_for(settings.scope)])):
            raise BierctlError(lacking)
        return f'{ospfd.release} has `capability opaque`, and takes scope = "{settings.scope}"'

    return {"ospfd": daemon, "ospfd's API": _check_api}


def _check_api() -> str:
    addresses = list(_api_addresses())
    if not addresses:
        raise BierctlError(NO_API)
    if all(address.is_loopback for address in addresses):
        return "listens on loopback only"
    if _is_firewalled():
        return f"listens on {addresses[0]}, and a firewall rule drops TCP port {PORT}"
    raise BierctlError(
        f"it is open to the network on {addresses[0]}, TCP port {PORT}, and lets anyone change OSPF's database. "
        "On FRR 10.1 or later add `-l 127.0.0.1` to ospfd_options. Else run: nft 'add table inet ospf_api; "
        "add chain inet ospf_api input { type filter hook input priority 0; }; "
        f"add rule inet ospf_api input iifname != lo tcp dport {PORT} drop'"
    )


def _api_addresses() -> Iterator[Address]:
    for fields in map(str.split, (_NET / "tcp").read_text().splitlines()[1:]):
        address, _, port = fields[1].partition(":")
        if fields[3] == _LISTENING and int(port, 16) == PORT:
            yield ip_address(int(address, 16).to_bytes(4, sys.byteorder))


def _is_firewalled() -> bool:
    """Only a rule that names the port can be recognized."""
    import subprocess

    path = os.environ.get("PATH", "") + ":/usr/sbin:/sbin"
    for command in (["nft", "-n", "list", "ruleset"], ["iptables-save"]):
        with suppress(OSError):
            rules = subprocess.run(command, capture_output=True, text=True, env={"PATH": path}).stdout.lower()
            if any(fullmatch(rf".*dports? .*\b{PORT}\b.* (drop|reject)\b.*", rule) for rule in rules.splitlines()):
                return True
    return False


def _open_vty() -> socket.socket:
    """The namespace's own list of sockets gives the path, wherever ospfd was told to put it."""
    rows = (line.split(None, 7) for line in (_NET / "unix").read_text(errors="surrogateescape").splitlines()[1:])
    paths = [
        row[7]
        for row in rows
        if len(row) == 8 and row[3] == _ACCEPTS and fullmatch(r"/(.*/)?ospfd(-\d+)?\.vty", row[7])
    ]
    failure = _NOT_RUNNING
    for path in paths:
        for root in (*_roots(), ""):
            vty = socket.socket(socket.AF_UNIX)
            vty.settimeout(_SECONDS)
            try:
                vty.connect(root + os.path.realpath(path) if root else path)
                return vty
            except OSError as error:
                vty.close()
                failure = f"cannot reach ospfd's vty at {path}: {error.strerror or error}"
                failure += "; that takes root with CAP_DAC_OVERRIDE" * isinstance(error, PermissionError)
    raise BierctlError(failure)


def _roots() -> Iterator[str]:
    """An ospfd in a container shares our network, but has its own files."""
    ours = os.readlink("/proc/thread-self/ns/net")
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            if os.readlink(f"/proc/{pid}/ns/net") == ours and Path(f"/proc/{pid}/comm").read_bytes() == b"ospfd\n":
                yield f"/proc/{pid}/root"


def _ask(vty: socket.socket, question: str) -> str:
    vty.sendall(question.encode() + b"\0")
    answer = bytearray()
    while answer[-4:-1] != _END:
        if not (more := vty.recv(1 << 16)):
            raise ConnectionError("it hung up")
        answer += more
    return answer[:-4].decode(errors="replace")
