import numpy as np
import pytest

from agent.paper.design.baselines import random_points
from agent.paper.design.information import InformationCost
from agent.paper.design.problem import Problem
from agent.paper.design.window import Window
from tests.agent.paper.design.problems import WALKS, config

TIMES = np.cumsum([5, 0.1, 0.3, 0.1, 0.0, 0.7, 0.2, 0.1, 0.4, 0.1, 0.1, 0.2])
POINTS = random_points(np.random.default_rng(1), len(TIMES))


@pytest.fixture(params=[None, WALKS], ids=["static", "process noise"])
def problem(request):
    weights = {"defocus": 5, "drift": 3, "others": 1}
    return Problem.of(config(process_noise=request.param, weights=weights, ramp_frames=6), TIMES)


def objective_from(problem, form):
    """The objective, and the first frame that it varies."""
    if form == "information":
        return InformationCost(problem).of_points, 0
    belief = problem.prior
    for frame in range(form):
        belief = problem.advance(belief, frame, POINTS[frame] * problem.limits[frame])
    return Window(problem, belief, form, len(TIMES) - form), form


@pytest.mark.parametrize("form", ["information", 0, 4, 11])
def test_the_batch_and_information_forms_cost_the_same_as_the_recursion(problem, form):
    objective, first = objective_from(problem, form)
    assert objective(POINTS[None, first:])[0][0] == pytest.approx(problem.cost(POINTS * problem.limits), rel=1e-7)


@pytest.mark.parametrize("form", ["information", 0, 4, 11])
def test_the_gradient_matches_finite_differences_of_the_recursion(problem, form):
    objective, first = objective_from(problem, form)

    def slope(move):
        return (problem.cost((POINTS + move) * problem.limits) - problem.cost((POINTS - move) * problem.limits)) / 2e-5

    expected = np.array([slope(move) + 1j * slope(1j * move) for move in 1e-5 * np.eye(len(TIMES))[first:]])
    np.testing.assert_allclose(objective(POINTS[None, first:])[1][0], expected, atol=1e-5 * np.abs(expected).max())


def test_the_papers_batch_covariance_equals_the_recursion_without_process_noise():
    problem = Problem.of(config(frames=20))
    tilts, model = random_points(np.random.default_rng(2), 20) * problem.limits, problem.model
    step, power = model.transition(0.1), np.linalg.matrix_power
    before = power(step, 19) @ power(step, 19).T
    lifted = np.vstack([model.observation(tilt) @ power(step, k - 19) for k, tilt in enumerate(tilts)])
    innovation = lifted @ before @ lifted.T + np.kron(np.eye(20), problem.noise)
    after = before - before @ lifted.T @ np.linalg.solve(innovation, lifted @ before)
    np.testing.assert_allclose(problem.variances(tilts)[-1], after.diagonal(), rtol=1e-4)


def test_starts_in_one_batch_do_not_affect_each_other(problem):
    window, points = Window(problem, problem.prior, 0, 12), random_points(np.random.default_rng(3), 70, 12)
    costs, gradients = window(points)
    for start in (0, 40, 69):
        cost, gradient = window(points[start : start + 1])
        assert costs[start] == pytest.approx(cost[0], rel=1e-6)
        np.testing.assert_allclose(gradients[start], gradient[0], atol=1e-5 * np.abs(gradient).max())
