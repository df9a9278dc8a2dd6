"""The manual's two machines, and examples/cloud on the shipped file without most of its machines."""

import os
import re
import sys
from pathlib import Path

from tests.support.net import ROOT, Network, eventually, run, unique
from tests.support.streams import Stream


def test_the_manuals_two_machines_in_one_subnet():
    with Network() as network:
        network.config.write_text(re.findall(r"(?s)```toml\n(.*?)```", (ROOT / "docs/tunnels.md").read_text())[0])
        a, b = network.node("a"), network.node("b")
        a.ip(f"link add eth0 type veth peer name eth0 netns {b.name}")
        for node, address, mode in ((a, "10.0.1.10", "auto"), (b, "10.0.2.20", "tc")):
            node.ip("link set lo up", f"address add {address}/16 dev eth0", "link set eth0 up")
            node.bierctl("attach", "eth0", "--mode", mode)
        for sender, receiver, group in ((a, b, "239.1.1.1"), (b, a, "239.1.1.2")):
            with Stream(group, sender, {"far": receiver}) as stream:
                eventually(lambda s=sender, g=group: g in [x["name"] for x in s.ask("show", what="flows")["flows"]])
                stream.send(200)
                assert stream.outcome() == {"far": (0, 0)}
            assert sender.link("bier0")["mtu"] == 1428 and sender.ask("status")["warnings"] == []
            assert [hop["tunnel"] for hop in sender.ask("trace")["hops"]] == [True]


def test_iperf_and_socat_talk_across_the_cloud(tmp_path):
    text = (ROOT / "examples/cloud.toml").read_text()
    for number in range(4, 31):
        text = re.sub(rf'(?m)^m{number} = .*|\["isp", "m{number}"\],', "", text)
    (tmp_path / "cloud.toml").write_text(text)
    environment = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "BIERCTL_LAB": unique("cloud")}
    output = run(ROOT / "examples/cloud", tmp_path / "cloud.toml", env=environment).stdout
    reports = re.findall(r"(?m)^(m\d) +lost/sent (\d+)/ *(\d+)", output)
    assert [(name, lost, int(sent) > 100) for name, lost, sent in reports] == [("m2", "0", True), ("m3", "0", True)]
    assert "m3 heard: Hello from m1" in output
    assert not list(Path("/run/netns").glob(f"bier-{environment['BIERCTL_LAB']}*"))
