"""Routers that a source other than the file tells of. Here the source is the test, by way of a part of its own."""

import sys

import pytest

from tests.kernel.test_following import arrives, follows
from tests.kernel.test_ingress import multicast
from tests.support.frames import bier, udp_packet
from tests.support.net import changes, eventually
from tests.support.rig import Rig

DOMAIN = """
routers.us = { prefix = "192.0.2.2", bfr-id = 2, edge = ["lan"] }
flows.tv = { group = "232.1.1.1", from = "us", to = [3] }
ospf = {}
"""
AGENT = """
from ipaddress import ip_address
from bierctl.agent import agent, control, parts
from bierctl.cli.main import main
from bierctl.domain.model import Router

class Teller(parts.Part):
    def commands(self):
        return {"tell": control.Command(self.tell)}

    async def tell(self, request, client):
        prefix, said = ip_address(request["prefix"]), request["said"]
        if said:
            name, bfr_id, base, addresses = said
            said = Router(name, prefix, {0: bfr_id}, tuple(map(ip_address, addresses)), {0: base}, edge=("lan",))
        self.core.learn("test", {prefix: said})
        return {}

agent._PARTS = (Teller,)
main()
"""


@pytest.fixture(scope="module")
def rig():
    with (
        Rig(DOMAIN, ["in", "pa"], ["lan"]) as rig,
        rig.router.background(sys.executable, "-c", AGENT, "agent", "in", "pa"),
    ):
        rig.route(pa="192.0.2.3 192.0.2.4 192.0.2.5")
        eventually(lambda: rig.router.bierctl("status", status=None).returncode == 0, 60)
        yield rig


def tell(rig, last, *said):
    rig.router.ask("tell", prefix=f"192.0.2.{last}", said=said or None)


def test_routers_come_change_and_go(rig):
    tell(rig, 4, "behind", 4, 4000, [])
    eventually(lambda: "10.0.2.2 on pa advertises no BIER" in str(rig.router.ask("status")["warnings"]))
    rig.expect("in", rig.inbound("in", bier(16000, [4])), [], no_route=1)
    tell(rig, 3, "next", 3, 2000, ["10.0.2.2"])
    arrives(rig, 4, "pa", 2000)
    tell(rig, 3, "renamed", 3, 2500, ["10.0.2.2"])
    arrives(rig, 4, "pa", 2500)
    tell(rig, 4, "behind", 9, 4000, [])
    follows(rig, 9, "renamed")
    follows(rig, 4)
    rig.router.ask("reload")
    arrives(rig, 9, "pa", 2500)
    tell(rig, 4)
    follows(rig, 9)
    rig.expect("in", rig.inbound("in", bier(16000, [9])), [], no_route=1)


def test_a_router_in_a_new_set_has_the_program_compiled_again(rig):
    tell(rig, 3, "next", 3, 2000, ["10.0.2.2"])
    tell(rig, 5, "far", 600, 5000, [])
    follows(rig, 600, "next")
    rig.await_neighbors()
    rig.expect("in", rig.inbound("in", bier(16002, [88])), [("pa", rig.outbound("pa", bier(2002, [88], ttl=63)))])
    rig.router.ip("route del 192.0.2.5")
    follows(rig, 600)


def test_what_a_learned_router_delivers_to_our_edge_link_is_not_imposed_again(rig):
    frame = multicast(udp_packet("203.0.113.9", "232.1.1.1"), rig.peer_mac("lan"))

    def counted():
        before = rig.router.counters()
        rig.taps["lan"].send(frame)
        return eventually(lambda: changes(before, rig.router.counters()).keys() & fates)

    fates = {"imposed", "drops.already_decapsulated"}
    for addresses, fate in (([], "imposed"), (["10.0.3.2"], "drops.already_decapsulated"), ([], "imposed")):
        tell(rig, 3, "next", 3, 2000, ["10.0.2.2", *addresses])
        follows(rig, 3, "next")
        eventually(lambda fate=fate: counted() == {fate})
