"""`decode` on wrapped frames, with a domain file, and on gzip."""

import gzip
import io
import json
from functools import cache

from bierctl.cli.decode import Capture
from bierctl.domain.labels import Labels
from bierctl.domain.load import parse_domain
from bierctl.wire.dissect import CodePoints
from tests.support.frames import MPLS, bier, checksum, echo, ethernet, pcap, pcapng, tlv
from tests.support.wrapped import FRAME, FROM, TO, WRAPPED, in_ip


@cache
def points():
    domain = parse_domain(b'routers.a = { prefix = "198.51.100.2", bfr-id = 300 }')
    return CodePoints(plain_joins=True, interpret=Labels(domain).interpret)


def packed_capture(data):
    document = json.loads("".join(Capture(io.BytesIO(data), points()).as_json()))
    assert len(document["packets"]) + sum(document["skipped"].values()) == document["frames"]
    assert "\x1b" not in "".join(Capture(io.BytesIO(data), points()).as_text())


def wrapped_frame(data):
    packed_capture(pcap([data]))


_TLVS = [tlv(kind, bytes(size)) for kind, size in ((64480, 12), (64481, 16), (64488, 12), (64489, 44), (64490, 28))]
_REPORT = bytes.fromhex("8000 0001  01000001 e8010101 cb007105  fffe0008 00000002 c0000202")
_LSA = "0001420b 07000001 c0000209 80000001 00000038 00010020 01200000 c0000209 00090014 00000009 00000000"
_CARRIED = [
    ethernet(TO, FROM, MPLS, bier(16000, [1], proto=5) + echo(*_TLVS)),
    in_ip(2, b"\x22\0" + checksum(b"\x22\0" + _REPORT).to_bytes(2) + _REPORT),
    in_ip(89, bytes.fromhex("02040054" + "00" * 20 + "00000001" + _LSA + "000a0008 0003e800 30000000")),
]

PARSERS = {
    "wrapped_frame": (wrapped_frame, [frame for frame, _ in WRAPPED.values()] + _CARRIED),
    "packed_capture": (packed_capture, [gzip.compress(form([FRAME] * 2), 0, mtime=0) for form in (pcap, pcapng)]),
}
