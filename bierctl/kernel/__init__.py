"""Everything that talks to the kernel: BPF programs and maps, their hooks, and netlink."""
