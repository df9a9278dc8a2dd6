"""Finding and stopping the agent of this network namespace."""

import fcntl
import os
import select
import signal
import struct
from contextlib import suppress

from bierctl import runtime
from bierctl.errors import BierctlError

_FLOCK = struct.Struct("hhqqi4x")
_SECONDS_TO_STOP = 10
LOCK = "agent.lock"


def running_pid() -> int | None:
    """The agent holds a lock for as long as it lives, and the kernel says whose that is."""
    try:
        with open(runtime.path(LOCK)) as file:
            answer = fcntl.fcntl(file, fcntl.F_GETLK, _FLOCK.pack(fcntl.F_WRLCK, 0, 0, 0, 0))
    except FileNotFoundError:
        return None
    kind, _, _, _, pid = _FLOCK.unpack(answer)
    return None if kind == fcntl.F_UNLCK else int(pid)


def stop_agent() -> None:
    pid = running_pid()
    if pid == 0:
        raise BierctlError("the agent runs in another PID namespace; stop it there")
    if pid is not None:
        end_process(pid)


def end_process(pid: int) -> None:
    """Asks a process to end and waits for it; one that does not is killed."""
    with suppress(ProcessLookupError):
        handle = os.pidfd_open(pid)
        try:
            signal.pidfd_send_signal(handle, signal.SIGTERM)
            signal.pidfd_send_signal(handle, signal.SIGCONT)
            if not select.select([handle], [], [], _SECONDS_TO_STOP)[0]:
                signal.pidfd_send_signal(handle, signal.SIGKILL)
                select.select([handle], [], [], _SECONDS_TO_STOP)
        finally:
            os.close(handle)
