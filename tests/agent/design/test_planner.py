import numpy as np
import pytest

from agent.config import Config, Pattern, ProcessNoise
from agent.design.planner import Planner
from agent.estimation.model import StateModel

CONFIG = Config(pattern=Pattern(max_tilt_mrad=10, ramp_frames=15))  # long enough for the choice, not the ramp, to count
TOLERANCE = CONFIG.tolerance.by_name()
MODEL = StateModel(CONFIG, 2.7e6, ProcessNoise())
NOISE = 1e-4 * np.eye(2)
STEP, WALK = MODEL.transition(0.1), MODEL.process_noise(0.1)


def measured(covariance, tilt):
    rows = MODEL.observation(tilt)
    return np.linalg.inv(np.linalg.inv(STEP @ covariance @ STEP.T + WALK) + rows.T @ np.linalg.inv(NOISE) @ rows)


def frames_to_a_quarter_of_tolerance(choose, lag=0):
    covariance, pending = np.eye(MODEL.size), []
    for frame in range(150):
        pending.append(choose(covariance, CONFIG.pattern.limit(frame), tuple(pending)))
        assert abs(pending[-1]) <= CONFIG.pattern.limit(frame)
        if len(pending) > lag:
            covariance = measured(covariance, pending.pop(0))
        sigma = np.sqrt(np.diag(covariance)) * MODEL.scale
        if all(sigma[MODEL.slots[name]].max() < size / 4 for name, size in TOLERANCE.items()):
            break
    return frame + 1 - lag


@pytest.mark.parametrize("lag", [0, 3])
def test_planned_tilts_need_far_fewer_frames_than_random_ones_even_with_frames_under_way(lag):
    planner, rng = Planner(MODEL, TOLERANCE), np.random.default_rng(0)
    planned = frames_to_a_quarter_of_tolerance(lambda p, limit, sent: planner.next_tilt(p, NOISE, limit, sent), lag)
    random = frames_to_a_quarter_of_tolerance(
        lambda p, limit, sent: limit * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
    )
    assert planned < 0.7 * random


def test_a_tilt_that_the_tracker_could_not_follow_is_avoided():
    planner, covariance = Planner(MODEL, TOLERANCE), measured(np.eye(MODEL.size), 0)

    def shift_sigma(**bound):
        rows = MODEL.observation(planner.next_tilt(covariance, NOISE, 0.01, **bound))
        return np.sqrt(np.linalg.eigvalsh(rows @ (STEP @ covariance @ STEP.T + WALK) @ rows.T)[-1])

    assert shift_sigma(max_shift_sigma_nm=5) <= 5 < shift_sigma()


def test_when_no_tilt_is_predictable_enough_the_choice_stays_small():
    covariance = measured(np.eye(MODEL.size), 0)
    assert 0 < abs(Planner(MODEL, TOLERANCE).next_tilt(covariance, NOISE, 0.01, max_shift_sigma_nm=1e-6)) < 1e-3


def test_the_tilts_grow_as_their_shifts_become_predictable():
    planner, covariance, tilts = Planner(MODEL, TOLERANCE), measured(np.eye(MODEL.size), 0), []
    for _ in range(6):
        tilts.append(planner.next_tilt(covariance, NOISE, 0.018, max_shift_sigma_nm=1.6))
        covariance = measured(covariance, tilts[-1])
    assert max(map(abs, tilts)) > 5e-3
