"""Learns the 2×2 covariance Σ of the shifts by expectation maximisation (van Hulst et al., arXiv 2601.20561).

A frame's noise is Σ + T_k, where T_k is the tracker's own, known error. With T_k = 0 the update is the paper's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from agent.paper.kalman import Belief, Step, run_filter, smooth
from protocols.arrays import Reals
from protocols.errors import NoEstimate

START_SCALES = (1.0, 1e-2, 1e2)  # of the guessed covariance: its sigma, a tenth of it and ten times it
MAX_ITERATIONS = 200
SETTLED = 1e-3  # a gain in log-likelihood; moving an estimate by one sigma changes it by 0.5
M_STEP_PASSES = 30  # each is far cheaper than a smoothing, and one alone moves little where T_k outweighs Σ
MIN_VARIANCE_NM2 = 1e-8  # 0.1 pm: exact shifts must not make the filter singular
MIN_FREEDOM = 20  # residual numbers; with fewer, each variance is uncertain by more than 45 %


@dataclass(frozen=True)
class ShiftSeries:
    """One series of frames, with its own state. A flagged frame is a step without a shift."""

    prior: Belief
    steps: Sequence[Step]


@dataclass(frozen=True)
class NoiseFit:
    covariance: Reals  # nm²
    log_likelihoods: list[float]  # of the start, then after each iteration; the last is that of `covariance`
    converged: bool
    freedom: float  # the numbers measured, less those that the states absorb


def learn_noise(
    runs: Sequence[ShiftSeries], guess: Reals, on_iteration: Callable[[float], None] = lambda done: None
) -> NoiseFit:
    """The likeliest of several starts, pooled over `runs`. `on_iteration` gets the share of the starts that is done."""
    if not any(step.shift is not None for run in runs for step in run.steps):
        raise NoEstimate("no frame has a usable shift; record runs on a specimen that can be tracked")
    fits: list[NoiseFit] = []
    for scale in START_SCALES:
        fits.append(fit_noise(runs, scale * guess, lambda: on_iteration(len(fits) / len(START_SCALES))))
    best = max(fits, key=lambda fit: fit.log_likelihoods[-1])
    if not best.freedom >= MIN_FREEDOM:
        raise NoEstimate(
            "too few usable frames are left to tell the noise from the aberrations; add more or longer runs"
        )
    return best


def fit_noise(runs: Sequence[ShiftSeries], start: Reals, on_iteration: Callable[[], None] = lambda: None) -> NoiseFit:
    """EM from one start. The likelihood never falls."""
    tracking = np.array([step.tracking_noise for run in runs for step in run.steps if step.shift is not None])
    covariance = _floored(start)
    likelihoods: list[float] = []
    while True:
        likelihood, residuals, spreads = _expect(runs, covariance)
        converged = bool(likelihoods) and likelihood - likelihoods[-1] < SETTLED
        likelihoods.append(likelihood)
        if converged or len(likelihoods) > MAX_ITERATIONS:
            absorbed = np.trace(np.linalg.solve(covariance + tracking, spreads), axis1=1, axis2=2).sum()
            return NoiseFit(covariance, likelihoods, converged, residuals.size - float(absorbed))
        covariance = _maximise(covariance, residuals[:, :, None] * residuals[:, None] + spreads, tracking)
        on_iteration()


def _expect(runs: Sequence[ShiftSeries], covariance: Reals) -> tuple[float, Reals, Reals]:
    """The log-likelihood, and for each measured frame the smoothed y − C·x and C·P·Cᵀ."""
    likelihood, residuals, spreads = 0.0, [], []
    for run in runs:
        forward = run_filter(run.prior, run.steps, covariance)
        likelihood += forward.log_likelihood
        for step, belief in zip(run.steps, smooth(run.steps, forward), strict=True):
            if step.shift is not None:
                residuals.append(step.shift - step.observation @ belief.mean)
                spreads.append(step.observation @ belief.covariance @ step.observation.T)
    return likelihood, np.array(residuals), np.array(spreads)


def _maximise(covariance: Reals, moments: Reals, tracking: Reals) -> Reals:
    """Each pass is itself an EM step, in which the split of a frame's error into Σ's part and T_k's is unknown."""
    for _ in range(M_STEP_PASSES):
        share = covariance @ np.linalg.inv(covariance + tracking)
        covariance = _floored((share @ moments @ share.mT + share @ tracking).mean(0))
    return covariance


def _floored(covariance: Reals) -> Reals:
    variances, axes = np.linalg.eigh(covariance)
    floored: Reals = axes * np.maximum(variances, MIN_VARIANCE_NM2) @ axes.T
    return (floored + floored.T) / 2
