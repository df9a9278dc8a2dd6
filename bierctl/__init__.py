"""A BIER multicast router for Linux that can prove its own paths."""

__version__ = "0.2.0"
