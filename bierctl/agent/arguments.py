"""What the commands on the control socket share: reading a request, and ending with its client."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from bierctl.agent.control import Client
from bierctl.domain import fields
from bierctl.domain.fields import Invalid, Reader, shown
from bierctl.errors import BierctlError

_T = TypeVar("_T")
_D = TypeVar("_D")


def seconds(value: object) -> float:
    if not isinstance(value, int | float) or not 0 <= value <= 10**7:
        raise Invalid(f"must be a number of seconds, not {shown(value)}")
    return float(value)


def words(value: object) -> list[str]:
    if not isinstance(value, list):
        raise Invalid("must be a list")
    return [fields.text(word) for word in value]


def argument(request: dict[str, Any], key: str, reader: Reader[_T], default: _D) -> _T | _D:
    """Anyone in the group can write to the socket, so nothing that the CLI has checked is taken on trust."""
    try:
        return default if request.get(key) is None else reader(request[key])
    except Invalid as error:
        raise BierctlError(f"{key}: {error}") from None


async def until_hung_up(work: Coroutine[Any, Any, _T], client: Client) -> _T | None:
    task, hang_up = asyncio.create_task(work), asyncio.create_task(client.hung_up())
    try:
        await asyncio.wait((task, hang_up), return_when=asyncio.FIRST_COMPLETED)
        return task.result() if task.done() else None
    finally:
        task.cancel()
        hang_up.cancel()
