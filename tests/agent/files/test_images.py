import bz2
import gzip
import struct
import tracemalloc

import mrcfile
import numpy as np
import pytest
import tifffile
from mrcfile.dtypes import get_ext_header_dtype

from agent.files.images import open_stack
from agent.files.metadata import imaging_conditions
from protocols import BadInput

FRAMES = np.random.default_rng(0).integers(0, 120, (5, 18, 21)).astype("u2")


def read(*paths):
    with open_stack(paths) as stack:
        frames = np.array(list(stack))
        assert frames.shape == (len(stack), *stack.shape)
        return frames


def conditions(path, voltage_kv=None):
    with open_stack([path]) as stack:
        found = imaging_conditions(stack, voltage_kv, None)
    assert found.sources["pixel_size_nm"] == "header"
    return found.voltage_kv, found.pixel_size_nm


def old_mrc(mode, data, order="<", shape=FRAMES.shape, **words):
    """With no map id and no machine stamp. `words` are int32 by byte offset, as in at92."""
    header = bytearray(struct.pack(f"{order}4i", *shape[::-1], mode).ljust(1024, b"\0"))
    for offset, value in words.items():
        struct.pack_into(f"{order}i", header, int(offset[2:]), value)
    return bytes(header) + data.tobytes()


def write_dm(path, data, unit="nm", scale=0.05):
    """The tag tree of DigitalMicrograph 3 or 4: a thumbnail, then the image."""
    four = path.suffix == ".dm4"
    long = "Q" if four else "I"
    codes = {"int32": 3, "uint16": 4, "uint32": 5, "float32": 6, "float64": 7}

    def group(entries):
        named = entries.items() if isinstance(entries, dict) else [("", entry) for entry in entries]
        return struct.pack(f">BB{long}", 0, 1, len(entries)) + b"".join(tag(*entry) for entry in named)

    def tag(name, value):
        if isinstance(value, str):
            value = np.frombuffer(value.encode("utf-16-le"), "<u2")
        if nested := isinstance(value, dict | list):
            body = group(value)
        else:
            info = [20, codes[value.dtype.name], value.size] if value.ndim else [codes[value.dtype.name]]
            body = b"%%%%" + struct.pack(f">{len(info) + 1}{long}", len(info), *info) + value.tobytes()
        return (
            struct.pack(">BH", 20 if nested else 21, len(name))
            + name.encode()
            + four * struct.pack(">Q", len(body))
            + body
        )

    def image(pixels, data_type):
        axis = {"Origin": np.float32(0), "Scale": np.float32(scale), "Units": unit}
        fields = {"Calibrations": {"Dimension": [axis] * pixels.ndim}, "Data": pixels, "DataType": np.uint32(data_type)}
        return {
            "ImageData": fields | {"Dimensions": [np.uint32(size) for size in pixels.shape[::-1]]},
            "ImageTags": {"Microscope Info": {"Voltage": np.float64(200e3)}},
        }

    root = group({"ImageList": [image(np.zeros((4, 4), "i4"), 23), image(data, 10)]})
    path.write_bytes(struct.pack(f">I{long}I", 3 + four, len(root), 1) + root + bytes(8))


def write_pages(path, frames, **options):
    with tifffile.TiffWriter(path) as file:
        for frame in frames.reshape(-1, 18, 21):
            file.write(frame, **options)


WRITERS = {
    **{f"a.{suffix}": mrcfile.write for suffix in ("mrc", "mrcs", "st", "MRC")},
    "a.mrc.gz": lambda path, data: mrcfile.new(path, data, compression="gzip").close(),
    "a.mrcs.bz2": lambda path, data: mrcfile.new(path, data, compression="bzip2").close(),
    "gzipped.mrc": lambda path, data: mrcfile.new(path, data, compression="gzip").close(),
    "plain.tif": tifffile.imwrite,
    "bare.tif": lambda path, data: tifffile.imwrite(path, data, metadata=None),
    "big-endian.tiff": lambda path, data: tifffile.imwrite(path, data, byteorder=">"),
    "imagej.tif": lambda path, data: tifffile.imwrite(path, data, imagej=True),
    "one-page.tif": lambda path, data: tifffile.imwrite(path, data, imagej=True, truncate=True, byteorder=">"),
    "bigtiff.tif": lambda path, data: tifffile.imwrite(path, data, bigtiff=True),
    "a.ome.tif": tifffile.imwrite,
    "lzw.tif": lambda path, data: tifffile.imwrite(path, data, compression="lzw", predictor=True),
    "tiled-zlib.tif": lambda path, data: tifffile.imwrite(path, data, compression="zlib", tile=(16, 16)),
    "zstd.tif": lambda path, data: tifffile.imwrite(path, data, compression="zstd"),
    "appended.tif": write_pages,
    "rgb.tif": lambda path, data: tifffile.imwrite(path, np.stack([data] * 3, -1), photometric="rgb"),
    "a.npy": np.save,
    "big-endian.npy": lambda path, data: np.save(path, data.astype(">f8")),
    "fortran.npy": lambda path, data: np.save(path, np.asfortranarray(data)),
    "a.npz": lambda path, data: np.savez_compressed(path, tilts=np.zeros((5, 2)), frames=data),
    "a.dm3": write_dm,
    "a.dm4": write_dm,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("data", [FRAMES, FRAMES[0]], ids=["stack", "image"])
def test_every_format_gives_the_frames_that_were_saved(tmp_path, name, data):
    WRITERS[name](tmp_path / name, data)
    np.testing.assert_array_equal(read(tmp_path / name), data.reshape(-1, 18, 21))


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused_on_opening_or_loses_nothing(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, FRAMES)
    whole, refusals = path.read_bytes(), 0
    for length in np.linspace(0, len(whole) - 1, 23, dtype=int):
        path.write_bytes(whole[:length])
        try:
            open_stack([path])
        except BadInput as error:
            assert name in str(error)
            refusals += 1
        else:
            np.testing.assert_array_equal(read(path), FRAMES)
    assert refusals >= 18


@pytest.mark.parametrize("name", ["a.mrc", "a.mrc.gz", "lzw.tif", "imagej.tif", "a.npy", "a.npz", "a.dm3", "a.dm4"])
def test_a_damaged_header_gives_frames_or_a_message(tmp_path, name):
    path, rng, refusals = tmp_path / name, np.random.default_rng(1), 0
    WRITERS[name](path, FRAMES)
    whole = np.frombuffer(path.read_bytes(), "u1")
    for _ in range(40):
        damaged = whole.copy()
        damaged[rng.integers(0, 250, 4)] = rng.integers(0, 256, 4)
        path.write_bytes(damaged.tobytes())
        try:
            read(path)
        except BadInput as error:
            assert name in str(error)
            refusals += 1
    assert refusals


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("mode", "dtype"), [(0, "i1"), (1, "i2"), (2, "f4"), (6, "u2"), (12, "f2")])
def test_every_real_mrc_mode_opens_in_either_byte_order_with_a_new_or_an_old_header(tmp_path, order, mode, dtype):
    data = FRAMES.astype(order + dtype)
    (tmp_path / "old.mrc").write_bytes(old_mrc(mode, data, order))
    with mrcfile.new(tmp_path / "new.mrc", data) as file:
        file.set_extended_header(np.arange(77, dtype="u1"))
    for name in ("old.mrc", "new.mrc"):
        np.testing.assert_array_equal(read(tmp_path / name), FRAMES)


def test_mrc_bytes_are_signed_only_where_the_header_says_so(tmp_path):
    path, data = tmp_path / "a.mrc", np.full(FRAMES.shape, 200, "u1")
    imod = {"at108": 20140, "at152": 1146047817}
    for words, value in [({}, 200), ({"at108": 20140}, -56), (imod, 200), (imod | {"at156": 1}, -56)]:
        path.write_bytes(old_mrc(0, data, **words))
        assert np.unique(read(path)) == value


def test_four_bit_and_colour_mrc_files_open(tmp_path):
    path = tmp_path / "a.mrc"
    path.write_bytes(old_mrc(101, np.array([0x21, 0x03, 0x54, 0x0F], "u1"), shape=(1, 2, 3)))
    assert read(path).tolist() == [[[1, 2, 3], [4, 5, 15]]]
    path.write_bytes(old_mrc(16, np.stack([FRAMES] * 3, -1).astype("u1")))
    np.testing.assert_array_equal(read(path), FRAMES)


def test_three_frames_that_tifffile_saved_as_colour_planes_are_three_frames(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[:3], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), FRAMES[:3])


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize(
    ("shape", "words", "message"),
    [
        ((1, 60_000, 60_000), {}, "limits"),
        ((2**31 - 1, 512, 512), {}, "limits"),
        ((-1, 512, 512), {}, "empty or damaged"),
        ((90_000, 8192, 8192), {}, "truncated"),
        ((1, 8, 8), {"at92": 2**31 - 1}, "truncated"),
    ],
)
def test_a_header_that_claims_too_much_is_refused_without_allocating_it(tmp_path, pack, shape, words, message):
    (tmp_path / "a.mrc").write_bytes(pack(old_mrc(2, FRAMES, shape=shape, **words)))

    def attempt():
        with pytest.raises(BadInput, match=message):
            open_stack([tmp_path / "a.mrc"])

    assert peak_bytes(attempt) < 10e6


@pytest.mark.parametrize("name", ["a.mrc", "a.mrc.gz", "zstd.tif", "imagej.tif", "a.npy", "a.npz", "a.dm4"])
def test_a_stack_is_read_one_frame_at_a_time(tmp_path, name):
    data = np.ones((40, 512, 512), "u2")
    WRITERS[name](tmp_path / name, data)
    with open_stack([tmp_path / name]) as stack:
        assert peak_bytes(lambda: [frame.sum() for frame in stack]) < data.nbytes / 5


def test_numbered_images_go_2_before_10_from_a_folder_or_a_list(tmp_path):
    paths = [tmp_path / f"Tilt_{number}.tif" for number in (1, 2, 10, 11, 100)]
    for path, frame in zip(paths, FRAMES, strict=True):
        tifffile.imwrite(path, frame)
    for other in ("tilts.csv", "._Tilt_1.tif", "Thumbs.db"):
        (tmp_path / other).write_text("not an image")
    np.testing.assert_array_equal(read(tmp_path), FRAMES)
    np.testing.assert_array_equal(read(*sorted(paths)), FRAMES)


def test_unrelated_names_keep_the_order_they_were_given_in(tmp_path):
    np.save(tmp_path / "reference.npy", FRAMES[0])
    np.save(tmp_path / "moved.npy", FRAMES[1])
    np.testing.assert_array_equal(read(tmp_path / "reference.npy", tmp_path / "moved.npy"), FRAMES[:2])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "has no images"),
        ({"1.npy": FRAMES[0], "2.npy": FRAMES[0].T}, "2.npy is 18 × 21 pixels but"),
        ({"1.npy": FRAMES[0], "2.npy": FRAMES}, "2.npy: is a stack of 5"),
        ({"1.npy": FRAMES[0], "1.mrc": FRAMES[0]}, "mixes formats"),
        ({"1.mrc": FRAMES.astype("c8")}, "complex64 values"),
        ({"1.npy": FRAMES.astype(object)}, "object values"),
        ({"1.npy": np.arange(9)}, r"shape \(9,\)"),
        ({"1.npy": np.stack([FRAMES] * 2)}, r"shape \(2, 5, 18, 21\)"),
        ({"1.tif": np.stack([FRAMES] * 2)}, r"shape \(2, 5, 18, 21\)"),
    ],
)
def test_what_is_not_one_series_of_images_is_refused(tmp_path, files, message):
    for name, data in files.items():
        {"npy": np.save, "mrc": mrcfile.write, "tif": tifffile.imwrite}[name[-3:]](tmp_path / name, data)
    with pytest.raises(BadInput, match=message):
        open_stack([tmp_path])


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(BadInput, match=r"a\.dm4: cannot be read"):
        open_stack([tmp_path / "a.dm4"])


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (20, 20), "metadata": {"unit": "nm"}},
        {"imagej": True, "resolution": (2e4, 2e4), "metadata": {"unit": "micron"}},
        {"imagej": True, "resolution": (2e4, 2e4), "metadata": {"unit": "\\u00B5m"}},
        {"imagej": True, "resolution": (2, 2), "metadata": {"unit": "\\u00C5"}},
        {"resolution": (2e8, 2e8), "resolutionunit": "centimeter"},
        {"resolution": (5.08e8, 5.08e8), "resolutionunit": "inch"},
        {"ome": True, "metadata": {"PhysicalSizeX": 50, "PhysicalSizeY": 50, "PhysicalSizeXUnit": "pm"}},
    ],
)
def test_a_tiff_gives_its_pixel_size_in_any_unit(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, **options)
    assert conditions(tmp_path / "a.tif", 300) == (300, 0.05)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"resolution": (72, 72)},
        {"imagej": True, "resolution": (1, 1), "metadata": {"unit": "nm"}},
        {"imagej": True, "resolution": (20, 20), "metadata": {"unit": "pixel"}},
        {"imagej": True, "resolution": (20, 10), "metadata": {"unit": "nm"}},
    ],
)
def test_a_tiffs_placeholder_is_no_pixel_size(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, **options)
    with pytest.raises(BadInput, match="--pixel-size-nm"):
        conditions(tmp_path / "a.tif", 300)


def test_dm_and_thermo_headers_give_the_voltage_too(tmp_path):
    write_dm(tmp_path / "a.dm3", FRAMES, "µm", 5e-5)
    assert conditions(tmp_path / "a.dm3") == (200, 0.05)
    write_dm(tmp_path / "a.dm4", FRAMES, "1/nm")
    with pytest.raises(BadInput, match="1/nm, which is not a length"):
        conditions(tmp_path / "a.dm4")
    extended = np.zeros(5, get_ext_header_dtype(b"FEI1"))
    extended["HT"], extended["Pixel size X"], extended["Pixel size Y"] = 120e3, 5e-11, 5e-11
    with mrcfile.new(tmp_path / "a.mrc", FRAMES) as file:
        file.set_extended_header(extended)
        file.header.exttyp = b"FEI1"
    assert conditions(tmp_path / "a.mrc") == (120, 0.05)
