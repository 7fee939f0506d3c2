"""The default design: a greedy pass, then L-BFGS-B on the whole sequence, restarted until it is near the bound."""

from __future__ import annotations

import numpy as np

from agent.paper.design.bound import Relaxation
from agent.paper.design.information import InformationCost
from agent.paper.design.polar import polar_grid, polish
from agent.paper.design.problem import OnStage, Problem, silent
from agent.paper.design.window import Window
from protocols.arrays import Complexes

GREEDY_POINTS = polar_grid(10, 32)  # coarse, since the polish moves every tilt anyway
POLISH_ITERATIONS = 250
CLOSE_ENOUGH = 0.003  # the bound itself is loose by about half of this
MAX_RESTARTS = 60
REDRAWN_FRAMES = 4  # per restart: enough to leave a local minimum, few enough to keep what is good in it

# Restarts are limited by work, not by the clock, so that a seed gives the same pattern on any computer.
# The unit is one frame of one evaluation, and the whole is a few seconds.
WORK = 450_000
CALL_OVERHEAD_FRAMES = 40
RECURSION_SLOWDOWN = 5


def greedy_points(problem: Problem) -> Complexes:
    """Each frame's best point of a grid, given the frames before it."""
    belief, points = problem.prior, np.zeros(problem.frames, complex)
    for frame, limit in enumerate(problem.limits):
        costs, _ = Window(problem, belief, frame, 1)(GREEDY_POINTS[:, None])
        points[frame] = GREEDY_POINTS[np.argmin(costs)]
        belief = problem.advance(belief, frame, points[frame] * limit)
    return points


def whole_sequence(
    problem: Problem, relaxation: Relaxation, rng: np.random.Generator, progress: OnStage = silent
) -> Complexes:
    """Tilts in rad. The first restart draws every frame from the relaxation, and later ones only a few."""
    cost_of = InformationCost(problem)
    budget = WORK / (CALL_OVERHEAD_FRAMES + problem.frames) / (RECURSION_SLOWDOWN if cost_of.recursive else 1)
    progress("Whole sequence", 0.0)
    best_cost, best = polish(cost_of.of_points, greedy_points(problem), POLISH_ITERATIONS)
    start = relaxation.sample(rng)
    for _ in range(MAX_RESTARTS):
        if best_cost <= (1 + CLOSE_ENOUGH) * relaxation.lower_bound:
            break
        progress("Whole sequence", min(1.0, cost_of.evaluations / budget))
        cost, points = polish(cost_of.of_points, start, POLISH_ITERATIONS)
        if cost < best_cost:
            best_cost, best = cost, points
        if cost_of.evaluations > budget:
            break
        start = np.where(rng.permutation(problem.frames) < REDRAWN_FRAMES, relaxation.sample(rng), best)
    return best * problem.limits
