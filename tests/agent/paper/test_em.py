from dataclasses import replace

import numpy as np
import pytest

from agent.config import Config, ProcessNoise
from agent.paper import em
from agent.paper.kalman import Belief, Step, Transition
from agent.paper.model import StateModel
from protocols import NoEstimate

MODEL = StateModel(Config(), 2.7e6, ProcessNoise())
PRIOR = Belief(MODEL.prior_mean, np.eye(MODEL.size))
TRANSITION = Transition(MODEL.transition(0.1), np.zeros(MODEL.size), MODEL.process_noise(0.1))
TRUE = np.array([[9e-4, 4.8e-4], [4.8e-4, 4e-4]])
GUESS = 1e-4 * np.eye(2)


def simulate(rng, frames=60, noise=TRUE, tracking_nm=0.0, flagged=0.0):
    variances, axes = np.linalg.eigh(TRANSITION.noise)
    state, steps = PRIOR.mean + rng.normal(size=MODEL.size), []
    for _ in range(frames):
        state = TRANSITION.matrix @ state + axes @ (np.sqrt(variances.clip(0)) * rng.normal(size=MODEL.size))
        rows, sigma = MODEL.observation(complex(*rng.uniform(-7e-3, 7e-3, 2))), tracking_nm * rng.uniform(0.5, 1.5)
        shift = rows @ state + rng.multivariate_normal([0, 0], noise) + sigma * rng.normal(size=2)
        steps.append(Step(TRANSITION, rows, None if rng.random() < flagged else shift, sigma**2 * np.eye(2)))
    return em.ShiftSeries(PRIOR, steps)


@pytest.mark.parametrize(("tracking_nm", "flagged"), [(0.0, 0.0), (0.015, 0.1)])
def test_ten_runs_give_a_known_correlated_covariance_within_15_percent(tracking_nm, flagged):
    rng = np.random.default_rng(0)
    fit = em.learn_noise([simulate(rng, tracking_nm=tracking_nm, flagged=flagged) for _ in range(10)], GUESS)
    assert fit.converged
    np.testing.assert_allclose(fit.covariance, TRUE, rtol=0.15)


@pytest.mark.parametrize("tracking_nm", [0.0, 0.05])
@pytest.mark.parametrize("start", [1e-7, 10.0])
def test_the_likelihood_never_falls(tracking_nm, start):
    rng = np.random.default_rng(1)
    runs = [simulate(rng, 30, tracking_nm=tracking_nm, flagged=0.2) for _ in range(2)]
    likelihoods = em.fit_noise(runs, start * np.eye(2)).log_likelihoods
    assert np.diff(likelihoods).min() > -1e-6
    assert likelihoods[-1] > likelihoods[0]


def test_with_a_known_state_the_answer_is_the_residuals_covariance_less_the_trackers():
    shifts, known = np.random.default_rng(2).multivariate_normal([0, 0], TRUE + GUESS, 200), np.zeros((2, 1))
    still = Transition(np.eye(1), np.zeros(1), np.zeros((1, 1)))
    run = em.ShiftSeries(Belief(np.zeros(1), np.eye(1)), [Step(still, known, shift, GUESS) for shift in shifts])
    fit = em.learn_noise([run], GUESS)
    np.testing.assert_allclose(fit.covariance, shifts.T @ shifts / 200 - GUESS, rtol=1e-3)
    assert fit.freedom == pytest.approx(400)


def test_shifts_without_noise_give_a_tiny_covariance_that_a_filter_can_still_use():
    fit = em.fit_noise([simulate(np.random.default_rng(3), 30, noise=np.zeros((2, 2)))], GUESS)
    assert np.linalg.eigvalsh(fit.covariance).min() > 0
    assert fit.covariance.max() < 1e-5


def test_frames_that_the_aberrations_explain_entirely_give_no_estimate():
    run = simulate(np.random.default_rng(4), 10)
    with pytest.raises(NoEstimate, match="too few"):
        em.learn_noise([run], GUESS)
    with pytest.raises(NoEstimate, match="no frame"):
        em.learn_noise([em.ShiftSeries(PRIOR, [replace(step, shift=None) for step in run.steps])], GUESS)
