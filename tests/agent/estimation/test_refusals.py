"""Series with no reliable answer, and arguments that make no sense."""

import re

import numpy as np
import pytest

from protocols import BadInput
from sim import Fault
from tests.agent.estimation.series import expose


@pytest.fixture(scope="module")
def series():
    return expose(count=18)


def assert_refused(result, cause):
    assert (result.status, result.exit_code, result.aberrations) == ("no_estimate", 3, {})
    assert re.search(cause, result.message), result.message


@pytest.mark.parametrize("gain_error", [0, 0.2])
def test_vacuum_gives_flags_and_no_estimate(gain_error):
    result = expose("vacuum", count=18, camera={"gain_error": gain_error}).estimate()
    assert_refused(result, "out of view")
    assert result.cause == "no_specimen" and all(frame.flagged for frame in result.frames)


def test_an_opaque_field_gives_no_estimate(series):
    assert_refused(series.estimate([0 * frame for frame in series.frames]), "opaque")


def test_a_specimen_that_is_lost_half_way_gives_no_estimate():
    assert_refused(expose(fault=(Fault("specimen_lost", frame=15),)).estimate(), "lost from frame 15")


@pytest.mark.parametrize(
    ("cs_mm", "cause"), [(None, "does not move with the tilt"), (2.7, "not the nominal|not applied")]
)
@pytest.mark.parametrize("dose", [30, 60])
def test_a_beam_that_does_not_tilt_is_not_taken_for_perfect_focus(cs_mm, cause, dose):
    untilted = expose(max_tilt=0, camera={"dose_per_pixel": dose})
    assert_refused(untilted.estimate(tilts=expose(camera={"shape": (64, 64)}).tilts, cs_mm=cs_mm), cause)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda t: np.random.default_rng(0).permutation(t),
        lambda t: np.roll(t, 1),
        lambda t: t * np.exp(0.7j),
        lambda t: t.imag + 1j * t.real,
        lambda t: -t,
        lambda t: t * 5.5,
        lambda t: t / 1000,
    ],
    ids=["shuffled", "off by one", "turned", "swapped", "reversed", "vendor's radians", "rad as mrad"],
)
def test_tilts_that_are_not_the_frames_give_no_estimate(series, mistake):
    assert_refused(series.estimate(tilts=mistake(series.tilts)), "Check that the tilts")


@pytest.mark.parametrize("specimen", ["gold", "carbon"])
def test_wrong_tilts_are_not_made_to_fit_by_leaving_out_all_but_the_outer_ring(specimen):
    camera = {"shape": (320, 320), "pixel_size_nm": 0.3}
    series = expose(specimen, 400, count=28, max_tilt=18e-3, ramp=4, every=7, camera=camera)
    series.assert_honest(series.estimate())
    for tilts in (series.tilts.conj(), series.tilts / 2, series.tilts * 0.8):
        assert_refused(series.estimate(tilts=tilts), "Check that the tilts")


def test_a_pixel_size_that_is_far_off_is_believed_only_from_clear_rings(series, monkeypatch):
    series.assert_honest(series.estimate(pixel_size_nm=0.22))
    monkeypatch.setattr("agent.estimation.area.Area.visibility", 0.5)
    assert_refused(series.estimate(pixel_size_nm=0.22), "only if the pixel size or the pivot points are far off")


def test_reversed_tilts_are_noticed_with_no_nominal_cs_too(series):
    assert_refused(series.estimate(tilts=-series.tilts, cs_mm=None), "reversed")


def test_tilts_along_one_line_do_not_determine_astigmatism_by_shifts():
    series = expose(turn=np.pi, count=12)
    by_shifts, with_rings = series.estimate(method="shift"), series.estimate()
    if by_shifts.aberrations:
        series.assert_honest(by_shifts)
        assert by_shifts.aberrations["c22"].sigma > 50
    else:
        assert_refused(by_shifts, "point in several directions")
    series.assert_honest(with_rings)
    assert with_rings.aberrations["c22"].sigma < 10


def test_times_in_milliseconds_widen_the_sigmas_and_are_pointed_out(series):
    result = series.estimate(times_s=1e3 * np.array(series.times_s))
    series.assert_honest(result)
    assert "times are in seconds" in result.warnings[0]


def test_times_in_nanoseconds_are_pointed_out(series):
    assert_refused(series.estimate(times_s=1e8 * np.arange(18)), "times are in seconds")


def test_a_drift_beyond_floating_point_is_bad_input(series, tmp_path):
    (config := tmp_path / "config.toml").write_text("model.drift_order = 9")
    with pytest.raises(BadInput, match="orders of magnitude"):
        series.estimate(times_s=1e4 * np.arange(18), config=config)


def test_two_frames_are_too_few_and_three_are_enough():
    assert_refused(expose(count=2, ramp=1).estimate(), "too few")
    series = expose(count=3, ramp=1)
    series.assert_honest(series.estimate())


@pytest.mark.parametrize("method", ["combined", "shift"])
@pytest.mark.parametrize("count", [4, 18])
def test_frames_whose_rows_are_flipped_against_the_tilts_give_no_estimate(series, method, count):
    part = series if count == 18 else expose(count=count, ramp=1)
    assert part.estimate([frame[::-1] for frame in part.frames], method=method).status == "no_estimate"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tilts": np.zeros(17, complex), "times_s": None}, "more frames than the 17 tilts"),
        ({"tilts": np.zeros(19, complex), "times_s": None}, "18 frames for 19 tilts"),
        ({"tilts": np.full(18, np.nan, complex)}, "NaN"),
        ({"times_s": -np.arange(18)}, "backwards"),
        ({"voltage_kv": 300_000}, "voltage"),
        ({"pixel_size_nm": 2e-10}, "pixel size"),
    ],
)
def test_bad_arguments_are_named(series, options, cause):
    with pytest.raises(ValueError, match=cause):
        series.estimate(**options)


@pytest.mark.parametrize("order", [2, 3])
def test_a_model_of_low_order_reports_less_and_still_allows_for_cs(series, tmp_path, order):
    (tmp_path / "config.toml").write_text(f"[model]\norder = {order}")
    found = series.estimate(config=tmp_path / "config.toml").aberrations
    assert max(int(name[1]) for name in found) == order
    assert abs(found["c20"].value - series.truth["c20"]) < 3.5 * found["c20"].sigma < 10
