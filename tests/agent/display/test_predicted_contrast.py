import numpy as np
import pytest

from agent.display.contrast import MID_GREY, split_spectrum
from agent.display.pictures import power_spectrum
from agent.events import Prediction
from tests.agent.estimation.series import expose

NOISE = np.random.default_rng(0).normal(size=(256, 256))


def likeness(picture):
    """Of the predicted half and the measured one, which a power spectrum's symmetry makes equal."""
    half = len(picture) // 2
    return np.corrcoef(picture[:, :half].ravel(), picture[::-1, ::-1][:, :half].ravel())[0, 1]


def test_predicted_rings_are_dark_at_the_zeros_of_the_transfer():
    picture = split_spectrum(Prediction(0, NOISE, {"c20": (-500.0, 0.0)}, 300.0, 0.2), 0.5)
    row = picture[128, 128::-1]
    dark = [k for k in range(2, 110) if row[k - 1] > row[k] < row[k + 1]]
    assert dark == pytest.approx(256 * 0.2 * np.sqrt(np.arange(1, 5) / (1.9687e-3 * 500)), abs=0.5)  # λ·Δf·g² = n
    assert np.array_equal(picture[:, 128:], power_spectrum(NOISE, 0.5)[:, 128:])


def test_rings_too_fine_for_the_picture_fade():
    picture = split_spectrum(Prediction(0, NOISE, {"c20": (-20_000.0, 0.0)}, 300.0, 0.2), 0.5)
    assert picture[:, :64] == pytest.approx(MID_GREY, abs=0.01)


@pytest.mark.parametrize("shape", [(1, 1), (2, 300), (3, 3)])
def test_a_tiny_frame_still_has_a_picture(shape):
    assert np.isfinite(split_spectrum(Prediction(0, np.ones(shape), {"c20": (-500.0, 0.0)}, 300.0, 0.2), 0.5)).all()


def test_a_result_predicts_the_rings_of_each_tilted_frame_even_with_a_wrong_pixel_size():
    series = expose(specimen="film", c20_nm=-1000, count=8, ramp=4, camera={"shape": (256, 256), "pixel_size_nm": 0.18})
    result = series.estimate(pixel_size_nm=1.04 * 0.18)
    camera = result.voltage_kv, result.pixel_size_nm
    for frame in result.frames[-3:]:
        own, untilted = (
            likeness(split_spectrum(Prediction(0, series.frames[frame.index], each.ctf_nm, *camera), 0.35))
            for each in (frame, result.frames[0])
        )
        assert own > 0.4 > 0.2 > untilted
