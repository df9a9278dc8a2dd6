"""Two relays without BFR-ids, one of which dies, comes back or restarts under a numbered stream."""

import signal

import pytest

from tests.support.net import eventually, lab
from tests.support.streams import Stream

GROUP = "232.1.1.1"
CLOUD = f"""
tunnels = {{ mode = "always" }}
flows.tv = {{ group = "{GROUP}", from = "src", to = ["w"] }}
monitors.tv = {{ flow = "tv", interval-ms = 200 }}

[lab]
ip-routers = ["isp"]
links = [["isp", "src"], ["isp", "hub1"], ["isp", "hub2"], ["isp", "w"]]

[routers]
src = {{ prefix = "198.51.100.1", bfr-id = 1 }}
hub1 = {{ prefix = "198.51.100.11" }}
hub2 = {{ prefix = "198.51.100.12" }}
w = {{ prefix = "198.51.100.2", bfr-id = 2, relay = ["hub1", "hub2"] }}
"""


def avoided(cloud):
    return [row["name"] for row in cloud["src"].ask("show", what="relays")["relays"] if row["avoided"]]


def settle(cloud):
    eventually(lambda: sorted(cloud["src"].next_hops(2)) == ["hub1", "hub2"], 60)


@pytest.fixture(scope="module")
def cloud():
    with lab(CLOUD) as handle:
        yield handle


@pytest.fixture
def in_use(cloud):
    """The relay that the flow takes while both are up."""
    settle(cloud)
    result = cloud["src"].ask("trace", flow="tv")
    assert [(hop["tunnel"], hop["path_mtu"]) for hop in result["hops"]] == [(True, 1472)] * 2
    return result["hops"][0]["router"]


def test_traffic_leaves_a_relay_that_dies_in_silence_and_returns_to_it(cloud, in_use):
    src = cloud["src"]
    with Stream(GROUP, src, {"w": cloud["w"]}) as stream:
        stream.send(50)
        with cloud.fault("lossy", "isp", in_use, "--percent", 100):
            stream.send_through_loss(50)
            lost, _ = stream.outcome()["w"]
            assert avoided(cloud) == [in_use]
            assert f"relay {in_use} does not answer, so the others take its share" in src.ask("status")["warnings"]
            assert f'bier_relay_up{{relay="{in_use}"}} 0.0' in src.http("/metrics")[1]
            with stream.running():
                src.signal_agent(signal.SIGTERM)
                src.bierctl("attach", "to-isp")
            assert src.ask("trace", flow="tv", count=3)["ok"]
        with stream.running():
            settle(cloud)
        assert stream.outcome() == {"w": (lost, 0)}
    assert src.ask("trace", flow="tv")["hops"][0]["router"] == in_use
    assert src.ask("monitor")["monitors"][0]["bfers"][0]["tunnel"]


def test_a_relay_whose_agent_is_killed_and_restarted_costs_no_traffic(cloud, in_use):
    with Stream(GROUP, cloud["src"], {"w": cloud["w"]}) as stream:
        with stream.running():
            cloud[in_use].signal_agent(signal.SIGKILL)
            eventually(lambda: in_use in avoided(cloud))
            cloud[in_use].bierctl("attach", "to-isp")
            settle(cloud)
        assert stream.outcome() == {"w": (0, 0)}
