import re
from math import inf, nan

import mrcfile
import numpy as np
import pytest

from agent.files.images import open_stack
from agent.files.metadata import imaging_conditions
from protocols import BadInput

MDOC = """PixelSpacing = 0.8
Voltage = 200
ImageSize = 8 6

[T = SerialEM: Zoë's grid, binning = 4]

[ZValue = 0]
TiltAngle = 30
PixelSpacing = 0.8
DateTime = 31-Dec-23  23:59:58

[ZValue = 1]
PixelSpacing = 0.8000
DateTime = 01-Jan-24  00:00:03
"""


@pytest.fixture
def conditions(tmp_path):
    def read(mdoc=None, header_a=0.5, kv=None, nm=None, name="a.mrc.mdoc", encoding="utf-8", label="NEWSTACK"):
        with mrcfile.new(tmp_path / "a.mrc", np.zeros((2, 6, 8), "f4"), overwrite=True) as file:
            file.voxel_size = header_a
            if label:
                file.add_label(label)
        if mdoc is not None:
            (tmp_path / name).write_bytes(mdoc.replace("\n", "\r\n").encode(encoding))
        with open_stack([tmp_path / "a.mrc"]) as stack:
            return imaging_conditions(stack, kv, nm)

    return read


def test_the_option_comes_before_the_mdoc_and_that_before_the_header(conditions):
    found = conditions(kv=300)
    assert (found.pixel_size_nm, found.sources) == (0.05, {"voltage_kv": "option", "pixel_size_nm": "header"})
    found = conditions(MDOC)
    assert (found.voltage_kv, found.pixel_size_nm, set(found.sources.values())) == (200, 0.08, {"mdoc"})
    assert found.warnings == ("the pixel size is the mdoc's 0.8 Å, but the header says 0.5 Å",)
    found = conditions(MDOC, kv=120, nm=0.1)
    assert (found.voltage_kv, found.pixel_size_nm, set(found.sources.values())) == (120, 0.1, {"option"})


@pytest.mark.parametrize("name", ["a.mrc.mdoc", "a.mdoc"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_mdoc_gives_the_times_however_it_was_saved(conditions, name, encoding):
    found = conditions(MDOC.replace("0.8", "0,8"), name=name, encoding=encoding)
    assert (found.pixel_size_nm, list(found.times_s)) == (0.08, [0, 5])


@pytest.mark.parametrize("typed", ["= {}  # checked", "= {} ; checked", '= "{}"'])
def test_an_mdoc_corrected_with_comments_or_quotes_reads_the_same(conditions, typed):
    found = conditions(re.sub(r"(?m)^(\w+) = (.*)$", lambda line: f"{line[1]} {typed.format(line[2])}", MDOC))
    assert (found.voltage_kv, found.pixel_size_nm, list(found.times_s)) == (200, 0.08, [0, 5])


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ("DateTime = 31-Dec-23  23:59:58", "do not rise"),
        ("DateTime = 31-Dec-23  23:50:00", "do not rise"),
        ("DateTime = soon", "'SOON' is not a time"),
        ("", "has 1 for 2 frames"),
    ],
)
def test_mdoc_times_that_cannot_serve_are_left_out_with_a_warning(conditions, second, cause):
    found = conditions(MDOC.replace("DateTime = 01-Jan-24  00:00:03", second), header_a=0.8)
    (warning,) = found.warnings
    assert found.times_s is None
    assert cause in warning


def test_single_images_each_have_their_own_mdoc(tmp_path):
    for number in (2, 10):
        np.save(tmp_path / f"{number}.npy", np.zeros((4, 4)))
        text = f"PixelSpacing = 2\nVoltage = 80\nDateTime = 08-Oct-21  07:47:{number:02}"
        (tmp_path / f"{number}.npy.mdoc").write_text(text)
    found = imaging_conditions(open_stack([tmp_path]), None, None)
    assert (found.voltage_kv, found.pixel_size_nm, list(found.times_s)) == (80, 0.2, [0, 8])


@pytest.mark.parametrize("value", [0, 1, nan, inf, -0.5, 1e7])
def test_a_missing_or_impossible_value_is_never_guessed(conditions, value):
    with pytest.raises(BadInput, match=r"a\.mrc.*--kv.*--pixel-size-nm"):
        conditions(f"PixelSpacing = {value}\nVoltage = {value}", header_a=value)


def test_one_angstrom_from_a_writer_that_has_another_placeholder_is_taken_with_a_warning(conditions):
    found = conditions(header_a=1, kv=200, label=None)
    assert found.pixel_size_nm == 0.1
    assert "--pixel-size-nm" in found.warnings[0]


@pytest.mark.parametrize("value", [0, nan, inf, -1, 300_000, 5e-11])
def test_an_impossible_option_is_refused_even_if_the_file_knows_better(conditions, value):
    with pytest.raises(BadInput, match="--kv"):
        conditions(MDOC, kv=value)
    with pytest.raises(BadInput, match="--pixel-size-nm"):
        conditions(MDOC, nm=value)


def test_a_change_of_magnification_in_the_series_is_refused(conditions):
    with pytest.raises(BadInput, match=r"changes from 0\.8 Å to 1\.6 Å"):
        conditions(MDOC.replace("0.8000", "1.6"))


@pytest.mark.parametrize(
    ("size", "header_a", "pixel_size_nm"),
    [
        ("4 3", 0, 0.04),  # super-resolution
        ("3 4", 0, 0.04),  # and turned
        ("16 12", 1.6, 0.16),  # binned, as the header confirms
        ("12 9", 1.2, 0.12),
        ("17 12", 1.6, 0.16),  # and trimmed
    ],
)
def test_the_mdoc_of_another_sampling_is_scaled_where_that_is_certain(conditions, size, header_a, pixel_size_nm):
    found = conditions(MDOC.replace("8 6", size), header_a=header_a)
    (warning,) = found.warnings
    assert found.pixel_size_nm == pixel_size_nm
    assert "but these are 8 × 6" in warning


@pytest.mark.parametrize(("size", "header_a"), [("16 12", 0.8), ("6 8", 0), ("11 6", 0)])
def test_the_mdoc_of_images_that_were_only_cropped_or_turned_holds(conditions, size, header_a):
    found = conditions(MDOC.replace("8 6", size), header_a=header_a)
    assert (found.pixel_size_nm, found.warnings) == (0.08, ())


@pytest.mark.parametrize(("size", "header_a"), [("16 12", 0), ("12 9", 0), ("17 13", 0), ("5 4", 0), ("16 12", 1.2)])
def test_the_mdoc_of_an_unknown_sampling_gives_a_message_with_both_sizes(conditions, size, header_a):
    mdoc = MDOC.replace("8 6", size)
    with pytest.raises(BadInput, match=f"{size.replace(' ', ' × ')} pixels, but these are 8 × 6.*--pixel-size-nm"):
        conditions(mdoc, header_a=header_a)
    assert conditions(mdoc, header_a=header_a, nm=0.3).pixel_size_nm == 0.3
