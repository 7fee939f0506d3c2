"""What specimens are made of, and how much of it lies under each pixel. The constants are typical, not measured."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np
from numpy.random import Generator
from scipy import fft

from protocols.arrays import Complexes, Reals
from sim.grid import Grid, phasor
from sim.textures import blurred, random_field

_ATOM_NM = 0.05  # one sigma of an atom's projected potential, with its thermal motion
_ROUGHNESS = 0.1  # nm rms of a film 1 nm thick; it grows with the root of the thickness
_ROUGHNESS_NM = 1.5  # its lateral scale
_ISLAND_NM = 1.3  # the lateral scale of sputtered gold, which gives islands some 5 nm across
_ISLAND_HEIGHT_NM = 4.0
_ISLAND_THRESHOLD = 0.5  # in sigmas of a random field: 31 % of the film is covered
_STAIN_NM = 13.0
_PARTICLE_RADIUS_NM = 5.5
_PARTICLE_COVER = 0.15
_STAIN_GRAIN_NM = (0.4, 1.2)  # the lateral scale, and the rms of the thickness
_ICE_RINGS_NM = (0.390, 0.367, 0.344, 0.225)  # hexagonal ice: 100, 002, 101 and 110
_ICE_CRYSTAL_NM = 6.0
_ICE_FRINGES_NM = 3.0  # rms of the thickness that would give the fringes' phase, within a crystal
_MIN_FEATURE_PX = 1.0  # at low magnification features are coarsened to this


@dataclass(frozen=True)
class Material:
    inner_potential_v: float
    amplitude_contrast: float  # the log amplitude lost per rad of phase

    def transmission(self, thickness_nm: Reals, grid: Grid) -> Complexes:
        """The factor by which this much of the material multiplies the wave."""
        phase = (grid.interaction * self.inner_potential_v * thickness_nm).astype(np.float32)
        factor: Complexes = np.exp(-self.amplitude_contrast * phase) * phasor(phase)
        return factor


CARBON = Material(11.0, 0.07)
GOLD = Material(28.0, 0.09)
STAIN = Material(15.0, 0.22)
ICE = Material(4.5, 0.05)
DIRT = Material(4.5, 0.45)  # thick crystalline ice diffracts much of the beam out of the image
_CARBON_ATOMS_PER_NM3 = 100.0


def carbon_film(thickness_nm: float, grid: Grid, rng: Generator) -> Reals:
    """A film's projected thickness about its mean, in nm: the counting noise of its atoms, and a rough surface."""
    counting_nm = sqrt(thickness_nm / _CARBON_ATOMS_PER_NM3) / grid.pixel_nm
    atoms = counting_nm * blurred(rng.standard_normal(grid.shape, np.float32), _ATOM_NM / grid.pixel_nm)
    return atoms + _ROUGHNESS * sqrt(thickness_nm) * random_field(grid.shape, _ROUGHNESS_NM / grid.pixel_nm, rng)


def gold_islands(grid: Grid, rng: Generator) -> Reals:
    """The thickness in nm of rounded islands, some of which have run together."""
    field = random_field(grid.shape, max(_ISLAND_NM / grid.pixel_nm, _MIN_FEATURE_PX), rng)
    thickness: Reals = _ISLAND_HEIGHT_NM * np.sqrt((field - _ISLAND_THRESHOLD).clip(0))
    return thickness


def negative_stain(grid: Grid, rng: Generator) -> Reals:
    """The thickness in nm of a grainy layer of stain, which globular particles displace."""
    radius_px = max(_PARTICLE_RADIUS_NM / grid.pixel_nm, _MIN_FEATURE_PX)
    y, x = (fft.fftfreq(side, 1 / side).astype(np.float32) / radius_px for side in grid.shape)
    sphere = 2 * _PARTICLE_RADIUS_NM * np.sqrt((1 - y[:, None] ** 2 - x**2).clip(0))
    centres = (rng.random(grid.shape, np.float32) < _PARTICLE_COVER / (np.pi * radius_px**2)).astype(np.float32)
    stain = (_STAIN_NM - fft.irfft2(fft.rfft2(centres) * fft.rfft2(sphere), grid.shape)).clip(0)
    scale_nm, rms_nm = _STAIN_GRAIN_NM
    grainy: Reals = stain * (1 + rms_nm / _STAIN_NM * random_field(grid.shape, scale_nm / grid.pixel_nm, rng))
    return grainy


def ice_crystals(grid: Grid, rng: Generator) -> Reals:
    """Patches of lattice fringes in all directions, as a thickness in nm. Rings beyond Nyquist are left out."""
    y, x = fft.fftfreq(grid.shape[0], grid.pixel_nm), fft.rfftfreq(grid.shape[1], grid.pixel_nm)
    frequency, width = abs(grid.stretched(x + 1j * y[:, None])), 1 / (4 * _ICE_CRYSTAL_NM)
    rings = np.zeros(frequency.shape, np.float32)
    for spacing_nm in _ICE_RINGS_NM:
        rings[abs(frequency - 1 / spacing_nm) < max(width, x[1]) / 2] = 1
    if not rings.any():
        return np.zeros(grid.shape, np.float32)
    fringes = fft.irfft2(rings * fft.rfft2(rng.standard_normal(grid.shape, np.float32)), grid.shape)
    patches = random_field(grid.shape, _ICE_CRYSTAL_NM / 2 / grid.pixel_nm, rng).clip(0, 1)
    crystals: Reals = _ICE_FRINGES_NM * patches * fringes / fringes.std()
    return crystals
