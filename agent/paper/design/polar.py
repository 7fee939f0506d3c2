"""Local minimisation over points in the unit disc, which polar coordinates turn into a box.

The radius runs from −1 to 1, not from 0, so that a point can pass through the centre instead of sticking to it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.optimize import minimize

from protocols.arrays import Complexes, Reals

# Points (starts, frames) to each start's cost and its gradient, as ∂/∂x + i·∂/∂y.
Objective: TypeAlias = Callable[[Complexes], tuple[Reals, Complexes]]

FIRST_MOVE = 0.1  # of the limit, or in rad: well inside one basin of a cubic in the tilt
LARGEST_MOVE = 1.0
RETREAT = 0.25  # of a step that went uphill
RELATIVE_FALL = 1e-8  # an iteration that gains less is the last; the gap is reported to 1e-4


def polar_grid(rings: int, angles: int) -> Complexes:
    """Evenly spaced rings from the centre to the rim."""
    directions: Complexes = np.exp(2j * np.pi * np.arange(angles) / angles)
    return np.outer(directions, np.linspace(0, 1, rings + 1)).ravel()


def descend(objective: Objective, points: Complexes, iterations: int) -> tuple[Reals, Complexes]:
    """Improves every start at once by projected gradient steps of Barzilai and Borwein's length. No cost rises."""
    here = _polar(points)
    cost, slope = _evaluate(objective, here)
    length = FIRST_MOVE / _steepest(here, slope)
    for _ in range(iterations):
        length = np.minimum(length, LARGEST_MOVE / _steepest(here, slope))
        trial = here - length[:, None, None] * slope
        trial[:, 0] = trial[:, 0].clip(-1, 1)
        trial_cost, trial_slope = _evaluate(objective, trial)
        move, better = trial - here, trial_cost < cost
        curvature = (move * (trial_slope - slope)).sum((1, 2))
        spectral = np.divide((move**2).sum((1, 2)), curvature, out=length / RETREAT, where=curvature > 0)
        length = np.where(better, spectral, RETREAT * length)
        here[better], cost[better], slope[better] = trial[better], trial_cost[better], trial_slope[better]
    return cost, _points(here)


def polish(objective: Objective, points: Complexes, iterations: int) -> tuple[float, Complexes]:
    """Takes one start to its local minimum by L-BFGS-B."""
    start = _polar(points[None])
    # L-BFGS-B's tolerances are absolute below 1, and its first step assumes a slope near 1.
    unit = float(objective(points[None])[0][0]) / len(points)

    def scaled(variables: Reals) -> tuple[float, Reals]:
        cost, slope = _evaluate(objective, variables.reshape(start.shape))
        return float(cost[0]) / unit, slope.ravel() / unit

    bounds = [(-1, 1)] * len(points) + [(None, None)] * len(points)
    options = {"maxfun": iterations, "maxiter": iterations, "ftol": RELATIVE_FALL}
    found = minimize(scaled, start.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.fun * unit, _points(found.x.reshape(start.shape))[0]


def _polar(points: Complexes) -> Reals:
    return np.stack([np.minimum(np.abs(points), 1), np.angle(points)], axis=1)


def _points(polar: Reals) -> Complexes:
    points: Complexes = polar[:, 0] * np.exp(1j * polar[:, 1])
    return points


def _evaluate(objective: Objective, polar: Reals) -> tuple[Reals, Reals]:
    cost, gradient = objective(_points(polar))
    turned = gradient * np.exp(-1j * polar[:, 1])
    return cost, np.stack([turned.real, polar[:, 0] * turned.imag], axis=1)


def _steepest(polar: Reals, slope: Reals) -> Reals:
    """Each start's largest slope, leaving out those that only press a point against the rim."""
    free = np.abs(slope)
    free[:, 0] *= (np.abs(polar[:, 0]) < 1) | (polar[:, 0] * slope[:, 0] > 0)
    steepest: Reals = np.maximum(free.max((1, 2)), 1e-100)  # a flat start must not divide by zero
    return steepest
