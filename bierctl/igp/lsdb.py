"""A copy of the part of ospfd's database that BIER needs. It lasts for one dump, and notes which prefixes change."""

from ipaddress import IPv4Address
from typing import NamedTuple

from bierctl.wire import ospf
from bierctl.wire.errors import Malformed
from bierctl.wire.ospf import Advertisement
from bierctl.wire.ospf_api import LsaNotice, Reachable

_HOST_MASK, _INFINITY = b"\xff" * 4, b"\xff" * 3


class Key(NamedTuple):
    router: int
    id: int
    type: int
    area: int


class Lsdb:
    def __init__(self) -> None:
        self.touched: set[int] = set()  # prefixes; the reader empties it
        self._malformed: dict[Key, str] = {}
        self._lsas: dict[int, dict[Key, list[int]]] = {}  # by router: the prefixes in each LSA
        self._prefixes: dict[int, dict[Key, Advertisement]] = {}
        self._summaries: dict[int, dict[Key, None]] = {}  # host routes to other areas
        self._reachable: set[int] = set()

    def take_lsa(self, notice: LsaNotice) -> None:
        lsa = notice.lsa
        key = Key(lsa.router, lsa.id, lsa.type, notice.area)
        is_there = not notice.is_deleted and lsa.age < ospf.MAX_AGE
        if notice.is_ours:
            self._reachable.add(lsa.router)  # ospfd does not list itself
        if lsa.type == ospf.SUMMARY and not notice.is_ours:
            self._remove(key)
            if is_there and lsa.body[:4] == _HOST_MASK and lsa.body[5:8] != _INFINITY:
                self._summaries.setdefault(lsa.id, {})[key] = None
                self._note(key, [lsa.id])
        elif lsa.is_extended_prefix:
            self._remove(key)
            if is_there:
                self._add(key, lsa.body)

    def take_reachable(self, notice: Reachable) -> None:
        self._reachable.update(notice.added)
        self._reachable.difference_update(notice.removed)
        for router in (*notice.added, *notice.removed):
            self.touched.update(self.prefixes_of(router))

    def prefixes_of(self, router: int) -> list[int]:
        return [prefix for prefixes in self._lsas.get(router, {}).values() for prefix in prefixes]

    def living(self, prefix: int) -> list[tuple[Key, Advertisement]]:
        """What routers that are alive say of a prefix. A dead one's LSAs stay around for up to an hour.

        ospfd reports who is reachable only within its own areas. Beyond them, a border router's summary tells.
        """
        is_summarized = any(key.router in self._reachable for key in self._summaries.get(prefix, ()))
        found = self._prefixes.get(prefix, {}).items()
        return [
            (k, each) for k, each in found if k.router in self._reachable or (is_summarized and k.type == ospf.AS_SCOPE)
        ]

    def complaints(self) -> list[tuple[IPv4Address, str]]:
        return [
            (IPv4Address(key.router), error) for key, error in self._malformed.items() if key.router in self._reachable
        ]

    def _add(self, key: Key, body: bytes) -> None:
        try:
            # Of two for one prefix in one LSA the first counts (RFC 7684 section 2.1).
            found = {
                int(each.prefix): each
                for each in reversed(ospf.decode_advertisements(body))
                if each.length == 32 or each.biers
            }
        except Malformed as error:
            self._malformed[key] = str(error)
            return
        for prefix, advertisement in found.items():
            self._prefixes.setdefault(prefix, {})[key] = advertisement
        self._note(key, list(found))

    def _note(self, key: Key, prefixes: list[int]) -> None:
        self._lsas.setdefault(key.router, {})[key] = prefixes
        self.touched.update(prefixes)

    def _remove(self, key: Key) -> None:
        self._malformed.pop(key, None)
        for prefix in self._lsas.get(key.router, {}).pop(key, ()):
            self.touched.add(prefix)
            index = self._summaries if key.type == ospf.SUMMARY else self._prefixes
            del index[prefix][key]
            if not index[prefix]:
                del index[prefix]
        if not self._lsas.get(key.router, True):
            del self._lsas[key.router]
