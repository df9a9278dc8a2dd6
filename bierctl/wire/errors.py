"""How a decoder refuses bytes."""


class Malformed(ValueError):
    """The bytes are not what they claim to be. `pointer` is the offset of the offending field."""

    def __init__(self, message: str, pointer: int = 0) -> None:
        super().__init__(message)
        self.pointer = pointer
