import numpy as np
import pytest

from agent.quality import measure_ssnr
from protocols import BadInput


def noisy(signal, sigma, count):
    rng = np.random.default_rng(1)
    return (signal + sigma * rng.normal(size=signal.shape) for _ in range(count))


@pytest.mark.parametrize(("snr", "count"), [(0.0, 4), (0.17, 100), (0.17, 5), (4.4, 2), (4.4, 100)])
def test_the_snr_is_the_ratio_of_variances_however_many_images_there_are(snr, count):
    signal = np.random.default_rng(0).normal(size=(127, 160))
    signal *= 3 * np.sqrt(snr) / signal.std()
    found = measure_ssnr(noisy(100 + signal, 3, count), 0.2)
    assert found.snr == pytest.approx(snr, rel=0.03, abs=0.01)
    assert (found.images, found.noise.mean()) == (count, pytest.approx(9, rel=0.03))


def test_the_curve_follows_a_known_spectrum_on_a_frequency_axis_in_per_nm():
    g = np.hypot(np.fft.fftfreq(192, 0.25), np.fft.fftfreq(128, 0.25)[:, None])
    phases = np.fft.fft2(np.random.default_rng(0).normal(size=g.shape))
    signal = np.fft.ifft2(phases / abs(phases) * np.sqrt(8 * np.exp(-g)), norm="ortho").real
    found = measure_ssnr(noisy(signal, 2, 200), 0.25)
    assert found.frequency_per_nm[[0, -1]] == pytest.approx([1 / 32, 2])
    assert found.curve[5:] == pytest.approx(2 * np.exp(-found.frequency_per_nm[5:]), rel=0.1)


def test_contrast_that_varies_between_images_is_noise_and_brightness_is_not():
    wave = np.cos(2 * np.pi * np.arange(64) / 8) * np.ones((64, 1))
    found = measure_ssnr([10 + 1 * wave, 50 + 2 * wave, 90 + 3 * wave], 1.0)
    assert found.snr == pytest.approx(4 - 1 / 3)  # amplitudes of mean 2 and variance 1
    assert found.frequency_per_nm[np.argmax(found.signal)] == 1 / 8


def test_counts_in_a_small_integer_type_have_shot_noise():
    rng = np.random.default_rng(0)
    dose = 200 + 20 * np.cos(2 * np.pi * np.arange(96) / 8) * np.ones((96, 1))
    found = measure_ssnr((rng.poisson(dose / 2).astype("u1") for _ in range(30)), 0.1)
    assert found.snr == pytest.approx(50 / 100, rel=0.03)


@pytest.mark.parametrize(
    ("images", "pixel_size_nm", "cause"),
    [
        ([], 0.1, "fewer than two"),
        ([np.eye(8)], 0.1, "fewer than two"),
        ([np.eye(8), np.eye(9)], 0.1, "one size"),
        (np.eye(8), 0.1, "two-dimensional"),
        ([np.eye(8)] * 3, 0.1, "all the same"),
        ([np.eye(8), np.full((8, 8), np.nan)], 0.1, "not numbers"),
        ([np.eye(8), 2 * np.eye(8)], 0.0, "pixel size"),
    ],
)
def test_a_stack_without_an_ssnr_is_refused(images, pixel_size_nm, cause):
    with pytest.raises(BadInput, match=cause):
        measure_ssnr(images, pixel_size_nm)
