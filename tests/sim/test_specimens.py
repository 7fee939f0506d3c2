"""Thick, strong, tilted and changing specimens, against closed forms and against slower ways to the same image."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import ndimage

from protocols import Optics
from sim import Beam, Camera, Drift, Knobs, Lens, Sample, Scenario, VirtualMicroscope
from sim.foil import Foil
from sim.grid import Grid
from sim.imaging import Objective
from sim.specimens import Slice, Specimen
from sim.wavefront import Wavefront

WAVELENGTH, INTERACTION, PIXEL = 1.96875e-3, 6.526e-3, 0.2
STILL = Drift(**dict.fromkeys(Drift.__struct_fields__, 0.0))
PERFECT = Camera(shape=(256, 256), dose_per_pixel=1, gain_error=0, hot_pixel_fraction=0, shot_noise=False)
COHERENT = Beam(convergence_mrad=0, focus_spread_nm=0)
EXACT = Knobs(gain_error=0, hysteresis=0, image_jump=0)
IDEAL = Scenario(paced=False, drift=STILL, camera=PERFECT, knobs=EXACT, beam=COHERENT)
GRID = Grid.of((256, 256), PIXEL, COHERENT, PERFECT)


def microscope(specimen, defocus=0.0, tilt=0j, **changes):
    made = VirtualMicroscope(replace(IDEAL, specimen=specimen, **changes))
    made.set_aberrations(dict.fromkeys(made.truth(), 0) | {"c20": defocus})
    made.apply(Optics(probe_tilt=tilt))
    made.wait(1)
    return made


def radial_power(image):
    window = np.outer(*(np.hanning(side) for side in image.shape))
    power = abs(np.fft.fft2((image - image.mean()) * window)) ** 2 / np.sum(window**2)
    index = np.fft.fftfreq(len(image), 1 / len(image))
    ring = np.rint(np.hypot(index[:, None], index)).astype(int)
    return ndimage.mean(power, ring, np.arange(len(image) // 2))


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize(("voltage_kv", "tabulated"), [(100, 9.244e-3), (200, 7.288e-3), (300, INTERACTION)])
def test_the_interaction_constant_is_the_tabulated_one(voltage_kv, tabulated):
    grid = Grid.of(GRID.shape, PIXEL, Beam(voltage_kv=voltage_kv), PERFECT)
    assert grid.interaction == pytest.approx(tabulated, rel=1e-3)


def test_a_slice_at_some_height_is_imaged_as_with_that_much_more_defocus():
    spectrum = np.fft.fft2(1 + 0.1j * np.random.default_rng(0).standard_normal(GRID.shape)).astype(np.complex64)
    raised = Specimen([Slice(spectrum, 40.0), Slice(0 * spectrum)], GRID, 0, np.random.default_rng(0))
    objective, tilt = Objective(GRID, GRID.shape, COHERENT, Lens()), 0.006 - 0.008j
    found = objective.wave(raised.expose(tilt), Wavefront.of({"c20": -300}), tilt, 0j)
    assert abs(found - objective.wave(spectrum, Wavefront.of({"c20": -260}), tilt, 0j)).max() < 1e-4


@pytest.mark.parametrize("thickness", [5, 60])
def test_thickness_fades_thon_rings_as_a_sinc(thickness):
    ring, sample = 102, Sample(thickness_nm=thickness)
    per_nm = np.pi * WAVELENGTH * (ring / 256 / PIXEL) ** 2  # of χ, at 2 / nm
    # With 7 % of amplitude contrast, a zero of the transfer and the maximum beside it.
    dark, bright = (
        radial_power(microscope("film", (0.07 - chi) / per_nm, sample=sample).expose())[ring - 2 : ring + 3].sum()
        for chi in (0, np.pi / 2)
    )
    assert (bright - dark) / (bright + dark) == pytest.approx(np.sinc(per_nm * thickness / np.pi), abs=0.06)


def test_a_films_power_is_that_of_its_atoms_counting_noise():
    rings = np.arange(60, 100)
    g = rings / 256 / PIXEL
    power = radial_power(microscope("film", lens=Lens(phase_plate_deg=90), sample=Sample(thickness_nm=5)).expose())
    phase_per_atom = INTERACTION * 11 / 100 / PIXEL**2  # 11 V, from 100 atoms per nm³
    expected = 4 * phase_per_atom**2 * (100 * 5 * PIXEL**2) * np.exp(-((2 * np.pi * 0.05 * g) ** 2))
    assert np.mean(power[rings] / expected) == pytest.approx(1, abs=0.06)


def test_stain_absorbs_by_its_thickness_and_particles_are_bright():
    image = ndimage.gaussian_filter(microscope("stain", camera=replace(PERFECT, pixel_size_nm=0.5)).expose(), 2)
    per_nm = 2 * 0.22 * INTERACTION * 15
    assert np.median(image) == pytest.approx(np.exp(-13 * per_nm), rel=0.03)
    assert np.percentile(image, 99) > np.exp(-4 * per_nm)  # an 11 nm particle leaves 2 nm of the 13


def test_gold_islands_cover_a_third_of_the_film_and_are_no_weak_object():
    in_focus = microscope("islands", camera=replace(PERFECT, pixel_size_nm=0.5), sample=Sample(thickness_nm=1)).expose()
    phase = -np.log(in_focus) / (2 * 0.09)
    assert np.mean(phase > 0.1) == pytest.approx(0.31, abs=0.03)
    assert phase.max() > 1


def test_ice_adds_its_rings_and_no_others():
    ice, film = (
        radial_power(
            microscope(name, lens=Lens(phase_plate_deg=90), camera=replace(PERFECT, pixel_size_nm=0.1)).expose()
        )
        for name in ("ice", "film")
    )
    ratio = ice / film
    assert all(ratio[round(25.6 / spacing)] > 1.5 for spacing in (0.390, 0.367, 0.344, 0.225))
    assert ratio[20:60].mean() == pytest.approx(1, abs=0.15) == ratio[82:108].mean()


@pytest.mark.parametrize("specimen", ["carbon", "film"])
def test_a_film_under_the_beam_forgets_itself_and_keeps_its_power(specimen):
    made = microscope(specimen, -400, sample=Sample(change_per_frame=0.2))
    frames = [made.expose() for _ in range(9)]
    for later in (1, 4, 8):
        assert correlation(frames[0], frames[later]) == pytest.approx(0.8 ** (later / 2), abs=0.03)
        assert frames[later].mean() == pytest.approx(frames[0].mean(), rel=0.01)
        assert frames[later].std() == pytest.approx(frames[0].std(), rel=0.03)


@pytest.mark.parametrize(("azimuth_deg", "tilt"), [(0, 0j), (90, 0.01), (215, 0.004 - 0.009j)])
@pytest.mark.parametrize(("row", "column"), [(40, 200), (128, 128), (192, 64)])
def test_a_point_of_a_tilted_specimen_is_imaged_as_on_a_level_one_at_its_height(
    monkeypatch, azimuth_deg, tilt, row, column
):
    def point(specimen, shape, pixel_nm, rng):
        y, x = np.indices(shape)
        return 1 + 0.3j * np.exp(-((y - row) ** 2 + (x - column) ** 2) / 2)

    def image(defocus, sample):
        made = microscope("carbon", tilt=tilt, sample=sample)
        made.set_aberrations({"c20": defocus, "c22": 100j, "c40": 2.7e6})
        return made.expose() - 1

    monkeypatch.setattr("sim.specimens.exit_wave", point)
    position = PIXEL * complex(column - 127.5, row - 127.5)
    height = np.tan(np.radians(55)) * (position * np.exp(-1j * np.radians(azimuth_deg))).real
    tilted = image(-1200, Sample(tilt_deg=55, tilt_azimuth_deg=azimuth_deg))
    assert (tilted - image(-1200 + height, Sample())).std() < 0.02 * tilted.std()


def test_a_foils_grains_change_with_the_tilt_and_come_back():
    made = microscope("foil", lens=Lens(aperture_mrad=5), beam=Beam(voltage_kv=100))
    frames = []
    for tilt in (0, 0.0003, 0.004, 0):
        made.apply(Optics(probe_tilt=tilt))
        made.wait(1)
        frames.append(ndimage.gaussian_filter(made.expose(), 3))
    near, far, back = (correlation(frames[0], each) for each in frames[1:])
    assert near > 0.98 and far < 0.9 and back > 0.9999


def test_a_grain_diffracts_as_the_two_beam_equations_say():
    foil, tilt = Foil(25, GRID, np.random.default_rng(2)), 0.004 + 0.003j
    # The Howie-Whelan equations, integrated by the eigenvectors of their matrix.
    for k, share in enumerate(foil._diffracted(tilt)):
        g, coupling = foil._reflection[k], np.pi / foil._extinction_nm[k]
        s = foil._excitation[k] - g.real * tilt.real - g.imag * tilt.imag
        rates, waves = np.linalg.eigh([[0, coupling], [coupling, 2 * np.pi * s]])
        diffracted = (waves[1] * np.exp(1j * rates * foil._thickness_nm[k])) @ waves[0]
        assert share == pytest.approx(0.85 * abs(diffracted) ** 2)


def test_what_a_foil_diffracts_is_lost_to_an_aperture_and_kept_without_one():
    low = replace(PERFECT, pixel_size_nm=0.6)
    kept, cut = (microscope("foil", -500, camera=low, lens=Lens(aperture_mrad=each)).expose() for each in (None, 5))
    assert kept.mean() == pytest.approx(np.exp(-2 * 0.09 * INTERACTION * 28 * 25), rel=0.03)
    assert cut.mean() < 0.9 * kept.mean()


def test_a_bragg_beam_shows_its_grain_where_the_lens_sends_that_ray():
    foil, tilt, position = Foil(25, GRID, np.random.default_rng(2)), 0.002j, 1 - 2j
    foil._transmission[np.arange(len(foil._transmission)) != 12] = 0  # all but a grain in the middle
    ghost = foil.ghosts(
        Objective(GRID, GRID.shape, COHERENT, Lens()), Wavefront.of({"c20": -800, "c40": 2e6}), tilt, position
    )
    ray = tilt + WAVELENGTH * foil._reflection[12]
    y, x = np.subtract(ndimage.center_of_mass(ghost), ndimage.center_of_mass(foil._grain == 12))
    assert PIXEL * complex(x, y) == pytest.approx(position + ray * (-800 + 2e6 * abs(ray) ** 2), abs=0.2)
