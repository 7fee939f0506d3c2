"""From a camera's pixels, of any type, to a small float32 image: cropped, binned, windowed, without defects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np

from protocols.arrays import Pixels, Reals
from tracker.defects import filled, remove_spikes
from tracker.flags import Unusable
from tracker.fourier import fast_size

TAPER = 0.125  # of each side, at each end: a Tukey window
LEAST_POWER = 1e-20  # below it, squares are lost in float32
BLANK = "blank frame: the beam is off, or the field is opaque"


@dataclass(frozen=True)
class Clean:
    """White noise in `image` / `size` gives coefficients of that noise's own power, in multiples of `spread`."""

    image: Reals
    size: float
    mean: float  # of a pixel of the camera
    spread: float  # the sigma of a pixel, if the frame were white noise


def centre(pixels: Pixels, shape: tuple[int, int]) -> Pixels:
    top, left = (max(0, (have - want) // 2) for have, want in zip(pixels.shape, shape, strict=True))
    return pixels[top : top + shape[0], left : left + shape[1]]


class FrameReducer:
    def __init__(self, field: tuple[int, int], binning: int) -> None:
        self.binning = binning
        rows, columns = field[0] // binning, field[1] // binning
        self.field = rows * binning, columns * binning
        self.grid = fast_size(rows), fast_size(columns)
        self._windows = windows = _window(rows), _window(columns)
        self._flat = self._windowed(np.ones((rows, columns), np.float32))  # what a constant becomes
        self._area = float(self._flat.sum())
        self._norm = binning * float(np.prod([np.linalg.norm(w) for w in windows]))
        # A window makes neighbouring coefficients share their noise, which raises a sum's variance by this factor.
        shares = [w.astype(float) ** 2 / (w @ w) for w in windows]
        self.redundancy = float(np.prod(self.grid) * np.prod([share @ share for share in shares]))
        self._overlaps = [np.correlate(w, w, "full").astype(float) / (w @ w) for w in windows]
        self._slopes = [np.gradient(overlap) / binning for overlap in self._overlaps]
        self._lags = [np.arange(1 - len(w), len(w)) * float(binning) for w in windows]

    def clean(self, pixels: Pixels) -> Clean:
        pixels = centre(pixels, self.field)
        # float32 holds sums of 16-bit counts; wider types may hide their contrast below its last digit.
        narrow = pixels.dtype.itemsize <= 2 or pixels.dtype == np.float32
        with np.errstate(all="ignore"):
            image, typical = self._reduce(pixels, np.float32 if narrow else np.float64)
            if not LEAST_POWER < np.vdot(image, image) < np.inf:
                image, typical = self._reduce(filled(pixels), np.float64)
            remove_spikes(image)
            rest = float(image.sum()) / self._area
            image -= rest * self._flat
            size = sqrt(np.vdot(image, image))
        if not 0 < size < np.inf:
            raise Unusable(BLANK)
        return Clean(image, size, (typical + rest) / self.binning**2, size / self._norm)

    def overlap(self, shift: complex, others: Sequence[complex]) -> tuple[float, complex]:
        """The mean share of the window that a frame at `shift` has in common with others, and its gradient."""
        apart = shift - np.asarray(others)
        y, x, dy, dx = (
            np.interp(along, lags, table, left=0, right=0)
            for along, lags, table in zip(
                2 * (apart.imag, apart.real), 2 * self._lags, self._overlaps + self._slopes, strict=True
            )
        )
        return float(y @ x) / len(apart), complex(y @ dx, dy @ x) / len(apart)

    def _reduce(self, pixels: Pixels, working: type[np.floating]) -> tuple[Reals, float]:
        """The windowed image without a typical binned pixel's value, and that value."""
        image = _bin(pixels, self.binning, working)
        sample = np.sort(image[:: len(image) // 12 + 1, :: image.shape[1] // 12 + 1], axis=None)
        if sample[0] == sample[-1] and image.min() == image.max():
            raise Unusable(BLANK)
        typical = float(sample[len(sample) // 2])
        image -= working(typical)
        return self._windowed(image), typical

    def _windowed(self, image: Reals) -> Reals:
        """Padded to the grid. Spoils `image`."""
        down, across = self._windows
        edge = ceil(TAPER * len(down))
        image[:edge] *= down[:edge, None]
        image[-edge:] *= down[-edge:, None]
        image *= across
        if image.shape == self.grid:
            return image
        return np.pad(image, [(0, side - have) for side, have in zip(self.grid, image.shape, strict=True)])


def _window(size: int) -> Reals:
    edge = np.minimum(np.arange(size) + 0.5, np.arange(size)[::-1] + 0.5) / (TAPER * size)
    taper: Reals = np.sin(np.pi / 2 * np.minimum(edge, 1)).astype(np.float32) ** 2
    return taper


def _bin(pixels: Pixels, binning: int, working: type[np.floating]) -> Reals:
    if binning == 2 and pixels.dtype == np.uint16 and pixels.strides[1] == 2:  # counts: two neighbours in one word
        words = pixels.view(np.uint32)
        pairs = words & 0xFFFF
        pairs += words >> 16
        counts: Reals = (pairs[::2] + pairs[1::2]).view(np.int32).astype(working)
        return counts
    image: Reals = pixels.astype(working, order="C")  # NumPy converts whole rows twice as fast as every other one
    if binning == 1:
        return image
    rows = image[::binning] + image[1::binning]
    for offset in range(2, binning):
        rows += image[offset::binning]
    flat = rows.reshape(-1)
    image = flat[::binning] + flat[1::binning]
    for offset in range(2, binning):
        image += flat[offset::binning]
    return image.reshape(len(rows), -1)
