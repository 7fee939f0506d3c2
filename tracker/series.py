"""Frames of one field of view: their shifts, and which of them are in the template."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property
from statistics import median

import numpy as np

from protocols.arrays import Pixels
from tracker.comparison import Comparison
from tracker.flags import Unusable
from tracker.match import Expectation, Match, Mismatch
from tracker.peak import Precision
from tracker.spectra import Spectra
from tracker.survey import survey
from tracker.transfer import Contrast, PhaseModel
from tracker.unwrap import Unwrapper
from tracker.weights import Agreement

LOW_PEAK = 0.25  # of the recent frames' median, at equal overlap
USUAL_PEAK = 0.8  # likewise: such a peak where one is expected is the right one
SURE_RADIUS = 0.4  # of the shortest period: the expected place is then on the peak
RECENT = 8
YOUNG = 8  # with no more frames than this, any shift may be on the wrong peak, and is searched for afresh
TEST_FRAMES = 10  # frames by which rings and models are judged
JUMP_PX = 3.0  # further than this outside its expected range, a frame may be a whole period further
PLAIN_MUST_WIN_BY = 1.15  # it has fewer unknowns, which wins it up to a tenth at a low dose where both are right
PROVEN_BY = 1.02  # a model that wins by this much is not tried again; at small tilts the two are closer


class TrackedSeries:
    def __init__(self, index: int, pixels: Pixels, expected: Expectation, model: PhaseModel | None) -> None:
        """Raises `Unusable` if this frame cannot be the first."""
        surveyed = survey(pixels, model.pixel_size_nm if model else None)
        self.band, self.featureless, self.modelled = surveyed.band, surveyed.featureless, model is not None
        self._spectra, self._model = Spectra(surveyed, model), model
        self._spectra.add(index, pixels, expected)
        self.transfer, self._weights = self._spectra.transfer, self.band.used
        self.model_is_proven = False
        self._kept = {index: Match(expected.shift, 1.0, Precision(np.zeros((2, 2))))}
        self.found: dict[int, Match | Mismatch] = dict(self._kept)
        self._template = self._spectra.template(self._kept, self.modelled)
        self._latest: Contrast | None = None  # of the frame that was located last, at its shift
        self._pixels = pixels  # of the frame that was measured last
        self._landmark = index, expected.shift, pixels  # the latest good frame

    def __len__(self) -> int:
        return len(self._kept)

    def measure(self, index: int, pixels: Pixels, expected: Expectation) -> Match | Mismatch:
        try:
            self._spectra.add(index, pixels, expected)
        except Unusable as reason:
            return Mismatch(str(reason), empty=True)
        sure = len(self._kept) >= YOUNG and expected.radius < SURE_RADIUS / self.band.reach
        enough = USUAL_PEAK * self._usual_peak() if sure else 1.0
        self._locate(index, self._contrast(index, expected.shift), expected.shift, expected.radius, enough)
        self._pixels = pixels
        if isinstance(found := self.found[index], Match):
            surprise = abs(found.shift - expected.shift)
            vague = expected.radius > min(self.band.period) / 2
            if expected.radius + surprise > min(self.band.period) / 2 or surprise > expected.radius + JUMP_PX:
                self._unwrap(index, found, must=vague)
        return self.found[index]

    def keep(self, index: int) -> None:
        """Add the frame that was measured last to the template."""
        if self._include(index):
            self._landmark = index, self._kept[index].shift, self._pixels
            self._template.solve()

    def forget(self, before: int) -> None:
        """Their part in the template lasts until the next `refit`. The last few good frames are never forgotten."""
        spared = sorted(self._kept)[-YOUNG:]
        for index in [index for index in self.found if index < before and index not in spared]:
            del self.found[index], self._spectra[index]
            self._kept.pop(index, None)

    def refit(self, expected: Mapping[int, Expectation], trusted: Collection[int], *, reconsider: bool) -> None:
        """Rebuild the template from the `trusted` frames, and measure each frame against all the others."""
        self._spectra.expected |= {index: expected[index] for index in expected.keys() & self.found.keys()}
        members = {i: found for i, found in self.found.items() if isinstance(found, Match) and i in trusted}
        self._kept = members if len(members) > 1 else self._kept
        if reconsider and not self.model_is_proven:
            self._reconsider_model()
        self._template = self._spectra.template(self._kept, self.modelled)
        agreement, tested = Agreement(self.band), sorted(self._kept)[-TEST_FRAMES:]
        for index in list(self.found):
            guess = expected.get(index, Expectation())
            if index not in self._kept:
                start = found.shift if isinstance(found := self.found[index], Match) else guess.shift
                self._locate(index, self._contrast(index, start), start, guess.radius, again=True)
            elif len(self._kept) > 1:
                shift = self._kept.pop(index).shift
                self._template.remove(self._spectra[index], contrast := self._contrast(index, shift))
                enough = 0.0 if len(self._kept) >= YOUNG else 1.0
                tally = agreement if index in tested else None
                self._locate(index, contrast, shift, guess.radius, enough, again=True, tally=tally)
                self._include(index)
        if agreement.frames > 1:
            self._weights = agreement.weights()

    def _reconsider_model(self) -> None:
        """Take the transfer model or the plain template, whichever predicts some of the frames better."""
        indices = sorted(self._kept)
        sample = {index: self._kept[index] for index in indices[:: max(1, round(len(indices) / TEST_FRAMES))]}
        if len(sample) >= YOUNG:
            plain, by_model = (self._spectra.explained(sample, modelled) for modelled in (False, True))
            self.model_is_proven = by_model > PROVEN_BY * plain
            if (modelled := plain < PLAIN_MUST_WIN_BY * by_model) != self.modelled:
                self.modelled, self._weights = modelled, self.band.used

    def _usual_peak(self) -> float:
        return median(match.peak for match in list(self._kept.values())[-RECENT:])

    def _include(self, index: int) -> bool:
        found = self.found.get(index)
        if not isinstance(found, Match) or index in self._kept or self._latest is None:
            return False
        self._template.add(self._spectra[index], self._latest)
        self._kept[index] = found
        return True

    @cached_property
    def _unwrapper(self) -> Unwrapper:
        return Unwrapper(self.band, self._model)

    def _unwrap(self, index: int, found: Match, *, must: bool) -> None:
        """Unless it `must` be resolved, the nearest alias stands: the caller then sees a jump, of whatever size."""
        earlier, place, landmark = self._landmark
        before, now = (self._spectra.expected.get(each, Expectation()).aberrations for each in (earlier, index))
        change = None if before is None or now is None else now - before
        try:
            shift = place + self._unwrapper.resolve(landmark, self._pixels, found.shift - place, change)
        except Unusable as reason:
            self.found[index] = Mismatch(str(reason), found.peak) if must else found
            return
        if abs(shift - found.shift) > 1:  # the windows overlap differently there
            self._locate(index, self._contrast(index, shift), shift, 0.0, 0.0)

    def _contrast(self, index: int, shift: complex) -> Contrast:
        return self._spectra.contrast(index, shift, self.modelled)

    def _locate(
        self,
        index: int,
        contrast: Contrast,
        start: complex,
        radius: float,
        enough: float = 1.0,
        *,
        again: bool = False,
        tally: Agreement | None = None,
    ) -> None:
        """Find a frame that is not in the template. `contrast` is for a shift of `start`."""
        spectrum, others = self._spectra[index], [match.shift - start for match in self._kept.values()]
        weights = self.transfer.damped(self._weights, self._spectra.expected[index].coma_sigma_nm)
        comparison = Comparison(self.band, self._template, spectrum, contrast, weights)
        try:
            found = comparison.locate(others, radius, enough=enough, thorough=again)
        except Unusable as reason:
            self.found[index] = Mismatch(str(reason), kind=reason.kind)
            return
        if len(others) > 2 and found.peak < LOW_PEAK * comparison.overlap * self._usual_peak():
            self.found[index] = Mismatch("its correlation peak is far below the other frames'", found.peak)
            return
        if tally:
            comparison.add_to(tally)
        self.found[index] = Match(start + found.shift, found.peak, found.precision)
        self._latest = comparison.contrast()
