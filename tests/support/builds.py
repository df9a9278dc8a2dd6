"""Other builds of bierctl than the one under test: an install, a source tree, or a revision from git."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from tests.support.net import ROOT, Node, run

RELEASE = "e0bf55f"  # the revision that a router must work beside, and take over from


class Build(NamedTuple):
    argv: tuple[str, ...] = (sys.executable, "-P", "-m", "bierctl")
    source: Path | str = ROOT

    @classmethod
    def named(cls, name, scratch):
        """`name` is a bierctl executable, a source tree or a revision. Raises LookupError if it is none of them."""
        if Path(name).is_file():
            return cls((str(Path(name).absolute()),), "")
        source = Path(name).absolute()
        if not (source / "bierctl").is_dir():
            archive = subprocess.run(["git", "-C", ROOT, "archive", name, "bierctl", "bpf"], capture_output=True)
            if archive.returncode:
                raise LookupError(f"{name} is no executable, no source tree and no revision of this clone")
            source = Path(scratch, "revision-" + name.replace("/", "-"))
            source.mkdir(parents=True, exist_ok=True)
            subprocess.run(["tar", "-xC", source], input=archive.stdout, check=True)
        return cls(source=source)

    def run(self, node: Node | None, *arguments, env=None):
        environment = {"PYTHONPATH": str(self.source)} | (env or {})
        return (node.run if node else run)(*self.argv, *arguments, env=environment)


def released(scratch):
    """For a test, which is skipped where the project came without its history."""
    import pytest  # the benchmark runs without it

    try:
        return Build.named(RELEASE, scratch)
    except LookupError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
