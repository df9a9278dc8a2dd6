"""What ping and trace have in common: whom to probe and how, and building an echo request (section 4.3)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from bierctl.domain.bift import Forwarding
from bierctl.domain.fields import nearest, shown
from bierctl.domain.model import Router, SubDomain, Treatment
from bierctl.domain.targets import resolve_targets
from bierctl.errors import BierctlError
from bierctl.oam.packets import Clock, InBand
from bierctl.wire import tlv
from bierctl.wire.bier import Proto
from bierctl.wire.bitstring import BfrId, BitString
from bierctl.wire.echo import Echo, MessageType, ReplyMode
from bierctl.wire.timestamps import TimestampFormat, encode_timestamp
from bierctl.wire.tlv import Address, Revision

SEQUENCES = 1 << 32


class Run(Protocol):
    """A ping or a trace. The caller calls advance() at `deadline`, and after each reply, until `done`."""

    deadline: float
    done: bool

    def advance(self, clock: Clock) -> list[InBand]: ...

    def receive(self, reply: Echo, source: Address | None, now: float) -> None: ...


class Scope(NamedTuple):
    """One set: the BitString that probes carry, and the bits in it whose answers are wanted."""

    bitstring: BitString
    targets: int


@dataclass(frozen=True)
class Probing:
    forwarding: Forwarding
    scopes: tuple[Scope, ...]
    treatment: Treatment
    revision: Revision = Revision.R20
    reply_mode: ReplyMode = ReplyMode.UDP
    timestamp: TimestampFormat = TimestampFormat.NTP

    @property
    def sub_domain(self) -> SubDomain:
        return self.forwarding.domain.sub_domains[self.treatment.sub_domain]

    def bfers(self) -> dict[BfrId, Router]:
        known = self.forwarding.domain.bfers[self.treatment.sub_domain]
        return {id_: known[id_] for scope in self.scopes for id_ in scope.bitstring.having(scope.targets).bfr_ids()}

    def request(
        self,
        handle: int,
        sequence: int,
        unix_ns: int,
        bitstring: BitString,
        tlvs: Sequence[tlv.Tlv] = (),
        *,
        ttl: int = 255,
        entropy: int | None = None,
        responders: int | None = None,
    ) -> InBand:
        domain, router = self.forwarding.domain, self.forwarding.router
        message = Echo(self.revision, MessageType.REQUEST, self.reply_mode, handle, sequence, self.timestamp, 0)
        message.sent = encode_timestamp(self.timestamp, unix_ns)
        message.tlvs.append(tlv.Original(bitstring))
        if self.revision != Revision.R20 and self.reply_mode == ReplyMode.UDP:
            message.tlvs.append(tlv.ReplyTo(router.prefix))
        message.tlvs += tlvs
        header = domain.header(router, bitstring, self.treatment, Proto.OAM)
        header = header._replace(ttl=ttl, entropy=header.entropy if entropy is None else entropy)
        headers = header.encode() if responders is None else header.encode_with_bob(responders, domain.oam.bob_proto)
        return InBand(self.sub_domain.ethertype, headers + message.encode())

    def responder(self, reply: Echo, source: Address | None) -> Router | Address | None:
        """Who sent a reply. Other implementations may leave out either TLV that says so."""
        domain = self.forwarding.domain
        if (bfr := reply.first(tlv.ResponderBfr)) is not None:
            return domain.owner(bfr.prefix) or bfr.prefix
        bfer = reply.first(tlv.ResponderBfer)
        router = bfer and domain.bfers[self.treatment.sub_domain].get(bfer.bfr_id)
        return router or (source and domain.owner(source)) or source


def aim(
    forwarding: Forwarding,
    words: Sequence[str] = (),
    flow_name: str | None = None,
    sub_domain: int | None = None,
    entropy: int | None = None,
) -> Probing:
    """With a flow, probes carry its BitString whoever is targeted. Without, they carry the targets."""
    domain, router = forwarding.domain, forwarding.router
    flow = None
    if flow_name is not None:
        flow = next((each for each in domain.flows.values() if each.name.casefold() == flow_name.casefold()), None)
        if flow is None:
            hint = nearest(flow_name, domain.flows) or "; `bierctl show flows` lists them"
            raise BierctlError(f"unknown flow {shown(flow_name)}{hint}")
        if flow.bfir != router.name:
            raise BierctlError(f"flow {flow.name!r} enters the domain at {flow.bfir!r}; run this there")
        if sub_domain not in (None, flow.treatment.sub_domain):
            raise BierctlError(f"flow {flow.name!r} is in sub-domain {flow.treatment.sub_domain}; omit --sub-domain")
    default = domain.default_sub_domain(router) if sub_domain is None else sub_domain
    treatment = flow.treatment if flow else Treatment(default)
    if treatment.sub_domain not in domain.sub_domains:
        raise BierctlError(f"no sub-domain {sub_domain}; the domain file has {', '.join(map(str, domain.sub_domains))}")
    if treatment.sub_domain not in router.bfr_ids:
        raise BierctlError(
            f"{router.name!r} has no bfr-id in sub-domain {treatment.sub_domain}, so no reply could find it; "
            "give it one, or probe from a router that has one"
        )

    if flow and list(words) in ([], ["all"]):
        targets = list(flow.bfers)
    else:
        targets = resolve_targets(domain, treatment.sub_domain, words or ["all"], router)
    if flow and (strangers := set(targets) - set(flow.bfers)):
        name = domain.bfers[treatment.sub_domain][min(strangers)].name
        raise BierctlError(f"{name!r} is not a receiver of flow {flow.name!r}; omit it, or omit --flow")
    if entropy is not None:
        treatment = replace(treatment, entropy=entropy)
    return aim_at(forwarding, treatment, flow.bfers if flow else targets, targets)


def aim_at(forwarding: Forwarding, treatment: Treatment, carried: Sequence[BfrId], targets: Sequence[BfrId]) -> Probing:
    sub_domain = forwarding.domain.sub_domains[treatment.sub_domain]
    bitstrings = {bitstring.si: bitstring for bitstring in sub_domain.split(carried)}
    return Probing(forwarding, tuple(Scope(bitstrings[s.si], s.bits) for s in sub_domain.split(targets)), treatment)
