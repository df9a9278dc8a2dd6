"""`decode` on wrapped frames, with a domain file, and on gzip."""

import gzip
import io
import json
from functools import cache

from bierctl.cli.decode import Capture
from bierctl.domain.labels import Labels
from bierctl.domain.load import parse_domain
from bierctl.wire.dissect import CodePoints
from tests.support.frames import pcap, pcapng
from tests.support.wrapped import FRAME, WRAPPED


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


PARSERS = {
    "wrapped_frame": (wrapped_frame, [frame for frame, _ in WRAPPED.values()]),
    "packed_capture": (packed_capture, [gzip.compress(form([FRAME] * 2), 0, mtime=0) for form in (pcap, pcapng)]),
}
