"""Codecs: bytes in, objects out, and back. Nothing here does I/O or reads a clock."""
