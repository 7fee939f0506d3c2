"""A tilted stage: a defocus that changes across the field, and with it the shift that a beam tilt causes.

Each point of the specimen has the defocus of its own height. The image wave is refocused to the height under each
pixel. A ray that the lens displaces left the specimen at another height, and that part goes into the wavefront.
"""

from __future__ import annotations

from cmath import rect
from math import ceil, radians, tan

import numpy as np
from scipy import fft

from protocols.arrays import Complexes, Reals
from sim.grid import Grid, phasor
from sim.scenario import Sample
from sim.wavefront import Wavefront

_STRIP_PX = 32
_FADE_PX = 8  # a strip's margins hold what the height can displace into it, and then fade, so that it has no edge
_MAX_MARGIN_PX = 64


class TiltedStage:
    def __init__(self, sample: Sample, grid: Grid, frame: tuple[int, int]) -> None:
        self._grid, self._frame = grid, frame
        self._slope = rect(tan(radians(sample.tilt_deg)), radians(sample.tilt_azimuth_deg))
        # Heights per pixel: a gradient transforms by the inverse of the stretch, which is the stretch turned by 90°.
        self._per_px = grid.pixel_nm * complex(grid.stretched(1j * self._slope)) / 1j

    def wavefront(self, lens: Wavefront, tilt: complex, offset: complex) -> Wavefront:
        """The lens's wavefront, less the defocus of the height that each ray's displacement spans.

        The point of zero height appears `offset` nm from the centre of the field, plus the lens's displacement.
        """
        height = lens.about(tilt).derivative(self._slope)
        height.terms[0, 0] += (offset * self._slope.conjugate()).real
        defocus = Wavefront.of({"c20": -1 / self._magnification(tilt)}).about(tilt)
        return lens + (height * defocus).about(-tilt)

    def image(self, wave: Complexes, tilt: complex) -> Reals:
        """The frame's intensity, from the periodic image wave that `wavefront` gives at a beam tilt in rad."""
        grid, per_px, (rows, columns) = self._grid, self._per_px, self._frame
        highest = (abs(per_px.imag) * rows + abs(per_px.real) * columns) / 2
        reach_px = highest * (abs(tilt) + grid.wavelength_nm / (2 * grid.pixel_nm)) / grid.pixel_nm
        margin = 4 * ceil(min(reach_px + _FADE_PX, _MAX_MARGIN_PX) / 4)
        path_y, path_x = grid.path_per_height((_STRIP_PX + 2 * margin,) * 2, tilt)
        y, x = (np.arange(-margin, _STRIP_PX * ceil(side / _STRIP_PX) + margin) for side in self._frame)
        by_row, by_column = per_px.imag * (y - (rows - 1) / 2), per_px.real * (x - (columns - 1) / 2)
        # A defocus is a phase in the frequency along y plus one in that along x, so the axes are done in turn.
        path_y, path_x = path_y / self._magnification(1j * tilt.imag), path_x / self._magnification(tilt)
        wave = wave.take(y, 0, mode="wrap").take(x, 1, mode="wrap")
        direct = wave.mean()  # no defocus changes it, and it should not fade
        wave = _refocused(wave - direct, path_y, by_row, by_column)
        wave = _refocused(np.ascontiguousarray(wave[:rows].T), path_x, by_column, by_row[margin : margin + rows])
        return np.ascontiguousarray((abs(wave[:columns] + direct) ** 2).T)

    def _magnification(self, tilt: complex) -> float:
        """Each point moves by its height times the tilt, which stretches the heights over this much more image."""
        return 1 + (tilt * self._slope.conjugate()).real


def _refocused(wave: Complexes, path: Reals, by_row: Reals, by_column: Reals) -> Complexes:
    """Refocus down the columns, to a height of by_row + by_column. The margins above and below are used up."""
    side = len(path)
    margin = (side - _STRIP_PX) // 2
    across = phasor(np.outer(path, by_column).astype(np.float32))
    inverse = 2 * np.pi * np.outer(np.arange(margin, margin + _STRIP_PX), fft.fftfreq(side))
    to_edge = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
    fade = (np.sin(np.pi / 2 * np.minimum(to_edge / _FADE_PX, 1)) ** 2).astype(np.complex64)[:, None]
    result = np.empty((len(wave) - 2 * margin, wave.shape[1]), np.complex64)
    for top in range(0, len(result), _STRIP_PX):
        spectrum = fft.fft(wave[top : top + side] * fade, axis=0, norm="forward", overwrite_x=True)
        spectrum *= across
        heights = by_row[top + margin : top + margin + _STRIP_PX]
        result[top : top + _STRIP_PX] = phasor((inverse + np.outer(heights, path)).astype(np.float32)) @ spectrum
    return result
