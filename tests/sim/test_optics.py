"""The images against closed forms."""

import mrcfile
import msgspec
import numpy as np
import pytest
import tifffile
from scipy import ndimage, stats

from protocols import BadInput, Optics
from sim import Beam, Camera, Drift, Knobs, Lens, Scenario, Start, VirtualMicroscope
from sim.camera import Detector
from sim.grid import Grid
from sim.imaging import Objective
from sim.wavefront import Wavefront

WAVELENGTH, PIXEL, CS = 1.96875e-3, 0.2, 2.7e6
STILL = Drift(**dict.fromkeys(Drift.__struct_fields__, 0.0))
PERFECT = Camera(shape=(256, 256), gain_error=0, hot_pixel_fraction=0, shot_noise=False)
COHERENT = Beam(convergence_mrad=0, focus_spread_nm=0)


def microscope(specimen="carbon", drift=STILL, camera=PERFECT, **aberrations):
    scenario = Scenario(specimen=specimen, paced=False, drift=drift, camera=camera, knobs=Knobs(image_jump=0))
    made = VirtualMicroscope(scenario)
    made.set_aberrations(dict.fromkeys(made.truth(), 0) | aberrations)
    return made


def radial_power(image):
    window = np.outer(*(np.hanning(side) for side in image.shape))
    power = abs(np.fft.fft2((image - image.mean()) * window)) ** 2
    index = np.fft.fftfreq(len(image), 1 / len(image))
    ring = np.rint(np.hypot(index[:, None], index)).astype(int)
    return ndimage.mean(power, ring, np.arange(len(image) // 2))


def grating_phasor(aberrations, tilt, fringes, beam=COHERENT):
    """The image's Fourier coefficient for a weak amplitude grating, relative to a perfect lens's."""
    y, x = np.mgrid[:128, :128] / 128
    wave = 1 + 0.01 * np.cos(2 * np.pi * (fringes.real * x + fringes.imag * y))
    objective = Objective(Grid.of(wave.shape, PIXEL, beam, PERFECT), wave.shape, beam, Lens())
    image = abs(objective.wave(np.fft.fft2(wave), Wavefront.of(aberrations), tilt, 0j)) ** 2
    return np.fft.fft2(image)[int(fringes.imag), int(fringes.real)] / image.size / 0.01


@pytest.mark.parametrize("defocus", [-700.0, 400.0])
def test_thon_rings_are_dark_where_the_contrast_transfer_is_zero(defocus):
    power = radial_power(microscope(c20=defocus, c40=CS).expose())
    g = np.arange(len(power)) / (256 * PIXEL)
    chi = np.pi * WAVELENGTH * defocus * g**2 + np.pi / 2 * CS * WAVELENGTH**3 * g**4
    transfer = np.sin(chi) - 0.07 * np.cos(chi)
    zeros = [k + transfer[k] / (transfer[k] - transfer[k + 1]) for k in np.flatnonzero(np.diff(np.sign(transfer)))]
    zeros = [zero for zero in zeros if 25 < zero < 110]
    assert len(zeros) >= 3
    for zero in zeros:
        first = round(zero) - 4
        assert first + np.argmin(power[first : first + 9]) == pytest.approx(zero, abs=1)


def test_the_gold_foil_has_no_thon_rings():
    def ring_contrast(specimen):  # the part of the log power that follows 2χ, beside a smooth background
        camera = msgspec.structs.replace(PERFECT, shape=(768, 768))  # some 400 grains
        power = radial_power(microscope(specimen, camera=camera, c20=-800.0).expose())[45:270]
        g = np.arange(45, 270) / (768 * PIXEL)
        chi = np.pi * WAVELENGTH * 800 * g**2
        terms = np.column_stack([np.cos(2 * chi), np.sin(2 * chi), np.vander(g, 4)])
        return np.hypot(*np.linalg.lstsq(terms, np.log(power))[0][:2])

    assert ring_contrast("gold") < 0.2 * ring_contrast("carbon")


@pytest.mark.parametrize("tilt", [6e-3, -4e-3 + 7e-3j])
def test_coarse_fringes_move_by_the_gradient_of_the_wavefront(tilt):
    c20, c22, c31 = -800.0, 60 - 90j, 3000 + 2000j
    aberrations = {"c20": c20, "c22": c22, "c31": c31, "c40": CS}
    conj = np.conj(tilt)
    expected = c20 * tilt + c22 * conj + (2 * c31 * tilt * conj + np.conj(c31) * tilt**2) / 3 + CS * tilt**2 * conj
    phases = [np.angle(grating_phasor(aberrations, tilt, fringes)) for fringes in (1 + 0j, 1j)]
    assert -complex(*phases) * 128 * PIXEL / (2 * np.pi) == pytest.approx(expected, abs=1e-3)

    tilted = microscope(**aberrations)
    tilted.apply(Optics(probe_tilt=tilt))
    tilted.expose()
    untilted = microscope(**aberrations)
    untilted.expose()
    assert tilted.true_shift - untilted.true_shift == pytest.approx(expected, abs=1e-6)


def test_a_tilt_changes_the_contrast_of_fine_fringes_and_does_not_only_move_them():
    tilt, theta = 10e-3, WAVELENGTH * 30 / (128 * PIXEL)
    ahead, beam, behind = (2 * np.pi / WAVELENGTH * CS * (tilt + s * theta) ** 4 / 4 for s in (1, 0, -1))
    expected = np.cos((ahead + behind) / 2 - beam) * np.exp(-0.5j * (ahead - behind))
    assert grating_phasor({"c40": CS}, tilt, 30 + 0j) == pytest.approx(expected, abs=2e-3)


def test_partial_coherence_damps_fringes_by_the_textbook_envelopes():
    g, defocus = 50 / (128 * PIXEL), -2000.0
    beam = Beam(convergence_mrad=0.03, focus_spread_nm=30)
    spatial = np.exp(-2 * (np.pi * 0.03e-3 * defocus * g) ** 2)
    temporal = np.exp(-((np.pi * WAVELENGTH * 30 * g**2) ** 2) / 2)
    damped, coherent = (grating_phasor({"c20": defocus}, 0j, 50 + 0j, each) for each in (beam, COHERENT))
    assert damped / coherent == pytest.approx(spatial * temporal, rel=1e-3)


def test_a_standing_tilt_adds_coma_astigmatism_and_defocus():
    tilt = 1e-3 - 2e-3j
    found = Wavefront.of({"c40": CS}).about(tilt).aberrations()
    expected = {"c31": 3 * CS * tilt, "c22": CS * tilt**2, "c20": 2 * CS * abs(tilt) ** 2, "c40": CS, "c33": 0}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_the_image_follows_the_true_shift_after_a_day_of_drift():
    drifting = microscope("gold", Drift(stage_nm_s=5, defocus_walk_nm=0), c20=-300.0)
    drifting.wait(86_400)
    before, start = drifting.expose(), drifting.true_shift
    drifting.wait(1)
    after, moved = drifting.expose(), (drifting.true_shift - start) / PIXEL
    assert abs(moved) > 10
    inner = np.s_[30:-30, 30:-30]
    assert (ndimage.shift(before, (moved.imag, moved.real)) - after)[inner].std() < 0.05 * after.std()


@pytest.mark.parametrize("dose", [0.5, 8.0, 200.0])
def test_counts_follow_the_poisson_distribution(dose):
    camera = Camera(dose_per_pixel=dose, gain_error=0, hot_pixel_fraction=0)
    counts = Detector(camera, np.random.default_rng(0)).record(1.0)
    cumulative = np.bincount(counts.ravel()).cumsum() / counts.size
    assert cumulative == pytest.approx(stats.poisson.cdf(np.arange(len(cumulative)), dose), abs=0.004)


def test_a_seed_gives_the_same_frames_and_another_seed_does_not():
    def second_frame(seed):
        made = VirtualMicroscope(Scenario(seed=seed, paced=False, camera=Camera(shape=(64, 97))))
        return [made.expose(), made.expose()][1]

    assert second_frame(1).shape == (64, 97)
    assert np.array_equal(second_frame(1), second_frame(1))
    assert not np.array_equal(second_frame(1), second_frame(2))


def test_the_start_can_be_given_in_part():
    truth = VirtualMicroscope(Scenario(start=Start(c20_nm=250, c22_nm=(10, -20)), camera=PERFECT)).truth()
    assert (truth["c20"], truth["c22"]) == pytest.approx((250, 10 - 20j))
    assert truth["c31"] != 0


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".mrc"])
def test_a_micrograph_is_the_specimen(tmp_path, suffix):
    picture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, 300)), 3).astype("f4")
    path = tmp_path / f"picture{suffix}"
    {".npy": np.save, ".tif": tifffile.imwrite, ".mrc": mrcfile.write}[suffix](path, picture)
    inner = np.s_[40:200, 40:256]
    assert np.corrcoef(microscope(str(path)).expose()[inner].ravel(), picture[inner].ravel())[0, 1] > 0.95


def test_a_specimen_that_cannot_be_used_is_refused_with_the_cause(tmp_path):
    np.save(tmp_path / "flat.npy", np.full((64, 64), np.nan))
    (tmp_path / "cut.mrc").write_bytes(b"MAP " * 10)
    for name, cause in [("silver", "gold, carbon"), ("flat.npy", "no contrast"), ("cut.mrc", "cannot be read")]:
        with pytest.raises(BadInput, match=cause):
            microscope(str(tmp_path / name))
