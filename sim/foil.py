"""A polycrystalline gold foil, whose grains go in and out of the Bragg condition as the beam tilts."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import polynomial
from numpy.random import Generator
from scipy import fft, ndimage

from protocols.arrays import Complexes, Reals
from sim.grid import Grid
from sim.imaging import Objective
from sim.materials import GOLD
from sim.scenario import Sample
from sim.scenes import Scene
from sim.textures import grains
from sim.wavefront import Wavefront

_MIN_GRAIN_PX = 8
_BOUNDARY_NM = 0.3  # one sigma, in projection
_THICKNESS_SPREAD = 0.05  # rms between grains, as a share
# The 111, 200 and 220 reflections: spacings, and about their extinction distances at 100 kV.
_SPACING_NM = np.array([0.2355, 0.2039, 0.1442])
_EXTINCTION_NM = np.array([16.0, 18.0, 25.0])
_INTERACTION_AT_100_KV = 9.24e-3
_MISORIENTATION = 0.02  # rad rms from the Bragg angle of a grain's nearest reflection
_MOST_DIFFRACTED = 0.85  # other reflections and absorption keep a grain from going black
_GHOST_BIN = 4  # ghosts are far out of focus, and are drawn on a grid this much coarser
_USUAL, _CLEAN = Sample(), Scene()


class Foil:
    """Each grain has one reflection, whose strength follows two-beam theory."""

    def __init__(
        self, thickness_nm: float, grid: Grid, rng: Generator, sample: Sample = _USUAL, scene: Scene = _CLEAN
    ) -> None:
        self._grid, self._dirt = grid, scene.dirt
        self._grain = grains(grid.shape, max(sample.grain_nm / grid.pixel_nm, _MIN_GRAIN_PX), rng)
        count = int(self._grain.max()) + 1
        order = rng.integers(len(_SPACING_NM), size=count)
        self._reflection = np.exp(2j * np.pi * rng.random(count)) / _SPACING_NM[order]
        self._extinction_nm = _EXTINCTION_NM[order] * _INTERACTION_AT_100_KV / grid.interaction
        self._excitation = abs(self._reflection) * rng.normal(0, _MISORIENTATION, count)
        self._thickness_nm = thickness_nm * (1 + _THICKNESS_SPREAD * rng.standard_normal(count))
        if scene.support is not None:  # the holes become grain 0, with no thickness
            self._grain[self._grain == 0] = 1
            self._grain[scene.support < 0.5] = 0
            self._thickness_nm[0] = 0
        self._transmission = GOLD.transmission(self._thickness_nm, grid)
        self.mean_transmission = complex(np.mean(self._transmission * np.sqrt(1 - self._diffracted(0j))))
        sigma_px = max(_BOUNDARY_NM / grid.pixel_nm, 0.7)
        y, x = (np.exp(-np.minimum(2 * (np.pi * sigma_px * fft.fftfreq(side)) ** 2, 20)) for side in grid.shape)
        self._boundaries = np.outer(y, x).astype(np.complex64)

    def spectrum(self, tilt: complex) -> Complexes:
        """The spectrum of the direct beam's exit wave, at a beam tilt in rad."""
        direct = (self._transmission * np.sqrt(1 - self._diffracted(tilt))).astype(np.complex64)
        wave = direct.take(self._grain)
        if self._dirt is not None:
            wave *= self._dirt
        spectrum: Complexes = fft.fft2(wave, overwrite_x=True)
        spectrum *= self._boundaries
        return spectrum

    def ghosts(self, objective: Objective, wavefront: Wavefront, tilt: complex, position: complex) -> Reals | float:
        """The intensity that the Bragg beams add to a frame: each shows its grain where the lens sends that ray."""
        grid = self._grid
        beams = tilt + grid.wavelength_nm * self._reflection
        brightness = abs(self._transmission) ** 2 * self._diffracted(tilt) * objective.passes(beams)
        if not brightness.any():
            return 0.0
        w = wavefront.cartesian()
        down, right = (polynomial.polyval2d(beams.imag, beams.real, polynomial.polyder(w, axis=k)) for k in (0, 1))
        shift_px = grid.stretched(right + 1j * down + position) / grid.pixel_nm
        rows, columns = (side // _GHOST_BIN for side in grid.shape)
        at_y, at_x = (np.arange(n) * side // n for n, side in zip((rows, columns), grid.shape, strict=True))
        grain = self._grain[at_y][:, at_x]
        y, x = shift_px.imag * rows / grid.shape[0], shift_px.real * columns / grid.shape[1]
        # Each coarse pixel is shared among the four that it lands between.
        top = np.arange(rows)[:, None] + (np.floor(y).astype(int) % rows).take(grain)
        left = np.arange(columns) + (np.floor(x).astype(int) % columns).take(grain)
        corner = (top * 2 * columns + left).ravel()
        coarse = np.zeros((rows, columns))
        for below, beside in np.ndindex(2, 2):
            share = brightness * abs(1 - below - y % 1) * abs(1 - beside - x % 1)
            landed = np.bincount(corner, share.take(grain).ravel(), 4 * rows * columns)
            coarse += np.roll(landed.reshape(2, rows, 2, columns).sum((0, 2)), (below, beside), (0, 1))
        image: Reals = ndimage.gaussian_filter(coarse, 1.0, mode="wrap", output=np.float32, truncate=3)
        for side, period in zip(objective.frame, grid.shape, strict=True):
            before, past = np.divmod(np.arange(side, dtype=np.float32)[:, None] * len(image) / period, 1)
            index = before[:, 0].astype(int)
            image = (image[index] * (1 - past) + image[(index + 1) % len(image)] * past).T
        return image

    def _diffracted(self, tilt: complex) -> Reals:
        excitation = self._excitation - (self._reflection * tilt.conjugate()).real
        detuning = np.hypot(1, excitation * self._extinction_nm)
        share: Reals = (np.sin(np.pi * self._thickness_nm * detuning / self._extinction_nm) / detuning) ** 2
        return _MOST_DIFFRACTED * share
