"""How a subject takes part in echo replies: it handles one type of optional TLV, which other responders skip."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from bierctl.domain.bift import Forwarding
from bierctl.domain.model import Router
from bierctl.oam.packets import Punted
from bierctl.wire.bitstring import BitString
from bierctl.wire.echo import ReturnCode
from bierctl.wire.tlv import Tlv


class Asked(NamedTuple):
    """A request that is well-formed, allowed, targeted at this router, and under the right label."""

    value: bytes  # of the TLV
    handle: int
    bfir: Router
    incoming: BitString
    punted: Punted
    forwarding: Forwarding
    room: int  # octets left in the reply, TLV headers included


class Added(NamedTuple):
    """The TLVs go ahead of the DDMAPs. With code 1 or 2, the reply points at the request's TLV."""

    tlvs: Sequence[Tlv] = ()
    return_code: ReturnCode | None = None


Extension: TypeAlias = Callable[[Asked], Added]  # it may raise Malformed, for code 1
