"""Frames of one field of view: their shifts, and which of them are in the template."""

from __future__ import annotations

from dataclasses import replace
from math import inf
from statistics import median

import numpy as np

from protocols.arrays import Complexes, Pixels
from tracker.aliases import true_shift
from tracker.comparison import Comparison
from tracker.flags import NoPeak, Unusable
from tracker.match import Match, Mismatch
from tracker.pattern import PatternGauge
from tracker.survey import survey
from tracker.template import Template
from tracker.weights import Agreement

DARK = 0.1  # of the first frame's brightness
LOW_PEAK = 0.25  # of the recent frames' median, at equal overlap
RECENT = 8
YOUNG = 8  # with no more frames than this, any shift may be on the wrong peak, and is searched for afresh
TEST_FRAMES = 10  # frames by which the rings are judged


class TrackedSeries:
    def __init__(self, index: int, pixels: Pixels, shift: complex) -> None:
        """Raises `Unusable` if this frame cannot be the first."""
        self._survey = survey(pixels)
        self._band, self.featureless = self._survey.band, self._survey.featureless
        self._gauge, self._level, self._weights = PatternGauge(), 0.0, self._band.used
        self._spectra = {index: self._spectrum(pixels)}
        self._kept = {index: Match(shift, 1.0, np.zeros((2, 2)))}
        self.found: dict[int, Match | Mismatch] = dict(self._kept)
        self._template = self._new_template()
        self._landmark = pixels, shift  # the latest good frame

    def __len__(self) -> int:
        return len(self._kept)

    def add(self, index: int, pixels: Pixels, near: complex) -> Match | Mismatch:
        """A frame that matches joins the template. `near` is where the frame before it was found."""
        try:
            self._spectra[index] = self._spectrum(pixels)
        except Unusable as reason:
            return Mismatch(str(reason))
        found = self._locate(index, near)
        if isinstance(found, Match):
            landmark, place = self._landmark
            shift = place + true_shift(self._band, landmark, pixels, found.shift - place)
            if abs(shift - found.shift) > 1:  # the windows overlap differently there
                found = self._locate(index, shift, radius=0.0, is_there=True)
        if isinstance(found, Match):
            self._include(index, found)
            self._landmark = pixels, found.shift
        return found

    def forget(self, before: int) -> None:
        """Their part in the template lasts until the next `refit`. The last few good frames are never forgotten."""
        spared = sorted(self._kept)[-YOUNG:]
        for index in [index for index in self.found if index < before and index not in spared]:
            del self.found[index], self._spectra[index]
            self._kept.pop(index, None)

    def refit(self, near: complex) -> None:
        """Rebuilds the template, and measures each frame against all the others."""
        members = {index: found for index, found in self.found.items() if isinstance(found, Match)}
        self._kept = members if len(members) > 1 else self._kept
        self._template = self._new_template()
        agreement, tested = Agreement(self._band), sorted(self._kept)[-TEST_FRAMES:]
        for index, before in list(self.found.items()):
            if index not in self._kept:
                self._locate(index, before.shift if isinstance(before, Match) else near)
            elif len(self._kept) > 1:
                shift = self._kept.pop(index).shift
                self._template.add(self._spectra[index], shift, -1)
                tally = agreement if index in tested else None
                if isinstance(found := self._locate(index, shift, is_there=len(self) >= YOUNG, tally=tally), Match):
                    self._include(index, found)
        if agreement.frames > 1:
            self._weights = agreement.weights()

    def _spectrum(self, pixels: Pixels) -> Complexes:
        """Raises `Unusable`."""
        frame = self._band.reducer.clean(pixels)
        level = self._survey.level(frame)
        self._level = self._level or level
        if level < DARK * self._level:
            raise Unusable("dark frame: the beam is blanked or has left the view, or the field is opaque")
        self._gauge.observe(pixels)
        return self._band.spectrum(frame, frame.spread / (level * self._survey.noise))

    def _new_template(self) -> Template:
        frames = ((self._spectra[index], match.shift) for index, match in self._kept.items())
        return Template(self._band, self._gauge.power, frames)

    def _include(self, index: int, found: Match) -> None:
        self._template.add(self._spectra[index], found.shift + found.pull)
        self._kept[index] = found

    def _locate(
        self,
        index: int,
        start: complex,
        *,
        radius: float = inf,
        is_there: bool = False,
        tally: Agreement | None = None,
    ) -> Match | Mismatch:
        """Finds a frame that is not in the template, and notes the outcome in `found`."""
        others = [match.shift - start for match in self._kept.values()]
        comparison = Comparison(self._band, self._template.predict(), self._spectra[index], start, self._weights)
        try:
            found = comparison.locate(others, radius, is_there=is_there)
        except Unusable as reason:
            self.found[index] = Mismatch(str(reason), no_peak=isinstance(reason, NoPeak))
            return self.found[index]
        usual_peak = median(match.peak for match in list(self._kept.values())[-RECENT:])
        if len(others) > 2 and found.peak < LOW_PEAK * comparison.overlap * usual_peak:
            self.found[index] = Mismatch("its correlation peak is far below the other frames'", found.peak)
        else:
            self.found[index] = replace(found, shift=start + found.shift)
            if tally:
                comparison.add_to(tally)
        return self.found[index]
