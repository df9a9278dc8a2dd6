"""Compiles BPF programs through BCC, in a child process and without kernel headers, and loads them.

Compiling takes seconds, so the instructions are cached, under a digest of all that went into them.
"""

import fcntl
import hashlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from pathlib import Path

from bierctl.errors import BierctlError
from bierctl.kernel import bcc_child
from bierctl.kernel.bpf import Program
from bierctl.kernel.linker import FIRST_SUBPROGRAM, link

_PACKAGE = Path(__file__).resolve().parents[1]
BPF_SOURCES = _PACKAGE / "bpf" if (_PACKAGE / "bpf").is_dir() else _PACKAGE.parent / "bpf"  # a wheel, or a checkout
CACHE = Path("/var/cache/bierctl")
_MOST_CACHED = 128


class ProgramKind(Enum):
    """The program type and the attach type."""

    SOCKET_FILTER = (1, -1)
    TC = (3, -1)
    XDP = (6, 37)
    DEVMAP = (6, 33)
    RAW_TRACEPOINT = (17, -1)


def bcc_version() -> str:
    """Raises the error that a compilation would, if BCC is missing or is the wrong package."""
    return _run_child({}).strip()


def compile_programs(
    source: str, programs: Mapping[str, ProgramKind], header: str = "", map_fds: Collection[int] = ()
) -> dict[str, Program]:
    """`header` becomes layout.h. The source names maps by their descriptors, which `map_fds` lists."""
    return link_programs(source, programs, header, {fd: fd for fd in map_fds})


def link_programs(
    source: str,
    programs: Mapping[str, ProgramKind],
    header: str,
    maps: Mapping[int, int],
    subprograms: Sequence[str] = (),
) -> dict[str, Program]:
    """The source names maps by numbers, which stay the same from run to run. `maps` has the descriptor for each."""
    numbers = dict(enumerate(subprograms, FIRST_SUBPROGRAM))
    header += "".join(f"#define CALL_{name} {number}\n" for number, name in numbers.items())
    compiled = _cached(source, [*programs, *(f"{name}_body" for name in subprograms)], header)
    callable_ = {number: bytes.fromhex(compiled[f"{name}_body"]) for number, name in numbers.items()}

    def load(name: str, kind: ProgramKind) -> Program:
        context = "__sk_buff" if kind == ProgramKind.TC else "xdp_md"
        return Program.load(name, *kind.value, link(bytes.fromhex(compiled[name]), callable_, maps, name, context))

    return {name: load(name, kind) for name, kind in programs.items()}


def _cached(source: str, names: list[str], header: str) -> dict[str, str]:
    """Without a cache that only we can write to, it just compiles."""
    where_bcc_is = [os.environ.get(name) for name in ("BIERCTL_BCC_PATH", "PYTHONPATH")]
    digest = hashlib.sha256(json.dumps([source, names, header, where_bcc_is]).encode())
    for file in sorted(BPF_SOURCES.rglob("*.h")):
        digest.update(file.read_bytes())
    path = CACHE / digest.hexdigest()
    with suppress(OSError):
        CACHE.mkdir(0o700, exist_ok=True)
    with suppress(OSError):
        if (status := CACHE.stat()).st_uid == os.geteuid() and not status.st_mode & 0o022:
            with path.open("a+") as entry:
                fcntl.flock(entry, fcntl.LOCK_EX)  # of routers that start together, one compiles
                with suppress(ValueError):
                    code = dict(json.loads(path.read_text()))
                    path.touch()
                    return code
                text = _compile(source, names, header)
                entry.truncate(0)
                entry.write(text)
            for old in sorted(CACHE.iterdir(), key=os.path.getmtime)[:-_MOST_CACHED]:
                old.unlink()
            return dict(json.loads(text))
    return dict(json.loads(_compile(source, names, header)))


def _compile(source: str, names: list[str], header: str) -> str:
    with tempfile.TemporaryDirectory(prefix="bierctl-") as scratch:
        Path(scratch, "layout.h").write_text(header)
        return _run_child({"source": source, "flags": [f"-I{BPF_SOURCES}", f"-I{scratch}"], "programs": names})


def _run_child(request: Mapping[str, object]) -> str:
    child = subprocess.run(
        [sys.executable, "-P", bcc_child.__file__],
        input=json.dumps(request),
        env=os.environ | {"BCC_KERNEL_SOURCE": str(BPF_SOURCES / "stubs")},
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
            f"BCC could not compile the BPF program (status {child.returncode}); "
            f"`bierctl doctor` checks the kernel and BCC\n{details}"
        )
    return child.stdout
