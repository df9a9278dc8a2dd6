"""Joins what BCC compiles into programs that the kernel can load: fills in the maps, and appends the subprograms.

The verifier walks every round of a loop, and again for each path that leads to it, but checks a global function
only once. BCC knows no such functions. So the C calls them as if they were helpers, by numbers that no helper has,
and the calls are bound here. The kernel tells a global function by its BTF, which is written here too.
"""

import struct
from collections.abc import Mapping
from typing import NamedTuple

FIRST_SUBPROGRAM = 0x7000
_INSTRUCTION = struct.Struct("BBhi")
_LOAD_WIDE = 0x18  # with a source register, its operand is a map
_CALL, _TO_SUBPROGRAM = 0x85, 1 << 4
_INT, _POINTER, _STRUCT, _FUNCTION, _PROTOTYPE = 1, 2, 4, 12, 13
_GLOBAL = 1
_ARGUMENTS = "abc"  # after the context


class Linked(NamedTuple):
    code: bytes
    btf: bytes  # empty without subprograms
    functions: bytes  # the start and the BTF type of each


def link(main: bytes, subprograms: Mapping[int, bytes], maps: Mapping[int, int], name: str, context: str) -> Linked:
    """`context` is the structure that the program is given."""
    code, starts, index = bytearray(main), dict[int, int](), 0
    while 8 * index < len(code):
        operation, registers, offset, operand = _INSTRUCTION.unpack_from(code, 8 * index)
        if operation == _LOAD_WIDE and registers >> 4:
            _INSTRUCTION.pack_into(code, 8 * index, operation, registers, offset, maps.get(operand, operand))
        elif operation == _CALL and operand in subprograms:
            if operand not in starts:
                starts[operand] = len(code) // 8
                code += subprograms[operand]
            _INSTRUCTION.pack_into(code, 8 * index, operation, _TO_SUBPROGRAM, 0, starts[operand] - index - 1)
        index += 1
    if not starts:
        return Linked(bytes(code), b"", b"")
    btf, (entry, subprogram) = _btf(name, context)
    functions = [(0, entry), *((start, subprogram) for start in starts.values())]
    return Linked(bytes(code), btf, b"".join(struct.pack("II", *each) for each in functions))


def _btf(program: str, context: str) -> tuple[bytes, tuple[int, int]]:
    """With the types of the entry point and of a subprogram, which takes the context and three numbers."""
    names, types = bytearray(1), list[bytes]()

    def name(text: str) -> int:
        names.extend(text.encode() + b"\0")
        return len(names) - len(text) - 1

    def add(named: int, kind: int, count: int, size_or_type: int, *more: int) -> int:
        types.append(struct.pack(f"{3 + len(more)}I", named, kind << 24 | count, size_or_type, *more))
        return len(types)

    number = add(name("u64"), _INT, 0, 8, 64)
    first = (name("ctx"), add(0, _POINTER, 0, add(name(context), _STRUCT, 0, 0)))
    others = [word for letter in _ARGUMENTS for word in (name(letter), number)]
    entry = add(name(program), _FUNCTION, _GLOBAL, add(0, _PROTOTYPE, 1, number, *first))
    prototype = add(0, _PROTOTYPE, 1 + len(_ARGUMENTS), number, *first, *others)
    subprogram = add(name(f"{program}_subprogram"), _FUNCTION, _GLOBAL, prototype)
    table = b"".join(types)
    header = struct.pack("HBB5I", 0xEB9F, 1, 0, 24, 0, len(table), len(table), len(names))
    return header + table + names, (entry, subprogram)
