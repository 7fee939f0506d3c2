"""Finds a frame's defocus and astigmatism among the many that its Thon rings allow nearly as well."""

from __future__ import annotations

import numpy as np

from protocols.arrays import Reals
from tracker.contrast.comparison import Equations
from tracker.contrast.phase import ASTIGMATISM, DEFOCUS, EVEN, NYQUIST, Sampling, phasor, shapes
from tracker.contrast.tiles import Tiles, Tiling

SECTORS, BINS = 12, 96  # of the azimuth, and of the frequency squared
SEEN = 6.0  # sigmas of the rings' match
LEAST_STEPS = 3  # from focus: less than one ring is no more than an envelope, which fits either side of it
MARGIN = 9.0  # in χ², over any other candidate
# The χ² that a candidate costs whose rings do not match at all. Their noise alone would say far more.
WORSE_MATCH = 30.0


def find_rings(tiling: Tiling, frame: Tiles, terms: Reals, covariance: Reals) -> list[Equations]:
    """The frame's defocus and astigmatism, if one candidate stands out. `covariance` is that of the three.

    Rings do not tell underfocus from overfocus. If the covariance does not either, both are returned.
    """
    sigmas_nm = covariance[0, 0] ** 0.5, covariance.diagonal()[1:].max() ** 0.5
    # Steps of an eighth of a ring at the highest frequency, which is lowered until they are few enough.
    step_nm = max(_step_nm(tiling.sampling, 0.8 * NYQUIST), sigmas_nm[1] / 5, sigmas_nm[0] / 40)
    # Fine pixels may hold only noise at their highest frequencies.
    while not (found := _searched(tiling, frame, terms, covariance, step_nm)) and step_nm < max(sigmas_nm) / 2:
        step_nm *= 3
    return found


def _step_nm(sampling: Sampling, frequency: float) -> float:
    return (sampling.pixel_nm / frequency) ** 2 / (4 * sampling.wavelength_nm)


def _searched(tiling: Tiling, frame: Tiles, terms: Reals, covariance: Reals, step_nm: float) -> list[Equations]:
    sampling: Sampling = tiling.sampling
    defocus_sigma, astigmatism_sigma = covariance[0, 0] ** 0.5, covariance.diagonal()[1:].max() ** 0.5
    highest = (_step_nm(sampling, 1.0) / step_nm) ** 0.5
    frequency = tiling.frequency
    used = (np.abs(frequency) < highest) & (np.abs(frequency) > highest / 4) & (frequency.real * frequency.imag != 0)
    if np.count_nonzero(used) < 20 * SECTORS:
        return []
    frequency, power = frequency[used], np.log(frame.power[used] + 1e-30)
    square, azimuth = np.square(np.abs(frequency) / highest), np.angle(frequency)
    around = np.array([np.ones_like(square), np.cos(2 * azimuth), np.sin(2 * azimuth)])
    smooth = np.vstack([np.vander(np.sqrt(square), 4).T, around[1:], around[1:] * square])
    power -= np.linalg.solve(smooth @ smooth.T, smooth @ power) @ smooth
    power = np.clip(power / power.std(), -3, 3)
    phases = shapes(frequency) * (sampling.rad_per_unit * EVEN)[:, None]
    match = power * phasor((2 * terms @ phases).astype(np.float32))

    sector = ((azimuth / np.pi + 0.5) * SECTORS).astype(int) % SECTORS
    cell = sector * BINS + (square * BINS).astype(int)
    sums = np.bincount(cell, match.real, SECTORS * BINS) + 1j * np.bincount(cell, match.imag, SECTORS * BINS)
    reach, far = (int(4 * each / step_nm) + 2 for each in (astigmatism_sigma * 0.7, defocus_sigma))
    steps = np.arange(-far - reach, far + reach + 1)
    turns = np.exp(0.5j * np.pi * np.outer((np.arange(BINS) + 0.5) / BINS, steps))
    by_sector = (-(sums.reshape(SECTORS, BINS) @ turns).real / (len(power) / 2) ** 0.5).astype(np.float32)
    a, b = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    a, b = (each[a**2 + b**2 <= reach**2] for each in (a, b))
    doubled = 2 * np.pi * ((np.arange(SECTORS) + 0.5) / SECTORS - 0.5)
    starts = np.round(np.outer(np.cos(doubled), a) + np.outer(np.sin(doubled), b)).astype(int) + reach
    runs = np.lib.stride_tricks.sliding_window_view(by_sector, 2 * far + 1, axis=1)
    score = sum(each[at] for each, at in zip(runs, starts, strict=True)) + np.zeros((1, 1), np.float32)
    if score.max() < SEEN:
        return []

    at, along = np.nonzero(score > score.max() / 3)
    candidates = np.column_stack([along - far, a[at], b[at]]) * step_nm
    precision = np.linalg.inv(covariance + np.eye(3) * step_nm**2)
    cost = (candidates @ precision * candidates).sum(axis=1) + WORSE_MATCH * (1 - score[at, along] / score.max())
    best = candidates[cost.argmin()]
    mirrored = -best - 2 * terms[DEFOCUS : ASTIGMATISM.stop]
    if cost.min() > 2 * MARGIN or np.linalg.norm(best - mirrored) / 2 < LEAST_STEPS * step_nm:
        return []
    distances = np.linalg.norm(candidates - np.array([best, mirrored])[:, None], axis=2) / step_nm
    likely = cost < cost.min() + MARGIN
    if (likely & (distances.min(axis=0) > 4)).any():
        return []
    # The other even terms were taken as known, and pass for defocus and astigmatism as far as their shapes are alike.
    rows = (np.linalg.lstsq(phases[DEFOCUS : ASTIGMATISM.stop, ::8].T, phases[:, ::8].T)[0] / step_nm).astype(float)
    peaks = [np.where(each <= 2, score[at, along], 0).argmax() for each in distances if (likely & (each <= 2)).any()]
    return [Equations(rows[:, None], rows @ terms + candidates[each] / step_nm) for each in peaks]
