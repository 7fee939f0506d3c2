"""Exit waves. Each is periodic, so that drift never reaches an edge."""

from __future__ import annotations

from itertools import product
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import fft

from protocols.arrays import Complexes, Indices, Reals
from sim.micrograph import periodic_texture

Shape = tuple[int, int]

_CARBON_PHASE = 0.15  # rad rms, of a film some 10 nm thick
_CARBON_AMPLITUDE_CONTRAST = 0.07
_ATOM_NM = 0.1
_LATTICE_NM = 1.4
_LATTICE_PHASE = 0.25
_GRAIN_NM = 8.0
_MIN_FEATURE_PX = 4  # at low magnification a lattice is coarsened to this, and a grain to twice this
_GOLD_PHASE_PER_NM = 0.17
_GOLD_ABSORPTION_PER_NM = 0.015
_GOLD_THICKNESS_NM = (6.0, 0.65)  # mean, and rms between grains
_GOLD_BRAGG_LOSS = 0.12  # mean and rms of the log amplitude that a grain diffracts out of the aperture
_MICROGRAPH_PHASE = 0.3
_MICROGRAPH_AMPLITUDE_CONTRAST = 0.15


def exit_wave(specimen: str, shape: Shape, pixel_nm: float, rng: Generator) -> Complexes:
    match specimen:
        case "vacuum":
            return np.ones(shape, np.complex64)
        case "gold":
            return _gold(shape, pixel_nm, rng)
        case "carbon":
            return _thin_object(_film(shape, pixel_nm, rng), _CARBON_AMPLITUDE_CONTRAST)
        case "crystal":
            phase = _film(shape, pixel_nm, rng) + _lattice(shape, pixel_nm, rng)
            return _thin_object(phase, _CARBON_AMPLITUDE_CONTRAST)
    # What is dark in a micrograph is thick.
    return _thin_object(-_MICROGRAPH_PHASE * periodic_texture(Path(specimen), shape), _MICROGRAPH_AMPLITUDE_CONTRAST)


def _thin_object(phase: Reals, amplitude_contrast: float) -> Complexes:
    return _wave(phase, amplitude_contrast * phase)


def _wave(phase: Reals, absorption: Reals) -> Complexes:
    wave: Complexes = np.exp(-absorption) * (np.cos(phase) + 1j * np.sin(phase))
    return wave


def _film(shape: Shape, pixel_nm: float, rng: Generator) -> Reals:
    return _CARBON_PHASE * _random_field(shape, _ATOM_NM / pixel_nm, rng)


def _lattice(shape: Shape, pixel_nm: float, rng: Generator) -> Reals:
    """A square lattice at a random angle, with a whole number of fringes across the specimen."""
    spacing_px = max(_LATTICE_NM / pixel_nm, _MIN_FEATURE_PX)
    first = np.exp(2j * np.pi * rng.random()) / spacing_px
    y, x = (np.arange(side, dtype=np.float32) / side for side in shape)
    phase = np.zeros(shape, np.float32)
    for g in (first, 1j * first):
        phase += np.cos(2 * np.pi * (round(g.imag * shape[0]) * y[:, None] + round(g.real * shape[1]) * x))
    return _LATTICE_PHASE * phase


def _gold(shape: Shape, pixel_nm: float, rng: Generator) -> Complexes:
    """A continuous foil, with nothing amorphous on it.

    Thickness sets a grain's phase, and its orientation, independently, its amplitude.
    Their transfers are sin χ and cos χ, so each fills the other's zeros and there are no Thon rings.
    """
    grain_px = max(_GRAIN_NM / pixel_nm, 2 * _MIN_FEATURE_PX)
    grain = _grains(shape, grain_px, rng)
    count = int(grain.max()) + 1
    thickness = rng.normal(*_GOLD_THICKNESS_NM, count).astype(np.float32)[grain]
    bragg_loss = rng.exponential(_GOLD_BRAGG_LOSS, count).astype(np.float32)[grain]
    bend_contours = 1 + 0.3 * _random_field(shape, grain_px / 4, rng)
    edge_px = max(_ATOM_NM / pixel_nm, 0.7)
    return _wave(
        _blurred(_GOLD_PHASE_PER_NM * thickness, edge_px),
        _blurred(_GOLD_ABSORPTION_PER_NM * thickness + bragg_loss * bend_contours, edge_px),
    )


def _grains(shape: Shape, grain_px: float, rng: Generator) -> Indices:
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


def _random_field(shape: Shape, sigma_px: float, rng: Generator) -> Reals:
    field = _blurred(rng.standard_normal(shape, np.float32), sigma_px)
    field -= field.mean()
    field /= field.std()
    return field


def _blurred(field: Reals, sigma_px: float) -> Reals:
    rows, columns = field.shape
    spectrum = fft.rfft2(field)
    for frequency in (fft.fftfreq(rows)[:, None], fft.rfftfreq(columns)):
        # The floor keeps the products clear of float32's slow subnormal range.
        spectrum *= np.exp(-np.minimum(2 * (np.pi * sigma_px * frequency) ** 2, 20)).astype(np.float32)
    blurred: Reals = fft.irfft2(spectrum, field.shape)
    return blurred
