"""Wave optics: the image is |exit wave ⊛ transfer|², with the transfer taken about the tilted beam."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft

from protocols.aberrations import wavelength_nm
from protocols.arrays import Complexes, Reals
from sim.scenario import Beam
from sim.wavefront import Wavefront

# exp(−30) is nothing, and smaller values would reach float32's slow subnormal range.
_MAX_DAMPING = 30.0
_NEGLIGIBLE = 1e-15  # likewise, for a factor of a product
_BLOCK_ROWS = 32  # at a time stay in the processor's cache
_MIN_MARGIN_PX = 128


def specimen_shape(frame: tuple[int, int]) -> tuple[int, int]:
    """One period of the specimen: so much larger than the frame that what leaves one side does not enter the other."""
    rows, columns = (fft.next_fast_len(side + max(side // 2, _MIN_MARGIN_PX), real=True) for side in frame)
    return rows, columns


class Objective:
    """Images one periodic exit wave."""

    def __init__(self, exit_wave: Complexes, frame: tuple[int, int]) -> None:
        self._spectrum = fft.fft2(exit_wave.astype(np.complex64))
        self._frame = frame
        self._half_done = np.empty((len(exit_wave), frame[1]), np.complex64)  # transformed along x only

    def image(self, wavefront: Wavefront, tilt: complex, position: complex, beam: Beam, pixel_nm: float) -> Reals:
        """The intensity, 1 in vacuum, with the specimen moved by `position`."""
        wavelength = wavelength_nm(beam.voltage_kv)
        rows, columns = self._spectrum.shape
        w = wavefront.about(tilt).cartesian()
        damping = _damping(w, tilt, beam) * (2 * np.pi / wavelength) ** 2 / 2
        # Whole periods of the specimen change nothing, and would use up float32's digits on a long run.
        w[0, 1] = (w[0, 1] + position.real) % (columns * pixel_nm)
        w[1, 0] = (w[1, 0] + position.imag) % (rows * pixel_nm)

        phase_y, phase_x = self._factors(-2 * np.pi / wavelength * w, wavelength / pixel_nm)
        damping_y, damping_x = self._factors(-damping, wavelength / pixel_nm)
        for top in range(0, rows, _BLOCK_ROWS):
            block = slice(top, top + _BLOCK_ROWS)
            phase = phase_y[block] @ phase_x
            envelope = np.exp((damping_y[block] @ damping_x).clip(-_MAX_DAMPING, 0))
            wave = np.empty(phase.shape, np.complex64)
            np.multiply(np.cos(phase), envelope, out=wave.real)
            np.multiply(np.sin(phase), envelope, out=wave.imag)
            wave *= self._spectrum[block]
            self._half_done[block] = fft.ifft(wave, axis=1, overwrite_x=True)[:, : self._frame[1]]
        intensity: Reals = abs(fft.ifft(self._half_done, axis=0, overwrite_x=True)[: self._frame[0]]) ** 2
        return intensity

    def _factors(self, coefficients: Reals, angle_step: float) -> tuple[Reals, Reals]:
        """Two matrices whose product is this polynomial in the scattering angle, at each frequency of the spectrum."""
        degree = len(coefficients) - 1
        y, x = (polynomial.polyvander(fft.fftfreq(side), degree) for side in self._spectrum.shape)
        scale = angle_step ** np.arange(degree + 1)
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
