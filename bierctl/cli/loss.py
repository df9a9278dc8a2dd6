"""loss, and its report as a tree."""

from collections.abc import Iterator
from typing import Any

import click

from bierctl.cli import options
from bierctl.cli.client import ask
from bierctl.cli.options import Seconds
from bierctl.cli.text import counted, percent, table
from bierctl.cli.watch import clear, redraw, refuse_json

_STATES = {
    "no-route": "no route",
    "no-oam": "not counted: oam = false",
    "no-count": "not counted: gives no count",
    "refused": "not counted: out of leases",
    "silent": "no reply",
}


@click.command()
@click.argument("flow")
@click.option("-w", "--seconds", type=Seconds(), help="How long to count. Default: 5, or with --watch until Ctrl-C.")
@click.option("--watch", is_flag=True, help="Keep the tree up to date.")
@options.common()
def loss(flow: str, seconds: float | None, watch: bool) -> int:
    """Count a flow's real packets at every router, and show where they went missing.

    Run it on the flow's BFIR. FLOW is a name, SOURCE,GROUP, or a GROUP with all its learned flows.

    \b
    Examples:
      bierctl loss tv1
      bierctl loss 239.1.1.1 -w 60
      bierctl loss tv1 --watch
    """
    if watch:
        refuse_json()
    result = ask("loss", _redraw, flow=flow, seconds=seconds, watch=watch)
    if watch:
        clear()
    return options.report(result, as_text)


def _redraw(event: dict[str, Any]) -> None:
    if result := event.get("report"):
        redraw([*result["verdict"], "", *_tree(result), ""])


def as_text(result: dict[str, Any]) -> Iterator[str]:
    yield from _tree(result)
    yield ""
    yield from result["verdict"]


def _tree(result: dict[str, Any]) -> Iterator[str]:
    packets = counted(result["packets"], "packet")
    what = f"the {len(result['flows'])} flows of" if len(result.get("flows", ())) > 1 else "flow"
    yield f"BIER LOSS of {what} {result['flow']} from {result['router']}: {packets} in {result['seconds']:.1f} s"
    yield from table(["ROUTER", ">COPIES SENT", ">LOST ON LINK", ">LOSS", ">MISSED", ""], _rows(result))


def _rows(result: dict[str, Any]) -> Iterator[list[object]]:
    """A router that the flow reaches by two links has a row for each, and its branches under the first."""
    below: dict[str, list[dict[str, Any]]] = {}
    for link in sorted(result["links"], key=lambda link: (not link["current"], link["to"])):
        below.setdefault(link["from"], []).append(link)
    for bfer in result["bfers"]:
        if bfer["state"] in _STATES:
            below.setdefault(bfer["behind"], []).append(bfer | {"to": bfer["name"]})
    bfers = {bfer["name"]: bfer for bfer in result["bfers"]}
    drops = {router["router"]: router for router in result["routers"] if router["lost"]}

    pending: list[tuple[dict[str, Any], str, str]] = [({"to": result["router"]}, "", "")]
    while pending:
        link, line, indent = pending.pop()
        name, sent = link["to"], link.get("sent")
        counts = [sent, link["lost"], percent(link["lost"] / sent)] if sent else [sent, None, None]
        missed = bfers[name]["lost"] if name in bfers else ""
        yield [line + name, *(counts if line else [""] * 3), missed, ", ".join(_remarks(link, drops.pop(name, None)))]
        for index, child in enumerate(reversed([] if "state" in link else below.pop(name, []))):
            pending.append((child, indent + ("├─ " if index else "└─ "), indent + ("│  " if index else "   ")))


def _remarks(link: dict[str, Any], drops: dict[str, Any] | None) -> Iterator[str]:
    if link.get("tunnel"):
        yield "tunnel"
    if link.get("via") not in (None, link["to"]):
        yield f"across {link['via']}"
    if link.get("current") is False:
        yield "former path"
    if "state" in link:
        yield _STATES[link["state"]]
    if drops:
        yield f"dropped {drops['lost']} ({', '.join(drops['reasons']) or 'no reason given'})"
