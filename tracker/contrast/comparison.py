"""One frame against a few earlier ones: linear equations for their terms, with the noise that the parts show."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.contrast.imaging import NUMBERS, OPEN, Imaging
from tracker.contrast.likelihood import SEEN, BandModel, Geometry
from tracker.contrast.phase import ANGLE, DEFOCUS, EVEN, NYQUIST, ORDERS, SHIFT, TERMS, shapes
from tracker.contrast.tiles import BAND_EDGES, RADII, Tiles, Tiling

REDUNDANCY = 1.25  # the tiles' tapers make neighbouring coefficients share their noise
LEAST_INFORMATION = 0.02  # per rad² at the highest frequency: a phase that is known less well is not measured
WITHOUT_RINGS_RAD = 0.15, 2.0  # the least and the most
APERTURE_EVIDENCE, APERTURE_GAIN = 50.0, 0.05  # in log-likelihood, and as a share: any other envelope gains a little
BY_CHANCE = 3.0  # a tile or band may miss the others by this many times the expected square before it counts for less


@dataclass(frozen=True)
class Effort:
    """How many bands take part, in how many of them the Thon rings may, and with how many coefficients each."""

    bands: int
    ring_bands: int
    count: int
    final: bool = False  # if not, it only serves to move the estimate
    signed: bool = True  # whether the even phases count in bands without rings


@dataclass(frozen=True, eq=False)
class Equations:
    """rows · terms = values + noise of unit variance. `rows` is (equations, frames, terms)."""

    rows: Reals
    values: Reals


@dataclass(frozen=True, eq=False)
class Comparison:
    at: Reals  # the terms about which the equations hold
    effort: Effort
    shifts: Equations  # given the other terms
    contrast: Equations  # whatever the shifts
    imaging: Imaging
    gains: Reals  # by band: the log-likelihood per coefficient that the earlier frames give
    visibility: float  # of the Thon rings, where the frames say most: 1 for a thin, weak object
    radius: float  # the frequency that says most, in cycles per pixel
    worth: Reals  # of each tile, against the best


@dataclass(frozen=True, eq=False)
class Frames:
    """Those that are compared, the newest last. `terms` and `tilts` have a row for each."""

    tiling: Tiling
    tiles: Sequence[Tiles]
    terms: Reals
    errors: Reals  # of those, as `Sampling.phase_errors` takes them
    tilts: Complexes
    drifts_nm: Complexes  # since the area's first frame. Each frame's terms are those at the middle of its field
    standing: complex = 0j  # the tilt that those count from

    @property
    def signed(self) -> tuple[bool, bool]:
        """Whether the differences of their even phases, and whether these phases themselves, are surely not zero.

        The contrast is the same if all change their sign. From a guess that is not sure, Newton's method finds either.
        """
        around = shapes(RADII[2] * np.exp(0.25j * np.pi * np.arange(4))).T * self.tiling.sampling.rad_per_unit
        phases = (around * (EVEN & (ORDERS > 0))) @ np.dstack([self.terms, self.errors])
        squares = [np.square(each).sum(axis=1) for each in (phases[:-1] - phases[-1], phases)]
        differences, own = (bool((each[:, 0] > SEEN**2 * each[:, 1:].sum(axis=1)).any()) for each in squares)
        return differences, own

    def gain(self, imaging: Imaging, effort: Effort, first: int = 0) -> float:
        """Of the last frame's log-likelihood, from knowing the others."""
        return effort.count * sum(each.gain for _, each in self.bands(imaging, effort, first))

    def bands(self, imaging: Imaging, effort: Effort, first: int = 0) -> Iterator[tuple[int, BandModel]]:
        """Those in which they have something in common."""
        sampling, (overlap, places) = self.tiling.sampling, self.tiling.in_common(self.tiles)
        offsets, phases = np.array([each.offset for each in self.tiles]), self.terms.copy()
        heights_nm = ((self.drifts_nm - self.drifts_nm[-1]) * imaging.slope.conjugate()).real
        phases[:, DEFOCUS] += heights_nm
        phases[:, SHIFT] += (heights_nm * self.tilts)[:, None].view(float)
        phases[:, SHIFT] -= offsets[:, None].view(float) * sampling.pixel_nm
        phases[:, SHIFT] -= phases[-1, SHIFT]
        phases *= sampling.rad_per_unit
        uphill_nm, places_nm = (
            sampling.uphill_nm(self.terms, imaging.slope),
            places * sampling.pixel_nm + self.drifts_nm[-1],
        )
        beams = offsets - offsets[-1], self.tilts, self.standing
        geometry = Geometry(sampling, imaging, phases, uphill_nm, *beams, overlap, places_nm)
        for at in range(first, effort.bands):
            spectra = np.array([each.spectra[at][:, : max(16, effort.count // len(places))] for each in self.tiles])
            if spectra.shape[2] >= 16:
                model = BandModel(self.tiling.bands[at], spectra, geometry, rings=at < effort.ring_bands)
                if model.in_common:
                    yield at, model


def with_aperture(frames: Frames, imaging: Imaging, effort: Effort) -> Imaging:
    """With the aperture that explains the frames best. It shows where the tilt takes one sideband past its edge."""
    sampling, first = frames.tiling.sampling, len(RADII) // 2 - 1
    widest = RADII[-1] * sampling.wavelength_nm / sampling.pixel_nm
    tilt = float(np.abs(frames.tilts + frames.standing - imaging.centre).max())

    if tilt < 1.1 * imaging.searched:
        return imaging

    @cache
    def gain(trial: Imaging) -> float:
        return frames.gain(trial, effort, first)

    # One that was found stays unless the frames speak against it, and these may be unable to show it.
    known = {imaging.aperture, OPEN if imaging.aperture < tilt + 0.8 * widest else imaging.aperture}
    held = max((replace(imaging, aperture=each) for each in known), key=gain)
    # Until now, the focus spread will have stood in for it.
    plain = replace(imaging, focus_spread_nm2=min(imaging.focus_spread_nm2, Imaging.focus_spread_nm2))
    best = max((replace(plain, aperture=tilt + widest * share) for share in (0.1, 0.3, 0.55)), key=gain)
    return replace(best if gain(best) > (1 + APERTURE_GAIN) * gain(held) + APERTURE_EVIDENCE else held, searched=tilt)


def compare(frames: Frames, imaging: Imaging, earlier: Imaging, effort: Effort) -> Comparison | None:
    """One Newton step from the frames' terms, and from `imaging`.

    `earlier` is what the frames before had shown of the imaging. Returns None if the frames have nothing in common.
    """
    sampling, terms, fits = frames.tiling.sampling, frames.terms, {}
    gains, visibilities = np.zeros((2, len(RADII)))
    for at, model in frames.bands(imaging, effort):
        if (gain := model.gain) > 0:
            fits[at], gains[at], visibilities[at] = model.equations(), gain, model.visibility
    if not fits:
        return None

    cells = np.array(list(fits.values())) / REDUNDANCY  # (bands, tiles, unknowns, unknowns and the gradient)
    angle, even = cells.shape[2] - NUMBERS - 1, np.flatnonzero(np.tile(EVEN, len(terms)))  # the last frame's; all
    floors = np.array([_rings_left_rad(frames, at) if effort.signed else WITHOUT_RINGS_RAD[1] for at in fits])
    floors *= np.array(list(fits)) >= effort.ring_bands
    cells /= (1 + floors**2 * cells[..., angle, angle].sum(axis=1))[:, None, None, None]
    worth = cells[..., angle - ANGLE + DEFOCUS, angle - ANGLE + DEFOCUS].copy()
    if not effort.signed:
        ringless = np.flatnonzero(visibilities[list(fits)] == 0)[:, None]
        cells[ringless, :, even] = cells[ringless, :, :, even] = 0
    offsets, sigmas = earlier.numbers - imaging.numbers, earlier.sigmas
    weights = np.ones(cells.shape[:2])
    for _ in range(2):
        solution = _Solution(cells * weights[..., None, None], offsets, sigmas)
        for axis in (0, 1):
            squares, expected = solution.scatter(axis)
            excess = np.maximum(1, squares / (BY_CHANCE * (expected + 0.3) * solution.levels[:, None])).max(axis=0)
            weights /= np.expand_dims(excess, 1 - axis)
        if weights.min() == 1:
            break
    else:
        solution = _Solution(cells * weights[..., None, None], offsets, sigmas)

    shifts, contrast = (
        Equations(
            rows := each.reshape(-1, len(terms), TERMS) * sampling.rad_per_unit, values + np.tensordot(rows, terms)
        )
        for each, values in solution.equations()
    )
    worth *= weights
    by_band, by_tile = worth.sum(axis=1) + 1e-30, worth.sum(axis=0) + 1e-30
    radius = float(by_band.sum() / (by_band / RADII[list(fits)] ** 4).sum()) ** 0.25
    visibility, found = float(np.average(visibilities[list(fits)], weights=by_band)), solution.imaging(imaging)
    return Comparison(terms, effort, shifts, contrast, found, gains, visibility, radius, by_tile / by_tile.max())


def _rings_left_rad(frames: Frames, band: int) -> float:
    """The error of a band's phase if its Thon rings are left out. They average away as far as they are many."""
    per_nm = frames.tiling.sampling.rad_per_unit[DEFOCUS] * np.diff(np.square(BAND_EDGES / NYQUIST))[band] / 2
    across = per_nm * np.abs(frames.terms[:-1, DEFOCUS] + frames.terms[-1, DEFOCUS]).min()
    return float(np.clip(2 / (across + 1e-9), *WITHOUT_RINGS_RAD))


class _Solution:
    """Of the cells' normal equations together. The unknowns are eliminated in turn: imaging, shifts, and the rest."""

    def __init__(self, cells: Reals, imaging_offsets: Reals, imaging_sigmas: Reals) -> None:
        whole, size = cells.sum(axis=(0, 1)), cells.shape[-1] - 1
        matrix, self._gradient = whole[:, :-1], whole[:, -1]
        matrix[-NUMBERS:, -NUMBERS:] += np.diag(imaging_sigmas**-2.0)
        self._gradient[-NUMBERS:] += imaging_offsets / imaging_sigmas**2
        self._matrix, self._parts = matrix, (cells.sum(axis=1), cells.sum(axis=0))
        is_shift = np.tile(ORDERS == 1, size // TERMS)
        # Columns that take the gradient to independent numbers of unit variance.
        self._axes = [np.eye(size)[:, -NUMBERS:] @ np.linalg.inv(np.linalg.cholesky(matrix[-NUMBERS:, -NUMBERS:])).T]
        for kind in (is_shift, ~is_shift):
            directions, earlier = np.eye(size)[:, np.flatnonzero(kind)], np.hstack(self._axes)
            directions -= earlier @ (earlier.T @ matrix @ directions)
            values, vectors = np.linalg.eigh(directions.T @ matrix @ directions)
            kept = values > max(LEAST_INFORMATION, 1e-5 * values[-1])  # float32 leaves the rest in doubt
            self._axes.append(directions @ vectors[:, kept] / np.sqrt(values[kept]))
        self._all = np.hstack(self._axes)
        self._step = self._all @ (self._all.T @ self._gradient)
        self._scatter = [self._scatter_of(each) for each in self._parts]
        # Of the shifts' variance and of the contrast's: what the scatter of bands or of tiles shows.
        levels = [(squares.sum(axis=1) + 1) / (expected.sum(axis=1) + 1) for squares, expected in self._scatter]
        self._excess: Reals = np.maximum(1, np.max(levels, axis=0))
        typical = [np.median((squares + 0.1) / (expected + 0.1), axis=1) for squares, expected in self._scatter]
        self.levels: Reals = np.maximum(1, np.max(typical, axis=0))

    def scatter(self, axis: int) -> tuple[Reals, Reals]:
        """The square by which each band (0) or tile (1) misses the others, and the expected one: (2 kinds, parts)."""
        return self._scatter[axis]

    def equations(self) -> list[tuple[Reals, Reals]]:
        """Rows and values for a step of the terms: of the shifts, and of the contrast."""
        return [
            ((axes.T @ self._matrix)[:, :-NUMBERS] / level**0.5, axes.T @ self._gradient / level**0.5)
            for axes, level in zip(self._axes[1:], self._excess, strict=True)
        ]

    def imaging(self, was: Imaging) -> Imaging:
        sigma = np.linalg.norm(self._all[-NUMBERS : 2 - NUMBERS], axis=1).max() * self._excess[0] ** 0.5
        return was.stepped(self._step[-NUMBERS:], float(sigma))

    def _scatter_of(self, parts: Reals) -> tuple[Reals, Reals]:
        matrices, missed = parts[..., :-1], parts[..., -1] - parts[..., :-1] @ self._step
        squares, expected = [], []
        for axes in self._axes[1:]:
            shares = axes.T @ matrices
            squares.append(np.square(missed @ axes).sum(axis=1))
            expected.append((shares * axes.T).sum(axis=(1, 2)) - np.square(shares @ self._all).sum(axis=(1, 2)))
        return np.array(squares), np.maximum(0, expected)
