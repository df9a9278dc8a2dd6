"""The kernel announces some changes before it has made them. A look that follows the event must still see them."""

import socket
import subprocess
from ipaddress import ip_address

import pytest

from bierctl.kernel import routes
from bierctl.kernel.events import Events, drain
from tests.support.net import Network

LISTENERS = 800  # the kernel tells them after us, which holds it between the event and the change
IPV4_AND_IPV6_ROUTES = 0x440


@pytest.mark.parametrize("table", [254, 1000])
@pytest.mark.parametrize(("prefix", "gateway"), [("198.51.100.77", "10.0.0.2"), ("2001:db8::77", "fd00::2")])
def test_a_route_is_as_announced_when_its_event_has_been_read(prefix, gateway, table):
    with Network() as network:
        node = network.node("router")
        node.ip("link add p type veth peer name q", "link set p up", "link set q up")
        node.ip("address add 10.0.0.1/24 dev p", "address add fd00::1/64 dev p")
        node.run("ip", f"-{ip_address(prefix).version}", "rule", "add", "table", table)
        network.enter_context(node.entered())
        listeners = [network.enter_context(socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)) for _ in range(LISTENERS)]
        for listener in listeners:
            listener.bind((0, IPV4_AND_IPV6_ROUTES))
        events = Events()
        network.enter_context(events.socket)
        ip = network.enter_context(subprocess.Popen(["ip", "-batch", "-"], stdin=subprocess.PIPE, bufsize=0))
        address = ip_address(prefix)

        def gateways_after(verb):
            ip.stdin.write(f"route {verb} {prefix} via {gateway} table {table}\n".encode())
            while (address.packed, address.max_prefixlen) not in events.read().routes:
                assert ip.poll() is None
            (paths,) = routes.look_up([address])
            for listener in listeners:
                drain(listener)
            return [str(hop.address) for hop in paths]

        assert [gateways_after(verb) for verb in ["add", "del"] * 20] == [[gateway], []] * 20
