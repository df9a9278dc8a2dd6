"""The lab cleans up after itself, leaves the host alone, and treats names as text."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import tomli_w

from tests.support.net import BIERCTL, ROOT, Lab, eventually, is_running, lab, run, unique

PAIR = 'routers = { a = { prefix = "192.0.2.1", bfr-id = 1 }, b = { prefix = "192.0.2.2", bfr-id = 2 } }\n'
LINK = 'lab = { links = [["a", "b"]] }\n'


def host_network():
    return [run(*command.split()).stdout for command in ("ip -br link", "ip -br address", "ip route", "tc qdisc")]


def leftovers(name):
    return [path for place in ("/run/netns", "/run/bierctl") for path in Path(place).glob(f"*{name}*")]


def agents_of(name):
    found = []
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(FileNotFoundError, ProcessLookupError):  # any process of the machine may end meanwhile
            if is_running(pid) and f"/lab-{name}/".encode() in Path("/proc", pid, "cmdline").read_bytes():
                found.append(pid)
    return found


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("after", ["Making", "[1/8]"])
def test_down_cleans_up_after_an_interrupted_up(number, after):
    handle, before = Lab(), host_network()
    environment = os.environ | {"BIERCTL_LAB": handle.name}
    try:
        with subprocess.Popen([*BIERCTL, "lab", "up"], env=environment, stdout=subprocess.PIPE, text=True) as process:
            assert any(line.startswith(after) for line in process.stdout)
            eventually(lambda: len(leftovers(handle.name)) > 1)
            process.send_signal(number)
        assert process.returncode != 0
        assert bool(leftovers(handle.name)) == (number == signal.SIGKILL)
    finally:
        handle.command("down")
    eventually(lambda: not agents_of(handle.name))
    assert leftovers(handle.name) == [] and host_network() == before


INTERRUPTED_IN_A_FINALISER = """
import signal, time
from bierctl.cli.main import main
from bierctl.lab import wiring

class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

def wire(*_):
    Finalised()
    time.sleep(30)

wiring.wire = wire
main()
"""


def test_ctrl_c_is_not_lost_in_a_finaliser():
    """Wiring a lab runs many, as pyroute2 has an event loop for each socket."""
    handle = Lab()
    try:
        run(sys.executable, "-c", INTERRUPTED_IN_A_FINALISER, "lab", "up", env={"BIERCTL_LAB": handle.name}, status=130)
        assert leftovers(handle.name) == []
    finally:
        handle.command("down")


def test_a_failed_up_cleans_up_by_itself(tmp_path):
    handle = Lab()
    for text, options, message in [
        (PAIR + LINK, ["--mtu", 9000, "--mode", "native"], "native XDP was refused"),
        (PAIR, [], "no links for the lab"),
    ]:
        (tmp_path / "lab.toml").write_text(text)
        assert message in handle.command("up", tmp_path / "lab.toml", *options, status=2).stderr
        assert leftovers(handle.name) == [] == agents_of(handle.name)
    assert handle.command("down").stdout == "No lab was up.\n"
    assert "no lab is up" in handle.command("exec", "a", "--", "true", status=2).stderr


def test_a_namespace_that_is_not_the_labs_survives(tmp_path):
    handle = Lab()
    (tmp_path / "lab.toml").write_text(PAIR + LINK)
    run("ip", "netns", "add", taken := f"bier-{handle.name}.b")
    try:
        assert "is not this lab's" in handle.command("up", tmp_path / "lab.toml", status=2).stderr
        handle.command("down")
        assert [path.name for path in leftovers(handle.name)] == [taken]
    finally:
        run("ip", "netns", "delete", taken)


def test_names_stay_text(tmp_path):
    names = [f"$(touch {unique('x')}); `id` ../..", '-n "a" \\ {0} %s', "Zürich"]
    routers = {name: {"prefix": f"192.0.2.{n}", "bfr-id": n} for n, name in enumerate(names, 1)}
    routers[names[0]]["edge"] = ["-e;'$x"]
    monitors = {'m"\\': {"from": names[0], "to": "all", "interval-ms": 50}}
    before = host_network()
    with lab(
        tomli_w.dumps({"routers": routers, "monitors": monitors, "lab": {"links": [names[:2], names[1:]]}})
    ) as handle:
        assert host_network() == before
        assert f"reply from {names[1]} (" in handle.command("exec", names[0], "--", "bierctl", "ping", "-c1").stdout
        metrics = handle[names[0]].http("/metrics")[1]
        run("promtool", "check", "metrics", input=metrics)
        assert r'bier_sbfd_up{bfer="-n \"a\" \\ {0} %s",monitor="m\"\\"}' in metrics
        with handle.fault("--", "missing-route", names[1]):
            done = handle[names[0]].bierctl("trace", "--dot", status=1)
        assert f"Missing route: {names[1]} has no route to Zürich." in run(
            "dot", "-Tsvg", input=done.stdout
        ).stdout.replace("&quot;", '"').replace("&#45;", "-")
    assert not list(Path.cwd().glob("t*-x")) and leftovers(handle.name) == []


def test_the_demo():
    done = run(ROOT / "examples/demo", env={"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"})
    assert done.stdout.count("received 1000 of 1000, 0 duplicates") == 3
    assert "8 replies expected, 8 received" in done.stdout and "Black hole: bru forwards to fra" in done.stdout
    assert len(re.findall(r"^Lossy link: .*fra to vie", done.stdout, re.MULTILINE)) == 2
    assert leftovers("demo") == []
