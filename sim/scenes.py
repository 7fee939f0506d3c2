"""What a real grid adds to a clean specimen: holes in the support, and crystals of ice on top of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from protocols.arrays import Complexes, Reals
from sim.grid import Grid
from sim.materials import DIRT
from sim.scenario import Sample
from sim.textures import random_field

_HOLE_RADIUS_NM = 600.0
_RIM_NM = 1.0  # over which the support thins to nothing
_RIM_ROUGHNESS = (4.0, 1.5)  # nm along the rim, and nm rms across it
_CRYSTAL_RADIUS = (0.06, 0.16)  # of the field's shorter side
_MAX_CRYSTAL_RADIUS_NM = 50.0


@dataclass(frozen=True)
class Scene:
    support: Reals | None = None  # the share of the specimen's thickness at each pixel, if there are holes
    dirt: Complexes | None = None  # the factor by which the crystals multiply the wave, if there are any
    dirt_height_nm: float = 0.0  # of their middle above the specimen


def draw_scene(sample: Sample, grid: Grid, frame: tuple[int, int], rng: Generator) -> Scene:
    """The frame covers the first rows and columns of the grid."""
    support = _support(sample, grid, frame, rng) if sample.hole_share or sample.hole_pitch_nm else None
    if not sample.dirt:
        return Scene(support)
    thickness_nm = _crystals(sample.dirt, grid, frame, rng)
    return Scene(support, DIRT.transmission(thickness_nm, grid), float(thickness_nm.max()) / 2)


def _support(sample: Sample, grid: Grid, frame: tuple[int, int], rng: Generator) -> Reals:
    # From the frame's centre. The period ends half way round the margin, as far from the frame as can be.
    y, x = (
        ((np.arange(period, dtype=np.float32) + (period - side) / 2) % period - period / 2) * grid.pixel_nm
        for period, side in zip(grid.shape, frame, strict=True)
    )
    from_rim = np.full(grid.shape, np.inf, np.float32)
    if sample.hole_share:
        width = frame[1] * grid.pixel_nm
        radius = max(_HOLE_RADIUS_NM, width)
        centre = radius + (0.5 - sample.hole_share) * width
        from_rim = np.hypot(y[:, None] - rng.uniform(-0.3, 0.3) * radius, x - centre)
        from_rim -= from_rim[frame[0] // 2, frame[1] // 2] - (centre - radius)
    if sample.hole_pitch_nm:
        periods = [period * grid.pixel_nm for period in grid.shape]
        pitches = [period / max(1, round(period / sample.hole_pitch_nm)) for period in periods]
        down, right = ((at + rng.uniform(0, each)) % each - each / 2 for at, each in zip((y, x), pitches, strict=True))
        from_rim = np.minimum(from_rim, np.hypot(down[:, None], right) - min(pitches) / 4)
    along_nm, across_nm = _RIM_ROUGHNESS
    from_rim += across_nm * random_field(grid.shape, along_nm / grid.pixel_nm, rng)
    support: Reals = (0.5 + from_rim / max(_RIM_NM, 2 * grid.pixel_nm)).clip(0, 1).astype(np.float32)
    return support


def _crystals(count: int, grid: Grid, frame: tuple[int, int], rng: Generator) -> Reals:
    """The thickness in nm of hexagonal crystals with sloping faces, whose centres lie in the frame."""
    thickness = np.zeros(grid.shape, np.float32)
    for _ in range(count):
        radius_px = min(rng.uniform(*_CRYSTAL_RADIUS) * min(frame), _MAX_CRYSTAL_RADIUS_NM / grid.pixel_nm)
        reach = int(2 * radius_px) + 1
        near = np.arange(-reach, reach + 1)
        inside = np.full((len(near), len(near)), np.inf)
        for angle in rng.uniform(0, np.pi) + np.pi / 3 * np.arange(6):
            face = radius_px * rng.uniform(0.7, 1.2) - np.sin(angle) * near[:, None] - np.cos(angle) * near
            inside = np.minimum(inside, face)
        rows, columns = ((rng.integers(side) + near) % period for side, period in zip(frame, grid.shape, strict=True))
        thickness[np.ix_(rows, columns)] += (4 * inside).clip(0, 2 * radius_px) * grid.pixel_nm
    return thickness
