"""Virtual time, so that a seed gives the same frames however busy the computer is."""

from __future__ import annotations

import time

# A longer pause between frames is the agent's choice, and the specimen drifts through it. A shorter one is computing.
_IDLE_S = 1.0


class Clock:
    def __init__(self, period_s: float, *, paced: bool, real_pauses: bool = True) -> None:
        self.settle_s = period_s / 2
        self._period_s = period_s
        self._paced = paced
        self._real_pauses = real_pauses
        self._time = 0.0
        self._frame_end = 0.0
        self._frame_end_on_wall: float | None = None

    def now(self) -> float:
        if self._real_pauses and self._frame_end_on_wall is not None:
            idle = time.perf_counter() - self._frame_end_on_wall
            if idle > _IDLE_S:
                self._time = max(self._time, self._frame_end + idle)
        return self._time

    def wait(self, seconds: float) -> None:
        self._time = self.now() + max(0.0, seconds)

    def skip(self, seconds: float) -> None:
        """Unlike `wait`, this costs no real time even when paced."""
        self._time = self.now() + seconds
        self._frame_end += seconds

    def begin_frame(self) -> float:
        """Advance to the end of the next frame, and return its middle."""
        start = self.now()
        self._time = max(start + self._period_s - self.settle_s, self._frame_end + self._period_s)
        return (start + self._time) / 2

    def end_frame(self) -> None:
        """Let the wall clock catch up; the time spent rendering counts."""
        if self._paced and self._frame_end_on_wall is not None:
            time.sleep(max(0.0, self._frame_end_on_wall + self._time - self._frame_end - time.perf_counter()))
        self._frame_end, self._frame_end_on_wall = self._time, time.perf_counter()
