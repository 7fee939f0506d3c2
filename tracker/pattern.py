"""How strong the camera's fixed pattern is, from what successive frames share at the finest scale."""

from __future__ import annotations

import numpy as np

from protocols.arrays import Pixels, Reals
from tracker.reducer import centre

PATCH = (256, 256)
PAIRS = 7
SIGNIFICANT = 2.0  # sigmas of the measurement
# Once frames are many, the regression can tell pattern from specimen, and some pattern is always allowed for.
MANY_FRAMES, ALWAYS_POSSIBLE = 8, 0.03


class PatternGauge:
    def __init__(self) -> None:
        self._previous: Reals | None = None
        self._shares: list[float] = []

    def observe(self, pixels: Pixels) -> None:
        if len(self._shares) >= PAIRS:
            return
        patch = centre(pixels, PATCH)
        patch = patch[: patch.shape[0] & ~1, : patch.shape[1] & ~1]
        with np.errstate(all="ignore"):
            rows = np.subtract(patch[::2], patch[1::2], dtype=np.float64)
            checker = rows[:, ::2] - rows[:, 1::2]
        checker[~np.isfinite(checker)] = 0
        sample = np.sort(np.abs(checker[::4, ::4]), axis=None)
        scale = float(sample[: -len(sample) // 100].mean())
        if not 0 < scale < np.inf:
            return
        checker = np.clip(checker / scale, -5, 5).ravel()  # hot pixels are replaced, so they do not count
        checker /= np.linalg.norm(checker)
        if self._previous is not None:
            share = float(checker @ self._previous)
            self._shares.append(share if share > SIGNIFICANT / np.sqrt(checker.size) else 0.0)
        self._previous = checker

    def power(self, frames: int) -> float:
        """As a share of the white noise. The lower median, because a repeated frame shares everything."""
        measured = sorted(self._shares)[(len(self._shares) - 1) // 2] if self._shares else 0.0
        return max(measured, ALWAYS_POSSIBLE if frames >= MANY_FRAMES else 0.0)
