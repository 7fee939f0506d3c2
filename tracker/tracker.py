"""Frames in, shifts out: a series, and a rival to it in case the first frames were the bad ones."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from math import inf

import numpy as np
from numpy.typing import ArrayLike

from protocols.arrays import Pixels, Reals
from protocols.errors import BadInput
from tracker.flags import MismatchKind, Unusable
from tracker.match import Expectation, Match, Mismatch
from tracker.series import TrackedSeries
from tracker.transfer import PhaseModel

MIN_SIDE = 32
SETTLED_FRAMES = 6  # a series of this many is the specimen, whatever follows
OTHER_SPECIMEN = Mismatch("it does not show the specimen of the other frames", kind=MismatchKind.OTHER_SPECIMEN)


def require_image(frame: ArrayLike, index: int) -> Pixels:
    """A copy, because the tracker keeps the latest frames and a caller may reuse one buffer for all."""
    pixels = np.array(frame)
    if pixels.ndim != 2 or pixels.dtype.kind not in "buif" or min(pixels.shape) < MIN_SIDE:
        raise BadInput(
            f"frame {index} has the shape {pixels.shape} and the type {pixels.dtype}; "
            f"give 2-D images of real numbers, at least {MIN_SIDE} pixels on each side"
        )
    return pixels


class Tracker:
    """Call `measure` for each frame, `keep` if it is to be trusted, and `refit` now and then. One thread at a time."""

    def __init__(self, model: PhaseModel | None = None) -> None:
        self._model = model
        self._series: TrackedSeries | None = None
        self._rival: TrackedSeries | None = None
        self._shape: tuple[int, ...] = ()
        self._rejected: dict[int, Mismatch] = {}

    @property
    def modelled(self) -> bool:
        """Whether the template follows the transfer model. If not, it is the plain mean of the frames."""
        return self._series is not None and self._series.modelled

    @property
    def field_px(self) -> float:
        """The shorter side of what is tracked."""
        return min(self._series.band.field) if self._series else inf

    @property
    def featureless(self) -> bool:
        """Whether the first frame's spectrum is as flat as that of vacuum."""
        return self._series is None or self._series.featureless

    @property
    def restarted(self) -> bool:
        """Whether earlier frames turned out to be the bad ones. The next `refit` says which."""
        return bool(self._rejected)

    def measure(self, index: int, pixels: Pixels, expected: Expectation) -> Match | Mismatch:
        if min(pixels.shape) < MIN_SIDE:
            return Mismatch(f"it is smaller than {MIN_SIDE} pixels")
        if self._series is None:
            self._shape = pixels.shape
            begun = self._begin(index, pixels, expected)
            if isinstance(begun, Mismatch):
                return begun
            self._series = begun
            return begun.found[index]
        if pixels.shape != self._shape:
            return Mismatch("its size differs from the other frames'")
        found = self._series.measure(index, pixels, expected)
        if isinstance(found, Match):
            self._rival = None
        elif len(self._series) < SETTLED_FRAMES:
            return self._challenge(self._series, index, pixels, expected) or found
        return found

    def keep(self, index: int) -> None:
        if self._series:
            self._series.keep(index)

    def forget(self, before: int) -> None:
        if self._series:
            self._series.forget(before)

    def refit(
        self, expected: Mapping[int, Expectation], trusted: Collection[int], *, reconsider: bool = False
    ) -> dict[int, Match | Mismatch]:
        """Every stored frame, measured again against a template of the other `trusted` frames.

        `reconsider` first tests whether the transfer model beats a plain template.
        """
        rejected, self._rejected = self._rejected, {}
        if self._series is None:
            return {}
        self._series.refit(expected, self._series.found.keys() if rejected else trusted, reconsider=reconsider)
        return {**rejected, **self._series.found}

    def doubt_model(self) -> None:
        """The next `refit` that reconsiders tests the transfer model again, even if it has been proven."""
        if self._series:
            self._series.model_is_proven = False

    def phase_error(self, difference: Reals) -> float:
        """What this difference of aberrations does to the template, in rad."""
        return self._series.transfer.phase_error(difference) if self._series and self.modelled else 0.0

    def _begin(self, index: int, pixels: Pixels, expected: Expectation) -> TrackedSeries | Mismatch:
        try:
            return TrackedSeries(index, pixels, expected, self._model)
        except Unusable as reason:
            return Mismatch(str(reason), empty=True)

    def _challenge(self, series: TrackedSeries, index: int, pixels: Pixels, expected: Expectation) -> Match | None:
        """Frames that agree with each other replace fewer frames that do not agree with them."""
        expected = Expectation(expected.shift)  # what was expected rests on the frames that are in doubt
        found = self._rival.measure(index, pixels, expected) if self._rival else None
        if self._rival and isinstance(found, Match):
            self._rival.keep(index)
            if len(self._rival) > len(series):
                self._rejected |= dict.fromkeys(series.found, OTHER_SPECIMEN)
                self._series, self._rival = self._rival, None
                return found
        elif not self._rival or (len(self._rival) == 1 and _has_no_peak(found)):
            begun = self._begin(index, pixels, expected)
            self._rival = begun if isinstance(begun, TrackedSeries) else self._rival
        return None


def _has_no_peak(found: Match | Mismatch | None) -> bool:
    return isinstance(found, Mismatch) and found.kind is MismatchKind.NO_PEAK
