"""Real traffic and OAM through tunnels and relays, mixed with native hops, with the copies counted on the wire.

src --- gw --- isp --- low --- m2        The chain of relays is top, mid, low,
              / | \\                      and then m1 and m2, which is in the second set.
           top mid m1
"""

import socket
import struct
from collections import Counter
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address

import pytest

from tests.support.frames import checksum
from tests.support.net import changes, drain, eventually, lab
from tests.support.streams import Stream

NUMBERS = {"src": 1, "gw": 2, "top": 3, "mid": 4, "low": 5, "m1": 6, "m2": 7}
DOMAIN = """
[tunnels]
mode = "auto"
[joins]
groups = ["239.0.0.0/8"]
[routers]
src = {{ prefix = "{0}1", bfr-id = 1, edge = ["edge0"] }}
gw = {{ prefix = "{0}2" }}
top = {{ prefix = "{0}3", bfr-id = 3 }}
mid = {{ prefix = "{0}4", bfr-id = 4, relay = "top" }}
low = {{ prefix = "{0}5", bfr-id = 5, relay = "mid" }}
m1 = {{ prefix = "{0}6", bfr-id = 6, relay = "low", edge = ["edge0"] }}
m2 = {{ prefix = "{0}7", bfr-id = 300, relay = "low" }}
[flows]
tv = {{ group = "232.1.1.1", from = "src", to = ["mid", "m1", "m2"], dscp = 46 }}
tv6 = {{ group = "ff3e::8000:1", from = "src", to = ["mid", "m1", "m2"], dscp = 46 }}
[monitors]
tv = {{ flow = "tv", interval-ms = 200 }}
[lab]
ip-routers = ["isp"]
links = [["src", "gw"], ["gw", "isp"], ["top", "isp"], ["mid", "isp"], ["low", "isp"], ["m1", "isp"], ["low", "m2"]]
"""
RECEIVERS = ("mid", "m1", "m1/edge0", "m2")
DOWN_THE_CHAIN = {("top", "mid"): 2, ("mid", "low"): 2, ("low", "m1"): 1}  # copies of a packet: one for each set


@pytest.fixture(scope="module", params=["192.0.2.", "2001:db8::"], ids=["IPv4", "IPv6"])
def cloud(request):
    with lab(DOMAIN.format(request.param)) as handle:
        handle.names = {ip_address(f"{request.param}{n}").packed: name for name, n in NUMBERS.items()}
        handle.outer = 48 if ":" in request.param else 28
        settle(handle)
        yield handle


def settle(cloud):
    eventually(lambda: cloud["src"].ask("ping", count=1, timeout=0.3)["ok"])


@contextmanager
def set_up(cloud, tunnels, mode):
    def apply(text, new_mode):
        if text != cloud.config.read_text():
            cloud.config.write_text(text)
            for name in cloud.routers:
                cloud[name].ask("reload")
        for name in cloud.routers if mode != "auto" else ():
            cloud[name].ask("attach", ports=cloud.core_ports[name], mode=new_mode)
        settle(cloud)

    original = cloud.config.read_text()
    try:
        apply(original.replace('mode = "auto"', f'mode = "{tunnels}"'), mode)
        yield
    finally:
        apply(original, "auto")


def tunnelled_data(cloud, frames):
    """Checks the outer headers of each data packet in a tunnel, and gives its two ends."""
    for frame in frames:
        ipv6, start = cloud.outer == 48, 14 + cloud.outer
        if len(frame) < start + 12 or frame[20 if ipv6 else 23] != 17:
            continue
        source_port, port, length, total = struct.unpack_from("!4H", frame, start - 8)
        if port != 6635 or frame[start + 9] & 0x3F not in (4, 6) or b"\x13\x88" not in frame[start + 64 : start + 88]:
            continue
        ends = frame[22:54] if ipv6 else frame[26:34]
        assert source_port >= 49152 and length == len(frame) - start + 8
        if ipv6:
            assert total and checksum(ends + struct.pack("!HH", 17, length) + frame[start - 8 :]) == 0xFFFF
            assert int.from_bytes(frame[14:16]) >> 6 == 6 << 6 | 46
        else:
            assert (total, frame[20:22], frame[15] >> 2, checksum(frame[14:34])) == (0, b"\x40\0", 46, 0xFFFF)
        yield cloud.names[ends[: len(ends) // 2]], cloud.names[ends[len(ends) // 2 :]]


@pytest.mark.parametrize("mode", ["auto", "tc"])
def test_each_datagram_arrives_once_and_crosses_each_tunnel_once_for_each_set(cloud, mode):
    """Each two of IP version, datapath and kind of tunnels meet once."""
    tunnels = "auto" if (mode == "auto") == (cloud.outer == 28) else "always"
    receivers, others = {name: cloud[name] for name in RECEIVERS}, {name: cloud[name] for name in ("top", "low")}
    with set_up(cloud, tunnels, mode), ExitStack() as stack:
        assert {cloud[name].ports()["to-isp"]["copies"] for name in ("gw", "top", "mid", "low")} == {
            "tc" if mode == "tc" else "xdp"
        }
        taps = [stack.enter_context(cloud["isp"].tap(f"to-{name}")) for name in ("gw", "top", "mid", "low", "m1")]
        before = {name: cloud[name].counters() for name in ("top", "mid", "low")}
        for group, sender in (("232.1.1.1", "src/edge0"), ("ff3e::8000:1", "src")):
            with Stream(group, cloud[sender], receivers, others) as stream:
                stream.send(650)
                assert stream.outcome() == dict.fromkeys(receivers, (0, 0)) | dict.fromkeys(others, (650, 0))
        for name, counters in before.items():  # a new set of ports takes tc until the agent has made its devmap
            by_xdp = changes(counters, cloud[name].counters()).get("forwarded_by.xdp", 0)
            assert by_xdp == 0 if mode == "tc" else by_xdp > 1300
        seen = Counter(tunnelled_data(cloud, [frame for tap in taps for frame in drain(tap)]))
        last_hop = next(
            each for each in cloud["low"].ask("show", what="neighbors")["neighbors"] if each["router"] == "m2"
        )
    copies = DOWN_THE_CHAIN | {("gw" if tunnels == "auto" else "src", "top"): 2}
    assert seen == {ends: 1300 * count for ends, count in copies.items()}
    assert ("tunnel" in last_hop) == (tunnels == "always")


@pytest.mark.parametrize("reply_mode", ["udp", "bier"])
def test_ping_and_trace(cloud, reply_mode):
    rows = cloud["src"].ask("ping", count=2, interval=0.01, reply_mode=reply_mode)["targets"]
    assert {row["name"]: (row["received"], row["duplicates"]) for row in rows} == dict.fromkeys(
        ["top", "mid", "low", "m1", "m2"], (2, 0)
    )
    result = cloud["src"].ask("trace", reply_mode=reply_mode)
    assert {(hop["ttl"], hop["router"], hop["tunnel"]) for hop in result["hops"]} == {
        *[(1, "gw", False), (2, "top", True), (3, "mid", True), (4, "low", True), (5, "m1", True), (5, "m2", False)]
    }
    assert {(each["router"], each["mtu"]) for hop in result["hops"] for each in hop["downstream"]} == {
        *[(name, 1500 - cloud.outer) for name in ("top", "mid", "low", "m1")],
        ("m2", 1500),
    }
    assert (result["reached"], result["faults"]) == ([3, 4, 5, 6, 300], [])


def test_a_monitor_and_trace_find_a_dead_tunnel(cloud):
    def states():
        return {each["name"]: each["state"] for each in cloud["src"].ask("monitor")["monitors"][0]["bfers"]}

    with cloud.fault("lossy", "low", "m1", "--percent", 100):
        eventually(lambda: states() == {"mid": "up", "m1": "down", "m2": "up"})
        faults = cloud["src"].ask("trace", timeout=0.3)["faults"]
    assert [(each["kind"], each["router"], each["next_hop"]) for each in faults] == [("black-hole", "low", "m1")]
    eventually(lambda: set(states().values()) == {"up"})


def test_trace_names_a_fault_in_one_of_the_tunnels_of_a_port(cloud):
    kind = "black-hole" if cloud.outer == 28 else "wrong-label"
    with cloud.fault(kind, "low", "m1"):
        faults = cloud["src"].ask("trace", timeout=0.3)["faults"]
    assert [(each["kind"], each["router"], each["next_hop"], each["bfr_ids"]) for each in faults] == [
        (kind, "low", "m1", [6])
    ]


def test_loss_places_what_a_tunnel_loses(cloud):
    receivers = {name: cloud[name] for name in ("mid", "m2")}
    with (
        cloud.fault("lossy", "low", "m1", "--percent", 20, "--data-only"),
        Stream("232.1.1.1", cloud["src"], receivers) as stream,
        stream.running(),
    ):
        result = cloud["src"].json("loss", "tv", "-w", 1, status=1)
    links = {(each["from"], each["to"]): each for each in result["links"]}
    assert links.keys() == {("src", "gw"), ("gw", "top"), ("low", "m2"), *DOWN_THE_CHAIN}
    assert [ends for ends, each in links.items() if each["lost"]] == [("low", "m1")]
    assert [ends for ends, each in links.items() if not each.get("tunnel")] == [("src", "gw"), ("low", "m2")]
    assert links["mid", "low"]["received"] == 2 * result["packets"] > 0
    assert {each["name"]: each["lost"] for each in result["bfers"]} == {
        "mid": 0,
        "m1": links["low", "m1"]["lost"],
        "m2": 0,
    }


def test_a_join_is_followed_through_the_tunnels(cloud):
    receivers = {name: cloud[name] for name in ("m1/edge0", "m2")}
    with Stream("239.1.2.3", cloud["src"], receivers) as stream:

        def bfers():
            flows = cloud["src"].ask("show", what="flows")["flows"]
            return [each["bfr_ids"] for each in flows if each["name"] == "239.1.2.3"]

        eventually(lambda: bfers() == [[6, 300]])
        stream.send(200)
        assert stream.outcome() == dict.fromkeys(receivers, (0, 0))
    eventually(lambda: not bfers())


def test_a_smaller_path_mtu_is_learned_by_icmp(cloud):
    """It comes last, as the routers remember the MTU."""
    cloud["isp"].ip("link set to-top mtu 1400")
    cloud["top"].ip("link set to-isp mtu 1400")
    with cloud["src"].socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:

        def is_learned():
            sock.sendto(bytes(1500 - cloud.outer - 44 - 28), ("232.1.1.1", 5001))
            return cloud["src"].ask("trace", targets=["top"])["hops"][0]["downstream"][0]["mtu"] == 1400 - cloud.outer

        eventually(is_learned)
    eventually(lambda: cloud["gw"].link("bier0")["mtu"] == 1400 - cloud.outer - 44)
    with Stream("232.1.1.1", cloud["src"], {name: cloud[name] for name in RECEIVERS}) as stream:
        stream.send(200)
        assert stream.outcome() == dict.fromkeys(RECEIVERS, (0, 0))
