"""Moves of the stage, time that passes, and the image shift."""

import math
import time
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from protocols import BadInput, Optics
from protocols.conformance.shift import shift_px
from sim import Camera, Drift, ImageShift, Sample, Scenario, VirtualMicroscope

STILL = Drift(0, 0, 0, 0, 0, 0, 0)
CLEAN = Camera(shape=(96, 96), gain_error=0, hot_pixel_fraction=0, shot_noise=False, dose_per_pixel=1)
FILM = Scenario(specimen="film", paced=False, real_pauses=False, camera=CLEAN, drift=STILL)
SHIFTING = ImageShift(8000, None, ((0.1, 0.2), (0.3, 0.4)), ((0, 0), (0, 0)))


def likeness(one, other):
    """The highest correlation at any shift."""
    a, b = (np.fft.fft2((each - each.mean()) / each.std()) for each in (one, other))
    return np.fft.ifft2(a * b.conj()).real.max() / one.size


def test_a_stage_move_shows_a_fresh_area_whose_height_is_a_defocus():
    microscope = VirtualMicroscope(FILM)
    before, first = microscope.truth(), microscope.expose()
    microscope.move_stage(700)
    assert microscope.truth() == pytest.approx(before | {"c20": before["c20"] + 700})
    microscope.move_stage(0)
    assert microscope.truth() == pytest.approx(before)
    assert likeness(first, microscope.expose()) < 0.3
    assert microscope.read() == Optics()


def test_an_area_may_be_empty_or_dirty_and_the_next_is_clean_again():
    microscope, darkest = VirtualMicroscope(replace(FILM, camera=replace(CLEAN, pixel_size_nm=3))), {}
    for area in ("empty", "dirty", "usual"):
        microscope.move_stage(area=area)
        darkest[area] = microscope.expose().min()
    assert darkest["empty"] == pytest.approx(1, abs=1e-4)
    assert darkest["dirty"] < 0.4 < 0.8 < darkest["usual"] < 0.999


def test_the_stage_creeps_anew_after_a_move():
    microscope = VirtualMicroscope(replace(FILM, drift=replace(STILL, stage_nm_s=1)))

    def speed():
        microscope.expose()
        start = microscope.true_shift
        microscope.expose()
        return abs(microscope.true_shift - start) / FILM.frame_period_s

    microscope.pass_time(600)
    assert speed() == pytest.approx(0.5, abs=0.01)
    microscope.move_stage()
    assert speed() == pytest.approx(1, abs=0.01)


def test_aberrations_creep_while_time_passes_which_even_a_paced_microscope_does_not_wait_for(monkeypatch):
    slept = []  # by the simulator alone: other threads sleep too
    monkeypatch.setattr("sim.clock.time", SimpleNamespace(perf_counter=time.perf_counter, sleep=slept.append))
    drift = replace(STILL, astigmatism_nm_s=0.01, coma_nm_s=0.5)
    microscope = VirtualMicroscope(replace(FILM, paced=True, drift=drift))
    microscope.expose()
    before, start = microscope.truth(), microscope.now()
    microscope.pass_time(600)
    assert microscope.now() - start == pytest.approx(600)
    assert [abs(microscope.truth()[name] - before[name]) for name in ("c22", "c31")] == pytest.approx([6, 300], 1e-3)
    microscope.expose()
    assert sum(slept) <= FILM.frame_period_s


@pytest.mark.parametrize(
    ("method", "arguments"),
    [("move_stage", (math.nan,)), ("move_stage", (0, "clean")), ("pass_time", (-1,)), ("pass_time", (math.inf,))],
)
def test_a_bad_argument_is_refused(method, arguments):
    with pytest.raises(BadInput):
        getattr(VirtualMicroscope(FILM), method)(*arguments)


def test_an_image_shift_adds_beam_tilt_astigmatism_and_the_height_of_a_tilted_stage():
    def added(scenario):
        microscope = VirtualMicroscope(scenario)
        microscope.set_aberrations(dict.fromkeys(microscope.truth(), 0) | {"c40": 2.7e6})
        microscope.apply(Optics(image_shift=1000 + 2000j))
        return microscope.truth()

    assert added(replace(FILM, image_shift=SHIFTING))["c31"] == pytest.approx(3 * 2.7e6 * (0.5e-3 + 1.1e-3j))
    astigmatic = ImageShift(8000, None, ((0, 0), (0, 0)), ((1, 2), (3, 4)))
    truth = added(replace(FILM, image_shift=astigmatic, sample=Sample(tilt_deg=45, tilt_azimuth_deg=90)))
    assert (truth["c20"], truth["c22"]) == pytest.approx((2000, 5 + 11j))


def test_a_small_shift_slides_the_image_and_a_large_one_shows_an_area_that_can_be_found_again():
    microscope = VirtualMicroscope(replace(FILM, image_shift=ImageShift(8000, 5000, *[((0, 0), (0, 0))] * 2)))
    frames = []
    for shift in (0, 2, 3000, 0, 3000, 6000):
        microscope.apply(Optics(image_shift=shift))
        frames.append(microscope.expose())
    assert shift_px(frames[0], frames[1]) == pytest.approx(-2 / CLEAN.pixel_size_nm, abs=0.5)
    assert likeness(frames[0], frames[2]) < 0.3
    np.testing.assert_array_equal(frames[3:], [frames[0], frames[2], frames[2]])
    assert microscope.read().image_shift == 3000
    assert VirtualMicroscope(FILM).describe().image_shift_limit is None


@pytest.mark.slow
def test_a_served_microscope_does_the_same_and_keeps_its_truth_current(start_microscope):
    served = start_microscope(replace(FILM, drift=replace(STILL, coma_nm_s=1)))
    before = served.truth()
    with pytest.raises(BadInput, match="area"):
        served.move_stage(area="clean")
    with pytest.raises(BadInput, match="height_nm is nan"):
        served.move_stage(math.nan)
    served.move_stage(-300)
    served.pass_time(100)
    after = served.truth()
    assert (after["c20"] - before["c20"], abs(after["c31"] - before["c31"])) == pytest.approx((-300, 100))
