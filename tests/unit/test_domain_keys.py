"""The domain file's keys for tunnels, relays, port modes, measurement, OSPF and the lab."""

import pytest
import tomli_w

from bierctl.domain.dump import dump_domain
from bierctl.domain.load import parse_domain
from bierctl.domain.model import TunnelSettings
from bierctl.domain.ospf import OspfSettings
from bierctl.errors import BierctlError

ROUTERS = """
[routers]
a = { prefix = "192.0.2.1", bfr-id = 1 }
b = { prefix = "192.0.2.2", bfr-id = 2 }
"""
FULL = """
[tunnels]
mode = "auto"
port = 7000

[ospf]
scope = "area"
hold = 0

[routers.worker]
prefix = "192.0.2.1"
bfr-id = 1
relay = ["HUB1", "hub2"]
modes = { eth2 = "tc", "eth0.5" = "Native" }

[routers.hub1]
prefix = "192.0.2.2"
relay = "hub2"

[routers.hub2]
prefix = "192.0.2.3"
bfr-id = 3
oam = false

[flows.tv1]
group = "232.1.1.1"
from = "worker"
to = ["hub2"]
measure = true
ip-ttl = "decrement"

[oam]
admin-down-grace = 0

[lab]
links = [["worker", "ISP"], ["isp", "hub1", "hub2"]]
ip-routers = ["isp"]
igp = "ospf"
"""
ALONE = """
[routers.ams]
prefix = "192.0.2.1"
bfr-id = 1
[ospf]
"""


def parse(text):
    return parse_domain(text.encode(), "d.toml")


def relayed(*relays):
    lines = (f'r{n} = {{ prefix = "192.0.2.{n}", relay = {relay} }}' for n, relay in enumerate(relays, 1))
    return '[tunnels]\nmode = "always"\n[routers]\n' + "\n".join(lines)


@pytest.mark.parametrize("dumped", [False, True])
def test_what_the_keys_mean(dumped):
    domain = parse(tomli_w.dumps(dump_domain(parse(FULL))) if dumped else FULL)
    assert (domain.tunnels, domain.ospf) == (TunnelSettings("auto", 7000), OspfSettings("area", 0))
    assert [(each.relays, each.oam, each.modes) for each in domain.routers.values()] == [
        (("hub1", "hub2"), True, {"eth2": "tc", "eth0.5": "native"}),
        (("hub2",), True, {}),
        ((), False, {}),
    ]
    flow = domain.flows["tv1"]
    assert (flow.bfers, flow.measure, flow.decrements_ip_ttl, domain.oam.admin_down_grace) == ((3,), True, True, 0)
    assert domain.lab_links == (("worker", "isp"), ("isp", "hub1", "hub2"))
    assert (domain.lab_ip_routers, domain.lab_igp, domain.warnings) == (("isp",), "ospf", ())


def test_a_file_without_them_is_dumped_without_them():
    tables = dump_domain(parse(ROUTERS + '[flows.f]\ngroup = "232.1.1.1"\nfrom = "a"\nto = "b"'))
    assert list(tables) == ["version", "sub-domains", "routers", "flows", "oam", "agent"]
    assert list(tables["routers"]["a"]) == ["prefix", "bfr-id"]
    assert not {"measure", "ip-ttl", "admin-down-grace"} & {*tables["flows"]["f"], *tables["oam"]}


def test_an_empty_ospf_table_turns_it_on():
    assert parse(ALONE).ospf == OspfSettings("as", 30)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (relayed('"r2"', '"r3"', '"r1"'), "routers: relays form a circle: r1 -> r2 -> r3 -> r1"),
        (relayed("[]", '["r1", "r2"]'), "routers: relays form a circle: r2 -> r2"),
        (relayed('"r22"', "[]"), "routers.r1.relay: unknown router 'r22'; did you mean 'r2'?"),
        (relayed('"r2"', "[]").replace("always", "off"), "routers.r1.relay: a relay is reached by a tunnel; add"),
        (relayed('"r2"', "[]").replace("192.0.2.2", "2001:db8::2"), "no tunnel can join 192.0.2.1 and 2001:db8::2"),
        (relayed([f"r{n}" for n in range(2, 11)], *["[]"] * 9), "routers.r1.relay: there are 9, and the limit is 8"),
        (ROUTERS + '[tunnels]\nmode = "auto"\n[[sub-domains]]\nencapsulation = "ethernet"', "carry only MPLS"),
        (ROUTERS + '[tunnels]\nmode = "on"', "tunnels.mode: must be 'off' or 'auto' or 'always', not 'on'"),
        (ROUTERS + 'c = { prefix = "192.0.2.3", oam = 0 }', "routers.c.oam: must be true or false, not 0"),
        (ROUTERS + 'c = { prefix = "192.0.2.3", modes = "tc" }', "routers.c.modes: must give each port its mode"),
        (ROUTERS + 'c = { prefix = "192.0.2.3", modes = { e = "xdp" } }', "'generic' or 'tc', not 'xdp'"),
        (ROUTERS + 'c = { prefix = "192.0.2.3", modes = { e.5 = "tc" } }', "a name with a dot goes in quotes"),
        (ROUTERS + '[lab]\nip-routers = ["A"]', "lab.ip-routers: 'A' has a [routers] table"),
        (ROUTERS + '[lab]\nlinks = [["a", "isp"]]', "lab.links: unknown router 'isp'"),
        (ROUTERS + '[lab]\nigp = "isis"', "lab.igp: must be 'static' or 'ospf'"),
        (ALONE + "hold = -1", "ospf.hold: must be 0 to 86400"),
        (ALONE + '[monitors.m]\nfrom = "ams"\nto = "20-10"', "monitors.m.to: the range 20-10 runs backwards"),
        (ALONE + '[monitors.m]\nfrom = "ams"\nto = "70000"', "monitors.m.to: '70000' holds no BFR-id"),
        (ALONE + '[monitors.m]\nfrom = "ams"\nto = [0]', "monitors.m.to: must be 1 to 65535"),
    ],
)
def test_a_mistake_is_named(text, complaint):
    with pytest.raises(BierctlError) as caught:
        parse(text)
    (line,) = str(caught.value).splitlines()
    assert complaint in line


@pytest.mark.parametrize(
    ("more", "warning"),
    [
        ('[[sub-domains]]\n[[sub-domains]]\nid = 5\nencapsulation = "ethernet"', "sub-domain 5 is not MPLS"),
        ('c = { prefix = "2001:db8::3" }', "a tunnel joins only two of the same version"),
    ],
)
def test_what_tunnels_cannot_carry_draws_a_warning(more, warning):
    (line,) = parse(ROUTERS + more + '\n[tunnels]\nmode = "auto"').warnings
    assert warning in line


def test_with_ospf_the_file_may_name_routers_that_it_lacks():
    domain = parse(
        ALONE
        + """
        [flows]
        out = { group = "232.1.1.1", from = "ams", to = [2, "10-20", "Fra", 1] }
        in = { group = "232.1.1.2", from = "Lon", to = "all" }
        [monitors.in]
        flow = "in"
        [oam]
        allow-from = ["AMS", "Lon"]
        """
    )
    assert (list(domain.flows), domain.monitors, domain.flows["out"].bfers) == (["out"], {}, (1,))
    assert domain.oam.allow_from == {"ams", "lon"}
    tables = dump_domain(domain)
    assert [(flow["from"], flow["to"]) for flow in tables["flows"].values()] == [
        ("ams", [2, "10-20", "Fra", 1]),
        ("lon", ["all"]),
    ]
    assert tables["monitors"]["in"]["flow"] == "in"
