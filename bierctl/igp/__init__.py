"""Learning the domain from a routing protocol, and advertising this router in it. No I/O, and no clock."""
