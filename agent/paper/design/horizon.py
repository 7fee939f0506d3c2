"""The paper's receding-horizon design: optimise the next H tilts from many starts, keep the first, move on."""

from __future__ import annotations

from math import ceil

import numpy as np

from agent.paper.design.baselines import random_points
from agent.paper.design.polar import descend, polish
from agent.paper.design.problem import OnStage, Problem, silent
from agent.paper.design.window import Window
from protocols.arrays import Complexes

# The starts race. Per round: the best share of them that goes on, and its iterations. The winner is then polished.
ROUNDS = ((1.0, 4), (0.2, 8), (0.04, 16))
POLISH_ITERATIONS = 100


def receding_horizon(
    problem: Problem, horizon: int, starts: int, warm_starts: int, rng: np.random.Generator, progress: OnStage = silent
) -> Complexes:
    """Tilts in rad. Of the `starts`, `warm_starts` carry on from the best sequences of the frame before."""
    belief, tilts = problem.prior, np.zeros(problem.frames, complex)
    warm: Complexes = np.zeros((0, 0), complex)
    for frame in range(problem.frames):
        length = min(horizon, problem.frames - frame)
        points = random_points(rng, starts, length)
        points[: len(warm), : warm.shape[1]] = warm
        ranked = _race(Window(problem, belief, frame, length), points)
        # With a horizon of one nothing is left of a sequence, so its own point stands in for the next.
        warm = ranked[:warm_starts, min(1, length - 1) :]
        tilts[frame] = ranked[0, 0] * problem.limits[frame]
        belief = problem.advance(belief, frame, tilts[frame])
        progress("Receding horizon", (frame + 1) / problem.frames)
    return tilts


def _race(window: Window, points: Complexes) -> Complexes:
    """The improved starts, best first."""
    for share, iterations in ROUNDS:
        count = ceil(share * len(points))
        costs, improved = descend(window, points[:count], iterations)
        points[:count] = improved[np.argsort(costs)]
    points[0] = polish(window, points[0], POLISH_ITERATIONS)[1]
    return points
