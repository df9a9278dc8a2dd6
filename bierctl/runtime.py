"""Where an agent keeps its socket, log and state: one directory for each network namespace.

The CLI imports this for every command, so it stays light.
"""

import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from bierctl.errors import BierctlError

DEFAULT_CONFIG = "/etc/bierctl/domain.toml"
GROUP = "bierctl"
ROOT = "/run/bierctl"
_SO_NETNS_COOKIE = 71


def directory() -> str:
    """Named after the namespace's cookie, which, unlike its inode number, is never used again."""
    with socket.socket(socket.AF_UNIX) as probe:
        try:
            cookie = int.from_bytes(probe.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), "little")
        except OSError:
            raise BierctlError("this kernel is too old; bierctl needs Linux 6.1 or later") from None
    return f"{ROOT}/net-{cookie}"


def path(name: str) -> str:
    return f"{directory()}/{name}"


def has_ports() -> bool:
    """Whether any port is attached here, with or without an agent."""
    try:
        return os.path.getsize(path("ports.json")) > len("{}")
    except FileNotFoundError:
        return False


def waiting_for() -> str:
    """What keeps the agent from starting, if it waits for something."""
    try:
        with open(path("waiting")) as file:
            pid, _, reason = file.read().partition("\n")
    except OSError:
        return ""
    return reason if pid and os.path.exists(f"/proc/{pid}") else ""


def make_directory(where: str) -> None:
    """Readable by all, whatever the umask: members of the group must reach the socket."""
    for each in (ROOT, where):
        os.makedirs(each, exist_ok=True)
        os.chmod(each, 0o755)


@contextmanager
def exclusive(where: str) -> Iterator[None]:
    """Makes the directory and holds its lock, so that commands that change things run one at a time."""
    while True:
        try:
            make_directory(where)
            fd = os.open(f"{where}/lock", os.O_CREAT | os.O_RDWR, 0o600)
        except FileNotFoundError:
            continue  # another command has just removed the directory
        try:
            fcntl.flock(fd, fcntl.LOCK_EX)
            if os.fstat(fd).st_nlink:
                yield
                return
        finally:
            os.close(fd)


def require_root(action: str) -> None:
    if os.geteuid() != 0:
        raise BierctlError(f"{action} needs root; run it again with sudo")
