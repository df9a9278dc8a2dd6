"""Frames that other implementations sent."""

import pytest

from tests.support.frames import frames_of_pcap
from tests.support.net import SHARED, changes, eventually
from tests.support.rig import Rig

CAPTURES = SHARED / "captures"
pytestmark = pytest.mark.skipif(not CAPTURES.is_dir(), reason="the captures of other implementations are not here")

DOMAIN = """
[routers]
r1 = { prefix = "192.0.2.1", bfr-id = 1, label-base = 905004, addresses = ["10.0.1.2"] }
r2 = { prefix = "192.0.2.2", bfr-id = 2, label-base = 885249 }
r3 = { prefix = "192.0.2.3", bfr-id = 100, label-base = 263974, addresses = ["10.0.2.2"] }
r4 = { prefix = "192.0.2.4", bfr-id = 300, label-base = 542119, addresses = ["10.0.3.2"] }
"""


def captured(name):
    return [frame[12:] for frame in frames_of_pcap((CAPTURES / f"{name}.pcap").read_bytes())]


def replay(rig, name):
    for packet in captured(name):
        rig.taps["r1"].send(rig.inbound("r1", packet[2:], int.from_bytes(packet[:2])))


def test_sends_what_freertr_sent_and_refuses_what_vpp_sent():
    with Rig(DOMAIN, ["r1", "r3", "r4"]) as rig:
        rig.route(r1="192.0.2.1", r3="192.0.2.3", r4="192.0.2.4")
        replay(rig.attach(), "freertr-bsl256-r2-r1")
        sent = rig.collect(8)
        for port in ("r3", "r4"):
            assert [frame[12:] for name, frame in sent if name == port] == captured(f"freertr-bsl256-r2-{port}")
        assert len(sent) == 8

        rig.config.write_text(DOMAIN.replace("885249", "2001"))
        rig.router.bierctl("reload")
        before = rig.router.counters()
        replay(rig, "vpp-bsl256-ingress")
        eventually(lambda: changes(before, rig.router.counters()) == {"received.r1": 2, "drops.bsl_mismatch": 2})
        assert rig.waiting() == []
