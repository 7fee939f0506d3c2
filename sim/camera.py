"""A camera with a fixed gain pattern, hot pixels and, if it does not count electrons, a scintillator's blur."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from protocols.arrays import Pixels, Reals
from sim.scenario import Camera

_HOT_GAIN = 40.0
_COLUMN_SHARE = 0.3  # of the gain pattern is common to a read-out column
# From this mean up, a skewed normal is within 0.1 % of Poisson's distribution function, and three times as quick.
_MANY_ELECTRONS = 8.0
_BLOCK_ROWS = 64  # at a time stay in the processor's cache


class Detector:
    def __init__(self, camera: Camera, rng: Generator) -> None:
        self._shot_noise = camera.shot_noise
        self._blur_px = camera.blur_px
        self._rng = rng
        pattern = np.sqrt(1 - _COLUMN_SHARE**2) * rng.standard_normal(camera.shape)
        pattern += _COLUMN_SHARE * rng.standard_normal(camera.shape[1])
        gain = (1 + camera.gain_error * pattern).clip(0)
        gain.flat[rng.choice(gain.size, round(camera.hot_pixel_fraction * gain.size), replace=False)] = _HOT_GAIN
        self._response = (camera.dose_per_pixel * gain).astype(np.float32)

    def record(self, intensity: Reals | float) -> Pixels:
        electrons = self._arrivals(intensity)
        if not self._blur_px:
            return electrons
        # The light of each electron spreads, so the shot noise is blurred with the image.
        light: Reals = ndimage.gaussian_filter(electrons, self._blur_px, output=np.float32, truncate=3)
        return np.rint(light).astype(np.uint16) if self._shot_noise else light

    def _arrivals(self, intensity: Reals | float) -> Pixels:
        mean: Reals = self._response * intensity
        if not self._shot_noise:
            return mean
        counts = np.empty(mean.shape, np.uint16)
        for top in range(0, len(mean), _BLOCK_ROWS):
            block = slice(top, top + _BLOCK_ROWS)
            counts[block] = self._poisson(mean[block]).clip(0, np.iinfo(counts.dtype).max)
        return counts

    def _poisson(self, mean: Reals) -> Reals:
        z = self._rng.standard_normal(mean.shape, np.float32)
        # Cornish-Fisher. The skew term adds 1/18 to the variance and rounding adds 1/12.
        counts: Reals = np.rint(mean + np.sqrt(np.maximum(mean - (1 / 18 + 1 / 12), 0)) * z + (z * z - 1) / 6)
        few = mean < _MANY_ELECTRONS
        counts[few] = self._rng.poisson(mean[few])
        return counts
