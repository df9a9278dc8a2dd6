"""The flows' maps while joins, reloads and recompilations overlap."""

import struct
from ipaddress import ip_address

import pytest

from bierctl.domain.load import parse_domain
from bierctl.domain.model import Channel, Treatment
from bierctl.errors import BierctlError
from bierctl.kernel import flows
from bierctl.kernel.flows import FlowTable, Installation, Learned
from bierctl.kernel.listeners import ListenerTable
from bierctl.kernel.maps import Build, SharedMaps
from bierctl.kernel.source import LabelRange, label_ranges
from tests.support.net import eventually

FILE = """
routers.us = { prefix = "192.0.2.1", bfr-id = 1 }
routers.far = { prefix = "192.0.2.2", bfr-id = 300 }
flows.tv = { group = "232.1.1.1", from = "us", to = ["far"], entropy = %d }
"""
GROUP, OTHER = (Channel(None, ip_address(group)) for group in ("239.1.1.1", "239.1.1.2"))


class Table(FlowTable):
    def __init__(self):
        super().__init__(shared := SharedMaps())
        domain = parse_domain((FILE % 0).encode())
        self.one, self.two = (Installation(Build(shared, label_ranges(domain, domain.routers["us"]))) for _ in "12")

    def load(self, installation, entropy):
        domain = parse_domain((FILE % entropy).encode())
        return self.adopt(installation, domain, domain.routers["us"])

    def join(self, channel, *bfr_ids):
        self.learn({channel: Learned(Treatment(0), sum(1 << n - 1 for n in bfr_ids))})


def receivers(installation, generation, channel):
    """As a packet finds them."""
    word = installation.build.flows.get(channel.group.packed.rjust(32, b"\0") + struct.pack("II", generation, 0))
    if word is None:
        return None
    records = [installation.build.parts.get(word[3:7] + struct.pack("I", part)) for part in (0, 1)]
    sets = {int.from_bytes(r[20:23]) // 16 - 16000: int.from_bytes(r[32:64]) for r in records if r}
    return [256 * si + bit + 1 for si, bits in sets.items() for bit in range(256) if bits >> bit & 1]


def test_a_join_reaches_the_old_tables_and_the_new_until_the_old_are_gone():
    table = Table()
    table.join(GROUP, 2)
    old, new = table.load(table.one, 1), table.load(table.one, 2)
    table.join(GROUP, 2, 300)
    assert [receivers(table.one, each, GROUP) for each in (old, new)] == [[2, 300]] * 2
    table.tidy(table.one)
    eventually(lambda: len(list(table.one.build.parts)) == 3)
    assert [receivers(table.one, each, GROUP) for each in (old, new)] == [None, [2, 300]]

    recompiled = table.load(table.two, 2)
    table.join(GROUP, 3)
    assert receivers(table.one, new, GROUP) == receivers(table.two, recompiled, GROUP) == [3]
    rolled_back = table.load(table.one, 2)
    table.tidy(table.one)
    assert receivers(table.one, rolled_back, GROUP) == [3] and len(list(table.one.build.flows)) == 2


def test_a_flow_that_does_not_fit_changes_nothing(monkeypatch):
    monkeypatch.setattr(flows, "_MOST_RECORDS", 3)
    table = Table()
    table.load(table.one, 1)
    table.join(GROUP, 2, 300)
    with pytest.raises(BierctlError, match="at most 3 flows"):
        table.join(OTHER, 2)
    table.join(GROUP, 2, 3, 300)
    generation = table.load(table.one, 2)
    assert [receivers(table.one, generation, each) for each in (GROUP, OTHER)] == [[2, 3, 300], None]


def test_tables_that_no_machine_has_room_for():
    """The kernel refuses at once what is larger than all its memory. At 280 kB for 256 bits, this is 75 TB."""
    with pytest.raises(BierctlError, match=r"the kernel has no 7[345],\d{3},\d{3} MB free for the forwarding tables"):
        Build(SharedMaps(), (LabelRange(0, True, 16, sets=1 << 24, bsl=4096),))


def test_an_edge_port_stands_by_until_it_is_told_to_impose():
    table = ListenerTable(shared := SharedMaps())

    def standing_by(bits):
        (mask,) = struct.unpack("Q", shared.standby.get(bytes(4)))
        return {name for name, bit in bits.items() if mask >> bit & 1}

    table.impose_on(["eth1"])  # as at a restart, before the ports are known
    assert standing_by(table.bits(["eth1", "eth2"])) == {"eth2"}
    assert standing_by(bits := table.bits(["eth3", "eth2"])) == {"eth2", "eth3"}
    table.impose_on(["eth3"])
    assert standing_by(bits) == {"eth1", "eth2"}
