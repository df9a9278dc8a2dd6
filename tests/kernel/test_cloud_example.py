"""examples/cloud, on the shipped file without most of its machines."""

import os
import re
import sys
from pathlib import Path

from tests.support.net import ROOT, run, unique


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
