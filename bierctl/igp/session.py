"""One connection to ospfd's API: takes a dump, follows the changes, and keeps our advertisement in the database.

Requests are made only in requests(), which takes ospfd's word of a moment ago that it can bear them.
"""

from itertools import count

from bierctl.igp.learner import Learner
from bierctl.igp.lsdb import Lsdb
from bierctl.igp.ospfd import Ospfd
from bierctl.wire import ospf
from bierctl.wire import ospf_api as api
from bierctl.wire.ospf import Lsa
from bierctl.wire.ospf_api import Kind, Request

# High, as the lowest id for a prefix counts: where segment routing uses the same prefix it is BIER that gives way.
FIRST_ID = ospf.EXTENDED_PREFIX << 24 | 0xB1E200
RETRY_SECONDS = 1.0
PATIENCE_SECONDS = 7.0  # ospfd lets 5 s pass between two versions of an LSA
_LS_TYPES = (ospf.SUMMARY, ospf.AREA_SCOPE, ospf.AS_SCOPE)


class Session:
    def __init__(self, learner: Learner, scope: str) -> None:
        self.deadline: float | None = 0.0  # when requests() has something to do
        self.is_synchronized = False
        self.trouble = ""
        self._learner, self._scope = learner, scope
        self._type = ospf.AREA_SCOPE if scope == "area" else ospf.AS_SCOPE
        self._sequence = count(1)
        self._lsdb = Lsdb()
        self._router_id: int | None = None  # of the instance that was dumped
        self._end_of_dump = 0
        self._awaited: dict[int, Kind] = {}
        self._is_registered = False
        self._id, self._areas = FIRST_ID, tuple[int, ...]()
        self._wanted = b""
        self._originated: set[tuple[int, int]] = set()
        self._ours: dict[tuple[int, int], bytes] = {}  # what the database has, by area and id

    @property
    def is_advertised(self) -> bool:
        return bool(self._areas) and all(self._ours.get((area, self._id)) == self._wanted for area in self._areas)

    def advertise(self, body: bytes) -> None:
        if body != self._wanted:
            self._wanted, self.deadline = body, 0.0

    def requests(self, ospfd: Ospfd, now: float) -> bytes:
        self.trouble = ospfd.unfit() or ospfd.unfit_for(self._scope)
        if ospfd.unfit():
            self._forget()
            self.deadline = now + RETRY_SECONDS
            return b""
        data = self._dump(ospfd) if ospfd.router_id != self._router_id else b""
        self._areas = ospfd.areas if self._type == ospf.AREA_SCOPE else (0,)
        self.deadline = None
        if self._wanted and not self.is_advertised:
            data += b"" if self.trouble else b"".join(map(self._encode, self._origination()))
            self.deadline = now + PATIENCE_SECONDS
        return data

    def take(self, notice: api.Notice, now: float) -> None:
        match notice:
            case api.LsaNotice():
                self._lsdb.take_lsa(notice)
                if notice.is_ours:
                    self._take_ours(notice, now)
            case api.Reachable():
                self._lsdb.take_reachable(notice)
            case api.Neighbor() if notice.router != self._router_id:
                self._learner.take_neighbor(notice)
                if self.is_advertised:
                    self._hurry(now)  # the only sign that `capability opaque` may have gone
            case api.RouterId() if notice.sequence and notice.sequence == self._end_of_dump:
                self.is_synchronized = True
                self._learner.use_database(self._lsdb)
            case api.RouterId() if not notice.sequence:  # a new id, or a new instance
                self._forget()
                self._hurry(now)
            case api.NewInterface() if self._type == ospf.AREA_SCOPE and notice.area not in self._areas:
                self._hurry(now)
            case api.Reply():
                self._take_reply(notice)

    def close(self) -> None:
        self._forget()

    def _forget(self) -> None:
        self._router_id, self._end_of_dump, self.is_synchronized = None, 0, False
        self._ours.clear()
        self._learner.lose_database()

    def _hurry(self, now: float) -> None:
        self.deadline = now + RETRY_SECONDS if self.deadline is None else min(self.deadline, now + RETRY_SECONDS)

    def _encode(self, request: Request) -> bytes:
        self._awaited[sequence := next(self._sequence)] = request.kind
        if request.kind == Kind.ASK_ROUTER_ID:
            self._end_of_dump = sequence
        return request.encode(sequence)

    def _dump(self, ospfd: Ospfd) -> bytes:
        """A dump has no end mark, so the answer to a last question serves as one."""
        self._forget()
        self._lsdb, self._router_id = Lsdb(), ospfd.router_id
        selections = [api.selection(kind, _LS_TYPES) for kind in (Kind.SUBSCRIBE, Kind.DUMP)]
        questions = [Request(kind) for kind in (Kind.ASK_REACHABLE, Kind.ASK_NEIGHBORS, Kind.ASK_ROUTER_ID)]
        return b"".join(map(self._encode, selections + questions))

    def _origination(self) -> list[Request]:
        """In area scope ospfd keeps segment routing's hooks for our opaque type, which flush an LSA that they are to
        refresh. Registering twice unhooks them for the periodic refresh, and a change goes out under a new id.
        """
        is_area, requests = self._type == ospf.AREA_SCOPE, []
        if not self._is_registered:
            kinds = (Kind.REGISTER, Kind.UNREGISTER, Kind.REGISTER) if is_area else (Kind.REGISTER,)
            requests += [api.registration(kind, self._type) for kind in kinds]
            self._is_registered = True
        elif is_area:
            self._id = self._id + 1 if self._id < FIRST_ID + 0xFFFF else FIRST_ID
        requests += [api.origination(area, Lsa(self._type, self._id, self._wanted)) for area in self._areas]
        former, self._originated = self._originated | self._ours.keys(), {(area, self._id) for area in self._areas}
        return requests + [api.deletion(area, self._type, id_) for area, id_ in sorted(former) if id_ != self._id]

    def _take_ours(self, notice: api.LsaNotice, now: float) -> None:
        lsa = notice.lsa
        if lsa.type != self._type or not FIRST_ID <= lsa.id <= FIRST_ID + 0xFFFF:
            return
        was_advertised = self.is_advertised
        self._ours.pop((notice.area, lsa.id), None)
        if not notice.is_deleted and lsa.age < ospf.MAX_AGE:
            self._ours[notice.area, lsa.id] = lsa.body
        if was_advertised and not self.is_advertised:
            self._hurry(now)

    def _take_reply(self, reply: api.Reply) -> None:
        kind = self._awaited.pop(reply.sequence, None)
        if kind == Kind.REGISTER:
            self._is_registered = not reply.code
        if kind == Kind.REGISTER and reply.code == api.IN_USE:
            self.trouble = "another client of ospfd's API, or ospfd itself, has the Extended Prefix LSAs of this scope"
        elif kind and kind not in (Kind.UNREGISTER, Kind.DELETE) and reply.code and not self.trouble:
            self.trouble = f"ospfd refuses the request {kind.name.lower()} with code {reply.code}"
