"""A cost that no pattern can beat, from the convex relaxation in which each frame takes a distribution of tilts.

At any informations M_k, with cost f and sensitivities G_k, let g_k(t) = tr(G_k·M(t)) and let
d = Σ_k [max_t g_k(t) − tr(G_k·M_k)], Frank and Wolfe's duality gap. Every pattern costs at least f − d, and,
by scaling the dual variable, at least f² / (f + d). That holds however roughly the relaxation is solved.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import cos, pi

import numpy as np

from agent.paper.design.information import InformationCost
from agent.paper.design.polar import polar_grid
from agent.paper.design.problem import OnStage, Problem, silent
from protocols.aberrations import tilt_monomials
from protocols.arrays import Complexes, Reals

RINGS, ANGLES_PER_ORDER = 32, 8  # the grid that carries the distributions
ITERATIONS = 400
GOOD_ENOUGH = 1e-3  # d / f on the grid
MOMENTUM = 0.9
SAMPLES_PER_DEGREE = 96  # of the grid that certifies a maximum; it then overstates by 0.05 %


@dataclass(frozen=True)
class Relaxation:
    lower_bound: float
    points: Complexes  # the grid
    shares: Reals  # (frames, points): the best distributions found

    def sample(self, rng: np.random.Generator) -> Complexes:
        """One point per frame."""
        drawn = (self.shares.cumsum(1)[:, :-1] < rng.random((len(self.shares), 1))).sum(1)
        points: Complexes = self.points[drawn]
        return points


class _Moments:
    """The rows are polynomials in the point, so a distribution of points enters only through its moments."""

    def __init__(self, problem: Problem) -> None:
        self._order, self._size, self._terms = (
            problem.model.order,
            problem.model.size,
            problem.terms.swapaxes(1, 2).copy(),
        )

    def products(self, points: Complexes) -> Reals:
        """Each pair of monomials, multiplied: shape (points, pairs)."""
        monomials = tilt_monomials(self._order, points)
        return (monomials[:, :, None] * monomials[:, None]).reshape(len(points), -1)

    def information(self, moments: Reals) -> Reals:
        frames, _, count, _ = self._terms.shape
        mixed = moments.reshape(frames, 1, count, count) @ self._terms
        information: Reals = self._terms.reshape(frames, -1, self._size).mT @ mixed.reshape(frames, -1, self._size)
        return information

    def coefficients(self, sensitivity: Reals) -> Reals:
        """Of each g_k, by pair of monomials."""
        pairs: Reals = (self._terms @ sensitivity[:, None] @ self._terms.mT).sum(1)
        return pairs.reshape(len(pairs), -1)


def relax(problem: Problem, progress: OnStage = silent) -> Relaxation:
    """Solves the relaxation by mirror descent with momentum, which closes d far sooner than Frank-Wolfe steps."""
    order, cost_of, by_moments = problem.model.order, InformationCost(problem), _Moments(problem)
    points = polar_grid(RINGS, ANGLES_PER_ORDER * order)
    products = by_moments.products(points)
    logits, velocity = np.zeros((2, problem.frames, len(points)))
    step, last_cost, best_estimate = 1.0, np.inf, -np.inf
    for iteration in range(ITERATIONS):
        shares = np.exp((logits - logits.max(1, keepdims=True)).clip(-60))  # subnormal numbers are slow
        shares /= shares.sum(1, keepdims=True)
        moments = shares @ products
        cost, sensitivity = cost_of(by_moments.information(moments))
        coefficients = by_moments.coefficients(sensitivity)
        gains, used = coefficients @ products.T, float(np.vdot(coefficients, moments))
        largest = gains.max(1, keepdims=True)
        gap = largest.sum() - used
        if iteration == 0 or cost**2 / (cost + gap) > best_estimate:
            best_estimate, best = cost**2 / (cost + gap), (cost, used, coefficients, shares)
        if gap < GOOD_ENOUGH * cost:
            break
        step, velocity = (step * 1.05, MOMENTUM * velocity) if cost < last_cost else (step / 2, 0 * velocity)
        velocity += step * gains / np.maximum(largest, 1e-100)
        logits, last_cost = logits + velocity, cost
        progress("Lower bound", (iteration + 1) / ITERATIONS)
    cost, used, coefficients, shares = best
    degree = 2 * (order - 1)
    gap = disc_maxima(coefficients @ by_moments.products(torus_nodes(degree)).T, degree).sum() - used
    return Relaxation(cost**2 / (cost + max(gap, 0.0)), points, shares)


def torus_nodes(degree: int) -> Complexes:
    """Points cos(α)·exp(iψ), whose values fix a polynomial of this degree."""
    angles = _around(2 * degree + 1)
    return np.outer(np.cos(angles), np.exp(1j * angles)).ravel()


def disc_maxima(values: Reals, degree: int) -> Reals:
    """Upper bounds, over the whole unit disc, of non-negative polynomials given by their `values` at `torus_nodes`.

    In α and in ψ each is a trigonometric polynomial of this degree, so by Bernstein and Szegő's inequality
    its maximum is at most 1 / cos²(degree·h/4) times that on a grid of spacing h.
    """
    count, samples = 2 * degree + 1, SAMPLES_PER_DEGREE * degree
    offsets = _around(samples)[:, None] - _around(count)
    interpolate = np.cos(offsets[..., None] * np.arange(-degree, degree + 1)).sum(-1) / count
    radii = interpolate[: samples // 4 + 1]  # α up to π/2 reaches every radius
    on_grid: Reals = np.array([(radii @ row.reshape(count, count) @ interpolate.T).max() for row in values])
    return on_grid / cos(degree * pi / (2 * samples)) ** 4


def _around(count: int) -> Reals:
    return 2 * pi * np.arange(count) / count
