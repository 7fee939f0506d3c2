"""The lens, the camera, the coils and the stage of a real lab, against closed forms."""

import time

import numpy as np
import pytest
from msgspec.structs import replace

from protocols import Optics
from sim import Beam, Camera, Drift, Fault, Knobs, Lens, Misalignment, Scenario, VirtualMicroscope
from sim.camera import Detector
from sim.drift import Drifting
from sim.grid import Grid
from sim.imaging import Objective
from sim.wavefront import Wavefront

WAVELENGTH, PIXEL, SIDE = 1.96875e-3, 0.2, 128
STILL = Drift(**dict.fromkeys(Drift.__struct_fields__, 0.0))
PERFECT = Camera(shape=(SIDE, SIDE), gain_error=0, hot_pixel_fraction=0, shot_noise=False)
COHERENT = Beam(convergence_mrad=0, focus_spread_nm=0)
EXACT = Knobs(gain_error=0, hysteresis=0, image_jump=0)
IDEAL = Scenario(specimen="carbon", paced=False, real_pauses=False, drift=STILL, camera=PERFECT, knobs=EXACT)


def microscope(aberrations, **changes):
    made = VirtualMicroscope(replace(IDEAL, **changes))
    made.set_aberrations(dict.fromkeys(made.truth(), 0) | aberrations)
    return made


def frame_at(made, tilt):
    made.apply(Optics(probe_tilt=tilt))
    made.wait(1)
    return made.expose()


def shift_nm(first, second):
    """By the slope of the cross spectrum's phase. For shifts of up to 2 pixels."""
    window = np.outer(*(np.hanning(side) for side in first.shape))
    a, b = (np.fft.fft2((each - each.mean()) * window) for each in (first, second))
    y, x = np.meshgrid(*(np.fft.fftfreq(side) for side in a.shape), indexing="ij")
    low = np.hypot(y, x) < 0.2
    cross = (b * a.conj())[low]
    terms = -2 * np.pi * np.column_stack([x[low], y[low]])
    return PIXEL * complex(*np.linalg.lstsq(terms * abs(cross)[:, None], np.angle(cross) * abs(cross))[0])


def grating(strength, fringes, lens=Lens(), aberrations=None, tilt=0j, camera=PERFECT):  # noqa: B008 (frozen)
    """The image's contrast for a weak grating, over its strength: real for amplitude, imaginary for phase."""
    y, x = np.mgrid[:SIDE, :SIDE] / SIDE
    wave = 1 + strength * np.cos(2 * np.pi * (fringes.real * x + fringes.imag * y))
    objective = Objective(Grid.of(wave.shape, PIXEL, COHERENT, camera), wave.shape, COHERENT, lens)
    image = abs(objective.wave(np.fft.fft2(wave), Wavefront.of(aberrations or {}), tilt, 0j)) ** 2
    return np.fft.fft2(image)[int(fringes.imag), int(fringes.real)] / image.size / abs(strength)


@pytest.mark.parametrize(
    ("radius", "offset", "tilt", "sidebands"),
    [(4, 0, 0, 2), (2, 0, 0, 0), (4, 0, 2, 1), (4, 0, 2j, 2), (4, 2, 0, 1), (4, 2, 2, 2), (4, 2j, 2j, 2)],
)
def test_the_aperture_passes_the_sidebands_that_lie_inside_it(radius, offset, tilt, sidebands):
    lens = Lens(aperture_mrad=radius, aperture_offset_mrad=(offset.real, offset.imag))
    # 39 fringes scatter by 3.0 mrad.
    assert abs(grating(0.01, 39, lens, tilt=1e-3 * tilt)) == pytest.approx(sidebands / 2, abs=1e-3)


def test_a_beam_outside_the_aperture_gives_a_dark_field():
    made = microscope({}, lens=Lens(aperture_mrad=5))
    assert frame_at(made, 0.004).mean() == pytest.approx(30, rel=0.03)
    assert frame_at(made, 0.006).mean() < 0.02 * 30


@pytest.mark.parametrize(("plate_deg", "defocus"), [(90, 0), (0, -100), (40, -100), (-40, -300)])
def test_a_phase_plate_adds_to_the_phase_of_underfocus(plate_deg, defocus):
    chi = np.pi * WAVELENGTH * defocus * (20 / SIDE / PIXEL) ** 2
    found = grating(0.01j, 20, Lens(phase_plate_deg=plate_deg), {"c20": defocus})
    assert found == pytest.approx(-np.sin(np.radians(plate_deg) - chi), abs=2e-3)  # what is thick is dark


def test_the_lens_declares_its_cs_and_has_one_near_it():
    for seed in range(5):
        made = VirtualMicroscope(replace(IDEAL, seed=seed, lens=Lens(cs_nm=1.2e6)))
        assert made.describe().cs_nm == 1.2e6 != made.truth()["c40"]
        assert made.truth()["c40"] == pytest.approx(1.2e6, rel=0.04)


def test_the_column_declares_its_tilt_limit():
    assert microscope({}, knobs=Knobs(max_probe_tilt_mrad=7)).describe().max_probe_tilt == pytest.approx(0.007)


def test_a_scintillator_blurs_the_image_and_the_shot_noise_alike():
    blurring = replace(PERFECT, shape=(256, 256), blur_px=1.0, dose_per_pixel=1000)
    fringes = np.cos(2 * np.pi * 0.25 * np.arange(256))
    image = Detector(blurring, np.random.default_rng(0)).record(1 + 0.1 * fringes)
    mtf = np.exp(-2 * np.pi**2 * 0.25**2)
    assert image[0, 8:-8] / 1000 - 1 == pytest.approx(0.1 * mtf * fringes[8:-8], abs=1e-4)
    noise = Detector(replace(blurring, shot_noise=True), np.random.default_rng(0)).record(1.0)
    assert (noise.mean(), noise.var()) == pytest.approx((1000, 1000 / (4 * np.pi)), rel=0.05)


@pytest.mark.parametrize(("turn", "scale"), [(1, 1.1**0.5), (1j, 1.1**-0.5)])
def test_anisotropic_magnification_stretches_a_move_along_its_axis_and_shrinks_one_across(turn, scale):
    move = 0.3 * turn * np.exp(1j * np.radians(30))
    made = microscope(
        {"c20": -300},
        camera=replace(PERFECT, anisotropy=0.1, anisotropy_deg=30),
        fault=(Fault(kind="stage_jump", frame=1, by_nm=(move.real, move.imag)),),
    )
    assert shift_nm(made.expose(), made.expose()) == pytest.approx(scale * move, abs=0.002)


@pytest.mark.parametrize(("fringes", "scale"), [(20 + 20j, 1.1**0.5), (20 - 20j, 1.1**-0.5)])
def test_anisotropic_magnification_makes_thon_rings_elliptical(fringes, scale):
    g = scale * abs(fringes) / SIDE / PIXEL  # what is magnified more is finer in the specimen than it looks
    chi = np.pi * WAVELENGTH * -500 * g**2 + np.pi / 2 * 2.7e6 * WAVELENGTH**3 * g**4
    camera = replace(PERFECT, anisotropy=0.1, anisotropy_deg=45)
    found = grating(0.01j, fringes, aberrations={"c20": -500, "c40": 2.7e6}, camera=camera)
    assert found == pytest.approx(np.sin(chi), abs=2e-3)


def test_a_wrong_pixel_size_changes_the_declared_size_and_no_frame():
    right, wrong = (microscope({"c20": -500}, camera=replace(PERFECT, pixel_size_error=each)) for each in (0, 0.04))
    assert wrong.describe().mode.pixel_size_nm == pytest.approx(0.208)
    assert np.array_equal(right.expose(), wrong.expose())


@pytest.mark.parametrize(("asked", "reached"), [(2.9, 0), (3.1, 6), (-20, -18)])
def test_a_stepped_focus_moves_and_reads_back_in_whole_steps(asked, reached):
    made = microscope({}, knobs=replace(EXACT, focus_step_nm=6))
    made.apply(Optics(defocus=asked))
    assert (made.read().defocus, made.truth()["c20"]) == pytest.approx((reached, reached), abs=1e-9)


@pytest.mark.parametrize(
    ("errors", "factor"),
    [
        ({}, 1),
        ({"tilt_scale_error": 0.1}, 1.1),
        ({"tilt_angle_deg": 20}, np.exp(1j * np.radians(20))),
        ({"tilt_cubic": 0.2, "max_probe_tilt_mrad": 10}, 1 - 0.2 / 4),
        ({"tilt_shift_nm_rad": (10, -5)}, 1 + (10 - 5j) / 50),
    ],
)
def test_the_tilt_coils_errors_show_in_the_image_shift(errors, factor):
    made, tilt = microscope({"c20": 50}, knobs=replace(EXACT, **errors), beam=COHERENT), 0.003 + 0.004j
    assert shift_nm(frame_at(made, 0), frame_at(made, tilt)) == pytest.approx(50 * tilt * factor, abs=0.002)
    assert made.true_shift == pytest.approx(50 * tilt * factor)
    assert made.read().probe_tilt == tilt


def test_fifth_order_moves_the_image_as_the_fourth_power_of_the_tilt():
    made = microscope({"c51": 2e6})  # W = c51 · x⁵ / 5 along x
    frame_at(made, 0.018)
    assert made.true_shift == pytest.approx(2e6 * 0.018**4)
    drawn = VirtualMicroscope(replace(IDEAL, misalignment=Misalignment(fifth_order_nm=2e6))).truth()["c51"]
    assert 5e5 <= abs(drawn) <= 2e6


@pytest.mark.parametrize("memory_s", [1.0, 12.0])
def test_between_slow_frames_the_stage_wanders_as_an_ornstein_uhlenbeck_velocity(memory_s):
    drifting = Drifting(replace(STILL, stage_wander_nm_s=0.1, wander_time_s=memory_s), np.random.default_rng(1))
    path = []
    for frame in range(1500):
        drifting.advance(4.0 * frame)
        path.append(drifting.stage)

    def variance(seconds):
        return 2 * (0.1 * memory_s) ** 2 * (seconds / memory_s - 1 + np.exp(-seconds / memory_s))

    assert np.mean(abs(np.diff(path)) ** 2) / 2 == pytest.approx(variance(4), rel=0.15)
    # What a straight line through the last two frames misses.
    assert np.mean(abs(np.diff(path, 2)) ** 2) / 2 == pytest.approx(4 * variance(4) - variance(8), rel=0.15)


@pytest.mark.parametrize(("real_pauses", "elapsed"), [(True, 100), (False, 0)])
def test_a_real_pause_passes_on_the_simulators_clock_only_if_the_scenario_says_so(monkeypatch, real_pauses, elapsed):
    made = microscope({}, real_pauses=real_pauses, frame_period_s=4)
    monkeypatch.setattr(time, "perf_counter", lambda: 0.0)
    made.expose()
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0)
    assert made.now() == 4 + elapsed
