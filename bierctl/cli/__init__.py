"""The click commands and their output. Each module is imported only when its command runs."""
