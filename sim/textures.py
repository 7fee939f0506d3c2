"""Random periodic patterns that specimens are made of."""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy.random import Generator
from scipy import fft

from protocols.arrays import Indices, Reals

Shape = tuple[int, int]


def grains(shape: Shape, grain_px: float, rng: Generator) -> Indices:
    """Number each pixel by its nearest nucleus. One nucleus lies anywhere in each cell of a periodic grid."""
    cells = [max(2, round(side / grain_px)) for side in shape]
    nucleus_y, nucleus_x = rng.random((2, *cells), np.float32)
    numbers = np.arange(nucleus_y.size, dtype=np.int32).reshape(cells)
    y, x = (np.arange(side, dtype=np.float32) * count / side for side, count in zip(shape, cells, strict=True))
    nearest, grain = np.full(shape, np.inf, np.float32), np.zeros(shape, np.intp)
    for down, right in product((-1, 0, 1), repeat=2):
        row, column = np.floor(y) + down, np.floor(x) + right
        at_y, at_x, number = (
            table[:, column.astype(int) % cells[1]][row.astype(int) % cells[0]]
            for table in (nucleus_y, nucleus_x, numbers)
        )
        distance = (at_y + (row - y)[:, None]) ** 2 + (at_x + (column - x)) ** 2
        np.copyto(grain, number, where=distance < nearest)
        np.minimum(nearest, distance, out=nearest)
    return grain


def random_field(shape: Shape, sigma_px: float, rng: Generator) -> Reals:
    """Smooth noise with zero mean and unit variance."""
    field = blurred(rng.standard_normal(shape, np.float32), sigma_px)
    field -= field.mean()
    field /= field.std()
    return field


def blurred(field: Reals, sigma_px: float) -> Reals:
    """The field under a Gaussian of this sigma."""
    rows, columns = field.shape
    spectrum = fft.rfft2(field)
    for frequency in (fft.fftfreq(rows)[:, None], fft.rfftfreq(columns)):
        # The floor keeps the products clear of float32's slow subnormal range.
        spectrum *= np.exp(-np.minimum(2 * (np.pi * sigma_px * frequency) ** 2, 20)).astype(np.float32)
    smooth: Reals = fft.irfft2(spectrum, field.shape)
    return smooth
