"""The comparison of frames that are rendered here from a weak object, with the phases known."""

import numpy as np
import pytest

from protocols.aberrations import to_vector, wavefront, wavelength_nm
from tracker.contrast.comparison import Effort, Frames, compare
from tracker.contrast.correlation import Correlator
from tracker.contrast.image import binning_for, reduced
from tracker.contrast.imaging import Imaging
from tracker.contrast.phase import DEFOCUS, SHIFT, TERMS, Sampling
from tracker.contrast.thon import find_rings
from tracker.contrast.tiles import Tiling

SIDE, SAMPLING = 256, Sampling(wavelength_nm(300), 0.25)
THIN = Imaging(depth_nm2=0.1, focus_spread_nm2=0.1)
LENSES = [{"c11": 0, "c20": -900, "c22": 40j}, {"c11": 2.3 - 1.1j, "c20": -520, "c22": 200 + 40j, "c31": 60_000}]


def terms_of(lens):
    return np.append(to_vector(lens, 4), 0.0)


def images(seed, lenses=LENSES, pattern=0.0):
    rng, f = np.random.default_rng(seed), np.fft.fftfreq(2 * SIDE, SAMPLING.pixel_nm)
    angles = SAMPLING.wavelength_nm * (f + 1j * f[:, None])
    wave, gain = np.fft.fft2(1 + 0.08j * rng.normal(size=angles.shape)), 1 + pattern * rng.normal(size=(SIDE, SIDE))
    transfers = (np.exp(-2j * np.pi * wavefront(each, angles) / SAMPLING.wavelength_nm) for each in lenses)
    seen = (np.abs(np.fft.ifft2(wave * each)[:SIDE, :SIDE]) ** 2 for each in transfers)
    return [reduced(rng.poisson(50 * gain * each), 1).contrast for each in seen]


def frames_of(seed, terms):
    tiling = Tiling((SIDE, SIDE), SAMPLING)
    tiles = [
        tiling.cut(image, lens["c11"] / SAMPLING.pixel_nm) for image, lens in zip(images(seed), LENSES, strict=True)
    ]
    return Frames(tiling, tiles, terms, np.zeros((2, TERMS, 1)), *np.zeros((2, 2), complex))


def test_the_equations_hold_for_the_true_terms_with_noise_of_unit_variance():
    truth, missed = np.array([terms_of(each) for each in LENSES]), []
    start = truth.copy()
    start[1, SHIFT] += 0.004
    start[1, DEFOCUS] += 2
    for seed in range(6):
        found = compare(frames_of(seed, start), THIN, THIN, Effort(8, 8, 10_000))
        missed += [z for each in (found.shifts, found.contrast) for z in each.values - np.tensordot(each.rows, truth)]
        assert np.square(found.contrast.values - np.tensordot(found.contrast.rows, start)).sum() > len(
            found.contrast.values
        )
    assert np.sqrt(np.mean(np.square(missed))) == pytest.approx(1, abs=0.25)


def test_frames_of_different_specimens_have_nothing_in_common():
    one, other = (frames_of(seed, np.array([terms_of(each) for each in LENSES])) for seed in (1, 2))
    mixed = Frames(one.tiling, [one.tiles[0], other.tiles[1]], one.terms, one.errors, one.tilts, one.drifts_nm)
    assert compare(mixed, THIN, THIN, Effort(8, 8, 10_000)) is None


@pytest.mark.parametrize("pattern", [0, 0.15])
def test_the_peak_is_at_the_shift_and_not_at_the_cameras_pattern(pattern):
    correlator, terms = Correlator((SIDE, SIDE), SAMPLING), np.array([terms_of(each | {"c11": 0}) for each in LENSES])
    first, second = map(correlator.spectrum, images(3, pattern=pattern))
    errors = np.zeros((2, TERMS, 2))
    errors[1, SHIFT] = 10 * np.eye(2)
    assert abs(correlator.peak(second, first, terms, errors, np.inf).shift_nm - LENSES[1]["c11"]) < 0.05


@pytest.mark.parametrize("share", [0.3, 0.6, -0.55j, 0.55 - 0.2j])
def test_a_shift_of_more_than_half_the_field_is_not_taken_for_its_opposite(share):
    correlator, shift_nm = Correlator((SIDE, SIDE), SAMPLING), share * SIDE * SAMPLING.pixel_nm
    first, second = map(correlator.spectrum, images(5, [LENSES[0], LENSES[0] | {"c11": shift_nm}]))
    errors = np.zeros((2, TERMS, 2))
    errors[1, SHIFT] = 50 * np.eye(2)
    peak = correlator.peak(second, first, np.array([terms_of(LENSES[0])] * 2), errors, np.inf)
    assert abs(peak.shift_nm - shift_nm) < 0.05


@pytest.mark.parametrize(("guess_nm", "sigma_nm", "signs"), [(-1300, 300, [1]), (-100, 2000, [1, -1])])
def test_rings_give_the_defocus_with_each_sign_that_is_possible(guess_nm, sigma_nm, signs):
    frames, guess = frames_of(4, None), terms_of({"c20": guess_nm})
    found = find_rings(frames.tiling, frames.tiles[0], guess, np.diag([sigma_nm, 100, 100]) ** 2.0)
    for rings, sign in zip(found, signs, strict=True):
        assert np.abs(rings.values - sign * rings.rows[:, 0] @ terms_of(LENSES[0])).max() < 2


@pytest.mark.parametrize(
    ("shape", "pixel_nm", "tolerance_nm", "binning"),
    [
        ((4092, 5760), 0.083, 20, 4),
        ((8184, 11520), 0.0415, 20, 9),
        ((512, 512), 0.05, 20, 1),
        ((2048, 2048), 0.1, 2, 1),
    ],
)
def test_frames_are_binned_for_the_job(shape, pixel_nm, tolerance_nm, binning):
    assert binning_for(shape, pixel_nm, SAMPLING.wavelength_nm, tolerance_nm) == binning
