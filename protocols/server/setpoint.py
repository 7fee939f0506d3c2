"""Keeps what a knob was set to apart from what it reads, and tells an operator's turn from a readback's error."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from protocols.microscope import RESOLUTION, KnobLimit

LAG_S = 10.0  # no lens takes longer to report a command; a later movement is someone else's
PATH_WIDTH = 0.05  # how far a lagging readback may stray from the straight way, as a share of the move
ROUNDING = 1e-9  # relative
LARGEST_ERROR = 0.05  # of a knob's largest step: a greater difference is never put down to the readback
NOISE_SIGMAS = 6.0


class Setpoint:
    """One setting of the column, which first read `reading`. Without a `limit`, its readback counts as exact.

    `value` is what it should read, and `sent` is what the driver is given for that: they differ by the `offset`.
    Readings within `noise` of each other count as equal. All are in the setting's own units.
    """

    def __init__(self, reading: complex, limit: KnobLimit | None = None) -> None:
        self.value = self.sent = self._seen = reading
        self.offset: complex = 0.0
        self.noise = 0.0
        self.offset_unknown = limit is not None  # and it can still be measured, as the knob has not been moved
        self._small = RESOLUTION * limit.step if limit else 0.0
        self._largest = max(LARGEST_ERROR * limit.step, 1.5 * limit.smallest) if limit else 0.0
        self._path: list[complex] = []  # what the readback has yet to pass through
        self._commanded_at = 0.0
        self._before_small_change: tuple[complex, complex] | None = None

    def begin(self, readings: Sequence[complex]) -> None:
        """Takes repeated readings from the start of a lease. The operator may have moved the knob since the last."""
        mean, sigma = _mean_and_sigma(readings)
        if sigma > self._largest / 2:  # it is being turned
            mean, sigma = readings[-1], 0.0
        self.noise = max(self.noise, min(NOISE_SIGMAS * sigma, self._largest))
        self._before_small_change, self._path = None, []
        if self.offset_unknown or not self._same(mean, self._seen):
            self._adopt(mean)
        elif not self.noise:
            self.value = mean

    def to_send(self, value: complex) -> complex:
        """Returns what the driver must be given for the setting to read `value`."""
        return self.sent if value == self.value else value - self.offset if self.offset else value

    def command(self, value: complex, now: float) -> None:
        """Notes that the driver has accepted a move to `value`, at the time `now` in s."""
        if value != self.value:
            self._path = [*(self._path or [self._seen]), value]
            self._commanded_at, self.offset_unknown, self._before_small_change = now, False, None
        self.value, self.sent = value, self.to_send(value)

    def measure_offset(self, readings: Sequence[complex]) -> bool:
        """Takes readings from just after the knob was first sent its own reading. Returns whether that moved it."""
        self.offset_unknown = False
        change = _mean_and_sigma(readings)[0] - self.value
        if max(self.noise / NOISE_SIGMAS, ROUNDING * abs(self.value)) < abs(change) <= self._largest:
            self.offset, self.sent = change, self.value - change
        return bool(self.offset)

    def observe(self, reading: complex, now: float) -> complex:
        """Takes a reading at the time `now` in s, and follows it if the operator made it. Returns it without noise."""
        if now - self._commanded_at > LAG_S:
            self._path = []
        if self._same(reading, self.value):
            self._seen, self._path = self.value, self._path[-1:] if self._seen != reading else self._path
        elif not self._same(reading, self._seen) and not self._follows_command(reading):
            self._take_change(reading)
        return self._seen if self.noise else reading

    def _follows_command(self, reading: complex) -> bool:
        """Whether the reading is on its way to the commanded value, or has come as near as the knob can."""
        for index, (start, end) in enumerate(pairwise(self._path)):
            if _between(reading, start, end):
                self._seen, self._path = reading, [reading, *self._path[index + 1 :]]
                return True
        if len(self._path) > 1 and abs(reading - self.value) <= self._largest < abs(self._seen - self.value):
            self._seen, self._path = reading, [reading, self.value]
            return True
        return False

    def _take_change(self, reading: complex) -> None:
        """One small change is taken as the operator's. A second shows that the readback wanders by itself."""
        value, sent = self._before_small_change or (self.value, self.sent)
        small = abs(reading - value) <= max(self._small, min(2 * self.noise, self._largest))
        if small and (self._before_small_change or self.noise):
            self.noise = max(self.noise, 1.5 * abs(reading - value), 1.5 * abs(self.value - value))
            self.value, self.sent, self._seen, self._before_small_change = value, sent, value, None
        else:
            self._before_small_change = (value, sent) if small else None
            self._adopt(reading)

    def _adopt(self, reading: complex) -> None:
        self.value, self.sent, self._seen, self._path = reading, self.to_send(reading), reading, []

    def _same(self, reading: complex, other: complex) -> bool:
        return abs(reading - other) <= max(self.noise, ROUNDING * abs(reading))


def _mean_and_sigma(readings: Sequence[complex]) -> tuple[complex, float]:
    if len(set(readings)) == 1:
        return readings[0], 0.0
    mean = sum(readings) / len(readings)
    return mean, (sum(abs(reading - mean) ** 2 for reading in readings) / (len(readings) - 1)) ** 0.5


def _between(point: complex, start: complex, end: complex) -> bool:
    if start == end:
        return False
    along = (point - start) / (end - start)
    return abs(along - min(max(along.real, 0), 1)) <= PATH_WIDTH
