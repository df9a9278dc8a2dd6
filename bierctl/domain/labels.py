"""What a captured header means in a domain: the set that its label or BIFT-id stands for."""

from ipaddress import ip_address

from bierctl.domain.model import Domain
from bierctl.wire.bier import BierHeader
from bierctl.wire.bitstring import BitString


class Labels:
    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._bases = {
            each.id: {router.label_base(each) for router in domain.routers.values()}
            for each in domain.sub_domains.values()
        }

    def interpret(self, header: BierHeader, mpls: bool, receiver: str | None) -> tuple[BitString, str | None] | None:
        """Its BitString and its BFIR's name.

        A label is the receiver's own. Without a tunnel to name the receiver, one that means different
        sets to different routers gives None, as one does that is nobody's.
        """
        router = self._domain.owner(ip_address(receiver)) if receiver else None
        found = [
            BitString(each.id, each.bsl, si, header.bits)
            for each in self._domain.sub_domains.values()
            if (each.mpls, each.bsl) == (mpls, header.bsl)
            for bases in [{router.label_base(each)} if router else self._bases[each.id]]
            for si in range(each.sets)
            if header.bift_id - si in bases
        ]
        if len(found) != 1:
            return None
        bfir = self._domain.bfers[found[0].sub_domain].get(header.bfir_id)
        return found[0], bfir.name if bfir else None
