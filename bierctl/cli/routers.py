"""show routers."""

from collections.abc import Iterator
from typing import Any

from bierctl.cli.text import table

_HEADINGS = ("ROUTER", "PREFIX", ">SUB-DOMAIN", ">BFR-ID", ">LABEL BASE", "FROM", "")


def as_text(document: dict[str, Any]) -> Iterator[str]:
    yield from table(_HEADINGS, (row for router in document["routers"] for row in _rows(router)))
    if ospf := document["ospf"]:
        state = "connected to ospfd" if ospf["connected"] else "not connected to ospfd"
        ours = (
            f"advertised in {'AS' if ospf['scope'] == 'as' else 'area'} scope"
            if ospf["advertised"]
            else "not advertised"
        )
        yield f"\nOSPF: {state}; this router is {ours}."
    lines = [ospf and ospf["trouble"], *(conflict["message"] for conflict in document["conflicts"]), *document["unmet"]]
    yield from (f"warning: {line}" for line in lines if line)


def _rows(router: dict[str, Any]) -> Iterator[list[object]]:
    notes = (
        ["this router"] * router["self"] + ["no BIER ping"] * (not router["oam"]) + ["withdrawn, held"] * router["held"]
    )
    notes += [f"relay {', '.join(router['relays'])}"] * bool(router["relays"])
    for each in router["sub_domains"]:
        sources = {
            "name": router["sources"]["name"],
            "BFR-id": each["sources"]["bfr_id"],
            "label": each["sources"]["label_base"],
        }
        origin = router["source"]
        if "+" in origin:
            origin = ", ".join(f"{fact}: {source}" for fact, source in sources.items() if source != "default")
        yield [
            router["name"],
            router["prefix"],
            each["id"],
            each["bfr_id"],
            each["label_base"],
            origin,
            "; ".join(notes),
        ]
