"""What the commands with --watch share."""

import shutil
import sys
import time
from collections.abc import Iterable

import click

from bierctl.cli import options

_HOME_AND_CLEAR = "\x1b[H\x1b[J"


def refuse_json() -> None:
    if options.wants_json():
        raise click.UsageError("--json prints one document, so it does not go with --watch")


def redraw(text: Iterable[str]) -> None:
    """On a terminal the frame replaces the last, and what does not fit is cut off. Elsewhere it follows the last."""
    lines = [f"{time.strftime('%H:%M:%S')}  Ctrl-C ends this", *text]
    if sys.stdout.isatty():
        lines = [_HOME_AND_CLEAR + lines[0], *lines[1 : shutil.get_terminal_size().lines - 2]]
    print("\n".join(lines), flush=True)


def clear() -> None:
    print(_HOME_AND_CLEAR if sys.stdout.isatty() else "\n", end="")
