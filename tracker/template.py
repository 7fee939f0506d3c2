"""Per coefficient, a ridge regression of the accepted frames on the specimen S and the camera's pattern Z.

F = S·conj(ramp) + Z + noise, in units where the noise has power 1. A frame's ramp moves it back by its shift.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.band import Band

# Bounds on the prior's power of S: no ring is ever ruled out, and the equations stay solvable in float32.
WEAKEST, STRONGEST = 0.02, 1000.0


@dataclass(frozen=True)
class ExpectedSpectrum:
    specimen: Complexes  # at no shift
    certainty: Reals  # 1 / (1 + the prediction's own variance)
    pattern: Complexes | None


class Template:
    """Running sums, which begin with `frames`: each a spectrum and its shift. They also set the prior's power of S.

    `pattern_power(count)` is that of Z.
    """

    def __init__(
        self, band: Band, pattern_power: Callable[[int], float], frames: Iterable[tuple[Complexes, complex]]
    ) -> None:
        self._band, self._pattern_power, self._count = band, pattern_power, 0
        self._aligned, self._ramps, self._unaligned = np.zeros((3, *band.shape), np.complex64)
        power = np.zeros(band.shape, np.float32)
        for spectrum, shift in frames:
            self.add(spectrum, shift)
            power += np.square(np.abs(spectrum))
        self._ridge = band.per_coefficient(1 / np.clip(band.ring_power(power) / self._count - 1, WEAKEST, STRONGEST))

    def add(self, spectrum: Complexes, shift: complex, count: int = 1) -> None:
        """A `count` of -1 takes the frame out again."""
        ramp = count * self._band.ramp(shift)
        self._aligned += ramp * spectrum
        self._ramps += ramp
        self._unaligned += count * spectrum
        self._count += count

    def predict(self) -> ExpectedSpectrum:
        """From the normal equations, with Z eliminated."""
        power = self._pattern_power(self._count)
        share = np.float32(power / (1 + self._count * power))
        ramps, unaligned = self._ramps.conj() * share, self._unaligned * share
        variance = 1 / (self._count + self._ridge - (self._ramps * ramps).real)
        specimen = variance * (self._aligned - self._ramps * unaligned)
        return ExpectedSpectrum(specimen, 1 / (1 + np.abs(variance)), unaligned - ramps * specimen if share else None)
