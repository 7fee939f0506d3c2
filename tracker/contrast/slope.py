"""A specimen that is not level. Its higher parts move further with the tilt, so each frame is also stretched."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from protocols.aberrations import distortions
from protocols.arrays import Complexes, Reals

SLOPE_SIGMA = 0.7  # of the specimen against the horizontal
LEFT_BY_LEVELLING = 0.04  # the defocus varies by about this share across a tile, which one transfer has to serve


def levelled(image: Reals, slope: complex, tilt: complex) -> Reals:
    """The image without that stretch, about its centre. `slope` is defocus per length, and `tilt` is in rad."""
    matrix, middle = (
        np.eye(2) + np.outer([tilt.imag, tilt.real], [slope.imag, slope.real]),
        (np.array(image.shape) - 1) / 2,
    )
    even: Reals = ndimage.affine_transform(image, matrix, middle - matrix @ middle, order=3, mode="reflect")
    return even


def levelled_aberrations(aberrations: Reals, order: int, slope: complex, tilts: Complexes) -> Reals:
    """Each frame's, as its levelled image shows them: that stretches the lens's point spread too."""
    stretch = np.column_stack([slope * tilts.conj(), slope * tilts]).view(float) / 2
    changed: Reals = aberrations - np.einsum("kd,dij,kj->ki", stretch, distortions(order), aberrations)
    return changed


def false_coma_nm(defocus_nm: float, slope: complex, allowed_for: complex) -> float:
    """One sigma. The stretch passes for a coma of up to 1.5·defocus·slope, and levelling removes only most of it."""
    return 1.5 * abs(defocus_nm) * (abs(slope - allowed_for) / 2 + LEFT_BY_LEVELLING * abs(allowed_for))


def slope_from(shifts_nm: Complexes, centres_nm: Complexes, tilts: Complexes, weights: Reals) -> complex:
    """The slope that explains how the tiles' shifts differ. Those, the centres and the weights are (tiles, frames)."""
    shares = weights / (weights.sum(axis=0) + 1e-30)
    rows = np.stack([centres_nm.real * tilts, centres_nm.imag * tilts, shifts_nm])
    rows = (rows - (rows * shares).sum(axis=1, keepdims=True)) * (weights > 0)  # each frame has its own shift,
    rows -= (rows * weights).sum(axis=2, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-30)  # and each tile
    sums = np.einsum("itk,jtk->ij", rows * weights, rows.conj()).real
    left = sums[2, 2] - sums[2, :2] @ np.linalg.lstsq(sums[:2, :2], sums[:2, 2])[0]
    ridge = left / max(1, np.count_nonzero(weights) - len(tilts) - len(weights)) / SLOPE_SIGMA**2 + 1e-12
    return complex(*np.linalg.solve(sums[:2, :2] + ridge * np.eye(2), sums[:2, 2]))
