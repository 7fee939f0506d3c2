"""The online choice of the next tilt, from the live covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from math import inf

import numpy as np

from agent.estimation.kalman import inverse2
from agent.estimation.model import StateModel
from protocols.arrays import Reals

# Shares of the limit. The rim and a ring near half of it tell defocus from Cs; the small rings are for a tracker
# that cannot follow more yet. A grid five times finer saves no frame.
RADII = (1.0, 0.8, 0.62, 0.48, 0.3, 0.15, 0.06)
ANGLES = 16
CANDIDATES = np.outer(RADII, np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES)).ravel()

# A tilt is scored as if this many frames, spread over the allowed ones, came with it. Without them, greed neglects a
# nuisance state that takes several frames to resolve; with ten or more, it relies on frames that never come.
FRAMES_TO_COME = 5

# If no tilt is predictable enough (after a stage jump, say), those within this factor of the best one still compete.
FALLBACK_SIGMA_RATIO = 1.5


class Planner:
    """Picks the tilt that most lowers Σ (sigma / tolerance)² over the aberrations named in `tolerance_nm`."""

    def __init__(self, model: StateModel, tolerance_nm: Mapping[str, float]) -> None:
        self._model = model
        self._weights: Reals = (model.scale / np.array([tolerance_nm.get(name, inf) for name in model.names])) ** 2
        self._observations = lru_cache(maxsize=1)(lambda limit: model.observation(limit * CANDIDATES))

    def next_tilt(
        self,
        covariance: Reals,
        noise: Reals,
        limit: float,
        pending: Sequence[complex] = (),
        dt: float = 0.1,
        max_shift_sigma_nm: float = inf,
    ) -> complex:
        """The best tilt of at most `limit` rad, for the frame that follows those `pending`, all `dt` seconds apart.

        `covariance` is the normalised state's at the last frame measured, and `noise` a shift's, in nm².
        A tilt whose shift would be more uncertain than `max_shift_sigma_nm`, along its worst axis, is avoided.
        """
        covariance = self._after(covariance, noise, pending, dt)
        observations, size = self._observations(limit), self._model.size
        rows = observations.reshape(-1, size)

        xx, xy, yy = _products((rows @ covariance).reshape(observations.shape), observations)
        shift_variance = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
        allowed = shift_variance <= max_shift_sigma_nm**2
        if not allowed.any():
            allowed = shift_variance <= FALLBACK_SIGMA_RATIO**2 * abs(shift_variance.min())

        usable = observations[allowed]
        to_come = (
            usable.reshape(-1, size).T @ (inverse2(noise) @ usable).reshape(-1, size) * FRAMES_TO_COME / len(usable)
        )
        later: Reals = np.linalg.solve(np.eye(size) + covariance @ to_come, covariance)
        # The cost falls by tr(S⁻¹·U·W·Uᵀ), with U = C·P and S = C·P·Cᵀ + noise.
        carried = (rows @ later).reshape(observations.shape)
        xx, xy, yy = _products(carried, observations)
        xx, xy, yy = xx + noise[0, 0], xy + noise[0, 1], yy + noise[1, 1]
        wxx, wxy, wyy = _products(carried * self._weights, carried)
        fall = (yy * wxx - 2 * xy * wxy + xx * wyy) / (xx * yy - xy * xy)
        # Rounding must not carry a tilt on the rim past the limit.
        return complex(CANDIDATES[np.argmax(np.where(allowed, fall, -inf))]) * limit * (1 - 1e-12)

    def _after(self, covariance: Reals, noise: Reals, pending: Sequence[complex], dt: float) -> Reals:
        """The covariance just before the frame being planned."""
        step, walk = self._model.transition(dt), self._model.process_noise(dt)
        for observation in self._model.observation(pending):
            covariance = step @ covariance @ step.T + walk
            carried = observation @ covariance
            covariance = covariance - carried.T @ inverse2(carried @ observation.T + noise) @ carried
        predicted: Reals = step @ covariance @ step.T + walk
        return predicted


def _products(left: Reals, right: Reals) -> tuple[Reals, Reals, Reals]:
    """The entries xx, xy and yy of left·rightᵀ for stacks of two rows."""
    product = left @ right.swapaxes(-1, -2)
    return product[:, 0, 0], product[:, 0, 1], product[:, 1, 1]
