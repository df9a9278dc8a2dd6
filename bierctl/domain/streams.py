"""The [flows] and [monitors] of a domain file: who sends to whom, with which header."""

import zlib
from collections import Counter
from dataclasses import replace
from typing import TypeVar

from bierctl.domain import fields, limits
from bierctl.domain.fields import Invalid, Reader, Table, nearest, number, shown
from bierctl.domain.model import Domain, Flow, Monitor, Router, Treatment, Wanted
from bierctl.domain.targets import resolve_target, span_of, with_known_bfers
from bierctl.errors import BierctlError
from bierctl.wire.bier import MAX_ENTROPY
from bierctl.wire.bitstring import MAX_BFR_ID, BfrId
from bierctl.wire.tlv import Address

_Stream = TypeVar("_Stream", Flow, Monitor)
_PATH_KEYS = ("from", "to", "sub-domain", "entropy", "ttl", "traffic-class", "dscp")
_FLOW_KEYS = ("group", "source", *_PATH_KEYS, "measure", "ip-ttl")
_MONITOR_KEYS = ("flow", *_PATH_KEYS, "interval-ms", "multiplier", "responders")


def router_named(domain: Domain) -> Reader[Router]:
    def read(value: object) -> Router:
        name = fields.word(value)
        if router := domain.by_folded_name.get(name.casefold()):
            return router
        raise Invalid(f"unknown router {shown(name)}{nearest(name, domain.routers)}")

    return read


def router_name(domain: Domain) -> Reader[str]:
    """Where routers are learned the file need not have it, and its name is then case-folded."""
    named = router_named(domain)

    def read(value: object) -> str:
        if domain.ospf and (folded := fields.name(value).casefold()) not in domain.by_folded_name:
            return folded
        return named(value).name

    return read


def read_streams(top: Table, domain: Domain) -> tuple[dict[str, Flow], dict[str, Monitor]]:
    reader = _StreamReader(domain)
    for name, table in top.named_tables("flows", _FLOW_KEYS, limits.MAX_FLOWS):
        reader.read_flow(name, table)
    for name, table in top.named_tables("monitors", _MONITOR_KEYS, limits.MAX_MONITORS):
        reader.read_monitor(name, table)

    copies: Counter[str] = Counter()
    for flow in reader.flows.values():
        bsl = domain.sub_domains[flow.treatment.sub_domain].bsl
        copies[flow.bfir] += len({(bfr_id - 1) // bsl for bfr_id in flow.bfers})
    monitors = Counter(monitor.bfir for monitor in reader.monitors.values())
    for key, counts, most, unit in (
        ("flows", copies, limits.MAX_FLOW_COPIES, "flows, counted once per set"),
        ("monitors", monitors, limits.MAX_MONITORS_PER_ROUTER, "monitors"),
    ):
        for name, count in counts.items():
            if count > most:
                top.complain(key, f"{name!r} has {count} {unit}, and the limit for one router is {most}")
    return reader.flows, reader.monitors


class _StreamReader:
    def __init__(self, domain: Domain) -> None:
        self.flows: dict[str, Flow] = {}
        self.monitors: dict[str, Monitor] = {}
        self._domain = domain
        self._flow_names: dict[str, str] = {}  # folded, and with those that have errors
        self._matches: dict[tuple[str, Address, Address | None], str] = {}
        self._memberships = 0

    def read_flow(self, name: str, table: Table) -> None:
        self._flow_names[name.casefold()] = name
        group = table.require("group", _group)
        source = table.get("source", fields.unicast, None)
        if group and source and group.version != source.version:
            table.complain("source", f"{source} is not of the same IP version as the group {group}")
        path = self._read_path(table, f"{source} {group}")
        measure = table.get("measure", fields.boolean, False)
        decrements = table.get("ip-ttl", fields.choice({"keep": False, "decrement": True}), False)
        if group and path:
            flow = self.flows[name] = self._resolved(
                table, Flow(name, group, source, *path[:3], measure, decrements, path[3])
            )
            if (other := self._matches.setdefault((flow.bfir, group, source), name)) != name:
                table.complain("group", f"flow {other!r} has the same source and group at {flow.bfir!r}")

    def read_monitor(self, name: str, table: Table) -> None:
        flow_name = table.get("flow", self._flow_name, None)
        if "flow" in table:
            for key in _PATH_KEYS:
                if key in table:
                    table.complain(key, "comes from the flow; give either flow, or from and to")
            flow = self.flows.get(flow_name or "")
            path = flow and (flow.bfir, flow.bfers, flow.treatment, flow.wanted)
            self._count(table, len(flow.bfers) if flow else 0)
        else:
            path = self._read_path(table, name)
        default = Monitor(name, "", (), Treatment(0))
        monitor = replace(
            default,
            interval_ms=table.get("interval-ms", number(1, 3_600_000), default.interval_ms),
            multiplier=table.get("multiplier", number(1, 255), default.multiplier),
            responders=table.get("responders", _responders, None),
            flow=flow_name,
        )
        if path:
            monitor = replace(monitor, bfir=path[0], bfers=path[1], treatment=path[2], wanted=path[3])
            self.monitors[name] = self._resolved(table, monitor)

    def _resolved(self, table: Table, stream: _Stream) -> _Stream:
        if stream.wanted:
            counted, stream = len(stream.bfers), with_known_bfers(self._domain, stream)
            self._count(table, len(stream.bfers) - counted)
        return stream

    def _flow_name(self, value: object) -> str:
        written = fields.text(value)
        if name := self._flow_names.get(written.casefold()):
            return name
        raise Invalid(f"unknown flow {shown(written)}{nearest(written, self._flow_names.values())}")

    def _read_path(self, table: Table, seed: str) -> tuple[str, tuple[BfrId, ...], Treatment, Wanted] | None:
        sender = table.require("from", router_name(self._domain))
        bfir = self._domain.routers.get(sender or "")
        sub_domain = table.get("sub-domain", number(0, 255), self._domain.default_sub_domain(bfir))
        treatment = Treatment(
            sub_domain,
            table.get("entropy", number(0, MAX_ENTROPY), zlib.crc32(seed.encode()) & MAX_ENTROPY),
            table.get("ttl", number(1, 255), 255),
            table.get("traffic-class", number(0, 7), 0),
            table.get("dscp", number(0, 63), 0),
        )
        if sub_domain not in self._domain.sub_domains:
            table.complain("sub-domain", f"sub-domain {sub_domain} is not defined")
            return None
        if bfir and sub_domain not in bfir.bfr_ids and not self._domain.ospf:
            table.complain("from", f"{bfir.name!r} has no bfr-id in sub-domain {sub_domain}, so it cannot be a BFIR")
        if not table.values.get("to"):
            table.complain("to", "is required, and lists at least one router")
        if self._domain.ospf:
            wanted = tuple(dict.fromkeys(table.each("to", _wanted)))
            return (sender, (), treatment, wanted) if sender and wanted else None

        def targets(value: object) -> list[BfrId]:
            if isinstance(value, int):  # a BFR-id, even if some router has that number for its name
                word = str(bfr_id := number(1, 65535)(value))
                if bfr_id in self._domain.bfers[sub_domain]:
                    self._count(table, 1)
                    return [bfr_id]
            else:
                word = fields.text(value)
            try:
                found = resolve_target(self._domain, sub_domain, word, bfir)
            except BierctlError as error:
                raise Invalid(str(error)) from None
            self._count(table, len(found))
            return found

        bfers = tuple(sorted({bfr_id for found in table.each("to", targets) for bfr_id in found}))
        return (bfir.name, bfers, treatment, ()) if bfir and bfers else None

    def _count(self, table: Table, receivers: int) -> None:
        self._memberships += receivers
        if self._memberships > limits.MAX_MEMBERSHIPS:
            table.complain("to", f"all flows and monitors together may list {limits.MAX_MEMBERSHIPS} receivers")
            table.problems.raise_if_any()


def _wanted(value: object) -> BfrId | str:
    if isinstance(value, int):
        return number(1, MAX_BFR_ID)(value)
    try:
        span = span_of(word := fields.name(value))
    except BierctlError as error:
        raise Invalid(str(error)) from None
    if span is not None and (not span or span[-1] == 0):
        raise Invalid(f"{shown(word)} holds no BFR-id; they run from 1 to {MAX_BFR_ID}")
    return word


def _group(value: object) -> Address:
    group = fields.address(value)
    if not group.is_multicast:
        raise Invalid(f"{group} is not a multicast address (224.0.0.0/4 or ff00::/8)")
    if group.packed[:3] == b"\xe0\0\0" if group.version == 4 else group.packed[1] & 0xF <= 2:
        raise Invalid(f"{group} is link-local multicast, which no router may forward")
    return group


def _responders(value: object) -> int | None:
    return None if isinstance(value, str) and value.strip().lower() == "all" else number(1, 65535)(value)
