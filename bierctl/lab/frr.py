"""A lab whose routers run FRR, and learn of each other through OSPF."""

import json
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bierctl import process
from bierctl.domain.model import Domain
from bierctl.domain.ospf import OspfSettings
from bierctl.errors import BierctlError
from bierctl.lab import namespaces
from bierctl.lab.topology import Topology

DAEMONS = Path("/usr/lib/frr")
# No option moves these. In them a daemon leaves its logs if killed, and ospfd rewrites the state of the machine's own.
_SHARED = (Path("/var/tmp/frr"), Path("/run/frr"))
_IN_PRIVATE = "".join(f'mount -n --bind "$0" {each} && ' for each in _SHARED) + 'exec "$@"'
_SECONDS_TO_CONVERGE, _SECONDS_OF_TROUBLE = 120, 15
_PORT = """\
interface {port}
 ip ospf area 0
 ip ospf network {kind}
 ip ospf hello-interval 1
 ip ospf dead-interval 4
 ip ospf retransmit-interval 3
"""
_OSPF = """\
interface lo
 ip ospf area 0
router ospf
 ospf router-id {router_id}
 capability opaque
 timers throttle spf 0 50 200
 timers throttle lsa all 0
 timers lsa min-arrival 0
"""


def check(domain: Domain) -> None:
    if not (DAEMONS / "ospfd").exists():
        raise BierctlError('[lab] igp = "ospf" needs FRR; run: apt install frr')
    for router in domain.routers.values():
        if router.prefix.version != 4:
            raise BierctlError(f'[lab] igp = "ospf" is OSPFv2, which cannot carry {router.prefix} of {router.name!r}')


def own_domain(domain: Domain, name: str) -> Domain:
    """For a file that has no router but this one."""
    return replace(
        domain,
        routers={name: replace(domain.routers[name], addresses=())},
        flows={each.name: replace(each, wanted=each.wanted or each.bfers) for each in domain.flows.values()},
        monitors={each.name: replace(each, wanted=each.wanted or each.bfers) for each in domain.monitors.values()},
        ospf=domain.ospf or OspfSettings(),
        lab_links=(),
        lab_ip_routers=(),
        lab_igp="static",
    )


def home(directory: Path, topology: Topology, node: str) -> Path:
    """Where a node's FRR has its files, as `vtysh --vty_socket` wants it."""
    return directory / f"frr-{list(topology.namespaces).index(node)}"


def start(directory: Path, topology: Topology, domain: Domain) -> None:
    """On each node with a core link, so also on those that only forward IP."""

    def start_on(node: str) -> None:
        where = home(directory, topology, node)
        where.mkdir()
        shutil.chown(where, "frr", "frr")
        for daemon, text in (("zebra", ""), ("ospfd", _configuration(topology, domain, node))):
            (where / f"{daemon}.conf").write_text(text)
            shutil.chown(where / f"{daemon}.conf", "frr", "frr")
            start_daemon(topology.namespaces[node], where, daemon, *["-a"] * (daemon == "ospfd"))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(start_on, filter(topology.adjacencies, topology.namespaces)))


def start_daemon(namespace: str, where: Path, daemon: str, *options: str) -> None:
    """Returns once it has read its configuration."""
    files = ["-f", f"{where}/{daemon}.conf", "-i", f"{where}/{daemon}.pid", "-z", f"{where}/zserv"]
    argv = [str(DAEMONS / daemon), "-d", *files, "--vty_socket", str(where), "-P", "0", *options]
    log = where / f"{daemon}.log"
    for shared in _SHARED:
        with suppress(FileExistsError):
            shared.mkdir()
            shutil.chown(shared, "frr", "frr")
    with log.open("ab") as output:  # `ip netns exec` gives it mounts of its own
        command = namespaces.command(namespace, "sh", "-c", _IN_PRIVATE, str(where), *argv, "--log", "stdout")
        done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True)
    if done.returncode:
        raise BierctlError(f"FRR's {daemon} does not start: {log.read_text(errors='replace').strip()[-300:]}")


def stop(directory: Path) -> None:
    """Finds the daemons by the paths in their arguments, as a daemon that is starting has no pid file yet.

    They are killed: on SIGTERM ospfd 8.4 aborts, and may dump core, unless it has seen its agent go.
    """
    if not any(directory.glob("frr-*")):
        return
    pids, program, ours = [], os.fsencode(DAEMONS), os.fsencode(f"\0{directory}/frr-")
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            if (arguments := Path(f"/proc/{pid}/cmdline").read_bytes()).startswith(program) and ours in arguments:
                os.kill(int(pid), signal.SIGKILL)
                pids.append(int(pid))
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(process.end_process, pids))


def wait(topology: Topology, domain: Domain, bierctl: Callable[..., str]) -> None:
    """Until each router has learned all that it is connected to. `bierctl` runs a command on a router."""
    began = time.monotonic()
    for name, reachable in topology.distances().items():
        expected = {str(domain.routers[each].prefix): each for each in reachable if each in domain.routers}
        while name in domain.routers:
            report = json.loads(bierctl(name, "show", "routers", "--json"))
            missing = sorted(expected[each] for each in expected.keys() - {r["prefix"] for r in report["routers"]})
            if not missing:
                break
            trouble = report["ospf"]["trouble"]
            if time.monotonic() > began + (_SECONDS_OF_TROUBLE if trouble else _SECONDS_TO_CONVERGE):
                raise BierctlError(f"{name} has not learned {', '.join(missing[:8])}: {trouble or 'OSPF is too slow'}")
            time.sleep(0.2)


def _configuration(topology: Topology, domain: Domain, node: str) -> str:
    ports = {
        end.port: (end, "point-to-point" if len(segment.ends) == 2 else "broadcast")
        for segment in topology.segments
        for end in segment.ends
        if end.node == node and not segment.edge
    }
    router = domain.routers.get(node)
    router_id = router.prefix if router else next(iter(ports.values()))[0].address(4)
    return "".join(_PORT.format(port=port, kind=kind) for port, (_, kind) in ports.items()) + _OSPF.format(
        router_id=router_id
    )
