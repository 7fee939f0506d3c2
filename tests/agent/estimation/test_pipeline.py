from dataclasses import replace

import numpy as np
import pytest

from agent.config import Config
from agent.estimation.conclusion import conclude
from agent.estimation.observation import Observation, Setup
from agent.estimation.pipeline import Pipeline
from agent.estimation.validity import check_validity
from protocols import Optics
from tests.agent.estimation.series import expose
from tracker.schedule import WINDOW


def feed(series, **setup):
    pipeline = Pipeline(Config(), Setup(300, 0.2, 2.7e6, **setup))
    for time_s, tilt, pixels in zip(series.times_s, series.tilts, series.frames, strict=True):
        pipeline.add(Observation(time_s, Optics(complex(tilt)), pixels))
        pipeline.refit_if_due()
        yield pipeline


@pytest.mark.parametrize("ramp", [1, 3, 6])
def test_an_estimate_is_trusted_soon_after_there_are_more_numbers_than_states(ramp):
    series = expose(count=14, max_tilt=14e-3, ramp=ramp, camera={"shape": (320, 320)})
    trusted = [pipeline.review() or check_validity(pipeline) is None for pipeline in feed(series)]
    assert not any(trusted[:6])
    assert trusted[-1]


def test_a_series_longer_than_the_window_is_still_right_and_keeps_no_more_frames():
    series = expose(count=2 * WINDOW, camera={"shape": (160, 160)})
    stored = [(len(pipeline.kalman.samples), pipeline) for pipeline in feed(series)]
    assert max(count for count, _ in stored) < 1.5 * WINDOW
    result = conclude(stored[-1][1])
    series.assert_right(result)
    assert np.array_equal([frame.index for frame in result.frames], range(2 * WINDOW))


@pytest.mark.parametrize("later_scale", [1.0, 1.04])
def test_a_sigma_widens_if_later_frames_move_the_estimate_and_only_then(later_scale):
    """From the 12th frame on, the tilts are slowly overstated, which nothing in the model allows for."""
    series = expose(count=28, max_tilt=14e-3, ramp=3)
    scales = np.interp(np.arange(28), [11, 27], [1, later_scale])
    for pipeline in feed(replace(series, tilts=series.tilts * scales)):
        pipeline.review()
    found, factor = conclude(pipeline).aberrations["c20"], pipeline.revisions.factors["c20"]
    assert (factor > 1.5) if later_scale > 1 else (factor == 1)
    assert abs(found.value - series.truth["c20"]) < 3 * found.sigma


def test_fits_that_used_the_contrast_widen_no_sigma_once_it_is_dropped():
    for pipeline in feed(expose(specimen="film", c20_nm=-1000, count=13, max_tilt=8e-3, ramp=3), method="combined"):
        pipeline.review()
    assert pipeline.kalman.contrast and pipeline.revisions.factors
    pipeline.kalman.drop_contrast()
    pipeline.revisions.note(pipeline.kalman, 0)
    assert not pipeline.revisions.factors
