"""Loading large domains, following routes in them, and a lab of 50 routers."""

import time
from collections.abc import Iterator

from bench.tools import Spread, bfers, prefix_of, table
from bierctl.kernel.links import open_netlink
from tests.support.frames import bier
from tests.support.net import lab
from tests.support.rig import Rig

SIZES = (6500, 65535)


def measure() -> Iterator[str]:
    rows = [_domain_of(size) for size in SIZES]
    headings = ["BFR-ids", "full load, s", "per BFR-id, µs", "one route, ms", "of a full load"]
    yield table("Large domains, with a host route for every BFER", headings, rows)
    yield _fifty_routers()


def _domain_of(size: int) -> list[object]:
    domain = f'[routers.us]\nprefix = "192.0.2.2"\nbfr-id = 1\n{bfers(range(2, size + 1))}'
    with Rig(domain, ["in", "pa", "pb"]) as rig:
        rig.route(pa=" ".join(map(prefix_of, range(2, size + 1))))
        rig.router.ip(f"route replace {prefix_of(2)} via 10.0.3.2")
        rig.attach()
        loads = []
        for _ in range(2):
            start = time.perf_counter()
            rig.router.ask("reload")
            loads.append(time.perf_counter() - start)

        packet = rig.inbound("in", bier(16000 + (size - 1) // 256, [(size - 1) % 256 + 1]))

        def until_traffic_on(port: str, start: float) -> float:
            while rig.taps["in"].send(packet) and port not in dict(rig.waiting()):
                assert time.perf_counter() < start + 10
                time.sleep(0.0002)
            return (time.perf_counter() - start) * 1000

        reroutes = []
        with rig.router.entered(), open_netlink() as netlink:
            for port in ("pb", "pa") * 5:
                time.sleep(0.1)
                start = time.perf_counter()
                netlink.route("replace", dst=f"{prefix_of(size)}/32", gateway=f"10.0.{rig.numbers[port]}.2")
                reroutes.append(until_traffic_on(port, start))
    load, reroute = min(loads), Spread.of(reroutes)
    share = f"1/{load * 1000 / reroute.median:.0f}"
    return [f"{size:,}", f"{load:.2f}", f"{load / size * 1e6:.0f}", f"{reroute:.1f}", share]


def _fifty_routers() -> str:
    """A grid of 5 by 10."""
    links = [
        [f"r{n}", f"r{n + step}"] for n in range(1, 51) for step in (1, 10) if n + step <= 50 and (step > 1 or n % 10)
    ]
    start = time.perf_counter()
    with lab(f"{bfers(range(1, 51))}[lab]\nlinks = {links}") as routers:
        up = time.perf_counter() - start
        answered = sum(target["received"] for target in routers["r1"].json("ping", "-c1")["targets"])
    return table(
        "A lab of 50 routers", ["`lab up`, s", "BFERs that answer one ping"], [[f"{up:.0f}", f"{answered} of 49"]]
    )
