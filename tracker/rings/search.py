"""Finds rings with nothing known but Cs: an exhaustive search over defocus and astigmatism.

Along the azimuth φ the rings are those of the defocus c20 + Re[c22·exp(−2iφ)]. So each sector is correlated once with
every defocus, and a trial's score is a sum of looked-up values. Defocus is counted in rings within the band, and the
band shrinks step by step: one grid then serves any defocus, voltage and pixel size.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.chebyshev import chebvander

from protocols.arrays import Indices, Reals
from tracker.rings.phase import AMPLITUDE, FOCUS, phase_basis
from tracker.rings.spectrum import Diffractogram

SECTORS = 32
SHELLS = 96  # equally wide in θ², as rings are
STEPS_PER_RING = 4
MAX_DEFOCUS = 18 * STEPS_PER_RING
MAX_ASTIGMATISM = 5 * STEPS_PER_RING  # more would smear a sector's outer rings
BAND_RATIO = 1.5
MIN_BAND_PIXELS = 24
TREND_DEGREE = 4  # what is smoother along a sector is background


@dataclass(frozen=True)
class Candidate:
    vector: Reals
    band: float  # the angle out to which it matched
    score: float  # in sigmas of pure noise
    free_phase: bool  # whether the constant phase was searched too


def candidates(spectrum: Diffractogram, nominal: Reals) -> list[Candidate]:
    """The best trials of each band, best first: one with the constant phase of `nominal`, and one with any.

    Cs and the other terms of fourth order are taken from the ring vector `nominal`.
    """
    found: list[Candidate] = []
    band = spectrum.nyquist
    while band >= MIN_BAND_PIXELS * spectrum.finest:
        found += _best_in_band(spectrum, nominal, band)
        band /= BAND_RATIO
    return sorted(found, key=lambda candidate: -candidate.score)


def _best_in_band(spectrum: Diffractogram, nominal: Reals, band: float) -> Iterator[Candidate]:
    radius = np.sqrt((np.arange(SHELLS) + 0.5) / SHELLS)
    trend, _ = np.linalg.qr(chebvander(2 * radius - 1, TREND_DEGREE))
    ripple = _ripple(spectrum, band, trend)
    if ripple is None:
        return
    step_nm = spectrum.wavelength_nm / band**2 / STEPS_PER_RING
    reach = MAX_DEFOCUS + MAX_ASTIGMATISM
    phases = phase_basis(band * radius + 0j, spectrum.wavelength_nm)
    phase = step_nm * np.arange(-reach, reach + 1)[:, None] * phases[0] + nominal[FOCUS.stop :] @ phases[FOCUS.stop :]
    resolved = abs(np.gradient(phase, axis=1)) < np.pi / 2
    templates = -np.exp(2j * phase) * resolved  # the real part has the nominal phase
    templates -= templates @ trend @ trend.T
    matches = (ripple @ templates.T).astype("c8")
    energies = ((templates.real**2).sum(axis=1) + 1j * (templates.imag**2).sum(axis=1)).astype("c8")

    astigmatisms, offsets = _astigmatism_grid()
    width = 2 * MAX_DEFOCUS + 1
    match, energy = np.zeros((2, len(astigmatisms), width), "c8")
    for k in range(SECTORS):
        match += sliding_window_view(matches[k], width)[offsets[k]]
        if k % 4 == 0:
            energy += sliding_window_view(4 * energies, width)[offsets[k]]
    floor = 0.1 * SECTORS * SHELLS  # keeps ringless trials from winning
    cosine, sine = match.real / np.sqrt(energy.real + floor), match.imag / np.sqrt(energy.imag + floor)
    for free_phase, scores in ((False, cosine), (True, np.sqrt(cosine**2 + sine**2))):
        row, column = np.unravel_index(np.argmax(scores), scores.shape)
        vector = nominal.copy()
        vector[FOCUS] = step_nm * np.array([column - MAX_DEFOCUS, *astigmatisms[row]])
        if free_phase:
            vector[AMPLITUDE] += np.angle(match[row, column]) / 2
        yield Candidate(vector, band, float(scores[row, column]), free_phase)


def _ripple(spectrum: Diffractogram, band: float, trend: Reals) -> Reals | None:
    """The log power about its trend, as [sector, shell], in units of its noise."""
    cells = spectrum.cells(band / (1.5 * SHELLS), band)
    shell = np.minimum((abs(cells.angles) / band) ** 2 * SHELLS, SHELLS - 1).astype(np.intp)
    sector = (np.angle(cells.angles) % np.pi * SECTORS / np.pi).astype(np.intp)
    where = sector * SHELLS + shell
    counts = np.bincount(where, minlength=SECTORS * SHELLS).reshape(SECTORS, SHELLS)
    counts[:, :2] = 0  # the steep centre is the specimen's shape, not the lens
    filled = counts > 0
    if filled.any(axis=0).sum() < SHELLS / 2:
        return None
    sums = np.bincount(where, np.log(cells.power), SECTORS * SHELLS).reshape(SECTORS, SHELLS)
    logs = sums / np.maximum(counts, 1)
    weights = np.sqrt(filled.sum(axis=0))
    profile = (logs * filled).sum(axis=0) / np.maximum(weights, 1)
    ripple = (logs - trend @ np.linalg.lstsq(trend * weights[:, None], profile)[0]) * filled
    ripple -= ripple @ trend @ trend.T
    noise = float(np.std(np.diff(ripple, axis=0))) / np.sqrt(2)
    return np.clip(ripple / noise, -8, 8) if noise > 0 else None


@cache
def _astigmatism_grid() -> tuple[Indices, Indices]:
    """The trial astigmatisms (n, 2) in steps, and where each one's defocus axis starts in each sector (sectors, n)."""
    grid = np.mgrid[-MAX_ASTIGMATISM : MAX_ASTIGMATISM + 1, -MAX_ASTIGMATISM : MAX_ASTIGMATISM + 1].reshape(2, -1).T
    grid = grid[np.hypot(*grid.T) <= MAX_ASTIGMATISM]
    doubled = 2 * np.pi * (np.arange(SECTORS) + 0.5) / SECTORS
    along = np.stack([np.cos(doubled), np.sin(doubled)], axis=1) @ grid.T
    return grid, MAX_ASTIGMATISM + np.rint(along).astype(np.intp)
