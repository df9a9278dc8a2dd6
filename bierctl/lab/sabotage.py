"""Reads and alters a running router's kernel maps behind its agent's back."""

from collections.abc import Callable
from ipaddress import ip_address

from bierctl.domain import ecmp
from bierctl.domain.model import Domain, Router
from bierctl.errors import BierctlError
from bierctl.kernel import hooks, layout, tables
from bierctl.kernel.bpf import u32
from bierctl.kernel.links import Links, parse_mac
from bierctl.lab.topology import End
from bierctl.wire.bitstring import BitString


def misaddress(neighbor: layout.Neighbor) -> None:
    neighbor.macs[1] = 0


class LiveTables:
    """Use it inside the router's namespace. The agent's next change to its tables undoes what is altered here."""

    def __init__(self, links: Links, domain: Domain, router: Router, port: str) -> None:
        link = links.named(port)
        program = link and hooks.attached_tc(link)
        if not program:
            raise BierctlError(f"{router.name} is not attached; run `bierctl attach {port}` there")
        self._maps, self._domain, self._router = program.maps(), domain, router

    def slot_of(self, far: End) -> int | None:
        """Finds a misaddressed neighbour too. An end without a MAC address is a tunnel's."""

        def is_it(neighbor: layout.Neighbor) -> bool:
            outer = bytes(neighbor.outer)
            if far.mac:
                return bytes(neighbor.macs[2:6]) == parse_mac(far.mac)[2:] and not any(outer)
            return (outer[16:20] if outer[0] >> 4 == 4 else outer[24:40]) == ip_address(far.addresses[0]).packed

        return next((slot for slot, each in enumerate(self._bank().neighbors) if is_it(each)), None)

    def slot_towards(self, bfer: BitString, entropy: int = 0) -> int | None:
        bank = self._bank()
        keys = self._keys(bank, bfer)
        fbms = self._fbms(bfer.bsl, keys[ecmp.bucket_of(entropy, bank.salt) % len(keys)])
        return next((slot for slot, fbm in fbms.items() if fbm & bfer.bits), None)

    def change_neighbor(self, slot: int, change: Callable[[layout.Neighbor], None]) -> None:
        bank = self._bank()
        change(bank.neighbors[slot])
        self._maps["banks"].put(u32(bank.index), bytes(bank))

    def send_through_tc(self) -> None:
        bank = self._bank()
        bank.native_mtu = 0
        self._maps["banks"].put(u32(bank.index), bytes(bank))

    def move_bit(self, bfer: BitString, slot: int | None) -> None:
        """Into the F-BM of `slot`, or with None out of all."""
        bank, bifts = self._bank(), self._maps[f"bifts_{bfer.bsl}"]
        room = bifts.value_size // (bfer.bsl // 8) - layout.ROW_FBM
        shared = {port.ifindex: port.row for port in bank.ports if port.shared}
        rows = {i: shared[each.ifindex] for i, each in enumerate(bank.neighbors) if each.ifindex in shared}
        for key in self._keys(bank, bfer):
            fbms = {each: fbm & ~bfer.bits for each, fbm in self._fbms(bfer.bsl, key).items()}
            if slot is not None:
                fbms[slot] = fbms.get(slot, 0) | bfer.bits
            bifts.put(key, tables.encode_bift(fbms, self._router.bit_in(bfer), bfer.bsl, room, rows))

    def _bank(self) -> layout.Bank:
        return layout.Bank.from_buffer_copy(self._maps["banks"].get(self._maps["active"].get(u32(0)) or b"") or b"")

    def _keys(self, bank: layout.Bank, bfer: BitString) -> list[bytes]:
        entry = bank.sets[list(self._domain.sub_domains).index(bfer.sub_domain) * 256 + bfer.si]
        return [u32(entry.first_bift + bucket) for bucket in range(entry.bifts)]

    def _fbms(self, bsl: int, key: bytes) -> dict[int, int]:
        return tables.decode_fbms(self._maps[f"bifts_{bsl}"].get(key) or b"", bsl)
