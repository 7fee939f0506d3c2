"""A plain cross-correlation, good to about a pixel. It keeps the checks independent of the agent's tracker."""

from __future__ import annotations

import numpy as np

from protocols.arrays import Pixels

SIDES = (32, 1024)  # the least that is correlated, and the central crop of a larger frame
BAND = 0.12  # cycles a pixel, beyond which noise and a camera's fixed pattern dominate
OUTLIERS = 0.002  # the share of pixels that may be hot, or dead
SIGNIFICANT = 7.0  # sigmas of the correlation
PEAK_PX = 8
RIVAL = 0.7  # of the peak: a second one this high is a lattice


def shift_px(first: Pixels, second: Pixels) -> complex | None:
    """Returns how far the content has moved from `first` to `second`, as x + iy, or None if that is not clear."""
    if first.shape != second.shape or min(first.shape) < SIDES[0]:
        return None
    side = min(*first.shape, SIDES[1])
    top, left = ((length - side) // 2 for length in first.shape)
    window = np.outer(np.hanning(side), np.hanning(side)) ** 0.5
    crops = (np.asarray(frame[top : top + side, left : left + side], float) for frame in (first, second))
    finite = (np.nan_to_num(crop, posinf=0, neginf=0) for crop in crops)
    clipped = (crop.clip(*np.quantile(crop, (OUTLIERS, 1 - OUTLIERS))) for crop in finite)
    before, after = (np.fft.rfft2((crop - crop.mean()) * window) for crop in clipped)
    cross, frequency = after * before.conj(), np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    finest = cross[frequency > 3 * BAND]
    finest = finest[np.abs(finest) <= 10 * np.median(np.abs(finest))]  # without a lattice's spots
    cross -= finest.real.mean()  # the fixed pattern, which is white and does not move
    weights = np.exp(-0.5 * (frequency / BAND) ** 2) / np.maximum(np.abs(cross), np.finfo(float).tiny) ** 0.75
    most = side // 3
    near = slice(side // 2 - most, side // 2 + most + 1)
    correlation = np.fft.fftshift(np.fft.irfft2(cross * weights, (side, side)))[near, near]
    y, x = np.unravel_index(correlation.argmax(), correlation.shape)
    rows, columns = np.indices(correlation.shape)
    peak, rest = correlation[y, x], correlation[np.hypot(rows - y, columns - x) > PEAK_PX]
    if peak <= SIGNIFICANT * rest.std() or rest.max() > RIVAL * peak or not (0 < x < 2 * most and 0 < y < 2 * most):
        return None
    along_x, along_y = correlation[y, x - 1 : x + 2], correlation[y - 1 : y + 2, x]
    return complex(x - most + _vertex(*along_x), y - most + _vertex(*along_y))


def _vertex(below: float, at: float, above: float) -> float:
    return (above - below) / (2 * (2 * at - below - above))
