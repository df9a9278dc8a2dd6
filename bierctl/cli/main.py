"""The `bierctl` command: finds the subcommand, and turns errors into messages and exit statuses."""

import os
import signal
import sys
from importlib import import_module
from types import FrameType

import click

from bierctl import __version__
from bierctl.cli.options import common
from bierctl.errors import BierctlError

_SECONDS_TO_REPEAT = 0.01
_MODULES = {
    "attach": "router",
    "detach": "router",
    "agent": "router",
    "reload": "router",
    "check": "check",
    "status": "state",
    "show": "state",
    "ping": "ping",
    "trace": "trace",
    "loss": "loss",
    "monitor": "monitor",
    "decode": "decode",
    "lab": "lab",
    "doctor": "doctor",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            if ctx.resilient_parsing:  # shell completion
                return None
            from bierctl.domain.fields import nearest, shown

            ctx.fail(f"No such command {shown(cmd_name)}{nearest(cmd_name, _MODULES) or '.'}")
        command: click.Command = getattr(import_module(f"bierctl.cli.{_MODULES[cmd_name]}"), cmd_name)
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="bierctl", message="%(prog)s %(version)s")
@common(show=("config", "router"))
def bierctl() -> None:
    """A BIER multicast router for Linux that can prove its own paths.

    \b
    Examples:
      bierctl attach eth0 eth1      forward BIER on these ports
      bierctl ping -c 3             ask every BFER
      bierctl trace                 draw the tree, and name any fault
      bierctl lab up                try it all in network namespaces

    Exit status: 0 if all is well; 1 if a target did not answer, a fault was found or a session is
    down; 2 for wrong use or an error.
    """


def _keep_ctrl_c(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python ignores an exception in a finaliser. So a Ctrl-C that lands in one is repeated, from outside it."""
    if unraisable.exc_type is KeyboardInterrupt:
        signal.signal(signal.SIGALRM, _repeat_ctrl_c)
        signal.setitimer(signal.ITIMER_REAL, _SECONDS_TO_REPEAT)
    else:
        sys.__unraisablehook__(unraisable)


def _repeat_ctrl_c(_: int, frame: FrameType | None) -> None:
    if frame and frame.f_code is _keep_ctrl_c.__code__:  # where it would be ignored for good
        signal.setitimer(signal.ITIMER_REAL, _SECONDS_TO_REPEAT)
    else:
        signal.raise_signal(signal.SIGINT)


def main() -> None:
    sys.unraisablehook = _keep_ctrl_c
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        status = bierctl.main(prog_name="bierctl", standalone_mode=False)
        sys.stdout.flush()
    except click.ClickException as error:
        error.show()
        status = 2
    except click.Abort:
        status = 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except (BierctlError, OSError) as error:
        for line in str(error).splitlines():
            print(f"bierctl: {line}", file=sys.stderr)
        status = 2
    sys.exit(status)
