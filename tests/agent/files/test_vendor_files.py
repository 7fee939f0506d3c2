import struct
import sys
import tracemalloc
import zlib

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from agent.files.images import open_stack
from agent.files.metadata import imaging_conditions
from protocols import BadInput
from tests.agent.files.vendor_files import WRITERS, write_emi, write_gatan_tiff, write_ser, write_velox

FRAMES = np.random.default_rng(0).integers(0, 4000, (5, 18, 21)).astype("u2")
GREY = (FRAMES[0] // 16).astype("u1")


def read(*paths):
    with open_stack(paths) as stack:
        frames = np.array(list(stack))
        assert frames.shape == (len(stack), *stack.shape)
        return frames


def save_picture(path, _=None):
    Image.fromarray(GREY).save(path)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("count", [1, 5])
def test_a_vendors_file_gives_its_frames_and_its_pixel_size(tmp_path, name, count):
    WRITERS[name](tmp_path / name, FRAMES[:count])
    np.testing.assert_array_equal(read(tmp_path / name), FRAMES[:count])
    kv = 200 if name in ("a_1.ser", "gatan.tif", "olympus.tif") else None
    found = imaging_conditions(open_stack([tmp_path / name]), kv, None)
    assert (found.voltage_kv, found.pixel_size_nm) == (200, 0.05)


def test_old_and_compressed_forms_open(tmp_path):
    write_ser(tmp_path / "a.ser", FRAMES, old=True)
    write_velox(tmp_path / "a.emd", FRAMES, compression="gzip")
    np.testing.assert_array_equal([read(tmp_path / "a.ser"), read(tmp_path / "a.emd")], [FRAMES, FRAMES])


def test_a_diffraction_pattern_has_no_pixel_size(tmp_path):
    write_ser(tmp_path / "a.ser", FRAMES, 4e7)
    write_velox(tmp_path / "a.emd", FRAMES, 4e7, "1/m")
    write_gatan_tiff(tmp_path / "a.tif", FRAMES, unit="1/nm")
    for path in tmp_path.iterdir():
        with pytest.raises(BadInput, match="not a length"):
            imaging_conditions(open_stack([path]), 200, None)


def test_an_emi_and_its_ser_are_one_image(tmp_path):
    for number in (10, 2):
        write_emi(tmp_path / f"tilt {number}.emi", FRAMES[number // 10])
    np.testing.assert_array_equal(read(tmp_path), FRAMES[:2])
    np.testing.assert_array_equal(read(*sorted(tmp_path.iterdir(), reverse=True)), FRAMES[:2])


def test_an_emi_needs_exactly_one_series_of_images(tmp_path):
    write_emi(tmp_path / "a.emi", FRAMES)
    write_ser(tmp_path / "a_2.ser", FRAMES[:2], kind=0x4120)
    assert len(read(tmp_path / "a.emi")) == 5
    write_ser(tmp_path / "a_2.ser", FRAMES)
    with pytest.raises(BadInput, match=r"a_1\.ser, a_2\.ser"):
        read(tmp_path / "a.emi")
    with pytest.raises(BadInput, match=r"b_1\.ser, which is missing"):
        read((tmp_path / "a.emi").rename(tmp_path / "b.emi"))


def test_a_damaged_emi_costs_only_the_voltage(tmp_path):
    write_emi(tmp_path / "a.emi", FRAMES)
    (tmp_path / "a.emi").write_bytes(b"JK")
    np.testing.assert_array_equal(read(tmp_path / "a_1.ser"), FRAMES)
    with pytest.raises(BadInput, match=r"a\.emi cannot be read.*--kv"):
        imaging_conditions(open_stack([tmp_path / "a_1.ser"]), None, None)


def test_an_emd_that_is_not_one_velox_series_is_refused(tmp_path):
    write_velox(tmp_path / "a.emd", FRAMES, detectors=("HAADF", "BF"))
    with pytest.raises(BadInput, match="2 images, from BF, HAADF"):
        read(tmp_path / "a.emd")
    with h5py.File(tmp_path / "a.emd", "w") as file:
        file["signals/a/data"] = FRAMES
    with pytest.raises(BadInput, match="no Velox image"):
        read(tmp_path / "a.emd")
    with h5py.File(tmp_path / "a.emd", "w") as file:
        file.create_dataset("Data/Image/a/Data", (18, 21, 5), "u2", chunks=(18, 21, 1))[:, :, 0] = FRAMES[0]
    with pytest.raises(BadInput, match="never written"):
        read(tmp_path / "a.emd")


@pytest.mark.parametrize(
    ("name", "write"), [("a.emd", write_velox), ("a.ser", write_ser), ("a.png", save_picture), ("a.jpg", save_picture)]
)
def test_a_truncated_file_is_refused_and_a_damaged_one_gives_frames_or_a_message(tmp_path, name, write):
    write(path := tmp_path / name, FRAMES)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for length in np.linspace(0, len(whole) - 20, 15, dtype=int):
        path.write_bytes(whole[:length])
        with pytest.raises(BadInput, match=rf"{name}: .*(truncated|damaged)"):
            open_stack([path])
    for place in rng.integers(0, 200, 40):
        path.write_bytes(whole[:place] + rng.bytes(2) + whole[place + 2 :])
        try:
            assert read(path).ndim == 3
        except BadInput as error:
            assert name in str(error)


def test_size_limits_hold_before_any_pixels_are_read(tmp_path):
    write_ser(tmp_path / "a.ser", FRAMES, claimed_shape=(20_000, 20_000))
    with h5py.File(tmp_path / "a.emd", "w") as file:
        file.create_dataset("Data/Image/a/Data", (20_000, 20_000, 1), "u2", compression="gzip")
    save_picture(tmp_path / "a.png")
    png = bytearray((tmp_path / "a.png").read_bytes())
    struct.pack_into(">II", png, 16, 20_000, 20_000)
    struct.pack_into(">I", png, 29, zlib.crc32(png[12:29]))
    (tmp_path / "a.png").write_bytes(png)
    for path in tmp_path.iterdir():
        with pytest.raises(BadInput):
            open_stack([path])  # imports the library
        tracemalloc.start()
        with pytest.raises(BadInput, match="20000 × 20000 pixels; the limits"):
            open_stack([path])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 5e6


@pytest.mark.parametrize(("name", "reader"), [("a.emd", "velox"), ("a.ser", "tia"), ("a.emi", "tia"), ("a.dm4", "dm")])
def test_without_the_extra_the_message_gives_the_install_line(tmp_path, monkeypatch, name, reader):
    (tmp_path / name).touch()
    monkeypatch.delitem(sys.modules, f"agent.files.{reader}", raising=False)
    for module in ("h5py", "ncempy.io", "ncempy.io.dm"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(BadInput, match=r'pip install "\.\[formats\]"'):
        open_stack([tmp_path / name])


@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGB", "RGBA"])
def test_a_png_gives_its_grey_values(tmp_path, mode):
    Image.fromarray(GREY).convert(mode).save(tmp_path / "a.PNG")
    np.testing.assert_array_equal(read(tmp_path / "a.PNG"), [GREY])


@pytest.mark.parametrize("pixels", [FRAMES[0], np.dstack([FRAMES[0]] * 3)], ids=["grey", "colour"])
def test_a_png_keeps_all_sixteen_bits(tmp_path, pixels):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    np.testing.assert_array_equal(read(tmp_path / "a.png"), FRAMES[:1])


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_a_jpeg_opens_and_its_dots_per_inch_are_no_pixel_size(tmp_path, mode):
    Image.fromarray(GREY).convert(mode).save(tmp_path / "a.jpeg", quality=100, progressive=True, dpi=(60_000, 60_000))
    np.testing.assert_allclose(read(tmp_path / "a.jpeg"), [GREY], atol=3)
    with pytest.raises(BadInput, match="--pixel-size-nm"):
        imaging_conditions(open_stack([tmp_path / "a.jpeg"]), 200, None)


def test_thumbnails_and_originals_beside_a_folders_images_are_left_out(tmp_path):
    save_picture(tmp_path / "a.jpg")
    assert read(tmp_path).shape == (1, 18, 21)
    write_velox(tmp_path / "a.emd", FRAMES[:2])
    np.testing.assert_array_equal(read(tmp_path), FRAMES[:2])
    np.save(tmp_path / "a.npy", FRAMES)
    np.testing.assert_array_equal(read(tmp_path), FRAMES)


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("step", [1, 2], ids=["full size", "half size"])
@pytest.mark.parametrize("first", [True, False], ids=["first", "last"])
@pytest.mark.parametrize("metadata", [None, {}], ids=["bare", "described"])
def test_a_tiffs_colour_preview_is_not_a_frame(tmp_path, count, step, first, metadata):
    parts = [(np.dstack([GREY[::step, ::step]] * 3), "rgb"), (FRAMES[:count], "minisblack")]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for pixels, photometric in parts if first else parts[::-1]:
            file.write(pixels, photometric=photometric, metadata=metadata)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), FRAMES[:count])
