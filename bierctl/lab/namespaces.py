"""Named network namespaces, as iproute2 keeps them."""

import ctypes
import os
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from bierctl.errors import BierctlError

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def path_of(name: str) -> str:
    return f"/run/netns/{name}"


def exists(name: str) -> bool:
    return os.path.exists(path_of(name))


def create(name: str) -> None:
    _ip("netns", "add", name)


def delete(name: str) -> None:
    _ip("netns", "delete", name)


def command(name: str, *argv: str) -> list[str]:
    return ["ip", "netns", "exec", name, *argv]


@contextmanager
def entered(name: str) -> Iterator[None]:
    """Moves this thread. Sockets made meanwhile stay in the namespace."""
    with open("/proc/thread-self/ns/net") as home, open(path_of(name)) as target:
        _enter(target.fileno())
        try:
            yield
        finally:
            _enter(home.fileno())


def _enter(fd: int) -> None:
    if _libc.setns(fd, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), f"cannot enter a namespace: {os.strerror(ctypes.get_errno())}")


def _ip(*arguments: str) -> None:
    """Ctrl-C waits for it. An `ip` that was left running could make a namespace after the lab has been cleared away."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        done = subprocess.run(["ip", *arguments], capture_output=True, text=True, start_new_session=True)
    except FileNotFoundError:
        raise BierctlError("the lab needs the `ip` command; run: apt install iproute2") from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    if done.returncode:
        raise BierctlError(f"ip {' '.join(arguments)}: {done.stderr.strip()}")
