"""The Kalman filter in Joseph form and the Rauch-Tung-Striebel smoother, for measurements of two numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import log, pi

import numpy as np

from protocols.arrays import Reals
from protocols.errors import BadInput

BEYOND_PRECISION = (
    "the shifts that the prior allows are too many orders of magnitude above the noise to compute with; "
    "check the units of the times and in [noise], [prior] and [pattern], "
    "and narrow the prior, lower drift_order or raise the noise"
)


@dataclass(frozen=True)
class Belief:
    """A Gaussian."""

    mean: Reals
    covariance: Reals

    @property
    def sigma(self) -> Reals:
        return np.sqrt(np.diag(self.covariance))


@dataclass(frozen=True)
class Transition:
    """x → matrix·x + offset + noise, where `noise` is the covariance added."""

    matrix: Reals
    offset: Reals
    noise: Reals


@dataclass(frozen=True)
class Innovation:
    """A measurement minus its prediction, and the covariance expected of that."""

    value: Reals
    covariance: Reals

    @property
    def distance2(self) -> float:
        """The squared Mahalanobis distance."""
        return float(self.value @ inverse2(self.covariance) @ self.value)

    @property
    def log_likelihood(self) -> float:
        (a, b), (c, d) = self.covariance.tolist()
        if not (determinant := a * d - b * c) > 0:
            raise BadInput(BEYOND_PRECISION)
        return -0.5 * (self.distance2 + log(determinant)) - log(2 * pi)


@dataclass(frozen=True)
class Step:
    """One frame as the filter sees it. With no `shift` it is a predict-only step."""

    transition: Transition  # from the previous step, or from the prior
    observation: Reals  # C, (2, states)
    shift: Reals | None
    tracking_noise: Reals  # the tracker's own covariance of this shift; the noise common to all frames is added to it


@dataclass(frozen=True)
class FilterPass:
    predicted: list[Belief]
    filtered: list[Belief]
    log_likelihood: float


def inverse2(matrix: Reals) -> Reals:
    """The inverse of a 2×2 matrix, several times faster than LAPACK's."""
    (a, b), (c, d) = matrix.tolist()
    inverse: Reals = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    return inverse


def predict(belief: Belief, transition: Transition) -> Belief:
    m = transition.matrix
    return Belief(m @ belief.mean + transition.offset, m @ belief.covariance @ m.T + transition.noise)


def innovation(belief: Belief, observation: Reals, shift: Reals, noise: Reals) -> Innovation:
    return Innovation(shift - observation @ belief.mean, observation @ belief.covariance @ observation.T + noise)


def update(belief: Belief, observation: Reals, shift: Reals, noise: Reals) -> tuple[Belief, Innovation]:
    surprise = innovation(belief, observation, shift, noise)
    gain = belief.covariance @ observation.T @ inverse2(surprise.covariance)
    keep = np.eye(len(belief.mean)) - gain @ observation
    covariance = keep @ belief.covariance @ keep.T + gain @ noise @ gain.T
    return Belief(belief.mean + gain @ surprise.value, (covariance + covariance.T) / 2), surprise


def run_filter(prior: Belief, steps: Sequence[Step], noise: Reals) -> FilterPass:
    predicted, filtered, log_likelihood, belief = [], [], 0.0, prior
    for step in steps:
        belief = predict(belief, step.transition)
        predicted.append(belief)
        if step.shift is not None:
            belief, surprise = update(belief, step.observation, step.shift, noise + step.tracking_noise)
            log_likelihood += surprise.log_likelihood
        filtered.append(belief)
    return FilterPass(predicted, filtered, log_likelihood)


def smooth(steps: Sequence[Step], forward: FilterPass) -> list[Belief]:
    """Each step's state given every measurement."""
    smoothed = forward.filtered[-1:]
    if len(steps) > 1:
        carried = [step.transition.matrix @ b.covariance for step, b in zip(steps[1:], forward.filtered, strict=False)]
        try:
            gains = np.linalg.solve(np.array([b.covariance for b in forward.predicted[1:]]), np.array(carried))
        except np.linalg.LinAlgError as error:
            raise BadInput(BEYOND_PRECISION) from error
        for k in range(len(steps) - 2, -1, -1):
            gain, here, ahead, later = gains[k].T, forward.filtered[k], forward.predicted[k + 1], smoothed[-1]
            mean = here.mean + gain @ (later.mean - ahead.mean)
            smoothed.append(Belief(mean, here.covariance + gain @ (later.covariance - ahead.covariance) @ gain.T))
    return smoothed[::-1]
