"""How fast the agent answers, against a bare Python UDP echo loop; and round trips and start-up in a lab."""

import re
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from bench import tools
from bench.tools import AGENT_CPU, Load, Spread, table
from tests.support.frames import bier, echo, sbfd, set_tlv, udp_packet
from tests.support.net import eventually, lab
from tests.support.rig import Rig

DOMAIN = """
oam = { rate-limit = 0 }
[routers]
head = { prefix = "10.0.1.2", bfr-id = 1 }
us = { prefix = "192.0.2.2", bfr-id = 2 }
"""
BARE = """
import socket
sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
sock.setsockopt(socket.SOL_SOCKET, 33, 4 << 20)
sock.bind(("192.0.2.2", 7))
print(flush=True)
while True:
    data, (address, _) = sock.recvfrom(2048)
    sock.sendto(data, (address, 8011))
"""
INTERVALS_MS = (1, 2, 5, 10, 20)
CHAIN = """
oam = { rate-limit = 0 }
lab = { links = [["a", "t"], ["t", "b"]] }
[routers]
a = { prefix = "192.0.2.1", bfr-id = 1 }
t = { prefix = "192.0.2.2" }
b = { prefix = "192.0.2.3", bfr-id = 2 }
"""


def measure() -> Iterator[str]:
    yield _rates()
    with lab(CHAIN) as routers:
        yield _round_trips(routers)
        yield _shortest_interval(routers)


def _rates() -> str:
    with Rig(DOMAIN, ["in"], plain_peers=["in"]) as rig:
        rig.taps["in"].close()
        rig.attach()
        tools.pin(rig.router.agent_pid(), AGENT_CPU)

        def request(n: int, entropy: int) -> bytes:
            return rig.inbound(
                "in", bier(16000, [2], proto=5, entropy=entropy) + echo(set_tlv(1, [2]), sequence=n, sent=n)
            )

        cases = {
            "a bare Python UDP echo loop": [
                rig.inbound("in", udp_packet("10.0.1.2", "192.0.2.2", bytes(76), 7), 0x0800)
            ],
            "responder, the requests of one ping": [request(n, 0) for n in range(4096)],
            "responder, no two requests with the same header": [request(n, n) for n in range(4096)],
            "S-BFD reflector": [rig.inbound("in", bier(16000, [2], proto=5) + sbfd())],
        }
        rates: dict[str, list[float]] = {title: [] for title in cases}
        argv = ["taskset", "-c", AGENT_CPU, sys.executable, "-c", BARE]
        with rig.router.background(*argv, stdout=subprocess.PIPE) as bare:
            bare.stdout.readline()
            for _ in range(9):
                for title, frames in cases.items():
                    rates[title].append(tools.ask(rig.peers, Load("in", frames), 150))
    floor = next(iter(rates.values()))
    rows = [
        [
            title,
            f"{Spread.of(r / 1000 for r in each):.0f}",
            f"{Spread.of(a / b for a, b in zip(each, floor, strict=True)):.2f}",
        ]
        for title, each in rates.items()
    ]
    return table(
        "Answering OAM, with the rate limit lifted", ["", "thousand replies a second", "of the bare loop"], rows
    )


def _round_trips(routers: dict) -> str:
    icmp, ours, commands, imports = [], [], [], []
    for _ in range(5):
        icmp += map(
            float, re.findall(r"time=([\d.]+)", routers["a"].run("ping", "-c20", "-i0.005", "192.0.2.3").stdout)
        )
        ours += map(float, re.findall(r"time=([\d.]+)", routers["a"].bierctl("ping", "-c20", "-i0.005").stdout))
    assert len(icmp) == len(ours) == 100
    with routers["a"].entered():
        for _ in range(15):
            commands.append(_milliseconds(Path(sys.executable).with_name("bierctl"), "ping", "-c1"))
            imports.append(_milliseconds(sys.executable, "-c", "import click"))
    ratio = Spread.of(a / b for a, b in zip(commands, imports, strict=True))
    rows = [
        ["round trip of ICMP ping", f"{Spread.of(icmp):.3f}"],
        ["round trip of BIER ping", f"{Spread.of(ours):.3f}"],
        ['`python -c "import click"`', f"{Spread.of(imports):.0f}"],
        ["`bierctl ping -c 1`", f"{Spread.of(commands):.0f}, which is {ratio.median:.1f} times that"],
    ]
    return table("Ping across one transit router", ["", "ms"], rows)


def _milliseconds(*argv: object) -> float:
    start = time.perf_counter()
    subprocess.run(list(map(str, argv)), check=True, stdout=subprocess.DEVNULL)
    return (time.perf_counter() - start) * 1000


def _shortest_interval(routers: dict) -> str:
    def sessions() -> list[dict]:
        return [monitor["bfers"][0] for monitor in routers["a"].ask("monitor")["monitors"]]

    monitors = "".join(f'm{ms} = {{ from = "a", to = "b", interval-ms = {ms} }}\n' for ms in INTERVALS_MS)
    config = routers["a"].env["BIERCTL_CONFIG"]
    Path(config).write_text(Path(config).read_text() + "\n[monitors]\n" + monitors)
    routers["a"].ask("reload")
    eventually(lambda: routers["a"].ask("monitor")["ok"])
    before = sessions()
    time.sleep(60)
    rows = [
        [ms, after["sent"] - first["sent"], (after["transitions"] - first["transitions"] + 1) // 2]
        for ms, first, after in zip(INTERVALS_MS, before, sessions(), strict=True)
    ]
    return table("One minute of S-BFD at multiplier 3, all at once", ["interval, ms", "probes", "false alarms"], rows)
