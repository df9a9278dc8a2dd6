"""Installed away from the checkout, bierctl finds its BPF sources and the system's BCC."""

import shutil
import sys

import pytest

from tests.support.net import ROOT, run, unique


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a git repository of its own."""
    path = tmp_path_factory.mktemp("source") / "bierctl"
    shutil.copytree(ROOT, path, ignore=shutil.ignore_patterns(".git", ".venv", "build", ".*_cache", "__pycache__"))
    for words in ("init", "add .", "-c user.name=test -c user.email=test@example.com commit -m test"):
        run("git", *words.split(), cwd=path)
    return path


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_plain_venv_runs_the_lab_and_a_ping(repository, tmp_path, source):
    requirement = f"git+file://{repository}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, repository)  # the wheel is built from the sdist
        (requirement,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(tmp_path / "venv/bin/pip", "install", requirement)

    def bierctl(*words):
        return run(tmp_path / "venv/bin/bierctl", "lab", *words, cwd="/", env={"BIERCTL_LAB": name}).stdout

    name = unique("installed")
    try:
        bierctl("up")
        assert "4 replies expected, 4 received" in bierctl("exec", "ams", "--", "bierctl", "ping", "-c1")
        assert bierctl("exec", "ams", "--", "which", "bierctl").startswith(str(tmp_path))
    finally:
        bierctl("down")
