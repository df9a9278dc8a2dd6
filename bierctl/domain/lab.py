"""The [lab] table of a domain file."""

from dataclasses import replace

from bierctl.domain import fields
from bierctl.domain.fields import Invalid, Table, shown
from bierctl.domain.model import Domain
from bierctl.domain.streams import router_named


def with_lab(top: Table, domain: Domain) -> Domain:
    table, named = top.table("lab", ("links", "ip-routers", "igp")), router_named(domain)

    def ip_router(value: object) -> str:
        name = fields.name(value)
        if name.casefold() in domain.by_folded_name:
            raise Invalid(f"{shown(name)} has a [routers] table, so it runs BIER; take it out of one or the other")
        return name

    plain = {name.casefold(): name for name in table.each("ip-routers", ip_router)}

    def link(value: object) -> tuple[str, ...]:
        items = value if isinstance(value, list) else []
        names = tuple(plain.get(fields.word(item).casefold()) or named(item).name for item in items)
        if len(names) < 2 or len(set(names)) < len(names):
            raise Invalid('a link lists two or more different routers, as in links = [["ams", "fra"]]')
        return names

    igp = table.get("igp", fields.choice({"static": "static", "ospf": "ospf"}), domain.lab_igp)
    return replace(
        domain, lab_links=tuple(table.each("links", link)), lab_ip_routers=tuple(plain.values()), lab_igp=igp
    )
