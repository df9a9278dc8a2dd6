"""A network of released routers is upgraded one router at a time, under a numbered stream."""

import json
import signal

from tests.support.builds import released
from tests.support.net import Lab, eventually
from tests.support.streams import Stream

DOMAIN = """
lab = { links = [["in", "via"], ["via", "out"], ["via", "far"]] }
[routers]
in = { prefix = "192.0.2.1", bfr-id = 1, edge = ["edge0"] }
via = { prefix = "192.0.2.2" }
out = { prefix = "192.0.2.3", bfr-id = 3, edge = ["edge0"] }
far = { prefix = "192.0.2.4", bfr-id = 300 }
[flows]
tv = { group = "232.1.1.1", from = "in", to = ["out", "far"] }
[monitors]
tv = { flow = "tv", interval-ms = 100 }
"""


def test_new_routers_work_beside_released_ones_and_take_over_without_loss(tmp_path):
    release, routers = released(tmp_path), Lab()
    (tmp_path / "lab.toml").write_text(DOMAIN)
    try:
        up = release.run(None, "lab", "up", tmp_path / "lab.toml", "--json", env={"BIERCTL_LAB": routers.name})
        document = json.loads(up.stdout)
        each_with_its_file = [{"config": document["config"], "ports": [], **router} for router in document["routers"]]
        routers.describe(document | {"routers": each_with_its_file, "ip_routers": []})
        receivers = {name: routers[name] for name in ("out", "out/edge0", "far")}

        def is_healthy():
            """Seen from each end, as each is now released and now new."""
            for name, others in (("in", ["out", "far"]), ("out", ["in", "far"])):
                assert routers[name].ask("ping", targets=others, count=1, timeout=10)["ok"]
                assert routers[name].ask("trace", targets=others, timeout=10)["ok"]
            eventually(lambda: routers["in"].ask("monitor")["ok"])
            sent = stream.sent
            eventually(lambda: stream.sent > sent + 100)

        with Stream("232.1.1.1", routers["in/edge0"], receivers) as stream, stream.running():
            is_healthy()
            for router in (routers[name] for name in ("via", "out", "in", "far")):
                port = next(name for name, each in router.ports().items() if each["role"] == "core")
                program = router.link(port)["xdp"]["prog"]["tag"]
                router.signal_agent(signal.SIGTERM)
                router.bierctl("attach", port)
                assert router.link(port)["xdp"]["prog"]["tag"] != program
                is_healthy()
        assert stream.outcome() == dict.fromkeys(receivers, (0, 0))
    finally:
        routers.command("down")
