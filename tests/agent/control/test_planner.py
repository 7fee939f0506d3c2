import numpy as np
import pytest

from agent.config import Config
from agent.control.planner import Planner
from agent.estimation.batch import InitialState, InstrumentModel, ShiftSample
from agent.estimation.observation import Setup
from agent.estimation.windowed_filter import WindowedFilter
from protocols import Optics

TOLERANCE, NOISE, LIMIT = Config().tolerance.by_name(), 1e-4 * np.eye(2), 0.012


class Run:
    """Every shift is as predicted, so only the covariance changes."""

    def __init__(self):
        self.kalman = WindowedFilter(InstrumentModel(Config(), Setup(300, 0.2, 2.7e6)), InitialState(), {})
        self.measure(0j)

    def forecast(self, tilt):
        return self.kalman.forecast(ShiftSample(0.1 * len(self.kalman), Optics(complex(tilt))))

    def measure(self, tilt):
        forecast = self.forecast(tilt)
        self.kalman.offer(forecast, forecast.apparent.value[0, :2], 0 * NOISE)

    def planner(self):
        return Planner(self.kalman, TOLERANCE, Optics(), 0.1, NOISE)

    def cost(self):
        slots, sigma = self.kalman.instrument.states.slots, self.kalman.belief.sigma
        return sum(np.square(sigma[slots[name]] / nm).sum() for name, nm in TOLERANCE.items())


@pytest.mark.parametrize("lag", [0, 3])
def test_planned_tilts_leave_far_less_variance_than_random_ones_even_with_frames_under_way(lag):
    planned, random, pending, rng = Run(), Run(), [], np.random.default_rng(0)
    while len(planned.kalman) < 25:
        pending.append(planned.planner().next_tilt(LIMIT, pending))
        assert abs(pending[-1]) <= LIMIT
        if len(pending) > lag:
            planned.measure(pending.pop(0))
            random.measure(LIMIT * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random()))
    assert planned.cost() < 0.7 * random.cost()


def test_a_tilt_that_the_tracker_could_not_follow_is_avoided():
    run = Run()

    def shift_sigma(**bound):
        forecast = run.forecast(run.planner().next_tilt(LIMIT, **bound))
        rows = forecast.apparent.jacobian[0, :2]
        return np.sqrt(np.linalg.eigvalsh(rows @ forecast.belief.covariance @ rows.T)[-1])

    assert shift_sigma(max_shift_sigma_nm=6) <= 6 < shift_sigma()


def test_when_no_tilt_is_predictable_enough_the_choice_stays_small():
    assert 0 < abs(Run().planner().next_tilt(LIMIT, max_shift_sigma_nm=1e-6)) < 0.15 * LIMIT


def test_the_sigmas_that_it_foresees_are_those_that_the_frames_then_reach():
    run = Run()
    for _ in range(10):
        run.measure(run.planner().next_tilt(LIMIT))
    foreseen = run.planner().sigmas_after(30, 0, LIMIT)
    for _ in range(30):
        run.measure(run.planner().next_tilt(LIMIT))
    slots, sigma = run.kalman.instrument.states.slots, run.kalman.belief.sigma
    assert foreseen == pytest.approx({name: sigma[slots[name]].max() for name in TOLERANCE}, rel=0.25)
