"""What a join costs a BFIR, and how long a socket waits for its first packet and after its leave."""

import select
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from ipaddress import ip_address

from bench import tools
from bench.tools import AGENT_CPU, Spread, bfers, prefix_of, table
from tests.support.frames import bier, udp_packet
from tests.support.igmp import TO_EX, TO_IN, inside, on_ethernet, record, report
from tests.support.listeners import await_traffic, forced, learned, listener, port_of, sender
from tests.support.net import Lab, drain, eventually, lab
from tests.support.rig import Rig

GROUPS, CROWD, BATCH, ROUNDS = 10_000, 1000, 200, 9
US = 1280
JOINS = '[joins]\ngroups = ["239.0.0.0/8", "ff3e::/32"]\nmax-groups = 12000\nmax-sources = 2000\n'
BFIR = f"""
oam.rate-limit = 0
[routers.us]
prefix = "192.0.2.2"
bfr-id = {US}
edge = ["edge"]
{bfers(range(1, CROWD + BATCH + 1))}{JOINS}from = ["us"]
"""
LINE = f"""
lab = {{ links = [["in", "via"], ["via", "out"]] }}
monitors.m = {{ from = "in", to = ["out"], interval-ms = 50 }}
[routers]
in = {{ prefix = "192.0.2.1", bfr-id = 1, edge = ["e0"] }}
via = {{ prefix = "192.0.2.2" }}
out = {{ prefix = "192.0.2.3", bfr-id = 3, edge = ["e0", "e1"] }}
{JOINS}"""
NEWCOMERS = range(CROWD + 1, CROWD + BATCH + 1)
VERSIONS = {"IGMPv3": "239.3.0.", "IGMPv2": "239.2.0.", "MLDv2": "ff3e::2:", "MLDv1": "ff3e::1:"}


def measure() -> Iterator[str]:
    yield _costs()
    with lab(LINE) as routers:
        yield from _waits(routers)


def _group(number: int) -> str:
    return str(ip_address("239.100.0.0") + number)


def _many(first: int) -> list[list[bytes]]:
    """The records of GROUPS groups, a hundred to a report."""
    return [[record(TO_EX, _group(first + n + i)) for i in range(100)] for n in range(0, GROUPS, 100)]


class _Bfir:
    """A real router, to which we play the BFERs."""

    def __init__(self, rig: Rig) -> None:
        rig.route(**{"in": "10.200.0.0/16"})
        rig.attach()
        self._rig, self._pid, self._marks = rig, rig.router.agent_pid(), 0
        tools.pin(self._pid, AGENT_CPU)

    def tell(self, reports: Sequence[tuple[int, Sequence[bytes]]]) -> tuple[float, float]:
        """The agent's CPU seconds, and the seconds until a last join behind these gets its packets."""
        rig, self._marks = self._rig, self._marks + 1
        mark = str(ip_address("239.200.0.0") + self._marks)
        frames = [
            rig.inbound("in", bier(16004, [256], bfir=bfr_id) + inside(bfr_id, prefix_of(bfr_id), *records))
            for bfr_id, records in [*reports, (1, [record(TO_EX, mark)])]
        ]
        probe, (before, _) = on_ethernet(udp_packet("10.0.2.2", mark)), tools.scheduled(self._pid)
        drain(rig.taps["in"])
        began = time.monotonic()
        for frame in frames:
            rig.taps["in"].send(frame)
        while not any(frame.endswith(probe[14:]) for frame in drain(rig.taps["in"])):
            assert time.monotonic() < began + 20, "a report was lost"
            rig.taps["edge"].send(probe)
            select.select([rig.taps["in"]], [], [], 0.0005)
        return tools.scheduled(self._pid)[0] - before, time.monotonic() - began

    def join_and_leave(self, groups: Sequence[str]) -> tuple[float, float]:
        """Each newcomer sends one report. Returns the CPU microseconds of a join, and the joins a second."""
        spent, took = self.tell([(n, [record(TO_EX, group)]) for n, group in zip(NEWCOMERS, groups, strict=True)])
        self.tell([(n, [record(TO_IN, group)]) for n, group in zip(NEWCOMERS, groups, strict=True)])
        return spent / BATCH * 1e6, BATCH / took


def _costs() -> str:
    """An empty BFIR and a full one take turns."""
    new, crowded = [_group(n) for n in range(BATCH)], "239.1.1.1"
    with Rig(BFIR, ["in"], ["edge"]) as first, Rig(BFIR, ["in"], ["edge"]) as second:
        empty, full = _Bfir(first), _Bfir(second)
        empty.tell([(1, [record(TO_EX, crowded)])])
        full.tell([(n, [record(TO_EX, crowded)]) for n in range(1, CROWD + 1)])
        spent, took = full.tell([(1 + n, records) for n, records in enumerate(_many(BATCH))])
        flows = learned(second.router)
        assert len(flows) > GROUPS and len(flows[crowded]) == CROWD
        cases = {
            ("a new group", "beside one group"): (empty, new),
            ("a new group", f"beside {GROUPS:,} groups"): (full, new),
            ("a known group", "of one BFER"): (empty, [crowded] * BATCH),
            ("a known group", f"of {CROWD:,} BFERs"): (full, [crowded] * BATCH),
        }
        rounds = [[bfir.join_and_leave(groups) for bfir, groups in cases.values()] for _ in range(1 + ROUNDS)][1:]
    rows = [
        [" ".join(name), f"{Spread.of(cpu for cpu, _ in each):.0f}", f"{Spread.of(rate for _, rate in each):,.0f}"]
        for name, each in zip(cases, zip(*rounds, strict=True), strict=True)
    ]
    rows.append([f"{GROUPS:,} new groups, 100 to a report", f"{spent / GROUPS * 1e6:.0f}", f"{GROUPS / took:,.0f}"])
    return table("A join at the BFIR", ["a BFER joins", "CPU, µs", "joins a second"], rows)


def _waits(routers: Lab) -> Iterator[str]:
    host = routers["out/e0"]
    rows = [[version, f"{_first_packets(routers, version, 1):.1f}"] for version in VERSIONS]
    with routers["out/e1"].tap("eth0") as tap:
        for records in _many(0):
            tap.send(on_ethernet(report("0.0.0.0", *records)))
    eventually(lambda: time.sleep(0.5) or len(learned(routers["in"])) >= GROUPS, 20)
    time.sleep(2)  # for the reports' repeats
    for row, (version, stem) in zip(rows, VERSIONS.items(), strict=True):
        row.append(f"{_first_packets(routers, version, 21):.1f}")
        with forced(host, "eth0", version), sender(routers["in/e0"], stem + "99") as sending, host.tap("eth0") as tap:
            with listener(host, stem + "99") as sock:
                await_traffic(sending, sock)
            row.append(f"{_last_packet(sending, tap):.2f}")
    headings = ["host", "first packet, ms", f"beside {GROUPS:,} groups, ms", "last packet after a leave, s"]
    yield table("From a socket's join to its traffic, across three routers", headings, rows)
    yield _flood(routers)


def _flood(routers: Lab) -> str:
    """Each report changes a source of a hundred groups, so that every record reaches the BFIR's kernel."""
    frames = [
        on_ethernet(report("0.0.0.0", *(record(TO_EX, _group(GROUPS + n + i), source) for i in range(100))))
        for source in ("10.0.0.1", "10.0.0.2")
        for n in range(0, 1000, 100)
    ]
    out, stop = routers["out"], threading.Event()

    def flood() -> int:
        with routers["out/e1"].tap("eth0") as tap:
            return sum(len([tap.send(frame) for frame in frames]) for _ in iter(lambda: stop.wait(0.01), True))

    def transitions() -> int:
        return int(routers["in"].ask("monitor")["monitors"][0]["bfers"][0]["transitions"])

    pid, flaps, began = out.agent_pid(), transitions(), time.monotonic()
    with ThreadPoolExecutor(1) as pool:
        sent = pool.submit(flood)
        try:
            at_first = _first_packets(routers, "IGMPv3", 41)
            time.sleep(3)
            start, (before, _) = time.monotonic(), tools.scheduled(pid)
            later = _first_packets(routers, "IGMPv3", 61)
            time.sleep(1)
            share = (tools.scheduled(pid)[0] - before) / (time.monotonic() - start)
        finally:
            stop.set()
    rows = [
        ["reports a second, of 100 records each", f"{sent.result() / (time.monotonic() - began):,.0f}"],
        ["refused in the kernel", f"{port_of(out, 'e1')['refused']['rate_limit'] / sent.result():.1%}"],
        ["first packet on another port while the burst is let in, ms", f"{at_first:.1f}"],
        ["the same after the burst, ms", f"{later:.1f}"],
        ["the agent's share of a CPU after the burst", f"{share:.0%}"],
        ["changes of state of a 50 ms monitor", transitions() - flaps],
    ]
    return table("A flood of reports on one edge port", ["", ""], rows)


def _first_packets(routers: Lab, version: str, first: int) -> Spread:
    """With the wait of the host's own kernel before it reports."""
    waits = []
    with forced(routers["out/e0"], "eth0", version), ExitStack() as stack:
        for group in (f"{VERSIONS[version]}{n}" for n in range(first, first + 11)):
            sending = stack.enter_context(sender(routers["in/e0"], group))
            time.sleep(0.023)
            began = time.monotonic()
            sock = stack.enter_context(listener(routers["out/e0"], group))
            while sending.send(b"x") and not select.select([sock], [], [], 0.0002)[0]:
                assert time.monotonic() < began + 5, f"{group} never came"
            waits.append((time.monotonic() - began) * 1000)
    return Spread.of(waits)


def _last_packet(sending: socket.socket, tap: socket.socket) -> float:
    left = last = time.monotonic()
    while time.monotonic() < last + 0.2:
        sending.send(b"still there")
        time.sleep(0.005)
        if any(frame.endswith(b"still there") for frame in drain(tap)):
            last = time.monotonic()
        assert last < left + 10, "the traffic never stopped"
    return last - left
