"""The design problem: minimise tr(W·P) at the last frame, with each tilt inside its frame's limit.

Throughout the package a *point* is a tilt divided by its limit, so it lies in the unit disc, and *rows* are the two
rows of C whitened by the noise, so that a frame adds the information rowsᵀ·rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from agent.config import Config
from agent.paper import kalman
from agent.paper.design.polar import polar_grid
from agent.paper.design.weights import state_weights
from agent.paper.model import StateModel
from protocols.aberrations import tilt_monomials
from protocols.arrays import Complexes, Reals

OnStage: TypeAlias = Callable[[str, float], None]  # the stage, and the share of it that is done


def silent(stage: str, done: float) -> None:
    """The `OnStage` that shows nothing."""


def even_times(config: Config, frames: int) -> Reals:
    """Rounded to a picosecond, so that a table says 0.3 and not 0.30000000000000004."""
    return np.round(config.pattern.frame_period_s * np.arange(frames), 12)


@dataclass(frozen=True)
class Problem:
    model: StateModel
    times_s: Reals
    limits: Reals  # rad, per frame
    noise: Reals  # nm²
    weights: Reals  # the diagonal of W

    @staticmethod
    def of(config: Config, times_s: Reals | None = None) -> Problem:
        """The config's problem, at `times_s` if given and else at its own evenly spaced frames."""
        if times_s is None:
            times_s = even_times(config, config.pattern.frames)
        # Any nominal Cs will do: a covariance does not depend on the prior's mean.
        model = StateModel(config, 0.0, config.process_noise)
        limits = np.array([config.pattern.limit(frame) for frame in range(len(times_s))])
        weights = state_weights(model.names, config.weights)
        return Problem(model, times_s, limits, np.array(config.noise.matrix()), weights)

    @property
    def frames(self) -> int:
        return len(self.times_s)

    @cached_property
    def whitening(self) -> Reals:
        return np.linalg.inv(np.linalg.cholesky(self.noise))

    @cached_property
    def transitions(self) -> list[kalman.Transition]:
        """Into each frame. The prior holds at the first."""
        model, intervals = self.model, np.diff(self.times_s, prepend=self.times_s[0])
        return [
            kalman.Transition(model.transition(dt), np.zeros(model.size), model.process_noise(dt)) for dt in intervals
        ]

    @cached_property
    def prior(self) -> kalman.Belief:
        return kalman.Belief(np.zeros(self.model.size), np.eye(self.model.size))

    @cached_property
    def terms(self) -> Reals:
        """Each frame's rows as a polynomial in its point: shape (frames, `tilt_monomials`, 2, states)."""
        nodes = polar_grid(self.model.order, 2 * self.model.order)
        fit = np.linalg.pinv(tilt_monomials(self.model.order, nodes))
        return np.array([np.tensordot(fit, self.rows(limit * nodes), 1) for limit in self.limits])

    def rows(self, tilts: Complexes) -> Reals:
        return self.whitening @ self.model.observation(tilts)

    def advance(self, belief: kalman.Belief, frame: int, tilt: complex) -> kalman.Belief:
        """From the belief after the frame before to the belief after this one, by the filter itself."""
        predicted = kalman.predict(belief, self.transitions[frame])
        return kalman.update(predicted, self.model.observation(tilt), np.zeros(2), self.noise)[0]

    def variances(self, tilts: Complexes) -> Reals:
        """The diagonal of P after each frame: shape (frames, states). Times `weights`, it is the cost."""
        belief, diagonals = self.prior, []
        for frame, tilt in enumerate(tilts):
            belief = self.advance(belief, frame, tilt)
            diagonals.append(belief.covariance.diagonal().copy())
        return np.array(diagonals)

    def cost(self, tilts: Complexes) -> float:
        return float(self.variances(tilts)[-1] @ self.weights)
