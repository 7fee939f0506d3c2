"""The part of the spectrum that is tracked: a box in the half-plane fx > 0, in cycles per pixel of the camera."""

from __future__ import annotations

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.fourier import Transform
from tracker.reducer import Clean, FrameReducer

ALIAS_FREE = 0.3  # cycles per binned pixel; nearer to 0.5, binning folds in as much as it passes
SLOWEST_CYCLES = 3  # per field; anything slower is illumination
RINGS = 32


class Band:
    """The frequencies up to `reach` of a centred `field` of the frame."""

    def __init__(self, field: tuple[int, int], reach: float, *, reused: bool = True) -> None:
        self.binning = max(1, min(int(ALIAS_FREE / reach), min(field) // 16))
        self.reducer = FrameReducer(field, self.binning)
        grid, self.field, self.redundancy = self.reducer.grid, self.reducer.field, self.reducer.redundancy
        self.period = grid[0] * self.binning, grid[1] * self.binning  # shifts wrap after this many pixels
        self._half, wide = (
            min(max(4, int(reach * period)), side // 2 - 1) for period, side in zip(self.period, grid, strict=True)
        )
        self.fy: Reals = np.arange(-self._half, self._half + 1) / self.period[0]
        self.fx: Reals = np.arange(1, wide + 1) / self.period[1]
        self.shape = len(self.fy), len(self.fx)
        # Powers 0 to 2 of 2πf: y_powers @ values @ x_powers has every sum that a peak's shape needs.
        self.y_powers = ((2 * np.pi * self.fy) ** np.arange(3)[:, None]).astype(np.float32)
        self.x_powers = ((2 * np.pi * self.fx[:, None]) ** np.arange(3)).astype(np.float32)
        # Rows and columns of a camera put their pattern on the axes.
        slow = np.hypot(self.fy[:, None] * self.field[0], self.fx * self.field[1]) < SLOWEST_CYCLES
        self.used: Reals = ((self.fy[:, None] != 0) & ~slow).astype(np.float32)
        radius = np.hypot(self.fy[:, None], self.fx)
        self._rings = (radius / (radius.max() * (1 + 1e-9)) * RINGS).astype(np.intp)
        self.ring_sizes = self.ring_sums(self.used)
        self._forward = Transform(grid, forward=True, reused=reused, columns=wide + 1)
        self._backward = Transform(grid, forward=False, reused=reused, columns=wide + 1)

    def spectrum(self, frame: Clean, scale: float = 1.0) -> Complexes:
        """In multiples of the frame's spread, times `scale`."""
        np.multiply(frame.image, scale / frame.size, out=self._forward.image, casting="same_kind")
        self._forward.execute()
        whole = self._forward.spectrum[:, 1 : self.shape[1] + 1]
        return np.concatenate([whole[-self._half :], whole[: self._half + 1]])

    def correlation(self, cross: Complexes) -> Reals:
        """Twice Σ Re[cross·exp(2πi·f·d)], at every binned pixel d. The next call overwrites it."""
        self._backward.spectrum[:] = 0
        whole = self._backward.spectrum[:, 1 : self.shape[1] + 1]
        whole[-self._half :], whole[: self._half + 1] = cross[: self._half], cross[self._half :]
        self._backward.execute()
        return self._backward.image

    def phasors(self, shift: complex) -> tuple[Complexes, Complexes]:
        """The two factors of exp(2πi·f·shift), which moves an image back by `shift`."""
        y, x = np.exp(2j * np.pi * shift.imag * self.fy), np.exp(2j * np.pi * shift.real * self.fx)
        return y.astype(np.complex64), x.astype(np.complex64)

    def ramp(self, shift: complex) -> Complexes:
        y, x = self.phasors(shift)
        return y[:, None] * x

    def ring_sums(self, values: Reals) -> Reals:
        return np.bincount(self._rings.ravel(), (values * self.used).ravel(), RINGS).astype(float)

    def ring_power(self, power: Reals) -> Reals:
        """Each ring's mean power, without the spots of a lattice."""
        sizes = np.maximum(self.ring_sizes, 1)
        mean = self.ring_sums(power) / sizes
        for _ in range(3):
            mean = self.ring_sums(np.minimum(power, self.per_coefficient(6 * mean))) / sizes
        return mean

    def per_coefficient(self, by_ring: Reals) -> Reals:
        values: Reals = by_ring.astype(np.float32)[self._rings]
        return values
