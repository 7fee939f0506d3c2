"""The stored frames of one field of view, as band coefficients, and the templates that can be made of them."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from math import inf

import numpy as np

from protocols.arrays import Complexes, Pixels
from tracker.comparison import Comparison
from tracker.flags import Unusable
from tracker.match import Expectation, Match
from tracker.pattern import PatternGauge
from tracker.survey import Survey
from tracker.template import Template
from tracker.transfer import Contrast, PhaseModel, Transfer
from tracker.weights import Agreement

DARK = 0.1  # of the first frame's brightness


class Spectra:
    """By frame index. `modelled` chooses between the transfer model and a plain mean of the frames."""

    def __init__(self, survey: Survey, model: PhaseModel | None) -> None:
        self._survey, self._band = survey, survey.band
        self.transfer = Transfer(survey.band, model)
        self.expected: dict[int, Expectation] = {}
        self._spectra: dict[int, Complexes] = {}
        self._gauge = PatternGauge()
        self._level = 0.0

    def __getitem__(self, index: int) -> Complexes:
        return self._spectra[index]

    def __delitem__(self, index: int) -> None:
        del self._spectra[index], self.expected[index]

    def add(self, index: int, pixels: Pixels, expected: Expectation) -> None:
        """Raises `Unusable`."""
        frame = self._band.reducer.clean(pixels)
        level = self._survey.level(frame)
        self._level = self._level or level
        if level < DARK * self._level:
            raise Unusable("dark frame: the beam is blanked or has left the view, or the field is opaque")
        self._gauge.observe(pixels)
        self._spectra[index] = self._band.spectrum(frame, frame.spread / (level * self._survey.noise))
        self.expected[index] = expected

    def contrast(self, index: int, shift: complex, modelled: bool) -> Contrast:
        return self.transfer.contrast(self.expected[index].aberrations if modelled else None, shift)

    def template(self, members: Mapping[int, Match], modelled: bool) -> Template:
        template, power = Template(self._band, self._gauge.power), np.zeros(self._band.shape, np.float32)
        for index, match in members.items():
            template.add(self[index], self.contrast(index, match.shift, modelled))
            power += np.square(np.abs(self[index]))
        template.fit_prior(power)
        return template

    def explained(self, sample: Mapping[int, Match], modelled: bool) -> float:
        """How well each of these frames is predicted from the others, as a log-likelihood."""
        template, agreement = self.template(sample, modelled), Agreement(self._band)
        for index, match in sample.items():
            template.remove(self[index], contrast := self.contrast(index, match.shift, modelled))
            comparison = Comparison(self._band, template, self[index], contrast, self._band.used)
            with suppress(Unusable):  # the shifts so far suit the model in use, so each model finds its own
                comparison.locate([0j], inf, enough=0.0, thorough=False)
            comparison.add_to(agreement)
            template.add(self[index], comparison.contrast())
        return agreement.explained()
