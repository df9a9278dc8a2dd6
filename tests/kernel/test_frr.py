"""Routes from a real OSPF daemon."""

import shutil

from bierctl.lab import frr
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


def start_frr(node, home):
    """`lab down` ends the daemons whose homes are in its directory."""
    home.mkdir()
    shutil.chown(home, "frr", "frr")
    for daemon, text in (("zebra", ""), ("ospfd", "".join(map(PORT.format, node.ports())) + OSPF)):
        (home / f"{daemon}.conf").write_text(text)
        frr.start_daemon(node.name, home, daemon)


def test_the_bift_follows_ospf_around_a_cut_link():
    with lab(DOMAIN, "--no-routes") as routers:
        a = routers["a"]
        assert a.next_hops(4) == []
        for name, node in routers.items():
            start_frr(node, routers.config.with_name(f"frr-{name}"))

        def every_entropy_works():
            return all(a.ask("ping", count=1, entropy=entropy, timeout=0.3)["ok"] for entropy in range(8))

        eventually(lambda: a.next_hops(4) == ["b", "c"] and every_entropy_works(), 60)
        assert "proto ospf" in a.ip("route show 192.0.2.4")
        routers["b"].ip("link set to-d down")  # not a's own link: only OSPF can tell it
        eventually(lambda: a.next_hops(4) == ["c"] and every_entropy_works(), 60)
        assert [hop["router"] for hop in a.json("trace")["hops"]] == ["c", "d"]
