"""What every image format's reader returns, and the checks they share."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np

from agent.files.stated import Stated
from protocols.arrays import Pixels
from protocols.errors import BadInput
from protocols.microscope import MAX_FRAME_BYTES, MAX_FRAME_SIDE, MAX_FRAMES

Frames = Generator[Pixels, None, None]


@dataclass(frozen=True)
class ImageFile:
    """A checked header. No file is open until `frames` is called."""

    path: Path
    count: int
    shape: tuple[int, int]
    frames: Callable[[], Frames]
    pixel_size: Stated | None = None
    voltage: Stated | None = None
    warning: str | None = None  # of what was assumed to read it
    of_events: bool = False  # its frames are the camera's readouts during one exposure


def checked_size(path: Path, dimensions: Sequence[int], dtype: np.dtype[Any]) -> tuple[int, tuple[int, int]]:
    """The number of frames and their shape, if an array of these dimensions is a stack within the limits."""
    if dtype.kind not in "iuf":
        raise BadInput(f"{path}: holds {dtype.name} values, not real images; export the images as integers or floats")
    if len(dimensions) < 2 or min(dimensions[-2:]) == 1 or sum(size != 1 for size in dimensions[:-2]) > 1:
        raise BadInput(f"{path}: has the shape {tuple(dimensions)}; save one image or a stack (frames, rows, columns)")
    count, (rows, columns) = math.prod(dimensions[:-2]), dimensions[-2:]
    claim = f"{path}: its header claims {count} frames of {columns} × {rows} pixels"
    if min(dimensions) < 1:
        raise BadInput(f"{claim}, so it is empty or damaged; export it again")
    if count > MAX_FRAMES or max(rows, columns) > MAX_FRAME_SIDE or rows * columns * dtype.itemsize > MAX_FRAME_BYTES:
        raise BadInput(
            f"{claim}; the limits are {MAX_FRAMES} frames, {MAX_FRAME_SIDE} pixels a side and "
            f"{MAX_FRAME_BYTES >> 20} MiB a frame. If the file is not damaged, bin, crop or split it"
        )
    return count, (rows, columns)


def require_bytes(path: Path, needed: int, present: int) -> None:
    if present < needed:
        raise BadInput(f"{path}: is truncated: it has {present} bytes and its header needs {needed}; copy it again")


def read_frames(file: BufferedIOBase, offset: int, count: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Frames:
    """Frames that lie one after another, in this machine's byte order. Closes the file."""
    with file:
        file.seek(offset)
        for _ in range(count):
            frame = np.empty(shape, dtype.newbyteorder("="))
            if file.readinto(frame.data.cast("B")) != frame.nbytes:
                raise EOFError("the file ends inside a frame")
            yield frame if dtype.isnative else frame.byteswap(inplace=True)


def plain_stack(path: Path, offset: int, dimensions: Sequence[int], dtype: np.dtype[Any]) -> ImageFile:
    """An uncompressed array inside a file."""
    count, shape = checked_size(path, dimensions, dtype)
    require_bytes(path, offset + math.prod(dimensions) * dtype.itemsize, path.stat().st_size)
    return ImageFile(path, count, shape, lambda: read_frames(path.open("rb"), offset, count, shape, dtype))


def grey(pixels: Pixels) -> Pixels:
    """From [y, x, sample]: the mean of red, green and blue, without any alpha."""
    mean: Pixels = pixels[..., : 3 if pixels.shape[-1] >= 3 else 1].mean(axis=-1, dtype=np.float32)
    return mean
