"""Finds out from its readbacks whether a knob moves in whole steps, as a JEOL column's focus does."""

from __future__ import annotations

import numpy as np

from protocols.arrays import Reals

EXACT = 1e-9  # relative: what arithmetic in double precision may add to a whole number of steps
NEGLIGIBLE = 1e-6  # relative: a readback in single precision is not a coarse knob
MOST_STEPS = 100_000  # in the shortest move; a finer knob counts as continuous


class Rounding:
    """One knob, which read `start` before any move. `declared` is its declared smallest step, or 0.

    A reading that changes with no command is noise, and an error that is the same after each move is an offset.
    Neither is rounding: that puts every reading on one grid, at the point next to its setting.
    """

    def __init__(self, start: complex, declared: float = 0.0) -> None:
        self.step = self._declared = declared
        self._start = start
        self._readings: dict[complex, complex] = {}  # by setting
        self._taken: dict[complex, complex] = {}  # fixed at a setting's first frame, so that no move appears later
        self._last = start, start
        self._noisy = False

    def observe(self, setting: complex, reading: complex) -> None:
        """Takes a settled frame's setting and reading, in the knob's own units."""
        (last_setting, last_reading), self._last = self._last, (setting, reading)
        if setting == last_setting:
            self._noisy |= abs(reading - last_reading) > EXACT * abs(reading)
            if self._noisy:
                self.step = self._declared
            return
        self._readings[setting] = reading
        if not (self._declared or self._noisy):
            self.step = self._proven_step()
        if self.step and not self._noisy:
            self._taken[setting] = reading
        elif self.step:
            steps = (reading - self._start) / self.step
            self._taken[setting] = self._start + self.step * complex(round(steps.real), round(steps.imag))

    def in_effect(self, setting: complex) -> complex:
        """Returns the value that the knob took for this setting, or the setting itself if no rounding was seen."""
        return self._taken.get(setting, setting) if self.step else setting

    def _proven_step(self) -> float:
        settings = np.array([(z.real, z.imag) for z in self._readings])
        readings = np.array([(z.real, z.imag) for z in (self._start, *self._readings.values())])
        errors, size = readings[1:] - settings, float(np.abs(readings).max())
        through_zero = _finest_grid(readings, float(np.abs(errors).max()), size)
        return through_zero or _finest_grid(readings - readings[0], float(np.ptp(errors, axis=0).max()) / 2, size)


def _finest_grid(points: Reals, error: float, size: float) -> float:
    """The finest spacing that divides all `points` and can explain a rounding `error`, or 0 if there is none."""
    lengths = np.abs(points[np.abs(points) > NEGLIGIBLE * size])
    if error <= NEGLIGIBLE * size:
        return 0.0
    if not lengths.size:  # every move was rounded away
        return 2 * error
    if lengths.min() > MOST_STEPS * error:
        return 0.0
    spacings = lengths.min() / np.arange(1, lengths.min() / error)
    for length in lengths:
        spacings = spacings[np.abs(length - spacings * np.round(length / spacings)) <= EXACT * size]
    to_nearest = spacings[spacings >= 2 * error * (1 - NEGLIGIBLE)]
    return float(to_nearest.min() if to_nearest.size else spacings.max(initial=0.0))  # else the knob truncates
