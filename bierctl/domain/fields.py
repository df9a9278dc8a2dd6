"""Reads typed values out of TOML tables, forgiving how they are typed and collecting every mistake."""

import difflib
import ipaddress
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, TypeAlias, TypeVar

from bierctl.domain.limits import MAX_NAME_LENGTH
from bierctl.errors import BierctlError
from bierctl.wire.tlv import Address

_T = TypeVar("_T")
_D = TypeVar("_D")
Reader: TypeAlias = Callable[[Any], _T]
_MOST_SHOWN = 100
_NAME_RULE = f"a name is 1 to {MAX_NAME_LENGTH} printable characters, not padded by spaces"


class Invalid(ValueError):
    """A reader's verdict on one value."""


class Problems:
    def __init__(self, origin: str) -> None:
        self._origin = origin
        self._lines: list[str] = []

    def add(self, key: str, cause: str) -> None:
        self._lines.append(f"{self._origin}: {key}: {cause}")
        if len(self._lines) >= _MOST_SHOWN:
            self._lines.append(f"{self._origin}: stopped after {_MOST_SHOWN} errors")
            self.raise_if_any()

    def raise_if_any(self) -> None:
        if self._lines:
            raise BierctlError("\n".join(self._lines))


def shown(value: object) -> str:
    """A value from the file, safe to print."""
    if isinstance(value, int) and abs(value) >= 1 << 64:
        return "a huge number"
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    text = repr(value) if isinstance(value, str) else str(value).lower()
    return text if len(text) <= 60 else text[:57] + "..."


def nearest(word: str, known: Collection[str]) -> str:
    """A suggestion to append to a message, or nothing. Not worth the wait among very many names."""
    close = difflib.get_close_matches(word[:MAX_NAME_LENGTH], list(known), 1, 0.5) if len(known) <= 2000 else []
    return f"; did you mean {close[0]!r}?" if close else ""


def join(path: str, key: str) -> str:
    key = key if re.fullmatch(r"[\w-]{1,128}", key) else shown(key)
    return f"{path}.{key}" if path else key


class Table:
    """One TOML table with a fixed set of keys, in any letter case and with _ for -."""

    def __init__(self, raw: object, path: str, keys: Collection[str], problems: Problems) -> None:
        self.path = path
        self.problems = problems
        self.values: dict[str, Any] = {}
        if not isinstance(raw, dict):
            problems.add(path, f"must be a table, not {shown(raw)}")
            return
        for written, value in raw.items():
            key = written if written in keys else written.strip().lower().replace("_", "-")
            if key not in keys:
                problems.add(join(path, written), "unknown key" + (nearest(key, keys) or f"; use {', '.join(keys)}"))
            elif key not in self.values:
                self.values[key] = value
            elif _disjoint_tables(self.values[key], value):  # [Routers.a] beside [routers.b]
                self.values[key] = self.values[key] | value
            elif key == "sub-domains" and isinstance(value, list) and isinstance(self.values[key], list):
                self.values[key] = self.values[key] + value
            else:
                self.complain(key, "is given twice, in different spellings")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def complain(self, key: str, cause: str) -> None:
        self.problems.add(join(self.path, key), cause)

    def get(self, key: str, reader: Reader[_T], default: _D) -> _T | _D:
        if key not in self.values:
            return default
        try:
            return reader(self.values[key])
        except Invalid as error:
            self.complain(key, str(error))
            return default

    def require(self, key: str, reader: Reader[_T]) -> _T | None:
        if key not in self.values:
            self.complain(key, "is required")
        return self.get(key, reader, None)

    def each(self, key: str, reader: Reader[_T]) -> list[_T]:
        """A list, of which every wrong item is reported. One bare value counts as a list of one."""
        raw = self.values.get(key, [])
        items = []
        for item in raw if isinstance(raw, list) else [raw]:
            try:
                items.append(reader(item))
            except Invalid as error:
                self.complain(key, str(error))
        return items

    def table(self, key: str, keys: Collection[str]) -> "Table":
        return Table(self.values.get(key, {}), join(self.path, key), keys, self.problems)

    def named_tables(self, key: str, keys: Collection[str], most: int) -> Iterator[tuple[str, "Table"]]:
        raw = self.values.get(key, {})
        if not isinstance(raw, dict):
            self.complain(key, f"must hold named tables, such as [{key}.NAME]")
            return
        if len(raw) > most:
            self.complain(key, f"there are {len(raw)}, and the limit is {most}")
            self.problems.raise_if_any()
        seen: dict[str, str] = {}
        for name, body in raw.items():
            path = join(key, name)
            if not is_name(name):
                self.problems.add(path, _NAME_RULE)
            elif seen.setdefault(name.casefold(), name) != name:
                self.problems.add(path, f"differs from {seen[name.casefold()]!r} only in letter case")
            else:
                yield name, Table(body, path, keys, self.problems)


def _disjoint_tables(one: object, other: object) -> bool:
    return isinstance(one, dict) and isinstance(other, dict) and one.keys().isdisjoint(other)


def number(low: int, high: int) -> Reader[int]:
    def read(value: object) -> int:
        if isinstance(value, str) and re.fullmatch(r"\s*([+-]?[0-9][0-9_]{0,19}|0[xX][0-9a-fA-F]{1,16})\s*", value):
            value = int(value.replace("_", ""), 16 if "x" in value.lower() else 10)
        elif isinstance(value, float) and value.is_integer():
            value = int(value)
        if not isinstance(value, int) or isinstance(value, bool):
            raise Invalid(f"must be a whole number, not {shown(value)}")
        if not low <= value <= high:
            raise Invalid(f"must be {low}{f' to {high}' if high > low else ''}, not {shown(value)}")
        return value

    return read


def text(value: object) -> str:
    if not isinstance(value, str):
        raise Invalid(f"must be text in quotes, not {shown(value)}")
    return value.strip()


def word(value: object) -> str:
    """Text, or a number that stands for its digits."""
    return str(value) if type(value) is int and abs(value) < 1 << 64 else text(value)


def is_name(written: str) -> bool:
    return 0 < len(written) <= MAX_NAME_LENGTH and written == written.strip() and written.isprintable()


def name(value: object) -> str:
    if not is_name(written := word(value)):
        raise Invalid(_NAME_RULE)
    return written


def boolean(value: object) -> bool:
    written = str(value).strip().lower() if isinstance(value, bool | str) else ""
    if written not in ("true", "false"):
        raise Invalid(f"must be true or false, not {shown(value)}")
    return written == "true"


def choice(options: Mapping[str, _T]) -> Reader[_T]:
    def read(value: object) -> _T:
        word = text(value).lower()
        if word not in options:
            raise Invalid(f"must be {' or '.join(map(repr, options))}, not {shown(value)}")
        return options[word]

    return read


def address(value: object, *, any_length: bool = False) -> Address:
    written, slash, length = text(value).partition("/")
    try:
        result = ipaddress.ip_address(written.partition("%")[0])
    except ValueError:
        raise Invalid(f"{shown(value)} is not an IPv4 or IPv6 address") from None
    lengths = range(0 if any_length else result.max_prefixlen, result.max_prefixlen + 1)
    if slash and length not in map(str, lengths):
        raise Invalid(f"{shown(value)} is not one address; write it bare, or with /{result.max_prefixlen}")
    return result


def unicast(value: object, *, any_length: bool = False) -> Address:
    result = address(value, any_length=any_length)
    if result.is_multicast or result.is_unspecified or getattr(result, "ipv4_mapped", None):
        raise Invalid(f"{result} is not a unicast address")
    return result
