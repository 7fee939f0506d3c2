"""Frames and their power spectra as arrays to look at. Greys run from 0 to 1."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from protocols.arrays import Pixels, Reals

SIDE = 512  # of a picture, and of the tiles whose power spectra are averaged
MAX_TILES = 4  # along each axis
HOT_SIGMAS = 6.0
BLUR_PX = 0.8  # of a power spectrum
CENTRE = 0.1  # of a spectrum's width: within this radius the fall-off stays, as it shows the specimen's shapes


def image(pixels: Pixels, side: int = SIDE) -> Reals:
    factor = min(-(-max(pixels.shape) // side), *pixels.shape)
    rows, columns = (size // factor for size in pixels.shape)
    whole = _finite(pixels[: rows * factor, : columns * factor])
    return stretched(whole.reshape(rows, factor, columns, factor).mean(axis=(1, 3)), 0.3, 99.7)


def power_spectrum(pixels: Pixels, reach: float) -> Reals:
    """Centred, out to `reach` cycles per pixel, and divided by its smooth fall-off so that faint rings show."""
    side = min(SIDE, *pixels.shape)
    window = np.hanning(side + 2)[1:-1] ** 0.25
    power = np.zeros((side, side))
    for y in range(min(MAX_TILES, pixels.shape[0] // side)):
        for x in range(min(MAX_TILES, pixels.shape[1] // side)):
            tile = _finite(pixels[y * side : (y + 1) * side, x * side : (x + 1) * side]).astype(float)
            tile -= tile.mean()
            tile = np.clip(tile, -HOT_SIGMAS * tile.std(), HOT_SIGMAS * tile.std())
            power += abs(fft.fftshift(fft.fft2(tile * np.outer(window, window)))) ** 2
    level = np.log(ndimage.gaussian_filter(power, BLUR_PX) + 1e-30)
    offsets = np.arange(side) - side // 2
    radius = np.hypot(offsets, offsets[:, None])
    shown = abs(offsets) <= reach * side
    return stretched(flattened(level, radius)[np.ix_(shown, shown)], 5, 99.7)


def flattened(level: Reals, radius_px: Reals) -> Reals:
    """A spectrum's logarithm without its smooth fall-off."""
    ring = radius_px.astype(np.intp).ravel()
    counts = np.bincount(ring)
    radii = np.flatnonzero(counts)
    radial = np.bincount(ring, level.ravel())[radii] / counts[radii]
    # The window narrows towards the centre. A wide one would dig a dark ring around a steep central peak.
    halves = np.minimum(radii // 3, len(level) // 12)
    smooth = [radial[max(0, k - half) : k + half + 1].mean() for k, half in enumerate(halves)]
    flat: Reals = level - np.interp(np.maximum(radius_px, CENTRE * len(level)), radii + 0.5, smooth)
    return flat


def mean_value(pixels: Pixels) -> float:
    return float(_finite(pixels).mean(dtype=float))


def _finite(pixels: Pixels) -> Reals:
    values = pixels.astype(np.float32)
    valid = np.isfinite(values)
    if not valid.all():
        values[~valid] = np.median(values[valid]) if valid.any() else 0
    return values


def stretched(values: Reals, low_percent: float, high_percent: float) -> Reals:
    low, high = np.percentile(values, [low_percent, high_percent])
    greys: Reals = np.clip((values - low) / (high - low), 0, 1) if high - low > 1e-12 else np.zeros_like(values)
    return greys
