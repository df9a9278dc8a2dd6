"""Loading many OSPF advertisements into a real agent from a stand-in for ospfd, and changing one."""

import time
from collections.abc import Iterator

from bench.tools import Spread, prefix_of, table, wait_until_idle
from tests.support import ospf
from tests.support.frames import bier
from tests.support.rig import Rig

SIZES = (1250, 5000, 20000)
_LOADS = 2
_SETS = max(SIZES) // 256 + 2
# The file's second router settles the number of sets, so that no compilation falls into a measurement.
_FILE = f"""
routers.us = {{ prefix = "192.0.2.2", bfr-id = 1 }}
routers.last = {{ prefix = "192.0.2.3", bfr-id = {256 * _SETS} }}
"""
_NEIGHBOR = 2


def measure() -> Iterator[str]:
    with Rig(_FILE, ["in", "out"]) as rig:
        rig.route(out=" ".join(map(prefix_of, range(2, max(SIZES) + 20))))
        rig.attach()
        rows = [_row(rig, size) for size in SIZES]
    headings = [
        "advertisements",
        "load, ms",
        "each, µs",
        "one more router, ms",
        "of a load",
        "a neighbour's label, ms",
        "of a load",
    ]
    yield table("OSPF, from ospfd's first byte to the first packet forwarded", headings, rows)


def _row(rig: Rig, size: int) -> list[object]:
    numbers = range(2, size + 2)
    dump = b"".join(ospf.updated(_lsa(n)) for n in numbers) + ospf.neighbor("10.0.2.2", prefix_of(_NEIGHBOR))
    dump += b"".join(ospf.reachable(list(map(prefix_of, numbers[at : at + 256]))) for at in range(0, size, 256))
    pid, loads = rig.router.agent_pid(), []
    for round_ in range(_LOADS):
        with ospf.StandIn(rig.router, rig.directory, "192.0.2.2") as ospfd:
            _configure(rig, "ospf = {}")
            assert ospfd.asked_for_dump.wait(30)
            start = time.perf_counter()
            ospfd.release(dump)
            loads.append(_until_forwarded(rig, numbers[-1], 1000, start))
            if round_ == _LOADS - 1:
                wait_until_idle(pid)
                assert len(rig.router.ask("show", what="routers")["routers"]) == size + 2
                wait_until_idle(pid)
                newcomers = range(size + 2, size + 11)
                added = Spread.of(
                    _change(rig, ospfd, ospf.reachable([prefix_of(n)]) + ospf.updated(_lsa(n)), n, 1000)
                    for n in newcomers
                )
                relabelled = Spread.of(
                    _change(
                        rig, ospfd, ospf.deleted(_lsa(_NEIGHBOR)) + ospf.updated(_lsa(_NEIGHBOR, label)), size, label
                    )
                    for label in range(2000, 11000, 1000)
                )
            _configure(rig, "")
    load = min(loads)
    shares = [cell for each in (added, relabelled) for cell in (f"{each:.1f}", f"1/{load / each.median:.0f}")]
    return [f"{size:,}", f"{load:.0f}", f"{load / size * 1000:.0f}", *shares]


def _lsa(n: int, label: int = 1000) -> bytes:
    return ospf.lsa(prefix_of(n), ospf.prefix(prefix_of(n), ospf.bier(n, ospf.mpls(label, 255)), ospf.named(f"r{n}")))


def _configure(rig: Rig, more: str) -> None:
    """Without [ospf] the agent forgets what it has learned."""
    rig.config.write_text(_FILE + more)
    rig.router.ask("reload")


def _change(rig: Rig, ospfd: ospf.StandIn, news: bytes, bfr_id: int, label: int) -> float:
    time.sleep(0.1)
    start = time.perf_counter()
    ospfd.notify(news)
    return _until_forwarded(rig, bfr_id, label, start)


def _until_forwarded(rig: Rig, bfr_id: int, label_base: int, start: float) -> float:
    """In milliseconds."""
    si, bit = divmod(bfr_id - 1, 256)
    packet = rig.inbound("in", bier(16000 + si, [bit + 1]))
    rig.waiting()
    while rig.taps["in"].send(packet):
        if any(int.from_bytes(frame[14:17]) >> 4 == label_base + si for _, frame in rig.waiting()):
            break
        assert time.perf_counter() < start + 60
        time.sleep(0.0002)
    return (time.perf_counter() - start) * 1000
