"""Bringing a lab up and taking it down.

The plan is written to disk before the first namespace is made, so `down` knows what to remove
however far `up` got.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path

from bierctl import process, runtime
from bierctl.domain.fields import nearest, shown
from bierctl.domain.load import load_domain
from bierctl.domain.model import Domain
from bierctl.errors import BierctlError
from bierctl.lab import namespaces
from bierctl.lab.topology import SWITCH, End, Segment, Topology, plan
from bierctl.wire.bier import header_size

BUILTIN = Path(__file__).with_name("builtin.toml")
_MTU, _LEAST_MTU = 1500, 1280


class Lab:
    def __init__(self, name: str) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,32}", name):
            raise BierctlError(f"a lab's name is up to 32 letters, digits, - and _, not {shown(name)}")
        self.name = name
        self.directory = Path(runtime.ROOT, f"lab-{name}")
        self.config = self.directory / "domain.toml"
        self._plan = self.directory / "topology.json"

    @cached_property
    def topology(self) -> Topology:
        try:
            saved = json.loads(self._plan.read_text())
        except FileNotFoundError:
            raise BierctlError("no lab is up; start one with `bierctl lab up`") from None
        segments = [Segment([End(**end) for end in each["ends"]], each["edge"]) for each in saved["segments"]]
        return Topology(saved["namespaces"], segments, saved.get("mode", "auto"))

    @cached_property
    def domain(self) -> Domain:
        return load_domain(self.config)

    def node(self, word: str) -> str:
        """A router, or as ROUTER/PORT the host behind an edge port."""
        nodes = [node for node in self.topology.namespaces if node != SWITCH]
        for node in (node for node in nodes if node.casefold() == word.casefold()):
            return node
        raise BierctlError(f"the lab has no {shown(word)}{nearest(word, nodes) or '; it has ' + ', '.join(nodes[:20])}")

    def config_of(self, node: str) -> Path:
        """The lab's domain file, unless the router has one of its own."""
        own = self._own_config(node)
        return own if own.exists() else self.config

    def mode_of(self, router: str, port: str) -> str:
        return self.domain.routers[router].modes.get(port, self.topology.mode)

    def command(self, node: str, *argv: str) -> tuple[list[str], dict[str, str]]:
        """The arguments and the environment that run a command on a node, with this bierctl first on the path."""
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
        environment = os.environ | {"BIERCTL_CONFIG": str(self.config_of(node)), "PATH": path}
        return namespaces.command(self.topology.namespaces[node], *argv), environment

    def bierctl(self, router: str, *arguments: str) -> str:
        argv, environment = self.command(router, sys.executable, "-P", "-m", "bierctl", *arguments)
        done = subprocess.run(argv, env=environment, capture_output=True, text=True, start_new_session=True)
        if done.returncode:
            raise BierctlError(f"{router}: {done.stderr.strip().removeprefix('bierctl: ')}")
        return done.stdout

    def up(self, file: Path, progress: Callable[[str], None], mode: str, mtu: int | None, routes: bool) -> None:
        """With no `mtu`, core links get 1500 and edge links what leaves room for the headers."""
        import tomli_w  # these are slow to import, and `lab exec` needs none of them

        from bierctl.domain.dump import dump_domain
        from bierctl.lab import frr, wiring

        topology, domain = plan(load_domain(file), self.name)
        topology.mode = mode
        if runs_ospf := domain.lab_igp == "ospf" and routes:
            frr.check(domain)
        with runtime.exclusive(str(self.directory)):
            if self._plan.exists():
                raise BierctlError("a lab is up already, or was interrupted; run `bierctl lab down` first")
            try:
                for name in filter(namespaces.exists, topology.namespaces.values()):
                    raise BierctlError(f"the namespace {name} exists and is not this lab's; pick another with --name")
                self._plan.with_suffix(".new").write_text(json.dumps(asdict(topology)))
                self._plan.with_suffix(".new").replace(self._plan)
                self.config.write_text(tomli_w.dumps(dump_domain(domain)))
                for name in topology.namespaces.keys() & domain.routers.keys():
                    own = frr.own_domain(domain, name) if domain.lab_igp == "ospf" else domain
                    own = own if domain.routers[name].oam else _as_another_vendor(own)
                    if own is not domain:
                        self._own_config(name).write_text(tomli_w.dumps(dump_domain(own)))
                progress(f"Making {len(topology.namespaces)} namespaces and {len(topology.segments)} links")
                for name in topology.namespaces.values():
                    namespaces.create(name)
                wiring.wire(topology, domain, mtu or _MTU, mtu or _edge_mtu(domain))
                if runs_ospf:
                    progress("Starting FRR")
                    frr.start(self.directory, topology, domain)
                elif routes:
                    progress("Installing shortest-path routes")
                    wiring.install_routes(topology, domain)
                self._attach(domain, mode, progress)
                if runs_ospf:
                    progress("Waiting for the routers to learn of each other")
                    frr.wait(topology, domain, self.bierctl)
            except BaseException:
                self._remove()
                raise

    def down(self) -> int:
        """Returns how many namespaces there were."""
        with runtime.exclusive(str(self.directory)):
            return self._remove()

    def _own_config(self, node: str) -> Path:
        return self.directory / f"domain-{list(self.topology.namespaces).index(node)}.toml"

    def _attach(self, domain: Domain, mode: str, progress: Callable[[str], None]) -> None:
        routers = [node for node in self.topology.namespaces if node in domain.routers]
        heads = {monitor.bfir for monitor in domain.monitors.values()}

        def attach(router: str) -> str:
            self.bierctl(router, "attach", "--mode", mode, "--", *self.topology.core_ports(router))
            return router

        pool, done = ThreadPoolExecutor(os.cpu_count()), 0
        try:
            # Those with monitors come last, or they would find their BFERs down.
            for wave in ([r for r in routers if r not in heads], [r for r in routers if r in heads]):
                for router in pool.map(attach, wave):
                    done += 1
                    progress(
                        f"[{done}/{len(routers)}] {router} forwards on {', '.join(self.topology.core_ports(router))}"
                    )
        finally:
            pool.shutdown(cancel_futures=True)

    def _remove(self) -> int:
        from bierctl.lab import frr

        for config in self.directory.glob("domain*.toml"):
            config.unlink()  # first, so that an `attach` that outlived its `lab up` fails
        names = list(filter(namespaces.exists, self.topology.namespaces.values())) if self._plan.exists() else []
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(remove_namespace, names))
        frr.stop(self.directory)  # after the agents, as ospfd 8.4 aborts on a signal while it has a client's LSA
        shutil.rmtree(self.directory)
        return len(names)


def _edge_mtu(domain: Domain) -> int:
    headers = header_size(max(each.bsl for each in domain.sub_domains.values()))
    if domain.tunnels.enabled:
        headers += 48 if any(router.prefix.version == 6 for router in domain.routers.values()) else 28
    return max(_MTU - headers, _LEAST_MTU)


def _as_another_vendor(domain: Domain) -> Domain:
    """The domain for a router that forwards BIER, and neither answers nor sends its OAM."""
    return replace(domain, oam=replace(domain.oam, allow_from=frozenset()), monitors={})


def remove_namespace(name: str) -> None:
    # Entering fails if `ip netns add` was killed between making the file and mounting on it.
    with suppress(OSError), namespaces.entered(name), runtime.exclusive(runtime.directory()):
        process.stop_agent()
        shutil.rmtree(runtime.directory())
    namespaces.delete(name)
