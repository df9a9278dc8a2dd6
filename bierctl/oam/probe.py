"""What ping and trace have in common: whom to probe and how, and building an echo request (section 4.3)."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from ipaddress import ip_address
from typing import NamedTuple, Protocol

from bierctl.domain.bift import Forwarding
from bierctl.domain.fields import nearest, shown
from bierctl.domain.model import Domain, Flow, Router, SubDomain, Treatment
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
    learned_flows: Mapping[str, Flow] | None = None,
) -> Probing:
    """With a flow, probes carry its BitString whoever is targeted. Without, they carry the targets."""
    domain, router = forwarding.domain, forwarding.router
    flow = None
    if flow_name is not None:
        flow = find_flow([*domain.flows.values(), *(learned_flows or {}).values()], flow_name, router)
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

    targets = _targets(domain, treatment.sub_domain, words or ["all"], router, flow)
    if flow and (strangers := set(targets) - set(flow.bfers)):
        name = domain.bfers[treatment.sub_domain][min(strangers)].name
        raise BierctlError(f"{name!r} is not a receiver of flow {flow.name!r}; omit it, or omit --flow")
    if entropy is not None:
        treatment = replace(treatment, entropy=entropy)
    return aim_at(forwarding, treatment, flow.bfers if flow else targets, targets)


def find_flow(flows: Sequence[Flow], word: str, router: Router) -> Flow:
    """By its name, its GROUP or its SOURCE,GROUP. Of several that match, one that enters at `router` is meant."""
    found = [flow for flow in flows if flow.name.casefold() == word.casefold()]
    hint = nearest(word, [flow.name for flow in flows]) if not found else ""
    with suppress(ValueError):
        *sources, group = (None if part.strip() == "*" else ip_address(part.strip()) for part in word.split(","))
        of_group = [flow for flow in flows if flow.group == group and len(sources) < 2]
        found = found or [flow for flow in of_group if sources in ([], [flow.source])]
        found = found or [flow for flow in of_group if flow.source is None]  # which carries every other source
        why = "no flow of the domain file has that group, and no join has made one on this router"
        hint = f": {'the flows of that group have other sources' if of_group else why}; see `bierctl show flows`"
    if not found:
        raise BierctlError(f"unknown flow {shown(word)}{hint or '; `bierctl show flows` lists them'}")
    ours = [flow for flow in found if flow.bfir == router.name]
    if len(ours) > 1:
        raise BierctlError(f"{len(ours)} flows have the group {shown(word)}; name one, such as {ours[0].name!r}")
    return (ours or found)[0]


def answering(domain: Domain, sub_domain: int, bfr_ids: Iterable[BfrId]) -> list[BfrId]:
    """Those that some router has at present, unless it is marked `oam = false`."""
    bfers = domain.bfers.get(sub_domain, {})
    return [bfr_id for bfr_id in bfr_ids if (bfer := bfers.get(bfr_id)) and bfer.oam]


def _targets(domain: Domain, sub_domain: int, words: Sequence[str], sender: Router, flow: Flow | None) -> list[BfrId]:
    """`all` stands for those that can answer. Any other word means what it says."""
    names = domain.by_folded_name
    parts = [part for word in words for part in ([word] if word.casefold() in names else word.split(","))]
    others = [part for part in parts if part.strip().lower() != "all" or "all" in names]
    if others == parts and not (flow and parts == ["all"]):
        return resolve_targets(domain, sub_domain, words, sender)
    everyone = flow.bfers if flow else resolve_targets(domain, sub_domain, ["all"], sender)
    named = resolve_targets(domain, sub_domain, [part for part in others if part.strip() not in ("", "all")], sender)
    if targets := sorted({*answering(domain, sub_domain, everyone), *named}):
        return targets
    whose = f"receiver of flow {flow.name!r}" if flow else f"other BFER of sub-domain {sub_domain}"
    if any(bfr_id in domain.bfers[sub_domain] for bfr_id in everyone):
        raise BierctlError(f"every {whose} is marked oam = false, so none would answer; name one to try it anyway")
    raise BierctlError(f"no {whose} is known at present; `bierctl show flows` lists its BFR-ids")


def aim_at(forwarding: Forwarding, treatment: Treatment, carried: Sequence[BfrId], targets: Sequence[BfrId]) -> Probing:
    sub_domain = forwarding.domain.sub_domains[treatment.sub_domain]
    known = forwarding.domain.bfers[treatment.sub_domain]  # an IGP may not have told of them yet, or any more
    carried, targets = ([bfr_id for bfr_id in each if bfr_id in known] for each in (carried, targets))
    bitstrings = {bitstring.si: bitstring for bitstring in sub_domain.split(carried)}
    return Probing(forwarding, tuple(Scope(bitstrings[s.si], s.bits) for s in sub_domain.split(targets)), treatment)
