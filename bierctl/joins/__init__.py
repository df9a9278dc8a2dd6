"""Traffic that follows its receivers: IGMP and MLD at the edge, and inside BIER. No I/O, and no clock.

Addresses are packed throughout, which makes them quick to hash.
"""
