"""loss, and its report as a tree."""

from collections.abc import Iterator
from typing import Any

import click

from bierctl.cli import options
from bierctl.cli.client import ask
from bierctl.cli.options import Seconds


@click.command()
@click.argument("flow")
@click.option("-w", "--seconds", type=Seconds(), help="How long to count. Default: 5.")
@options.common()
def loss(flow: str, seconds: float | None) -> int:
    """Count a flow's real packets at every router, and show where they went missing."""
    return options.report(ask("loss", flow=flow, seconds=seconds), as_text)


def as_text(result: dict[str, Any]) -> Iterator[str]:
    yield from (fault["message"] for fault in result["faults"])
