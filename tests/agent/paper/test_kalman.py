import numpy as np
import pytest
from scipy import stats

from agent.config import Config, ProcessNoise
from agent.paper.kalman import Belief, Step, Transition, run_filter, smooth
from agent.paper.model import StateModel

NOISE = np.array([[2e-4, 5e-5], [5e-5, 1e-4]])


@pytest.fixture
def problem():
    """Steps at uneven times, and the same data as one linear system in the first state."""
    rng = np.random.default_rng(1)
    model = StateModel(Config(), 2.7e6, None)
    times = np.cumsum([0, *rng.uniform(0.05, 0.2, 29)])
    tilts = 5e-3 * rng.normal(size=(30, 2)) @ [1, 1j]
    design = np.vstack([model.observation(t) @ model.transition(s) for t, s in zip(tilts, times, strict=True)])
    shifts = design @ rng.normal(model.prior_mean) + 0.01 * rng.normal(size=60)
    steps = [
        Step(
            Transition(model.transition(dt), np.zeros(19), model.process_noise(dt)), model.observation(t), y, 0 * NOISE
        )
        for dt, t, y in zip(np.diff(times, prepend=0), tilts, shifts.reshape(-1, 2), strict=True)
    ]
    return model, steps, design, shifts, times


def test_filter_and_smoother_equal_batch_least_squares(problem):
    model, steps, design, shifts, times = problem
    weight = np.kron(np.eye(30), np.linalg.inv(NOISE))
    covariance = np.linalg.inv(np.eye(19) + design.T @ weight @ design)
    first = covariance @ (model.prior_mean + design.T @ weight @ shifts)
    forward = run_filter(Belief(model.prior_mean, np.eye(19)), steps, NOISE)
    carry = model.transition(times[-1])
    np.testing.assert_allclose(forward.filtered[-1].mean, carry @ first, atol=1e-7)
    np.testing.assert_allclose(forward.filtered[-1].covariance, carry @ covariance @ carry.T, atol=1e-9)
    np.testing.assert_allclose(smooth(steps, forward)[0].mean, first, atol=1e-6)


def test_likelihood_is_the_joint_density_of_the_shifts(problem):
    model, steps, design, shifts, _ = problem
    joint = stats.multivariate_normal(design @ model.prior_mean, design @ design.T + np.kron(np.eye(30), NOISE))
    forward = run_filter(Belief(model.prior_mean, np.eye(19)), steps, NOISE)
    assert forward.log_likelihood == pytest.approx(joint.logpdf(shifts), abs=1e-4)


def test_drift_is_a_polynomial_in_time_and_rotation_turns_the_tilt():
    model = StateModel(Config(), 0.0, None)
    state = np.zeros(19)
    state[14:] = [50, 1, 2, 3, 4]  # rotation; velocity and acceleration in x, then in y
    shift = model.observation(0.01 + 0.02j) @ model.transition(2.0) @ (state / model.scale)
    np.testing.assert_allclose(shift, [2 + 4 - 50 * 0.02, 6 + 8 + 50 * 0.01])


def test_process_noise_does_not_depend_on_how_time_is_cut():
    model = StateModel(Config(), 0.0, ProcessNoise())
    a = model.transition(0.7)
    np.testing.assert_allclose(a @ model.process_noise(0.3) @ a.T + model.process_noise(0.7), model.process_noise(1.0))
