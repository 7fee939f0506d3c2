"""Tells a readback that lags behind our own commands from a change that the operator made."""

from __future__ import annotations

from itertools import pairwise

LAG_S = 10.0  # no lens takes longer to report a command; a later movement is someone else's
PATH_WIDTH = 0.05  # how far a lagging readback may stray from the straight way, as a share of the move
ROUNDING = 1e-9  # relative


class Setpoint:
    """The value to send for one setting in a command that is not about it."""

    def __init__(self, reading: complex) -> None:
        self.value = self._seen = reading
        self._path: list[complex] = []  # what the readback has yet to pass through
        self._commanded_at = 0.0

    def command(self, value: complex, now: float) -> None:
        if value != self.value:
            self._path = [*(self._path or [self._seen]), value]
            self._commanded_at = now
        self.value = value

    def observe(self, reading: complex, now: float) -> None:
        if now - self._commanded_at > LAG_S:
            self._path = []
        if abs(reading - self._seen) <= ROUNDING * abs(reading):
            return
        self._seen = reading
        for index, (start, end) in enumerate(pairwise(self._path)):
            if _between(reading, start, end):
                self._path = [reading, *self._path[index + 1 :]]
                return
        self.value, self._path = reading, []


def _between(point: complex, start: complex, end: complex) -> bool:
    if start == end:
        return False
    along = (point - start) / (end - start)
    return abs(along - min(max(along.real, 0), 1)) <= PATH_WIDTH
