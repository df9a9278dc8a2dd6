"""From the bytes of a domain file, however an editor saved them, to TOML tables."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from bierctl.domain.limits import MAX_FILE_BYTES
from bierctl.errors import BierctlError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HINTS = (
    ("[\u2018\u2019\u201c\u201d]", "; use straight quotes"),
    (r"=[\s\[]*(\d+\.\d+\.|\w*:|(?!true|false)[A-Za-z])", "; names and addresses go in quotes"),
)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise BierctlError(
            f"{path}: no such domain file; create it, or name another with --config FILE or $BIERCTL_CONFIG"
        ) from None
    except OSError as error:
        raise BierctlError(f"{path}: cannot read the domain file: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise BierctlError(f"{path}: a domain file may have at most {MAX_FILE_BYTES >> 20} MiB")
    return data


def parse_tables(data: bytes, origin: str) -> tuple[dict[str, Any], list[str]]:
    """The document, and a warning if its encoding had to be guessed and the guess matters."""
    try:
        text, guessed = _decode(data)
        text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        text = text.replace("\xa0", " ")  # what copying from a web page makes of a space
        if any(len(line) > 64 and _is_deep_key(line) for line in text.split("\n")):
            raise RecursionError
        tables = tomllib.loads(text)
    except UnicodeDecodeError as error:
        raise BierctlError(f"{origin}: not valid {error.encoding} at byte {error.start}; save it as UTF-8") from None
    except RecursionError:
        raise BierctlError(f"{origin}: tables or lists are nested far deeper than in any domain file") from None
    except ValueError as error:
        raise BierctlError(f"{origin}: not valid TOML: {error}{_quote_line(text, str(error))}") from None
    if guessed and not str(tables).isascii():
        return tables, [f"{origin} is not UTF-8 and was read as Windows-1252; if names look wrong, save it as UTF-8"]
    return tables, []


def _is_deep_key(line: str) -> bool:
    """tomllib needs quadratic time and memory for a dotted key, so one with thousands of parts must not reach it."""
    bare = re.sub(r"\"[^\"]*\"|'[^']*'", "", line).partition("#")[0]
    return any(part.count(".") > 32 for part in re.split("[,=]", bare))


def _decode(data: bytes) -> tuple[str, bool]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding), False
    if b"\0" in data[:2]:  # UTF-16 without a mark: the first character of any TOML file is ASCII
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le"), False
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode(), False
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace"), True


def _quote_line(text: str, complaint: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    hint = next((advice for sign, advice in _HINTS if re.search(sign, line[:200])), "")
    return f": {line[:80]!r}{hint}"
