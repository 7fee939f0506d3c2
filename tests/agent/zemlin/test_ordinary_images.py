"""Micrographs with the troubles of real ones give the right defocus, or the reason why not."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from typer.testing import CliRunner

from agent.cli import app
from agent.config import Prior
from agent.zemlin import TableauSeries, measure_series
from scripts.ring_trials import Case, draw, render

FILM = Case(0, -1200, 60 - 30j, 300, 2.7e6, 0.11, 384, 40, None, 0.0, False, None, 1.0)


def measure(case, frames=None, tilts=None):
    frames = [render(case)] if frames is None else frames
    series = TableauSeries(frames, tilts or [0j] * len(frames), range(len(frames)), case.kv, case.pixel_nm)
    return measure_series(series, case.cs_nm, Prior(), phase_plate=case.declared)[0]


def assert_right(result, case):
    found = result.aberrations["c20"]
    assert abs(found.re_nm - case.defocus_nm) < min(0.02 * abs(case.defocus_nm), 4 * found.sigma)


@pytest.mark.parametrize(("crystal", "defocus"), [("ice", -1500), ("graphene", -600), ("gold", -2500)])
def test_rings_of_crystals_do_not_change_the_defocus(crystal, defocus):
    case = replace(FILM, crystal=crystal, defocus_nm=defocus, seed=-defocus)
    assert_right(measure(case), case)


def test_a_fit_that_rests_on_one_broad_ring_of_ice_gives_way_to_the_right_one():
    """Here the ice is too weak to be masked, and a defocus of −173 nm explains more power than the true one."""
    case = replace(draw(2374), spectrum=None, side=384, pixel_nm=0.1, dose=12.159)
    assert_right(measure(case), case)


@pytest.mark.parametrize(("degrees", "defocus"), [(30, -2000), (90, -1000), (140, -500)])
def test_a_phase_plate_is_fitted_if_declared_and_else_named(degrees, defocus):
    case = replace(FILM, plate_rad=np.radians(degrees), defocus_nm=defocus)
    result = measure(case)
    assert (result.exit_code, result.aberrations) == (3, {})
    assert "--phase-plate" in result.message
    result = measure(replace(case, declared=True))
    assert_right(result, case)
    assert int(result.message.split()[-1].rstrip("°")) == pytest.approx(degrees, abs=8)


@pytest.mark.parametrize("seed", [184, 364], ids=["-315 nm and 94°", "-350 nm and 145°"])
def test_a_phase_plate_near_focus_is_not_taken_for_overfocus(seed):
    assert measure(draw(seed)).cause == "phase_plate"


def test_overfocus_with_many_rings_is_still_measured():
    case = replace(FILM, defocus_nm=900)
    assert_right(measure(case), case)


def test_a_tableau_as_the_live_loop_fits_it_names_a_phase_plate_too():
    tilts = [0j, 0.005, 0.005j, -0.005, -0.005j]
    induced = [(2 * FILM.cs_nm * abs(tilt) ** 2, FILM.cs_nm * tilt**2) for tilt in tilts]
    case = replace(FILM, side=320, plate_rad=1.2)
    frames = [render(replace(case, defocus_nm=-1200 + c20, astigmatism_nm=complex(c22))) for c20, c22 in induced]
    assert "phase plate" in measure(case, frames, tilts).message
    assert_right(measure(replace(case, declared=True), frames, tilts), case)


@pytest.mark.parametrize("kind", ["amplitude", "power", "log"])
def test_a_power_spectrum_is_recognised_whole_cropped_halved_or_binned(kind):
    whole = render(replace(FILM, spectrum=kind))
    for pixels in (whole, whole[20:, :-45], whole[:, 192:], whole.reshape(192, 2, 192, 2).mean(axis=(1, 3))):
        result = measure(FILM, [pixels])
        assert (result.exit_code, result.aberrations, result.cause) == (3, {}, "power_spectrum")
        assert "looks like a power spectrum" in result.message


def test_a_round_beam_is_not_taken_for_a_power_spectrum():
    y, x = np.mgrid[-192:192, -192:192]
    assert_right(measure(FILM, [render(FILM) * ((195 - np.hypot(x, y)) / 4).clip(0, 1)]), FILM)


def test_particles_from_one_micrograph_give_its_defocus():
    case = replace(FILM, side=768, pixel_nm=0.2, dose=4)
    boxes = render(case).reshape(6, 128, 6, 128).swapaxes(1, 2).reshape(-1, 128, 128)
    assert_right(measure(case, [(box - box.mean()) / box.std() for box in boxes]), case)


def test_a_coarse_image_with_one_ring_says_that_it_has_too_few():
    result = measure(replace(FILM, pixel_nm=0.6, defocus_nm=-650, astigmatism_nm=0j))
    assert not result.aberrations
    assert "too few rings below about 1,500 nm" in result.message  # 2 · (2 × 0.6 nm)² / 1.97 pm


def test_a_stated_anisotropy_is_not_taken_for_astigmatism(tmp_path):
    """The image is stretched by 3 % along the direction 30° from x towards y."""
    image = render(replace(FILM, astigmatism_nm=0j, pixel_nm=0.2, side=448))
    along = np.array([np.sin(np.pi / 6), np.cos(np.pi / 6)])  # as row, column
    shrink = (np.eye(2) + (1 / 1.03 - 1) * np.outer(along, along)) * np.sqrt(1.03)
    np.save(tmp_path / "a.npy", ndimage.affine_transform(image, shrink, 20, (384, 384), order=5))

    def astigmatism(*options):
        words = ["zemlin", str(tmp_path / "a.npy"), "--kv", "300", "--cs-mm", "2.7", "--pixel-size-nm", "0.2", "--json"]
        found = json.loads(CliRunner().invoke(app, [*words, *options]).stdout)["aberrations"]["c22"]
        return np.hypot(found["re_nm"], found["im_nm"])

    assert astigmatism() == pytest.approx(0.03 * 1200, abs=8)
    assert astigmatism("--anisotropy-percent", "3", "--anisotropy-deg", "30") < 5
