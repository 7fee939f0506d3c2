import numpy as np
import pytest

from agent.config import Config, Model, Noise, Pattern
from agent.paper.design import bound
from agent.paper.design.baselines import random_points
from agent.paper.design.problem import Problem
from agent.paper.design.sequence import whole_sequence
from tests.agent.paper.design.problems import WALKS, config


def test_the_bound_meets_an_optimum_known_in_closed_form():
    # Tilts spread evenly round the rim decouple defocus from all else, and nothing gives more than N·t²/σ².
    pattern = Pattern(frames=8, ramp_frames=0, max_tilt_mrad=5)
    settings = Config(Model(order=2, drift_order=0), pattern, noise=Noise(shift_nm=0.02), weights={"defocus": 1})
    optimum = 1 / (1 + 8 * (5e-3 * settings.prior.c20_nm / 0.02) ** 2)
    assert 0.997 * optimum < bound.relax(Problem.of(settings)).lower_bound <= optimum


@pytest.mark.parametrize("process_noise", [None, WALKS])
def test_the_bound_holds_however_roughly_the_relaxation_is_solved(process_noise, monkeypatch):
    problem = Problem.of(config(order=3, frames=16, ramp_frames=2, process_noise=process_noise))
    relaxation = bound.relax(problem)
    monkeypatch.setattr("agent.paper.design.sequence.MAX_RESTARTS", 2)
    reached = problem.cost(whole_sequence(problem, relaxation, np.random.default_rng(0)))
    assert relaxation.lower_bound <= reached
    monkeypatch.setattr(bound, "RINGS", 1)
    monkeypatch.setattr(bound, "ANGLES_PER_ORDER", 1)
    for iterations in (1, 5, 100):
        monkeypatch.setattr(bound, "ITERATIONS", iterations)
        assert 0 < bound.relax(problem).lower_bound <= reached


def test_a_maximum_between_the_grid_points_is_never_understated():
    centres = random_points(np.random.default_rng(0), 30)[:, None]
    peaked = (4 - np.abs(bound.torus_nodes(6) - centres) ** 2) ** 3  # 64 at its centre, and nowhere negative
    maxima = bound.disc_maxima(peaked, 6)
    assert np.all((maxima >= 64) & (maxima < 64 * 1.001))
