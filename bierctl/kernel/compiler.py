"""Compiles and loads BPF programs through BCC, in a child process and without kernel headers."""

import json
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Collection, Mapping
from enum import Enum
from pathlib import Path

from bierctl.errors import BierctlError
from bierctl.kernel import bcc_child
from bierctl.kernel.bpf import Program

_PACKAGE = Path(__file__).resolve().parents[1]
BPF_SOURCES = _PACKAGE / "bpf" if (_PACKAGE / "bpf").is_dir() else _PACKAGE.parent / "bpf"  # a wheel, or a checkout


class ProgramKind(Enum):
    """The program type and the attach type."""

    SOCKET_FILTER = (1, -1)
    TC = (3, -1)
    XDP = (6, 37)
    DEVMAP = (6, 33)


def bcc_version() -> str:
    """Raises the error that a compilation would, if BCC is missing or is the wrong package."""
    return _run_child({}, ()).strip()


def compile_programs(
    source: str, programs: Mapping[str, ProgramKind], header: str = "", map_fds: Collection[int] = ()
) -> dict[str, Program]:
    """`header` becomes layout.h. The source names maps by their descriptors, which the child inherits."""
    ours, theirs = socket.socketpair()
    with ours, theirs, tempfile.TemporaryDirectory(prefix="bierctl-") as scratch:
        Path(scratch, "layout.h").write_text(header)
        request = {
            "source": source,
            "flags": [f"-I{BPF_SOURCES}", f"-I{scratch}"],
            "programs": [(name, *kind.value) for name, kind in programs.items()],
            "socket": theirs.fileno(),
        }
        _run_child(request, (theirs.fileno(), *map_fds))
        theirs.close()
        _, fds, _, _ = socket.recv_fds(ours, 1, len(programs), socket.MSG_CMSG_CLOEXEC)
    return {name: Program(fd) for name, fd in zip(programs, fds, strict=True)}


def _run_child(request: Mapping[str, object], fds: tuple[int, ...]) -> str:
    child = subprocess.run(
        [sys.executable, "-P", bcc_child.__file__],
        input=json.dumps(request),
        env=os.environ | {"BCC_KERNEL_SOURCE": str(BPF_SOURCES / "stubs")},
        pass_fds=fds,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if child.returncode == bcc_child.EXPLAINED:
        raise BierctlError(child.stderr.strip().splitlines()[-1])
    if child.returncode:
        before, _, python = child.stderr.partition("Traceback (most recent call last)")
        details = "\n".join(before.strip().splitlines()[-25:] + python.strip().splitlines()[-1:])
        raise BierctlError(
            f"BCC could not compile or load the BPF program (status {child.returncode}); "
            f"`bierctl doctor` checks the kernel and BCC\n{details}"
        )
    return child.stdout
