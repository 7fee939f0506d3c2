"""Frames in, shifts out: a series, and a rival to it in case the first frames were the bad ones."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from protocols.arrays import Pixels
from protocols.errors import BadInput
from tracker.flags import Unusable
from tracker.match import Match, Mismatch
from tracker.series import TrackedSeries

MIN_SIDE = 32
SETTLED_FRAMES = 6  # a series of this many is the specimen, whatever follows
OTHER_SPECIMEN = Mismatch("it does not show the specimen of the other frames")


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
    """Call `add` for each frame, and `refit` now and then. `near` is always the latest shift that was found."""

    def __init__(self) -> None:
        self._series: TrackedSeries | None = None
        self._rival: TrackedSeries | None = None
        self._shape: tuple[int, ...] = ()
        self._rejected: dict[int, Mismatch] = {}

    @property
    def featureless(self) -> bool:
        """Whether the first frame's spectrum is as flat as that of vacuum."""
        return self._series is None or self._series.featureless

    @property
    def restarted(self) -> bool:
        """Whether earlier frames turned out to be the bad ones. The next `refit` says which."""
        return bool(self._rejected)

    def add(self, index: int, pixels: Pixels, near: complex) -> Match | Mismatch:
        if self._series is None:
            try:
                self._series, self._shape = TrackedSeries(index, pixels, near), pixels.shape
            except Unusable as reason:
                return Mismatch(str(reason))
            return self._series.found[index]
        if pixels.shape != self._shape:
            return Mismatch("its size differs from the other frames'")
        found = self._series.add(index, pixels, near)
        if isinstance(found, Match):
            self._rival = None
        elif len(self._series) < SETTLED_FRAMES:
            return self._challenge(self._series, index, pixels, near) or found
        return found

    def forget(self, before: int) -> None:
        if self._series:
            self._series.forget(before)

    def refit(self, near: complex) -> dict[int, Match | Mismatch]:
        """Every stored frame, measured again against a template of the others."""
        rejected, self._rejected = self._rejected, {}
        if self._series is None:
            return {}
        self._series.refit(near)
        return {**rejected, **self._series.found}

    def _challenge(self, series: TrackedSeries, index: int, pixels: Pixels, near: complex) -> Match | None:
        """Frames that agree with each other replace fewer frames that do not agree with them."""
        found = self._rival.add(index, pixels, near) if self._rival else None
        if self._rival and isinstance(found, Match):
            if len(self._rival) > len(series):
                self._rejected |= dict.fromkeys(series.found, OTHER_SPECIMEN)
                self._series, self._rival = self._rival, None
                return found
        elif not self._rival or (len(self._rival) == 1 and isinstance(found, Mismatch) and found.no_peak):
            with suppress(Unusable):
                self._rival = TrackedSeries(index, pixels, near)
        return None
