"""Finds the strip of text that an export adds to an image. It never moves, so it would pull each shift towards zero."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import astuple, dataclass
from itertools import islice

import numpy as np

from protocols.arrays import Pixels, Reals

MIN_BAR_PX, MAX_BAR_SHARE = 6, 1 / 3  # a thinner one is a camera's dead lines, which the measurements allow for
MIN_SIDE = 64
# Of a line's pixels, the share that equal the next one. Noise keeps it low in an image of an electron or more a pixel.
MAX_IMAGE_REPEATS, MIN_DRAWN_REPEATS = 0.4, 0.7
MIN_DRAWN_LINES = 0.25  # of a bar
SAME_LEVEL = 0.25  # of the step from the bar's background to the image
SAMPLED_PX = 1024  # of each line
SAMPLED_FRAMES = 3


@dataclass(frozen=True)
class Margins:
    """In pixels. The top is the first row."""

    top: int = 0
    bottom: int = 0
    left: int = 0
    right: int = 0

    def inside(self, shape: tuple[int, int]) -> tuple[int, int]:
        return shape[0] - self.top - self.bottom, shape[1] - self.left - self.right

    def crop(self, pixels: Pixels) -> Pixels:
        rows, columns = pixels.shape
        return np.ascontiguousarray(pixels[self.top : rows - self.bottom, self.left : columns - self.right])

    def __str__(self) -> str:
        places = ("first {} rows", "last {} rows", "first {} columns", "last {} columns")
        return " and ".join(f"the {place.format(px)}" for place, px in zip(places, astuple(self), strict=True) if px)


def find_data_bar(frames: Iterable[Pixels]) -> Margins:
    """The margins that are drawn or blank in each of the first few frames that show an image."""
    found = []
    for pixels in islice(frames, SAMPLED_FRAMES):
        if min(pixels.shape) < MIN_SIDE:
            break
        if (rows := _drawn_ends(pixels)) and (columns := _drawn_ends(pixels.T)):
            found.append((*rows, *columns))
            if not any(found[-1]):
                break
    return Margins(*map(min, zip(*found, strict=True)))


def _drawn_ends(pixels: Pixels) -> tuple[int, int] | None:
    """How many of the first and of the last rows are no image. None if the middle is as even as a drawing."""
    start = max(0, (pixels.shape[1] - SAMPLED_PX) // 2)
    lines = np.nan_to_num(pixels[:, start : start + SAMPLED_PX])
    repeats, most = (lines[:, 1:] == lines[:, :-1]).mean(axis=1), int(MAX_BAR_SHARE * len(lines))
    if np.median(repeats[most:-most]) > MAX_IMAGE_REPEATS:
        return None
    drawn = repeats > MIN_DRAWN_REPEATS
    if not drawn.any():
        return 0, 0
    levels = np.median(lines, axis=1).astype(float)
    middle = float(np.median(levels[most:-most]))
    return _depth(drawn[:most], levels[:most], middle), _depth(drawn[::-1][:most], levels[::-1][:most], middle)


def _depth(drawn: Pixels, levels: Reals, image_level: float) -> int:
    """From the edge inwards. JPEG roughens the lines with text and those beside the image, but not their level."""
    counts = np.cumsum(drawn)
    ends = drawn & (counts >= MIN_BAR_PX) & (counts >= MIN_DRAWN_LINES * np.arange(1, len(drawn) + 1))
    if not ends.any():
        return 0
    depth = int(np.flatnonzero(ends)[-1]) + 1
    background = np.median(levels[:depth])
    alike = abs(levels[depth:] - background) < SAME_LEVEL * abs(image_level - background)
    return depth + int(np.cumprod(alike).sum())
