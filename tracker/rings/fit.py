"""Defocus and astigmatism of one diffractogram, or the verdict that it has no rings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.rings.evidence import MIN_RING_GAIN, shows_rings
from tracker.rings.likelihood import BandFit, fit_band
from tracker.rings.phase import CS, FOCUS, Gaussian, phase_basis, phase_slope
from tracker.rings.search import BAND_RATIO, MIN_BAND_PIXELS, candidates
from tracker.rings.spectrum import Cells, Diffractogram

CELLS = 8000  # at most, in one band of a frame of a tableau; more would cost time and add little
THOROUGH_CELLS = 60_000
MIN_CELLS = 200
CENTRE = 0.12  # of the band, left out: the specimen's shape rules there
MAX_PHASE_PER_CELL = 1.2  # rad; rings alias at π/2
CAPTURE_RAD = 0.5  # a fit finds the right ring if its start is this good
MIN_SCORE = 5.0  # the best of a search's million trials on pure noise scores about 4
TRIED_CANDIDATES = 3
WORTH_WIDENING = 1.03  # in gain


@dataclass(frozen=True)
class RingFit:
    """Up to a common sign, `rows @ ring vector` was measured as `values`, each with unit noise."""

    vector: Reals  # the best fit
    rows: Reals
    values: Reals
    band: float  # the angle out to which rings were fitted
    gain: float  # χ² that they explain
    nm_per_rad: float  # the defocus that moves them by one radian
    cs_nm_per_rad: float
    prior: Gaussian  # which `vector` rests on, and `values` do not


def find_rings(spectrum: Diffractogram, prior: Gaussian, *, thorough: bool = False) -> RingFit | None:
    """Search, then fit."""
    found = sorted(candidates(spectrum, prior.mean), key=lambda c: -c.score)[:TRIED_CANDIDATES]
    best: RingFit | None = None
    for candidate in found:
        if candidate.score < max(MIN_SCORE, 0.5 * found[0].score):
            break
        if best is not None and _same_rings(spectrum, best.vector, candidate.vector, candidate.band):
            continue
        fit = refine(spectrum, candidate.vector, candidate.band, prior, THOROUGH_CELLS if thorough else CELLS)
        if fit is not None and (best is None or fit.gain > best.gain):
            best = fit
    return best


def follow_rings(spectrum: Diffractogram, expected: Gaussian, prior: Gaussian) -> RingFit | None:
    """Fit from a prediction, which only sets the start. None also if it is too vague to start from."""
    band = _captured(spectrum, expected.covariance)
    if np.ptp(expected.mean @ phase_basis(_fan(band).ravel(), spectrum.wavelength_nm)) < np.pi:
        return None
    return refine(spectrum, expected.mean, band, prior, CELLS, predicted=True)


def refine(
    spectrum: Diffractogram, start: Reals, band: float, prior: Gaussian, cells: int, *, predicted: bool = False
) -> RingFit | None:
    """Fit out to `band`, and then further for as long as there are more rings."""
    best: tuple[BandFit, float] | None = None
    while len((chosen := _resolved_cells(spectrum, start, band, cells)).power) >= MIN_CELLS:
        fit = fit_band(chosen, start, prior, spectrum.wavelength_nm)
        more = best is None or fit.gain > WORTH_WIDENING * best[0].gain
        if more:
            best = fit, float(abs(chosen.angles).max())
        if not more or band >= spectrum.nyquist or fit.gain < MIN_RING_GAIN / 3:
            break
        start, band = fit.vector, min(spectrum.nyquist, BAND_RATIO * band)
    if best is None or not shows_rings(best[0], predicted=predicted):
        return None
    return _as_measurement(*best, prior)


def _as_measurement(fit: BandFit, band: float, prior: Gaussian) -> RingFit:
    scale = np.diag(fit.information) ** -0.5
    strengths, directions = np.linalg.eigh(fit.information * np.outer(scale, scale))
    seen = strengths > 1e-9
    roots, directions = np.sqrt(strengths[seen]), directions.T[seen]
    rows = roots[:, None] * directions / scale
    values = rows @ fit.vector + directions @ (scale * fit.pull) / roots
    return RingFit(fit.vector, rows, values, band, fit.gain, fit.per_rad[0], fit.per_rad[CS], prior)


def _resolved_cells(spectrum: Diffractogram, vector: Reals, band: float, most: int) -> Cells:
    """The smallest cells of which no more than `most` resolve the rings."""
    fan = _fan(band)
    slope = abs(phase_slope(vector, fan, spectrum.wavelength_nm))
    area = abs(fan) * np.pi * band / fan.size
    size = spectrum.finest
    while area[slope * size < MAX_PHASE_PER_CELL].sum() > most * size**2:
        size += spectrum.finest
    cells = spectrum.cells(size, band)
    cells = cells.where(abs(phase_slope(vector, cells.angles, spectrum.wavelength_nm)) * size < MAX_PHASE_PER_CELL)
    radius = abs(cells.angles)
    return cells.where(radius > CENTRE * radius.max(initial=0))


def _captured(spectrum: Diffractogram, covariance: Reals) -> float:
    """The widest band in which a prediction this uncertain still tells one ring from the next."""
    band = spectrum.nyquist
    while band > MIN_BAND_PIXELS * spectrum.finest:
        phases = phase_basis(_fan(band)[-1], spectrum.wavelength_nm)
        if ((covariance @ phases) * phases).sum(axis=0).max() < CAPTURE_RAD**2:
            return band
        band /= np.sqrt(BAND_RATIO)
    return 0.0


def _same_rings(spectrum: Diffractogram, one: Reals, other: Reals, band: float) -> bool:
    phases = phase_basis(_fan(band).ravel(), spectrum.wavelength_nm)
    return bool(np.std((one - other)[FOCUS] @ phases[FOCUS]) < CAPTURE_RAD)


def _fan(band: float) -> Complexes:
    """Sample points of the half disc, as [radius, azimuth]."""
    return np.outer(np.linspace(0, band, 33)[1:], np.exp(1j * np.linspace(0, np.pi, 12, endpoint=False)))
