"""Under a bounded flood, everything else goes on."""

import random
import re
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.frames import MPLS, bier, echo, ethernet, set_tlv
from tests.support.net import changes, eventually
from tests.support.streams import Stream

SECONDS = 2
MOST = 300_000


def echo_requests(rng):
    return bier(16000, [4], proto=5, bfir=2) + echo(set_tlv(1, [4]), handle=rng.getrandbits(32))


def made_up_bfirs(rng):
    return bier(16000, [4], proto=5, bfir=rng.randrange(1000, 65536)) + echo(set_tlv(1, [4]))


def malformed(rng):
    start = rng.choice([b"", b"\x10\x40", b"\x10\x80", b"\x1e\xc0", b"\x10\x10"])
    return bier(16000, [4], proto=5, bfir=rng.choice([2, 3, 999])) + start + rng.randbytes(rng.randrange(200))


def udp_junk(rng):
    return rng.choice([b"", b"\x10\x80", b"\x1e\xc0"]) + rng.randbytes(rng.randrange(1200))


def size_of(node):
    series = [line for line in node.http("/metrics")[1].splitlines() if "one_way" not in line]
    agent = node.ask("status")["agent"]  # after the scrape, as the first one loads the HTTP server
    memory = int(re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{agent['pid']}/status").read_text())[1]) << 10
    return memory, Path(agent["log"]).stat().st_size, len(series)


@pytest.mark.parametrize("make", [echo_requests, made_up_bfirs, malformed, udp_junk])
def test_flood(builtin, make):
    """BIER floods hit mad, a monitored BFER. UDP junk hits ams, which waits for the monitor's replies there."""
    rng, ams = random.Random(4), builtin["ams"]
    packets = [make(rng) for _ in range(2000)]
    if make is udp_junk:
        victim, sock = ams, builtin["bru"].socket(socket.AF_INET, socket.SOCK_DGRAM)
        sock.connect(("192.0.2.1", 8011))
    else:
        victim, sock = builtin["mad"], builtin["lis"].tap("to-mad")
        header = ethernet(victim.link("to-lis")["address"], "02:00:00:00:00:01", MPLS)
        packets = [header + each for each in packets]

    def flood():
        stop_at = time.monotonic() + SECONDS
        for number in range(MOST):
            if time.monotonic() > stop_at:
                break
            with suppress(OSError):  # a full veth queue
                sock.send(packets[number % len(packets)])

    def transitions():
        return [each["transitions"] for each in ams.ask("monitor")["monitors"][0]["bfers"]]

    eventually(lambda: ams.ask("monitor")["ok"])
    flaps, counters, (memory, log, series) = transitions(), victim.counters(), size_of(victim)
    receivers = {name: builtin[name] for name in ("vie", "mad", "lis")}
    with sock, Stream("232.1.1.1", ams, receivers) as stream, stream.running():
        (thread := threading.Thread(target=flood)).start()
        result = ams.ask("ping", targets=["mad"], count=20, interval=SECONDS / 25)
        thread.join()
    assert result["targets"][0]["received"] == 20
    assert stream.sent > 0 and stream.outcome() == dict.fromkeys(receivers, (0, 0))
    assert transitions() == flaps
    limit = "drops.udp_rate_limit" if make is udp_junk else "drops.oam_rate_limit"
    assert changes(counters, victim.counters())[limit] > 1000
    after = size_of(victim)
    assert (after[0] - memory < 8 << 20, after[1] - log < 4000, after[2]) == (True, True, series)
