"""The long-running process: it keeps the kernel's tables current, answers OAM, and serves the CLI and Prometheus."""
