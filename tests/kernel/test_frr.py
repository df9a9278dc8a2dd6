"""Routes from a real OSPF daemon."""

import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from subprocess import DEVNULL

from tests.support.net import eventually, lab

DOMAIN = """
lab = { links = [["a", "b"], ["b", "d"], ["a", "c"], ["c", "d"]] }
[routers]
a = { prefix = "192.0.2.1", bfr-id = 1 }
b = { prefix = "192.0.2.2" }
c = { prefix = "192.0.2.3" }
d = { prefix = "192.0.2.4", bfr-id = 4 }
"""
PORT = """\
interface {}
 ip ospf area 0
 ip ospf network point-to-point
 ip ospf hello-interval 1
 ip ospf dead-interval 4
"""
OSPF = """\
interface lo
 ip ospf area 0
router ospf
 timers throttle spf 0 50 200
 timers throttle lsa all 0
 timers lsa min-arrival 0
"""


def start_frr(stack, node):
    directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="frr-")))
    shutil.chown(directory, "frr", "frr")
    (directory / "zebra.conf").write_text("")
    (directory / "ospfd.conf").write_text("".join(map(PORT.format, node.ports())) + OSPF)
    for daemon in ("zebra", "ospfd"):
        files = ["-f", directory / f"{daemon}.conf", "-i", directory / f"{daemon}.pid", "-z", directory / "zserv"]
        argv = [f"/usr/lib/frr/{daemon}", *files, "--vty_socket", directory, "-P", "0"]
        stack.enter_context(node.background(*argv, stdout=DEVNULL, stderr=DEVNULL))
        eventually((directory / "zserv").exists)


def test_the_bift_follows_ospf_around_a_cut_link():
    with lab(DOMAIN, "--no-routes") as routers, ExitStack() as stack:
        a = routers["a"]
        assert a.next_hops(4) == []
        for node in routers.values():
            start_frr(stack, node)

        def every_entropy_works():
            return all(a.ask("ping", count=1, entropy=entropy, timeout=0.3)["ok"] for entropy in range(8))

        eventually(lambda: a.next_hops(4) == ["b", "c"] and every_entropy_works(), 60)
        assert "proto ospf" in a.ip("route show 192.0.2.4")
        routers["b"].ip("link set to-d down")  # not a's own link: only OSPF can tell it
        eventually(lambda: a.next_hops(4) == ["c"] and every_entropy_works(), 60)
        assert [hop["router"] for hop in a.json("trace")["hops"]] == ["c", "d"]
