import numpy as np
import pytest
from scipy import fft

from protocols import BadInput
from tests.agent.zemlin.micrographs import COLUMN, RING, assert_close, expose, measure, microscope, worn


@pytest.mark.parametrize("defocus", [-700, -150, 900])
def test_a_tableau_gives_defocus_with_its_sign_astigmatism_and_coma(defocus):
    column = COLUMN | {"c20": defocus}
    result = measure(expose(microscope(column=column), RING), RING)
    assert_close(result.aberrations, column, c20=10, c22=5, c31=500)
    assert not result.warnings


@pytest.mark.parametrize(
    ("kv", "pixel_size_nm", "shape", "defocus"),
    [(300, 0.1, (512, 512), -400), (200, 0.3, (463, 700), -3000), (120, 0.25, (640, 512), -1200)],
)
def test_one_worn_micrograph_gives_defocus_and_astigmatism(kv, pixel_size_nm, shape, defocus):
    column = COLUMN | {"c20": defocus}
    image = microscope(kv=kv, column=column, pixel_size_nm=pixel_size_nm, shape=shape).expose()
    result = measure([worn(image)], kv=kv, pixel_size_nm=pixel_size_nm)
    assert list(result.aberrations) == ["c20", "c22"]
    assert_close(result.aberrations, column, c20=20, c22=10)


def test_overfocus_that_the_rings_cannot_tell_is_called_underfocus_with_a_warning():
    result = measure([microscope(column=COLUMN | {"c20": 800, "c40": 0}).expose()], cs_nm=0.0)
    assert_close(result.aberrations, {"c20": -800, "c22": -COLUMN["c22"]}, c20=10, c22=5)
    assert "underfocus is assumed" in result.warnings[0]


def test_frames_too_faint_alone_show_rings_in_their_mean_power_spectrum():
    frames = expose(microscope(dose_per_pixel=0.5, shape=(256, 256)), [0j] * 60)
    assert not measure(frames[:1]).aberrations
    assert_close(measure(frames).aberrations, COLUMN, c20=30, c22=20)


def test_a_focal_series_is_not_averaged():
    frames = [microscope(column=COLUMN | {"c20": defocus}).expose() for defocus in range(-700, -400, 60)]
    result = measure(frames)
    assert (result.exit_code, result.aberrations) == (3, {})
    assert "change from frame to frame" in result.message


def test_blank_and_foreign_frames_are_flagged_and_do_no_harm():
    tilts = [*RING, 0.004, 0.004j]
    frames = expose(microscope(), tilts)
    frames[0], frames[4] = 0 * frames[0], microscope(column=COLUMN | {"c20": -1500}).expose()
    result = measure(frames, tilts)
    flags = {frame.index: frame.reason for frame in result.frames if frame.flagged}
    assert flags == {0: "no Thon rings", 4: "its rings disagree with the other frames"}
    assert_close(result.aberrations, COLUMN, c20=10, c22=5, c31=500)


def test_tilts_in_the_wrong_order_are_refused():
    tilts = [*RING, 0.004, 0.004j, -0.003 - 0.003j]
    result = measure(expose(microscope(), tilts), tilts[::-1])
    assert not result.aberrations
    assert "order" in result.message


@pytest.mark.parametrize(
    ("specimen", "defocus", "dose"),
    [("vacuum", -700, 30), ("gold", -700, 30), ("gold", -1200, 300), ("gold", 650, 3000), ("carbon", -60, 30)],
)
def test_an_image_without_a_films_rings_is_refused(specimen, defocus, dose):
    column = COLUMN | {"c20": defocus, "c22": 5}
    result = measure([microscope(specimen, 9, column=column, dose_per_pixel=dose).expose()])
    assert (result.exit_code, result.aberrations) == (3, {})
    assert "no Thon rings" in result.message


@pytest.mark.parametrize("power", [1, 2, 4])
def test_the_edge_of_a_low_pass_filter_is_not_a_ring(power):
    g = np.hypot(fft.fftfreq(512), fft.fftfreq(512)[:, None])
    noise = fft.fft2(np.random.default_rng(0).normal(size=g.shape))
    assert not measure([fft.ifft2(noise * np.cos(np.pi * np.minimum(g, 0.5)) ** power).real]).aberrations


def test_a_tiny_image_is_bad_input():
    with pytest.raises(BadInput, match="at least 64"):
        measure([np.eye(32)])
