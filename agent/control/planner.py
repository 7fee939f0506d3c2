"""The online choice of the next tilt, and the sigmas that more frames would reach, from the filter's covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from agent.estimation.exact_prior import allowing_exact
from agent.estimation.forward import COLUMN
from agent.estimation.kalman import Belief, Transition
from agent.estimation.windowed_filter import WindowedFilter
from protocols import Knob, Optics
from protocols.arrays import Complexes, Reals

# Shares of the limit. The rim and a ring near half of it tell defocus from Cs; the small rings are for a tracker
# that cannot follow more yet.
RADII = (1.0, 0.78, 0.55, 0.3, 0.1)
ANGLES = 12
CANDIDATES = np.outer(
    np.array(RADII) * np.exp(0.25j * np.arange(len(RADII))), np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES)
).ravel()

# A tilt is scored as if this many frames, spread over the allowed ones, came with it. Without them, greed neglects a
# nuisance state that takes several frames to resolve; with ten or more, it relies on frames that never come.
FRAMES_TO_COME = 2

# If no tilt is predictable enough (after a stage jump, say), those within this factor of the best one still compete.
FALLBACK_SIGMA_RATIO = 1.5
FORESEEN = 150  # frames; the lens wanders, so more would hardly lower a sigma


class FocusStep(NamedTuple):
    """A move of the focus that is made for what it will show, and taken back after so many frames."""

    nm: float
    frames: int


NO_STEP = FocusStep(0.0, 0)


class Planner:
    """Picks the tilt that most lowers Σ (sigma / tolerance)² over the states named in `tolerance_nm`.

    It counts a frame's shift and, once contrast has been measured, its contrast against the other frames'.
    `optics` are the knobs of the frames to come, `dt` their spacing in s, and `noise` that of a shift in nm².
    """

    def __init__(
        self, kalman: WindowedFilter, tolerance_nm: Mapping[str, float], optics: Optics, dt: float, noise: Reals
    ):
        self._kalman, self._optics, self._dt = kalman, optics, dt
        self._slots = slots = {name: kalman.instrument.states.slots[name] for name in tolerance_nm}
        self._reported = np.eye(kalman.instrument.states.size)  # any state, but aberrations with these knobs
        self._reported[kalman.instrument.states.aberrations] = kalman.standing(kalman.belief.mean, optics).jacobian[0]
        self._targets = np.vstack([self._reported[slots[name]] / nm for name, nm in tolerance_nm.items()])
        self._step = kalman.transition(dt, optics, optics)
        self._first_step = kalman.transition(dt, kalman.last.optics if kalman.last else optics, optics)
        self._noise_root = np.linalg.cholesky(noise)

    def next_tilt(self, limit: float, pending: Sequence[complex] = (), max_shift_sigma_nm: float = inf) -> complex:
        """The best tilt of at most `limit` rad, for the frame that follows those `pending`.

        A tilt whose shift would be more uncertain than `max_shift_sigma_nm`, along its worst axis, is avoided.
        """
        rows = self._rows(np.concatenate([pending, limit * CANDIDATES]))
        covariance = _predicted(self._after_review(), self._first_step)
        for each in rows[: len(pending)]:
            covariance = _predicted(_updated(covariance, each), self._step)
        rows = rows[len(pending) :]
        shifts = self._noise_root @ rows[:, :2]
        variance = np.abs(np.linalg.eigvalsh(shifts @ covariance @ shifts.mT)[:, -1])
        allowed = variance <= max(max_shift_sigma_nm**2, FALLBACK_SIGMA_RATIO**2 * variance.min())
        # Rounding must not carry a tilt on the rim past the limit.
        return complex(CANDIDATES[allowed][self._best(covariance, rows[allowed])]) * limit * (1 - 1e-12)

    def sigmas_after(
        self, frames: int, with_contrast: int, limit: float, step: FocusStep = NO_STEP
    ) -> dict[str, float]:
        """In nm along the worse axis, after so many more frames, the first `with_contrast` of which add contrast."""
        kalman, k = self._kalman, np.arange(min(frames, FORESEEN))
        covariance, tilts = kalman.belief.covariance, limit * np.where(k % 3 == 2, 0.55, 1) * np.exp(2.4j * k)
        stepped = kalman.transition(
            self._dt, self._optics, replace(self._optics, defocus=self._optics.defocus + step.nm)
        )
        for at, rows in enumerate(self._rows(tilts, step.nm * (k < step.frames)) if frames > 0 else []):
            covariance = _predicted(covariance, stepped if at in (0, step.frames) else self._step)
            covariance = _updated(covariance, rows if at < with_contrast else rows[:2])
        # What is left of a departure that is only noise shrinks with the variance.
        shrunk = kalman.belief.mean * covariance.diagonal() / (kalman.belief.covariance.diagonal() + 1e-300)
        covariance = allowing_exact(Belief(shrunk, covariance), kalman.instrument.states).covariance
        variances = np.abs(((self._reported @ covariance) * self._reported).sum(axis=1))
        return {name: float(variances[where].max()) ** 0.5 for name, where in self._slots.items()}

    def _after_review(self) -> Reals:
        """The covariance once the latest frames have added their contrast. Until then, their tilts would look new."""
        kalman, covariance = self._kalman, self._kalman.belief.covariance
        if kalman.fit and kalman.fit.batch.contrast:
            later = kalman.samples[len(kalman.fit.batch.samples) :]
            tilts = np.array([each.optics.probe_tilt for each in later if each.shift is not None])
            for rows in self._rows(tilts) if len(tilts) else ():
                covariance = _updated(covariance, rows[2:])
        return covariance

    def _rows(self, tilts: Complexes, focus_nm: Reals | float = 0.0) -> Reals:
        """What a frame at each tilt measures of the state, in sigmas of the measurement: (tilts, numbers, states)."""
        kalman, forward, state = self._kalman, self._kalman.instrument.forward, self._kalman.belief.mean[None]
        settings = kalman.settings([self._optics]).repeat(len(tilts), axis=0)
        settings[:, 0] = tilts
        settings[:, COLUMN[Knob.DEFOCUS]] += focus_nm
        if not (kalman.fit and kalman.fit.batch.contrast):
            return np.linalg.inv(self._noise_root) @ forward.apparent(state, settings).jacobian[:, :2]
        seen, series, states = (
            forward.in_contrast(state, settings).jacobian,
            kalman.fit.batch,
            kalman.instrument.states,
        )
        shifts = np.linalg.inv(self._noise_root) @ seen[:, :2]
        shifts[:, :, states.offsets] = 0
        contrast = kalman.fit.frame_weights @ (seen[:, 2:14] - series.seen.jacobian.mean(axis=0))
        return np.concatenate([shifts, contrast], axis=1)

    def _best(self, covariance: Reals, rows: Reals) -> int:
        flat = rows.reshape(-1, len(covariance))
        later = np.linalg.solve(
            np.eye(len(covariance)) + covariance @ (flat.T @ flat) * FRAMES_TO_COME / len(rows), covariance
        )
        # The cost falls by tr(Uᵀ·S⁻¹·U), with U = C·P·Wᵀ and S = C·P·Cᵀ + 1.
        carried = (flat @ later).reshape(rows.shape)
        useful = carried @ self._targets.T
        return int(
            (np.linalg.solve(carried @ rows.mT + np.eye(rows.shape[1]), useful) * useful).sum(axis=(1, 2)).argmax()
        )


def _predicted(covariance: Reals, step: Transition) -> Reals:
    return step.matrix @ covariance @ step.matrix.T + step.noise


def _updated(covariance: Reals, rows: Reals) -> Reals:
    carried = rows @ covariance
    after = covariance - carried.T @ np.linalg.solve(carried @ rows.T + np.eye(len(rows)), carried)
    return (after + after.T) / 2
