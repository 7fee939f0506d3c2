"""Defocus and astigmatism of one diffractogram, or the verdict that it has no rings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.rings.evidence import MIN_RING_GAIN, Refusal, objection
from tracker.rings.likelihood import BandFit, fit_band
from tracker.rings.phase import (
    AMPLITUDE,
    CS,
    FOCUS,
    FREE_PHASE_RAD,
    Gaussian,
    phase_basis,
    phase_slope,
    reaching,
    with_free_phase,
)
from tracker.rings.search import BAND_RATIO, MIN_BAND_PIXELS, Candidate, candidates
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
DECISIVE = 12.0  # in χ², for a free phase over a film's: 3.5 sigmas
SIMILAR_GAIN = 0.7  # gains over different bands and cells are only roughly comparable
CLEANER = 3.0  # times less misfit, for a fit of similar gain to win
MAX_FILM_PHASE_RAD = 0.4  # no film has more amplitude contrast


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

    @property
    def free_phase(self) -> bool:
        """Whether the constant phase was this frame's own, and not a film's amplitude contrast."""
        return _is_free(self.prior)


@dataclass(frozen=True)
class _Trial:
    fit: BandFit
    band: float
    prior: Gaussian
    refusal: Refusal | None


def find_rings(
    spectrum: Diffractogram, prior: Gaussian, *, thorough: bool = False, phase_plate: bool = False
) -> RingFit | Refusal:
    """Search, fit, and test the fit. `thorough` spends more time, for a spectrum that stands alone.

    Rings that are shifted by a constant phase resemble those of another defocus. So a fit with a free phase always
    competes, and only a declared `phase_plate` lets it win with more phase than a film gives.
    """
    if spectrum.of_spectrum:
        return Refusal.POWER_SPECTRUM
    found, cells = candidates(spectrum, prior.mean), THOROUGH_CELLS if thorough else CELLS
    fixed, free = ([each for each in found if each.free_phase == kind] for kind in (False, True))
    any_phase = with_free_phase(prior)
    if phase_plate:
        return _measurement(_best(_trials(spectrum, free, any_phase, cells)))
    best = _best(_trials(spectrum, fixed, prior, cells))
    passed = best if best and not best.refusal else None
    starts = [each for each in free if not passed or each.score**2 > fixed[0].score ** 2 + DECISIVE]
    rivals = _trials(spectrum, starts, any_phase, cells)
    if best and _gain_of_free_phase(best) > DECISIVE:
        rivals += filter(None, [_refine(spectrum, best.fit.vector, best.band, any_phase, cells)])
    rival = _best(rivals)
    if rival and not rival.refusal and (not passed or _beats(rival.fit, passed.fit)):
        if not _is_a_films_phase(rival.fit.vector):
            return Refusal.PHASE_PLATE
        best = passed = rival
    # Overfocus looks much like underfocus with a phase plate, and is no more common. Only tilts tell them apart well.
    if thorough and passed and passed.fit.vector[0] > 0:
        rivals += filter(None, [_mirrored(spectrum, passed, any_phase, cells)])
        plated = [each.fit for each in rivals if each.fit.vector[0] < 0 and not _is_a_films_phase(each.fit.vector)]
        if not all(_beats(passed.fit, each) for each in plated):  # even a fit that was refused raises the doubt
            return Refusal.PHASE_PLATE
    return _measurement(best)


def measurable_defocus_nm(spectrum: Diffractogram) -> tuple[float, float]:
    """Roughly the range of |defocus| in which this sampling shows two dark rings, and resolves three."""
    wavelength = spectrum.wavelength_nm
    least = 2 * wavelength / spectrum.nyquist**2  # the n-th zero lies at the angle √(n·λ / defocus)
    return least, wavelength / 3 * (MAX_PHASE_PER_CELL / (2 * np.pi * spectrum.finest)) ** 2


def follow_rings(spectrum: Diffractogram, expected: Gaussian, prior: Gaussian) -> RingFit | None:
    """Fit from a prediction, which only sets the start. None if that fails, or is too vague to start from."""
    band = _captured(spectrum, expected.covariance)
    if np.ptp(expected.mean @ phase_basis(_fan(band).ravel(), spectrum.wavelength_nm)) < np.pi:
        return None
    fit = _measurement(_refine(spectrum, expected.mean, band, prior, CELLS, predicted=True))
    return fit if isinstance(fit, RingFit) and not spectrum.of_spectrum else None


def _trials(spectrum: Diffractogram, found: list[Candidate], prior: Gaussian, cells: int) -> list[_Trial]:
    """The fits of the best few candidates that differ."""
    trials: list[_Trial] = []
    for candidate in found[:TRIED_CANDIDATES]:
        if candidate.score < max(MIN_SCORE, 0.5 * found[0].score):
            break
        if not any(_same_rings(spectrum, each.fit.vector, candidate) for each in trials if not each.refusal):
            trials += filter(None, [_refine(spectrum, candidate.vector, candidate.band, prior, cells)])
    return trials


def _mirrored(spectrum: Diffractogram, trial: _Trial, prior: Gaussian, cells: int) -> _Trial | None:
    """The fit on the other side of focus, from the ring vector there whose rings are most like the trial's."""
    information, precision = trial.fit.information, np.linalg.inv(reaching(prior, trial.fit.vector[0]).covariance)
    start = np.linalg.solve(information + precision, precision @ prior.mean - information @ trial.fit.vector)
    return _refine(spectrum, start, trial.band, prior, cells)


def _beats(rival: BandFit, fit: BandFit) -> bool:
    """It explains more, or about as much and leaves clearly less unexplained."""
    if rival.gain > fit.gain + DECISIVE:
        return True
    return rival.gain > SIMILAR_GAIN * fit.gain and CLEANER * (rival.misfit + DECISIVE) < fit.misfit


def _best(trials: list[_Trial]) -> _Trial | None:
    return max(trials, key=lambda trial: (trial.refusal is None, trial.fit.gain), default=None)


def _refine(
    spectrum: Diffractogram, start: Reals, band: float, prior: Gaussian, cells: int, *, predicted: bool = False
) -> _Trial | None:
    """Fit out to `band`, and then further for as long as there are more rings."""
    best: tuple[BandFit, float] | None = None
    prior = reaching(prior, start[0])
    while len((chosen := _resolved_cells(spectrum, start, band, cells)).power) >= MIN_CELLS:
        fit = fit_band(chosen, start, prior, spectrum.wavelength_nm, alone=cells == THOROUGH_CELLS)
        more = best is None or fit.gain > WORTH_WIDENING * best[0].gain
        if more:
            best = fit, float(abs(chosen.angles).max())
        if not more or band >= spectrum.nyquist or fit.gain < MIN_RING_GAIN / 3:
            break
        start, band = fit.vector, min(spectrum.nyquist, BAND_RATIO * band)
    if best is None:
        return None
    refusal = objection(best[0], predicted=predicted, free_phase=_is_free(prior))
    if not _is_free(prior) and abs(best[0].vector[AMPLITUDE]) > MAX_FILM_PHASE_RAD:
        refusal = Refusal.NO_RINGS
    return _Trial(*best, prior, refusal)


def _is_free(prior: Gaussian) -> bool:
    return bool(prior.sigma[AMPLITUDE] >= FREE_PHASE_RAD)


def _is_a_films_phase(vector: Reals) -> bool:
    return bool(abs(np.sin(vector[AMPLITUDE])) < np.sin(MAX_FILM_PHASE_RAD))


def _gain_of_free_phase(trial: _Trial) -> float:
    """The χ² by which the data and the prior disagree on the constant phase, to first order."""
    fit, free = trial.fit, with_free_phase(trial.prior)
    precision = np.linalg.inv(free.covariance)
    downhill = fit.pull - precision @ (fit.vector - free.mean)
    paid = (fit.vector - free.mean)[AMPLITUDE] / trial.prior.sigma[AMPLITUDE]
    return float(downhill @ np.linalg.solve(fit.information + precision, downhill) + paid**2)


def _measurement(trial: _Trial | None) -> RingFit | Refusal:
    if trial is None:
        return Refusal.NO_RINGS
    if trial.refusal:
        return trial.refusal
    fit = trial.fit
    scale = np.diag(fit.information) ** -0.5
    strengths, directions = np.linalg.eigh(fit.information * np.outer(scale, scale))
    seen = strengths > 1e-9
    roots, directions = np.sqrt(strengths[seen]), directions.T[seen]
    rows = roots[:, None] * directions / scale
    values = rows @ fit.vector + directions @ (scale * fit.pull) / roots
    return RingFit(fit.vector, rows, values, trial.band, fit.gain, fit.per_rad[0], fit.per_rad[CS], trial.prior)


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


def _same_rings(spectrum: Diffractogram, vector: Reals, candidate: Candidate) -> bool:
    phases = phase_basis(_fan(candidate.band).ravel(), spectrum.wavelength_nm)
    return bool(np.std((vector - candidate.vector)[FOCUS] @ phases[FOCUS]) < CAPTURE_RAD)


def _fan(band: float) -> Complexes:
    """Sample points of the half disc, as [radius, azimuth]."""
    return np.outer(np.linspace(0, band, 33)[1:], np.exp(1j * np.linspace(0, np.pi, 12, endpoint=False)))
