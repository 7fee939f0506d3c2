"""The smoother on exact numbers, with no images."""

from dataclasses import replace

import numpy as np
import pytest

from agent.config import Config
from agent.estimation.carry import prior_from
from agent.estimation.changes import Kind
from agent.estimation.dynamics import ColumnModel
from agent.estimation.observation import Setup
from agent.estimation.regression import Posterior, Regression, Tail, learn
from agent.estimation.smoother import Fit
from agent.estimation.window import Factor, Step, Window
from protocols import Optics
from protocols.aberrations import effective
from tracker.contrast.comparison import Equations
from tracker.contrast.phase import TERMS

MODEL = ColumnModel(Config(), Setup(300, 0.2, 2.7e6))
LENS = {"c20": -800, "c22": 50 - 20j, "c31": 3000j, "c40": 2.65e6}
TRACKED_NM = 0.004


def shifts_of(count, vibration_nm=0.01, seed=0):
    k = np.arange(count)
    tilts = 0.012 * np.where(k % 3, 1, 0.5) * (k > 0) * np.exp(2.4j * k)
    noise = vibration_nm * np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]
    return tilts, np.array([effective(LENS, each)["c11"] for each in tilts]) + (0.05 + 0.02j) * k + noise


def fit_of(tilts, shifts):
    prior, steps = prior_from(MODEL, None, 0), [Step(k, 0.1 * k, Optics(complex(t))) for k, t in enumerate(tilts)]
    rows = np.stack([-np.eye(2, TERMS), np.eye(2, TERMS)], axis=1) / TRACKED_NM
    moved = np.diff(shifts)[:, None].view(float) / TRACKED_NM
    factors = [Factor((k, k + 1), Equations(rows, each)) for k, each in enumerate(moved)]
    window = Window(MODEL, prior, Optics(), tuple(steps))
    return Fit(window, np.tile(prior.mean, (len(steps), 1)), factors).next().next()


def off_by_sigmas(fit, name):
    at = MODEL.states.slots[name]
    return abs(complex(*fit.latest.mean[at]) - LENS[name]) / fit.latest.sigma[at].max()


def test_a_regression_gives_the_textbook_posterior():
    rng = np.random.default_rng(1)
    columns, data = rng.normal(size=(9, 4)), rng.normal(size=9)
    found = Posterior(Regression(data, columns, {"all": slice(0, 4)}, {"all": Tail(1.0)}), {"all": np.log(3)})
    covariance = np.linalg.inv(columns.T @ columns + np.eye(4) / 3)
    assert found.root @ found.root.T == pytest.approx(covariance)
    assert found.mean == pytest.approx(covariance @ columns.T @ data)


@pytest.mark.parametrize("sigma", [0.3, 40])
def test_the_size_of_a_noise_is_learned(sigma):
    data, tails = 100 * sigma * np.random.default_rng(2).normal(size=150), {"noise": Tail(3.0, lowest=-10)}
    found = learn(Posterior(Regression(data, 100 * np.eye(150), {"noise": slice(0, 150)}, tails), {}))
    assert np.exp(found.levels["noise"] / 2) == pytest.approx(sigma, rel=0.2)


def test_the_derivatives_of_the_terms_are_those_of_their_values():
    states, rng = MODEL.states, np.random.default_rng(3)
    scale = np.where(states.sigma > 0, states.sigma, 1e-3)
    scale[states.index(["shift_tilt"])] = 1e-7
    state = states.mean + 0.3 * scale * rng.normal(size=states.size)
    settings = np.array([[0.008 - 0.004j, 300, 40j, 2e-4, 500, 3000j]])
    jacobian = MODEL.forward.terms(state[None], settings).jacobian[0]
    for direction in 1e-4 * scale * rng.normal(size=(5, states.size)):
        ahead, behind = (MODEL.forward.terms((state + sign * direction)[None], settings).value[0] for sign in (1, -1))
        assert (ahead - behind) / 2 == pytest.approx(jacobian @ direction, rel=0.01, abs=1e-7)


def test_shifts_give_the_lens_and_no_change():
    fit = fit_of(*shifts_of(16)).with_changes()
    assert all(off_by_sigmas(fit, name) < 3.5 for name in LENS)
    assert fit.latest.sigma[MODEL.states.slots["c20"]] < 3 and not fit.changes


def test_frames_that_leave_the_window_leave_their_information():
    whole = fit_of(*shifts_of(16))
    later = replace(whole.from_place(6), factors=whole.factors[6:])
    at = MODEL.states.index(["c20", "c22", "c31"])
    assert np.all(later.latest.sigma[at] == pytest.approx(whole.latest.sigma[at], rel=0.25))
    assert np.all(np.abs(later.latest.mean - whole.latest.mean)[at] < whole.latest.sigma[at])


@pytest.mark.parametrize(("kind", "frames"), [(Kind.OUTLIER, slice(11, 12)), (Kind.STAGE_JUMP, slice(11, None))])
def test_a_frame_out_of_place_is_told_from_a_stage_that_jumped(kind, frames):
    tilts, shifts = shifts_of(16)
    shifts[frames] += 4 - 3j
    fit = fit_of(tilts, shifts).with_changes().next()
    assert [(each.kind, each.frame) for each in fit.changes] == [(kind, 11)]
    assert off_by_sigmas(fit, "c20") < 3.5
