"""The predicted template: per coefficient, a ridge regression of the accepted frames on P, A and the camera's Z.

F = (P·sin e + A·cos e)·conj(undo) + Z + noise, in units where the noise has power 1. P and A have the same prior, so
no kind of specimen is favoured, and an error of e that all frames share does no harm.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.band import Band
from tracker.transfer import Contrast

# Bounds on the prior's power of P and of A: no ring is ever ruled out, and the equations stay solvable in float32.
WEAKEST, STRONGEST = 0.02, 1000.0


@dataclass(frozen=True)
class ExpectedSpectrum:
    """What a frame should be, in the specimen's frame of reference."""

    specimen: Complexes
    certainty: Reals  # 1 / (1 + the prediction's own variance)
    pattern: Complexes | None  # in the camera's frame of reference


@dataclass(frozen=True)
class _Solution:
    pattern_power: float
    phase: Complexes
    amplitude: Complexes
    pattern: Complexes | None
    # The variance of P·s + A·c is pp·s² + pa·s·c + aa·c².
    pp: Reals
    pa: Reals
    aa: Reals


class Template:
    """Running sums. `ridge` is 1 / the prior's power of P and A, and `pattern_power(count)` that of Z."""

    def __init__(self, band: Band, pattern_power: Callable[[int], float]) -> None:
        self._band = band
        self.count = 0
        self._solution: _Solution | None = None
        self._pattern_power = pattern_power
        self._ridge: Reals = np.ones(band.shape, np.float32)
        self._ss, self._sc, self._cc = np.zeros((3, *band.shape), np.float32)
        self._sf, self._cf, self._su, self._cu, self._f = np.zeros((5, *band.shape), np.complex64)

    def add(self, spectrum: Complexes, contrast: Contrast) -> None:
        self._accumulate(np.add, spectrum, contrast)
        self.count += 1

    def remove(self, spectrum: Complexes, contrast: Contrast) -> None:
        self._accumulate(np.subtract, spectrum, contrast)
        self.count -= 1

    def fit_prior(self, total_power: Reals) -> None:
        """Take the prior's power from `total_power`, the sum of |F|² over the frames that were added."""
        band = self._band
        power = band.ring_power(total_power) / self.count - 1
        self._ridge = band.per_coefficient(1 / np.clip(power, WEAKEST, STRONGEST))
        self._solution = None

    def predict(self, contrast: Contrast) -> ExpectedSpectrum:
        solution, s, c = self.solve(), contrast.sine, contrast.cosine
        specimen = solution.phase * s
        specimen += solution.amplitude * c
        variance = s * (solution.pp * s + solution.pa * c) + solution.aa * c * c
        return ExpectedSpectrum(specimen, 1 / (1 + np.abs(variance)), solution.pattern)

    def solve(self) -> _Solution:
        """[[a, b], [conj b, d]]·[P, A] = [p, q] are the normal equations with Z eliminated."""
        power = self._pattern_power(self.count)
        if self._solution and self._solution.pattern_power == power:
            return self._solution
        b: Complexes | Reals
        a, d = self._ss + self._ridge, self._cc + self._ridge
        share = np.float32(power / (1 + self.count * power))
        if share:
            su, cu = self._su.conj() * share, self._cu.conj() * share
            a -= (self._su * su).real
            d -= (self._cu * cu).real
            b, f = self._sc - self._su * cu, self._f * share
            p, q = self._sf - self._su * f, self._cf - self._cu * f
        else:
            b, p, q = self._sc, self._sf, self._cf
        inverse = 1 / (a * d - (b * b.conj()).real)
        a, b, d = a * inverse, b * inverse, d * inverse
        phase, amplitude = d * p - b * q, a * q - b.conj() * p
        pattern = f - su * phase - cu * amplitude if share else None
        self._solution = _Solution(power, phase, amplitude, pattern, d, -2 * b.real, a)
        return self._solution

    def _accumulate(self, operation: np.ufunc, spectrum: Complexes, contrast: Contrast) -> None:
        s, c, self._solution = contrast.sine, contrast.cosine, None
        su, cu = contrast.undo * s, contrast.undo * c
        for total, term in (
            (self._ss, s * s),
            (self._sc, s * c),
            (self._cc, c * c),
            (self._su, su),
            (self._cu, cu),
            (self._sf, su * spectrum),
            (self._cf, cu * spectrum),
            (self._f, spectrum),
        ):
            operation(total, term, out=total)
