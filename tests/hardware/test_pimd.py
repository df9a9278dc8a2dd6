"""pimd hears IGMP only on a kernel with multicast routing, as the guest's is."""

import json

from tests.kernel.test_joins_peers import exchange, lan
from tests.support.listeners import learned, listener, port_of
from tests.support.net import eventually

__all__ = ["lan"]


def test_pimd_asks_after_a_leave_and_yields_to_a_lower_address(lan):
    with lan.pimd(interval=60) as vtysh:
        eventually(lambda: not port_of(lan.b, "eth0")["queriers"]["igmp"]["self"])
        with listener(lan.near, "239.5.0.1"):
            eventually(lambda: "239.5.0.1" in learned(lan.a) and "239.5.0.1" in vtysh("show ip igmp groups"))
        eventually(lambda: "239.5.0.1" not in learned(lan.a), 4)  # long before it would time out
        lan.b.ip("address flush dev eth0 to 10.0.9.0/24", "address add 10.0.9.2/24 dev eth0")
        eventually(lambda: json.loads(vtysh("show ip igmp interface eth0 json"))["eth0"]["querier"] == "other")
        assert port_of(lan.b, "eth0")["queriers"]["igmp"] == {"address": "10.0.9.2", "self": True}
        exchange(lan, "239.5.0.2")
