"""How far a long step has come, and the time that is left."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

PERIOD_S = 5.0  # between two lines, so that a log of a slow microscope stays readable
FEWEST = 4  # before the pace is known: the first frames wait longest, and the first checks take no frame


class ProgressLine:
    """Is called with the count so far and the count expected, and passes a line to `say` now and then."""

    def __init__(self, units: str, say: Callable[[str], None], clock: Callable[[], float] = time.monotonic) -> None:
        self._units, self._say, self._clock = units, say, clock
        self._start_s, self._said_s = clock(), -math.inf

    def __call__(self, done: int, expected: int) -> None:
        now = self._clock()
        if done < FEWEST or done == expected or now - self._said_s < PERIOD_S:
            return
        self._said_s = now
        if done > expected:
            self._say(f"{done} {self._units} done, which is more than the {expected} expected")
        else:
            left_s = (now - self._start_s) / done * (expected - done)
            self._say(f"{done} of {expected} {self._units} done, about {_duration(left_s)} left in this step")


def _duration(seconds: float) -> str:
    return f"{5 * max(1, math.ceil(seconds / 5))} s" if seconds <= 90 else f"{round(seconds / 60)} min"
