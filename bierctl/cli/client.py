"""Asks the agent of this network namespace."""

import json
import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from bierctl import runtime
from bierctl.cli.options import router_name
from bierctl.errors import BierctlError

_SECONDS_FOR_A_REPORT = 30
_NOT_ATTACHED = "start one with `bierctl attach IFACE`, or in a lab use `bierctl lab exec ROUTER -- bierctl ...`"
_STILL_ATTACHED = (
    "the kernel still forwards by its last tables. `bierctl attach IFACE` starts an agent, and `bierctl detach` ends it"
)


def ask(command: str, on_event: Callable[[dict[str, Any]], None] | None = None, **arguments: object) -> dict[str, Any]:
    """With `on_event`, Ctrl-C asks the agent to wrap up, and its result is still returned."""
    with socket.socket(socket.AF_UNIX) as sock:
        try:
            sock.connect(runtime.path("agent.sock"))
        except (FileNotFoundError, ConnectionRefusedError):
            if reason := runtime.waiting_for():
                raise BierctlError(f"the agent is waiting: {reason}") from None
            remedy = _STILL_ATTACHED if runtime.has_ports() else _NOT_ATTACHED
            raise BierctlError(f"no agent runs in this network namespace; {remedy}") from None
        if command in ("status", "show", "monitor"):
            sock.settimeout(_SECONDS_FOR_A_REPORT)
        if on_event:
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda number, _: _wrap_up(sock, number))
        with suppress(ConnectionError):  # an agent that refuses us has still said why
            sock.sendall(json.dumps({"command": command, "router": router_name(), **arguments}).encode() + b"\n")
        for message in _messages(sock):
            if "error" in message:
                raise BierctlError(message["error"])
            if "result" in message:
                return dict(message["result"])
            if on_event:
                on_event(message)
    raise BierctlError("the agent stopped before it had answered; `bierctl status` says whether one runs")


def _messages(sock: socket.socket) -> Iterator[dict[str, Any]]:
    try:
        with suppress(ConnectionError, ValueError), sock.makefile("rb") as lines:
            yield from map(json.loads, lines)
    except TimeoutError:
        raise BierctlError("the agent does not answer; is it suspended? `bierctl detach` ends it") from None


def _wrap_up(sock: socket.socket, number: int) -> None:
    signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C does not wait
    with suppress(OSError):
        sock.shutdown(socket.SHUT_WR)
