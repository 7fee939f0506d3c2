"""One frame against the template's prediction of it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.band import Band
from tracker.match import Match
from tracker.peak import Correlation, Peak
from tracker.search import LEAST_OVERLAP, SIGNIFICANT, escape, search
from tracker.template import ExpectedSpectrum
from tracker.weights import Agreement

# The correction for the window holds for a narrow peak. It is all error once the peak is a fortieth of the field wide.
PULL_ERROR = 40.0


class Comparison:
    """Places count from the shift `start`."""

    def __init__(self, band: Band, predicted: ExpectedSpectrum, spectrum: Complexes, start: complex, weights: Reals):
        self._band, self._predicted = band, predicted
        self._seen = (spectrum if predicted.pattern is None else spectrum - predicted.pattern) * band.ramp(start)
        cross = predicted.specimen.conj()
        cross *= self._seen
        cross *= predicted.certainty * weights
        self._correlation = Correlation(band, cross)
        self._ramp: Complexes | float = 1.0
        self.overlap = 1.0

    def locate(self, others: Sequence[complex], radius: float, *, is_there: bool) -> Match:
        """`others` are the places of the template's frames. If it `is_there`, any clear peak at `start` will do."""
        correlation = self._correlation
        peak = correlation.climb(0j) if is_there else None
        if peak is None or peak.height < SIGNIFICANT * correlation.noise:
            correlation, peak = self._search(others, radius)
        self._ramp = self._band.ramp(peak.offset)
        self.overlap, slope = self._band.reducer.overlap(peak.offset, others)
        # The windows overlap less as frames move apart, which tilts the peak and pulls its top towards the others.
        pull = complex(*peak.breadth @ [slope.real, slope.imag]) * peak.height / max(self.overlap, LEAST_OVERLAP)
        covariance = correlation.covariance(peak, correlation.cross * self._ramp)
        doubt = PULL_ERROR * peak.width / min(self._band.field) * np.array([pull.real, pull.imag])
        return Match(peak.offset - pull, peak.height / correlation.ceiling, covariance + doubt[:, None] * doubt, pull)

    def add_to(self, agreement: Agreement) -> None:
        predicted = self._predicted
        agreement.add(predicted.specimen, self._seen * self._ramp, predicted.certainty, self._correlation.damping)

    def _search(self, others: Sequence[complex], radius: float) -> tuple[Correlation, Peak]:
        def overlap(offset: complex) -> float:
            return self._band.reducer.overlap(offset, others)[0]

        peak = search(self._correlation, radius, overlap)
        nothing_moved = all(abs(peak.offset - other) < peak.width for other in others)
        if nothing_moved and (freed := escape(self._correlation, others[-1], peak.width)):
            return freed, search(freed, radius, overlap)
        return self._correlation, peak
