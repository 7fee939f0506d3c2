"""NumPy's .npy files, and .npz files of one array. Nothing is ever unpickled."""

from __future__ import annotations

import math
import zipfile
from dataclasses import replace
from io import BufferedIOBase
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.lib import format as npy

from agent.files.image_file import Frames, ImageFile, checked_size, plain_stack, read_frames, require_bytes
from protocols.errors import BadInput


def read_npy(path: Path) -> ImageFile:
    with path.open("rb") as file:
        dimensions, column_major, dtype = _header(file)
        image = plain_stack(path, file.tell(), dimensions, dtype)

    def gathered() -> Frames:
        """In column-major order each frame is spread over the whole file."""
        for frame in np.load(path, mmap_mode="r").reshape(-1, *image.shape, order="F"):
            yield np.array(frame, dtype.newbyteorder("="), order="C")

    return replace(image, frames=gathered) if column_major else image


def read_npz(path: Path) -> ImageFile:
    with zipfile.ZipFile(path) as archive:
        found = []
        for member in archive.infolist():
            with archive.open(member) as file:
                dimensions, column_major, dtype = _header(file)
                if len(dimensions) >= 2 and min(dimensions[-2:]) > 2:  # not a table of tilts saved beside the images
                    found.append((member, file.tell(), dimensions, column_major, dtype))
    if len(found) != 1:
        raise BadInput(f"{path}: holds {len(found)} arrays of images; save the one stack with numpy.save")
    member, offset, dimensions, column_major, dtype = found[0]
    count, shape = checked_size(path, dimensions, dtype)
    require_bytes(path, offset + math.prod(dimensions) * dtype.itemsize, member.file_size)
    if column_major:
        raise BadInput(f"{path}: is in Fortran order, which an archive cannot give frame by frame; use numpy.save")

    def frames() -> Frames:
        with zipfile.ZipFile(path) as archive:
            yield from read_frames(cast(BufferedIOBase, archive.open(member)), offset, count, shape, dtype)

    return ImageFile(path, count, shape, frames)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    return read(file)
