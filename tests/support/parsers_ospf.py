"""The parsers of what OSPF routers and ospfd send, each followed to the domain that it makes. See parsers.py."""

import json
import struct
from contextlib import suppress
from dataclasses import replace

from bierctl.domain.learned import Directory
from bierctl.domain.load import parse_domain
from bierctl.igp import report
from bierctl.igp.learner import Learner
from bierctl.igp.ospfd import QUESTIONS, read_answers
from bierctl.igp.session import Session
from bierctl.wire.errors import Malformed
from bierctl.wire.ospf import decode_advertisements, describe_packet
from bierctl.wire.ospf_api import Stream
from tests.support import ospf
from tests.support.ospf import (
    bier,
    deleted,
    lsa,
    message,
    mpls,
    named,
    neighbor,
    plain,
    prefix,
    reachable,
    tlv,
    updated,
)

FILE = parse_domain(b"""
ospf = {}
sub-domains = [{}, { id = 5, bsl = 64, label-base = 16010 }]
routers.ams = { prefix = "192.0.2.1", bfr-id = 1 }
routers.lon = { prefix = "192.0.2.3", addresses = ["198.51.100.3"] }
monitors.all = { from = "ams", to = ["all", "fra", 7] }
""")
US = FILE.routers["ams"]
OSPFD = read_answers([ospf.answers()[question] for question in QUESTIONS])
_START = updated(plain(9, 900)) + reachable(["192.0.2.2", "192.0.2.3", "192.0.2.9"]) + message(20, bytes(4), 5)


def _follow(data):
    learner, directory, stream = Learner(FILE, US), Directory(FILE, US), Stream()
    session = Session(learner, "as")
    session.requests(OSPFD, 0)
    for now, notice in enumerate(stream.feed(_START + data)):
        session.take(notice, now)
        directory.learn("ospf", learner.settle(now, lambda prefixes: [int(each) % 2 for each in prefixes]))
    domain = directory.domain
    assert domain.routers["ams"] is US and domain.bfers[0][1] is US
    assert (domain.bfers, domain.owners) == (replace(domain).bfers, replace(domain).owners)
    json.dumps(report.routers(domain, FILE, US, learner.used, learner.held))
    assert all(each.message.isprintable() and each.kind in report.KINDS for each in learner.conflicts())
    Learner(FILE, US).restore(learner.save())


def advertisement(data):
    with suppress(Malformed):
        for each in decode_advertisements(data):
            assert each.error or decode_advertisements(each.encode()) == [each]
    _follow(updated(lsa("192.0.2.2", data[:60000])))


def api(data):
    try:
        Stream().feed(data)
    except Malformed:
        return
    _follow(data)


def packet(data):
    with suppress(Malformed):
        json.dumps(list(describe_packet(data)))


def texts(data):
    """What the vty answers, and what the last agent has left."""
    with suppress(Malformed):
        ospfd = read_answers((data.decode(errors="replace").split("\0") + [""] * 5)[: len(QUESTIONS)])
        Session(Learner(FILE, US), "area").requests(ospfd, 0)
    with suppress(Malformed):
        (learner := Learner(FILE, US)).restore(data)
        Directory(FILE, US).learn("ospf", learner.settle(0, list))


_DETAILS = named("fra", tlv(3, b"hub"), tlv(4, b"eth1"), tlv(5, bytes([198, 51, 100, 2])))
_BODY = prefix("192.0.2.2", bier(2, mpls(500), mpls(600, 0, 1)), bier(70, mpls(700, 1, 1), sub_domain=5), _DETAILS)
_LSA = lsa("192.0.2.2", _BODY)
_SUMMARY = lsa("192.0.2.2", b"\xff" * 4, bytes(4), kind=3, id_=0xC0000204)
_NEWS = updated(_LSA) + neighbor("198.51.100.2", "192.0.2.2") + updated(plain(3)) + deleted(_LSA) + ospf.reply(1)
_SAVED = {"advertisements": [[0xC0000202, _BODY.hex()]], "neighbors": [[0xC0000202, [0xC6336402]]]}
PARSERS = {
    "ospf_advertisement": (advertisement, [_BODY, _BODY + prefix("192.0.2.3", bier(3, mpls(300)))]),
    "ospf_api": (api, [_NEWS, updated(_SUMMARY) + updated(plain(4)) + reachable(removed=["192.0.2.2"]) + _NEWS]),
    "ospf_packet": (packet, [struct.pack(">BBH20xI", 2, 4, 28 + len(_LSA), 1) + _LSA]),
    "ospf_texts": (texts, ["\0".join(ospf.answers().values()).encode(), json.dumps(_SAVED).encode()]),
}
