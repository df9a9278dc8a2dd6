"""How long a stream stops when the relay that carries it dies in silence."""

import socket
import time
from collections import Counter
from collections.abc import Iterator

from bench.tools import table
from tests.support.net import Lab, changes, drain, lab

DEATHS = 3  # after each, the relay is shunned for twice as long
GROUP = "232.1.1.1"
RELAYS = {"hub1": "192.0.2.11", "hub2": "192.0.2.12"}
DOMAIN = f"""
tunnels = {{ mode = "always" }}
flows.tv = {{ group = "{GROUP}", from = "a", to = ["b"] }}
lab = {{ ip-routers = ["isp"], links = [["a", "isp"], ["b", "isp"], ["hub1", "isp"], ["hub2", "isp"]] }}
[routers]
a = {{ prefix = "192.0.2.1", bfr-id = 1 }}
b = {{ prefix = "192.0.2.2", bfr-id = 2, relay = {list(RELAYS)} }}
hub1 = {{ prefix = "{RELAYS["hub1"]}", bfr-id = 11 }}
hub2 = {{ prefix = "{RELAYS["hub2"]}", bfr-id = 12 }}
"""


def measure() -> Iterator[str]:
    with (
        lab(DOMAIN) as cloud,
        cloud["a"].socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
        cloud["b"].socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver,
    ):
        receiver.bind((GROUP, 5000))
        receiver.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(GROUP) + bytes(4))
        gaps, doubled = zip(*(_die(cloud, sender, receiver) for _ in range(DEATHS)), strict=True)
    rows = [[", ".join(f"{gap:.0f}" for gap in gaps), sum(doubled)]]
    yield table("One of two relays dies in silence", ["until traffic is back, ms", "packets doubled"], rows)


def _die(cloud: Lab, sender: socket.socket, receiver: socket.socket) -> tuple[float, int]:
    sent_at: list[float] = []
    arrived: Counter[int] = Counter()

    def stream_until(condition) -> None:
        give_up = time.monotonic() + 20
        while not condition():
            assert time.monotonic() < give_up, "the stream or the relay never came back"
            sent_at.append(time.monotonic())
            sender.sendto((len(sent_at) - 1).to_bytes(4), (GROUP, 5000))
            time.sleep(0.001)
            arrived.update(map(int.from_bytes, drain(receiver)))

    def has_both() -> bool:
        return sorted(cloud["a"].next_hops(2)) == list(RELAYS)

    stream_until(has_both)
    first = len(sent_at)
    before = cloud["a"].counters()
    stream_until(lambda: max(arrived, default=0) > first + 100)
    risen = changes(before, cloud["a"].counters())
    prefix = RELAYS[max(RELAYS, key=lambda name: risen.get(f"copies_sent.{name}", 0))]

    cloud["isp"].ip(f"rule add pref 1 to {prefix} blackhole")
    death, first = time.monotonic(), len(sent_at)
    stream_until(lambda: max(arrived) >= first)
    back = min(number for number in arrived if number >= first)
    assert back > first, "the stream did not cross the relay that died"
    cloud["isp"].ip("rule del pref 1")
    stream_until(lambda: len(sent_at) > back + 100)
    return (sent_at[back] - death) * 1000, arrived.total() - len(arrived)
