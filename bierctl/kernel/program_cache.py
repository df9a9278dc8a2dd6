"""Lets the routers of a lab share a compilation, which is most of what starting an agent costs.

It is used only where $BIERCTL_PROGRAM_CACHE names a directory. Equal sources and an equal layout.h
give equal bytecode, but for the maps' descriptors, which are put in anew. The kernel verifies it as ever.
"""

import fcntl
import hashlib
import json
import os
import re
import struct
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from bierctl.kernel.bpf import Program

VARIABLE = "BIERCTL_PROGRAM_CACHE"
Kinds = Mapping[str, tuple[int, int]]  # the program type and the attach type, by name
Compiled = tuple[dict[str, Program], dict[str, str]]  # the programs, and their bytecode in hex

_MAP = re.compile(r"^#define (MAP_\w+) (\d+)u?$", re.MULTILINE)
_INSTRUCTION = struct.Struct("BBhi")
_LOAD_64, _FROM_MAP_FD = 0x18, 1


def load_or_compile(
    source: str, includes: Path, header: str, map_fds: Collection[int], kinds: Kinds, compile_: Callable[[], Compiled]
) -> dict[str, Program]:
    """Whatever is wrong with the cache, the answer is to compile."""
    if not (directory := os.environ.get(VARIABLE)):
        return compile_()[0]
    maps = {name: int(fd) for name, fd in _MAP.findall(header) if int(fd) in map_fds}
    inputs = [
        source,
        _MAP.sub(lambda line: line[1] if line[1] in maps else line[0], header),
        [path.read_text() for path in sorted(includes.rglob("*.h"))],
        kinds,
        os.environ.get("BIERCTL_BCC_PATH"),
    ]
    with ExitStack() as stack:
        try:
            os.makedirs(directory, 0o700, exist_ok=True)
            path = Path(directory, hashlib.sha256(json.dumps(inputs).encode()).hexdigest())
            file = stack.enter_context(path.open("a+b", buffering=0))
            fcntl.flock(file, fcntl.LOCK_EX)  # others who want the same wait for our compilation
        except OSError:
            return compile_()[0]
        with suppress(OSError, ValueError, KeyError):
            saved = json.loads(path.read_bytes())
            fcntl.flock(file, fcntl.LOCK_UN)
            moves = {old: maps[name] for name, old in saved["maps"].items()}
            return {name: Program.load(name, *kinds[name], _moved(saved["code"][name], moves)) for name in kinds}
        programs, code = compile_()
        with suppress(OSError):
            file.truncate(0)
            file.write(json.dumps({"maps": maps, "code": code}).encode())
        return programs


def _moved(code: str, moves: Mapping[int, int]) -> bytes:
    return b"".join(
        _INSTRUCTION.pack(
            op, registers, offset, moves[value] if op == _LOAD_64 and registers >> 4 == _FROM_MAP_FD else value
        )
        for op, registers, offset, value in _INSTRUCTION.iter_unpack(bytes.fromhex(code))
    )
