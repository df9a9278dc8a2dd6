"""Policy rules, default routes, backup routes and path MTUs."""

import os
import re
import signal
import socket
from ipaddress import ip_address
from itertools import count
from subprocess import PIPE

import pytest

from bierctl.kernel.path_mtus import PathMtus
from tests.kernel.test_following import arrives, follows
from tests.support.frames import bier, echo, set_tlv
from tests.support.net import BIERCTL, drain, eventually
from tests.support.parsers_netlink import too_big
from tests.support.polls import devmap_ids
from tests.support.rig import Rig

DOMAIN = """
[routers]
us = { prefix = "192.0.2.2", bfr-id = 2, edge = ["lan"] }
a = { prefix = "192.0.2.3", bfr-id = 3, addresses = ["10.0.2.2", "fd00:2::2"], label-base = 2000 }
b = { prefix = "192.0.2.4", bfr-id = 4, addresses = ["10.0.3.2", "fd00:3::2"], label-base = 3000 }
x = { prefix = "198.51.100.77", bfr-id = 5 }
y = { prefix = "2001:db8::77", bfr-id = 6 }
[flows]
four = { group = "232.1.1.1", from = "us", to = "a" }
"""


@pytest.fixture(scope="module")
def attached():
    with Rig(DOMAIN, ["in", "pa", "pb"], ["lan"]) as rig:
        rig.router.run("sysctl", "-w", "net.ipv6.conf.pa.keep_addr_on_down=1")
        rig.peers.run("sysctl", "-w", "net.ipv6.conf.pa.keep_addr_on_down=1")
        yield rig.attach()


@pytest.fixture
def rig(attached):
    for node in (attached.peers, attached.router):
        node.ip("link set pa up")
    attached.taps["pa"].getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
    for version in ("-4", "-6"):
        attached.router.run("ip", version, "route", "flush", "proto", "boot")
    attached.route(pa="192.0.2.3", pb="192.0.2.4")
    for bfr_id in (5, 6):
        follows(attached, bfr_id)
    arrives(attached, 3, "pa", 2000)
    return attached


def warnings(rig):
    return "\n".join(rig.router.ask("status")["warnings"])


def test_a_rule_for_our_prefix_steers_copies_and_replies(rig):
    listener = rig.udp_listener("198.51.100.77")
    rig.router.ip("route add 198.51.100.77 via 10.0.3.2 table 10", "rule add from 192.0.2.2 lookup 10")
    try:
        arrives(rig, 5, "pb", 3000)
        rig.taps["in"].send(rig.inbound("in", bier(16000, [2], proto=5, bfir=5) + echo(set_tlv(1, [2]))))
        assert listener.recvfrom(2000)[1] == ("192.0.2.2", 8011)
    finally:
        rig.router.ip("rule del from 192.0.2.2 lookup 10", "route flush table 10")
    follows(rig, 5)


def test_routes_are_found_while_our_prefix_is_on_no_interface(rig):
    rig.router.ip("address del 192.0.2.2/32 dev lo", "route add 198.51.100.77 via 10.0.3.2")
    try:
        arrives(rig, 5, "pb", 3000)
    finally:
        rig.router.ip("address add 192.0.2.2/32 dev lo")


def test_an_ecmp_member_whose_address_comes_back(rig):
    rig.router.ip("route add 198.51.100.77 nexthop via 10.0.2.2 nexthop via 10.0.3.2")
    follows(rig, 5, "a", "b")
    rig.router.ip("address del 10.0.2.1/24 dev pa")
    follows(rig, 5, "b")
    rig.router.ip("address add 10.0.2.1/24 dev pa")
    follows(rig, 5, "a", "b")


def test_bfers_on_a_default_route(rig):
    def shown():
        gauge = rig.router.http("/metrics")[1].partition('\nbier_bfers_on_default_route{sub_domain="0"} ')[2]
        return rig.router.ask("status")["on_default_route"], float(gauge.split()[0])

    rig.router.ip("route add 198.51.100.77 via 10.0.2.2", "route add default via 10.0.2.2")
    follows(rig, 5, "a")
    assert shown() == ([], 0)
    rig.router.ip("route del 198.51.100.77")
    eventually(lambda: shown() == ([{"sub_domain": 0, "bfr_ids": [5], "names": ["x"]}], 1))
    assert "only a default route leads to x in sub-domain 0" in rig.router.bierctl("status").stdout


def test_an_edge_mtu_that_leaves_no_room_for_the_header(rig):
    assert "MTU 1500 of edge port lan leaves no room for the BIER header, so packets over 1456" in warnings(rig)
    rig.router.ip("link set lan mtu 1456")
    eventually(lambda: "edge port lan" not in warnings(rig))
    rig.router.ip("link set lan mtu 1500")


@pytest.mark.parametrize("end", ["peers", "router"])
@pytest.mark.parametrize(
    ("bfr_id", "best", "backup"),
    [
        (5, "198.51.100.77 via 10.0.2.2", "198.51.100.77 via 10.0.3.2 metric 9"),
        (5, "198.51.100.77 via 10.0.2.2", "198.51.0.0/16 via 10.0.3.2"),
        (6, "2001:db8::77 via fd00:2::2", "2001:db8::77 via fd00:3::2 metric 2000"),
        (6, "2001:db8::77 via fd00:2::2", "2001:db8::/32 via fd00:3::2"),
    ],
)
def test_the_next_best_route_takes_over_from_a_port_that_is_down(rig, end, bfr_id, best, backup):
    worse = ["route add 198.0.0.0/8 via 10.0.1.2", "route add 2000::/3 via fd00:1::2"]
    rig.router.ip(*worse, f"route add {best}", f"route add {backup}")
    arrives(rig, bfr_id, "pa", 2000)
    getattr(rig, end).ip("link set pa down")
    rig.taps["pa"].getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
    arrives(rig, bfr_id, "pb", 3000)
    if end == "peers":  # the kernel has kept the route
        rig.peers.ip("link set pa up")
        arrives(rig, bfr_id, "pa", 2000)


def test_a_black_hole_hides_the_routes_that_cover_it(rig):
    rig.router.ip("route add 198.51.100.77 via 10.0.2.2", "route add blackhole 198.51.100.0/24")
    rig.router.ip("route add 198.51.0.0/16 via 10.0.3.2")
    follows(rig, 5, "a")
    eventually(lambda: rig.router.ask("status")["repair_ready"])
    rig.peers.ip("link set pa down")
    follows(rig, 5)
    rig.router.ip("route del blackhole 198.51.100.0/24")
    follows(rig, 5, "b")


@pytest.mark.parametrize("second", ["nexthop via 10.0.3.2", ""], ids=["equal-cost", "backup"])
def test_a_repair_needs_nothing_of_the_worker_and_disturbs_nothing_else(rig, second):
    """The worker is held up in a reload from a pipe, so it can look nothing up."""
    rig.router.ip(f"route add 198.51.100.77 nexthop via 10.0.2.2 {second}", "route add 198.51.0.0/16 via 10.0.3.2")
    arrives(rig, 4, "pb", 3000)
    follows(rig, 5, *("ab" if second else "a"))
    eventually(lambda: rig.router.ask("status")["repair_ready"])
    os.mkfifo(pipe := rig.directory / f"pipe{len(second)}")
    sent, got = count(), {4: [], 5: []}

    def send_and_sort():
        """The ports that bit 5 came out of. Each call has the same entropies, so only a repair can move them."""
        numbers = [next(sent) for _ in range(8)]
        for number in numbers:
            rig.taps["in"].send(rig.inbound("in", bier(16000, [4, 5], entropy=number % 8) + number.to_bytes(4)))
        ports = []
        while not set(numbers) <= set(got[4]):  # bit 4 never takes the failing link, so none may be lost
            found = rig.collect(1)
            assert found
            for port, frame in found:
                for bit in (4, 5):
                    if frame[57] >> bit - 1 & 1:
                        got[bit].append(int.from_bytes(frame[58:62]))
                        ports += [port] * (bit == 5)
        return ports

    with rig.router.background(*BIERCTL, "reload", "--config", pipe, stdout=PIPE) as reload, pipe.open("w") as file:
        eventually(lambda: "pa" in send_and_sort())
        rig.taps.pop("pa").close()
        with rig.peers.background("ip", "link", "set", "pa", "down") as command:
            eventually(lambda: send_and_sort() == ["pb"] * 8 and command.poll() is not None)
        rig.taps["pa"] = rig.enter_context(rig.peers.tap("pa"))
        rig.taps["pa"].getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        first = got[4][-1] + 1
        eventually(lambda: send_and_sort() and set(range(first, first + 48)) <= set(got[5]))
        follows(rig, 5, "b")
        assert reload.poll() is None
        file.write(DOMAIN)
        file.close()
        assert reload.wait() == 0
    rig.router.ask("reload", config=str(rig.config))
    assert sorted(got[4]) == list(range(next(sent))) and len(set(got[5])) == len(got[5])


def test_a_resync_keeps_the_devmaps(rig):
    def resyncs():
        return re.search(r"\nbier_netlink_resyncs_total (.*)", rig.router.http("/metrics")[1])[1]

    arrives(rig, 4, "pb", 3000)
    eventually(lambda: rig.router.ask("status")["repair_ready"])  # which comes after the devmaps
    before, counted = devmap_ids(rig, "in"), resyncs()
    assert len(before) > 1
    pid = rig.router.signal_agent(signal.SIGSTOP)
    try:
        rig.router.ip(*(f"route add 172.16.{n >> 8}.{n & 255} via 10.0.2.2" for n in range(20000)))
    finally:
        os.kill(pid, signal.SIGCONT)
    eventually(lambda: resyncs() != counted and rig.router.ask("status")["repair_ready"])
    assert devmap_ids(rig, "in") == before


def send_too_big(rig, to, *quotes):
    kind = (socket.AF_INET6, socket.SOCK_RAW, 58) if ":" in to else (socket.AF_INET, socket.SOCK_RAW, 1)
    with rig.peers.socket(*kind) as icmp:
        for quoted in quotes:
            icmp.sendto(too_big(*quoted), (to, 0))


@pytest.mark.parametrize(
    ("ours", "theirs", "stranger", "outer"),
    [("192.0.2.2", "198.51.100.77", "192.0.2.99", 28), ("2001:db8::2", "2001:db8::77", "2001:db8::99", 48)],
)
def test_the_path_mtu_of_a_tunnel(ours, theirs, stranger, outer):
    domain = f"""
        tunnels.mode = "always"
        routers.us = {{ prefix = "{ours}", bfr-id = 2 }}
        routers.far = {{ prefix = "{theirs}", bfr-id = 3 }}
    """
    is_six = ":" in ours
    gateway, address = ("fd00:1::2", "fd00:1::1") if is_six else ("10.0.1.2", "10.0.1.1")
    with Rig(domain, ["p"], prefix=ours) as rig:
        rig.route(p=theirs)
        rig.peers.ip(f"route add {ours} via {address}")
        rig.router.ip(f"neigh add {gateway} lladdr {rig.peer_mac('p')} dev p")  # so that it makes no events
        rig.attach()

        def has(path_mtu):
            (row,) = rig.router.ask("show", what="neighbors")["neighbors"]
            assert (row["router"], row["tunnel"], row["address"]) == ("far", theirs, gateway)
            return (row["mtu"], rig.router.link("bier0")["mtu"]) == (path_mtu - outer, path_mtu - outer - 44)

        assert has(1500)
        assert f"tunnel to {theirs} via {gateway}" in rig.router.bierctl("show", "bift").stdout
        rig.router.ip(f"route replace {theirs} via {gateway} mtu 1480")
        eventually(lambda: has(1480))
        send_too_big(rig, ours, (ours, stranger, 1300), (ours, theirs, 1400), (ours, theirs, 1450))
        eventually(lambda: has(1400))

        # The agent also obeys the kernel, which may itself believe an error about another sender's packet.
        mtus, end = PathMtus(), ip_address(theirs)
        with rig.router.entered():
            mtus.track(ip_address(ours), {end}, None, 0)
        send_too_big(rig, ours, (stranger, theirs, 1300), (ours, theirs, 1350))
        eventually(mtus.read)
        assert mtus.known == {end: 1350}
        mtus.track(ip_address(ours), set(), None, 0)


def test_tunnels_outgrow_the_program_and_then_the_limit():
    workers = "".join(
        f'routers.w{n} = {{ prefix = "198.18.{n >> 8}.{n & 255}", bfr-id = {n} }}\n' for n in range(2, 302)
    )
    domain = f"""
        tunnels.mode = "always"
        routers.us = {{ prefix = "192.0.2.2", bfr-id = 1 }}
        {workers}
    """
    with Rig(domain, ["in", "p"]) as rig:
        rig.route(p="198.18.0.0/28")
        rig.attach()
        assert rig.router.ask("status")["neighbors"] == 14
        rig.route(p="198.18.0.0/16")
        eventually(lambda: rig.router.ask("status")["neighbors"] == 256, 60)
        assert "44 next hops are not used, as a router may have only 256 neighbours; give BFERs a relay" in warnings(
            rig
        )
        for bfr_ids in (range(2, 130), range(130, 257)):  # all at once would overflow a veth's queue
            assert tunnel_ends(rig, bfr_ids) == [bytes([198, 18, n >> 8, n & 255]) for n in bfr_ids]


def tunnel_ends(rig, bfr_ids):
    rig.taps["in"].send(rig.inbound("in", bier(16000, bfr_ids)))
    ends = []

    def all_came():
        ends.extend(frame[30:34] for frame in drain(rig.taps["p"]) if frame[36:38] == (6635).to_bytes(2))
        return len(ends) >= len(bfr_ids)

    eventually(all_came)
    return sorted(ends)


def test_the_ranges_of_joins_stay_routed_to_bier0(rig):
    ranges = ["232.1.1.1", "239.1.0.0/16", "ff3e::/96"]
    rig.config.write_text(DOMAIN + '[joins]\ngroups = ["239.1.0.0/16", "ff3e::/96"]')
    rig.router.ask("reload")
    rig.router.ip("route del 239.1.0.0/16")
    eventually(lambda: re.findall(r"(\S+) dev bier0", rig.router.ip("route show table all proto 179")) == ranges)
    rig.config.write_text(DOMAIN)
    rig.router.ask("reload")
    assert re.findall(r"(\S+) dev bier0", rig.router.ip("route show table all proto 179")) == ranges[:1]
