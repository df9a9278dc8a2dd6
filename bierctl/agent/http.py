"""Serves /metrics and /probe: one GET for each connection."""

import asyncio
import socket
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple, TypeAlias
from urllib.parse import parse_qs, urlsplit

from bierctl.agent.sockets import bind_freely
from bierctl.errors import BierctlError

_MOST_CONNECTIONS = 128
_MOST_HEADER_BYTES = 16384
_SECONDS_TO_ASK = 10
_SECONDS_TO_READ = 30


class Request(NamedTuple):
    query: dict[str, list[str]]
    headers: dict[str, str]


class Busy(BierctlError):
    """Answered with 503, where any other BierctlError is the client's mistake and gets 400."""


Handler: TypeAlias = Callable[[Request], Awaitable[bytes]]


def listen(address: str, port: int) -> socket.socket:
    sock = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bind_freely(sock, address, port)
        sock.listen(_MOST_CONNECTIONS)
    except OSError as error:
        sock.close()
        raise BierctlError(
            f"cannot serve metrics on {address} port {port}: {error.strerror}; free it, or set metrics under [agent]"
        ) from None
    return sock


class HttpServer:
    def __init__(self, routes: Mapping[str, Handler]) -> None:
        self._routes = routes
        self._server: asyncio.Server | None = None
        self._waiting: dict[asyncio.StreamWriter, None] = {}  # on the client, oldest first

    async def serve(self, sock: socket.socket | None) -> None:
        if self._server:
            self._server.close()
        self._server = await asyncio.start_server(self._talk, sock=sock, limit=_MOST_HEADER_BYTES) if sock else None

    async def _talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # The longest-stalled client makes room, so stalled ones cannot lock out a scrape.
        if len(self._waiting) >= _MOST_CONNECTIONS:
            stalled = next(iter(self._waiting))
            del self._waiting[stalled]
            stalled.transport.abort()
        try:
            with suppress(OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
                self._waiting[writer] = None
                head = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), _SECONDS_TO_ASK)
                self._waiting.pop(writer, None)
                status, body = await self._respond(head.decode("latin-1"))
                self._waiting[writer] = None
                writer.write(
                    f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Length: {len(body)}\r\n"
                    "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close\r\n\r\n".encode()
                )
                writer.write(b"" if head.startswith(b"HEAD ") else body)
                writer.close()
                await asyncio.wait_for(writer.wait_closed(), _SECONDS_TO_READ)
        finally:
            self._waiting.pop(writer, None)
            writer.transport.abort()

    async def _respond(self, head: str) -> tuple[HTTPStatus, bytes]:
        try:
            method, path, request = parse_head(head)
        except ValueError:
            return HTTPStatus.BAD_REQUEST, b"this is not an HTTP request\n"
        if method not in ("GET", "HEAD"):
            return HTTPStatus.METHOD_NOT_ALLOWED, b"use GET\n"
        if path not in self._routes:
            return HTTPStatus.NOT_FOUND, f"try {' or '.join(self._routes)}\n".encode()
        try:
            return HTTPStatus.OK, await self._routes[path](request)
        except BierctlError as error:
            status = HTTPStatus.SERVICE_UNAVAILABLE if isinstance(error, Busy) else HTTPStatus.BAD_REQUEST
            return status, f"{error}\n".encode()


def parse_head(head: str) -> tuple[str, str, Request]:
    """The method, the path and the rest. Raises ValueError."""
    first, *lines = head.split("\r\n")
    method, target, _ = first.split(" ")
    url = urlsplit(target)
    headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
    return method, url.path, Request(parse_qs(url.query, max_num_fields=100), headers)
