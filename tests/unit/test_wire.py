"""Each pair of bytes and object is checked in both directions."""

from ipaddress import ip_address as ip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bierctl.wire import tlv
from bierctl.wire.bfd import DEMAND, BfdPacket, BfdState, decode_bfd
from bierctl.wire.bier import BierHeader, decode_header
from bierctl.wire.bitstring import BitString, into_sets
from bierctl.wire.echo import Echo, decode_echo
from bierctl.wire.errors import Malformed
from bierctl.wire.timestamps import decode_timestamp, encode_timestamp
from bierctl.wire.tlv import AddressType, Multipath, Revision
from tests.support import frames

SET = BitString(sub_domain=5, bsl=64, si=2, bits=0x8001)
SET_HEX = "02051000 00000000 00008001"
ODD = Multipath.of(1152, 128, range(1153, 1280, 2), m=True)
V6 = "20010db8 00000000 00000000 00000001"


def test_bier_header():
    data = bytes.fromhex("003e81ff 50312345 00050004" + "00" * 31 + "01")
    header = BierHeader(bift_id=1000, ttl=255, bsl=256, bits=1, proto=5, bfir_id=4, entropy=0x12345)
    assert (header.encode(), decode_header(data)) == (data, header)


@given(
    st.sampled_from([64, 128, 256, 512, 1024, 2048, 4096]),
    st.sets(st.integers(1, 64)),
    *(st.integers(0, 2**width - 1) for width in (20, 3, 8, 20, 6, 6, 16)),
)
def test_every_header_field_is_where_rfc_8296_puts_it(bsl, bits, label, tc, ttl, entropy, dscp, proto, bfir):
    data = frames.bier(label, bits, bsl=bsl, ttl=ttl, proto=proto, bfir=bfir, entropy=entropy, tc=tc, rest=dscp)
    header = BierHeader(label, ttl, bsl, sum(1 << bit - 1 for bit in bits), proto, bfir, entropy, tc, dscp)
    assert (header.encode(), decode_header(data)) == (data, header)


def test_bfr_ids_and_sets():
    sets = into_sets(0, 256, [65535, 300, 256, 1, 257])
    assert [(each.si, each.bits) for each in sets] == [(0, 1 | 1 << 255), (1, 1 | 1 << 43), (255, 1 << 254)]
    assert [each.bfr_ids() for each in sets] == [[1, 256], [257, 300], [65535]]


@pytest.mark.parametrize(
    ("revision", "kind", "start"),
    [
        (Revision.R20, 1, "10400000 00000034"),
        (Revision.R20, 2, "10800000 00000034"),
        (Revision.R08, 1, "10100000 00000034"),
        (Revision.R08, 2, "10200000 00000034"),
        (Revision.R01, 1, "10100000"),
        (Revision.R01, 2, "10200000"),
    ],
)
def test_echo_in_each_revision(revision, kind, start):
    data = bytes.fromhex(start + "20020000 00000001 00000001" + "00" * 16 + "0001000c 00001000 00000000 00000001")
    echo = Echo(revision, kind, 2, 1, 1, 2, 0, tlvs=[tlv.Original(BitString(0, 64, 0, 1))])
    assert (echo.encode(), decode_echo(data)) == (data, echo)


def test_reserved_fields_and_trailing_octets_are_ignored():
    """Each x is four reserved bits, and each y three beside a flag that is clear."""
    sets = "".join(f"000{kind}000c 00001xxx 00000000 00000001" for kind in (1, 2, 3))
    mapping = "00040024 05dc02xy c0000201 00000007 0016 00010002 0x00 0002000c 00001xxx 00000000 00000001"
    who = "00050004 xxxx0001 00060008 xxxx0001 c0000201 00070008 xxxx0001 0a000001"
    message = "1080xxxx 0000009c 220203xx" + "00" * 24 + sets + mapping + who
    clean, dirty = (bytes.fromhex(message.replace("x", x).replace("y", y)) for x, y in ("00", "fe"))
    assert decode_echo(dirty + b"padding") == decode_echo(clean)
    assert decode_echo(dirty).encode() == clean


@pytest.mark.parametrize(
    ("revision", "hexadecimal", "value"),
    [
        (20, "0001000c" + SET_HEX, tlv.Original(SET)),
        (20, "0002000c" + SET_HEX, tlv.Target(SET)),
        (20, "0003000c" + SET_HEX, tlv.Incoming(SET)),
        (
            20,
            "0004000e 05dc0101 c0000201 0a000001 0000",
            tlv.Mapping(1500, ip("192.0.2.1"), ip("10.0.0.1"), i_flag=True),
        ),
        (20, "0004001e 05dc0200 c0000201 00000007 0010 0002000c" + SET_HEX, tlv.Mapping(1500, ip("192.0.2.1"), 7, SET)),
        (20, f"00040026 23280300 {V6} {V6} 0000", tlv.Mapping(9000, ip("2001:db8::1"), ip("2001:db8::1"))),
        (20, f"0004001a 05dc0400 {V6} 00000003 0000", tlv.Mapping(1500, ip("2001:db8::1"), 3)),
        (
            20,
            "00040028 05dc0200 c0000201 00000007 001a 00010016 8009 00000480" + "55" * 16,
            tlv.Mapping(1500, ip("192.0.2.1"), 7, None, ODD),
        ),
        (
            8,
            "00040027 05dc0200 c0000201 00000007 0019 00010015 80 00000480" + "55" * 16,
            tlv.Mapping(1500, ip("192.0.2.1"), 7, None, ODD),
        ),
        (20, "00050004 0000012c", tlv.ResponderBfer(300)),
        (20, "00060008 00000001 c0000201", tlv.ResponderBfr(ip("192.0.2.1"))),
        (20, "00060014 00000002" + V6, tlv.ResponderBfr(ip("2001:db8::1"))),
        (20, "00070008 00000001 0a000001", tlv.IngressInterface(AddressType.IPV4_NUMBERED, ip("10.0.0.1"))),
        (20, "00070008 00000004 00000009", tlv.IngressInterface(AddressType.IPV6_UNNUMBERED, 9)),
        (20, "00070014 00000003" + V6, tlv.IngressInterface(AddressType.IPV6_NUMBERED, ip("2001:db8::1"))),
        (20, "00080006 00000024 1040", tlv.Erroneous(36, b"\x10\x40")),
        (8, "00080008 00000001 c0000201", tlv.ReplyTo(ip("192.0.2.1"))),
        (1, "00080014 00000002" + V6, tlv.ReplyTo(ip("2001:db8::1"))),
        (20, "fbfc0003 000000", tlv.Unknown(64508, bytes(3))),
    ],
)
def test_tlv(revision, hexadecimal, value):
    data = bytes.fromhex(hexadecimal)
    assert tlv.encode_tlv(value, Revision(revision)) == data
    assert list(tlv.decode_tlvs(data, 0, len(data), Revision(revision))) == [(0, value)]


def test_multipath_mask_counts_from_the_left():
    assert Multipath(9, bytes.fromhex("00000480" + "55" * 16)).entropies() == list(range(1153, 1280, 2))
    assert Multipath(9, bytes.fromhex("00000020 80000001")).entropies() == [32, 63]


@pytest.mark.parametrize(
    ("form", "stamp"), [(2, 0xEE6B2800_40000000), (3, (1_791_011_200 + 37) << 32 | 250_000_000)], ids=["ntp", "ptp"]
)
def test_timestamps(form, stamp):
    unix_ns = 1_791_011_200_250_000_000  # 4,000,000,000.25 seconds after 1900
    assert (encode_timestamp(form, unix_ns), decode_timestamp(form, stamp)) == (stamp, unix_ns)


def test_ntp_wraps_in_2036():
    assert decode_timestamp(2, 5 << 32) == (2**32 + 5 - 2_208_988_800) * 10**9


def test_sbfd():
    data = bytes.fromhex("1ec00000 00000020 20420318 11223344 42494552 0000c350 00000000 00000000")
    packet = BfdPacket(BfdState.DOWN, DEMAND, 3, 0x11223344, 0x42494552, 50000)
    assert (packet.encode(59), decode_bfd(data)) == (data, packet)


@pytest.mark.parametrize(
    ("offset", "value"), [(7, 31), (7, 33), (8, 0x40), (9, 0x43), (9, 0x46), (10, 0), (11, 23), (11, 25)]
)
def test_bfd_that_rfc_5880_discards(offset, value):
    data = bytearray(frames.sbfd())
    data[offset] = value
    with pytest.raises(Malformed):
        decode_bfd(bytes(data))
