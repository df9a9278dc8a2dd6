"""status and show."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

import click

from bierctl.cli.client import ask
from bierctl.cli.options import common, report
from bierctl.cli.text import counted, duration, ranges, table

# The module and the function that print each of these.
_ELSEWHERE = {"joins": ("joins", "as_text"), "routers": ("routers", "as_text"), "relays": ("monitor", "relays_as_text")}


@click.command()
@common()
def status() -> int:
    """Show the agent, the ports, and anything amiss.

    \b
    Example:
      bierctl status --json | jq .agent.pid
    """
    return report(ask("status"), _status)


@click.command(context_settings={"token_normalize_func": lambda word: word.lower().replace("neighbour", "neighbor")})
@click.argument(
    "what", type=click.Choice(["bift", "neighbors", "flows", "counters", *_ELSEWHERE], case_sensitive=False)
)
@common()
def show(what: str) -> int:
    """Show the forwarding table, neighbours, flows, counters and more.

    \b
    Examples:
      bierctl show bift
      bierctl show counters --json
    """
    if what in _ELSEWHERE:
        module, name = _ELSEWHERE[what]
        return report(ask("show", what=what), getattr(import_module(f"bierctl.cli.{module}"), name))
    renderers = {"bift": _bift, "neighbors": _neighbors, "flows": _flows, "counters": _counters}
    return report(ask("show", what=what), renderers[what])


def _status(status: dict[str, Any]) -> Iterator[str]:
    agent, router = status["agent"], status["router"]
    busy = f"{counted(status['neighbors'], 'neighbour')}, {counted(status['monitors'], 'monitor')}"
    yield f"Router   {router['name']} ({router['prefix']}), {busy}"
    for each in router["sub_domains"]:
        role = f"BFR-id {each['bfr_id']}" if each["bfr_id"] else "transit only"
        labels = ranges(range(each["label_base"], each["label_base"] + each["sets"]))
        yield f"         sub-domain {each['id']}: {role}, BSL {each['bsl']}, {each['encapsulation']}, labels {labels}"
    for each in status.get("on_default_route", ()):
        yield f"         sub-domain {each['sub_domain']}: BFR-ids {ranges(each['bfr_ids'])} hang on a default route"
    yield f"Agent    pid {agent['pid']}, version {agent['version']}, up {duration(agent['uptime_seconds'])}"
    yield f"Config   {agent['config']}"
    yield f"Log      {agent['log'] or 'standard error; under systemd: journalctl -u bierctl'}"
    yield f"Metrics  {'http://' + agent['metrics'] + '/metrics' if agent['metrics'] else 'off'}"
    if agent["metrics"]:
        yield f"Page     http://{agent['metrics']}/"
    yield ""

    def row(port: dict[str, Any]) -> list[object]:
        reasons = [port["mode_reason"]] * (port["mode"] not in ("native", None)) + [port["copies_reason"]]
        return [
            *(port[key] for key in ("name", "role", "state", "mtu", "mode", "copies")),
            "; ".join(filter(None, reasons)),
        ]

    yield from table(["PORT", "ROLE", "STATE", ">MTU", "XDP", "COPIES", "WHY"], map(row, status["ports"]))
    yield from (f"warning: {warning}" for warning in status["warnings"])


def _bift(document: dict[str, Any]) -> Iterator[str]:
    rows = []
    for entry in document["bift"]:
        first = [entry["sub_domain"], entry["si"], entry["label"], ranges(entry["bfr_ids"])]
        for index, hop in enumerate(entry["next_hops"]):
            left = ["", "", "", "  or"] if index else first
            rows.append([*left, hop["router"], _address(hop), hop["interface"], hop["label"]])
    yield from table([">SD", ">SI", ">LABEL", "BFR-IDS", "NEIGHBOR", "ADDRESS", "PORT", ">OUT"], rows)
    for sub_domain in sorted({each["sub_domain"] for each in document["unrouted"]}):
        bfr_ids = sorted(each["bfr_id"] for each in document["unrouted"] if each["sub_domain"] == sub_domain)
        yield f"No route in sub-domain {sub_domain}: {ranges(bfr_ids)}"


def _neighbors(document: dict[str, Any]) -> Iterator[str]:
    keys = ("router", "address", "interface", "mac", "state", "mtu", "path", "copies_sent")
    headings = ["NEIGHBOR", "ADDRESS", "PORT", "MAC", "STATE", ">MTU", "PATH", ">COPIES"]
    return table(
        headings, ([_address(row) if key == "address" else row[key] for key in keys] for row in document["neighbors"])
    )


def _address(hop: dict[str, Any]) -> str:
    return f"tunnel to {hop['tunnel']} via {hop['address']}" if hop.get("tunnel") else str(hop["address"])


def _flows(document: dict[str, Any]) -> Iterator[str]:
    rows = (
        [
            *(flow["name"], flow["source"] or "*", flow["group"], flow["from"], ranges(flow["bfr_ids"])),
            *(flow["sub_domain"], flow["entropy"], ", ".join(flow["roles"]) or None, flow["packets_imposed"]),
        ]
        for flow in document["flows"]
    )
    return table(["FLOW", "SOURCE", "GROUP", "FROM", "TO", ">SD", ">ENTROPY", "HERE", ">IMPOSED"], rows)


def _counters(document: dict[str, Any]) -> Iterator[str]:
    rows: list[list[object]] = []
    for name, value in document.items():
        title = name.replace("_", " ")
        if isinstance(value, dict):
            shown = {f"code {key}" if name == "replies_sent" else key: count for key, count in value.items() if count}
            rows += [[title, key, count] for key, count in shown.items()] or [[title, "", 0]]
        else:
            rows.append([title, "", value])
    return table(["COUNTER", "", ">PACKETS"], rows)
