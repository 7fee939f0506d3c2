"""The top of a correlation peak, by Newton's method on the coefficients of the cross-spectrum, and its error."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.band import Band

# No coefficient counts for more than this signal-to-noise ratio. Strong ones are whitened, as in phase correlation,
# so that a lattice's spots do not rule; weak ones keep their weight, as in a matched filter.
SATURATION = 4.0
MAX_STEPS = 8
SETTLED = 0.05  # of the peak's width: Newton's error after such a step is below a thousandth of it


@dataclass(frozen=True)
class Peak:
    offset: complex  # px
    height: float
    breadth: Reals  # the inverse of the curvature matrix

    @property
    def width(self) -> float:
        """The sigma, in px, of a Gaussian with this top."""
        return sqrt(self.height * float(self.breadth[0, 0] + self.breadth[1, 1]) / 2)


class Correlation:
    """c(d) = Σ Re[cross·exp(2πi·f·d)]. `cross` is saturated in place."""

    def __init__(self, band: Band, cross: Complexes) -> None:
        self.band = band
        size = np.abs(cross)
        self.damping: Reals = np.float32(SATURATION) / (size + np.float32(SATURATION))
        size *= self.damping
        cross *= self.damping
        self.cross = cross
        self.ceiling = float(size.sum())  # the height if every phase agreed
        self.noise = sqrt(float(np.vdot(size, size)) / 2 * band.redundancy)  # the sigma of c if none did

    def climb(self, start: complex) -> Peak | None:
        """The peak that `start` lies on, or None if it lies on none."""
        offset = start
        for _ in range(MAX_STEPS):
            height, gradient, breadth = _shape(self._moments(offset))
            if breadth is None or height <= 0:
                return None
            step = complex(*breadth @ gradient)
            width = Peak(offset, height, breadth).width
            offset += step * min(1.0, 0.7 * width / max(abs(step), 1e-30))
            if abs(step) < SETTLED * width:
                return Peak(offset, height + float(gradient @ [step.real, step.imag]) / 2, breadth)
        return None

    def covariance(self, peak: Peak, aligned: Complexes) -> Reals:
        """In px², from the scatter of the phases in `aligned`, which is `cross` moved back by the peak's offset."""
        band = self.band
        return _sandwich(peak.breadth, band.y_powers @ np.square(aligned.imag) @ band.x_powers) * band.redundancy

    def _moments(self, offset: complex) -> Complexes:
        y, x = self.band.phasors(offset)
        moments: Complexes = (self.band.y_powers * y) @ self.cross @ (self.band.x_powers * x[:, None])
        return moments


def _shape(moments: Complexes) -> tuple[float, Reals, Reals | None]:
    """Height, gradient and inverse curvature from Σ cross·ky^i·kx^j. There is no curvature away from a top."""
    (m00, m01, m02), (m10, m11, _), (m20, _, _) = moments.tolist()
    xx, xy, yy = m02.real, m11.real, m20.real
    determinant = xx * yy - xy * xy
    breadth = np.array([[yy, -xy], [-xy, xx]]) / determinant if xx > 0 and determinant > 0 else None
    return m00.real, np.array([-m01.imag, -m10.imag]), breadth


def _sandwich(breadth: Reals, moments: Reals) -> Reals:
    scatter: Reals = np.array([[moments[0, 2], moments[1, 1]], [moments[1, 1], moments[2, 0]]], float)
    return breadth @ scatter @ breadth
