"""Gaussian regression in which the size of each source of variance is learned from the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import exp

import numpy as np
from scipy import linalg

from agent.estimation.kalman import BEYOND_PRECISION
from protocols.arrays import Reals
from protocols.errors import BadInput

MOST_PASSES = 8
SETTLED = 0.1  # in the log of a variance, times the share of it that the data determine
LARGEST_STEP = 3.0  # likewise, in one pass
HIGHEST = 14.0  # a level of a thousand times the nominal sigma
Levels = Mapping[str, float]  # by source: the log of its variance over the nominal one. One that is missing is nominal


@dataclass(frozen=True)
class Tail:
    """A log-normal prior on a source's variance: the sigma of its level, and the lowest level.

    `lean` raises a level until the data speak against it. The likeliest level of a noise that few numbers have
    shown would be too low half of the time, and a sigma needs the mean.
    """

    spread: float
    lowest: float = 0.0
    lean: float = 0.0


@dataclass(frozen=True)
class Regression:
    """data = Σ `columns`·u + noise, with u standard normal, and the noise's covariance the sum of the `kernels`.

    A source with a wide prior must be among the columns. A kernel would lose the small ones to rounding.
    """

    data: Reals
    columns: Mapping[str, Reals]
    kernels: Mapping[str, Reals]
    tails: Mapping[str, Tail]  # of the sources whose level is learned


class Posterior:
    """At given levels."""

    def __init__(self, regression: Regression, levels: Levels) -> None:
        self.regression, self.levels = regression, levels
        noise = sum((self.variance(name) * each for name, each in regression.kernels.items()), np.zeros((1, 1)))
        columns = np.hstack([self.variance(name) ** 0.5 * each for name, each in regression.columns.items()])
        self.whitening = _inverse_triangle(_cholesky(noise), lower=True)
        self._columns, data = self.whitening @ columns, self.whitening @ regression.data
        count = columns.shape[1]
        stacked = np.block([[self._columns, data[:, None]], [np.eye(count + 1, count), np.zeros((count + 1, 1))]])
        triangle = linalg.qr(stacked, mode="r", overwrite_a=True, check_finite=False)[0][: count + 1]
        if not np.isfinite(triangle).all() or np.abs(triangle).max() > 1e13:
            raise BadInput(BEYOND_PRECISION)
        self._root = _inverse_triangle(triangle[:count, :count], lower=False)  # of the covariance of u
        self._mean = self._root @ triangle[:count, count]
        self._explained = self.whitening.T @ (self._columns @ self._root)
        self.weighted_residual: Reals = self.whitening.T @ (data - self._columns @ self._mean)
        volume = np.log(np.abs(triangle.diagonal()[:count])).sum() - np.log(self.whitening.diagonal()).sum()
        self.log_likelihood = float(-(triangle[count, count] ** 2) / 2 - volume)
        ends = np.cumsum([each.shape[1] for each in regression.columns.values()])
        self._places = dict(zip(regression.columns, np.split(np.arange(count), ends[:-1]), strict=True))

    def variance(self, name: str) -> float:
        return exp(self.levels.get(name, 0.0))

    @cached_property
    def precision(self) -> Reals:
        """The inverse of the data's whole covariance."""
        matrix: Reals = self.whitening.T @ self.whitening - self._explained @ self._explained.T
        return matrix

    @property
    def log_posterior(self) -> float:
        """Of the levels, up to a constant."""
        tails = ((self.levels.get(name, 0.0), tail) for name, tail in self.regression.tails.items())
        return self.log_likelihood + sum(level * tail.lean - (level / tail.spread) ** 2 / 2 for level, tail in tails)

    def coefficients(self, name: str) -> Reals:
        """Of a source's columns, as they were given."""
        found: Reals = self._mean[self._places[name]] * self.variance(name) ** 0.5
        return found

    def sigmas(self, name: str) -> Reals:
        """Of those coefficients."""
        found: Reals = np.linalg.norm(self._root[self._places[name]], axis=1) * self.variance(name) ** 0.5
        return found

    def predict(self, by_columns: Mapping[str, Reals], with_noise: Reals, own: Reals) -> tuple[Reals, Reals]:
        """The covariance of other quantities given the data, and their gain: their change per change of the data.

        They depend on the columns' coefficients by `by_columns`. The rest of them has the covariance `own`, and
        `with_noise` with the noise.
        """
        direct = np.hstack([self.variance(name) ** 0.5 * by_columns[name] for name in self.regression.columns])
        shared = with_noise @ self.whitening.T
        left = (direct - shared @ self._columns) @ self._root
        return own - shared @ shared.T + left @ left.T, shared @ self.whitening + left @ self._explained.T

    def improved_levels(self) -> tuple[Levels, float]:
        """MacKay's step for each level, with its prior. Also returns how far the most important one moves."""
        levels, largest = dict(self.levels), 0.0
        for name, tail in self.regression.tails.items():
            if name in self._places:
                at = self._places[name]
                seen, determined = self._mean[at] @ self._mean[at], len(at) - np.square(self._root[at]).sum()
            else:
                kernel, residual = self.regression.kernels[name], self.weighted_residual
                seen, determined = residual @ kernel @ residual, np.vdot(kernel, self.precision)
                seen, determined = seen * self.variance(name), determined * self.variance(name)
            level = levels.get(name, 0.0)
            levels[name] = min(HIGHEST, max(tail.lowest, level + _step(float(seen), float(determined), level, tail)))
            largest = max(largest, abs(levels[name] - level) * min(1.0, max(seen, determined, 0.2)))
        return levels, largest


def learn(regression: Regression, levels: Levels) -> Posterior:
    """With the levels that the data and the tails make likeliest, from these onwards."""
    posterior = Posterior(regression, levels)
    for _ in range(MOST_PASSES):
        levels, change = posterior.improved_levels()
        if change < SETTLED:
            break
        posterior = Posterior(regression, levels)
    return posterior


def _step(seen: float, determined: float, level: float, tail: Tail) -> float:
    """To where the slope of the log-posterior is zero. That is exact for a source of one number."""
    low, high, leverage = -LARGEST_STEP, LARGEST_STEP, min(1.0, max(0.0, determined))
    for _ in range(9):
        step = (low + high) / 2
        growth = 1 + leverage * (exp(step) - 1)
        slope = exp(step) / growth * (seen / growth - determined) / 2 + tail.lean - (level + step) / tail.spread**2
        low, high = (step, high) if slope > 0 else (low, step)
    return (low + high) / 2


def _cholesky(matrix: Reals) -> Reals:
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failed:
        raise BadInput(BEYOND_PRECISION)
    return np.asarray(factor)


def _inverse_triangle(matrix: Reals, *, lower: bool) -> Reals:
    return np.asarray(linalg.lapack.dtrtri(matrix, lower=lower)[0])
