"""What ospfd says of itself on its vty, and what that forbids."""

import json
import re
from contextlib import suppress
from ipaddress import IPv4Address
from typing import NamedTuple

from bierctl.wire.errors import Malformed

QUESTIONS = ("enable", "show version", "show ip ospf json", "write terminal", "show memory")  # all only read
_OLDEST, _OLDEST_FOR_AREAS = (8, 4), (10, 0)
_HOOK_TABLES = 7  # that FRR 8.4 and 10.3 start with, if the API is on; `router-info` adds one


class Ospfd(NamedTuple):
    version: tuple[int, ...] = ()  # empty if it cannot be told
    router_id: int | None = None  # None without `router ospf` in the default VRF, 0 until that has an id
    opaque: bool = False
    areas: tuple[int, ...] = ()
    segment_routing: bool = False
    has_torn_down_api: bool = False

    @property
    def release(self) -> str:
        return f"FRR {'.'.join(map(str, self.version))}".strip()

    def unfit(self) -> str:
        """Why no request may be sent. Most of them crash an ospfd that has no instance."""
        if self.version and self.version < _OLDEST:
            return f"the API of {self.release} lacks what bierctl needs; install FRR 8.4 or later"
        if self.has_torn_down_api:
            return "`no router ospf` has left ospfd's API in a state in which a connection crashes it; restart FRR"
        if self.router_id is None:
            return "ospfd has no `router ospf` in the default VRF; add it with vtysh"
        if not self.router_id:
            return "ospfd has no router id; add `ospf router-id ADDRESS` under `router ospf`"
        if not self.opaque:
            return "ospfd floods no opaque LSAs; add `capability opaque` under `router ospf`"
        return ""

    def unfit_for(self, scope: str) -> str:
        """Why this router may not be advertised, though others can be learned."""
        if scope == "area" and self.segment_routing:
            return 'scope = "area" would take segment routing out of ospfd\'s configuration; use scope = "as"'
        if scope == "area" and self.version and self.version < _OLDEST_FOR_AREAS:
            return f'{self.release} refuses scope = "area"; install FRR 10, or use scope = "as"'
        if scope == "area" and self.router_id is not None and not self.areas:
            return "ospfd has no area to advertise in; add `ip ospf area 0` under an interface"
        return ""


def read_answers(answers: list[str]) -> Ospfd:
    """To QUESTIONS."""
    _, version, state, configuration, memory = answers
    found = re.search(r"^FRRouting (\d{1,4}(?:\.\d{1,4})+)", version, re.MULTILINE)
    if not re.search(r"^(frr version|hostname|end)\b", configuration, re.MULTILINE):
        raise Malformed(f"it answers {configuration.strip()[:80]!r} when asked for its configuration")
    ospfd = Ospfd(
        tuple(map(int, found[1].split("."))) if found else (),
        segment_routing=bool(re.search(r"^\s+segment-routing\b", configuration, re.MULTILINE)),
    )
    # `no router ospf` frees the API's data for good, and leaves its port open. Only a table of hooks less shows that.
    tables = re.search(r"^OSPF opaque function table *: *(\d{1,9}) +\d+ +(?:\d+ +)?(\d{1,9})", memory, re.MULTILINE)
    if tables:
        whole = _HOOK_TABLES + bool(re.search(r"^\s+router-info\b", configuration, re.MULTILINE))
        ospfd = ospfd._replace(has_torn_down_api=int(tables[1]) < whole <= int(tables[2]))
    with suppress(ValueError, KeyError, TypeError, RecursionError):  # without an instance it may answer in words
        instance = json.loads(state)
        return ospfd._replace(
            router_id=int(IPv4Address(instance["routerId"])),
            opaque=bool(instance.get("opaqueCapable")),
            areas=tuple(int(IPv4Address(area)) for area in instance.get("areas", ())),
        )
    return ospfd
