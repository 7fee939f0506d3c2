"""TIA's .ser files of images, and the .emi that goes with them, through the optional ncempy."""

from __future__ import annotations

import math
import re
import struct
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import numpy as np
from ncempy.io import ser

from agent.files import stated
from agent.files.image_file import Frames, ImageFile, checked_size, require_bytes
from protocols.errors import BadInput
from protocols.microscope import MAX_FRAME_BYTES, MAX_FRAMES

# ncempy allocates what a header claims, so these two headers are checked before it reads on.
_SERIES = struct.Struct("<4s2xi8xi")  # the mark, the kind of element, and how many were acquired
_IMAGE = struct.Struct("<8xd12xd4xhii")  # the steps in x and y, the type, the width and the height
_MARK, _IMAGES = b"II\x97\x01", 0x4122
_TYPES = dict(enumerate(("u1", "u2", "u4", "i1", "i2", "i4", "f4", "f8", "c8", "c16"), 1))


class _Series(ser.fileSER):  # type: ignore[misc]
    def _read_emi(self) -> None:
        """The pixels do not need the .emi, so a damaged one must not keep them from opening."""


def read_ser(path: Path) -> ImageFile:
    """Rows are stored from the bottom up. They are given from the top down, as TIA shows them."""
    kind, count = _series_header(path)
    if kind != _IMAGES:
        raise BadInput(f"{path}: holds spectra, not images; give the .ser file of the camera")
    if not 0 < count <= MAX_FRAMES:
        raise BadInput(f"{path}: its header claims {count} frames, and the limits are 1 to {MAX_FRAMES}")
    with path.open("rb") as file, _Series(file) as series:
        offsets = series.head["DataOffsetArray"]
        if len(offsets) < count:
            raise EOFError(f"it lists {len(offsets)} of its {count} frames")
        if sum(axis["DimensionSize"] > 1 for axis in series.head["Dimensions"]) > 1:
            raise BadInput(f"{path}: is a scan along two axes; save one image or one series")
        shapes, pixel_sizes = zip(*(_image_header(path, file, offset) for offset in offsets), strict=True)
    if len(set(shapes)) > 1:
        raise BadInput(f"{path}: its frames differ in size; give images of one size")
    pixel_size = pixel_sizes[0]
    if pixel_size.value > 0 and (
        other := next((p for p in pixel_sizes if not stated.agree(p.value, pixel_size.value)), None)
    ):
        pixel_size = stated.Stated(math.nan, f"first {pixel_size.text} and later {other.text}")

    def frames() -> Frames:
        with path.open("rb") as again, _Series(again) as opened:
            for index in range(count):
                yield np.ascontiguousarray(opened.getDataset(index)[0])

    return ImageFile(path, count, shapes[0], frames, pixel_size, _voltage(path))


def read_emi(path: Path) -> ImageFile:
    """The images of a.emi are in a_1.ser, a_2.ser and so on, one file for each detector."""
    named = re.compile(re.escape(path.stem) + r"_\d+\.ser", re.IGNORECASE)
    beside = sorted(each for each in path.parent.iterdir() if named.fullmatch(each.name) and each.is_file())
    if not beside:
        raise BadInput(f"{path}: its images are in {path.stem}_1.ser, which is missing; copy that beside it")
    images = [each for each in beside if _series_header(each)[0] == _IMAGES] or beside[:1]
    if len(images) > 1:
        raise BadInput(f"{path}: has several series ({', '.join(each.name for each in images)}); name the one to use")
    return read_ser(images[0])


def _series_header(path: Path) -> tuple[int, int]:
    with path.open("rb") as file:
        raw = file.read(_SERIES.size)
    require_bytes(path, _SERIES.size, len(raw))
    mark, kind, count = _SERIES.unpack(raw)
    if mark != _MARK:
        raise BadInput(f"{path}: is not a TIA series, or its header is damaged; copy or export it again")
    return kind, count


def _image_header(path: Path, file: BinaryIO, offset: int) -> tuple[tuple[int, int], stated.Stated]:
    present = path.stat().st_size
    require_bytes(path, offset + _IMAGE.size, present)
    if offset < _SERIES.size:
        raise ValueError("a frame's place lies inside the header")
    file.seek(offset)
    x, y, code, columns, rows = _IMAGE.unpack(file.read(_IMAGE.size))
    if code not in _TYPES:
        raise ValueError(f"{code} is not a type of pixel")
    dtype = np.dtype(_TYPES[code])
    _, shape = checked_size(path, (rows, columns), dtype)
    require_bytes(path, offset + _IMAGE.size + rows * columns * dtype.itemsize, present)
    return shape, stated.pixel_size(x, y, "1/m" if x > 1 else "m")  # the file names no unit, even for diffraction


def _voltage(path: Path) -> stated.Stated | None:
    stem = re.sub(r"_\d+$", "", path.stem)
    emi = next((each for suffix in (".emi", ".EMI") if (each := path.with_name(stem + suffix)).is_file()), None)
    if emi is None or emi.stat().st_size > MAX_FRAME_BYTES:
        return None
    try:
        volts = stated.number(ser.read_emi(emi).get("AcceleratingVoltage"))
    except (OSError, TypeError, ElementTree.ParseError):
        return stated.Stated(math.nan, f"nothing, since {emi.name} cannot be read")
    return stated.voltage(volts / 1e3) if volts > 0 else None
