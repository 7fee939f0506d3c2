"""Gaussian regression in which the size of each source of variance is learned from the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import exp

import numpy as np
from scipy.linalg import lapack

from protocols.arrays import Reals
from protocols.errors import BadInput

MOST_PASSES = 6
SETTLED = 0.25  # in the log of a variance, times the share of it that the data determine
LARGEST_STEP = 4.0  # likewise, in one pass
HIGHEST = 18.4  # a level of ten thousand times the nominal sigma
BEYOND_PRECISION = (
    "the shifts that the prior allows are too many orders of magnitude above the noise to compute with; "
    "check the units of the times and in [noise], [prior] and [pattern], "
    "and narrow the prior, lower drift_order or raise the noise"
)
Levels = Mapping[str, float]  # by source: the log of its variance over the nominal one


@dataclass(frozen=True)
class Tail:
    """A normal prior on a source's level, cut off below `lowest`.

    A noise starts from a `centre` above its nominal size, and comes down as the data speak against that. The likeliest
    level of a noise that few numbers have shown would be too low half of the time.
    """

    spread: float
    lowest: float = 0.0
    centre: float = 0.0


@dataclass(frozen=True, eq=False)
class Regression:
    """data = columns·u + noise, where the noise is standard normal, and so is u at a level of zero."""

    data: Reals
    columns: Reals
    sources: Mapping[str, slice]  # their columns
    tails: Mapping[str, Tail]  # of the sources whose level is learned


class Posterior:
    """At given levels. u has the `mean`, and the covariance `root`·`root`ᵀ."""

    def __init__(self, regression: Regression, levels: Levels) -> None:
        self.regression, count = regression, regression.columns.shape[1]
        self.levels = {name: levels.get(name, tail.centre) for name, tail in regression.tails.items()}
        self._scale = np.ones(count)
        for name, level in self.levels.items():
            self._scale[regression.sources[name]] = exp(level / 2)
        rows = np.zeros((max(1, len(regression.data)), count + 1), order="F")
        rows[: len(regression.data), :count] = regression.columns * self._scale
        rows[: len(regression.data), count] = regression.data
        triangle = np.eye(count + 1, order="F")
        triangle[count, count] = 0
        triangle = lapack.dtpqrt(0, min(16, count + 1), triangle, rows, overwrite_a=True, overwrite_b=True)[0]
        if not np.abs(triangle).max() < 1e13:
            raise BadInput(BEYOND_PRECISION)
        self.root: Reals = self._scale[:, None] * lapack.dtrtri(triangle[:count, :count])[0]
        self.mean: Reals = self.root @ triangle[:count, count]
        likelihood = -(triangle[count, count] ** 2) / 2 - np.log(np.abs(triangle.diagonal()[:count])).sum()
        tails = ((self.levels[name], tail) for name, tail in regression.tails.items())
        self.log_posterior = float(likelihood) - sum(((level - t.centre) / t.spread) ** 2 / 2 for level, t in tails)

    @cached_property
    def residual(self) -> Reals:
        return self.regression.data - self.regression.columns @ self.mean

    @cached_property
    def explained(self) -> Reals:
        """E, such that the inverse of the data's whole covariance is I − E·Eᵀ."""
        return self.regression.columns @ self.root

    @cached_property
    def determined(self) -> dict[str, float]:
        """By source: how many of its numbers the data have measured."""
        share = 1 - np.einsum("ij,ij->i", self.root, self.root) / self._scale**2
        return {name: float(share[at].sum()) for name, at in self.regression.sources.items()}

    def improved_levels(self) -> tuple[Levels, float]:
        """MacKay's step for each level, with its prior. Also returns how far the most important one moves."""
        levels, largest, squares = {}, 0.0, np.square(self.mean / self._scale)
        for name, tail in self.regression.tails.items():
            seen, determined, level = (
                float(squares[self.regression.sources[name]].sum()),
                self.determined[name],
                self.levels[name],
            )
            levels[name] = min(HIGHEST, max(tail.lowest, level + _step(seen, determined, level, tail)))
            largest = max(largest, abs(levels[name] - level) * min(1.0, max(seen, determined, 0.2)))
        return levels, largest


def learn(posterior: Posterior) -> Posterior:
    """With the levels that the data and the tails make likeliest, from this one's onwards."""
    for _ in range(MOST_PASSES):
        levels, change = posterior.improved_levels()
        if change < SETTLED:
            break
        posterior = Posterior(posterior.regression, levels)
    return posterior


def _step(seen: float, determined: float, level: float, tail: Tail) -> float:
    """To where the slope of the log-posterior is zero. That is exact for a source of one number."""
    low, high, leverage = -LARGEST_STEP, LARGEST_STEP, min(1.0, max(0.0, determined))
    for _ in range(9):
        step = (low + high) / 2
        growth = 1 + leverage * (exp(step) - 1)
        slope = exp(step) / growth * (seen / growth - determined) / 2 - (level + step - tail.centre) / tail.spread**2
        low, high = (step, high) if slope > 0 else (low, step)
    return (low + high) / 2
