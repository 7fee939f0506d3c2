"""Movies, folders, view images and particle boxes give the right value, or say what to do."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import fft
from typer.testing import CliRunner

from agent.cli import app
from agent.files.tilt_table import write_tilt_table
from protocols import BadInput, Optics
from protocols.aberrations import wavelength_nm
from scripts.ring_trials import Case, render
from tests.agent.zemlin.micrographs import COLUMN, RING, assert_close, expose, measure, microscope
from tests.agent.zemlin.test_recorded import record

OPTICS = ["--kv", 300, "--cs-mm", 2.7, "--pixel-size-nm", 0.11]
FILM = Case(0, -1200, 0j, 300, 2.7e6, 0.11, 384, 40, None, 0.0, False, None, 1.0)
CROSS = [0j, 0.007, -0.007, 0.007j, -0.007j]


def tiltloop(*words):
    done = CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False)
    return done.exit_code, json.loads(done.stdout)


def contrast(shape, defocus_nm, pixel_nm, envelope=lambda g: 1.0):
    """Of a weak phase object at 300 kV, with a standard deviation of one."""
    g, wavelength = np.hypot(*np.meshgrid(*[fft.fftfreq(shape[-1], pixel_nm)] * 2)), wavelength_nm(300)
    transfer = np.sin(np.pi * wavelength * g**2 * (defocus_nm + 2.7e6 * (wavelength * g) ** 2 / 2) - 0.07)
    image = fft.ifft2(fft.fft2(np.random.default_rng(0).normal(size=shape)) * transfer * envelope(g)).real
    return image / image.std()


def counts(intensity, seed=0):
    return np.random.default_rng(seed).poisson(intensity.clip(0))


@pytest.mark.parametrize(("defocus_nm", "pixel_nm"), [(-6e4, 1.5), (-2.5e5, 3.5), (-5e6, 15.0)])
def test_a_view_image_far_from_focus_has_its_defocus(defocus_nm, pixel_nm):
    image = counts(30 + 4 * contrast((384, 384), defocus_nm, pixel_nm))
    assert_close(measure([image], pixel_size_nm=pixel_nm).aberrations, {"c20": defocus_nm}, c20=-0.01 * defocus_nm)


@pytest.mark.parametrize(("frames", "dose", "depth"), [(100, 0.03, 0.2), (24, 1.5, 0.045)])
def test_a_movie_whose_frames_show_no_rings_is_summed(frames, dose, depth):
    intensity = dose * (1 + depth * contrast((384, 384), -1500, 0.3))
    result = measure([counts(intensity, seed) for seed in range(frames)], pixel_size_nm=0.3)
    assert_close(result.aberrations, {"c20": -1500}, c20=50)
    assert any("summed" in warning for warning in result.warnings) == (dose > 1)


@pytest.mark.parametrize("defocus_nm", [-1150, -1500, -2200])
def test_small_particle_boxes_with_three_clear_rings_are_measured(defocus_nm):
    rings = contrast((300, 64, 64), defocus_nm, 0.36, lambda g: np.exp(-g) + 2.5 * np.exp(-((g / 0.3) ** 2)))
    boxes = 0.7 * rings + np.random.default_rng(1).normal(size=rings.shape)
    assert_close(measure(list(boxes), pixel_size_nm=0.36).aberrations, {"c20": defocus_nm}, c20=60)


@pytest.mark.parametrize("axis", [0, 1])
def test_frames_that_are_flipped_against_the_tilts_are_refused(axis):
    frames = expose(microscope(), CROSS)
    assert measure(frames, CROSS).warnings == []
    result = measure([np.flip(frame, axis) for frame in frames], CROSS)
    assert (result.cause, result.aberrations) == ("wrong_tilts", {})


def test_a_cross_of_tilts_warns_that_it_cannot_see_a_flip_of_a_small_coma():
    column = microscope(column=COLUMN | {"c31": 150j, "c33": 0})
    assert ["flipped" in warning for warning in measure(expose(column, CROSS), CROSS).warnings] == [True]
    assert measure(expose(column, RING), RING).warnings == []


def test_a_folder_at_different_defoci_is_pointed_to_each_which_fits_them_one_by_one(tmp_path):
    (folder := tmp_path / "images").mkdir()
    defoci = [-700, -1150, -1700, -2400]
    for number, defocus_nm in enumerate(defoci):
        np.save(folder / f"{number}.npy", render(replace(FILM, seed=number, defocus_nm=defocus_nm)))
    code, result = tiltloop("zemlin", folder, *OPTICS)
    assert (code, result["cause"], "--each" in result["message"]) == (3, "rings_differ", True)
    np.save(folder / "4.npy", counts(np.full((100, 100), 30)))
    (folder / "5.npy").write_text("cut off")
    code, table = tiltloop("zemlin", folder, "--each", *OPTICS, "--out", tmp_path / "fits.csv")
    assert [row["status"] for row in table["frames"]] == ["measured"] * 4 + ["no_estimate", "bad_input"]
    with (tmp_path / "fits.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["defocus_nm"]) for row in rows[:4]] == pytest.approx(defoci, rel=0.02)
    assert (code, rows[3]["file"], rows[4]["defocus_nm"]) == (0, str(folder / "3.npy"), "")


def test_each_fits_the_frames_of_one_stack_and_fails_if_none_has_rings(tmp_path):
    np.save(tmp_path / "a.npy", [render(replace(FILM, defocus_nm=nm)) for nm in (-800, -1600)])
    _, table = tiltloop("zemlin", tmp_path / "a.npy", "--each", *OPTICS)
    assert [row["defocus_nm"] for row in table["frames"]] == pytest.approx([-800, -1600], rel=0.02)
    np.save(tmp_path / "a.npy", counts(np.full((2, 100, 100), 30)))
    assert tiltloop("zemlin", tmp_path / "a.npy", "--each", *OPTICS)[0] == 3


def test_images_named_by_their_tilts_follow_the_table_and_are_named_in_the_result(tmp_path):
    names = [str(tmp_path / f"x{1e3 * tilt.real:+.0f}_y{1e3 * tilt.imag:+.0f}.npy") for tilt in CROSS]
    for name, frame in zip(names, expose(microscope(), CROSS), strict=True):
        np.save(name, frame)
    write_tilt_table(tmp_path / "t.csv", CROSS, None)
    _, result = tiltloop("zemlin", *names, "--tilts", tmp_path / "t.csv", *OPTICS[:-1], 0.2)
    assert [frame["file"] for frame in result["frames"]] == names
    assert result["aberrations"]["c31"]["re_nm"] == pytest.approx(-3000, abs=500)


@pytest.mark.parametrize("moved", [False, True])
def test_a_recording_brings_its_own_voltage_cs_and_tilts(tmp_path, moved):
    _, truth = record(tmp_path, [Optics()] * moved + [Optics(tilt, defocus=100.0 * moved) for tilt in RING])
    code, result = tiltloop("zemlin", tmp_path)
    assert (code, result["voltage_kv"], result["sources"]["voltage_kv"]) == (0, 300, "recording")
    assert result["aberrations"]["c20"]["re_nm"] == pytest.approx(truth["c20"].real, abs=15)
    assert tiltloop("zemlin", tmp_path, "--kv", 290)[1]["voltage_kv"] == 290


def test_estimate_on_one_image_points_to_zemlin_and_that_asks_for_cs(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(64))
    with pytest.raises(BadInput, match=r"one image.*tiltloop zemlin"):
        tiltloop("estimate", tmp_path / "a.npy")
    with pytest.raises(BadInput, match="--cs-mm"):
        tiltloop("zemlin", tmp_path / "a.npy")
