import numpy as np
import pytest

from agent.config import Noise, ProcessNoise
from agent.paper.design.baselines import lissajous_points, random_points
from agent.paper.design.method import Search, SearchMethod
from agent.paper.design.pattern import design_pattern, evaluate_pattern
from agent.paper.design.problem import Problem
from agent.paper.design.weights import state_weights
from protocols import BadInput
from tests.agent.paper.design.problems import config


@pytest.fixture
def few_restarts(monkeypatch):
    monkeypatch.setattr("agent.paper.design.sequence.MAX_RESTARTS", 1)


@pytest.mark.parametrize(
    "settings",
    [
        config(noise=Noise()),
        config(frames=35, max_tilt_mrad=6),
        config(frames=90, noise=Noise(shift_nm=0.2)),
        config(frames=40, weights={"defocus": 1, "astigmatism": 1, "coma": 1}),
        config(frames=40, order=3, process_noise=ProcessNoise()),
    ],
)
def test_the_default_design_is_within_three_percent_of_the_bound(settings, few_restarts):
    assert 0 <= design_pattern(settings, Search.of())[1].gap < 0.03


def test_optimised_patterns_beat_both_baselines(few_restarts):
    settings = config(frames=25, ramp_frames=5)
    searches = [Search.of(), Search.of(starts=30), Search.of(horizon=3, starts=10)]
    searches += [Search.of(SearchMethod.RANDOM), Search.of(SearchMethod.LISSAJOUS)]
    whole, greedy, receding, *baselines = (design_pattern(settings, search)[1].cost for search in searches)
    assert whole < min(greedy, receding)
    assert max(greedy, receding) < min(baselines)


def test_the_greedy_tilt_is_as_good_as_the_best_of_a_fine_grid():
    settings = config(frames=14, ramp_frames=3)
    problem, (tilts, account) = Problem.of(settings), design_pattern(settings, Search.of(starts=50))
    belief = problem.prior
    for frame, tilt in enumerate(tilts[:-1]):
        belief = problem.advance(belief, frame, tilt)
    grid = 0.01 * np.outer(np.linspace(0, 1, 21), np.exp(2j * np.pi * np.arange(60) / 60)).ravel()
    assert account.cost <= min(problem.advance(belief, 13, t).covariance.diagonal() @ problem.weights for t in grid)


@pytest.mark.parametrize("method", SearchMethod)
def test_every_method_keeps_the_limits_and_repeats_with_its_seed(method, few_restarts):
    settings = config(order=3, frames=9, first_tilt_mrad=0.7, ramp_frames=7, max_tilt_mrad=3.3)
    search = Search.of(horizon=2, starts=8, seed=5) if method == SearchMethod.HORIZON else Search.of(method, seed=5)
    tilts, _ = design_pattern(settings, search)
    share = np.abs(tilts) / np.interp(np.arange(9), [0, 7], [0.7e-3, 3.3e-3])
    assert 0.8 < share.max() <= 1
    assert np.array_equal(tilts, design_pattern(settings, search)[0])


def test_a_weighted_aberration_is_measured_better(few_restarts):
    equal, weighted = (
        design_pattern(config(frames=30, weights=weights), Search.of())[1].predicted_sigmas["c20_nm"][0]
        for weights in (None, {"defocus": 1})
    )
    assert weighted < 0.8 * equal


def test_a_table_beyond_the_limits_is_warned_of_and_the_bound_still_holds():
    tilts, _ = design_pattern(config(frames=20, ramp_frames=0, max_tilt_mrad=20), Search.of(starts=10))
    account = evaluate_pattern(config(), tilts, None)
    assert "first at frame 0" in account.warnings[0]
    assert account.frames == 20
    assert account.gap > 0


def test_the_baselines_are_the_papers():
    curve = lissajous_points(60)
    assert [np.argmax(np.abs(np.fft.rfft(part))) for part in (curve.real, curve.imag)] == [3, 2]
    assert np.mean(np.abs(random_points(np.random.default_rng(0), 4000)) < 0.5) == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "cause"), [(config(noise=Noise(shift_nm=1e-9)), "orders of magnitude"), (config(frames=2001), "long")]
)
def test_a_problem_that_cannot_be_computed_is_refused(settings, cause):
    with pytest.raises(BadInput, match=cause):
        design_pattern(settings, Search.of(SearchMethod.RANDOM))


NAMES = ["c20", "c22", "c22", "drift"]


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (None, [0.25, 0.25, 0.25, 0.25]),
        ({"defocus": 2, "c22": 1}, [0.5, 0.25, 0.25, 0]),
        ({"astigmatism": 0, "others": 7}, [0.5, 0, 0, 0.5]),
    ],
)
def test_weights_sum_to_one_and_unnamed_states_get_others(table, expected):
    assert state_weights(NAMES, table).tolist() == expected


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"focus": 1}, "weights.focus"),
        ({"coma": 1}, "weights.coma"),
        ({"c20": 1, "defocus": 1}, "same"),
        ({"c20": 0}, "zero"),
    ],
)
def test_bad_weights_are_named(table, cause):
    with pytest.raises(BadInput, match=cause):
        state_weights(NAMES, table)
