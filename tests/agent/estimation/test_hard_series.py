"""Series that are hard, and still have an answer."""

import numpy as np
import pytest
from scipy import ndimage

from sim import Beam, Drift, Fault
from tests.agent.estimation.series import expose


@pytest.mark.parametrize(
    "trouble",
    [
        {"specimen": "crystal"},
        {"c20_nm": -100},
        {"c20_nm": 900},
        {"c20_nm": -5000, "camera": {"pixel_size_nm": 0.5}},
        {"c20_nm": 5000, "camera": {"pixel_size_nm": 0.7}},
        {"camera": {"dose_per_pixel": 3, "shape": (320, 320)}},
        {"camera": {"gain_error": 0.1, "hot_pixel_fraction": 1e-3}},
        {"camera": {"shape": (201, 333)}},
        {"beam": Beam(voltage_kv=80)},
        {"drift": Drift(stage_nm_s=4)},
        {"ramp": 1},
    ],
    ids=str,
)
def test_the_estimate_is_right(trouble):
    series = expose(count=18, **trouble)
    series.assert_honest(series.estimate(method="shift"))
    combined = series.estimate()  # which does not take the pixel size on trust
    series.assert_honest(combined)
    assert not any(frame.flagged for frame in combined.frames)
    assert series.shift_error_px(combined) < 0.1
    assert combined.aberrations["c20"].sigma < 2 + 0.01 * abs(series.truth["c20"])  # a pixel that is known to 0.5 %


@pytest.fixture(scope="module")
def gold():
    series = expose("gold", camera={"shape": (384, 384)})
    return series, series.estimate()


def test_the_defocus_of_gold_is_as_uncertain_as_the_pivot_points(gold):
    series, result = gold
    series.assert_honest(result)
    assert not any(frame.flagged for frame in result.frames)
    assert result.aberrations["c20"].sigma == pytest.approx(20, rel=0.2)  # the 20 nm per rad that the manual states


@pytest.mark.xfail(reason="its grains change with the tilt, which leaves 0.11 pixels")
def test_the_shifts_of_gold_are_right_to_a_tenth_of_a_pixel(gold):
    series, result = gold
    assert series.shift_error_px(result) < 0.1


@pytest.fixture(scope="module")
def series():
    return expose()


def test_cs_is_found_with_no_nominal_value(series):
    result = series.estimate(cs_mm=None)
    series.assert_right(result)
    assert result.aberrations["c40"].re_nm == pytest.approx(series.truth["c40"].real, rel=0.03)


def test_tilts_that_are_turned_by_a_degree_give_a_result_and_a_warning():
    series = expose(c20_nm=500, max_tilt=14e-3, camera={"pixel_size_nm": 0.3})
    result = series.estimate(tilts=series.tilts * np.exp(1j * np.radians(1)))
    series.assert_honest(result)
    assert "turned" in result.warnings[0]


def test_a_wrong_cs_does_not_confirm_itself_where_detail_scatters_further_than_the_beam_tilts():
    camera = {"pixel_size_nm": 0.15, "dose_per_pixel": 3, "shape": (384, 384)}
    series = expose(count=45, max_tilt=6e-3, beam=Beam(voltage_kv=120), camera=camera)
    series.assert_right(series.estimate(cs_mm=None))


def test_illumination_that_moves_with_the_tilt_is_not_followed(series):
    y, x = np.mgrid[-128:128, -128:128]
    beams = [1 / (1 + np.exp((abs(x + 1j * y - 9000 * tilt) - 170) / 12)) for tilt in series.tilts]
    series.assert_right(series.estimate([frame * beam for frame, beam in zip(series.frames, beams, strict=True)]))


def test_nan_pixels_and_changes_of_dose_do_not_matter(series):
    frames = [frame * (1.0 + k % 3) for k, frame in enumerate(series.frames)]
    for frame in frames:
        frame[100:103, 50:90] = np.nan
    series.assert_right(series.estimate(frames))


@pytest.mark.parametrize("spoiled", [[0], [0, 1], [14, 15, 16, 17]])
@pytest.mark.parametrize("instead", [np.zeros_like, np.flip], ids=["blank", "elsewhere"])
def test_spoiled_frames_are_flagged_and_the_tracker_locks_on_again(series, spoiled, instead):
    frames = [instead(frame) if k in spoiled else frame for k, frame in enumerate(series.frames)]
    series.assert_right(series.estimate(frames), flagged=spoiled)


def test_a_frame_that_is_out_of_place_is_ruled_out_by_the_filter(series):
    frames = [np.roll(frame, 2, axis=1) if k == 20 else frame for k, frame in enumerate(series.frames)]
    result = series.estimate(frames)
    series.assert_right(result, flagged=[20])
    assert "rules out" in result.frames[20].reason


def test_a_stage_jump_is_named_and_costs_no_frame():
    series = expose(fault=(Fault("stage_jump", frame=16, by_nm=(6, -4)),))
    result = series.estimate()
    series.assert_right(result)
    assert result.warnings == ["the image jumped at frame 16"]


def test_a_shaky_stage_is_learned():
    series = expose(count=45, drift=Drift(vibration_nm=0.1))
    result = series.estimate()
    series.assert_honest(result)
    assert np.sqrt(np.trace(result.noise_nm2) / 2) == pytest.approx(0.1, rel=0.3)


def test_contrast_that_ignores_the_lens_is_measured_by_its_shifts_or_not_at_all(series):
    rng = np.random.default_rng(0)
    spectrum = np.fft.fft2(ndimage.gaussian_filter(rng.normal(size=(512, 512)), 1.5, mode="wrap"))
    moved = (np.fft.ifft2(ndimage.fourier_shift(spectrum, (z.imag, z.real))).real for z in series.shifts_nm / 0.2)
    frames = [rng.poisson(50 * (1 + each[:256, :256]).clip(0)) for each in moved]
    result = series.estimate(frames, method="shift")
    series.assert_honest(result)
    assert series.shift_error_px(result) < 0.1
    assert "--method shift" in series.estimate(frames).message


def test_shifts_do_not_need_the_right_voltage(series):
    series.assert_right(series.estimate(voltage_kv=200, method="shift"))


BIASED = pytest.mark.xfail(
    reason="the peaks are found through a lens of twice the wavelength: 20 nm of defocus, 4 sigmas"
)


@pytest.mark.parametrize(
    ("voltage_kv", "method"), [(200, "combined"), pytest.param(80, "shift", marks=BIASED), (1000, "shift")]
)
def test_a_voltage_that_the_frames_contradict_gives_no_wrong_estimate(series, voltage_kv, method):
    result = series.estimate(voltage_kv=voltage_kv, method=method)
    if method == "combined" or result.exit_code:
        assert result.status == "no_estimate" and "the voltage" in result.message
    else:
        series.assert_honest(result)
