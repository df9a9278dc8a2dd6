"""What a route is given and what it answers. Nothing here needs aiohttp."""

from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple, TypeAlias
from urllib.parse import parse_qs, urlsplit

from bierctl.errors import BierctlError


class Request(NamedTuple):
    query: dict[str, list[str]]
    headers: dict[str, str]


class Content(NamedTuple):
    body: bytes
    media_type: str


class Busy(BierctlError):
    """Answered with 503, where any other BierctlError is the client's mistake and gets 400."""


Handler: TypeAlias = Callable[[Request], Awaitable[bytes | Content]]  # bare bytes are Prometheus's text format


def read_request(target: str, headers: Iterable[tuple[str, str]]) -> tuple[str, Request]:
    """The path and the rest. Raises ValueError."""
    url = urlsplit(target)
    query = parse_qs(url.query, max_num_fields=100)
    return url.path, Request(query, {name.lower(): value.strip() for name, value in headers})
