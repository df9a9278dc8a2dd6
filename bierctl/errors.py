"""The one kind of error that users are meant to read."""


class BierctlError(Exception):
    """Says what is wrong, where, and what to do. The CLI prints it and exits with status 2."""
