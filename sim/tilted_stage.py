"""A tilted stage: a defocus that changes across the field, and with it the shift that a beam tilt causes."""

from __future__ import annotations

from cmath import rect
from math import ceil, radians, tan

import numpy as np
from scipy import fft

from protocols.arrays import Complexes, Reals
from sim.grid import Grid, phasor
from sim.scenario import Sample

_TILE_PX = 32
_MARGIN_PX = (3, 64)  # around a tile: beyond what the height can displace into it, and at most


class TiltedStage:
    """Refocuses the image wave tile by tile: exactly to the height of a tile's centre, and to first order within it."""

    def __init__(self, sample: Sample, grid: Grid, frame: tuple[int, int]) -> None:
        self._grid, self._frame = grid, frame
        self._slope = rect(tan(radians(sample.tilt_deg)), radians(sample.tilt_azimuth_deg))
        # Heights per pixel: a gradient transforms by the inverse of the stretch, which is the stretch turned by 90°.
        per_px = grid.pixel_nm * complex(grid.stretched(1j * self._slope)) / 1j
        self._starts = [np.arange(0, side, _TILE_PX) for side in frame]
        y, x = (starts + (_TILE_PX - side) / 2 for starts, side in zip(self._starts, frame, strict=True))
        self._heights = per_px.imag * y[:, None] + per_px.real * x
        within = np.arange(_TILE_PX) - (_TILE_PX - 1) / 2
        self._within = (per_px.imag * within[:, None] + per_px.real * within).astype(np.complex64)

    def image(self, wave: Complexes, tilt: complex, moved: complex) -> Reals:
        """The frame's intensity, from the periodic image wave of a level specimen at a beam tilt in rad.

        `moved` is where the point of zero height appears, in nm from the centre of the field.
        """
        grid = self._grid
        heights = (self._heights - (moved * self._slope.conjugate()).real).astype(np.float32)
        reach_px = abs(heights).max() * (abs(tilt) + grid.wavelength_nm / (2 * grid.pixel_nm)) / grid.pixel_nm
        side = 8 * ceil((_TILE_PX + 2 * min(reach_px + _MARGIN_PX[0], _MARGIN_PX[1])) / 8)
        margin = (side - _TILE_PX) // 2
        core = slice(margin, margin + _TILE_PX)
        path_y, path_x = grid.path_per_height((side, side), tilt)
        by_height = (1j * (path_y[:, None] + path_x)).astype(np.complex64)
        rows, columns = (
            (starts[:, None] + np.arange(side) - margin) % period
            for starts, period in zip(self._starts, grid.shape, strict=True)
        )
        image = np.empty((len(rows), _TILE_PX, len(columns), _TILE_PX), np.float32)
        for k, height in enumerate(heights[:, :, None, None]):
            tiles = fft.fft(fft.fft(wave[rows[k]], axis=0).take(columns, axis=1).swapaxes(0, 1), axis=2)
            tiles *= phasor(height * path_y[:, None])
            tiles *= phasor(height * path_x)
            rate, level = (
                fft.ifft(fft.ifft(each, axis=1, overwrite_x=True)[:, core], axis=2)[:, :, core]
                for each in (tiles * by_height, tiles)
            )
            image[k] = (abs(level + self._within * rate) ** 2).swapaxes(0, 1)
        return image.reshape(len(rows) * _TILE_PX, -1)[: self._frame[0], : self._frame[1]]
