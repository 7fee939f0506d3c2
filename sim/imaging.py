"""Wave optics: the image is |exit wave ⊛ transfer|², with the transfer taken about the tilted beam."""

from __future__ import annotations

from math import radians

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft

from protocols.arrays import Complexes, Reals
from sim.grid import Grid
from sim.scenario import Beam, Lens
from sim.wavefront import Wavefront

# exp(−30) is nothing, and smaller values would reach float32's slow subnormal range.
_MAX_DAMPING = 30.0
_NEGLIGIBLE = 1e-15  # likewise, for a factor of a product
_BLOCK_ROWS = 32  # at a time stay in the processor's cache
_MIN_MARGIN_PX = 128
_APERTURE_EDGE = 1e-4  # rad: a rough rim, not quite in the back focal plane


def specimen_shape(frame: tuple[int, int]) -> tuple[int, int]:
    """One period of the specimen: so much larger than the frame that what leaves one side does not enter the other."""
    rows, columns = (fft.next_fast_len(side + max(side // 2, _MIN_MARGIN_PX), real=True) for side in frame)
    return rows, columns


class Objective:
    """Images a periodic exit wave that is sampled on `grid`, onto a frame of `frame` rows and columns."""

    def __init__(self, grid: Grid, frame: tuple[int, int], beam: Beam, lens: Lens) -> None:
        self._grid, self.frame, self._beam, self._lens = grid, frame, beam, lens
        self._aperture_centre = 1e-3 * complex(*lens.aperture_offset_mrad)

    def wave(
        self, spectrum: Complexes, wavefront: Wavefront, tilt: complex, position: complex, *, whole: bool = False
    ) -> Complexes:
        """The wave at the camera, 1 in vacuum, from the exit wave's spectrum and the specimen's position in nm.

        It covers the frame, or with `whole` the grid, whose first rows and columns are the frame.
        """
        grid = self._grid
        wavelength, (rows, columns) = grid.wavelength_nm, grid.shape
        kept = grid.shape if whole else self.frame
        w = wavefront.about(tilt).cartesian()
        damping = grid.on_camera(_damping(w, tilt, self._beam)) * (2 * np.pi / wavelength) ** 2 / 2
        w[0, 1] += position.real
        w[1, 0] += position.imag
        w = grid.on_camera(w)
        # Whole periods of the specimen change nothing, and would use up float32's digits on a long run.
        w[0, 1] %= columns * grid.pixel_nm
        w[1, 0] %= rows * grid.pixel_nm

        phase_y, phase_x = self._factors(-2 * np.pi / wavelength * w)
        damping_y, damping_x = self._factors(-damping)
        aperture = self._aperture(tilt)
        half_done = np.empty((rows, kept[1]), np.complex64)  # transformed along x only
        for top in range(0, rows, _BLOCK_ROWS):
            block = slice(top, top + _BLOCK_ROWS)
            phase = phase_y[block] @ phase_x
            if top == 0:
                phase[0, 0] -= radians(self._lens.phase_plate_deg)
            envelope = np.exp((damping_y[block] @ damping_x).clip(-_MAX_DAMPING, 0))
            if aperture:
                envelope *= (aperture[0][block] @ aperture[1]).clip(0, 1)
            wave = np.empty(phase.shape, np.complex64)
            np.multiply(np.cos(phase), envelope, out=wave.real)
            np.multiply(np.sin(phase), envelope, out=wave.imag)
            wave *= spectrum[block]
            half_done[block] = fft.ifft(wave, axis=1, overwrite_x=True)[:, : kept[1]]
        done: Complexes = fft.ifft(half_done, axis=0, overwrite_x=True)[: kept[0]]
        return done

    def passes(self, angles: Complexes) -> Reals:
        """The share of the intensity that the aperture lets through, for beams at these angles in rad."""
        if self._lens.aperture_mrad is None:
            return np.ones(angles.shape)
        inside = 1e-3 * self._lens.aperture_mrad - abs(angles - self._aperture_centre)
        share: Reals = (0.5 + inside / _APERTURE_EDGE).clip(0, 1) ** 2
        return share

    def _aperture(self, tilt: complex) -> tuple[Reals, Reals] | None:
        """The factors of a polynomial that falls from 1 to 0 across the aperture's edge."""
        if self._lens.aperture_mrad is None:
            return None
        radius, beam = 1e-3 * self._lens.aperture_mrad, tilt - self._aperture_centre
        inside = -np.array([[abs(beam) ** 2 - radius**2, 2 * beam.real, 1], [2 * beam.imag, 0, 0], [1, 0, 0]])
        inside /= 2 * radius * _APERTURE_EDGE
        inside[0, 0] += 0.5
        return self._factors(self._grid.on_camera(inside))

    def _factors(self, coefficients: Reals) -> tuple[Reals, Reals]:
        """Two matrices whose product is this polynomial in the scattering angle, at each frequency of the spectrum."""
        degree = len(coefficients) - 1
        y, x = (polynomial.polyvander(fft.fftfreq(side), degree) for side in self._grid.shape)
        scale = (self._grid.wavelength_nm / self._grid.pixel_nm) ** np.arange(degree + 1)
        factors = y @ (coefficients * np.outer(scale, scale)), x.T
        left, right = (np.where(abs(factor) < _NEGLIGIBLE, 0, factor).astype(np.float32) for factor in factors)
        return left, right


def _damping(w: Reals, tilt: complex, beam: Beam) -> Reals:
    """The variance of the path difference to the direct beam, over source angles and focus: partial coherence."""
    by_focus = Wavefront.of({"c20": beam.focus_spread_nm}).about(tilt).cartesian()
    variance = _squared(by_focus)
    for axis in (0, 1):
        slope = np.zeros_like(w)
        derivative = polynomial.polyder(w, axis=axis)
        slope[: derivative.shape[0], : derivative.shape[1]] = derivative
        slope[0, 0] = 0
        variance = variance + _squared(1e-3 * beam.convergence_mrad * slope)
    return variance


def _squared(coefficients: Reals) -> Reals:
    # With rows padded to the product's width, a product in two variables is a convolution in one.
    size = 2 * len(coefficients) - 1
    flat = np.pad(coefficients, ((0, 0), (0, size - len(coefficients)))).ravel()
    return np.convolve(flat, flat)[: size * size].reshape(size, size)
