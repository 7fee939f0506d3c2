"""Files as cameras, SerialEM and export dialogs write them."""

import json
import struct
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageDraw
from typer.testing import CliRunner

from agent.cli import app
from agent.files.images import open_stack
from agent.files.metadata import imaging_conditions
from agent.files.order import in_series_order, order_warning
from protocols import BadInput

COUNTS = np.random.default_rng(0).integers(0, 16, (3, 12, 20)).astype("u1")
PACKED = COUNTS[..., ::2] + 16 * COUNTS[..., 1::2]
TITLE = "SerialEMCCD: Dose frac. image, 4 bits packed  r/f 0"


def read(*paths):
    with open_stack(paths) as stack:
        frames = np.array(list(stack))
        assert frames.shape == (len(stack), *stack.shape)
        return frames, stack.warnings


def write_mrc(path, data, titles, flags=None):
    with mrcfile.new(path, data.view("i1")) as file:
        file.voxel_size = 0.53
        file.header.label[: len(titles)], file.header.nlabl = titles, len(titles)
    if flags is not None:
        with path.open("r+b") as file:
            file.seek(152)
            file.write(struct.pack("<2i", 1146047817, flags))


@pytest.mark.parametrize(("titles", "flags"), [([TITLE], 16), ([TITLE], None), ([TITLE, "alterheader: x"], 16)])
def test_a_packed_mrc_has_two_pixels_to_a_byte_and_keeps_its_pixel_size(tmp_path, titles, flags):
    write_mrc(tmp_path / "a.mrc", PACKED, titles, flags)
    np.testing.assert_array_equal(read(tmp_path / "a.mrc")[0], COUNTS)
    assert imaging_conditions(open_stack([tmp_path / "a.mrc"]), 300, None).pixel_size_nm == 0.053


@pytest.mark.parametrize("description", [TITLE, f"{TITLE}\n  SuperRef_a.dm4\n  defects_a.txt"])
def test_a_packed_tiff_has_two_pixels_to_a_byte(tmp_path, description):
    options = {"description": description, "metadata": None, "photometric": "minisblack", "compression": "lzw"}
    tifffile.imwrite(tmp_path / "a.tif", PACKED, **options)
    np.testing.assert_array_equal(read(tmp_path / "a.tif")[0], COUNTS)


def test_a_file_that_another_program_unpacked_is_not_unpacked_again(tmp_path):
    titles = [TITLE, "clip: Unpack 4-bit values"]
    write_mrc(tmp_path / "a.mrc", COUNTS, titles, 0)
    tifffile.imwrite(tmp_path / "a.tif", COUNTS, description="\n".join(titles), metadata=None, photometric="minisblack")
    for name in ("a.mrc", "a.tif"):
        np.testing.assert_array_equal(read(tmp_path / name)[0], COUNTS)


@pytest.mark.slow
def test_half_a_super_resolution_frame_is_packed_even_without_a_title(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.full((7420, 3838), 0x21, "u1"), compression="zlib")
    frames, (warning,) = read(tmp_path / "a.tif")
    assert (frames.shape, list(frames[0, 0, :3]), "4 bits" in warning) == ((1, 7420, 7676), [1, 2, 1], True)


def write_eer(path, events, with_sum=False):
    """Runs of empty pixels in 7 bits, and after each event 4 bits for its place within the pixel."""
    items = "".join(f'<item name="sensorPixelSize.{side}" unit="m">9.3e-11</item>' for side in ("width", "height"))
    xml = f"<metadata>{items}</metadata>".encode()
    options = {"metadata": None, "extratags": [(65001, 7, len(xml), xml, False)]}
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        if with_sum:
            file.write(events.sum(axis=0, dtype="u2"), **options)
        for frame in events:
            words, last = [], -1
            for at in [*np.flatnonzero(frame), frame.size]:
                gap, last = at - last - 1, at
                words += ["1" * 7] * (gap // 127) + [f"{gap % 127:07b}"] + ["0110"] * int(at < frame.size)
            bits = "".join(reversed(words))
            strip = int(bits, 2).to_bytes(len(bits) // 16 * 2 + 2, "little")
            file.write(iter([strip]), shape=frame.shape, dtype="u1", compression="lzw", rowsperstrip=999, **options)
    with tifffile.TiffFile(path, mode="r+") as file:
        for page in list(file.pages)[with_sum:]:
            page.tags["Compression"].overwrite(65001)
            page.tags["BitsPerSample"].overwrite(1)


EVENTS = np.random.default_rng(1).random((4, 32, 48)) < 0.02


@pytest.mark.parametrize("with_sum", [False, True])
def test_an_eer_movie_gives_its_events_and_its_pixel_size(tmp_path, with_sum):
    write_eer(tmp_path / "a.eer", EVENTS, with_sum)
    np.testing.assert_array_equal(read(tmp_path / "a.eer")[0], EVENTS)
    assert imaging_conditions(open_stack([tmp_path / "a.eer"]), 300, None).pixel_size_nm == 0.093


def test_several_eer_movies_are_one_image_each_and_a_cut_one_is_refused(tmp_path):
    write_eer(tmp_path / "1.eer", EVENTS[:3])
    write_eer(tmp_path / "2.eer", EVENTS[3:])
    np.testing.assert_array_equal(read(tmp_path)[0], [EVENTS[:3].sum(axis=0), EVENTS[3]])
    (tmp_path / "2.eer").write_bytes((tmp_path / "1.eer").read_bytes()[:-20])
    with pytest.raises(BadInput, match="truncated"):
        read(tmp_path / "2.eer")


@pytest.mark.parametrize(
    ("mdoc_a", "header_a", "right_nm", "source"),
    [
        (0.72, 0.7247, 0.07247, "header"),
        (0.41, 0.4145, 0.04145, "header"),
        (0.83, 0.825, 0.0825, "header"),
        (0.7247, 0.72, 0.07247, "mdoc"),
        (0.73, 0.7247, 0.073, "mdoc"),
        (0.72, 0.72, 0.072, "mdoc"),
    ],
)
def test_an_mdoc_that_only_rounds_the_header_gives_way_to_it(tmp_path, mdoc_a, header_a, right_nm, source):
    with mrcfile.new(tmp_path / "a.mrc", COUNTS.astype("f4")) as file:
        file.voxel_size = header_a
    (tmp_path / "a.mrc.mdoc").write_text(f"PixelSpacing = {mdoc_a}\nVoltage = 300\n")
    found = imaging_conditions(open_stack([tmp_path / "a.mrc"]), None, None)
    assert (found.pixel_size_nm, found.sources["pixel_size_nm"], found.warnings) == (right_nm, source, ())


def paths(names):
    return [Path(f"{name}.tif") for name in names.split()]


@pytest.mark.parametrize(
    "names",
    [
        "x+0.0_y+0.0 x-7.0_y+0.0 x-3.5_y+0.0 x+3.5_y+0.0",
        "x0_y0 x-7_y0 x-3_y0 x3_y0 x0_y7 x0_y3",
        "tilt_-7 tilt_-3",
        "tilt-7 tilt0 tilt7 tilt-3",
        "tilt_7.5 tilt_2.5 tilt_0.25",
        "m7 m3 p3 p7",
        "a1 b1 a2 b2",
        "a1 a2 a1",
    ],
)
def test_names_that_are_no_counter_stay_in_the_order_given(names):
    assert in_series_order(paths(names)) == paths(names)
    assert order_warning(paths(names), paths(names)) is None


@pytest.mark.parametrize(
    ("given", "used", "warned"),
    [
        ("img-1 img-10 img-2", "img-1 img-2 img-10", False),
        ("0.5nm_1 0.5nm_10 0.5nm_2", "0.5nm_1 0.5nm_2 0.5nm_10", False),
        ("t0 t5 t3", "t0 t3 t5", True),
        ("ref a1 a10 a2", "ref a1 a2 a10", True),
        ("a10_1210 a1_1201 a2_1202", "a10_1210 a1_1201 a2_1202", True),
    ],
)
def test_a_counter_sets_the_order_and_a_doubtful_order_is_spelled_out(given, used, warned):
    given, used = paths(given), paths(used)
    assert in_series_order(given) == used
    assert (order_warning(given, used) is not None) == warned


def exported(seed, level=0):
    """160 rows of a faint image, and 30 of a bar with a caption and a scale."""
    picture = Image.new("L", (200, 190), level)
    picture.paste(Image.fromarray((60 + 20 * np.random.default_rng(seed).poisson(3, (160, 200))).astype("u1")))
    pen = ImageDraw.Draw(picture)
    pen.text((4, 165), f"300 kV  x50000  12:0{seed}", fill=255 - level)
    pen.rectangle((20, 182, 90, 184), fill=255 - level)
    return np.array(picture)


@pytest.mark.parametrize(("turns", "level"), [(0, 0), (0, 255), (1, 0), (2, 40), (3, 255)])
def test_a_data_bar_at_any_edge_is_left_out_with_a_warning(tmp_path, turns, level):
    frames = np.array([0 * exported(0), exported(1, level), exported(2, level)])
    np.save(tmp_path / "a.npy", np.rot90(frames, turns, (1, 2)))
    found, (warning,) = read(tmp_path / "a.npy")
    np.testing.assert_array_equal(found, np.rot90(frames[:, :160], turns, (1, 2)))
    assert " 30 " in warning and "data bar" in warning


def test_a_data_bar_is_found_through_jpegs_noise(tmp_path):
    Image.fromarray(exported(0)[3:]).save(tmp_path / "a.jpg", quality=85)
    assert read(tmp_path / "a.jpg")[0].shape == (1, 157, 200)


@pytest.mark.parametrize("dose", [0.03, 0.3, 1, 30])
def test_sparse_counts_and_a_dead_line_are_no_data_bar(tmp_path, dose):
    frames = np.random.default_rng(0).poisson(dose, (2, 128, 128))
    frames[:, [-1, -9]] = 0
    np.save(tmp_path / "a.npy", frames)
    found, warnings = read(tmp_path / "a.npy")
    assert (found.shape, warnings) == (frames.shape, [])


def test_track_names_each_frames_file_and_the_data_bar(tmp_path):
    names = [str(tmp_path / name) for name in ("x+1.png", "x-1.png")]
    for seed, name in enumerate(names):
        Image.fromarray(exported(seed)).save(name)
    found = json.loads(CliRunner().invoke(app, ["track", *names, "--json"]).stdout)
    assert [frame["file"] for frame in found["frames"]] == names
    assert "the last 30 rows are a data bar" in found["warnings"][0]
