"""The exit waves of specimens that have no thickness. Each is periodic, so that drift never reaches an edge."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.random import Generator

from protocols.arrays import Complexes, Reals
from sim.micrograph import periodic_texture
from sim.textures import Shape, blurred, grains, random_field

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
    """The wave behind gold, carbon, crystal, vacuum, or the micrograph at this path."""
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
    return _CARBON_PHASE * random_field(shape, _ATOM_NM / pixel_nm, rng)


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
    grain = grains(shape, grain_px, rng)
    count = int(grain.max()) + 1
    thickness = rng.normal(*_GOLD_THICKNESS_NM, count).astype(np.float32)[grain]
    bragg_loss = rng.exponential(_GOLD_BRAGG_LOSS, count).astype(np.float32)[grain]
    bend_contours = 1 + 0.3 * random_field(shape, grain_px / 4, rng)
    edge_px = max(_ATOM_NM / pixel_nm, 0.7)
    return _wave(
        blurred(_GOLD_PHASE_PER_NM * thickness, edge_px),
        blurred(_GOLD_ABSORPTION_PER_NM * thickness + bragg_loss * bend_contours, edge_px),
    )
