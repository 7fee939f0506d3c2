"""The column is carried from area to area, and a whole frame counts by what its parts hold."""

from dataclasses import replace as changed

import numpy as np
import pytest
from msgspec.structs import replace

from agent.config import Config, Tolerance
from agent.estimation.area import IN_MEMORY, WINDOW
from agent.estimation.estimator import Estimator
from agent.estimation.observation import Observation, Setup
from agent.estimation.result import result_of
from protocols import Optics
from sim import Beam, Camera, Drift, Lens, Sample, Scenario, Start, VirtualMicroscope

CRYO = Config(tolerance=Tolerance(100, 20, 800))
SETUP = Setup(300.0, 0.3 * 1.01, 2.7e6, method="combined")
FILM = Scenario(
    5,
    "film",
    paced=False,
    real_pauses=False,
    frame_period_s=2.0,
    start=Start(c20_nm=-1300),
    camera=Camera((320, 320), 0.3, 60, pixel_size_error=0.01),
    drift=Drift(stage_nm_s=0.2),
)
TILTS = 9e-3 * np.array([0, 1, 1, 1, 0.6, 1, 1, 0.6]) * np.exp(2.4j * np.arange(8))


def feed(estimator, microscope, tilts=TILTS, clock_s=0.0):
    for tilt in tilts:
        microscope.apply(optics := changed(microscope.read(), probe_tilt=complex(tilt)))
        microscope.wait(microscope.describe().settle_s)
        estimate = estimator.add(Observation(microscope.now() + clock_s, optics, microscope.expose()))
    return estimate


def assert_honest(estimate, microscope):
    assert estimate.doubt is None
    for name, found in list(estimate.aberrations.items())[:3]:
        assert abs(found.value - microscope.truth()[name]) < 4 * found.sigma, name


def test_there_is_an_estimate_from_the_second_frame():
    microscope = VirtualMicroscope(FILM)
    found = feed(Estimator(CRYO, SETUP), microscope, TILTS[:2]).aberrations["c20"]
    assert abs(found.value - microscope.truth()["c20"]) < 3 * found.sigma < 3 * Config().prior.c20_nm


@pytest.fixture
def aligned():
    estimator, microscope = Estimator(CRYO, SETUP), VirtualMicroscope(FILM)
    feed(estimator, microscope)
    return estimator, microscope


def test_three_frames_of_a_new_area_are_worth_more_to_a_filter_that_knows_the_column(aligned):
    estimator, microscope = aligned
    carried = changed(estimator.leave_area(Optics()), stage_moved=True)
    microscope.move_stage(700)
    warm = feed(Estimator(CRYO, changed(SETUP, carried=carried)), microscope, TILTS[:3])
    cold = feed(Estimator(CRYO, SETUP), microscope, TILTS[:3])
    assert_honest(warm, microscope)
    assert all(warm.aberrations[n].sigma < 0.6 * cold.aberrations[n].sigma for n in ("c20", "c22", "c31"))


def test_a_column_that_has_changed_since_is_not_trusted(aligned):
    estimator, microscope = aligned
    carried = changed(estimator.leave_area(Optics()), stage_moved=True)
    microscope.move_stage(0)
    microscope.set_aberrations({"c22": microscope.truth()["c22"] + 150, "c31": microscope.truth()["c31"] + 5000j})
    assert_honest(feed(Estimator(CRYO, changed(SETUP, carried=carried)), microscope, TILTS[:6]), microscope)


def test_another_area_in_the_middle_of_a_run_costs_no_frame(aligned):
    estimator, microscope = aligned
    microscope.move_stage(-400)
    assert_honest(feed(estimator, microscope, TILTS[1:5]), microscope)
    result = result_of(estimator, Optics())
    assert not any(each.flagged for each in result.frames)
    assert result.warnings == ["another area is in view from frame 8 on"]


@pytest.mark.parametrize("by_nm", [-250, 300, 1100])
def test_a_change_of_height_that_nobody_announced_is_measured_by_the_first_frame_to_show_it(aligned, by_nm):
    estimator, microscope = aligned
    microscope.set_aberrations({"c20": microscope.truth()["c20"] + by_nm})
    found = feed(estimator, microscope, TILTS[1:2]).aberrations["c20"]
    assert abs(found.value - microscope.truth()["c20"]) < min(4 * found.sigma, abs(by_nm) / 3)


@pytest.mark.parametrize("c20_nm", [-150, 150])
def test_a_start_near_focus_is_not_taken_for_its_mirror_image(c20_nm):
    microscope = VirtualMicroscope(replace(FILM, start=Start(c20_nm=c20_nm, c31_nm=(4000, -3000))))
    assert_honest(estimate := feed(Estimator(CRYO, SETUP), microscope, TILTS[:6]), microscope)
    assert estimate.aberrations["c20"].sigma < abs(c20_nm) / 4


def test_the_slope_of_a_tilted_stage_is_measured():
    microscope = VirtualMicroscope(replace(FILM, sample=Sample(tilt_deg=30)))
    assert_honest(estimate := feed(Estimator(CRYO, SETUP), microscope), microscope)
    assert abs(estimate.outlook.imaging.slope) == pytest.approx(np.tan(np.radians(30)), rel=0.1)


def test_an_aperture_that_is_off_centre_is_found():
    microscope = VirtualMicroscope(replace(FILM, lens=Lens(aperture_mrad=10.5, aperture_offset_mrad=(0.6, 0))))
    estimator = Estimator(CRYO, SETUP)
    estimates = [feed(estimator, microscope, [tilt]) for tilt in TILTS]
    assert_honest(estimates[-1], microscope)
    radii, centres = np.transpose([(each.outlook.imaging.aperture, each.outlook.imaging.centre) for each in estimates])
    assert np.median(radii.real) == pytest.approx(10.5e-3, abs=0.3e-3)
    assert abs(np.mean(centres[2:]) - 0.6e-3) < 0.2e-3  # each frame places it to about the width of its edge


@pytest.mark.parametrize("clock_s", [-3600, 1.8e9])
def test_a_jump_of_the_clock_is_survived(aligned, clock_s):
    estimator, microscope = aligned
    assert_honest(feed(estimator, microscope, TILTS[1:5], clock_s), microscope)


def test_what_is_kept_does_not_grow_with_the_run():
    microscope = VirtualMicroscope(replace(FILM, frame_period_s=0.1, camera=Camera((128, 128), 0.303, 60)))
    estimator = Estimator(CRYO, SETUP)
    assert_honest(feed(estimator, microscope, 0.6 * np.tile(TILTS, 5)), microscope)
    area = estimator.area
    assert len(area.links) < len(area.fit.window.steps) <= WINDOW and len(area.views) <= IN_MEMORY + 1


def test_the_tiles_over_a_hole_count_for_little():
    microscope = VirtualMicroscope(replace(FILM, sample=Sample(hole_share=0.55)))
    assert_honest(feed(estimator := Estimator(CRYO, SETUP), microscope, [*TILTS[1:6], 0]), microscope)
    left, right = np.mean(result_of(estimator, Optics()).tile_weights, axis=0)
    assert left > 0.6 and right < 0.2


@pytest.mark.parametrize(
    "scene",
    [
        {"beam": Beam(diameter_nm=100, walk_nm_rad=(900, 400))},
        {"sample": Sample(dirt=5)},
        {"specimen": "foil", "sample": Sample(grain_nm=20, hole_pitch_nm=60), "frame_period_s": 0.2},
        {"start": Start(c20_nm=12_000), "camera": Camera((320, 448), 0.606, 60)},
        {"camera": Camera((1024, 1024), 0.101, 1.5)},
    ],
    ids=["beam's edge", "dirt", "gold with holes", "far from focus", "one electron a pixel"],
)
def test_a_real_grid_gives_an_honest_estimate(scene):
    scenario = replace(FILM, **scene)
    setup, far = changed(SETUP, pixel_size_nm=1.01 * scenario.camera.pixel_size_nm), "start" in scene
    microscope = VirtualMicroscope(scenario)
    estimate = feed(Estimator(CRYO, setup), microscope, TILTS / (4 if far else 1))
    assert_honest(estimate, microscope)
    assert estimate.aberrations["c20"].sigma < 20 + 0.03 * abs(microscope.truth()["c20"])
