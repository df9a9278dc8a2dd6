"""pimd hears IGMP only on a kernel with multicast routing, as the guest's is."""

from tests.kernel.test_joins_peers import lan, test_pimd_asks_after_a_leave_and_yields_to_a_lower_address

__all__ = ["lan", "test_pimd_asks_after_a_leave_and_yields_to_a_lower_address"]
