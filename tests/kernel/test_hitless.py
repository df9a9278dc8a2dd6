"""A numbered stream loses nothing, and repeats nothing, whatever happens to the agents."""

import random
import signal
from subprocess import DEVNULL

import pytest

from tests.support.net import BIERCTL, eventually, lab
from tests.support.streams import Stream

DOMAIN = """
lab = { links = [["in", "via"], ["via", "out"], ["via", "far"], ["out", "far"]] }
[routers]
in = { prefix = "192.0.2.1", bfr-id = 1, edge = ["edge0"] }
via = { prefix = "192.0.2.2" }
out = { prefix = "192.0.2.3", bfr-id = 3, edge = ["edge0"] }
far = { prefix = "192.0.2.4", bfr-id = 4 }
[flows.tv]
group = "232.1.1.1"
from = "in"
to = ["out", "far"]
"""


@pytest.fixture(scope="module")
def routers():
    with lab(DOMAIN) as handle:
        handle["out/edge0"].attach_foreign_xdp("eth0")  # so that egress, too, is native
        eventually(lambda: handle["out"].ports()["edge0"]["copies"] == "xdp")
        yield handle


def listeners(routers, *names):
    return {name: routers[name] for name in names}


@pytest.mark.parametrize("name", ["in", "via", "out"], ids=["ingress", "transit", "egress"])
def test_reloads_signals_and_restarts(routers, name):
    router, original = routers[name], routers.config.read_text()
    port = next(iter(router.ports()))
    receivers = listeners(routers, "out", "out/edge0", "far")

    def program():
        return router.link(port)["xdp"]["prog"]["id"]

    def flows_on():
        sent = stream.sent
        eventually(lambda: stream.sent > sent + 100)

    def running():
        return router.bierctl("status", status=None).returncode == 0

    programs = [program()]
    with Stream("232.1.1.1", routers["in/edge0"], receivers) as stream, stream.running():
        assert router.json("reload")["recompiled"] is False
        router.signal_agent(signal.SIGTERM)
        flows_on()
        with router.background(*BIERCTL, "agent", stderr=DEVNULL):
            eventually(running)
            programs.append(program())
            router.signal_agent(signal.SIGHUP)
            flows_on()
            router.signal_agent(signal.SIGKILL)
        flows_on()
        router.bierctl("attach", port)
        programs.append(program())
        try:  # a BFER in a further set changes the label ranges
            routers.config.write_text(original + '\n[routers.new]\nprefix = "192.0.2.9"\nbfr-id = 999\n')
            assert router.json("reload")["recompiled"] is True
            programs.append(program())
        finally:
            routers.config.write_text(original)
        router.bierctl("reload")
        flows_on()
    assert stream.outcome() == dict.fromkeys(receivers, (0, 0))
    assert len(set(programs)) == 4
    assert all(each["copies"] == "xdp" for each in router.ports().values() if each["role"] == "core")


def test_route_churn_duplicates_nothing_and_spares_the_others(routers):
    via, rng = routers["via"], random.Random(6)
    gateways = {row["router"]: row["address"] for row in via.ask("show", what="neighbors")["neighbors"]}
    states = [
        (f"via {gateways['out']}", ["out"]),
        (f"via {gateways['far']}", ["far"]),
        (f"nexthop via {gateways['out']} nexthop via {gateways['far']}", ["out", "far"]),
        (None, []),
    ]
    steady, changing = listeners(routers, "out", "out/edge0"), listeners(routers, "far")
    with Stream("232.1.1.1", routers["in"], steady, changing) as stream, stream.running():
        for _ in range(60):
            burst = [rng.choice(states) for _ in range(rng.randint(1, 8))]
            via.ip(*(f"route replace {'' if how else 'blackhole '}192.0.2.4 metric 5 {how or ''}" for how, _ in burst))
            eventually(lambda: via.next_hops(4) == burst[-1][1])  # noqa: B023
        via.ip("route del 192.0.2.4 metric 5")
    outcome = stream.outcome()
    missing, duplicated = outcome.pop("far")
    assert outcome == dict.fromkeys(steady, (0, 0))
    assert duplicated == 0 and 0 < missing < stream.sent
