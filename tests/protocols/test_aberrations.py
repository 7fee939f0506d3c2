import numpy as np
import pytest

from protocols.aberrations import (
    components,
    effective,
    from_vector,
    tilt_matrix,
    to_vector,
    wavefront,
    wavelength_nm,
)


def random_aberrations(order, seed):
    return from_vector(np.random.default_rng(seed).normal(size=len(components(order))), order)


@pytest.mark.parametrize(("kv", "pm"), [(100, 3.7014), (200, 2.5079), (300, 1.9687)])
def test_wavelength_matches_the_tables(kv, pm):
    assert 1e3 * wavelength_nm(kv) == pytest.approx(pm, abs=1e-4)


def test_wavefront_has_the_textbook_form():
    x, y = 0.3, -0.2
    found = wavefront({"c20": 2, "c22": 3 + 5j, "c31": 7, "c40": 11}, x + 1j * y)
    r2 = x * x + y * y
    assert found == pytest.approx(r2 + 1.5 * (x * x - y * y) + 5 * x * y + 7 * x * r2 / 3 + 11 * r2**2 / 4)


def test_order_two_shift_matrix_is_the_papers():
    x, y = 0.7, -0.4
    np.testing.assert_allclose(tilt_matrix(2, x + 1j * y)[:2], [[1, 0, x, x, y], [0, 1, y, -y, x]], atol=1e-15)


@pytest.mark.parametrize("order", range(2, 8))
def test_shift_is_the_gradient_of_the_wavefront(order):
    aberrations, tilt, h = random_aberrations(order, order), 0.6 - 0.3j, 1e-6
    slope = [(wavefront(aberrations, tilt + h * u) - wavefront(aberrations, tilt - h * u)) / (2 * h) for u in (1, 1j)]
    np.testing.assert_allclose(tilt_matrix(order, tilt)[:2] @ to_vector(aberrations, order), slope, rtol=1e-7)


@pytest.mark.parametrize("order", range(2, 8))
def test_effective_aberrations_re_expand_the_wavefront_about_the_tilt(order):
    aberrations, tilt = random_aberrations(order, 10 + order), -0.5 + 0.8j
    angles = np.random.default_rng(0).normal(size=(100, 2)) @ [1, 1j]
    expected = wavefront(aberrations, tilt + angles) - wavefront(aberrations, tilt)
    np.testing.assert_allclose(wavefront(effective(aberrations, tilt), angles), expected, atol=1e-9)


def test_ten_mrad_on_an_uncorrected_column_adds_the_known_defocus_astigmatism_and_coma():
    found = effective({"c40": 2.7e6}, 10e-3)
    assert [found[name] for name in ("c20", "c22", "c31")] == pytest.approx([540, 270, 81_000])
