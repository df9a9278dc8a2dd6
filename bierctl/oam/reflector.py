"""The S-BFD reflector (RFC 7880 section 7.2). Every BFER and relay has one, under one shared discriminator."""

from bierctl.domain.bift import Forwarding
from bierctl.oam.packets import Datagram, Punted, Refusal
from bierctl.wire import bfd
from bierctl.wire.bfd import BfdPacket, BfdState
from bierctl.wire.errors import Malformed
from bierctl.wire.tlv import Address

_MOST_REMEMBERED = 4096
_MOST_REPLIES_KEPT = 1024  # fewer, so that an initiator that goes on asking is remembered anew in time
_LARGEST_KEPT = 64


class Reflector:
    def __init__(self, forwarding: Forwarding) -> None:
        self.forwarding = forwarding
        self.in_service = True
        self._initiators: dict[tuple[str, int], tuple[Address, BfdPacket]] = {}  # only to say goodbye to
        self._replies: dict[Punted, Datagram] = {}
        self._replies_hold_for = (forwarding, self.in_service)

    def reflect(self, punted: Punted) -> Datagram | Refusal:
        """An initiator sends the same probe again and again, so the reply is kept."""
        forwarding, in_service = self._replies_hold_for
        if forwarding is not self.forwarding or in_service != self.in_service:
            self._replies, self._replies_hold_for = {}, (self.forwarding, self.in_service)
        if kept := self._replies.get(punted):
            return kept
        reply = self._answer(punted)
        if isinstance(reply, Datagram):
            if len(self._replies) >= _MOST_REPLIES_KEPT:
                self._replies.clear()
            if len(punted.message) <= _LARGEST_KEPT:
                self._replies[punted] = reply
        return reply

    def _answer(self, punted: Punted) -> Datagram | Refusal:
        header, domain = punted.header, self.forwarding.domain
        ours = self.forwarding.labels.get((punted.mpls, header.bift_id))
        if ours is not None and (prefix := bfd.initiator_of(punted.message)):
            # Failing over is part of forwarding, so every router of the domain may ask, whatever allow-from says.
            bfir = domain.owner(prefix) if domain.tunnels.enabled else None
            if bfir is None:
                return Refusal("oam_unknown_bfir", f"S-BFD for a relay from {prefix}, to which there is no tunnel")
        elif ours is None or not header.bits & ours.bits:
            return Refusal("sbfd_rejected")  # it only expired here
        elif (bfir := domain.bfers[ours.sub_domain].get(header.bfir_id)) is None:
            return Refusal("oam_unknown_bfir", f"S-BFD from BFIR-id {header.bfir_id}, which no router has")
        elif not domain.oam.allows(bfir):
            return Refusal("oam_not_allowed", f"S-BFD from {bfir.name}, which is not in allow-from")
        try:
            probe = bfd.decode_bfd(punted.message)
        except Malformed as error:
            return Refusal("oam_malformed", f"S-BFD from {bfir.name}: {error}")
        if not probe.flags & bfd.DEMAND or probe.your_discriminator != domain.oam.discriminator:  # 7.2.1, 7.2.3
            return Refusal("sbfd_rejected", f"S-BFD from {bfir.name} without the D bit or for another discriminator")

        session = (bfir.name, probe.my_discriminator)
        if self._initiators.pop(session, None) is None and len(self._initiators) >= _MOST_REMEMBERED:
            del self._initiators[next(iter(self._initiators))]
        self._initiators[session] = (bfir.prefix, probe)
        return Datagram(bfir.prefix, self._reply(probe))

    def shut_down(self) -> list[Datagram]:
        """AdminDown for every initiator heard from. One that asks in rotation may not ask again in time."""
        self.in_service = False
        return [Datagram(to, self._reply(probe._replace(flags=0))) for to, probe in self._initiators.values()]

    def _reply(self, probe: BfdPacket) -> bytes:  # 7.2.2, 7.5
        oam = self.forwarding.domain.oam
        return BfdPacket(
            BfdState.UP if self.in_service else BfdState.ADMIN_DOWN,
            bfd.FINAL if probe.flags & bfd.POLL else 0,
            probe.multiplier,
            probe.your_discriminator,
            probe.my_discriminator,
            probe.desired_min_tx,
            -(-1_000_000 // oam.rate_limit) if oam.rate_limit else 1,  # 0 would mean: send me nothing
            0,
            0 if self.in_service else bfd.DIAG_ADMIN_DOWN,
        ).encode(oam.sbfd_message_type)
