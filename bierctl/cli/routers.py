"""show routers."""

from collections.abc import Iterator
from typing import Any

from bierctl.cli.text import table


def as_text(document: dict[str, Any]) -> Iterator[str]:
    yield from table(("ROUTER", "PREFIX"), ((each["name"], each["prefix"]) for each in document["routers"]))
