import numpy as np
import pytest
from scipy import ndimage

from protocols import BadInput
from tests.tracker.scenes import SIDE, errors, flagged, lattice, texture, views
from tracker import track

SHIFTS = [0j, 3.3 - 1.2j, -7.75 + 4.5j, 12.1 + 9.4j, 0.4 - 15.6j]
SCENE = texture()


def assert_right(found, shifts=SHIFTS, within=0.08, but=()):
    assert flagged(found) == list(but)
    assert errors(found, shifts).max() < within


def test_x_counts_columns_and_y_counts_rows():
    frame = next(views(SCENE, [0j], (200, 200)))
    moved = track([frame[5:197, 5:197], frame[3:195, :192]])[1]  # the content is 5 further right, and 2 further down
    assert (moved.shift_x_px, moved.shift_y_px) == pytest.approx((5, 2), abs=0.02)


@pytest.mark.parametrize("shape", [(192, 192), (191, 157), (64, 600), (601, 67)])
def test_odd_and_very_wide_frames_give_the_right_shift(shape):
    assert_right(track(views(SCENE, SHIFTS, shape)))


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        ("u1", 1, 0),
        ("i1", 0.5, -60),
        (">i2", 100, -20_000),
        ("u2", 1, 65_000),
        ("u4", 1, 4e9),
        ("i8", 1, -1e15),
        ("f2", 1, 0),
        ("f4", 1e-30, 0),
        ("f4", 1e30, 0),
        ("f8", 1e-9, 1),
    ],
)
def test_any_type_scale_and_offset_give_the_right_shift(dtype, scale, offset):
    assert_right(track((frame * float(scale) + offset).astype(dtype) for frame in views(SCENE, SHIFTS)))


def test_a_4k_frame_near_the_top_of_uint16_gives_the_right_shift():
    scene = np.kron(np.random.default_rng(0).integers(65_000, 65_535, (1040, 1040), np.uint16), np.ones((4, 4), "u2"))
    assert_right(track([scene[40:4136, 40:4136], scene[:4096, 13:4109]]), [0j, 27 + 40j])


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e9])
def test_single_bad_pixels_do_not_matter(bad):
    frames = [frame.astype("f4") for frame in views(SCENE, SHIFTS)]
    for frame in frames:
        frame[[90, 40, 130], [100, 77, 60]] = bad
    assert_right(track(frames))


@pytest.mark.parametrize("at", [0, 2])
@pytest.mark.parametrize(("fill", "cause"), [(0, "blank"), (7, "blank"), (np.nan, "NaN")])
def test_an_empty_frame_is_flagged_and_the_others_are_right(at, fill, cause):
    frames = [frame.astype("f4") for frame in views(SCENE, SHIFTS)]
    frames[at][:] = fill
    found = track(frames)
    assert_right(found, but=[at])
    assert cause in found[at].reason
    assert found[at].shift_x_px is None


@pytest.mark.parametrize("at", [0, 3])
def test_a_frame_of_another_place_is_flagged_even_if_it_is_the_first(at):
    frames = list(views(SCENE, SHIFTS))
    frames[at] = next(views(texture(seed=5), [0j]))
    assert_right(track(frames), but=[at])


def test_a_fixed_pattern_that_outweighs_the_specimen_gives_no_false_zero():
    gain = 1 + 0.3 * np.random.default_rng(2).normal(size=(192, 192)).clip(-3, 3)
    assert_right(track(views(1 + (SCENE - 1) / 2, SHIFTS, gain=gain)), within=0.25)


@pytest.mark.parametrize("gain_error", [0, 0.1])
def test_vacuum_never_gives_a_trusted_zero(gain_error):
    gain = 1 + gain_error * np.random.default_rng(2).normal(size=(192, 192))
    assert set(flagged(track(views(np.ones((SIDE, SIDE)), SHIFTS, gain=gain)))) >= {1, 2, 3, 4}


def test_a_specimen_that_stands_still_gives_a_trusted_zero():
    assert_right(track(views(SCENE, [0j] * 3)), [0j] * 3)


def test_smooth_content_does_not_lock_on_the_frames_edges():
    blur = 8
    assert_right(track(views(texture(blur=blur), SHIFTS, (256, 256), dose=2000)), within=blur / 8)


def test_a_perfect_lattice_is_flagged_and_never_slips_a_cell():
    assert flagged(track(views(lattice(), [0j, 13.5 + 6.2j]))) == [1]


def test_a_lattice_with_disorder_is_followed_past_half_a_spacing():
    assert_right(track(views(lattice(defects=0.5), SHIFTS)))


@pytest.mark.parametrize("shift", [70 + 0j, 140 - 10j, -20 - 135j])
def test_a_shift_of_up_to_more_than_half_the_frame_does_not_wrap(shift):
    assert_right(track(views(SCENE, [0j, shift], (256, 256))), [0j, shift], within=0.2)


@pytest.mark.slow
def test_drift_is_followed_until_the_first_view_is_long_gone():
    shifts = np.arange(150) * (1.7 - 0.6j)
    assert_right(track(views(SCENE, shifts, (128, 128))), shifts, within=0.005 * abs(shifts[-1]))


def test_sigmas_match_the_errors_at_two_electrons_per_pixel():
    shifts = np.random.default_rng(3).normal(0, 5, (40, 2)) @ [1, 1j]
    found = track(views(SCENE, shifts, dose=2))
    scatter = np.std([complex(each.shift_x_px, each.shift_y_px) for each in found] - shifts) / np.sqrt(2)
    assert 0.7 < scatter / np.mean([each.sigma_px for each in found]) < 1.3


def test_a_caller_may_reuse_one_buffer():
    def reused(buffer):
        for buffer[:] in views(SCENE, SHIFTS):
            yield buffer

    assert_right(track(reused(np.empty((192, 192)))))


def test_a_frame_of_another_size_is_flagged():
    frames = list(views(SCENE, SHIFTS))
    frames[1] = frames[1][:100]
    assert_right(track(frames), but=[1])


@pytest.mark.parametrize("frame", [np.ones(64), np.ones((8, 64)), np.ones((64, 64, 3)), np.ones((64, 64), complex)])
def test_what_is_no_image_is_refused_by_its_number(frame):
    with pytest.raises(BadInput, match="frame 1 has the shape"):
        track([SCENE, frame])


def test_hot_pixels_that_a_scintillator_has_spread_do_not_hold_the_image_still():
    rng = np.random.default_rng(0)
    specimen = 1 + 0.15 * ndimage.gaussian_filter(rng.normal(size=(300, 300)), 1.5)
    gain = np.where(rng.random((256, 256)) < 3e-4, 40, 1)
    views = (specimen[k : k + 256, 2 * k : 2 * k + 256] for k in range(4))
    found = track(ndimage.gaussian_filter(rng.poisson(100 * gain * view).astype(float), 0.8) for view in views)
    assert [complex(each.shift_x_px, each.shift_y_px) for each in found] == pytest.approx(
        np.arange(4) * (-2 - 1j), abs=0.3
    )
