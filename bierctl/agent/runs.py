"""Gives a ping or a trace its clock and its packets."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from bierctl.agent.switchboard import Switchboard
from bierctl.oam.packets import Clock
from bierctl.oam.probe import Probing, Run
from bierctl.oam.trace import TraceOptions, start_trace
from bierctl.wire.echo import Echo
from bierctl.wire.tlv import Address


@contextmanager
def claimed_handle(switchboard: Switchboard) -> Iterator[int]:
    handle = switchboard.claim_token()
    try:
        yield handle
    finally:
        switchboard.release_token(handle)


async def drive(
    switchboard: Switchboard, run: Run, handle: int, after_each: Callable[[], Awaitable[None]] | None = None
) -> None:
    """Returns when the run is done. `after_each` may pass on what the replies so far have brought."""
    heard = asyncio.Event()

    def listen(reply: Echo, source: Address | None, now: float) -> None:
        run.receive(reply, source, now)
        heard.set()

    switchboard.echo_listeners[handle] = listen
    while True:
        if time.monotonic() >= run.deadline:
            switchboard.catch_up()
        switchboard.send_all(run.advance(Clock(time.monotonic(), time.time_ns())))
        heard.clear()
        if after_each:
            await after_each()
        if run.done:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout_at(run.deadline):
                await heard.wait()
        await asyncio.sleep(0)  # a run that is always due must still let others have their turn


async def trace(switchboard: Switchboard, probing: Probing, options: TraceOptions) -> dict[str, Any]:
    with claimed_handle(switchboard) as handle:
        run = start_trace(probing, options, handle)
        await drive(switchboard, run, handle)
    return run.result or {}
