"""The [ospf] table of a domain file."""

from dataclasses import dataclass

from bierctl.domain.fields import Table, choice, number


@dataclass(frozen=True, slots=True)
class OspfSettings:
    scope: str = "as"
    hold: int = 30  # seconds


def read_ospf(top: Table) -> OspfSettings | None:
    if "ospf" not in top:
        return None
    table, default = top.table("ospf", ("scope", "hold")), OspfSettings()
    return OspfSettings(
        table.get("scope", choice({"as": "as", "area": "area"}), default.scope),
        table.get("hold", number(0, 86400), default.hold),
    )
