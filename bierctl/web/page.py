"""The read-only page: its files, and the two documents that it polls. However many look, the work is bounded."""

import asyncio
import json
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from bierctl.errors import BierctlError
from bierctl.web.routes import Content, Handler, Request

Document: TypeAlias = dict[str, Any]

MOST_ROWS = 100
_MOST_NAMED = 12
_FRESH_FOR = 0.5  # seconds, or ten times as long as a document took to make
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "dom", "tree")},
}


class Reports(Protocol):
    async def status(self) -> Document: ...

    async def show(self, what: str) -> Document: ...

    async def monitors(self) -> Document: ...


class Page:
    def __init__(self, reports: Reports, loss: Callable[[str], Awaitable[Document]]) -> None:
        self._reports, self._loss = reports, loss
        self._shared: dict[str, asyncio.Task[Document]] = {}

    def routes(self) -> dict[str, Handler]:
        files: dict[str, Handler] = {path: partial(_file, *file) for path, file in _FILES.items()}
        return files | {"/page/state": self._state, "/page/loss": self._flow_loss}

    async def _state(self, request: Request) -> Content:
        reports, search = self._reports, request.query.get("search", [""])[0].casefold()
        status, monitors, flows, joins = await asyncio.gather(
            self._share("status", reports.status),
            self._share("monitors", reports.monitors),
            self._share("flows", partial(reports.show, "flows")),
            self._share("joins", partial(reports.show, "joins")),
        )

        def summary() -> Document:
            return {
                "status": status,
                "monitors": _some([_monitor(each) for each in monitors["monitors"]]),
                "flows": _flows(flows["flows"], search),
                "joins": _joins(joins, search) if joins["enabled"] else None,
            }

        return await asyncio.to_thread(lambda: _json(summary()))

    async def _flow_loss(self, request: Request) -> Content:
        if "flow" not in request.query:
            raise BierctlError("give flow=NAME")
        return await asyncio.to_thread(_json, await self._loss(request.query["flow"][0]))

    async def _share(self, name: str, make: Callable[[], Awaitable[Document]]) -> Document:
        loop = asyncio.get_running_loop()

        async def make_and_keep() -> Document:
            started = loop.time()
            try:
                return await make()
            finally:
                loop.call_later(max(_FRESH_FOR, 10 * (loop.time() - started)), self._shared.pop, name)

        if name not in self._shared:
            self._shared[name] = asyncio.create_task(make_and_keep())
        return await asyncio.shield(self._shared[name])


async def _file(name: str, media_type: str, _: Request) -> Content:
    return Content(await asyncio.to_thread((Path(__file__).parent / "static" / name).read_bytes), media_type)


def _json(document: Document) -> Content:
    """Piece by piece, as json.dumps() would keep the event loop waiting until it is done."""
    return Content("".join(json.JSONEncoder().iterencode(document)).encode(), "application/json")


def _some(rows: list[Any], most: int = MOST_ROWS) -> Document:
    return {"total": len(rows), "rows": rows[:most]}


def _monitor(monitor: Document) -> Document:
    troubled = [bfer for bfer in monitor["bfers"] if bfer["state"] != "up"]
    return {key: monitor[key] for key in ("name", "flow", "interval_ms")} | {
        "states": Counter(bfer["state"] for bfer in monitor["bfers"]),
        "troubled": _some(troubled, _MOST_NAMED),
    }


def _flows(flows: list[Document], search: str) -> Document:
    """Those that enter here come first, as only they can be measured here."""
    found = [f for f in flows if search in f"{f['name']} {f['source'] or ''} {f['group']}".casefold()]
    some = _some(sorted(found, key=lambda flow: "ingress" not in flow["roles"]))
    return some | {"rows": [flow | {"bfr_ids": len(flow["bfr_ids"])} for flow in some["rows"]], "all": len(flows)}


def _joins(joins: Document, search: str) -> Document:
    listeners = [(port["name"], each) for port in joins["ports"] for each in port["listeners"]]
    here = _some([(port, each) for port, each in listeners if search in each["group"]])
    elsewhere = _some([flow for flow in joins["flows"] if search in flow["name"]])
    here["rows"] = [
        each | {"port": port, "sources": _some(each["sources"], _MOST_NAMED)} for port, each in here["rows"]
    ]
    elsewhere["rows"] = [{"name": f["name"], "bfers": _some(f["bfers"], _MOST_NAMED)} for f in elsewhere["rows"]]
    return {"here": here, "elsewhere": elsewhere}
