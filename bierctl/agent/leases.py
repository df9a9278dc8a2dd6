"""The meters that run here for BFIRs. Each lasts while its BFIR keeps asking. The caller gives the time."""

import math
import secrets
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain

from bierctl.domain.bift import Forwarding
from bierctl.domain.model import Channel
from bierctl.kernel.meters import MeterKey, Meters
from bierctl.oam.census import LONGEST_LEASE, MOST_LEASES, Counted
from bierctl.oam.extensions import Added, Asked
from bierctl.wire import marking
from bierctl.wire.bitstring import BitString
from bierctl.wire.echo import ReturnCode
from bierctl.wire.marking import CopyCount, DropCount, MeterCount
from bierctl.wire.tlv import TLV_HEADER


@dataclass
class _Lease:
    bfir: str
    bitstring: BitString  # every bit that a request has come with
    forwarding: Forwarding
    ends: float
    salt: int = 0  # makes a new epoch of the meter's


class Leases:
    def __init__(self, meters: Meters, on_new: Callable[[], None] = lambda: None) -> None:
        self._meters, self._on_new = meters, on_new
        self._leases: dict[MeterKey, _Lease] = {}
        self.held: Counter[str] = Counter()  # by BFIR

    @property
    def deadline(self) -> float:
        return min((lease.ends for lease in self._leases.values()), default=math.inf)

    def answer(self, asked: Asked, now: float) -> Added:
        request, header = marking.decode_request(asked.value), asked.punted.header
        channel = Channel(request.source, request.group)
        key = MeterKey(asked.incoming.sub_domain, asked.incoming.si, header.bfir_id, header.entropy, channel)
        too_long = request.lease > LONGEST_LEASE
        if too_long or not self.renew(key, asked.bfir.name, asked.incoming, asked.forwarding, now + request.lease):
            return Added(return_code=ReturnCode.LIMIT_REACHED)
        count, copies, drops = self.read(key, asked.incoming, request.colour, asked.punted.ifindex)
        tlvs, room = [], asked.room
        count = count._replace(ttl=header.ttl, first_copy=request.first_copy)
        reasons = [DropCount(packets, reason).encode() for reason, packets in drops.items()]
        for encoded in chain([count.encode()], reasons, map(CopyCount.encode, copies[request.first_copy :])):
            if (room := room - TLV_HEADER.size - len(encoded.value)) < 0:
                break
            tlvs.append(encoded)
        return Added(tlvs)

    def renew(self, key: MeterKey, bfir: str, bitstring: BitString, forwarding: Forwarding, ends: float) -> bool:
        """False if there is no room for another lease."""
        if key not in self._leases:
            if self.held[bfir] >= MOST_LEASES or not self._meters.open(key):
                return False
            self._leases[key] = _Lease(bfir, bitstring, forwarding, ends)
            self.held[bfir] += 1
            self._on_new()
        lease = self._leases[key]
        self._follow(key, lease, forwarding)
        lease.bitstring, lease.ends = bitstring.having(bitstring.bits | lease.bitstring.bits), max(ends, lease.ends)
        return True

    def read(self, key: MeterKey, bitstring: BitString, colour: int, ifindex: int = 0) -> Counted:
        """What has become of the packets that arrive with this BitString."""
        lease, reading = self._leases[key], self._meters.read(key)
        tally, port = reading.colours[colour], lease.forwarding.interfaces.get(ifindex)
        copies = [
            CopyCount(
                tally.sent.get(neighbor.hop, 0),
                zlib.crc32(repr(neighbor.hop).encode()),
                neighbor.router.prefix if neighbor.router else neighbor.hop.address,
                neighbor.hop.tunnel is not None,
                bits,
            )
            for neighbor, bits in sorted(lease.forwarding.copies(bitstring, key.entropy), key=lambda copy: copy[1])
        ]
        on_port, received = tally.received.get(port.name, 0) if port else 0, sum(tally.received.values())
        epoch = (reading.epoch ^ lease.salt) % (1 << 64)
        count = MeterCount(epoch, colour, 0, len(copies), 0, ifindex, on_port, received, tally.delivered)
        return Counted(count, copies, tally.drops)

    def follow(self, forwarding: Forwarding) -> None:
        """Is told of all tables, as a path may change and change back between two readings."""
        for key, lease in self._leases.items():
            self._follow(key, lease, forwarding)

    def expire(self, now: float) -> None:
        for key in [key for key, lease in self._leases.items() if lease.ends <= now]:
            self.held -= Counter([self._leases.pop(key).bfir])
            self._meters.close(key)

    def _follow(self, key: MeterKey, lease: _Lease, forwarding: Forwarding) -> None:
        before, lease.forwarding = lease.forwarding, forwarding
        if before is not forwarding and _handling(before, key, lease) != _handling(forwarding, key, lease):
            lease.salt = secrets.randbits(64)


def _handling(forwarding: Forwarding, key: MeterKey, lease: _Lease) -> object:
    """All of the tables that decides where a flow's packets go. A change to any other part voids no count."""
    sub_domain, router = forwarding.domain.sub_domains.get(key.sub_domain), forwarding.router
    if sub_domain is None:
        return None
    copies = {
        (neighbor.hop, neighbor.mac, neighbor.label_base(sub_domain), bits)
        for neighbor, bits in forwarding.copies(lease.bitstring, key.entropy)
    }
    return sub_domain.bsl, sub_domain.mpls, router.label_base(sub_domain), router.bfr_ids.get(sub_domain.id), copies
