"""Takes OAM from the ring buffers and the UDP port, and hands each message to whoever it is for."""

import asyncio
import logging
import math
import secrets
import struct
import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import TypeAlias

from bierctl.agent.logs import LimitedLog
from bierctl.agent.sockets import OamSockets, parse_address
from bierctl.domain.bift import Forwarding
from bierctl.errors import BierctlError
from bierctl.kernel import layout
from bierctl.kernel.bpf import u32
from bierctl.kernel.maps import SharedMaps
from bierctl.kernel.ring import Ring
from bierctl.oam.counting import RequestCounter
from bierctl.oam.extensions import Extension
from bierctl.oam.packets import NO_REPLY_ASKED, REFUSAL_REASONS, Datagram, InBand, Punted, Refusal
from bierctl.oam.reflector import Reflector
from bierctl.oam.responder import Responder
from bierctl.wire import bfd, counts, echo
from bierctl.wire.bfd import BfdPacket
from bierctl.wire.bier import decode_header
from bierctl.wire.echo import Echo, MessageType, ReturnCode
from bierctl.wire.errors import Malformed
from bierctl.wire.tlv import Address

log = LimitedLog(logging.getLogger(__name__))
EchoListener: TypeAlias = Callable[[Echo, Address | None, float], None]
BfdListener: TypeAlias = Callable[[BfdPacket, Address, float], None]

_PUNT = struct.Struct("IH??")
assert _PUNT.size == layout.Punt.packet.offset
_BATCH = 64
_SECONDS_PER_TURN = 0.002  # for echo requests, before timers and S-BFD get theirs
_SECONDS_BETWEEN_READINGS = 0.05  # of the kernel's counters, which cost more the more CPUs there are
_UNSOLICITED = Refusal("oam_unsolicited")
_decode_header = lru_cache(maxsize=256)(decode_header)


class Switchboard:
    def __init__(self, shared: SharedMaps, forwarding: Forwarding, sockets: OamSockets) -> None:
        self._shared, self._tokens = shared, shared.tokens
        self._urgent, self._requests = Ring(shared.urgent), Ring(shared.requests)
        self._slots: set[int] = set()
        self.echo_listeners: dict[int, EchoListener] = {}  # by Sender's Handle
        self.bfd_listeners: dict[int, BfdListener] = {}  # by My Discriminator
        self.refusals = Counter(dict.fromkeys(REFUSAL_REASONS, 0))
        self.replies = Counter({int(code): 0 for code in ReturnCode if code})
        self.one_way: Counter[str] = Counter()  # requests of reply mode 1, by BFIR
        self.reflected = 0
        self._extensions: dict[int, Extension] = {counts.REQUEST_TYPE: RequestCounter(self._refused_by_kernel)}
        self._reading = (-math.inf, 0)  # when, and what
        self.on_tables: Callable[[], None] = lambda: None  # after each change of `forwarding`
        self._reflector = Reflector(forwarding)
        self.use_tables(forwarding)
        self.sockets = sockets
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._urgent, self._read_urgent)
        self._loop.add_reader(self._requests, self._read_requests)
        self._loop.add_reader(sockets.udp, self._read_udp)

    def use_tables(self, forwarding: Forwarding) -> None:
        self._responder = Responder(forwarding, self._extensions)
        self._reflector.forwarding = self.forwarding = forwarding
        self._sbfd_type = forwarding.domain.oam.sbfd_message_type
        self.on_tables()

    def extend(self, tlv_type: int, extension: Extension) -> None:
        """From now on, echo requests with an optional TLV of this type are shown to `extension`."""
        self._extensions[tlv_type] = extension
        self.use_tables(self.forwarding)

    def use_sockets(self, sockets: OamSockets) -> None:
        self._loop.remove_reader(self.sockets.udp)
        self.sockets.close()
        self.sockets = sockets
        self._loop.add_reader(sockets.udp, self._read_udp)

    def claim_token(self) -> int:
        """A random handle or discriminator. The kernel lets replies that bear it past the rate limits."""
        if len(self._slots) >= layout.TOKEN_SLOTS * 7 // 8:
            raise BierctlError("too many pings, traces and monitors are running; try again when some have ended")
        while not (token := secrets.randbits(32)) or token % layout.TOKEN_SLOTS in self._slots:
            pass
        self._slots.add(token % layout.TOKEN_SLOTS)
        self._tokens.put(u32(token % layout.TOKEN_SLOTS), u32(token))
        return token

    def release_token(self, token: int) -> None:
        self.echo_listeners.pop(token, None)
        self.bfd_listeners.pop(token, None)
        self._slots.discard(token % layout.TOKEN_SLOTS)
        self._tokens.put(u32(token % layout.TOKEN_SLOTS), u32(0))

    def send(self, packet: InBand | Datagram) -> bool:
        try:
            self.sockets.send(packet)
        except OSError as error:
            where = packet.to if isinstance(packet, Datagram) else "bier0"
            self._refuse(Refusal("oam_send_failed", f"to {where}: {error.strerror}"))
            return False
        return True

    def send_tunnelled(self, packet: Datagram) -> None:
        """Its payload is a BIER packet under the far end's label. Our tables are not asked."""
        try:
            self.sockets.udp.sendto(packet.payload, (str(packet.to), self.forwarding.domain.tunnels.port))
        except OSError as error:
            self._refuse(Refusal("oam_send_failed", f"to {packet.to}: {error.strerror}"))

    def send_all(self, packets: Iterable[InBand | Datagram]) -> None:
        for packet in packets:
            self.send(packet)

    def catch_up(self) -> None:
        """Reads the replies that are waiting, so that none is judged missing only because we were slow."""
        for read in (self._read_udp, self._read_urgent):
            for _ in range(65536 // _BATCH):
                if read() < _BATCH:
                    break

    def announce_stop(self) -> None:
        self.send_all(self._reflector.shut_down())

    def _refused_by_kernel(self, exact: bool) -> int:
        now = time.monotonic()
        if exact or now > self._reading[0] + _SECONDS_BETWEEN_READINGS:
            drops = self._shared.read_counters().drops
            self._reading = (now, drops[layout.Drop.OAM_RATE_LIMIT] + drops[layout.Drop.RING_FULL])
        return self._reading[1]

    def _read_urgent(self) -> int:
        records = self._urgent.read(_BATCH)
        for record in records:
            self._take_punt(record)
        return len(records)

    def _read_requests(self) -> None:
        turn_ends = time.monotonic() + _SECONDS_PER_TURN
        while time.monotonic() < turn_ends and (records := self._requests.read(8)):
            for record in records:
                self._take_punt(record)

    def _take_punt(self, record: bytes) -> None:
        ifindex, message_at, mpls, expired = _PUNT.unpack_from(record)
        message = record[_PUNT.size + message_at :]
        try:
            header = _decode_header(record[_PUNT.size : _PUNT.size + message_at])
            _, kind = echo.identify(message)
            punted = Punted(header, message, ifindex, mpls, expired)
            if kind == MessageType.REQUEST:
                self._answer(punted)
            elif kind == self._sbfd_type:
                self._reflect(punted)
            elif kind == MessageType.REPLY:
                self._take_reply(message, None)
            else:
                self._refuse(Refusal("oam_unknown_type", f"OAM message type {kind} from BFIR-id {header.bfir_id}"))
        except Malformed as error:
            self._refuse(Refusal("oam_malformed", str(error)))

    def _answer(self, punted: Punted) -> None:
        answer = self._responder.answer(punted, time.time_ns())
        if answer is NO_REPLY_ASKED:
            ours = self.forwarding.labels.get((punted.mpls, punted.header.bift_id))
            if ours and (bfir := self.forwarding.domain.bfers[ours.sub_domain].get(punted.header.bfir_id)):
                self.one_way[bfir.name] += 1
        elif isinstance(answer, Refusal):
            self._refuse(answer)
        elif self.send(answer.reply):
            self.replies[answer.return_code] += 1

    def _reflect(self, punted: Punted) -> None:
        reply = self._reflector.reflect(punted)
        if isinstance(reply, Refusal):
            self._refuse(reply)
        else:
            self.reflected += self.send(reply)

    def _read_udp(self) -> int:
        for count in range(_BATCH):
            try:
                message, sender = self.sockets.udp.recvfrom(65536)
            except OSError:
                return count
            source = parse_address(sender[0])
            try:
                _, kind = echo.identify(message)
                if kind == MessageType.REPLY:
                    self._take_reply(message, source)
                elif kind != self._sbfd_type:
                    self._refuse(Refusal("oam_unknown_type", f"OAM message type {kind} by UDP from {source}"))
                elif listener := self.bfd_listeners.get((packet := bfd.decode_bfd(message)).your_discriminator):
                    listener(packet, source, time.monotonic())
                else:
                    self._refuse(_UNSOLICITED)
            except Malformed as error:
                self._refuse(Refusal("oam_malformed", f"by UDP from {source}: {error}"))
        return _BATCH

    def _take_reply(self, message: bytes, source: Address | None) -> None:
        now = time.monotonic()
        if listener := self.echo_listeners.get(echo.decode_fixed(message).handle):
            listener(echo.decode_echo(message), source, now)
        else:
            self._refuse(_UNSOLICITED)

    def _refuse(self, refusal: Refusal) -> None:
        self.refusals[refusal.reason] += 1
        if refusal.detail:
            log.warn(refusal.reason, refusal.detail)
