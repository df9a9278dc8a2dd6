"""Runs atheris on one parser of tests/support/parsers.py, or on each in turn. Findings go to build/fuzz."""

import subprocess
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["bierctl"]):
    from tests.support.parsers import PARSERS


def fuzz(name: str, seconds: str) -> None:
    parser, seeds = PARSERS[name]
    corpus = Path("build/fuzz", name)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-timeout=10", "-max_len=4096", f"-artifact_prefix={corpus}-"]
    atheris.Setup([sys.argv[0], str(corpus), *options, "-verbosity=0", "-print_final_stats=1"], parser)
    atheris.Fuzz()


if __name__ == "__main__":
    seconds, *names = sys.argv[1:]
    if len(names) == 1:
        fuzz(names[0], seconds)
    failed = []
    for name in names or PARSERS:
        print(f"Fuzzing {name} for {seconds} s", flush=True)
        if subprocess.run([sys.executable, "-m", "fuzz.run", seconds, name]).returncode:
            failed.append(name)
    sys.exit(f"Findings in: {', '.join(failed)}" if failed else 0)
