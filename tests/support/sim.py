"""A domain in simulated time. The responders are the real ones; the data plane between them is a model."""

import heapq
import random
from collections import Counter, deque
from ipaddress import ip_address, ip_interface
from itertools import count

from bierctl.domain.bift import Birt, Forwarding, Interface, Neighbor, NextHop
from bierctl.domain.load import parse_domain
from bierctl.oam.counting import RequestCounter
from bierctl.oam.packets import Clock, Datagram, Punted, Refusal
from bierctl.oam.probe import aim
from bierctl.oam.responder import Responder
from bierctl.oam.survey import Survey
from bierctl.oam.trace import TraceOptions, start_trace
from bierctl.wire import counts
from bierctl.wire.bier import decode_header, header_size
from bierctl.wire.echo import decode_echo

LINK_DELAY = 0.001


def forwarding_of(domain, name, neighbors, routes):
    """`neighbors` are Neighbor objects; `routes` maps a router's name to the next hops towards it."""
    birt = Birt(domain)
    for target, hops in routes.items():
        birt.set_route(domain.routers[target], tuple(hops))
    interfaces = {each.hop.ifindex: each.interface for each in neighbors}
    by_hop = {each.hop: each for each in neighbors}
    return Forwarding(domain, domain.routers[name], birt.bifts(lambda paths: paths), by_hop, interfaces)


class Sim:
    """`links` is text such as "a-b b-c b-d-e", where three names are a LAN. The first BFER is the BFIR."""

    def __init__(self, links, bfers, *, bsl=256, mtu=1500, mtus=None, extra="", foreign=(), tunnels=()):
        self.links = [link.split("-") for link in links.split()]
        self.head, self.mtu, self.mtus = next(iter(bfers)), mtu, mtus or {}
        self.tunnels = tunnels
        self.names = list(dict.fromkeys(name for link in self.links for name in link))
        lines = [f"[[sub-domains]]\nbsl = {bsl}\n{extra}"]
        for n, name in enumerate(self.names):
            addresses = [self._address(i, name) for i, link in enumerate(self.links) if name in link]
            lines.append(f'[routers.{name}]\nprefix = "192.0.{n // 200}.{n % 200 + 1}"\naddresses = {addresses}')
            lines += [f"bfr-id = {bfers[name]}"] if name in bfers else []
            lines += ["oam = false"] * (name in foreign)
        lines += ['[tunnels]\nmode = "auto"'] * bool(tunnels)
        self.domain = parse_domain("\n".join(lines).encode())
        self.neighbors = {name: self._neighbors(name) for name in self.names}
        distances = {name: self._distances(name) for name in bfers}
        self.routes = {
            name: {
                bfer: [n.hop for n in self.neighbors[name] if distances[bfer][n.name] < distances[bfer][name]]
                for bfer in bfers
            }
            for name in self.names
        }
        self.silent = set(foreign)
        self.tamper = lambda router, copies: copies  # copies are (neighbour's name, bits, label offset)
        self.lose_reply = lambda router, message: False
        self.requests = []
        self.loss = {}  # by (from, to): the share that is lost in that direction, of replies too
        self.real_mtus = {}  # by (from, to)
        self.rate_limits = {}  # by router, per second
        self.uncounting = set()  # responders that know no Count Request
        self.random = random.Random(0)
        self.lost = Counter()  # by (from, to)
        self.refused = Counter()  # by router
        self.events = []  # (seconds after the start, function)
        self._empty_at = Counter()

    def _address(self, link, name):
        return f"10.{link // 250}.{link % 250}.{self.links[link].index(name) + 1}"

    def _neighbors(self, name):
        found = []
        for i, link in enumerate(self.links):
            for other in link if name in link else ():
                mtu = self.mtus.get("-".join(link), self.mtu)
                port = Interface(i + 1, f"eth{i}", mtu, (ip_interface(self._address(i, name) + "/24"),))
                hop = NextHop(i + 1, ip_address(self._address(i, other)))
                if "-".join(link) in self.tunnels:
                    hop = hop._replace(tunnel=self.domain.routers[other].prefix)
                found += [Neighbor(hop, port, self.domain.routers[other], bytes(6))] * (other != name)
        return found

    def _distances(self, start):
        distances, pending = {start: 0}, deque([start])
        while pending:
            for neighbor in self.neighbors[name := pending.popleft()]:
                if neighbor.name not in distances:
                    distances[neighbor.name] = distances[name] + 1
                    pending.append(neighbor.name)
        return distances

    def reroute(self, router, bfer, *via):
        self.routes[router][bfer] = [each.hop for each in self.neighbors[router] if each.name in via]

    def cut(self, router, *neighbors):
        self.tamper = lambda at, copies: [c for c in copies if at != router or (neighbors and c[0] not in neighbors)]

    def start(self):
        self.tables = {n: forwarding_of(self.domain, n, self.neighbors[n], self.routes[n]) for n in self.names}
        self.responders, self.counters = {}, {}
        for name in self.names:
            self.restart(name)
        return self.tables[self.head]

    def restart(self, name):
        self.counters[name] = RequestCounter(lambda _: self.refused[name])
        extensions = {} if name in self.uncounting else {counts.REQUEST_TYPE: self.counters[name]}
        self.responders[name] = Responder(self.tables[name], extensions)

    def change_route(self, router, bfer, *via):
        """While a run is under way."""
        self.reroute(router, bfer, *via)
        self.tables[router] = forwarding_of(self.domain, router, self.neighbors[router], self.routes[router])
        self.responders[router] = Responder(self.tables[router], {counts.REQUEST_TYPE: self.counters[router]})

    def survey(self, *targets, seconds=1e9, **options):
        run = Survey(aim(self.start(), targets), TraceOptions(**options), 77)
        self.drive(run, seconds)
        return run.report()

    def trace(self, *targets, entropy=None, flow=None, probing=None, **options):
        probing = probing or aim(self.start(), targets, flow, None, entropy)
        run = start_trace(probing, TraceOptions(**options), 77)
        self.drive(run)
        return run.result

    def drive(self, run, seconds=1e9):
        self.now, self._queue, self._order = 100.0, [], count()
        while self.now < 100 + seconds:
            while self.events and self.events[0][0] <= self.now - 100:
                self.events.pop(0)[1]()
            for packet in run.advance(Clock(self.now, 1_800_000_000 * 10**9)):
                self.requests.append(packet.packet)
                self._arrive(self.now, self.head, 0, packet.packet, origin=True)
            if run.done:
                return
            if self._queue and self._queue[0][0] <= run.deadline:
                self.now, _, reply = heapq.heappop(self._queue)
                run.receive(decode_echo(reply), None, self.now)
            else:
                self.now = max(self.now, run.deadline)

    def path(self, bfer, entropy):
        route = [self.head]
        (bitstring,) = self.domain.sub_domains[0].split(self.domain.routers[bfer].bfr_ids.values())
        while route[-1] != bfer:
            route.append(self.tables[route[-1]].copies(bitstring, entropy)[0][0].name)
        return route

    def _admits(self, name, now):
        """The kernel's leaky bucket."""
        if name in self.rate_limits:
            empty_at = max(self._empty_at[name], now) + 1 / self.rate_limits[name]
            if empty_at - now > 1:
                self.refused[name] += 1
                return False
            self._empty_at[name] = empty_at
        return True

    def _crosses(self, near, far):
        lost = (near, far) in self.loss and self.random.random() < self.loss[near, far]
        self.lost[near, far] += lost
        return not lost

    def _gets_back(self, name):
        while self.loss and name != self.head:
            onward = self.tables[name].neighbors[self.routes[name][self.head][0]].name
            if not self._crosses(name, onward):
                return False
            name = onward
        return True

    def _arrive(self, now, name, ifindex, packet, origin=False):
        pending = deque([(now, name, ifindex, packet, origin)])
        while pending:
            now, name, ifindex, packet, origin = pending.popleft()
            header, tables = decode_header(packet), self.tables[name]
            ours, message = tables.labels.get((True, header.bift_id)), packet[header_size(header.bsl) :]
            expired = header.ttl == 1 and not origin
            if (expired or (ours and header.bits & ours.bits)) and name not in self.silent and self._admits(name, now):
                answer = self.responders[name].answer(Punted(header, message, ifindex, True, expired), 0)
                if not isinstance(answer, Refusal):
                    reply = answer.reply
                    payload = reply.payload if isinstance(reply, Datagram) else reply.packet[header_size(header.bsl) :]
                    if not self.lose_reply(name, payload) and self._gets_back(name):
                        heapq.heappush(self._queue, (now + LINK_DELAY, next(self._order), payload))
            if expired or ours is None:
                continue
            real = tables.copies(ours.having(header.bits), header.entropy)
            by_name = {each.name: each for each in self.neighbors[name]} | {each.name: each for each, _ in real}
            for to, bits, offset in self.tamper(name, [(each.name, bits, 0) for each, bits in real]):
                copy = header._replace(bits=bits, ttl=header.ttl - (not origin), bift_id=header.bift_id + offset)
                if bits and len(packet) <= self.real_mtus.get((name, to), by_name[to].mtu) and self._crosses(name, to):
                    pending.append((now + LINK_DELAY, to, by_name[to].hop.ifindex, copy.encode() + message, False))
