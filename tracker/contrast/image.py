"""From a camera's pixels to the specimen's contrast: binned, without defects, and without the illumination."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, pi, sqrt

import numpy as np

from protocols.arrays import Pixels, Reals
from tracker.defects import filled, remove_spikes
from tracker.flags import Unusable
from tracker.reducer import BLANK

LEAST_SIDE, MOST_PIXELS = 480, 2048**2  # after binning; the latter bounds time and memory, whatever the camera
VISIBLE_RAD = 0.2  # the phase that an astigmatism of one tolerance should have at the finest detail
CELL = 12  # pixels: the illumination is what varies more slowly than a few of these
NO_BEAM, FRINGE_CELLS = 0.04, 3.5  # a share of the bright parts' level, and how far the fringes of its edge reach


@dataclass(frozen=True, eq=False)
class Image:
    contrast: Reals
    level: float  # the mean of a pixel; 0 for frames that have had their mean removed


def binning_for(shape: tuple[int, ...], pixel_nm: float, wavelength_nm: float, tolerance_nm: float) -> int:
    """The coarsest binning at which an astigmatism of `tolerance_nm` still shows."""
    coarsest_nm = sqrt(pi * wavelength_nm * tolerance_nm / VISIBLE_RAD) / 2
    wanted = min(int(coarsest_nm / pixel_nm), min(shape) // LEAST_SIDE)
    return max(1, wanted, ceil(sqrt(shape[0] * shape[1] / MOST_PIXELS)))


def reduced(pixels: Pixels, binning: int) -> Image:
    """Raises `Unusable` for a frame that shows nothing.

    Each part is scaled down to the frame's usual spread, so that the edge of a hole or of the beam weighs no more
    than its area. A dark part is not scaled up.
    """
    with np.errstate(all="ignore"):
        image = _binned(pixels, binning)
        if not np.isfinite(image.sum()):
            image = _binned(filled(pixels), binning)
    level, lowest, highest = float(image.mean(dtype=float)), float(image.min()), float(image.max())
    if not lowest < highest:
        raise Unusable(BLANK)
    image -= level
    image = (image / (highest - lowest)).astype(np.float32, copy=False)
    remove_spikes(image)
    (mean_y, spread_y), (mean_x, spread_x) = map(_smoothing, image.shape)
    local = mean_y @ image @ mean_x.T
    image -= spread_y @ local @ spread_x.T
    variance = mean_y @ np.square(image) @ mean_x.T
    if not (usual := float(np.quantile(variance, 0.7))) > 0:
        raise Unusable(BLANK)
    spread = sqrt(usual) * (highest - lowest)
    counted = level > spread / 2
    weight = (highest - lowest) / (level if counted else spread) / np.sqrt(np.maximum(variance / np.float32(usual), 1))
    if counted:
        weight *= _clear_of_the_beams_edge(local * (highest - lowest) + level)
    image *= spread_y @ weight.astype(np.float32) @ spread_x.T
    return Image(image, level / binning**2 * counted)


def taper(places: Reals, side: int, width: float) -> Reals:
    """1 inside 0 to `side`, and falling to 0 over `width` at both ends."""
    inside = np.minimum(places + 0.5, side - 0.5 - places) / width
    window: Reals = np.square(np.sin(np.pi / 2 * np.clip(inside, 0, 1))).astype(np.float32)
    return window


def _clear_of_the_beams_edge(brightness: Reals) -> Reals:
    """By cell: 0 beside a part that has no beam, and 1 far from it. The edge and its fringes move with the beam."""
    dark = brightness < NO_BEAM * np.quantile(brightness, 0.9)
    down, across = (np.exp(-np.square((np.arange(n)[:, None] - np.arange(n)) / FRINGE_CELLS)) for n in dark.shape)
    clear: Reals = np.exp(-(down @ dark @ across))
    return clear


def _binned(pixels: Pixels, binning: int) -> Reals:
    # float32 holds sums of 16-bit counts; wider types may hide their contrast below its last digit.
    working = np.float32 if pixels.dtype.itemsize <= 2 or pixels.dtype == np.float32 else np.float64
    if binning == 1:
        return pixels.astype(working, order="C")
    rows, columns = (side // binning for side in pixels.shape)
    strips = pixels[: rows * binning].reshape(rows, binning, -1).sum(axis=1, dtype=working)
    image: Reals = strips[:, : columns * binning].reshape(rows, columns, binning) @ np.ones(binning, working)
    return image


@lru_cache(8)
def _smoothing(side: int) -> tuple[Reals, Reals]:
    """Along one axis: the matrix to the means of overlapping cells, and the one from these back to the pixels."""
    centres = np.linspace(0, side - 1, min(side // CELL, 64) + 1)
    share = np.exp(-np.square((np.arange(side) - centres[:, None]) / centres[1]).clip(max=30))
    means, back = share / share.sum(axis=1, keepdims=True), (share / share.sum(axis=0)).T
    return means.astype(np.float32), np.ascontiguousarray(back, np.float32)
