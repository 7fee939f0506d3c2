import numpy as np
import pyfftw
import pytest

from tracker import fourier


@pytest.fixture
def wisdom(tmp_path, monkeypatch):
    """A process that has planned nothing yet, with time to plan and a cache folder of its own."""
    known, path = pyfftw.export_wisdom(), tmp_path / "cache" / "wisdom"
    monkeypatch.setattr(fourier, "wisdom_file", lambda: path)
    monkeypatch.setattr(fourier, "PLANNING_LIMIT_S", 0.3)
    pyfftw.forget_wisdom()
    fourier._load_wisdom.cache_clear()
    yield path
    pyfftw.forget_wisdom()
    pyfftw.import_wisdom(known)


def assert_transforms():
    image = np.random.default_rng(0).normal(size=(20, 24)).astype("f4")
    transform = fourier.Transform(image.shape, forward=True)
    transform.image[:] = image
    transform.execute()
    np.testing.assert_allclose(transform.spectrum, np.fft.rfft2(image), atol=1e-4)


def test_a_plan_is_saved_and_found_again(wisdom):
    assert_transforms()
    pyfftw.forget_wisdom()
    fourier._load_wisdom.cache_clear()
    fourier._load_wisdom()
    ends = pyfftw.empty_aligned((20, 24), "f4"), pyfftw.empty_aligned((20, 13), "c8")
    plan = pyfftw.FFTW(*ends, axes=(1,), flags=("FFTW_WISDOM_ONLY",), planning_timelimit=fourier.PLANNING_LIMIT_S)
    assert plan.N == 24  # without wisdom, FFTW raises


@pytest.mark.parametrize("content", [b"", b"\x00\xff junk", b"(fftw-3.3.10 fftwf_wisdom #x1 #x2"])
def test_a_damaged_cache_is_replaced(wisdom, content):
    wisdom.parent.mkdir()
    wisdom.write_bytes(content)
    assert_transforms()
    assert pyfftw.import_wisdom((b"", wisdom.read_bytes(), b""))[1]


def test_a_cache_that_cannot_be_written_only_costs_time(wisdom):
    wisdom.parent.write_text("a file where the folder should be")
    assert_transforms()


def test_fast_sizes_have_only_small_factors():
    assert [fourier.fast_size(size) for size in (1, 127, 129, 463, 509)] == [4, 128, 144, 480, 512]


def test_a_transform_of_the_first_columns_alone_is_exact_there_in_both_directions():
    image = np.random.default_rng(0).normal(size=(20, 24)).astype("f4")
    low = np.fft.rfft2(image) * (np.arange(13) < 5)
    there, back = (fourier.Transform(image.shape, forward=way, reused=False, columns=5) for way in (True, False))
    there.image[:], back.spectrum[:] = image, low
    there.execute()
    back.execute()
    np.testing.assert_allclose(there.spectrum[:, :5], low[:, :5], atol=1e-4)
    np.testing.assert_allclose(back.image / image.size, np.fft.irfft2(low), atol=1e-5)
