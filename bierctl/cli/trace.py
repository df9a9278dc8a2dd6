"""trace, and its report as a tree or for Graphviz."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import click

from bierctl.cli import options
from bierctl.cli.client import ask
from bierctl.cli.options import Seconds
from bierctl.cli.text import counted, milliseconds, percent, ranges, table
from bierctl.cli.watch import clear, redraw, refuse_json
from bierctl.errors import BierctlError

Hop = dict[str, Any]
_PLAIN_CODES = (3, 4, 5)
_FEW_HOPS = 15
_ENOUGH_ROUNDS = 300  # to meet a loss of 1%, 19 times in 20


@click.command()
@click.option("-f", "--first-ttl", type=click.IntRange(1, 255), help="The first hop to show. Default: 1.")
@click.option("-m", "--max-ttl", type=click.IntRange(1, 255), help="The last hop to try. Default: 30.")
@click.option("-W", "--timeout", type=Seconds(), help="How long to wait at each hop. Default: 1.")
@click.option("-c", "--count", type=click.IntRange(1, 10**9), help="Probe every hop this often, and find lossy links.")
@click.option("-i", "--interval", type=Seconds(may_be_zero=True), help="The time between those probes. Default: 0.01.")
@click.option("--watch", is_flag=True, help="Keep probing and redraw the table, until Ctrl-C.")
@click.option("--ecmp", is_flag=True, help="Find every equal-cost path to the targets, and probe each.")
@click.option("--dot", is_flag=True, help="Print a graph for Graphviz.")
@click.option("--responders", type=click.IntRange(1, 65535), help="Ask at most this many routers in one probe.")
@options.probing
@options.common()
def trace(dot: bool, **arguments: Any) -> int:
    """Draw the replication tree, and name any fault in it.

    A TARGET is a router's name, a BFR-id, a range, a prefix, a comma list, or all, the default.

    \b
    Examples:
      bierctl trace
      bierctl trace --flow tv1
      bierctl trace -c 1000
      bierctl trace --ecmp mad
      bierctl trace --dot | dot -Tsvg > tree.svg
    """
    if dot and options.wants_json():
        raise click.UsageError("give --dot or --json, not both")
    watch, repeats = arguments["watch"], arguments["watch"] or arguments["count"]
    if arguments["interval"] is not None and not repeats:
        raise click.UsageError("-i is the time between repeated probes; give -c or --watch too")
    if watch and dot:
        raise click.UsageError("give --dot or --watch, not both")
    if watch:
        refuse_json()
    result = ask("trace", (lambda event: redraw(_frame(event["frame"]))) if repeats else None, **arguments)
    if repeats and "rounds" not in result:
        raise BierctlError("the agent is of a version without -c and --watch; restart it")
    if watch:
        clear()
    return options.report(result, as_dot if dot else as_text)


def _frame(result: dict[str, Any]) -> Iterator[str]:
    """The faults come first too, where a large tree would push them off the screen."""
    if len(result["hops"]) > _FEW_HOPS:
        yield from (fault["message"] for fault in result["faults"])
    yield from as_text(result)


def _branches(result: dict[str, Any]) -> Iterator[tuple[Hop, dict[int, list[Hop]]]]:
    """Each set's origin, with the children of every hop. Hops below -f hang directly from the origin."""
    for origin in result["origins"]:
        hops = {hop["id"]: hop for hop in result["hops"] if hop["si"] == origin["si"]}
        children: dict[int, list[Hop]] = {}
        for hop in hops.values():
            children.setdefault(hop["parent"] if hop["parent"] in hops else origin["id"], []).append(hop)
        yield origin, children


def as_text(result: dict[str, Any]) -> Iterator[str]:
    targets = result["targets"]
    yield (
        f"BIER TRACE to {counted(len(targets), 'BFER')} from {result['router']}: "
        f"sub-domain {result['sub_domain']}, entropy {result['entropy']}"
    ) + (f", {counted(result['rounds'], 'round')} of {result['interval_ms']:g} ms" if "rounds" in result else "")
    headings = (
        [">SENT", ">RECV", ">LOSS", ">REPLY LOSS", ">MIN", ">AVG", ">MAX ms"] if "rounds" in result else [">RTT ms"]
    )
    rows: list[list[object]] = []
    for origin, children in _branches(result):
        title = f"{origin['router']} (set {origin['si']})" if len(result["origins"]) > 1 else origin["router"]
        rows.append(["", title, ranges(origin["bfr_ids"]), *[""] * len(headings), "", ""])
        pending = _with_lines(children.get(origin["id"], []), "")
        while pending:
            hop, line, indent = pending.pop()
            where = [hop["ttl"], line + (hop["router"] or "*"), ranges(hop["bfr_ids"])]
            rows.append([*where, *_figures(hop), hop["path_mtu"], _remark(hop)])
            pending += _with_lines(children.get(hop["id"], []), indent)
    yield from table([">TTL", "ROUTER", "BFR-IDS", *headings, ">PATH MTU", ""], rows)

    if "paths" in result:
        yield ""
        yield from table(
            [">ENTROPY", "STATE", ">RTT ms", "EQUAL-COST PATH"],
            [
                [p["entropy"], "ok" if p["ok"] else "BROKEN", milliseconds(p["rtt_ms"]), _arrows(p)]
                for p in result["paths"]
            ]
            + [[None, path["reason"], None, _arrows(path)] for path in result["untested_paths"]],
        )
    yield ""
    yield from result.get("notes", ())
    missing = [target["name"] for target in targets if not target["reached"]]
    not_reached = f"; not reached: {', '.join(missing[:20])}{', ...' * (len(missing) > 20)}" if missing else ""
    drawn = f" with entropy {result['entropy']}" * ("paths" in result)
    yield f"Reached {len(result['reached'])} of {counted(len(targets), 'BFER')}{drawn}{not_reached}."
    if paths := result.get("paths"):
        yield f"Equal-cost paths that work: {sum(path['ok'] for path in paths)} of {len(paths)}."
    yield from (fault["message"] for fault in result["faults"])
    if not result["faults"]:
        yield _all_clear(result)


def _all_clear(result: dict[str, Any]) -> str:
    if not result["ok"]:
        foreign = {hop["router"] for hop in result["hops"] if not hop.get("oam", True)}
        explained = all(each["reached"] or each["name"] in foreign for each in result["targets"]) and result.get(
            "notes"
        )
        return "No fault found as far as the trace went" + ("." if explained else "; -m and -W take it further.")
    if result.get("missed_replies"):
        return "No fault found, but not every request was answered."
    if 0 < result.get("rounds", 0) < _ENOUGH_ROUNDS and not result["further_rounds"]:
        unseen = 1 - 0.05 ** (1 / result["rounds"])
        return f"No fault found, though a loss of up to {100 * unseen:.2g}% can hide in so few rounds."
    return "No fault found."


def _figures(hop: Hop) -> list[object]:
    if "sent" not in hop:
        return [milliseconds(hop["rtt_ms"]) or "*"]
    losses = (None if hop[key] is None else percent(round(hop[key], 4)) for key in ("loss", "reply_loss"))
    return [
        hop["sent"],
        hop["received"],
        *losses,
        *(milliseconds(hop["rtt_stats_ms"][key]) for key in ("min", "avg", "max")),
    ]


def _arrows(path: dict[str, Any]) -> str:
    tunnels = path.get("tunnels", ())
    return " > ".join(name + " (tunnel)" * (index in tunnels) for index, name in enumerate(path["routers"]))


def _with_lines(hops: list[Hop], indent: str) -> list[tuple[Hop, str, str]]:
    """Last first, for a stack; each with the line that leads to it and the indent of its children."""
    return [
        (hop, indent + ("├─ " if index else "└─ "), indent + ("│  " if index else "   "))
        for index, hop in enumerate(reversed(hops))
    ]


def _remark(hop: Hop) -> str:
    code = hop["return_code"]
    remarks = [] if code == 5 else ["BFER" if code in _PLAIN_CODES else hop["meaning"]]
    remarks += ["tunnel"] * hop.get("tunnel", False)
    remarks += [f"{hop['rate_limited']} rate-limited"] if hop.get("rate_limited") else []
    return ", ".join(remarks)


def _quoted(*lines: str) -> str:
    """A DOT string in which nothing but the line breaks has a meaning."""
    return (
        '"' + "\\n".join(line.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in lines) + '"'
    )


def as_dot(result: dict[str, Any]) -> Iterator[str]:
    at_fault = {fault["router"] for fault in result["faults"]}
    broken = {(fault["router"], fault["next_hop"]) for fault in result["faults"]}
    bfers = {target["name"]: target for target in result["targets"]}
    ids: dict[object, str] = {}
    yield "digraph bier {"
    yield "  rankdir=LR; node [shape=box, style=rounded];"

    def declare(name: str | None, key: object) -> Iterator[str]:
        if key not in ids:
            ids[key] = f"n{len(ids)}"
            bfer = bfers.get(name)
            label = _quoted(name or "*", *([f"BFR-id {bfer['bfr_id']}"] if bfer else []))
            colour = (
                "red" if name in at_fault else "gray" if name is None or (bfer and not bfer["reached"]) else "black"
            )
            yield f"  {ids[key]} [label={label}, color={colour}, peripheries={2 if bfer else 1}];"

    drawn = set()
    for origin, children in _branches(result):
        hops = {hop["id"]: hop for each in ([origin], *children.values()) for hop in each}
        for hop in hops.values():
            yield from declare(hop["router"], hop["router"] or hop["id"])
        for parent, hop in ((hops[id_], hop) for id_, each in children.items() for hop in each):
            drawn.add(link := (parent["router"], hop["router"]))
            style = f"color={'red' if link in broken else 'black'}, style={'solid' if hop['return_code'] else 'dashed'}"
            ends = f"{ids[parent['router'] or parent['id']]} -> {ids[hop['router'] or hop['id']]}"
            label = [ranges(hop["bfr_ids"]), *["tunnel"] * hop.get("tunnel", False)]
            label += [f"{percent(round(hop['loss'], 4))} lost"] if link in broken and hop.get("loss") else []
            yield f"  {ends} [label={_quoted(*label)}, {style}];"
    for path in result.get("paths", []):
        for index, link in enumerate(pairwise(path["routers"]), 1):
            if link not in drawn:
                drawn.add(link)
                yield from declare(link[1], link[1])
                yield from declare(link[0], link[0])
                style = f"color={'red' if link in broken else 'gray'}, style=dotted"
                style += ', label="tunnel"' * (index in path.get("tunnels", ()))
                yield f"  {ids[link[0]]} -> {ids[link[1]]} [{style}];"
    if result["faults"]:
        yield f"  label={_quoted(*(fault['message'] for fault in result['faults']))};"
    yield "}"
