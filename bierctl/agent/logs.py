"""The agent's log, which no flood of packets can make grow without bound."""

import logging
import logging.handlers
import time
from collections import Counter

_SECONDS_BETWEEN_LINES = 10
_FILE_BYTES = 1 << 20


def configure(file: str | None) -> None:
    handler = logging.handlers.RotatingFileHandler(file, "a", _FILE_BYTES, 1) if file else logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("bierctl").setLevel(logging.INFO)
    logging.getLogger("pyroute2").setLevel(logging.CRITICAL)  # it logs errors that it also raises


class LimitedLog:
    """One line for each topic every ten seconds. Topics must come from a fixed set."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self._quiet_until: dict[str, float] = {}
        self._held_back: Counter[str] = Counter()

    def warn(self, topic: str, message: str, *, traceback: bool = False) -> None:
        now = time.monotonic()
        if now < self._quiet_until.get(topic, 0):
            self._held_back[topic] += 1
            return
        self._quiet_until[topic] = now + _SECONDS_BETWEEN_LINES
        more = f" ({held} more like it were not logged)" if (held := self._held_back.pop(topic, 0)) else ""
        self._logger.warning("%s: %s%s", topic, message, more, exc_info=traceback)
