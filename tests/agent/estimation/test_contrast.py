"""Contrast and shifts together, on series that shifts alone cannot solve."""

import re

import numpy as np
import pytest

from sim import Drift, Lens, Sample
from tests.agent.estimation.series import expose

RESTLESS = {"drift": Drift(stage_nm_s=0.3, stage_wander_nm_s=0.1, vibration_nm=0.1), "frame_period_s": 4.0}
LAB = {"specimen": "film", "c20_nm": -1000, "count": 14, "ramp": 4, **RESTLESS}
CAMERA = {"shape": (384, 384), "pixel_size_nm": 0.18}


@pytest.fixture(scope="module")
def series():
    return expose(**LAB, camera=CAMERA)


@pytest.fixture(scope="module")
def result(series):
    return series.estimate()


def test_on_a_restless_stage_contrast_measures_the_coma_that_shifts_cannot(series, result):
    series.assert_honest(result)
    assert result.aberrations["c31"].sigma < 80 < 500 < series.estimate(method="shift").aberrations["c31"].sigma
    assert result.contrast_share["c31"] > 0.95


def test_the_result_is_unchanged_when_frames_are_moved_at_random(series, result):
    moves = np.random.default_rng(0).integers(-3, 4, (len(series.frames), 2))
    moved = series.estimate([np.roll(frame, by, (0, 1)) for frame, by in zip(series.frames, moves, strict=True)])
    for name in ("c22", "c31"):
        found, before = moved.aberrations[name], result.aberrations[name]
        assert abs(found.value - before.value) < abs(before.sigmas)
        assert found.sigma < 2 * before.sigma


def test_a_wrong_pixel_size_is_measured_and_named(series):
    found = series.estimate(pixel_size_nm=1.04 * CAMERA["pixel_size_nm"])
    series.assert_honest(found)
    assert found.aberrations["c20"].sigma < 8
    (said,) = (each for each in found.instrument if each.startswith("the pixel size appears"))
    assert float(said.split()[4]) == pytest.approx(4, abs=0.7) and said.endswith("too large")


@pytest.mark.parametrize(
    ("trouble", "said"),
    [
        ({"sample": Sample(tilt_deg=40, tilt_azimuth_deg=25)}, r"tilted by about (39|40|41)°"),
        ({"lens": Lens(aperture_mrad=10)}, "aperture of about 10 mrad"),
        ({"camera": CAMERA | {"anisotropy": 0.02}}, r"differs by (1\.9|2\.[01]) %"),  # one sigma is 0.17 %
    ],
    ids=["tilted stage", "aperture", "anisotropy"],
)
def test_what_the_user_did_not_state_is_learned(trouble, said):
    series = expose(**LAB | {"camera": CAMERA, "max_tilt": 8e-3} | trouble)
    found = series.estimate()
    series.assert_honest(found)
    assert any(re.search(said, each) for each in found.instrument), found.instrument
