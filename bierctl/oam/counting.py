"""The responder's half of `trace -c`: it says how many requests have reached it, as a stateful STAMP reflector does."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from bierctl.oam.extensions import Added, Asked
from bierctl.wire.counts import Count, decode_count_request
from bierctl.wire.tlv import Address

MOST_STREAMS = 4096


@dataclass(slots=True)
class _Stream:
    first: int
    refused_before: int
    refused: int = 0
    reached: int = 0
    latest: int = -1


class RequestCounter:
    """An extension of the responder. Forgetting a stream does no harm, as its initiator sees the count begin anew.

    `refused(exact)` is the number of OAM packets that the kernel has refused; unless exact, it may be a moment old.
    """

    def __init__(self, refused: Callable[[bool], int]) -> None:
        self._refused = refused
        self._streams: OrderedDict[tuple[object, ...], _Stream] = OrderedDict()

    def __len__(self) -> int:
        return len(self._streams)

    def __call__(self, asked: Asked) -> Added:
        request = decode_count_request(asked.value)
        key = (asked.bfir.name, asked.handle, request.stream, asked.incoming)
        if (stream := self._streams.get(key)) is None:
            if len(self._streams) >= MOST_STREAMS:
                self._streams.popitem(last=False)
            stream = self._streams[key] = _Stream(request.round, self._refused(request.query))
        self._streams.move_to_end(key)
        if request.round - stream.first > stream.reached:  # some are missing
            stream.refused = max(0, self._refused(request.query) - stream.refused_before)
        if not request.query and request.round != stream.latest and request.round >= stream.first:
            stream.reached += 1
            stream.latest = request.round
        return Added([Count(stream.first, stream.reached, stream.refused, _way_back(asked)).as_tlv()])


def _way_back(asked: Asked) -> Address | None:
    """The neighbour that replies go to, if there is just one, at the other end of a link."""
    forwarding, sub_domain = asked.forwarding, asked.incoming.sub_domain
    if sub_domain not in asked.bfir.bfr_ids:
        return None
    (theirs,) = forwarding.domain.sub_domains[sub_domain].split([asked.bfir.bfr_ids[sub_domain]])
    paths = forwarding.bift(theirs).paths(theirs.bits)
    router = forwarding.neighbors[paths[0]].router if len(paths) == 1 and not paths[0].tunnel else None
    return router.prefix if router else None
