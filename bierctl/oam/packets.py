"""What the OAM logic is given and what it asks to have sent."""

from typing import NamedTuple

from bierctl.wire.bier import BierHeader
from bierctl.wire.tlv import Address


class Punted(NamedTuple):
    """An OAM packet as the kernel handed it over. With BOB, `header` is the outer one."""

    header: BierHeader
    message: bytes
    ifindex: int
    mpls: bool = True
    expired: bool = False


class InBand(NamedTuple):
    """A BIER packet from its header on, to be sent through this router's own tables."""

    ethertype: int
    packet: bytes


class Datagram(NamedTuple):
    to: Address
    payload: bytes


class Refusal(NamedTuple):
    """No reply. `reason` names a drop counter; `detail`, if there is one, is worth a line in the log."""

    reason: str
    detail: str = ""


class Clock(NamedTuple):
    """Timeouts and round trips use `monotonic`, in seconds. The wall clock only goes into timestamps."""

    monotonic: float
    unix_ns: int


NO_REPLY_ASKED = Refusal("oam_no_reply_asked")
NOT_TARGETED = Refusal("oam_not_targeted")
REFUSAL_REASONS = (
    "oam_malformed",
    "oam_unknown_type",
    "oam_unknown_bfir",
    "oam_not_allowed",
    "oam_bad_reply_mode",
    "oam_not_targeted",
    "oam_unsolicited",
    "oam_send_failed",
    "sbfd_rejected",
)
