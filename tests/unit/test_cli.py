"""The command line, where it needs no kernel."""

import json
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from bierctl import __version__
from bierctl.cli.trace import as_dot, as_text
from tests.support.net import BIERCTL, ROOT, run
from tests.support.sim import Sim

COMMANDS = [
    "attach",
    "detach",
    "agent",
    "reload",
    "check",
    "status",
    "show",
    "ping",
    "trace",
    "monitor",
    "decode",
    "doctor",
]


def test_version():
    assert run(*BIERCTL, "--version").stdout == f"bierctl {__version__}\n"


@pytest.mark.parametrize(
    "command", ["", *COMMANDS, "lab", "lab up", "lab down", "lab exec", "lab page", "lab fault", "lab heal"]
)
def test_help_has_an_example(command):
    assert f"bierctl {command}" in run(*BIERCTL, *command.split(), "--help").stdout.partition("Example")[2]


@pytest.mark.parametrize("words", ["pong", "ping -c 0", "ping --draft 2", "show", "attach", "trace --dot --json"])
def test_wrong_use(words):
    done = run(*BIERCTL, *words.split(), status=2)
    assert done.stdout == "" and "Error: " in done.stderr


@pytest.mark.parametrize(("word", "meant"), [("pnig", "ping"), ("traceroute", "trace")])
def test_a_mistyped_command(word, meant):
    assert f"did you mean '{meant}'?" in run(*BIERCTL, word, status=2).stderr


@pytest.mark.parametrize(
    "file", [*ROOT.glob("examples/*.toml"), ROOT / "deploy/domain.toml"], ids=lambda path: path.name
)
def test_the_shipped_domain_files_are_valid(file):
    assert "is valid" in run(*BIERCTL, "check", file).stdout


def test_where_the_domain_file_comes_from(tmp_path):
    for name in ("flag", "variable"):
        (tmp_path / name).write_text(f'routers.{name}.prefix = "192.0.2.1"')

    def routers(*words):
        done = run(*BIERCTL, *words, "--json", env={"BIERCTL_CONFIG": str(tmp_path / "variable")}, cwd=tmp_path)
        return list(json.loads(done.stdout)["domain"]["routers"])

    assert routers("check") == ["variable"]
    assert (
        routers("check", "flag")
        == routers("--config", "flag", "check")
        == routers("check", "--config", "flag")
        == ["flag"]
    )


def test_a_wrong_file_gives_every_error_and_status_2(tmp_path):
    (tmp_path / "d.toml").write_text('[routers.a]\nprefx = "192.0.2.1"\nbfr-id = 0')
    done = run(*BIERCTL, "check", "d.toml", "--json", status=2, cwd=tmp_path)
    assert done.stdout == ""
    assert done.stderr.splitlines() == [
        "bierctl: d.toml: routers.a.prefx: unknown key; did you mean 'prefix'?",
        "bierctl: d.toml: routers.a.prefix: is required",
        "bierctl: d.toml: routers.a.bfr-id: must be 1 to 65535, not 0",
    ]


def test_ping_imports_nothing_heavy():
    code = "import sys, bierctl.cli.main, bierctl.cli.ping; print(*sys.modules)"
    assert {"asyncio", "bcc", "pyroute2", "prometheus_client", "tomllib"}.isdisjoint(
        run(sys.executable, "-c", code).stdout.split()
    )


def broken_trace():
    sim = Sim("a-t t-b b-c t-d", {"a": 1, "b": 2, "c": 3, "d": 4})
    sim.reroute("b", "c")
    return sim.trace()


def test_trace_draws_the_tree():
    assert list(as_text(broken_trace())) == [
        "BIER TRACE to 3 BFERs from a: sub-domain 0, entropy 0",
        "TTL  ROUTER   BFR-IDS  RTT ms  PATH MTU",
        "     a        2-4",
        "  1  └─ t     2-4       2.000      1500",
        "  2     ├─ b  2-3       3.000      1500  BFER",
        "  2     └─ d  4         3.000      1500  BFER",
        "",
        "Reached 2 of 3 BFERs; not reached: c.",
        "Missing route: b has no route to c.",
    ]


def test_an_ecmp_trace_says_what_its_summary_is_of():
    sim = Sim("a-b a-c b-d c-d", {"a": 1, "d": 2})
    sim.start()
    sim.cut("a", sim.path("d", 0)[1])
    assert list(as_text(sim.trace(ecmp=True)))[-3:-1] == [
        "Reached 0 of 1 BFER with entropy 0; not reached: d.",
        "Equal-cost paths that work: 1 of 2.",
    ]


def test_names_stay_text_in_dot():
    name = 'b"]; x -> y [label="\\N&lt;<b>\\'
    result = json.loads(json.dumps(broken_trace()).replace('"b"', json.dumps(name)))
    svg = subprocess.run(
        ["dot", "-Tsvg"], input="\n".join(as_dot(result)), capture_output=True, text=True, check=True
    ).stdout
    texts = [each.text for each in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")]
    assert name in texts
    assert (svg.count('class="node"'), svg.count('class="edge"')) == (4, 3)
