"""The only code that imports BCC. compiler.py runs it as a process, which takes LLVM's memory with it.

It reads one JSON request on standard input, compiles the programs, and prints their instructions.
It imports nothing of bierctl's.
"""

import importlib.util
import json
import os
import sys
from typing import Any, NoReturn

DEBIAN_PACKAGES = "/usr/lib/python3/dist-packages"
EXPLAINED = 3  # the exit status that says: my last line is a message for the user


def _explain(message: str) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(EXPLAINED)


def import_bcc(system_packages: str) -> Any:
    sys.path.append(system_packages)  # the bindings are pure ctypes, so they serve any Python 3
    spec = importlib.util.find_spec("bcc")
    if spec is None:
        _explain("BCC is not installed; run: apt install python3-bpfcc")
    places = list(spec.submodule_search_locations or [])
    if not any(os.path.exists(os.path.join(place, "libbcc.py")) for place in places):
        _explain(
            f"the Python package 'bcc' at {places[0] if places else spec.origin} is not the BPF compiler, and hides "
            "it; run: pip uninstall bcc && apt install python3-bpfcc"
        )
    try:
        import bcc
    except (ImportError, OSError, AttributeError) as error:
        _explain(f"BCC is installed but does not load ({error}); run: apt install --reinstall python3-bpfcc libbpfcc")
    return bcc


def main() -> None:
    os.nice(5)  # the agent's timers come first
    request = json.load(sys.stdin)
    bcc = import_bcc(os.environ.get("BIERCTL_BCC_PATH", DEBIAN_PACKAGES))
    if "programs" not in request:
        print(bcc.__version__)
        return
    module = bcc.BPF(text=request["source"].encode(), cflags=request["flags"])
    print(json.dumps({name: module.dump_func(name).hex() for name in request["programs"]}), flush=True)
    os._exit(0)  # tearing LLVM down takes time and frees nothing that outlives us


if __name__ == "__main__":
    main()
