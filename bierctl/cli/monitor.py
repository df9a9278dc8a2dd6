"""monitor."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import click

from bierctl.cli import options
from bierctl.cli.client import ask
from bierctl.cli.text import counted, duration, milliseconds, percent, ranges, table
from bierctl.cli.watch import redraw, refuse_json

_SECONDS_BETWEEN_FRAMES = 1.0


@click.command()
@click.argument("name", required=False)
@click.option("--watch", is_flag=True, help="Keep the table up to date, until Ctrl-C.")
@options.common()
def monitor(name: str | None, watch: bool) -> int:
    """Show the S-BFD state of each BFER that this router monitors.

    \b
    Examples:
      bierctl monitor
      bierctl monitor tv1 --watch
    """
    if watch:
        refuse_json()
    result = ask("monitor", name=name)
    if not watch:
        return options.report(result, _as_text)
    with suppress(KeyboardInterrupt):
        while True:
            redraw(_as_text(result))
            time.sleep(_SECONDS_BETWEEN_FRAMES)
            result = ask("monitor", name=name)
    return 0 if result["ok"] else 1


def _as_text(result: dict[str, Any]) -> Iterator[str]:
    if not result["monitors"]:
        yield "No monitor runs here. Add a [monitors.NAME] table that starts at this router, and reload."
    for index, each in enumerate(result["monitors"]):
        bfers = sorted(each["bfers"], key=lambda bfer: bfer["state"] == "up")  # trouble first
        up = sum(bfer["state"] == "up" for bfer in bfers)
        asked = counted(each["responders"], "responder") if each["responders"] else "all respond"
        yield "\n" * bool(index) + (
            f"Monitor {each['name']}: {up} of {len(bfers)} up; every {each['interval_ms']:g} ms, "
            f"multiplier {each['multiplier']}, {asked}"
        )
        notes = list(dict.fromkeys(bfer["diagnosis"]["message"] for bfer in bfers if bfer["diagnosis"]))
        rows = (
            [
                *(
                    bfer["name"] + " (tunnel)" * bfer.get("tunnel", False),
                    bfer["bfr_id"],
                    bfer["state"],
                    bfer["since"],
                    duration(bfer["for_seconds"]),
                ),
                *(milliseconds(bfer["rtt_ms"]), percent(bfer["loss"])),
                bfer["diagnosis"] and f"[{notes.index(bfer['diagnosis']['message']) + 1}]",
            ]
            for bfer in bfers
        )
        yield from table(["BFER", ">ID", "STATE", "SINCE", ">FOR", ">RTT ms", ">LOSS", "LAST DIAGNOSIS"], rows)
        if left_out := each.get("left_out"):
            yield f"Not asked, as they are marked oam = false: BFR-ids {ranges(left_out)}."
        yield from (f"[{number}] {note}" for number, note in enumerate(notes, 1))


def relays_as_text(result: dict[str, Any]) -> Iterator[str]:
    """For `show relays`."""
    if not result["relays"]:
        yield "This router sends to no relay."
        return
    rows = (
        [
            each["name"],
            each["state"],
            "avoided" if each["avoided"] else "used",
            f"{each['interval_ms']:g}",
            each["transitions"],
        ]
        for each in result["relays"]
    )
    yield from table(["RELAY", "STATE", "TRAFFIC", ">ASKED EVERY ms", ">CHANGES"], rows)
