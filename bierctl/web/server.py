"""Serves routes with aiohttp: one GET for each connection, and no client can keep another waiting."""

import asyncio
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from aiohttp import HttpVersion11, web

from bierctl.errors import BierctlError
from bierctl.web.routes import Busy, Content, Handler, read_request

_MOST_WAITING = 128
_LONGEST_LINE = 16384
_SECONDS_TO_ASK = 10
_SECONDS_TO_READ = 30
_PLAIN = "text/plain; version=0.0.4"
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "Server": "bierctl",
    "X-Content-Type-Options": "nosniff",
}
_SILENT = logging.Logger("aiohttp", logging.CRITICAL)  # it would log a traceback for each broken request


class Server:
    """A protocol factory."""

    def __init__(self, routes: Mapping[str, Handler]) -> None:
        self._routes = routes
        self._loop = asyncio.get_running_loop()
        self._manager = web.Server(self._handle, request_factory=self._request)
        self._waiting: dict[asyncio.Transport, asyncio.TimerHandle] = {}  # on the client, oldest first

    def __call__(self) -> asyncio.Protocol:
        return _Connection(self, self._manager, self._loop)

    def wait_for(self, client: asyncio.Transport, seconds: float) -> None:
        """The longest-stalled client makes room, so stalled ones cannot lock out a scrape."""
        if len(self._waiting) >= _MOST_WAITING:
            self._drop(next(iter(self._waiting)))
        self._waiting[client] = self._loop.call_later(seconds, self._drop, client)

    def stop_waiting(self, client: asyncio.Transport | None) -> None:
        if client in self._waiting:
            self._waiting.pop(client).cancel()

    def _drop(self, client: asyncio.Transport) -> None:
        self.stop_waiting(client)
        client.abort()

    def _request(self, message: Any, *rest: Any) -> web.BaseRequest:
        """aiohttp answers in the request's version, and we always answer in HTTP/1.1."""
        payload, protocol, writer, task = rest
        return web.BaseRequest(message._replace(version=HttpVersion11), payload, protocol, writer, task, self._loop)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        self.stop_waiting(request.transport)
        try:
            status, content = await self._respond(request)
        except Exception as error:
            self._loop.call_exception_handler({"message": "an HTTP request failed", "exception": error})
            status, content = HTTPStatus.INTERNAL_SERVER_ERROR, b"the agent ran into a bug; see its log\n"
        if request.transport:
            self.wait_for(request.transport, _SECONDS_TO_READ)
        body, media_type = content if isinstance(content, Content) else (content, _PLAIN)
        headers = _HEADERS | {"Content-Type": f"{media_type}; charset=utf-8"}
        response = web.Response(status=status, body=body, headers=headers)
        response.force_close()
        return response

    async def _respond(self, raw: web.BaseRequest) -> tuple[HTTPStatus, bytes | Content]:
        try:
            path, request = read_request(raw.raw_path, raw.headers.items())
        except ValueError:
            return HTTPStatus.BAD_REQUEST, b"this is not an HTTP request\n"
        if raw.method not in ("GET", "HEAD"):
            return HTTPStatus.METHOD_NOT_ALLOWED, b"use GET\n"
        if path not in self._routes:
            return HTTPStatus.NOT_FOUND, f"try {' or '.join(self._routes)}\n".encode()
        try:
            return HTTPStatus.OK, await self._routes[path](request)
        except BierctlError as error:
            status = HTTPStatus.SERVICE_UNAVAILABLE if isinstance(error, Busy) else HTTPStatus.BAD_REQUEST
            return status, f"{error}\n".encode(errors="replace")


class _Connection(web.RequestHandler):
    def __init__(self, server: Server, manager: web.Server, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(
            manager,
            loop=loop,
            logger=_SILENT,
            max_line_size=_LONGEST_LINE,
            access_log=_SILENT,
            lingering_time=0,
            auto_decompress=False,
        )
        self._ours = server
        self._client: asyncio.Transport | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        assert isinstance(transport, asyncio.Transport)
        self._client = transport
        self._ours.wait_for(transport, _SECONDS_TO_ASK)

    def data_received(self, data: bytes) -> None:
        """Hand-written health checks say HTTP/1.1 and name no Host, which aiohttp accepts only from HTTP/1.0."""
        super().data_received(data.replace(b" HTTP/1.1\r\n", b" HTTP/1.0\r\n", 1))

    def connection_lost(self, exc: BaseException | None) -> None:
        self._ours.stop_waiting(self._client)
        super().connection_lost(exc)
