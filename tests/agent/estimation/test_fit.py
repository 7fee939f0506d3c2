"""The model's derivatives, the fit of a whole window against the Kalman filter, and faults in made-up shifts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from agent.config import Config
from agent.estimation.batch import InitialState, InstrumentModel, ShiftSample
from agent.estimation.exact_prior import EXACT_SHARE, allowing_exact
from agent.estimation.faults import FaultKind
from agent.estimation.fit import WindowFit
from agent.estimation.forward import Forward
from agent.estimation.kalman import Belief, run_filter
from agent.estimation.observation import Setup
from agent.estimation.states import States
from agent.estimation.steps import kalman_steps
from agent.estimation.windowed_filter import WindowedFilter
from protocols import Optics
from protocols.aberrations import effective, from_vector, wavefront

COMBINED = States(Config(), Setup(300, 0.2, 2.7e6, method="combined"))
SETTINGS = np.array([[8e-3 - 3e-3j, -300, 50 + 20j, 4e-4j, 900j], [-5e-3j, 0, 0, 0, 0]])
LENS = {"c20": -900, "c22": 80 - 30j, "c31": 2000j, "c40": 2.7e6}


def some_state():
    state = COMBINED.mean + COMBINED.sigma * np.random.default_rng(0).normal(size=COMBINED.size)
    return state[None]


def test_the_derivatives_are_those_of_finite_differences():
    forward, state = Forward(COMBINED), some_state()
    state[0, COMBINED.slots["anisotropy"]] = 0  # its generators do not commute, which the derivatives neglect
    found, steps = forward.in_contrast(state, SETTINGS), 1e-4 * np.where(COMBINED.sigma > 0, COMBINED.sigma, 1e-3)
    for k, step in enumerate(np.diag(steps)):
        above, below = (forward.in_contrast(state + by, SETTINGS).value[:, :14] for by in (step, -step))
        assert found.jacobian[:, :14, k] * steps[k] == pytest.approx((above - below) / 2, rel=1e-4, abs=1e-7), k


def test_a_pixel_that_is_declared_too_large_scales_each_order_by_its_power():
    state, angles = COMBINED.mean.copy(), np.array([4e-3 + 1e-3j, -2e-3j])
    for name, value in LENS.items():
        where = COMBINED.slots[name]
        state[where] = [complex(value).real, complex(value).imag][: where.stop - where.start]
    state[COMBINED.slots["pixel_size"]] = np.log(1.04)
    seen = from_vector(Forward(COMBINED).apparent(state[None], SETTINGS[1:]).value[0], 6)
    assert wavefront(seen, angles) == pytest.approx(wavefront(effective(LENS, -5e-3j), 1.04 * angles))


def filtered(count=30, vibration_nm=0.01, spoil=lambda k, shift: shift, gain=1.0):
    """Shifts from the aberrations' own equation, with a move of the focus half way."""
    rng, kalman = (
        np.random.default_rng(2),
        WindowedFilter(InstrumentModel(Config(), Setup(300, 0.2, 2.7e6)), InitialState(), {}),
    )
    for k in range(count):
        tilt, focus = 12e-3 * min(1, k / 4) * (0.5 if k % 3 == 2 else 1) * np.exp(2.4j * k), 300.0 * (k >= count // 2)
        shift = effective(LENS | {"c20": -900 + gain * focus}, tilt)["c11"] + (0.2 - 0.1j) * 0.1 * k
        shift = spoil(k, shift + vibration_nm * complex(*rng.normal(size=2)))
        forecast = kalman.forecast(ShiftSample(0.1 * k, Optics(complex(tilt), defocus=focus)))
        kalman.offer(forecast, np.array([shift.real, shift.imag]), 1e-5 * np.eye(2))
    kalman.refit()
    return kalman


def test_the_fit_ends_where_the_kalman_filter_does():
    kalman = filtered()
    fit = WindowFit(kalman.fit.batch, kalman.fit.offsets, [], {"tracking_bias": -40.0}, learning=False)
    prior, steps, unit = kalman_steps(fit)
    last, lens = run_filter(prior, steps, kalman.instrument.vibration).filtered[-1], slice(2, 14)
    sigma = fit.last.sigma[lens]
    assert (fit.last.mean - fit.batch.prior_trajectory[-1])[lens] / sigma == pytest.approx(
        (last.mean * unit)[lens] / sigma, abs=1e-3
    )
    assert sigma[1:] == pytest.approx((last.sigma * unit)[lens][1:], rel=1e-3)
    assert 1 < sigma[0] / (last.sigma * unit)[lens][0] < 1.2, "only the fit allows for a fault of the focus knob"


@pytest.mark.parametrize("vibration_nm", [0.01, 0.15])
def test_the_stages_vibration_is_learned_and_no_frame_is_blamed_for_it(vibration_nm):
    kalman = filtered(50, vibration_nm)
    assert (np.trace(kalman.noise) / 2) ** 0.5 == pytest.approx(vibration_nm, rel=0.3)
    assert kalman.faults == []


@pytest.mark.parametrize(
    ("spoil", "faults"),
    [
        (lambda k, shift: shift + (k == 9) * 0.5, [(FaultKind.OUTLIER, 9)]),
        (lambda k, shift: shift + (k in (1, 2, 3)) * (3 - 2j) * 1j**k, [(FaultKind.OUTLIER, k) for k in (1, 2, 3)]),
        (lambda k, shift: shift + (k >= 22) * (2 + 1j), [(FaultKind.STAGE_JUMP, 22)]),
    ],
)
def test_faults_are_found_where_they_are(spoil, faults):
    found = sorted(filtered(spoil=spoil).faults, key=lambda each: each.frame)
    assert [(each.kind, each.frame) for each in found] == faults


@pytest.mark.parametrize("gain", [1.0, 0.8, 0.0, -1.0])
def test_a_knobs_gain_is_measured_by_its_effect(gain):
    kalman = filtered(gain=gain)
    assert 1 + kalman.belief.mean[kalman.instrument.states.slots["defocus_gain"]] == pytest.approx(gain, abs=0.02)


@pytest.mark.parametrize(("found", "sigma", "narrowed"), [(0, 0.002, True), (0.03, 0.002, False), (0, 0.02, False)])
def test_the_pixel_size_counts_as_exact_only_if_the_frames_have_shown_it_to_be(found, sigma, narrowed):
    at, belief = COMBINED.slots["pixel_size"].start, Belief(COMBINED.mean.copy(), COMBINED.covariance())
    belief.mean[at], belief.covariance[at, at] = found, sigma**2
    anisotropy = COMBINED.slots["anisotropy"]
    belief.covariance[anisotropy, anisotropy] = np.eye(2) * min(sigma / 2, 0.007) ** 2
    after = allowing_exact(belief, COMBINED)
    assert (after.sigma[at] < 0.5 * sigma, after.mean[at]) == (narrowed, pytest.approx(found))
    by_shifts = States(Config(), replace(Setup(300, 0.2, 2.7e6), method="shift"))
    assert allowing_exact(belief, by_shifts) is belief


def test_the_mixture_of_exact_and_usual_columns_has_the_moments_of_its_parts():
    """Each kind of column is solved on its own here, from its prior and a made-up measurement."""
    rng, groups = np.random.default_rng(3), COMBINED.may_be_exact
    at = np.concatenate([each.places for each in groups])
    rows = rng.normal(size=(5, len(at))) / COMBINED.sigma[at] * 4
    data = rows @ (COMBINED.sigma[at] * rng.normal(size=len(at)) * (np.arange(len(at)) % 2))

    def solved(sigmas):
        spread = rows * sigmas**2 @ rows.T + np.eye(len(rows))
        gain = sigmas[:, None] ** 2 * rows.T @ np.linalg.inv(spread)
        return gain @ data, np.diag(sigmas**2) - gain @ rows * sigmas**2, multivariate_normal(cov=spread).pdf(data)

    means, squares, weights = [], [], []
    for exact in (False, True):
        sigmas = [[each.exact if exact else each.usual] * len(each.places) for each in groups]
        mean, covariance, evidence = solved(np.concatenate(sigmas))
        means.append(mean)
        squares.append(covariance + np.outer(mean, mean))
        weights.append(evidence * (EXACT_SHARE if exact else 1 - EXACT_SHARE))
    mean, square = (np.average(each, axis=0, weights=weights) for each in (means, squares))

    belief = Belief(COMBINED.mean.copy(), COMBINED.covariance())
    belief.mean[at], belief.covariance[np.ix_(at, at)], _ = solved(COMBINED.sigma[at])
    after = allowing_exact(belief, COMBINED)
    assert after.mean[at] == pytest.approx(mean, rel=1e-6)
    assert after.sigma[at] == pytest.approx(np.sqrt(square.diagonal() - mean**2), rel=1e-6)
