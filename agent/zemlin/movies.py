"""The frames of a movie, added up until they show rings. Those of a power spectrum grow as the square of the dose."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np

from protocols.arrays import Pixels

FRACTION_ELECTRONS = 1.0  # a pixel: an exposure this short has hardly drifted
SAMPLED_ROWS = 256


def fractions(frames: Iterable[Pixels], count: int, *, whole: bool = False) -> Iterator[Pixels]:
    """Sums of about equally many consecutive frames, or the `whole` sum. Frames with dose enough stay as they are."""
    rest = iter(frames)
    if (first := next(rest, None)) is None:
        return
    sums = 1 if whole else round(count * min(1.0, _electrons(first) / FRACTION_ELECTRONS)) or 1
    rest = chain([first], rest)
    if sums == count:
        yield from rest
        return
    for part in range(sums):
        total = np.zeros(first.shape, np.float32)
        for frame in islice(rest, (part + 1) * count // sums - part * count // sums):
            total += frame
        yield total


def _electrons(pixels: Pixels) -> float:
    """A pixel, whatever the gain: Poisson's law leaves exp(−dose) of them empty. Infinite for other kinds of image."""
    sample = pixels[:: max(1, len(pixels) // SAMPLED_ROWS)]
    empty = float(np.mean(sample == 0))
    return -math.log(empty) if 0 < empty < 1 and sample.min() == 0 else math.inf
