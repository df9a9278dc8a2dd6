"""Runs the measurement of one flow that enters here: gives the marker its kernel, its clock and its packets."""

import asyncio
import math
import time
from collections import deque
from contextlib import suppress

from bierctl.agent.leases import Leases
from bierctl.agent.parts import Core
from bierctl.domain.bift import Forwarding
from bierctl.domain.model import Channel, Flow, Treatment
from bierctl.errors import BierctlError
from bierctl.kernel.meters import MeterKey
from bierctl.oam.blocks import Block, account
from bierctl.oam.census import MOST_LEASES, Counted
from bierctl.oam.ledger import Ledger, Window
from bierctl.oam.marking import Marker, Subject
from bierctl.oam.packets import Clock
from bierctl.wire.bitstring import BitString, positions
from bierctl.wire.echo import Echo
from bierctl.wire.tlv import Address

_RECENT_BLOCKS = 10
_FIRST_LEASE = 1


class Measurement:
    """A flow has one colour at a time, so all who measure it share one of these. It runs while any of them wants."""

    def __init__(self, core: Core, leases: Leases, flow: Flow) -> None:
        self._ingress = _Ingress(core, leases, flow)
        subject = self._ingress.look()
        for bitstring in subject.bitstrings:  # so that whoever asks is refused at once
            self._ingress.count(subject, bitstring, 0, _FIRST_LEASE)
        self._switchboard, self._handle = core.switchboard, core.switchboard.claim_token()
        self.marker = Marker(self._ingress, flow.channel, self._handle)
        self.windows: dict[Window, asyncio.Event] = {}  # each is told when there is news
        self.total: Ledger | None = None  # while the file says `measure`
        self.watched_until = -math.inf  # by the page
        self.recent: deque[Block] = deque(maxlen=_RECENT_BLOCKS)
        self.error: str | None = None
        self.ended, self._due = asyncio.Event(), asyncio.Event()
        self.marker.wishes = lambda: min((window.wish() for window in self.windows), default=math.inf)

    @property
    def is_wanted(self) -> bool:
        return bool(self.windows) or self.total is not None or time.monotonic() < self.watched_until

    def wake(self) -> None:
        self._due.set()

    def follow(self, forwarding: Forwarding) -> None:
        self._ingress.follow(forwarding)

    async def run(self) -> None:
        self._switchboard.echo_listeners[self._handle] = self._hear
        try:
            while self.is_wanted:
                await self._step()
        except BierctlError as error:
            self.error = str(error)
        finally:
            self.marker.done = True
            self._switchboard.release_token(self._handle)
            self._ingress.stop()
            for news in (self.ended, *self.windows.values()):
                news.set()

    async def _step(self) -> None:
        marker = self.marker
        if time.monotonic() >= marker.deadline:
            self._switchboard.catch_up()
        self._due.clear()
        self._switchboard.send_all(marker.advance(Clock(time.monotonic(), time.time_ns())))
        while marker.intervals:
            self._enter(await asyncio.to_thread(account, marker.intervals.pop(0)))
        with suppress(TimeoutError):
            async with asyncio.timeout_at(marker.deadline):
                await self._due.wait()

    def _hear(self, reply: Echo, source: Address | None, now: float) -> None:
        deadline = self.marker.deadline
        self.marker.receive(reply, source, now)
        if self.marker.deadline < deadline:
            self.wake()

    def _enter(self, block: Block) -> None:
        self.recent.append(block)
        if self.total is not None:
            self.total.add(block)
        for window, news in self.windows.items():
            window.add(block)
            news.set()


class _Ingress:
    def __init__(self, core: Core, leases: Leases, flow: Flow) -> None:
        self._core, self._leases, self._name, self._channel = core, leases, flow.name, flow.channel
        self._treatment = flow.treatment
        self._named, self._churn = set[int](), 0  # the receivers that the file has, and the bits that have changed
        self.follow(core.switchboard.forwarding)

    def follow(self, forwarding: Forwarding) -> None:
        """Is told of all tables, as a receiver may go and come back between two looks."""
        flow = forwarding.domain.flows.get(self._name)
        named = set(flow.bfers if flow else ())
        self._churn |= sum(1 << bfr_id - 1 for bfr_id in named ^ self._named)
        self._named = named

    def look(self) -> Subject:
        forwarding = self._core.switchboard.forwarding
        entering = _entering(self._core, forwarding, self._channel)
        self._treatment, bfr_ids = entering.get(self._channel, (self._treatment, []))
        treatment, sub_domain = self._treatment, forwarding.domain.sub_domains.get(self._treatment.sub_domain)
        if sub_domain is None or sub_domain.id not in forwarding.router.bfr_ids:
            raise BierctlError(f"flow {self._name!r} no longer enters the domain here")
        for (source, group), (other, receivers) in entering.items():
            alike = (other.sub_domain, other.entropy) == (treatment.sub_domain, treatment.entropy)
            if source and self._channel.source is None and alike and receivers:
                raise BierctlError(
                    f"flow {self._name!r} takes any source of {group}, and has the same entropy as the flow from "
                    f"{source}, so no router could tell their packets apart; measure that one, or in the "
                    "domain file give each flow an entropy of its own"
                )
        bitstrings = sub_domain.split(bfr_ids)
        if len(bitstrings) > MOST_LEASES:
            raise BierctlError(
                f"flow {self._name!r} spans {len(bitstrings)} sets, and at most {MOST_LEASES} can be measured"
            )
        churn, self._churn = self._churn | self._core.flows.churn(self._channel), 0
        return Subject(forwarding, treatment, bitstrings, churn)

    def paint(self, colour: int) -> None:
        self._core.flows.paint(self._channel, colour)

    def count(self, subject: Subject, bitstring: BitString, colour: int, lease: int) -> Counted:
        router, (sub_domain, _, si, _) = subject.forwarding.router, bitstring
        key = MeterKey(sub_domain, si, router.bfr_ids[sub_domain], subject.treatment.entropy, self._channel)
        if not self._leases.renew(key, router.name, bitstring, subject.forwarding, time.monotonic() + lease):
            raise BierctlError(
                f"flow {self._name!r} cannot be measured now: a BFIR gets {MOST_LEASES} meters, one for each flow "
                "and set, and none is free; each is freed some seconds after its measurement ends"
            )
        return self._leases.read(key, bitstring, colour)

    def stop(self) -> None:
        self._core.flows.unpaint(self._channel)


def _entering(core: Core, forwarding: Forwarding, channel: Channel) -> dict[Channel, tuple[Treatment, list[int]]]:
    """The flow, and the file's others of its group, with their BFR-ids. Learned flows are never mistaken for it."""
    entering = {}
    if learned := core.flows.learned.get(channel):
        entering[channel] = (learned.treatment, [position + 1 for position in positions(learned.bfers)])
    ours = (flow for flow in forwarding.domain.flows.values() if flow.bfir == forwarding.router.name)
    return entering | {flow.channel: (flow.treatment, list(flow.bfers)) for flow in ours if flow.group == channel.group}
