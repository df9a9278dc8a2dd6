"""show joins, as text."""

from collections.abc import Iterator
from typing import Any

from bierctl.cli.text import duration, ranges, table

_MOST_NAMES = 8


def as_text(document: dict[str, Any]) -> Iterator[str]:
    if not document["enabled"]:
        yield "No group follows its receivers: the domain file has no [joins] table."
        return
    ports = document["ports"]
    yield from table(["PORT", "FORWARDER", "IGMP QUERIER", "MLD QUERIER", ">GROUPS", ">REFUSED"], map(_port, ports))
    yield ""
    listeners = [[port["name"], *_listener(each)] for port in ports for each in port["listeners"]]
    headings = ["PORT", "GROUP", "SOURCES", "VERSION", "LAST REPORTER", ">EXPIRES"]
    yield from table(headings, listeners) if listeners else ["No listener on any port."]
    if document["bfir"]:
        yield ""
        flows = [[flow["name"], ranges(flow["bfr_ids"]), _names(flow["bfers"])] for flow in document["flows"]]
        yield from table(["FLOW", "BFR-IDS", "BFERS"], flows) if flows else ["No BFER has asked for a group."]


def _port(port: dict[str, Any]) -> list[object]:
    queriers = [port["queriers"].get(protocol) for protocol in ("igmp", "mld")]
    shown = [querier and ("this router" if querier["self"] else querier["address"]) for querier in queriers]
    forwarder = ("this router" if port["forwarding"] else port["forwarder"]) if port["up"] else "(down)"
    return [port["name"], forwarder, *shown, len(port["listeners"]), sum(port["refused"].values())]


def _listener(listener: dict[str, Any]) -> list[object]:
    sources = _names(listener["sources"])
    if listener["mode"] == "exclude":
        sources = f"all but {sources}" if sources else "all"
    return [
        listener["group"],
        sources,
        listener["version"],
        listener["reporter"],
        duration(listener["expires_seconds"]),
    ]


def _names(names: list[str]) -> str | None:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more or None
