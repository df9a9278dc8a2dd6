"""Options that several commands share."""

import json
import os
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import click

_F = TypeVar("_F", bound=Callable[..., Any])


class Seconds(click.FloatRange):
    name = "number"

    def __init__(self, may_be_zero: bool = False) -> None:
        super().__init__(0, 10**7, min_open=not may_be_zero)

    def get_metavar(self, *_: object, **__: object) -> str:  # click 8.2 added an argument
        return "SECONDS"

    def _describe_range(self) -> str:
        return "x>0" if self.min_open else "x>=0"


def _remember(ctx: click.Context, parameter: click.Parameter, value: object) -> None:
    if value:
        ctx.meta[f"bierctl.{parameter.name}"] = value


def common(show: Collection[str] = ("json",)) -> Callable[[_F], _F]:
    """--config, --router and --json work before and after any command; its help shows those that matter to it."""
    options: dict[str, dict[str, Any]] = {
        "json": {"is_flag": True, "help": "Print one JSON document and nothing else."},
        "router": {"metavar": "NAME", "help": "This router. Default: the one whose prefix is on an interface here."},
        "config": {
            "metavar": "FILE",
            "help": "The domain file. Default: $BIERCTL_CONFIG, or /etc/bierctl/domain.toml.",
        },
    }

    def decorate(function: _F) -> _F:
        for name, settings in options.items():
            option = click.option(
                f"--{name}", expose_value=False, callback=_remember, hidden=name not in show, **settings
            )
            function = option(function)
        return function

    return decorate


def wants_json() -> bool:
    return bool(click.get_current_context().meta.get("bierctl.json"))


def router_name() -> str | None:
    ctx = click.get_current_context(silent=True)
    return ctx.meta.get("bierctl.router") if ctx else None


def config_path() -> str | None:
    """The domain file, if the user has named one."""
    path = click.get_current_context().meta.get("bierctl.config") or os.environ.get("BIERCTL_CONFIG")
    return os.path.abspath(path) if path else None


def report(document: dict[str, Any], as_text: Callable[[dict[str, Any]], Any]) -> int:
    """Prints the document, as JSON or as the lines that `as_text` yields, and returns the exit status."""
    if wants_json():
        print(json.dumps(document, indent=2))
    else:
        for line in as_text(document):
            print(line)
    return 0 if document.get("ok", True) else 1


def probing(function: _F) -> _F:
    """What ping and trace share."""
    options = [
        click.argument("targets", nargs=-1, metavar="[TARGET]..."),
        click.option("--flow", metavar="NAME", help="Use this flow's BitString, entropy and traffic class."),
        click.option("--entropy", type=click.IntRange(0, (1 << 20) - 1), help="Picks among equal-cost paths."),
        click.option("--sub-domain", type=click.IntRange(0, 255), help="Default: this router's first."),
        click.option(
            "--reply-mode",
            type=click.Choice(["udp", "bier", "none"], case_sensitive=False),
            help="How replies come back. Default: udp.",
        ),
        click.option("--timestamp", type=click.Choice(["ntp", "ptp"], case_sensitive=False), help="Default: ntp."),
        click.option(
            "--draft", type=click.Choice(["01", "08", "20"]), help="The revision of draft-ietf-bier-ping. Default: 20."
        ),
    ]
    for option in reversed(options):
        function = option(function)
    return function
