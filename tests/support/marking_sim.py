"""A measured flow in simulated time. Responders, leases and the marker are the real ones; the kernel is a model.

The model keeps its own record of what it drops, which is what the tests expect.
"""

import heapq
import random
from collections import Counter, defaultdict
from functools import partial
from ipaddress import ip_address
from itertools import count

from bierctl.agent.leases import Leases
from bierctl.domain.model import Channel, Treatment
from bierctl.kernel.meters import MeterKey, Reading, Tally
from bierctl.oam.blocks import account
from bierctl.oam.ledger import Window
from bierctl.oam.marking import Marker, Subject
from bierctl.oam.packets import Clock, Punted, Refusal
from bierctl.oam.responder import Responder
from bierctl.wire.bier import decode_header, header_size
from bierctl.wire.echo import decode_echo
from bierctl.wire.marking import REQUEST_TYPE
from tests.support.sim import Sim, forwarding_of

CHANNEL = Channel(None, ip_address("239.1.1.1"))
DELAY = 0.002  # of a link
_epochs = count(1)


class ModelMeters:
    def __init__(self, room=256):
        self.room, self.open_ = room, {}

    def open(self, key):
        if key not in self.open_ and len(self.open_) < self.room:
            self.open_[key] = (next(_epochs), [defaultdict(Counter), defaultdict(Counter)])
        return key in self.open_

    def add(self, key, colour, kind, what=None):
        if key in self.open_:
            self.open_[key][1][colour][kind][what] += 1

    def read(self, key):
        epoch, colours = self.open_[key]
        tallies = [Tally(dict(c["in"]), dict(c["out"]), c["delivered"][None], dict(c["drop"])) for c in colours]
        return Reading(epoch, tuple(tallies))

    def close(self, key):
        del self.open_[key]


class MarkedSim(Sim):
    """The flow goes from the first BFER to the others, `rate` packets a second from 0.0 on."""

    def __init__(self, links, bfers, *, seed=0, rate=100, entropy=0, tunnelled=False, **more):
        self._tunnelled = tunnelled
        super().__init__(links, bfers, **more)
        self.random, self.rate, self.treatment = random.Random(seed), rate, Treatment(0, entropy)
        self.receivers, self.churn = set(list(bfers.values())[1:]), 0
        self.lossy = {}  # the share of data that is lost, by link
        self.dropping = {}  # by router and neighbour: the share of copies that are dropped as too_big
        self.doubling = set()  # links
        self.oam_loss = 0.0  # of requests on each link, and of replies
        self.released = set()  # routers that answer and do not count
        self.lost, self.imposed = Counter(), Counter()  # by block and place; by block
        self.now, self._events, self._order, self._colour = 0.0, [], count(), 0
        self.tables, self.meters, self.leases = {}, {}, {}
        self.marker, self.windows, self.blocks = Marker(self, CHANNEL, 7), [], []
        self.marker.wishes = lambda: min((window.wish() for window in self.windows), default=float("inf"))
        for name in self.names:
            self.restart(name)
        self.at(0, self._impose)

    def _neighbors(self, name):
        native = super()._neighbors(name)
        return [n._replace(hop=n.hop._replace(tunnel=n.router.prefix)) for n in native] if self._tunnelled else native

    def restart(self, name, room=256):
        self.meters[name] = ModelMeters(room)
        self.leases[name] = Leases(self.meters[name])
        self.publish(name)

    def publish(self, name):
        self.tables[name] = forwarding_of(self.domain, name, self.neighbors[name], self.routes[name])
        self.leases[name].follow(self.tables[name])

    def move(self, router, bfer, via):
        self.reroute(router, bfer, via)
        self.publish(router)

    def toggle(self, bfr_id):
        self.receivers ^= {bfr_id}
        self.churn |= 1 << bfr_id - 1

    def at(self, when, event, *arguments):
        heapq.heappush(self._events, (when, next(self._order), partial(event, *arguments)))

    def window(self, seconds):
        self.windows.append(window := Window(self.marker, seconds))
        return window

    def measure(self, seconds=5):
        window = self.window(seconds)
        self.run(lambda: window.is_full)
        self.windows.remove(window)
        return window.ledger.report("tv", self.head)

    def run(self, is_over):
        while not is_over():
            assert self.now < 1000
            for request in self.marker.advance(Clock(self.now, 0)):
                self.requests.append(request.packet)
                self._request(self.head, 0, request.packet, origin=True)
            while self.marker.intervals:
                self.blocks.append(block := account(self.marker.intervals.pop(0)))
                for window in self.windows:
                    window.add(block)
            if self._events[0][0] <= self.marker.deadline:
                self.now, _, event = heapq.heappop(self._events)
                event()
            else:
                self.now = max(self.now, self.marker.deadline)

    def really_lost(self, blocks=None):
        """By place, in the blocks that were counted."""
        numbers = (
            {block.number for block in self.blocks if block.seconds and not block.void} if blocks is None else blocks
        )
        return sum((Counter({place: n}) for (block, place), n in self.lost.items() if block in numbers), Counter())

    # The marker's Ingress.

    def look(self):
        churn, self.churn = self.churn, 0
        return Subject(self.tables[self.head], self.treatment, self.domain.sub_domains[0].split(self.receivers), churn)

    def paint(self, colour):
        self._colour = colour

    def count(self, subject, bitstring, colour, lease):
        leases = self.leases[self.head]
        assert leases.renew(self._key(bitstring), self.head, bitstring, subject.forwarding, self.now + lease)
        return leases.read(self._key(bitstring), bitstring, colour)

    # The data plane.

    def _key(self, bitstring):
        return MeterKey(0, bitstring.si, self.domain.routers[self.head].bfr_ids[0], self.treatment.entropy, CHANNEL)

    def _impose(self):
        self.at(self.now + 1 / self.rate, self._impose)
        self.imposed[self.marker.block] += 1
        for bitstring in self.domain.sub_domains[0].split(self.receivers):
            self._data(self.head, "bier0", bitstring, self._colour, self.marker.block, self.treatment.ttl)

    def _data(self, name, port, bitstring, colour, block, ttl):
        tables, tally = self.tables[name], partial(self.meters[name].add, self._key(bitstring), colour)
        own, copies = tables.router.bit_in(bitstring), tables.copies(bitstring, self.treatment.entropy)
        tally("in", port)
        if bitstring.bits & own:
            tally("delivered")
        if bitstring.bits & ~own & ~sum(bits for _, bits in copies):
            tally("drop", "no_route")
        for neighbor, bits in copies if ttl else ():
            link = (name, neighbor.name)
            if self.random.random() < self.dropping.get(link, 0):
                tally("drop", "too_big")
                self.lost[block, name] += 1
                continue
            tally("out", neighbor.hop)
            if self.random.random() < self.lossy.get(link, 0):
                self.lost[block, link] += 1
            else:
                onward = (neighbor.name, neighbor.interface.name, bitstring.having(bits), colour, block, ttl - 1)
                for _ in range(1 + (link in self.doubling)):
                    self.at(self.now + DELAY, self._data, *onward)

    def _request(self, name, ifindex, packet, origin=False):
        header, tables = decode_header(packet), self.tables[name]
        ours, message = tables.labels[True, header.bift_id], packet[header_size(header.bsl) :]
        expired = header.ttl == 1 and not origin
        assert len(packet) <= self.mtu
        if (expired or header.bits & ours.bits) and name not in self.silent:
            self.leases[name].expire(self.now)
            counting = {REQUEST_TYPE: lambda asked: self.leases[name].answer(asked, self.now)}
            responder = Responder(tables, {} if name in self.released else counting)
            answer = responder.answer(Punted(header, message, ifindex, True, expired), 0)
            if not isinstance(answer, Refusal) and self.random.random() >= self.oam_loss:
                assert len(answer.reply.payload) + 28 <= self.mtu
                self.at(self.now + DELAY, self.hear, answer.reply.payload)
        for neighbor, bits in [] if expired else tables.copies(ours.having(header.bits), header.entropy):
            if self.random.random() >= self.oam_loss and self.lossy.get((name, neighbor.name)) != 1:
                copy = header._replace(bits=bits, ttl=header.ttl - (not origin)).encode() + message
                self.at(self.now + DELAY, self._request, neighbor.name, neighbor.hop.ifindex, copy)

    def hear(self, payload):
        self.marker.receive(decode_echo(payload), None, self.now)
