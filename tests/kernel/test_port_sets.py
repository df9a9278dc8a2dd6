"""The cache of devmaps, when packets ask for more sets of ports than it holds."""

import sys
from itertools import combinations
from subprocess import DEVNULL

from tests.support.frames import bier
from tests.support.net import eventually
from tests.support.polls import devmap_ids
from tests.support.rig import Rig

ROOM = 8
PORTS = {bit: f"p{bit}" for bit in range(1, 8)}
DOMAIN = '[routers]\nus = { prefix = "192.0.2.200" }\n' + "".join(
    f'r{bit} = {{ prefix = "192.0.2.{bit}", bfr-id = {bit}, addresses = ["10.0.{bit}.2"] }}\n' for bit in PORTS
)
# The real agent, with a cache that a few packets fill, and that makes room more often.
AGENT = f"""
from bierctl.kernel import maps
assert maps.MAX_PORT_SETS
maps.MAX_PORT_SETS = {ROOM}
from bierctl.kernel import port_sets
assert port_sets._SECONDS_BETWEEN_EVICTIONS
port_sets._SECONDS_BETWEEN_EVICTIONS = 0.2
from bierctl.cli.main import main
main()
"""


def test_the_oldest_sets_of_ports_make_room_and_no_copy_is_lost():
    with Rig(DOMAIN, PORTS.values(), prefix="192.0.2.200") as rig:
        rig.route(**{port: f"192.0.2.{bit}" for bit, port in PORTS.items()})

        def goes_by_xdp(bits):
            copies = [(PORTS[bit], rig.outbound(PORTS[bit], bier(16000, [bit], ttl=63))) for bit in bits]
            return "forwarded_by.xdp" in rig.expect("p1", rig.inbound("p1", bier(16000, bits)), copies)

        with rig.router.background(sys.executable, "-c", AGENT, "agent", *rig.core, stderr=DEVNULL):
            eventually(lambda: rig.router.bierctl("status", status=None).returncode == 0)
            rig.attach()
            pairs = list(combinations(PORTS, 2))[: ROOM + 4]
            for pair in pairs:
                assert not goes_by_xdp(pair)
                eventually(lambda pair=pair: goes_by_xdp(pair))
            assert len(devmap_ids(rig, "p1")) <= ROOM + 1
            assert all(map(goes_by_xdp, pairs[-4:]))
            assert not goes_by_xdp(pairs[0])
            eventually(lambda: goes_by_xdp(pairs[0]))
