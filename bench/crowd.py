"""A head end with 4,096 BFERs, which a helper plays by sending real packets back."""

import select
import socket
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from bench import tools
from bench.tools import AGENT_CPU, Load, Spread, bfers, prefix_of, table
from bierctl.wire.bitstring import positions
from tests.support.frames import bier, echo, sbfd, tlv, udp_packet
from tests.support.net import drain
from tests.support.rig import Rig

EVERYONE = range(1, 4097)
FEW = [si * 256 + n for si in range(16) for n in range(1, 17)]
US = 4097
DOMAIN = f'[routers.us]\nprefix = "192.0.2.2"\nbfr-id = {US}\n{bfers(EVERYONE)}'


def measure() -> Iterator[str]:
    with Rig(DOMAIN, ["in"]) as rig:
        rig.route(**{"in": "10.200.0.0/16"})
        rig.attach()
        tools.pin(pid := rig.router.agent_pid(), AGENT_CPU)
        time.sleep(0.5)
        started, (_, runs) = tools.resident_megabytes(pid), tools.scheduled(pid)
        time.sleep(3)
        wake_ups = tools.scheduled(pid)[1] - runs

        bursts = [[mode, *_burst(rig, mode)] for mode in ("udp", "bier")]
        yield table("One ping to 4,096 BFERs", ["reply mode", "replies received", "the burst took, ms"], bursts)

        sizes = []
        for _ in range(2):
            for mode in ("udp", "bier") * 3:
                _burst(rig, mode)
                rig.router.http("/metrics")
            sizes.append(tools.resident_megabytes(pid))
        yield _monitors(rig, pid)
        rows = [
            ["resident at the start, MB", f"{started:.0f}"],
            ["after 30,000 replies and 6 scrapes, MB", f"{sizes[0]:.0f}"],
            ["after as many again, MB", f"{sizes[1]:.0f}"],
            ["after the monitors and their 14 reloads, MB", f"{tools.resident_megabytes(pid):.0f}"],
            ["wake-ups in 3 idle seconds", wake_ups],
        ]
        yield table("The agent in a domain of 4,096", ["", ""], rows)


def _from(rig: Rig, bfr_id: int, message: bytes) -> bytes:
    return rig.inbound("in", udp_packet(prefix_of(bfr_id), "192.0.2.2", message, 8011), 0x0800)


def _burst(rig: Rig, mode: str) -> tuple[int, str]:
    drain(rig.taps["in"])
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(rig.router.ask, "ping", count=1, timeout=10, reply_mode=mode, quiet=True)
        handle = int.from_bytes(rig.collect(16)[0][1][70:74])
        replies = {n: echo(tlv(5, n.to_bytes(4)), reply=True, code=3, handle=handle, sequence=1) for n in EVERYONE}
        frames = [
            _from(rig, n, reply) if mode == "udp" else rig.inbound("in", bier(16016, [1], proto=5, bfir=0) + reply)
            for n, reply in replies.items()
        ]
        [nanoseconds] = tools.race(rig.peers, [Load("in", frames)], [(0, len(frames))])
        return sum(target["received"] for target in result.result()["targets"]), f"{nanoseconds / 1e6:.1f}"


def _monitors(rig: Rig, pid: int) -> str:
    cases = {
        ("256", "16"): (FEW, 16, 10),
        ("4,096", "16"): (EVERYONE, 16, 10),
    }
    times: dict[tuple[str, str], list[float]] = {}
    for _ in range(5):
        for key, case in cases.items():
            times.setdefault(key, []).append(_cpu_per_probe(rig, pid, *case, seconds=0.6))
    for bfr_ids in (FEW, EVERYONE):
        key = (f"{len(bfr_ids):,}", "all, without BOB")
        times[key] = [_cpu_per_probe(rig, pid, bfr_ids, len(bfr_ids), 200 + n, seconds=0.7) for n in range(2)]
    few = {responders: Spread.of(each).median for (size, responders), each in times.items() if size == "256"}
    rows = [
        [*key, f"{Spread.of(each):.2f}", f"{Spread.of(each).median / few[key[1]]:.2f}"] for key, each in times.items()
    ]
    return table(
        "A monitor's head end, over 16 sets", ["BFERs", "responders", "CPU per probe, ms", "against 256"], rows
    )


def _cpu_per_probe(rig: Rig, pid: int, bfr_ids: Sequence[int], responders: int, interval: int, seconds: float) -> float:
    """The first turn of the rotation, in which every session comes up, is left out."""
    monitor = f'[monitors.m]\nfrom = "us"\nto = {list(bfr_ids)}\nresponders = {responders}\ninterval-ms = {interval}\n'
    rig.config.write_text(DOMAIN + monitor + "multiplier = 255\n")
    rig.router.ask("reload")
    drain(rig.taps["in"])
    frames: dict[int, bytes] = {}
    while len(frames) < len(bfr_ids):
        _reflect(rig, frames, responders)
    start, _ = tools.scheduled(pid)
    probes = round(seconds * 1000 / interval)
    _reflect(rig, frames, probes * responders)
    time.sleep(0.7 * interval / 1000)  # for the last replies to be read
    spent = tools.scheduled(pid)[0] - start
    assert rig.router.ask("monitor")["ok"]
    return spent * 1000 / probes


def _reflect(rig: Rig, frames: dict[int, bytes], replies: int) -> None:
    tap: socket.socket = rig.taps["in"]
    while replies > 0:
        assert select.select([tap], [], [], 5)[0]
        probe = tap.recv(2000)
        if probe[12:14] != b"\x88\x47":
            continue
        first, mine = ((int.from_bytes(probe[14:17]) >> 4) - 16000) * 256 + 1, int.from_bytes(probe[-20:-16])
        for bfr_id in (first + position for position in positions(int.from_bytes(probe[-64:-32]))):
            if (key := mine << 16 | bfr_id) not in frames:
                frames[key] = _from(rig, bfr_id, sbfd(0xC0, mine=0x42494552, yours=mine, rx=1000))
            tap.send(frames[key])
            replies -= 1
