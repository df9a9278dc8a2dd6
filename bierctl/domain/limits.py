"""The largest inputs that bierctl takes. docs/guarantees.md lists them for operators."""

MAX_FILE_BYTES = 64 << 20
MAX_ROUTERS = 131072  # every BFR-id, and as many pure transit routers
MAX_SUB_DOMAINS = 16
MAX_FLOWS = 16384
MAX_FLOW_COPIES = 65536  # flows of one BFIR, each counted once for every set that it reaches
MAX_MONITORS = 4096
MAX_MONITORS_PER_ROUTER = 512
MAX_MEMBERSHIPS = 4_000_000  # the `to` lists of all flows and monitors together
MAX_NAME_LENGTH = 128
MAX_NEIGHBORS = 256
MAX_RELAYS = 8  # of one router
MAX_PORTS = 128  # core and edge together
MAX_EDGE_PORTS = 32
MAX_LABELS_ABOVE = 4
