"""Pixels that are wrong: NaN, hot, dead, or hit by an X-ray."""

from __future__ import annotations

import numpy as np

from protocols.arrays import Indices, Pixels, Reals
from tracker.flags import Unusable

SPIKE_SIGMAS = 6.0
MAX_SPIKE_SHARE = 0.02  # more than this are the specimen's edges, or single electrons
BLURRED_SPIKE = 5.0  # times as high as a lone one has to be: a specimen has no such peak on a level ground
MIN_FINITE_SHARE = 0.5
_NEIGHBOURS = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]).T
_PATCH = np.mgrid[-2:3, -2:3].reshape(2, -1)


def filled(pixels: Pixels) -> Reals:
    finite = np.isfinite(pixels)
    if finite.mean() < MIN_FINITE_SHARE:
        raise Unusable("most pixels are NaN or infinite")
    return np.where(finite, pixels, np.median(pixels[finite][::7])).astype(np.float64)


def remove_spikes(image: Reals) -> None:
    """Replace lone outliers by their neighbours' median, and likewise those that a scintillator has spread."""
    flat, (rows, columns) = image.reshape(-1), image.shape
    steps = np.abs(flat[1:] - flat[:-1])
    sample = steps[:: max(1, len(steps) // 1000) | 1]
    # The upper quartile of |a − b| is 1.63 sigma, and unlike the median it is not zero at a low dose.
    limit = SPIKE_SIGMAS * np.partition(sample, 3 * len(sample) // 4)[3 * len(sample) // 4] / 1.63
    edges = np.flatnonzero(steps > 1.2 * limit)
    if not 0 < len(edges) <= 2 * MAX_SPIKE_SHARE * len(flat):
        return
    y, x = np.divmod(np.concatenate([edges, edges + 1]), columns)
    _remove_blurred(image, y, x, limit)
    around = image[(y[:, None] + _NEIGHBOURS[0]) % rows, (x[:, None] + _NEIGHBOURS[1]) % columns]
    around.sort(axis=1)
    median = around[:, 4]
    # A slope, an edge or a peak of the specimen takes its neighbours along.
    spike = np.abs(image[y, x] - median) > limit + 2 * (around[:, 5] - around[:, 2])
    image[y[spike], x[spike]] = median[spike]


def _remove_blurred(image: Reals, y: Indices, x: Indices, limit: float) -> None:
    """Of the pixels at `y` and `x`, those that tower over a ring three pixels away, with their surroundings."""
    rows, columns = image.shape
    ring = np.sort(image[(y[:, None] + 3 * _NEIGHBOURS[0]) % rows, (x[:, None] + 3 * _NEIGHBOURS[1]) % columns], axis=1)
    high = (image[y, x] - ring[:, 4] > BLURRED_SPIKE * np.maximum(limit, 2 * (ring[:, 6] - ring[:, 1]))) & (limit > 0)
    y, x, ground = (y[high, None] + _PATCH[0]) % rows, (x[high, None] + _PATCH[1]) % columns, ring[high, 4, None]
    image[y, x] = np.where(image[y, x] - ground > limit / 3, ground, image[y, x])
