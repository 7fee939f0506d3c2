"""The paper's two patterns that are not optimised, as points in the unit disc."""

from __future__ import annotations

import numpy as np

from protocols.arrays import Complexes


def lissajous_points(frames: int) -> Complexes:
    """One period of the 3:2 curve, as large as fits."""
    phase = 2 * np.pi * np.arange(frames) / frames
    curve: Complexes = np.cos(3 * phase) + 1j * np.sin(2 * phase)
    return curve / float(np.abs(curve).max())


def random_points(rng: np.random.Generator, *shape: int) -> Complexes:
    """Uniform over the disc's area."""
    points: Complexes = np.sqrt(rng.random(shape)) * np.exp(2j * np.pi * rng.random(shape))
    return points
