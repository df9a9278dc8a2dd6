"""A file of text by key that survives SIGKILL, at the cost of one appended line for each change."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

_SLACK = 4096  # dead lines, beyond as many as are alive, before it is written anew
_SECONDS_BETWEEN_TRIES = 10


def parse_journal(data: bytes) -> dict[str, str]:
    """KEY, a tab and its value; or KEY alone, which removes it. A last line that was cut off does not count."""
    lines: dict[str, str] = {}
    for line in data.decode(errors="replace").split("\n")[:-1]:
        key, _, value = line.partition("\t")
        if value:
            lines[key] = value
        else:
            lines.pop(key, None)
    return lines


class Journal:
    def __init__(self, path: Path) -> None:
        self.lines: dict[str, str] = {}
        self.trouble = ""
        self._path = path
        self._fd: int | None = None
        self._written = 0
        self._try_at = 0.0
        with suppress(OSError):
            self.lines = parse_journal(path.read_bytes())

    def update(self, changes: Mapping[str, str | None]) -> None:
        """A full disk costs only the next restart its memory."""
        changes = {key: value for key, value in changes.items() if self.lines.get(key) != value}
        for key, value in changes.items():
            if value is None:
                del self.lines[key]
            else:
                self.lines[key] = value
        if not changes or time.monotonic() < self._try_at:
            return
        try:
            if self._fd is None or not self.lines or self._written > 2 * len(self.lines) + _SLACK:
                self._rewrite()
            else:
                self._append(self._fd, changes)
        except OSError as error:
            self._close()
            self.trouble = f"cannot write {self._path}: {error.strerror}; a restart may interrupt the learned flows"
            self._try_at = time.monotonic() + _SECONDS_BETWEEN_TRIES

    def _rewrite(self) -> None:
        self._close()
        if self.lines:
            draft = self._path.with_suffix(".new")
            self._fd, self._written = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), 0
            self._append(self._fd, self.lines)
            draft.replace(self._path)
        else:
            self._path.unlink(missing_ok=True)
        self.trouble = ""

    def _append(self, fd: int, changes: Mapping[str, str | None]) -> None:
        data = "".join([f"{key}\t{value or ''}\n" for key, value in changes.items()]).encode()
        while data:
            data = data[os.write(fd, data) :]
        self._written += len(changes)

    def _close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None
