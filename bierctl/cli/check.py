"""check."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from bierctl import runtime
from bierctl.cli import options
from bierctl.cli.text import counted


@click.command()
@click.argument("file", required=False)
@options.common()
def check(file: str | None) -> int:
    """Validate a domain file, without root.

    With --json it prints the domain as bierctl understands it, with every default filled in.

    \b
    Example:
      bierctl check /etc/bierctl/domain.toml
    """
    from bierctl.domain.dump import dump_domain
    from bierctl.domain.load import load_domain

    path = file or options.config_path() or runtime.DEFAULT_CONFIG
    domain = load_domain(Path(path))

    def as_text(_: dict[str, Any]) -> Iterator[str]:
        sizes = len(domain.routers), len(domain.sub_domains), len(domain.flows), len(domain.monitors)
        parts = map(counted, sizes, ("router", "sub-domain", "flow", "monitor"))
        yield f"{path} is valid: {', '.join(parts)}."
        yield from (f"warning: {warning}" for warning in domain.warnings)

    tables = dump_domain(domain) if options.wants_json() else None
    return options.report({"ok": True, "warnings": domain.warnings, "domain": tables}, as_text)
