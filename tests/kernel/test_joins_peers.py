"""Joins beside others: a snooping Linux bridge, FRR's pimd, and a second router of ours on the LAN."""

import json
import signal
from contextlib import ExitStack

import pytest

from tests.support.listeners import SharedLan, await_traffic, copies, expect_copies, learned, listener, port_of, sender
from tests.support.net import Network, eventually
from tests.support.streams import Stream


@pytest.fixture(scope="module")
def lan():
    with SharedLan() as lan:
        lan.build()
        # The bridge floods until a querier's first answers are due.
        with (
            listener(lan.near, "239.0.0.9") as sock,
            sender(lan.far, "239.0.0.9") as sending,
            lan.idle.tap("eth0") as tap,
        ):
            await_traffic(sending, sock)
            eventually(lambda: copies(sending, [sock, tap], [20, 0]) == [20, 0])
        yield lan


def forwarder(lan):
    names = eventually(
        lambda: len(names := {port_of(each, "eth0")["forwarder"] for each in (lan.b, lan.c)}) == 1 and names
    )
    return names.pop()


def exchange(lan, group):
    """A listener on either side, and a source on either side. Each gets every packet once."""
    with ExitStack() as stack:
        near, far = (stack.enter_context(listener(host, group)) for host in (lan.near, lan.far))
        inward, outward = (stack.enter_context(sender(host, group)) for host in (lan.far, lan.idle))
        await_traffic(inward, near)
        await_traffic(outward, far)
        expect_copies(inward, [near, far], [20, 0])
        expect_copies(outward, [far, near], [20, 20])


@pytest.mark.parametrize("group", ["239.1.0.1", "ff3e::1"])
def test_two_routers_on_a_snooping_bridge_deliver_and_impose_each_packet_once(lan, group):
    exchange(lan, group)
    assert port_of(lan.b, "eth0")["peers"] == ["c"] and forwarder(lan) == "b"
    # If c started after b's first queries, it learns of b from those that follow a leave.
    eventually(lambda: port_of(lan.c, "eth0")["queriers"]["igmp"] == {"address": "10.0.9.20", "self": False})


def test_a_forwarders_agent_restarts_and_nothing_is_lost_or_doubled(lan):
    with (
        Stream("239.2.0.1", lan.far, {"near": lan.near}) as inward,
        Stream("239.2.0.2", lan.near, {"far": lan.far}) as back,
    ):
        eventually(lambda: "239.2.0.1" in learned(lan.a) and "239.2.0.2" in learned(lan.b))
        with inward.running(), back.running():
            delivered = lan.c.counters()["received"]["bier0"]
            lan.b.signal_agent(signal.SIGKILL)
            eventually(lambda: lan.c.counters()["received"]["bier0"] > delivered + 10)  # probes, beyond the hold time
            lan.b.bierctl("attach", "core")
            assert forwarder(lan) == "b"
        assert (inward.outcome(), back.outcome()) == ({"near": (0, 0)}, {"far": (0, 0)})


def test_the_other_router_takes_over_though_it_has_no_address_and_is_not_the_querier(lan):
    with listener(lan.near, "239.3.0.1") as sock, sender(lan.far, "239.3.0.1") as sending:
        await_traffic(sending, sock)
        lan.switch.ip("link set to-b down")
        eventually(lambda: learned(lan.a).get("239.3.0.1") == ["c"])
        expect_copies(sending, [sock], [20])
        exchange(lan, "239.3.0.2")
        exchange(lan, "ff3e::3")
        lan.switch.ip("link set to-b up")
        eventually(lambda: port_of(lan.c, "eth0")["peers"] == ["b"] and port_of(lan.b, "eth0")["up"])
        name = forwarder(lan)
        eventually(lambda: learned(lan.a).get("239.3.0.1") == [name])
        expect_copies(sending, [sock], [20])


def test_pimd_wins_the_election_and_its_queries_keep_our_listeners(lan):
    def expires(group):
        return [each["expires_seconds"] for each in port_of(lan.b, "eth0")["listeners"] if each["group"] == group]

    with lan.pimd(interval=1), listener(lan.near, "239.4.0.1"):
        eventually(lambda: port_of(lan.b, "eth0")["queriers"]["igmp"] == {"address": "10.0.9.10", "self": False})
        eventually(lambda: 0 < sum(expires("239.4.0.1")) <= 2 * 1 + 2 * 0.5)  # by its timers, not ours
        exchange(lan, "239.4.0.2")
        eventually(lambda: not expires("239.4.0.2"))
        assert expires("239.4.0.1")
    eventually(lambda: port_of(lan.b, "eth0")["queriers"]["igmp"]["self"])


@pytest.mark.parametrize(("igmp", "mld"), [(2, 1), (3, 2)])
def test_a_bfir_behind_a_snooping_switch_gets_all_its_flows(igmp, mld):
    """Without [joins]. The switch forgets a port that does not answer its queries."""
    groups = [f"239.0.{n // 100}.{n % 100}" for n in range(300)] + ["ff3e::1", "232.0.0.1"]
    flows = {group: f'{{ group = "{group}", from = "r", to = ["r"] }}' for group in groups}
    flows["232.0.0.1"] = flows["232.0.0.1"].replace("{", '{ source = "10.0.0.5",')

    def write(names):
        lines = [f'flows."{name}" = {flows[name]}' for name in names]
        net.config.write_text("\n".join([*lines, 'routers.r = { prefix = "192.0.2.1", bfr-id = 1, edge = ["eth0"] }']))

    def members():
        entries = json.loads(switch.run("bridge", "-s", "-j", "mdb", "show").stdout)[0]["mdb"]
        return {each["grp"]: float(each["timer"]) for each in entries if each["port"] == "to-r" and "src" not in each}

    with Network() as net:
        router, switch, host = map(net.node, ("r", "switch", "host"))
        timers = "mcast_query_response_interval 50 mcast_startup_query_interval 100 mcast_query_interval 100"
        versions = f"mcast_igmp_version {igmp} mcast_mld_version {mld} mcast_last_member_interval 10"
        switch.ip(f"link add lan up type bridge {timers} {versions}")
        for name, node in (("r", router), ("host", host)):
            switch.ip(f"link add to-{name} up master lan type veth peer eth0 netns {node.name}")
            node.ip("link set eth0 up")
        router.ip("link set lo up", "address add 192.0.2.1/32 dev lo", "link add core up type veth peer idle")
        host.ip("address add 10.0.0.5/24 dev eth0", "address add fd00::5/64 dev eth0", "route add default dev eth0")
        write(groups)
        router.bierctl("attach", "core")
        switch.ip("link set lan type bridge mcast_querier 1 mcast_membership_interval 20000")
        # Joined at first for the default 260 s; only an answer to a query makes that 200 s.
        eventually(lambda: {group for group, timer in members().items() if timer <= 200} >= set(groups[:-1]))
        assert groups[-1] in members()
        for group in groups[-3:]:
            with listener(router, group) as sock, sender(host, group) as sending:
                await_traffic(sending, sock)
        write(groups[1:])
        router.ask("reload")
        eventually(lambda: groups[0] not in members())
        router.signal_agent(signal.SIGTERM)
        assert members().keys() >= set(groups[1:])
