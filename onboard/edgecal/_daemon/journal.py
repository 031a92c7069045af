"""Logging that stays short when the same trouble goes on for weeks."""

import logging
import time

_log = logging.getLogger(__name__)

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 10.0, 3600.0


class Throttle:
    """Logs each kind of trouble at once, then at growing intervals with the number of repeats."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._kinds: dict[str, tuple[float, float, int]] = {}

    def log(self, kind: str, message: str, level: int = logging.WARNING) -> None:
        now = time.monotonic()
        due, pause_s, repeats = self._kinds.get(kind, (now, _FIRST_PAUSE_S, 0))
        if now < due:
            self._kinds[kind] = (due, pause_s, repeats + 1)
            return
        _log.log(
            level, "%s: %s%s", self._prefix, message, f" (and {repeats} more like it)" if repeats else ""
        )
        pause_s = _FIRST_PAUSE_S if now - due > pause_s or not repeats else min(3 * pause_s, _LONGEST_PAUSE_S)
        self._kinds[kind] = (now + pause_s, pause_s, 0)
