"""The HTTP port. aiohttp takes a fifth of a second and 9 MB to import, so that waits for the first client."""

import asyncio
import socket
from collections.abc import Mapping
from importlib import import_module

from bierctl.agent.sockets import bind_freely
from bierctl.errors import BierctlError
from bierctl.web.routes import Busy, Handler, Request, read_request

__all__ = ["Busy", "Handler", "HttpServer", "Request", "listen", "parse_head"]

_BACKLOG = 512


def listen(address: str, port: int) -> socket.socket:
    sock = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bind_freely(sock, address, port)
        sock.listen(_BACKLOG)
    except OSError as error:
        sock.close()
        raise BierctlError(
            f"cannot serve metrics on {address} port {port}: {error.strerror}; free it, or set metrics under [agent]"
        ) from None
    return sock


class HttpServer:
    def __init__(self, routes: Mapping[str, Handler]) -> None:
        self._routes = routes
        self._serving: asyncio.Task[None] | None = None

    async def serve(self, sock: socket.socket | None) -> None:
        """Takes the socket over. The former one is closed when this returns."""
        if self._serving:
            self._serving.cancel()
            await asyncio.wait([self._serving])
        self._serving = asyncio.create_task(self._serve(sock)) if sock else None
        await asyncio.sleep(0)  # a task that is cancelled before it starts would not close the socket

    async def _serve(self, sock: socket.socket) -> None:
        loop, knocked = asyncio.get_running_loop(), asyncio.Event()
        with sock:
            loop.add_reader(sock, knocked.set)
            try:
                await knocked.wait()
            finally:
                loop.remove_reader(sock)
            await asyncio.to_thread(import_module, "bierctl.web.server")
            from bierctl.web.server import Server

            server = await loop.create_server(Server(self._routes), sock=sock, backlog=_BACKLOG, start_serving=False)
            try:
                await server.start_serving()
                await loop.create_future()
            finally:
                server.close()


def parse_head(head: str) -> tuple[str, str, Request]:
    """The method, the path and the rest. Raises ValueError."""
    first, *lines = head.split("\r\n")
    method, target, _ = first.split(" ")
    return method, *read_request(target, (line.partition(":")[::2] for line in lines))
