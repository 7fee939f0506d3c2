"""Holes, dirt and the beam's edge, and errors of the column that only some labs have."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import ndimage

from protocols import Knob, Optics
from protocols.conformance.shift import shift_px
from sim import Beam, Camera, Drift, Knobs, Sample, Scenario, VirtualMicroscope

CLEAN = Camera(
    shape=(128, 192), pixel_size_nm=1, gain_error=0, hot_pixel_fraction=0, shot_noise=False, dose_per_pixel=1
)
FILM = Scenario(specimen="film", paced=False, real_pauses=False, camera=CLEAN, drift=Drift(0, 0, 0, 0, 0, 0, 0))


def frames(scenario, *tilts, defocus=0):
    microscope = VirtualMicroscope(scenario)
    microscope.set_aberrations(dict.fromkeys(microscope.truth(), 0) | {"c20": defocus})
    for tilt in tilts or [0]:
        microscope.apply(Optics(probe_tilt=tilt))
        microscope.wait(1)
        yield microscope.expose()


@pytest.mark.parametrize("specimen", ["film", "stain", "foil", "gold"])
def test_a_hole_is_vacuum_over_its_share_of_the_width(specimen):
    (frame,) = frames(replace(FILM, specimen=specimen, sample=Sample(hole_share=0.3)))
    vacuum = abs(frame - 1) < 0.02
    assert vacuum[60:68].mean() == pytest.approx(0.3, abs=0.04)
    assert vacuum[:, -20:].all()


def test_regular_holes_repeat_at_their_pitch_and_cover_the_share_of_circles_half_as_wide():
    (frame,) = frames(replace(FILM, specimen="foil", sample=Sample(hole_pitch_nm=64)))
    holes = frame > 0.8
    assert holes.mean() == pytest.approx(np.pi / 16, abs=0.04)
    assert (holes[64:, 64:] == holes[:-64, :-64]).mean() > 0.9


@pytest.mark.parametrize("specimen", ["film", "foil", "vacuum"])
def test_dirt_is_dark_and_moves_with_the_specimen(specimen):
    dirty = replace(FILM, specimen=specimen, sample=Sample(dirt=3))
    level, tilted = frames(dirty, 0, 0.002, defocus=-3000)
    assert ndimage.uniform_filter(level, 5).min() < 0.6 * np.median(level)
    assert shift_px(level, tilted) == pytest.approx(-3000 * 0.002, abs=0.7)


def test_the_beams_edge_has_fringes_and_moves_with_the_tilt_not_the_specimen():
    beam = Beam(diameter_nm=100, offset_nm=(20, 0), walk_nm_rad=(0, 1000))
    level, tilted = frames(replace(FILM, specimen="vacuum", beam=beam), 0, 0.01, defocus=-3000)
    assert level.sum() == pytest.approx(np.pi * 50**2, rel=0.03)
    assert level.max() == pytest.approx(1.37, abs=0.04)  # the first fringe behind a straight edge
    assert ndimage.center_of_mass(level) == pytest.approx((63.5, 95.5 + 20), abs=0.3)
    assert ndimage.center_of_mass(tilted) == pytest.approx((63.5 + 10, 95.5 + 20), abs=0.3)


def test_pivot_points_that_differ_between_the_axes_shift_the_image_as_astigmatism_would():
    microscope = VirtualMicroscope(replace(FILM, knobs=Knobs(tilt_shift_skew_nm_rad=(30, 0))))
    microscope.set_aberrations(dict.fromkeys(microscope.truth(), 0))
    microscope.apply(Optics(probe_tilt=0.01 + 0.002j))
    microscope.wait(1)
    microscope.expose()
    assert microscope.true_shift == pytest.approx(0.3 - 0.06j)


def test_the_focus_can_be_true_while_the_other_knobs_are_not():
    microscope = VirtualMicroscope(replace(FILM, knobs=Knobs(gain_error=0.1, focus_gain_error=0)))
    assert microscope.response(Knob.DEFOCUS).gain == 1
    assert abs(microscope.response(Knob.STIGMATOR).gain - 1) >= 0.06
