"""How much each ring of the spectrum counts, learned from how well the template predicted it."""

from __future__ import annotations

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.band import Band

# Bounds on the regression of the frames on the template. A ring that fails keeps a trace, so that it can come back.
LEAST_GAIN, MOST_GAIN = 0.02, 1.5
LEAST_RESIDUAL = 0.3  # of the white noise, which includes the pattern that the template removes


class Agreement:
    """Sums over frames, each compared with a template that it is not part of."""

    def __init__(self, band: Band) -> None:
        self._band = band
        self.frames = 0
        self._shared, self._predicted, self._seen, self._count = np.zeros((4, *band.shape), np.float32)

    def add(self, predicted: Complexes, seen: Complexes, certainty: Reals, damping: Reals) -> None:
        weight = certainty * damping
        self._shared += (predicted.conj() * seen).real * weight
        self._predicted += np.square(np.abs(predicted)) * weight
        self._seen += np.square(np.abs(seen)) * weight
        self._count += damping
        self.frames += 1

    def weights(self) -> Reals:
        """A matched filter for what the template gets right, against all that it does not."""
        sums = self._shared, self._predicted, self._seen, self._count
        shared, predicted, seen, count = (self._band.ring_sums(each) for each in sums)
        gain = np.clip(shared / (predicted + 1e-30), LEAST_GAIN, MOST_GAIN)
        residual = (seen - gain * shared) / (count + 1e-30)
        return self._band.per_coefficient(gain / np.maximum(residual, LEAST_RESIDUAL)) * self._band.used
