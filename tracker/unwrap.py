"""A correlation gives a shift only modulo its period. Two whole frames tell which of the aliases is true."""

from __future__ import annotations

from itertools import product

import numpy as np

from protocols.arrays import Complexes, Pixels, Reals
from tracker.band import Band
from tracker.flags import Unusable
from tracker.search import SIGNIFICANT
from tracker.transfer import PhaseModel, Transfer

MAY_WRAP = 0.15  # of the field: the alias of a smaller shift would leave too little overlap for a peak
AT_A_KNOWN_PLACE = 4.5  # sigmas
BLUR_PX = 2  # the contrast of two frames differs, which spreads their peak and may invert it
UNRESOLVED = "its shift is too far from the expected one to be told from an alias"


class Unwrapper:
    def __init__(self, band: Band, model: PhaseModel | None = None) -> None:
        self._folded, self._model = band, model
        self._whole = band if band.folds == 1 else Band(band.field, band.reach, reused=False)

    def resolve(self, earlier: Pixels, later: Pixels, apart: complex, change: Reals | None = None) -> complex:
        """`apart` is the later frame's shift from the earlier one, or an alias of that.

        `change` is that of the effective aberrations between them. A large one scatters their correlation peak.
        """
        band = self._whole
        if band is self._folded and abs(apart) < MAY_WRAP * min(band.field):
            return apart
        one, other = self._whitened(earlier).conj(), self._whitened(later)
        try:
            return self._by_side(one, other, self._unfold(one * other, apart))
        except Unusable:
            if change is None:
                raise
        contrast = Transfer(band, self._model).contrast(change, 0j)
        one *= contrast.cosine * contrast.undo
        return self._by_side(one, other, self._unfold(one * other, apart))

    def _whitened(self, pixels: Pixels) -> Complexes:
        band = self._whole
        spectrum = band.spectrum(band.reducer.clean(pixels))
        size = np.abs(spectrum)
        whitened: Complexes = spectrum * band.used / (size + np.median(size))
        return whitened

    def _unfold(self, cross: Complexes, apart: complex) -> complex:
        band, (rows, columns), folds = self._whole, self._folded.period, self._folded.folds
        if band is self._folded:
            return apart
        samples = np.abs(band.correlation(cross))
        around = np.arange(-BLUR_PX, BLUR_PX + 1)

        def height(place: complex) -> float:
            y, x = round(place.imag / band.binning) + around, round(place.real / band.binning) + around
            return float(samples[y[:, None] % samples.shape[0], x % samples.shape[1]].max())

        steps, apart = range(-folds, folds + 1), complex(apart.real % columns, apart.imag % rows)
        aliases = [apart + complex(i * columns, j * rows) for i, j in product(steps, steps)]
        best = max(
            (z for z in aliases if 2 * abs(z.real) <= band.period[1] and 2 * abs(z.imag) <= band.period[0]), key=height
        )
        if height(best) < AT_A_KNOWN_PLACE * float(np.sqrt(np.mean(samples**2))):
            raise Unusable(UNRESOLVED)
        return best

    def _by_side(self, one: Complexes, other: Complexes, apart: complex) -> complex:
        """Content that moved right lies on the right of the later frame. Neighbouring frequencies show where it is."""
        one = one * self._whole.ramp(apart)
        resolved = []
        for axis, along in enumerate((apart.imag, apart.real)):
            period = self._whole.period[axis]
            ahead, behind = (one * np.roll(other, step, axis) for step in (-1, 1))
            wave = complex(ahead.sum() + behind.sum().conjugate())
            clear = abs(wave) > SIGNIFICANT * np.linalg.norm(ahead) and MAY_WRAP < along / period % 1 < 1 - MAY_WRAP
            middle = -np.angle(wave) / (2 * np.pi) % 1 * period
            resolved.append(along % period - (period if middle < along % period else 0) if clear else along)
        return complex(resolved[1], resolved[0])
