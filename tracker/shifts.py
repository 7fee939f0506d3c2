"""Shifts alone, with no optics known."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import sqrt

import numpy as np
from numpy.typing import ArrayLike

from tracker.dispersion import DispersionCheck
from tracker.match import Match, Mismatch
from tracker.schedule import KEPT, MOST_FINAL_PASSES, WINDOW, have_settled, refit_is_due
from tracker.tracker import Tracker, require_image

STILL_PX = 0.3
ONLY_PATTERN = "nothing has moved, and the frames are as featureless as vacuum: this may be the camera's own pattern"
CONTRAST_CHANGES = (
    "the frames differ by more than a shift, first at frame {}: fine and coarse detail do not move together, as when "
    "the beam tilt or the focus changes. The shifts may be off by far more than their sigmas. "
    "For a beam-tilt series, use `tiltloop estimate`"
)


@dataclass(frozen=True)
class Shift:
    """How far a frame's content lies from that of the first good frame. x counts columns and y rows."""

    index: int
    shift_x_px: float | None
    shift_y_px: float | None
    sigma_px: float | None  # per axis
    peak: float  # the normalised correlation with the other frames
    flagged: bool
    reason: str | None


def track(frames: Iterable[ArrayLike], *, warn: Callable[[str], object] | None = None) -> list[Shift]:
    """Returns one `Shift`, in pixels, for each 2-D array of `frames`, which are read once, in order.

    The sigmas hold for frames that differ only by a shift and noise. Pass `warn` to have that tested: it is called
    with a sentence if the test fails.
    """
    tracker, latest, refitted, first = Tracker(), 0j, 0, 0
    found: dict[int, Match | Mismatch] = {}
    check = DispersionCheck()

    def refit() -> bool:
        stored = range(first, len(found))
        before = [found[index] for index in stored]
        found.update(tracker.refit(latest))
        return have_settled(before, [found[index] for index in stored])

    for index, frame in enumerate(frames):
        pixels = require_image(frame, index)
        found[index] = match = tracker.add(index, pixels, latest)
        if tracker.restarted:
            check = DispersionCheck()
        if isinstance(match, Match):
            latest = match.shift
            if warn:
                check.add(index, pixels, match.shift)
        if tracker.restarted or refit_is_due(len(found), refitted):
            refit()
            refitted, first = len(found), len(found) - KEPT if len(found) > WINDOW else 0
            tracker.forget(first)
    for _ in range(MOST_FINAL_PASSES):
        if refit():
            break
    shifts = [match.shift for match in found.values() if isinstance(match, Match)]
    if tracker.featureless and len(shifts) > 1 and max(abs(shift - shifts[0]) for shift in shifts) < STILL_PX:
        found = {i: Mismatch(ONLY_PATTERN, each.peak) if isinstance(each, Match) else each for i, each in found.items()}
    if warn and (changed := [index for index in check.failed if isinstance(found[index], Match)]):
        warn(CONTRAST_CHANGES.format(changed[0]))
    return [_reported(index, match, shifts[0] if shifts else 0j) for index, match in found.items()]


def _reported(index: int, found: Match | Mismatch, origin: complex) -> Shift:
    if isinstance(found, Mismatch):
        return Shift(index, None, None, None, found.peak, True, found.reason)
    shift, sigma = found.shift - origin, sqrt(float(np.trace(found.covariance)) / 2)
    return Shift(index, shift.real, shift.imag, sigma, found.peak, False, None)
