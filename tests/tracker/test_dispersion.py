import numpy as np
import pytest

import tracker
from tests.agent.zemlin.micrographs import expose, microscope
from tests.tracker.scenes import lattice, texture, views

DRIFT = [(2.3 - 1.1j) * k for k in range(8)]


def warnings(frames):
    said = []
    assert sum(not shift.flagged for shift in tracker.track(frames, warn=said.append)) > 2
    return said


@pytest.mark.parametrize("direction", [1, np.exp(2j)])
def test_a_beam_tilt_series_gets_a_warning(direction):
    frames = expose(microscope(shape=(256, 256)), [0.0007 * k * direction for k in range(8)])
    (warning,) = warnings(frames)
    assert "tiltloop estimate" in warning


@pytest.mark.parametrize("dose", [3, 100, 30_000])
def test_frames_that_only_drift_get_none(dose):
    assert not warnings(views(texture(), DRIFT, dose=dose))


def test_a_cameras_pattern_a_lattice_and_an_untilted_film_get_none():
    gain = 1 + 0.1 * np.random.default_rng(0).normal(size=(192, 192))
    assert not warnings(views(texture(), DRIFT, dose=1000, gain=gain))
    assert not warnings(views(lattice(defects=0.5), DRIFT))
    assert not warnings(expose(microscope(shape=(256, 256)), [0j] * 6))
