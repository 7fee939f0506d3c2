"""One account of a series of shifts (which are outliers, where things broke), filtered, smoothed and scored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import e, isnan, log, pi

import numpy as np

from agent.estimation.dynamics import Break, Dynamics
from agent.estimation.kalman import Belief, FilterPass, Step, predict, smooth, update
from protocols import Optics
from protocols.arrays import Reals

# The configured noise counts for this many residuals, so that a few frames do not talk it down to nothing.
PRIOR_FREEDOM = 4.0
SHAPE_FREEDOM = 20.0  # the shape of the noise takes more evidence than its size
NOISE_PASSES = 5
NOISE_SETTLED = 0.15  # in the log of the variance
# Minus the log of the prior odds. With them one frame is an outlier beyond about 4.7 sigma.
OUTLIER_COST = 7.5
# To suspect a small change in vain costs a few frames. To miss one is to confirm a wrong alignment.
BREAK_COSTS = {Break.STAGE_JUMP: 8.0, Break.DISTURBANCE: 8.0, Break.SLIP: 2.0, Break.KNOB_FAULT: 1.0}


@dataclass(frozen=True)
class Sample:
    """One frame. With no `shift` it is a predict-only step."""

    time_s: float
    optics: Optics
    shift: Reals | None = None  # nm
    tracking_noise: Reals = field(default_factory=lambda: np.zeros((2, 2)))


@dataclass(frozen=True)
class Start:
    """What is known before the first sample."""

    belief: Belief
    noise: Reals
    after: Sample | None = None  # the frame that `belief` is for
    carried: bool = False  # `belief` is from an earlier measurement, and may be out of date


@dataclass(frozen=True)
class Account:
    """By position in the series."""

    outliers: frozenset[int] = frozenset()
    breaks: Mapping[int, Break] = field(default_factory=dict)


def step_to(
    dynamics: Dynamics, belief: Belief, last: Sample | None, sample: Sample, broke: Break | None, *, wary: bool
) -> Step:
    last = last or sample
    dt = sample.time_s - last.time_s  # NaN while no frame has had a time
    transition = dynamics.between(0.0 if isnan(dt) else dt, last.optics, sample.optics, belief.mean, wary=wary)
    transition = transition.then(dynamics.reopened(broke)) if broke else transition
    return Step(transition, dynamics.model.observation(sample.optics.probe_tilt), sample.shift, sample.tracking_noise)


class Fit:
    """The noise common to all frames is learned, from `noise` onwards, unless `learn` is off."""

    def __init__(
        self,
        dynamics: Dynamics,
        start: Start,
        samples: Sequence[Sample],
        account: Account,
        noise: Reals,
        *,
        learn: bool = True,
    ) -> None:
        self.dynamics, self.start, self.samples, self.account, self.noise = dynamics, start, samples, account, noise
        self.measured = [k for k, sample in enumerate(samples) if sample.shift is not None]
        self.inliers = [k for k in self.measured if k not in account.outliers]
        for remaining in reversed(range(NOISE_PASSES if learn else 1)):
            self._filter()
            learned = self._judge()
            if not remaining or abs(log(np.linalg.det(learned) / np.linalg.det(self.noise))) < 2 * NOISE_SETTLED:
                break
            self.noise = learned

    def revised(self, account: Account, noise: Reals | None = None, *, learn: bool = True) -> Fit:
        noise = self.noise if noise is None else noise
        return Fit(self.dynamics, self.start, self.samples, account, noise, learn=learn)

    @property
    def excess(self) -> float:
        """The learned noise's variance over the configured one."""
        return float(np.trace(np.linalg.solve(self.start.noise, self.noise))) / 2

    @property
    def score(self) -> float:
        """The log of the posterior odds, up to a constant. An outlier is taken to be as wild as it turned out."""
        wild = [max(self.residuals[k] @ self.residuals[k], np.trace(self.noise)) for k in self.account.outliers]
        costs = sum(OUTLIER_COST + log(pi * e * size) for size in wild)
        costs += sum(BREAK_COSTS[kind] for kind in self.account.breaks.values())
        ratio = np.linalg.solve(self.noise, self.start.noise)
        prior = PRIOR_FREEDOM / 4 * (log(np.linalg.det(ratio)) - float(np.trace(ratio)))
        return self.forward.log_likelihood + prior - costs

    def _filter(self) -> None:
        self.steps: list[Step] = []
        predicted, filtered, likelihood = [], [], 0.0
        belief, last, wary = self.start.belief, self.start.after, False
        for k, sample in enumerate(self.samples):
            broke = self.account.breaks.get(k)
            wary |= broke is Break.KNOB_FAULT
            step = step_to(self.dynamics, belief, last, sample, broke, wary=wary)
            if k in self.account.outliers:
                step = Step(step.transition, step.observation, None, step.tracking_noise)
            belief, last = predict(belief, step.transition), sample
            predicted.append(belief)
            if step.shift is not None:
                belief, surprise = update(belief, step.observation, step.shift, self.noise + step.tracking_noise)
                likelihood += surprise.log_likelihood
            filtered.append(belief)
            self.steps.append(step)
        self.forward = FilterPass(predicted, filtered, likelihood)
        self.smoothed = smooth(self.steps, self.forward)

    def _judge(self) -> Reals:
        """Sets each shift's residual, and its squared distance from what the others predict. Returns better noise."""
        self.residuals: dict[int, Reals] = {}
        self.distances: dict[int, float] = {}
        self.freedom = 0.0
        if not self.measured:
            return self.noise
        rows = np.array([self.steps[k].observation for k in self.measured])
        means = np.array([self.smoothed[k].mean for k in self.measured])
        residuals = np.array([self.samples[k].shift for k in self.measured]) - (rows @ means[..., None])[..., 0]
        spreads = rows @ np.array([self.smoothed[k].covariance for k in self.measured]) @ rows.mT
        noises = self.noise + np.array([self.samples[k].tracking_noise for k in self.measured])
        inside = np.array([k not in self.account.outliers for k in self.measured])
        # A fit follows its own frames: their residuals vary by R − C·P·Cᵀ, and those of the others by R + C·P·Cᵀ.
        variances = np.where(inside[:, None, None], noises - spreads, noises + spreads)
        values, axes = np.linalg.eigh(variances)
        values = np.maximum(values, 1e-3 * np.trace(noises, axis1=1, axis2=2)[:, None])
        distances = ((residuals[:, None] @ axes)[:, 0] ** 2 / values).sum(axis=1)
        self.residuals = dict(zip(self.measured, residuals, strict=True))
        self.distances = dict(zip(self.measured, distances.tolist(), strict=True))

        inverses = np.linalg.inv(noises[inside])
        self.freedom = max(0.0, float(np.einsum("kij,kji->", inverses, variances[inside])))
        shares = self.noise @ inverses  # of a residual, what is not the tracker's own error
        common = (shares @ residuals[inside, :, None])[..., 0]
        evidence = max(0.0, float(np.einsum("kij,kji->", shares @ variances[inside], inverses)))
        learned = (2 * common.T @ common + PRIOR_FREEDOM * self.start.noise) / (evidence + PRIOR_FREEDOM)
        usual = self.start.noise * np.trace(np.linalg.solve(self.start.noise, learned)) / 2
        shaped: Reals = (evidence * learned + SHAPE_FREEDOM * usual) / (evidence + SHAPE_FREEDOM)
        return shaped
