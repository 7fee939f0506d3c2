"""When a watch may take the microscope: outside the quiet hours, and once the operator has left it idle."""

from __future__ import annotations

import math
import time
from datetime import datetime

from agent.config import Watch
from agent.microscope.readback import knobs_astray, mode_change
from protocols import Description, Status


class IdleCheck:
    """Follows the microscope's status between measurements."""

    def __init__(self, settings: Watch) -> None:
        self._settings = settings
        self._seen: Status | None = None
        self._used_s = math.inf  # when someone else last used it; the first look counts as such

    def left_at(self, status: Status, *, taken_over: bool) -> None:
        """Takes the status after a measurement, so that the watch's own moves do not count as use."""
        self._seen = None if taken_over else status

    def reason_to_wait(self, description: Description, status: Status) -> str | None:
        """Takes the present status. Returns why the microscope must be left alone, in words, or None."""
        seen, now_s = self._seen, time.monotonic()
        if (
            seen is None
            or status.busy
            or status.controlled
            or status.optics.blanked != seen.optics.blanked
            or knobs_astray(description, status.optics, seen.optics)
            or mode_change(seen.mode, status.mode)
        ):
            self._seen, self._used_s = status, now_s
        if hours := self._settings.quiet_at(datetime.now().time()):
            return f"Leaving the microscope alone during the quiet hours {hours}"
        if now_s - self._used_s < self._settings.idle_s:
            return f"Waiting until the microscope has been idle for {self._settings.idle_s:g} s"
        return None
