"""Keeps a connection to ospfd's API, whichever of the two starts first and however often ospfd ends."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress

from bierctl.agent.logs import LimitedLog
from bierctl.agent.ospfd import NO_API, survey
from bierctl.errors import BierctlError
from bierctl.igp.learner import Learner
from bierctl.igp.session import RETRY_SECONDS, Session
from bierctl.wire import ospf_api
from bierctl.wire.errors import Malformed

log = logging.getLogger(__name__)
limited = LimitedLog(log)
_LOOPBACK = "127.0.0.1"
_SECONDS_TO_CONNECT = 10


class Client:
    def __init__(self, learner: Learner, scope: str, on_news: Callable[[], None]) -> None:
        self.scope = scope
        self.session: Session | None = None
        self.connections = 0
        self._learner, self._on_news = learner, on_news
        self._failure = ""
        self._body = b""
        self._woken = asyncio.Event()
        self._loop = asyncio.get_running_loop()

    @property
    def trouble(self) -> str:
        return self.session.trouble if self.session else self._failure

    def advertise(self, body: bytes) -> None:
        self._body = body
        self._woken.set()

    async def run(self) -> None:
        while True:
            try:
                ospfd = await asyncio.to_thread(survey)
                if cause := ospfd.unfit():
                    raise BierctlError(cause)
                with ExitStack() as stack:
                    async with asyncio.timeout(_SECONDS_TO_CONNECT):
                        requests, notices = await self._connect(stack)
                    await self._talk(requests, notices)
            except BierctlError as error:
                self._fail(str(error))
            except (OSError, Malformed) as error:
                self._fail(f"the connection to ospfd has failed: {error or 'no answer'}")
            except Exception as error:
                limited.warn("OSPF", str(error), traceback=True)
                self._fail(f"unexpected error: {error!r}")
            await asyncio.sleep(RETRY_SECONDS)

    def _fail(self, cause: str) -> None:
        if cause != self._failure:
            log.warning("OSPF: %s", cause)
        self._failure = cause

    async def _connect(self, stack: ExitStack) -> tuple[socket.socket, socket.socket]:
        """Requests and replies use our connection. For notices ospfd calls back, to the port above ours."""
        ours, listener = _two_ports()
        stack.enter_context(ours)
        with listener:
            try:
                await self._loop.sock_connect(ours, (_LOOPBACK, ospf_api.PORT))
            except ConnectionRefusedError:
                raise BierctlError(NO_API) from None
            theirs, _ = await self._loop.sock_accept(listener)
        return ours, stack.enter_context(theirs)

    async def _talk(self, requests: socket.socket, notices: socket.socket) -> None:
        session = self.session = Session(self._learner, self.scope)
        self.connections += 1
        self._failure = ""
        log.info("OSPF: connected to ospfd")
        readers = [asyncio.create_task(self._read(each, session)) for each in (requests, notices)]
        try:
            while not (ended := [reader for reader in readers if reader.done()]):
                self._woken.clear()
                session.advertise(self._body)
                if session.deadline is not None and session.deadline <= self._loop.time():
                    await self._request(requests, session)
                else:
                    with suppress(TimeoutError):
                        async with asyncio.timeout_at(session.deadline):
                            await self._woken.wait()
            ended[0].result()
        finally:
            self.session = None
            session.close()
            for reader in readers:
                reader.cancel()
            await asyncio.gather(*readers, return_exceptions=True)

    async def _request(self, requests: socket.socket, session: Session) -> None:
        """A busy ospfd is waited for, as hanging up would flush our advertisement."""
        try:
            ospfd = await asyncio.to_thread(survey)
        except BierctlError as error:
            session.trouble, session.deadline = str(error), self._loop.time() + RETRY_SECONDS
        else:
            await self._loop.sock_sendall(requests, session.requests(ospfd, self._loop.time()))

    async def _read(self, source: socket.socket, session: Session) -> None:
        stream = ospf_api.Stream()
        try:
            while data := await self._loop.sock_recv(source, 1 << 14):
                deadline, now = session.deadline, self._loop.time()
                for notice in stream.feed(data):
                    session.take(notice, now)
                if session.deadline != deadline:
                    self._woken.set()
                self._on_news()
                await asyncio.sleep(0)  # sock_recv gives nobody else a turn while there is data
            raise BierctlError("ospfd has closed the connection")
        finally:
            self._woken.set()


def _two_ports() -> tuple[socket.socket, socket.socket]:
    """A socket on loopback, and a listener on the next port."""
    for _ in range(100):
        ours, listener = socket.socket(), socket.socket()
        try:
            ours.bind((_LOOPBACK, 0))
            listener.bind((_LOOPBACK, ours.getsockname()[1] + 1))
            listener.listen(1)
        except (OSError, OverflowError):
            ours.close()
            listener.close()
            continue
        ours.setblocking(False)
        listener.setblocking(False)
        return ours, listener
    raise BierctlError(f"cannot get two TCP ports on {_LOOPBACK} for ospfd's API; is lo up?")
