"""Who may do what, and that a bad client troubles nobody else."""

import json
import socket
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from bierctl import runtime
from bierctl.errors import BierctlError
from tests.support.net import BIERCTL, eventually
from tests.support.rig import Rig

GID = 54321
# The checkout may be unreadable to others, so the command is imported before the user changes.
AS_USER = """
import os, pkgutil, sys, importlib, locale, shutil, difflib, gettext, textwrap, bierctl
for module in pkgutil.walk_packages(bierctl.__path__, "bierctl."):
    module.name.endswith("__main__") or importlib.import_module(module.name)
os.setgroups(eval(sys.argv.pop(1))); os.setgid(65534); os.setuid(65534)
bierctl.cli.main.main()
"""


@pytest.fixture(scope="module")
def rig():
    with Rig('routers.us = { prefix = "192.0.2.2", bfr-id = 2 }', ["in"]) as rig:
        # The group exists only in the agent's own view of /etc/group.
        (rig.directory / "group").write_text(f"bierctl:x:{GID}:\n")
        script = 'mount --bind "$0" /etc/group && exec "$@"'
        rig.router.run("unshare", "--mount", "sh", "-c", script, rig.directory / "group", *BIERCTL, "attach", "in")
        with rig.router.entered():
            rig.socket_path = runtime.path("agent.sock")
        yield rig


def as_user(rig, groups, words, status):
    return rig.router.run(sys.executable, "-c", AS_USER, groups, *words.split(), status=status)


@pytest.mark.parametrize("words", ["ping us -c1", "trace us", "status", "show counters", "monitor"])
def test_the_group_may_look(rig, words):
    assert as_user(rig, [GID], words, 0).stdout


@pytest.mark.parametrize("words", ["reload", "attach in", "detach", "agent", "lab up"])
def test_only_root_may_change(rig, words):
    done = as_user(rig, [GID], words, 2)
    assert done.stderr.endswith("needs root; run it again with sudo\n") and done.stderr.count("\n") == 1


def test_the_agent_itself_refuses_changes(rig):
    ask = "bierctl.cli.main.bierctl.main = lambda **_: bierctl.cli.client.ask(sys.argv[1], ports=['in'])\n"
    for command in ("attach", "detach"):
        code = AS_USER.replace("bierctl.cli.main.main()", ask + "bierctl.cli.main.main()")
        assert "needs root" in rig.router.run(sys.executable, "-c", code, [GID], command, status=2).stderr
    assert list(rig.router.ports()) == ["in"]


def test_others_may_only_check_and_decode(rig):
    assert "only root and the group bierctl" in as_user(rig, [], "status", 2).stderr
    assert "only root may ping faster" in as_user(rig, [GID], "ping us -i0", 2).stderr
    assert "is valid" in as_user(rig, [], "check", 0).stdout
    assert "not a pcap" in as_user(rig, [], f"decode {rig.config}", 2).stderr


def connect(rig, kind):
    sock = rig.router.socket(socket.AF_UNIX if kind == "control" else socket.AF_INET)
    sock.settimeout(20)
    sock.connect(rig.socket_path if kind == "control" else ("127.0.0.1", 9811))
    return sock


GARBAGE = [b"\xff\x00\n", b"[]\n", b"7\n", b'{"command": {}}\n', b'{"command": "nothing"}\n', b"[" * 100000 + b"\n"]
GARBAGE += [
    json.dumps({"command": "ping", "targets": ["us"], key: value}).encode() + b"\n"
    for key, value in [
        ("count", -1),
        ("interval", float("nan")),
        ("targets", "us"),
        ("ttl", 999),
        ("draft", 2),
        ("flow", []),
    ]
]


@pytest.mark.parametrize("request_", GARBAGE, ids=range(len(GARBAGE)))
def test_garbage_on_the_control_socket_gets_an_error(rig, request_):
    with connect(rig, "control") as sock:
        sock.sendall(request_)
        assert "bug" not in json.loads(sock.makefile().readline())["error"]


@pytest.mark.parametrize(
    ("request_", "status"), [(b"\xff\x00", 400), (b"GET //[ HTTP/1.1", 400), (b"PUT /metrics HTTP/1.1", 405)]
)
def test_garbage_on_http_gets_an_error(rig, request_, status):
    with connect(rig, "http") as sock:
        sock.sendall(request_ + b"\r\n\r\n")
        assert sock.recv(12) == b"HTTP/1.1 %d" % status


def test_stalled_clients_affect_nobody(rig):
    with ExitStack() as stack:
        for kind in ("control", "http"):
            for _ in range(200):
                stack.enter_context(connect(rig, kind)).sendall(b"GET /met")
        deaf = stack.enter_context(connect(rig, "control"))
        deaf.sendall(b'{"command": "ping", "targets": ["us"], "interval": 0.001}\n')
        start = rig.router.counters()["punts"]["for_us"]
        eventually(lambda: rig.router.counters()["punts"]["for_us"] > start + 2000, 60)  # more than its socket holds
        assert rig.router.http("/metrics")[0] == 200
        assert rig.router.ask("ping", targets=["us"], count=5, interval=0.05)["ok"]
    with open(rig.router.ask("status")["agent"]["log"]) as log:
        assert "Traceback" not in log.read()


def test_an_answer_longer_than_the_socket_takes_at_once(rig):
    with pytest.raises(BierctlError, match="x' is not a core port"):
        rig.router.ask("detach", ports=["x" * 900_000])
    assert "Traceback" not in Path(rig.router.ask("status")["agent"]["log"]).read_text()
