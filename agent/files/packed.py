"""Counts of four bits, two to a byte. SerialEM saves raw K2 and K3 frames so, as bytes at half the width."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent.files.image_file import Frames, ImageFile, checked_size
from protocols.arrays import Pixels

TITLE = "4 bits packed"
SUPER_RESOLUTION_SIDES = ((7676, 7420), (7680, 7424), (11520, 8184))  # of the K2 and the K3
BY_SIZE = "{0} × {1} bytes are half a super-resolution frame, so each is read as two pixels of 4 bits"


def unpacked(packed: Pixels) -> Pixels:
    """The low half of a byte is the left pixel."""
    octets = packed.view(np.uint8)
    return np.stack([octets & 15, octets >> 4], axis=-1).reshape(len(octets), -1)


def unpacked_if_packed(image: ImageFile, titles: Sequence[str], *, flagged: bool = False) -> ImageFile:
    """For a file of bytes. A program that unpacks one keeps its title and adds its own, so only the last counts."""
    rows, columns = image.shape
    marked = flagged or any(TITLE in title for title in titles[-1:])
    if not (marked or any({rows, 2 * columns} == set(sides) for sides in SUPER_RESOLUTION_SIDES)):
        return image

    def frames() -> Frames:
        for frame in image.frames():
            yield unpacked(frame)

    _, shape = checked_size(image.path, (image.count, rows, 2 * columns), np.dtype("u1"))
    return replace(image, shape=shape, frames=frames, warning=None if marked else BY_SIZE.format(columns, rows))
