"""doctor."""

import os
import platform
import re
import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click

from bierctl import runtime
from bierctl.cli import options
from bierctl.cli.text import table
from bierctl.errors import BierctlError

_OLDEST_KERNEL = (6, 1)


@click.command()
@options.common(show=("config", "json"))
def doctor() -> int:
    """Check what this machine lacks, and say how to fix it.

    It changes nothing. Exit status 2 means that something is lacking.

    \b
    Example:
      sudo bierctl doctor
    """
    checks: dict[str, Callable[[], str]] = {
        "root": _root,
        "kernel": _kernel,
        "bcc": _bcc,
        "program": _program,
        "iproute2": _iproute2,
        "domain file": _domain_file,
        **_ospf_checks(),
        **_port_checks(),
    }
    results: list[dict[str, Any]] = []
    for name, check in checks.items():
        if name == "program" and not all(result["ok"] for result in results):
            continue  # it would only fail for the same reason
        try:
            results.append({"name": name, "ok": True, "detail": check()})
        except (BierctlError, OSError) as error:
            results.append({"name": name, "ok": False, "detail": str(error)})

    def as_text(_: dict[str, Any]) -> Iterator[str]:
        return table(["", "CHECK", ""], (["ok" if r["ok"] else "FAIL", r["name"], r["detail"]] for r in results))

    return 2 * options.report({"checks": results, "ok": all(result["ok"] for result in results)}, as_text)


def _root() -> str:
    runtime.require_root("attaching")
    return "yes"


def _kernel() -> str:
    if tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < _OLDEST_KERNEL:
        raise BierctlError(f"Linux {platform.release()} is too old; boot 6.1 or later")
    return f"Linux {platform.release()}"


def _bcc() -> str:
    from bierctl.kernel.compiler import bcc_version

    return f"version {bcc_version()}"


def _program() -> str:
    from bierctl.kernel.maps import Build, SharedMaps
    from bierctl.kernel.ring import Ring
    from bierctl.kernel.source import LabelRange

    shared = SharedMaps()
    Ring(shared.doorbell)
    Build(shared, (LabelRange(0, True, 16000, 1, 256),))
    return "compiles, and the kernel's verifier accepts it"


def _iproute2() -> str:
    if path := shutil.which("ip", path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin"):
        return path
    raise BierctlError("the lab needs the `ip` command; run: apt install iproute2")


def _domain_path() -> Path:
    return Path(options.config_path() or runtime.DEFAULT_CONFIG)


def _domain_file() -> str:
    from bierctl.domain.load import load_domain

    path = _domain_path()
    if not options.config_path() and not path.exists():
        return f"none at {path} yet; attach needs one, the lab does not"
    load_domain(path)
    return f"{path} is valid"


def _ospf_checks() -> dict[str, Callable[[], str]]:
    from bierctl.agent.ospfd import doctor_checks
    from bierctl.domain.load import load_domain

    try:
        return doctor_checks(load_domain(_domain_path()))
    except BierctlError:  # the check of the domain file says why
        return {}


def _port_checks() -> dict[str, Callable[[], str]]:
    """One for each NIC that would do without XDP. That is slower, but nothing is lacking."""
    from bierctl.kernel.links import Links
    from bierctl.kernel.modes import choose
    from bierctl.kernel.survey import facts_of

    links = Links()
    with links.netlink:
        nics = [link for link in links.by_index.values() if link.mac and not link.kind]
        choices = {link.name: choose(facts_of(links, link), "auto") for link in nics}
    return {
        f"port {name}": partial("tc alone: {}".format, choice)
        for name, choice in choices.items()
        if choice.mode == "tc"
    }
