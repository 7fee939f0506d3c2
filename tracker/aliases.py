"""A correlation gives a shift only modulo the field. Where the frames' common content lies tells which one is true."""

from __future__ import annotations

import numpy as np

from protocols.arrays import Complexes, Pixels
from tracker.band import Band
from tracker.search import SIGNIFICANT

MAY_WRAP = 0.15  # of the field: the alias of a smaller shift would leave too little overlap for a peak


def true_shift(band: Band, earlier: Pixels, later: Pixels, apart: complex) -> complex:
    """`apart` is the later frame's shift from the earlier one, or an alias of that.

    Content that moved right lies on the right of the later frame. Neighbouring frequencies show where it is.
    """
    if abs(apart) < MAY_WRAP * min(band.field):
        return apart
    one, other = _whitened(band, earlier).conj() * band.ramp(apart), _whitened(band, later)
    resolved = []
    for axis, along in enumerate((apart.imag, apart.real)):
        period = band.period[axis]
        ahead, behind = (one * np.roll(other, step, axis) for step in (-1, 1))
        wave = complex(ahead.sum() + behind.sum().conjugate())
        clear = abs(wave) > SIGNIFICANT * np.linalg.norm(ahead) and MAY_WRAP < along / period % 1 < 1 - MAY_WRAP
        middle = -np.angle(wave) / (2 * np.pi) % 1 * period
        resolved.append(along % period - (period if middle < along % period else 0) if clear else along)
    return complex(resolved[1], resolved[0])


def _whitened(band: Band, pixels: Pixels) -> Complexes:
    spectrum = band.spectrum(band.reducer.clean(pixels))
    size = np.abs(spectrum)
    whitened: Complexes = spectrum * band.used / (size + np.median(size))
    return whitened
