"""The spectral signal-to-noise ratio of a stack, as van Hulst et al. use it (arXiv 2601.20561).

What the images share is signal, and what varies between them is noise. For the transforms F_k of n images:

    noise = Σ_k |F_k − mean F|² / (n − 1)        signal = |mean F|² − noise / n

The last term is the noise left in the mean. Without it pure noise would score 1/n.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from protocols import BadInput
from protocols.arrays import Complexes, Pixels, Reals

ROUNDING = 1e-24  # a share of the power that float64 cannot tell from none


@dataclass(frozen=True)
class Ssnr:
    """Of one image; the mean of the stack has `images` times as much. White noise has a power of its variance."""

    frequency_per_nm: Reals  # of each ring, up to Nyquist
    signal: Reals  # the mean power in each ring; unbiased, so it scatters about zero where there is none
    noise: Reals
    snr: float  # summed signal over summed noise, at every frequency but zero
    images: int

    @property
    def curve(self) -> Reals:
        """NaN in a ring without noise."""
        return self.signal / np.where(self.noise > 0, self.noise, np.nan)


def measure_ssnr(images: Iterable[Pixels], pixel_size_nm: float) -> Ssnr:
    """The images must show one field in register: a shift counts as noise. One is in memory at a time."""
    if not 0 < pixel_size_nm < np.inf:
        raise BadInput(f"the pixel size is {pixel_size_nm:g} nm; give a positive one")
    count, mean, scatter = _moments(images)
    noise = scatter / (count - 1) / mean.size
    signal = abs(mean) ** 2 / mean.size - noise / count
    if noise.sum() <= ROUNDING * signal.sum():
        raise BadInput("the images are all the same, so they have no noise to measure; give separate exposures")
    side = min(mean.shape)
    y, x = (fft.fftfreq(size) for size in mean.shape)
    ring = np.rint(side * np.hypot(x, y[:, None])).astype(np.intp).ravel()
    kept = slice(1, side // 2 + 1)
    radial = [np.bincount(ring, power.ravel())[kept] / np.bincount(ring)[kept] for power in (signal, noise)]
    frequencies = np.arange(kept.start, kept.stop) / (side * pixel_size_nm)
    return Ssnr(frequencies, radial[0], radial[1], float(signal.sum() / noise.sum()), count)


def _moments(images: Iterable[Pixels]) -> tuple[int, Complexes, Reals]:
    """The count, the mean transform and the summed squares about it, by Welford's recursion."""
    count = 0
    mean: Complexes = np.zeros(0, complex)
    scatter: Reals = np.zeros(0)
    for count, pixels in enumerate(images, 1):
        if count == 1:
            mean, scatter = np.zeros(pixels.shape, complex), np.zeros(pixels.shape)
        if pixels.ndim != 2 or min(pixels.shape) < 2 or pixels.shape != mean.shape:
            raise BadInput(f"image {count - 1} has the shape {pixels.shape}; give two-dimensional images of one size")
        if not np.isfinite(pixels).all():
            raise BadInput(f"image {count - 1} has pixels that are not numbers; replace them, or leave it out")
        image = pixels.astype(float)
        step = fft.fft2(image - image.mean()) - mean
        mean += step / count
        scatter += abs(step) ** 2 * (1 - 1 / count)
    if count < 2:
        raise BadInput("signal cannot be told from noise in fewer than two images; give more")
    return count, mean, scatter
