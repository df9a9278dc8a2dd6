"""The bytes of IGMP and MLD, and the [joins] table."""

import pytest
import tomli_w

from bierctl.domain.dump import dump_domain
from bierctl.domain.load import parse_domain
from bierctl.errors import BierctlError
from bierctl.wire.errors import Malformed
from bierctl.wire.igmp import Advertisement, Query, Record, Report, Sender, Solicitation
from bierctl.wire.igmp_packet import Hello, decode_packet, describe, on_link
from tests.support.frames import MPLS, bier, ethernet, pcap
from tests.support.igmp import (
    ALLOW,
    IS_EX,
    TO_EX,
    TO_IN,
    extension,
    hello,
    in_ip,
    inside,
    older,
    packed,
    query,
    record,
    report,
)
from tests.support.net import BIERCTL, run

H4, G4, S4, H6, G6, S6 = "10.0.0.2", "239.129.2.3", "198.51.100.7", "fe80::2", "ff3e::8001:203", "2001:db8::7"
g4, s4, g6, s6 = map(packed, (G4, S4, G6, S6))
EXTENDED = ((65534, bytes.fromhex("05 00 012c c0000201")),)


@pytest.mark.parametrize(
    ("source", "message", "data"),
    [
        (H4, Query(bytes(4), 10, (), False, 2, 125), query(H4)),
        (H6, Query(bytes(16), 10, (), False, 2, 125), query(H6, code=10000)),
        (H4, Query(g4, 1, (s4,), True, 7, 125), query(H4, G4, S4, code=10, flags=15)),
        (H6, Query(g6, 1, (s6,), True, 7, 125), query(H6, G6, S6, code=1000, flags=15)),
        # (0x10 | mantissa) << (exponent + 3), and with 0x1000 for MLD's response
        (H4, Query(bytes(4), 12.8, (), False, 2, 31744), query(H4, code=0x80, interval=0xFF)),
        (H4, Query(bytes(4), 67.2, (), False, 2, 136), query(H4, code=0xA5, interval=0x81)),
        (H6, Query(bytes(16), 65.552, (), False, 2, 125), query(H6, code=0x9001)),
        (
            H4,
            Query(bytes(4), 1, (), False, 2, 125, 3, EXTENDED),
            query(H4, code=10, extensions=extension(300, "192.0.2.1", 5)),
        ),
        (H4, Query(bytes(4), 20, version=2), older(H4, 0x11, "0.0.0.0", "224.0.0.1", code=200)),
        (H4, Query(bytes(4), 10, version=1), older(H4, 0x11, "0.0.0.0", "224.0.0.1")),
        (H6, Query(g6, 40, version=2), older(H6, 130, G6, code=40000)),
        (H4, Report((Record(4, g4), Record(5, g4, (s4,)))), report(H4, record(TO_EX, G4), record(ALLOW, G4, S4))),
        (H6, Report((Record(3, g6, (s6, s6)),)), report(H6, record(TO_IN, G6, S6, S6))),
        (H6, Report((), 3, EXTENDED), report(H6, extensions=extension(300, "192.0.2.1", 5))),
        (H4, Report((Record(2, g4),), 1), older(H4, 0x12, G4)),
        (H4, Report((Record(2, g4),), 2), older(H4, 0x16, G4)),
        (H4, Report((Record(3, g4),), 2), older(H4, 0x17, G4, "224.0.0.2")),
        (H6, Report((Record(2, g6),), 2), older(H6, 131, G6)),
        (H6, Report((Record(3, g6),), 2), older(H6, 132, G6, "ff02::2")),
        (H4, Advertisement(20, 125, 2), in_ip(H4, "224.0.0.106", bytes.fromhex("3014 0000 007d 0002"))),
        (H6, Advertisement(20, 125, 2), in_ip(H6, "ff02::6a", bytes.fromhex("9714 0000 007d 0002"))),
        (H4, Solicitation(), in_ip(H4, "224.0.0.2", bytes.fromhex("3100 0000"))),
        (H4, Hello(Sender(0, 300, packed("2001:db8::1")), 1, 7, 1.75), hello(H4, 300, "2001:db8::1", 7)),
    ],
)
def test_each_membership_message_in_both_directions(source, message, data):
    assert on_link(packed(source), message).encode() == data
    decoded = decode_packet(data + bytes(7))  # as Ethernet pads it
    assert (type(decoded.message), decoded.message, decoded.is_from_link) == (type(message), message, True)


def test_a_group_has_its_ethernet_address():
    assert on_link(packed(H4), Query(g4, 1)).mac.hex() == "01005e010203"
    assert on_link(packed(H6), Query(g6, 1)).mac.hex() == "333380010203"


def test_auxiliary_and_additional_data_are_skipped():
    data = report(H4, record(IS_EX, G4, aux=bytes(8)), record(9, G4, S4) + extension(1, H4))
    assert decode_packet(data).message == Report((Record(2, g4), Record(9, g4, (s4,))))
    assert decode_packet(in_ip(H4, G4, b"\x16\0\0\0" + g4 + b"odd")).message == Report((Record(2, g4),), 2)


@pytest.mark.parametrize("tail", [b"\0", b"\0\1\0\5abc"])
def test_extensions_that_do_not_end_with_the_message_are_all_ignored(tail):
    data = report(H4, record(IS_EX, G4), extensions=extension(1, H4) + tail)
    assert decode_packet(data).message == Report((Record(2, g4),))


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (flipped(query(H4), 30), "checksum"),
        (flipped(query(H4), 13), "checksum"),
        (flipped(query(H6), 23), "checksum"),
        (query(H4)[:-1], "cut short"),
        (query(H6)[:-1], "cut short"),
        (flipped(query(H4), 7), "fragment"),
        (in_ip(H4, G4, b"\x11\x64" + bytes(8)), "no version has a query of 10"),
        (in_ip(H6, G6, b"\x82" + bytes(25)), "no version has a query of 26"),
        (report(H4, record(IS_EX, G4, S4)[:-1]), "1 sources do not fit"),
        (report(H4, record(IS_EX, G4), b""), "1 of its 2 records"),
        (report(H4, record(IS_EX, G4, aux=bytes(4))[:-1]), "auxiliary"),
    ],
)
def test_a_broken_membership_message_is_refused(data, cause):
    with pytest.raises(Malformed, match=cause):
        decode_packet(data)


def test_an_unknown_igmp_type_is_ignored():
    assert decode_packet(in_ip(H4, G4, b"\x13" + bytes(7))) is None
    assert decode_packet(in_ip(H6, G6, b"\x87" + bytes(23))) is None


@pytest.mark.parametrize(
    ("data", "accepted"),
    [
        (report("0.0.0.0"), True),
        (report(H4, alert=False), True),
        (report("::"), True),
        (report(H4, ttl=2), False),
        (report(H6, ttl=255), False),
        (report(H6, alert=False), False),
        (report("2001:db8::2"), False),
        (query("::"), False),
    ],
)
def test_what_counts_as_from_the_link(data, accepted):
    assert decode_packet(data).is_from_link == accepted


def test_a_report_is_described():
    assert describe(report(H6, record(TO_IN, G6, S6), extensions=extension(300, "192.0.2.1", 5))) == [
        {"layer": "mld", "type": "report", "version": "MLDv2"},
        {"layer": "record", "type": "TO_IN", "group": G6, "sources": [S6]},
        {"layer": "extension", "type": 65534, "sub_domain": 5, "bfr_id": 300, "prefix": "192.0.2.1"},
    ]


def test_decode_reads_a_report_inside_bier(tmp_path):
    packet = bier(16000, [1], bfir=7) + inside(7, "192.0.2.7", record(TO_IN, G4, S4))
    (tmp_path / "a.pcap").write_bytes(pcap([ethernet("02:00:00:00:00:01", "02:00:00:00:00:02", MPLS, packet)]))
    text = " ".join(run(*BIERCTL, "decode", tmp_path / "a.pcap").stdout.split())
    assert all(word in text for word in ("IGMPv3", "TO_IN", G4, S4, "65534"))


ROUTERS = '[routers.ams]\nprefix = "192.0.2.1"\nbfr-id = 1\n[routers.bru]\nprefix = "192.0.2.2"\n[joins]\n'
FLOW_TO = '[flows.x]\ngroup = "%s"\nfrom = "ams"\nto = ["ams"]'
GROUPS = 'groups = ["239.0.0.0/8"]\n'


def test_the_joins_table_is_read_and_written():
    text = ROUTERS + 'Groups = ["239.1.2.3", "ff3e::/32"]\nfrom = "AMS"\nmax_sources = 0\nquery-interval-ms = 4000\n'
    domain = parse_domain((text + 'report-group = "ff18::1"\nextension-type = 7').encode())
    joins = domain.joins
    assert list(map(str, joins.groups)) == ["239.1.2.3/32", "ff3e::/32"]
    assert (joins.bfirs, joins.max_sources, joins.response_interval_ms, joins.extension_type) == ({"ams"}, 0, 2000, 7)
    assert list(map(str, joins.control_groups)) == ["239.255.179.1", "ff18::1", "239.255.179.2", "ff15::b1e2:2"]
    assert parse_domain(tomli_w.dumps(dump_domain(domain)).encode()).joins == joins


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "joins.groups: is required"),
        ('groups = ["10.0.0.0/8"]', "not within multicast"),
        ('groups = ["239.1.0.0/8"]', "did you mean '239.0.0.0/8'"),
        ('groups = ["224.0.0.0/24"]', "link-local"),
        ('groups = ["ff02::/16"]', "link-local"),
        ('groups = ["tv"]', "is not a range of groups"),
        ("groups = [239]", "239 is not a range"),
        (f"groups = {[f'239.0.0.{n}' for n in range(65)]}", "the limit is 64"),
        (GROUPS + 'from = ["amz"]', "did you mean 'ams'"),
        (GROUPS + 'from = ["bru"]', "has no bfr-id in sub-domain 0"),
        (GROUPS + "from = []", "at least one router"),
        (GROUPS + "sub-domain = 3", "is not defined"),
        (GROUPS + "robustness = 0", "must be 1 to 7"),
        (GROUPS + "response-interval-ms = 125000", "must be below query-interval-ms"),
        (GROUPS + 'query-group = "239.255.179.1"', "must differ"),
        (GROUPS + 'query-group = ["239.0.0.1", "239.0.0.2"]', "at most one IPv4"),
        (GROUPS + FLOW_TO % "239.255.179.1", "report-group: 239.255.179.1 is also the group of flow 'x'"),
        (GROUPS + FLOW_TO % "ff15::b1e2:2", "query-group: ff15::b1e2:2 is also the group of flow 'x'"),
        (GROUPS + FLOW_TO % "239.255.179.3", "probe-group: 239.255.179.3 is also the group of flow 'x'"),
        (GROUPS + 'probe-group = "ff15::1"', "must be an IPv4 group"),
    ],
)
def test_a_mistake_under_joins_is_named(text, cause):
    with pytest.raises(BierctlError, match=cause):
        parse_domain((ROUTERS + text).encode())
