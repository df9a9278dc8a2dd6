"""Relays TCP from the host's loopback to an address inside a lab router, without any interface between them."""

import socket
import socketserver
import threading
from contextlib import suppress

from bierctl.errors import BierctlError
from bierctl.lab import namespaces

_LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_SECONDS_TO_CONNECT = 5
_NO_AGENT = (
    b"HTTP/1.0 502 Bad Gateway\r\nContent-Type: text/plain\r\n\r\n"
    b"The router's agent does not answer. Is the lab still up?\n"
)


class Relay(socketserver.ThreadingTCPServer):
    """Port 0 takes any that is free."""

    daemon_threads = allow_reuse_address = True
    request_queue_size = 64

    def __init__(self, namespace: str, target: tuple[str, int], port: int) -> None:
        self._namespace, self._target = namespace, (_LOOPBACK_FOR.get(target[0], target[0]), target[1])
        try:
            super().__init__(("127.0.0.1", port), socketserver.BaseRequestHandler)
        except OSError as error:
            raise BierctlError(f"cannot listen on port {port}: {error.strerror}; pick another with --port") from None

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.socket.getsockname()[1]}/"

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        try:
            with namespaces.entered(self._namespace):
                agent = socket.create_connection(self._target, _SECONDS_TO_CONNECT)
        except OSError:
            with suppress(OSError):
                request.recv(65536)  # closing on an unread request would reset the connection
                request.sendall(_NO_AGENT)
            return
        with agent:
            agent.settimeout(None)
            inbound = threading.Thread(target=_pump, args=(request, agent), daemon=True)
            inbound.start()
            _pump(agent, request)
            inbound.join()


def _pump(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
