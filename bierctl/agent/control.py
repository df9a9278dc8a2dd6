"""The control socket. A client sends one line of JSON, and gets lines of events and then a result or an error.

Root may do anything. Members of the group `bierctl` may do what changes nothing.
"""

import asyncio
import grp
import json
import logging
import os
import socket
import struct
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from bierctl import runtime
from bierctl.agent.logs import LimitedLog
from bierctl.errors import BierctlError

log = LimitedLog(logging.getLogger(__name__))
_SO_PEERGROUPS = 59
_MOST_REQUEST_BYTES = 1 << 20
_MOST_PER_USER = 32
_MOST_FOR_ROOT = 512
_MOST_UNREAD_BYTES = 4 << 20
_SECONDS_TO_ASK = 5
_SECONDS_TO_READ = 30


class Client:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, uid: int) -> None:
        self._reader, self._writer, self.uid = reader, writer, uid

    def tell(self, **message: object) -> None:
        """An event. One that the client is too slow for is left out; the result still counts it."""
        transport = self._writer.transport
        if not transport.is_closing() and transport.get_write_buffer_size() < _MOST_UNREAD_BYTES:
            self._writer.write(_line(message))

    async def hung_up(self) -> None:
        """Returns when the client sends any more, or closes: that is how it stops a ping."""
        with suppress(OSError):
            await self._reader.read(1)


Handler: TypeAlias = Callable[[dict[str, Any], Client], Awaitable[dict[str, Any]]]


class Command(NamedTuple):
    run: Handler
    changes_things: bool = False


Commands: TypeAlias = Mapping[str, Command]


class ControlServer:
    def __init__(self, commands: Commands) -> None:
        self._commands = commands
        self._connections: Counter[int] = Counter()
        self._lookup: asyncio.Future[int | None] | None = None
        self._path = runtime.path("agent.sock")

    async def start(self) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._path)
        self._server = await asyncio.start_unix_server(self._talk, self._path, limit=_MOST_REQUEST_BYTES, backlog=512)
        os.chmod(self._path, 0o666)  # the peer's credentials decide, so that a refusal can say why

    def stop(self) -> None:
        self._server.close()
        with suppress(FileNotFoundError):
            os.unlink(self._path)

    async def _talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        sock = writer.get_extra_info("socket")
        _, uid, gid = struct.unpack("iII", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        self._connections[uid] += 1
        try:
            try:
                await self._admit(sock, uid, gid)
                answer: dict[str, object] = {"result": await self._serve(reader, Client(reader, writer, uid))}
            except BierctlError as error:
                answer = {"error": str(error)}
            except Exception:
                log.warn("control socket", "a command failed", traceback=True)
                answer = {"error": "the agent ran into a bug; `bierctl status` says where its log is"}
            writer.write(await asyncio.to_thread(_long_line, answer) if "result" in answer else _line(answer))
            writer.close()
            with suppress(OSError):
                await asyncio.wait_for(writer.wait_closed(), _SECONDS_TO_READ)
        finally:
            self._connections -= Counter([uid])
            # Python 3.11 fails to abort a transport that has finished closing after a long write.
            if not writer.transport.is_closing() or writer.transport.get_write_buffer_size():
                writer.transport.abort()

    async def _admit(self, sock: socket.socket, uid: int, gid: int) -> None:
        if self._connections[uid] > (_MOST_PER_USER if uid else _MOST_FOR_ROOT):
            raise BierctlError("this user has too many commands running; wait for some to end")
        if uid and await self._group() not in (gid, *_groups_of(sock)):
            raise BierctlError(
                f"only root and the group {runtime.GROUP} may talk to the agent; use sudo, or join it: "
                f"groupadd -f {runtime.GROUP} && usermod -aG {runtime.GROUP} $USER"
            )

    async def _group(self) -> int | None:
        """A directory service may be slow to answer, so it is asked on a thread, and once at a time."""
        if self._lookup is None or self._lookup.done():
            self._lookup = asyncio.ensure_future(asyncio.to_thread(_group_id))
        return await asyncio.shield(self._lookup)

    async def _serve(self, reader: asyncio.StreamReader, client: Client) -> dict[str, Any]:
        try:
            request = json.loads(await asyncio.wait_for(reader.readline(), _SECONDS_TO_ASK))
            command = self._commands[request["command"]]
        except (OSError, ValueError, TypeError, KeyError, RecursionError):
            raise BierctlError("the agent did not understand the request; is it of another version?") from None
        if command.changes_things and client.uid:
            raise BierctlError(f"{request['command']} needs root; run it again with sudo")
        return await command.run(request, client)


def _line(message: Mapping[str, object]) -> bytes:
    return json.dumps(message).encode() + b"\n"


def _long_line(message: Mapping[str, object]) -> bytes:
    """json.dumps() would keep the interpreter's lock, and so the event loop waiting, until it is done."""
    return "".join([*json.JSONEncoder().iterencode(message), "\n"]).encode()


def _group_id() -> int | None:
    try:
        return grp.getgrnam(runtime.GROUP).gr_gid
    except KeyError:
        return None


def _groups_of(sock: socket.socket) -> list[int]:
    try:
        return [gid for (gid,) in struct.iter_unpack("I", sock.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024))]
    except OSError:
        return []
