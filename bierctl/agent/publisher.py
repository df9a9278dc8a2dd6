"""The one way from tables to the kernel's maps, and the repair that is worked out ahead of time.

A thread does nothing but wait for links' events. When a core port goes down it publishes the tables that were planned
for that case. It looks nothing up and takes no lock of the kernel's, and the worker may be busy with anything.
"""

import logging
import os
import select
import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

from bierctl.agent.logs import LimitedLog
from bierctl.domain.plan import Facts, Tables, plan
from bierctl.kernel.datapath import Datapath
from bierctl.kernel.events import Carriers
from bierctl.kernel.links import IFF_UP
from bierctl.kernel.ports import Port

log = LimitedLog(logging.getLogger(__name__))
_NICENESS = -15


class Edition(NamedTuple):
    datapath: Datapath
    facts: Facts
    tables: Tables
    ports: list[Port]
    router_macs: Collection[bytes]


class Publisher:
    def __init__(self) -> None:
        self.lock = threading.Lock()  # for all that touches a datapath
        self._carriers = Carriers()
        self._live: Edition | None = None
        self._announce: Callable[[Edition], None] | None = None
        self._repairs: dict[frozenset[int], Tables] = {}  # by the ports that are down
        self.is_rehearsed = False
        threading.Thread(target=self._watch, name="repair", daemon=True).start()

    def publish(self, edition: Edition, announce: Callable[[Edition], None] | None) -> None:
        """`announce` is told of this edition, and of each repair to it, on either thread."""
        with self.lock:
            if self._live is None or (self._live.datapath, self._live.facts) != (edition.datapath, edition.facts):
                self._repairs, self.is_rehearsed = {}, False
            self._announce = announce
            self._carriers.read()
            self._carriers.down &= edition.facts.interfaces.keys()
            # A link that left and came back under its old index is in no devmap any more.
            removed = self._carriers.take_removed()
            if removed is None or removed & {port.link.ifindex for port in (self._live or edition).ports}:
                edition.datapath.forget()
            if removed is None or removed:
                edition.datapath.port_sets.forget(removed)
            self._write(self._repaired(edition))  # a port may have failed since its facts were gathered
            edition.datapath.settle(self.lock)

    def repair(self) -> None:
        """Returns once no traffic goes to a port that is known to be down."""
        with self.lock:
            self._carriers.read()
            if self._live and (edition := self._repaired(self._live)) is not self._live:
                self._write(edition)
                self._repairs, self.is_rehearsed = {}, False

    def rehearse(self) -> bool:
        """One step of planning for the failure of each port in use. Returns whether more are needed."""
        live, repairs = self._live, self._repairs
        if live is None or self.is_rehearsed:
            return False
        for ifindex in live.tables.forwarding.neighbors_on:
            if (down := live.facts.down | {ifindex}) not in repairs:
                repairs[down] = plan(live.facts._replace(down=down))
                return True
        with self.lock:
            if self._live is live:
                live.datapath.rehearse([tables.forwarding for tables in repairs.values()])
                self.is_rehearsed = True
            return not self.is_rehearsed

    def _repaired(self, edition: Edition) -> Edition:
        facts = edition.facts
        down = facts.down | (self._carriers.down & facts.interfaces.keys())
        if down == facts.down:
            return edition
        facts = facts._replace(down=down)
        ports = [
            port._replace(link=port.link._replace(flags=port.link.flags & ~IFF_UP))
            if port.link.ifindex in down
            else port
            for port in edition.ports
        ]
        return edition._replace(facts=facts, tables=self._repairs.get(down) or plan(facts), ports=ports)

    def _write(self, edition: Edition) -> None:
        edition.datapath.publish(edition.tables.forwarding, edition.ports, edition.router_macs)
        self._live = edition
        if self._announce:
            self._announce(edition)

    def _watch(self) -> None:
        with suppress(PermissionError):  # on a busy machine, waiting for a CPU takes longer than the repair
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)
        events = select.poll()
        events.register(self._carriers.socket, select.POLLIN)
        while events.poll():
            try:
                self.repair()
            except Exception as error:  # the worker gets the same event, and starts from fresh facts
                log.warn("repair", str(error), traceback=not isinstance(error, OSError))
