"""A specimen as a few slices, and the wave that leaves it.

The wave that a slice scatters travels from that slice's own height to the middle plane, where defocus is counted.
Scattering by several slices is taken in projection, so that a frame needs no Fourier transform for each slice.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft

from protocols.arrays import Complexes, Reals
from sim import materials
from sim.foil import Foil
from sim.grid import Grid, phasor
from sim.scenario import Sample
from sim.scenes import Scene, draw_scene
from sim.thin import exit_wave

_USUAL_THICKNESS_NM = {"film": 12.0, "islands": 10.0, "stain": 8.0, "ice": 12.0, "foil": 25.0}
_DEPOSITS = {
    "islands": (materials.GOLD, materials.gold_islands),
    "stain": (materials.STAIN, materials.negative_stain),
    "ice": (materials.ICE, materials.ice_crystals),
}
_SLICE_NM = 6.0
_MOST_SLICES = 4
_CONTAMINATION_NM = 0.4  # of carbon on each face of a foil
_BLOCK_ROWS = 32  # at a time stay in the processor's cache


@dataclass(frozen=True)
class Slice:
    spectrum: Complexes  # of the wave that it adds
    height_nm: float = 0.0  # its defocus, less that of the middle plane
    amorphous: bool = False  # the beam can rearrange it


class _Layer(NamedTuple):
    """A `Slice` before its Fourier transform."""

    wave: Complexes
    height_nm: float
    amorphous: bool


class Specimen:
    def __init__(
        self, slices: Sequence[Slice], grid: Grid, change: float, rng: Generator, foil: Foil | None = None
    ) -> None:
        self.foil = foil
        self._slices, self._grid, self._change, self._rng = slices, grid, change, rng
        self._changing = [(each.spectrum, each.spectrum.copy()) for each in slices if change and each.amorphous]

    def expose(self, tilt: complex) -> Complexes:
        """Take one frame's dose at a beam tilt in rad, and return the spectrum of the wave in the middle plane."""
        for spectrum, original in self._changing:
            self._rearrange(spectrum, original)
        if len(self._slices) == 1:
            return self._slices[0].spectrum
        total = self.foil.spectrum(tilt) if self.foil else np.zeros(self._grid.shape, np.complex64)
        path_y, path_x = self._grid.path_per_height(self._grid.shape, tilt)
        for each in self._slices:
            if each.height_nm:
                _add_product(total, each.spectrum, phasor(each.height_nm * path_y), phasor(each.height_nm * path_x))
            else:
                total += each.spectrum
        return total

    def _rearrange(self, spectrum: Complexes, original: Complexes) -> None:
        """Mix in a new film: the original with random phases, which has its power and resembles it at no shift."""
        drawn = (2 * np.pi * self._rng.random(side) for side in self._grid.shape)
        # Odd phases keep a real pattern real, and so keep the share of amplitude contrast.
        by_row, by_column = (phase - np.roll(phase[::-1], 1) for phase in drawn)
        spectrum *= sqrt(1 - self._change)
        _add_product(spectrum, original, sqrt(self._change) * phasor(by_row), phasor(by_column))
        spectrum[0, 0] = original[0, 0]


def make_specimen(name: str, sample: Sample, grid: Grid, frame: tuple[int, int], rng: Generator) -> Specimen:
    """Draw a built-in specimen, or read the micrograph at the path `name`."""
    scene, foil = draw_scene(sample, grid, frame, rng), None
    thickness_nm = sample.thickness_nm or _USUAL_THICKNESS_NM.get(name, 0.0)
    if name == "foil":
        foil = Foil(thickness_nm, grid, rng, sample, scene)
        layers = _faces(foil, thickness_nm, scene, grid, rng)
    elif name in _USUAL_THICKNESS_NM:
        layers = _film(name, thickness_nm, scene, grid, rng)
    else:
        wave = exit_wave(name, grid.shape, grid.pixel_nm, rng).astype(np.complex64)
        layers = [_Layer(wave if scene.support is None else 1 + scene.support * (wave - 1), 0.0, name == "carbon")]
    if scene.dirt is not None:  # it shades all below it, and its own wave starts higher up
        direct = 0 if foil else 1
        layers[0] = layers[0]._replace(wave=layers[0].wave - direct)
        layers = [layer._replace(wave=layer.wave * scene.dirt) for layer in layers]
        if not foil:
            layers.append(_Layer(scene.dirt, thickness_nm / 2 + scene.dirt_height_nm, False))
    slices = [Slice(fft.fft2(layer.wave), layer.height_nm, layer.amorphous) for layer in layers]
    return Specimen(slices, grid, sample.change_per_frame, rng, foil)


def _faces(foil: Foil, thickness_nm: float, scene: Scene, grid: Grid, rng: Generator) -> list[_Layer]:
    share = foil.mean_transmission if scene.support is None else foil.mean_transmission * scene.support
    return [
        _Layer(share * (_carbon(_CONTAMINATION_NM, None, grid, rng) - 1), height_nm, True)
        for height_nm in (thickness_nm / 2, -thickness_nm / 2)
    ]


def _film(name: str, thickness_nm: float, scene: Scene, grid: Grid, rng: Generator) -> list[_Layer]:
    wave: Complexes = np.ones(grid.shape, np.complex64)
    layers = []
    if name in _DEPOSITS:  # in the middle plane, so that the specimen's defocus has one meaning
        material, deposit = _DEPOSITS[name]
        wave = material.transmission(deposit(grid, rng) * (1 if scene.support is None else scene.support), grid)
        layers.append(_Layer(wave, 0.0, False))
    count = min(ceil(thickness_nm / _SLICE_NM), _MOST_SLICES)
    # Gauss's nodes and weights give the few slices the moments of height that a uniform film has.
    for node, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
        before, wave = wave, wave * _carbon(float(weight) * thickness_nm / 2, scene.support, grid, rng)
        added = wave - before if layers else wave  # the first slice carries the direct beam too
        layers.append(_Layer(added, float(node) * thickness_nm / 2, True))
    return layers


def _carbon(thickness_nm: float, support: Reals | None, grid: Grid, rng: Generator) -> Complexes:
    """A film's mean thickness shows only beside a hole."""
    about_mean = materials.carbon_film(thickness_nm, grid, rng)
    return materials.CARBON.transmission(about_mean if support is None else support * (thickness_nm + about_mean), grid)


def _add_product(total: Complexes, spectrum: Complexes, by_row: Complexes, by_column: Complexes) -> None:
    for top in range(0, len(total), _BLOCK_ROWS):
        block = slice(top, top + _BLOCK_ROWS)
        product = spectrum[block] * by_column
        product *= by_row[block, None]
        total[block] += product
