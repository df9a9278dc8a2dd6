"""ping."""

from collections.abc import Iterator
from typing import Any

import click

from bierctl.cli import options
from bierctl.cli.client import ask
from bierctl.cli.options import Seconds
from bierctl.cli.text import counted, milliseconds, percent, table

_REMARKS = {"duplicate": " (DUP!)", "late": " (late)", "reordered": " (reordered)"}


@click.command()
@click.option("-c", "--count", type=click.IntRange(min=1), help="Stop after this many requests to each BFER.")
@click.option("-i", "--interval", type=Seconds(may_be_zero=True), help="The time between requests. Default: 1.")
@click.option("-W", "--timeout", type=Seconds(), help="How long to wait for the last replies. Default: 2.")
@click.option("-w", "--deadline", type=Seconds(), help="Stop after this long. With -c, go on until that many replies.")
@click.option("-s", "--size", type=click.IntRange(0, 65000), help="Bytes of padding.")
@click.option("-t", "--ttl", type=click.IntRange(1, 255), help="Default: 255.")
@click.option("-q", "--quiet", is_flag=True, help="Print only the summary.")
@click.option("--responders", type=click.IntRange(1, 65535), help="Ask this many BFERs at a time, through BOB.")
@options.probing
@options.common()
def ping(**arguments: Any) -> int:
    """Send BIER echo requests, and show who answers.

    A TARGET is a router's name, a BFR-id, a range, a prefix, a comma list, or all, the default.
    It runs until Ctrl-C unless -c or -w is given.

    \b
    Examples:
      bierctl ping -c 3
      bierctl ping fra,10-20 --reply-mode bier
      bierctl ping --flow tv1 --responders 8
    """
    silent = options.wants_json()
    arguments["quiet"] |= silent
    return options.report(ask("ping", (lambda _: None) if silent else _print_event, **arguments), _summary)


def _print_event(event: dict[str, Any]) -> None:
    if start := event.get("start"):
        print(
            f"BIER PING {start['to']} from {start['router']}: sub-domain {start['sub_domain']}, BSL {start['bsl']}, "
            f"{counted(start['sets'], 'set')}, entropy {start['entropy']}, {start['bytes']} bytes",
            flush=True,
        )
    elif replies := event.get("replies"):
        print("\n".join(map(_reply, replies)), flush=True)


def _reply(reply: dict[str, Any]) -> str:
    if reply["kind"] == "error":
        meaning = "TTL expired" if reply["return_code"] == 5 else reply["meaning"]
        return f"From {reply['router']}: seq={reply['sequence']} code={reply['return_code']} {meaning}"
    return (
        f"reply from {reply['router']} (BFR-id {reply['bfr_id']}): seq={reply['sequence']} "
        f"code={reply['return_code']} time={reply['rtt_ms']:.3f} ms{_REMARKS.get(reply['kind'], '')}"
    )


def _summary(result: dict[str, Any]) -> Iterator[str]:
    targets = result["targets"]
    sent, received, duplicates = (sum(each[key] for each in targets) for key in ("sent", "received", "duplicates"))
    yield ""
    yield f"--- {result['to']} BIER ping statistics ---"
    if result["reply_mode"] == "none":
        yield f"{counted(result['rounds'], 'request')} sent, no replies asked for; each BFER's `show counters` has them"
        return
    extras = f"+{duplicates} duplicates, " * bool(duplicates)
    if errors := sum(error["count"] for error in result["errors"]):
        extras += f"+{errors} errors, "
    loss = percent(1 - received / sent if sent else 0)
    expected = counted(sent, "reply", "replies")
    yield f"{expected} expected, {received} received, {extras}{loss} loss, time {result['time_ms']}ms"
    rows = (
        [
            each["name"] + " (tunnel)" * each.get("tunnel", False),
            *(each[key] for key in ("bfr_id", "sent", "received")),
            percent(1 - each["received"] / each["sent"]) if each["sent"] else None,
            each["duplicates"],
            *map(milliseconds, each["rtt_ms"].values()),
        ]
        for each in targets
    )
    yield from table(["BFER", ">ID", ">SENT", ">RECV", ">LOSS", ">DUP", ">MIN", ">AVG", ">MAX", ">MDEV ms"], rows)
    if not result["ok"] and received == sent:
        yield "Nothing was lost, but it ended before each BFER had answered as often as -c asks."
    elif not result["ok"]:
        yield "`bierctl trace` can find where the missing ones are lost."
    elif received < sent:
        yield "`bierctl trace -c 1000` can find where some are lost."
