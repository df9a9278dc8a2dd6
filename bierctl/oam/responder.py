"""Answers echo requests (draft-ietf-bier-ping sections 4.4 and 4.5).

Read literally, section 4.4 never reaches codes 3, 4 or 8. The numbered steps here are the order
that docs/wire.md sets out instead; the first that applies decides the return code.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bierctl.domain.bift import Forwarding
from bierctl.domain.model import Router, Treatment
from bierctl.oam import mappings
from bierctl.oam.extensions import Asked, Extension
from bierctl.oam.packets import NO_REPLY_ASKED, NOT_TARGETED, Datagram, InBand, Punted, Refusal
from bierctl.wire import echo, tlv
from bierctl.wire.bier import Proto, header_size
from bierctl.wire.bitstring import BitString
from bierctl.wire.echo import Echo, MessageType, ReplyMode, ReturnCode
from bierctl.wire.errors import Malformed
from bierctl.wire.timestamps import TimestampFormat, encode_timestamp
from bierctl.wire.tlv import Address, Revision, encode_tlv

_FORMATS = frozenset(TimestampFormat)
_IP_AND_UDP = {4: 20 + 8, 6: 40 + 8}
_MOST_PLANS = 512
_LARGEST_KEPT = 2048
_VARYING = {each: (echo.fields_offset(each) + 4, echo.fixed_size(each)) for each in Revision}  # handle to timestamps
_ECHOED = 16  # the handle, the sequence number and the time sent
_UNSOUND = (ReturnCode.MALFORMED, ReturnCode.UNSUPPORTED_TLV, ReturnCode.SET_MISMATCH)


class Answer(NamedTuple):
    return_code: ReturnCode
    reply: Datagram | InBand


class _Plan(NamedTuple):
    """All of a reply that does not depend on the request's handle, sequence number and time."""

    return_code: ReturnCode
    head: bytes  # what comes before the handle
    rtf: int
    tlvs: bytes
    to: Address | InBand  # for mode 3, the BIER header
    reusable: bool


class _Request:
    """The TLVs of a request, sorted by what the responder does with them."""

    def __init__(self) -> None:
        self.original: BitString | None = None
        self.target: BitString | None = None
        self.mappings: list[tlv.Mapping] = []
        self.unsupported: list[tuple[int, tlv.Unknown]] = []
        self.optional: list[tuple[int, tlv.Unknown]] = []
        self.reply_to: Address | None = None
        self.error_at: int | None = None

    def read(self, message: bytes, fixed: Echo) -> None:
        """Step 2, the sanity check. Stops at the first error, and notes where it is."""
        first_mapping = 0
        try:
            tlvs = echo.located_tlvs(message, fixed.revision)
            for offset, each in tlvs:
                match each:
                    case tlv.Original() if self.original is None:
                        self.original = each.bitstring
                    case tlv.Target() if self.target is None:
                        self.target = each.bitstring
                    case tlv.Original() | tlv.Target() | tlv.Incoming():
                        raise Malformed("a second Original or Target TLV, or an Incoming TLV", offset)
                    case tlv.Mapping():
                        self.mappings.append(each)
                        first_mapping = first_mapping or offset
                    case tlv.ReplyTo():
                        self.reply_to = each.address
                    case tlv.Unknown() if each.type < tlv.FIRST_OPTIONAL_TYPE:
                        self.unsupported.append((offset, each))
                    case tlv.Unknown():
                        self.optional.append((offset, each))
        except Malformed as error:
            self.error_at = error.pointer
            return
        if fixed.qtf not in _FORMATS:
            self.error_at = echo.fields_offset(fixed.revision)
        elif self.original is None:
            self.error_at = echo.fixed_size(fixed.revision)
        elif self.mappings and self.target is None:
            self.error_at = first_mapping


class Responder:
    """Answers from one state of the control plane. Make a new one when that changes.

    `extensions` are by TLV type. Make a new one also when there are more of those.
    """

    def __init__(self, forwarding: Forwarding, extensions: Mapping[int, Extension] | None = None) -> None:
        self._forwarding, self._extensions = forwarding, extensions or {}
        self._plans: dict[tuple[object, ...], _Plan | Refusal] = {}
        self._identities: dict[tuple[int, Revision], bytes] = {}

    def answer(self, punted: Punted, unix_ns: int) -> Answer | Refusal:
        message = punted.message
        try:
            # The requests of one ping differ only in the fields between `start` and `end`: the rest is worked out once.
            start, end = _VARYING[echo.identify(message)[0]]
            key = (punted.header, punted[2:], message[:start], message[end:], len(message))
            plan = self._plans.get(key) or self._plan_and_keep(key, punted)
        except Malformed as error:
            return Refusal("oam_malformed", str(error))
        if isinstance(plan, Refusal):
            return plan

        echoed = message[start : start + _ECHOED].ljust(_ECHOED, b"\0")
        reply = plan.head + echoed + encode_timestamp(plan.rtf, unix_ns).to_bytes(8) + plan.tlvs
        if isinstance(plan.to, InBand):
            return Answer(plan.return_code, InBand(plan.to.ethertype, plan.to.packet + reply))
        return Answer(plan.return_code, Datagram(plan.to, reply))

    def _plan_and_keep(self, key: tuple[object, ...], punted: Punted) -> _Plan | Refusal:
        fixed = echo.decode_fixed(punted.message)
        if fixed.type != MessageType.REQUEST:
            return Refusal("oam_unsolicited")
        plan = self._plan(punted, fixed)
        if (isinstance(plan, Refusal) or plan.reusable) and len(punted.message) <= _LARGEST_KEPT:
            if len(self._plans) >= _MOST_PLANS:
                self._plans.clear()
            self._plans[key] = plan
        return plan

    def _plan(self, punted: Punted, fixed: Echo) -> _Plan | Refusal:
        forwarding, header = self._forwarding, punted.header
        request = _Request()
        request.read(punted.message, fixed)
        ours = forwarding.labels.get((punted.mpls, header.bift_id))
        # Under a label that is not ours, only the request can say which set was meant.
        meant = ours or request.original
        if meant is None:
            return Refusal("oam_malformed", "a broken request under a label that is not ours")
        incoming = BitString(meant.sub_domain, header.bsl, meant.si, header.bits)

        bfir = self._find_bfir(header.bfir_id, incoming, request.original)  # step 1
        if isinstance(bfir, Refusal):
            return bfir
        if fixed.reply_mode == ReplyMode.NONE:
            return NO_REPLY_ASKED
        if fixed.reply_mode not in (ReplyMode.UDP, ReplyMode.BIER):
            return Refusal("oam_bad_reply_mode", f"reply mode {fixed.reply_mode} from {bfir[0].name}")

        verdict = self._judge(punted, request, incoming, ours)
        if isinstance(verdict, Refusal):
            return verdict
        code, extras = verdict
        to, overhead = self._way_back(fixed.reply_mode, request.reply_to, *bfir)

        tlvs = self._head(code, incoming, punted.ifindex, fixed.revision)
        mtu = mappings.narrowest(forwarding) if isinstance(to, InBand) else forwarding.mtu
        room = mtu - overhead - echo.fixed_size(fixed.revision) - len(tlvs)
        if room < 0:
            return Refusal("oam_send_failed", f"a reply at BSL {header.bsl} does not fit an MTU of {mtu}")
        extended = code not in _UNSOUND and any(each.type in self._extensions for _, each in request.optional)
        if extended:
            asked = Asked(b"", fixed.handle, bfir[0], incoming, punted, forwarding, room)
            code, added = self._extend(request, asked, code, fixed.revision)
            whole = self._head(code, incoming, punted.ifindex, fixed.revision) + added
            tlvs, room = whole, room + len(tlvs) - len(whole)
        if quotes_request := code <= ReturnCode.UNSUPPORTED_TLV:
            extras = _complaint(request, punted.message, fixed.revision, room)
        for extra in extras:
            encoded = encode_tlv(extra, fixed.revision)
            if (room := room - len(encoded)) < 0:
                break
            tlvs += encoded
        fixed.type, fixed.return_code = MessageType.REPLY, code
        fixed.rtf = fixed.qtf if fixed.qtf in _FORMATS else TimestampFormat.NTP
        head = fixed.encode_with(tlvs)[: _VARYING[fixed.revision][0]]
        return _Plan(code, head, fixed.rtf, tlvs, to, not extended and not quotes_request)

    def _head(self, code: ReturnCode, incoming: BitString, ifindex: int, revision: Revision) -> bytes:
        """The TLVs that no reply goes without."""
        tlvs = encode_tlv(tlv.Incoming(incoming), revision)
        if code in echo.REACHED:
            tlvs += encode_tlv(tlv.ResponderBfer(self._forwarding.router.bfr_ids[incoming.sub_domain]), revision)
        return tlvs + self._identity(ifindex, revision)

    def _extend(
        self, request: _Request, asked: Asked, code: ReturnCode, revision: Revision
    ) -> tuple[ReturnCode, bytes]:
        """Hands the first TLV of each type to its extension. Returns the return code, and what they add."""
        tlvs, unused = b"", dict(self._extensions)
        for offset, each in request.optional:
            if (extension := unused.pop(each.type, None)) is None:
                continue
            try:
                added = extension(asked._replace(value=each.value, room=asked.room - len(tlvs)))
            except Malformed:
                request.error_at = offset
                return ReturnCode.MALFORMED, b""
            for encoded in (encode_tlv(extra, revision) for extra in added.tlvs):
                tlvs += encoded if len(tlvs) + len(encoded) <= asked.room else b""
            code = added.return_code or code
            if code <= ReturnCode.UNSUPPORTED_TLV:
                request.unsupported.append((offset, each))
                break
        return code, tlvs

    def _find_bfir(self, bfir_id: int, incoming: BitString, original: BitString | None) -> tuple[Router, int] | Refusal:
        """The BFIR and its sub-domain. If the packet has leaked into another, the Original TLV knows better."""
        domain = self._forwarding.domain
        for candidate in (original, incoming):
            if candidate and (bfir := domain.bfers.get(candidate.sub_domain, {}).get(bfir_id)):
                if not domain.oam.allows(bfir):
                    return Refusal("oam_not_allowed", f"an echo request from {bfir.name}, which is not in allow-from")
                return bfir, candidate.sub_domain
        return Refusal("oam_unknown_bfir", f"an echo request from BFIR-id {bfir_id}, which no router has")

    def _judge(
        self, punted: Punted, request: _Request, incoming: BitString, ours: BitString | None
    ) -> tuple[ReturnCode, Sequence[tlv.Tlv]] | Refusal:
        forwarding, target = self._forwarding, request.target
        if request.error_at is not None or request.original is None:  # step 2
            return ReturnCode.MALFORMED, []
        targeted = incoming.bits & target.bits if target and target.same_set(incoming) else incoming.bits
        if not targeted:  # step 3
            return NOT_TARGETED
        if ours is None or not ours.same_set(request.original):  # step 4
            return ReturnCode.SET_MISMATCH, []
        if request.unsupported:  # step 5
            return ReturnCode.UNSUPPORTED_TLV, []

        offered = None
        if request.mappings and target:
            ingress = forwarding.interfaces.get(punted.ifindex)
            named = [each for each in request.mappings if mappings.names_us(each, forwarding.router.prefix, ingress)]
            promised = [each.egress for each in named if each.egress]
            if promised and incoming not in promised:  # step 6
                return ReturnCode.MAPPING_MISMATCH, []
            offers = [each.multipath for each in named + request.mappings if each.multipath and punted.mpls]
            if offers and (target.bits.bit_count() > 1 or not all(offer.is_valid() for offer in offers)):  # step 7
                return ReturnCode.INVALID_MULTIPATH, []
            offered = offers[0] if offers else None

        if incoming.bits == ours.bits:  # step 8
            return ReturnCode.ONLY_BFER, []
        if incoming.bits & ours.bits:
            code = ReturnCode.ONE_OF_BFERS
        elif not targeted & forwarding.bift(incoming).routed:  # step 9
            return ReturnCode.NO_ROUTE, []
        else:  # step 10
            code = ReturnCode.FORWARDED
        if offered and targeted != ours.bits:
            return code, mappings.equal_cost(forwarding, incoming, targeted & -targeted, offered)
        if request.mappings or punted.expired:
            return code, mappings.replication(forwarding, incoming, punted.header.entropy, targeted)
        return code, []

    def _way_back(
        self, mode: int, reply_to: Address | None, bfir: Router, sub_domain_id: int
    ) -> tuple[Address | InBand, int]:
        """Where the reply goes, and how many octets of the MTU its encapsulation takes."""
        domain = self._forwarding.domain
        if mode == ReplyMode.UDP:
            # Only to a router of the domain, or anyone could have us reflect traffic at a victim.
            to = reply_to if reply_to and reply_to in domain.owners and not reply_to.is_link_local else bfir.prefix
            return to, _IP_AND_UDP[to.version]
        sub_domain = domain.sub_domains[sub_domain_id]
        (bitstring,) = sub_domain.split([bfir.bfr_ids[sub_domain_id]])
        header = domain.header(self._forwarding.router, bitstring, Treatment(sub_domain_id), Proto.OAM)
        return InBand(sub_domain.ethertype, header._replace(bfir_id=0).encode()), header_size(sub_domain.bsl)

    def _identity(self, ifindex: int, revision: Revision) -> bytes:
        """TLVs 6 and 7."""
        if (ifindex, revision) not in self._identities:
            prefix = self._forwarding.router.prefix
            ingress = mappings.ingress_interface(prefix, ifindex, self._forwarding.interfaces.get(ifindex))
            encoded = encode_tlv(tlv.ResponderBfr(prefix), revision) + encode_tlv(ingress, revision)
            self._identities[ifindex, revision] = encoded
        return self._identities[ifindex, revision]


def _complaint(request: _Request, message: bytes, revision: Revision, room: int) -> list[tlv.Tlv]:
    """What goes with code 1 or 2. Revisions 01 and 08 have no Erroneous TLV, and return the unknown TLVs."""
    if revision != Revision.R20:
        return [] if request.error_at is not None else [each for _, each in request.unsupported]
    if echo.fixed_size(revision) <= (length := int.from_bytes(message[4:8])) <= len(message):
        message = message[:length]
    pointer = request.unsupported[0][0] if request.error_at is None else request.error_at
    return [tlv.Erroneous(pointer, message[: max(0, room - 8)])]
