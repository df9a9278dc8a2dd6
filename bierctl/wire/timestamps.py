"""The two 64-bit timestamp formats of an echo message, to and from nanoseconds of Unix time."""

from enum import IntEnum

_NS = 10**9
_NTP_EPOCH = 2_208_988_800  # seconds from 1900 to 1970
_TAI_AHEAD = 37  # PTP counts TAI seconds, which have been this far ahead of UTC since 2017
_ERA = 1 << 32


class TimestampFormat(IntEnum):
    NTP = 2
    PTP = 3


def encode_timestamp(form: int, unix_ns: int) -> int:
    seconds, ns = divmod(unix_ns, _NS)
    if form == TimestampFormat.PTP:
        return (seconds + _TAI_AHEAD) % _ERA << 32 | ns
    return (seconds + _NTP_EPOCH) % _ERA << 32 | (ns << 32) // _NS


def decode_timestamp(form: int, stamp: int) -> int | None:
    """Unix time between 1970 and 2106, so across NTP's wrap in 2036. None for an unknown format."""
    seconds, low = divmod(stamp, _ERA)
    if form == TimestampFormat.PTP:
        return (seconds - _TAI_AHEAD) % _ERA * _NS + low
    if form == TimestampFormat.NTP:
        return (seconds - _NTP_EPOCH) % _ERA * _NS + (low * _NS + _ERA // 2 >> 32)
    return None
