"""The power of the specimen and of the noise, learned ring by ring."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from protocols.arrays import Indices, Reals
from tracker.contrast.likelihood import Powers, SpecimenPosterior, Sums

PASSES = 3
SEEN = 3.0  # sigmas of a ring's power
# Bounds on a ring's signal-to-noise ratio: it can always come back, and its equations stay solvable in float32.
WEAKEST, STRONGEST = 3e-4, 300.0
LEAST_AMPLITUDE = 0.003  # of the phase contrast's power
SPOT = 5.0  # times a ring's mean power: such a coefficient is a lattice's, and counts for no more than this


class RingSpectrum:
    """For frequencies in order of radius. `ring` numbers each one's ring.

    Where `rings_show` is false, P and A get equal power. The Thon rings then count for nothing, and only the
    differences between frames do.
    """

    def __init__(self, sums: Sums, ring: Indices, rings_show: NDArray[np.bool_] | bool = True) -> None:
        self._starts = np.flatnonzero(np.diff(ring, prepend=-1))
        self._sizes = np.diff(self._starts, append=len(ring))
        self.weights: Reals = np.ones_like(sums.power)
        per_frame = sums.power / np.maximum(sums.frames, 1)
        for _ in range(2):
            usual = self._mean(np.minimum(per_frame, SPOT * self._mean(per_frame))) + 1e-30
            self.weights = np.minimum(1, SPOT * usual / (per_frame + 1e-30)) ** 2
        self.specimen = SpecimenPosterior(sums, Powers(usual, usual / 2, usual / 2))
        shown = np.broadcast_to(rings_show, ring.shape)[self._starts]
        for left in reversed(range(PASSES)):
            self.specimen = SpecimenPosterior(sums, self._improved(self.specimen, shown, last=not left))

    @property
    def log_likelihood(self) -> float:
        return float(np.sum(self.weights * self.specimen.log_likelihood, dtype=float))

    def _improved(self, specimen: SpecimenPosterior, rings_show: NDArray[np.bool_], *, last: bool) -> Powers:
        """Fisher's scoring. Expectation maximisation would take hundreds of passes to find that a ring is empty."""
        powers, (p, a) = specimen.powers, (np.square(np.abs(each)) for each in (specimen.phase, specimen.amplitude))
        p, a, known_p, known_a = (
            p / powers.phase,
            a / powers.amplitude,
            1 - specimen.pp / powers.phase,
            1 - specimen.aa / powers.amplitude,
        )
        left, freedom = specimen.unexplained - powers.noise * (p + a), specimen.sums.frames - known_p - known_a
        count, left, freedom, *scores = self._sums(1.0, left, freedom, p - known_p, a - known_a, known_p**2, known_a**2)
        was = np.array([powers.phase[self._starts], powers.amplitude[self._starts]], float)
        score, information = np.array(scores[:2]) / was, (np.array(scores[2:]) + 1e-6 * count) / was**2
        apart = was + score / information
        equal = (apart * information).sum(axis=0) / information.sum(axis=0)
        distinct = (apart[1] < apart[0]) & rings_show
        phase, amplitude = np.where(distinct, apart, equal)
        if last:  # a ring that is empty would claim to confirm whatever phases it was given
            phase = phase * (phase * np.sqrt(np.where(distinct, information[0], information.sum(axis=0))) > SEEN)
        noise = left / np.maximum(freedom, 0.1 * count)
        noise = np.maximum(noise, np.minimum(phase, 10 * was[0]) / STRONGEST) + 1e-30
        phase = np.clip(phase, WEAKEST * noise, STRONGEST * noise)
        amplitude = np.clip(amplitude, np.maximum(LEAST_AMPLITUDE * phase, WEAKEST * noise), phase)
        return Powers(*np.repeat(np.array([phase, amplitude, noise], powers.noise.dtype), self._sizes, axis=1))

    def _sums(self, *values: Reals | float) -> Reals:
        """Of each, over the tiles and over each ring."""
        sums: Reals = np.add.reduceat([(each * self.weights).sum(axis=0) for each in values], self._starts, 1, float)
        return sums

    def _mean(self, values: Reals) -> Reals:
        """Likewise, and given again for each frequency."""
        total, count = self._sums(values, 1.0)
        return np.repeat((total / count).astype(values.dtype), self._sizes)
