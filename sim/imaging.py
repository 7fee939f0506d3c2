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

    def image(self, wavefront: Wavefront, tilt: complex, position: complex, beam: Beam, pixel_nm: float) -> Reals:
        """The intensity, 1 in vacuum, with the specimen moved by `position`."""
        wavelength = wavelength_nm(beam.voltage_kv)
        rows, columns = self._spectrum.shape
        w = wavefront.about(tilt).cartesian()
        damping = _damping(w, tilt, beam) * (2 * np.pi / wavelength) ** 2 / 2
        # Whole periods of the specimen change nothing, and would use up float32's digits on a long run.
        w[0, 1] = (w[0, 1] + position.real) % (columns * pixel_nm)
        w[1, 0] = (w[1, 0] + position.imag) % (rows * pixel_nm)

        angle_step = wavelength / pixel_nm
        phase = self._on_grid(-2 * np.pi / wavelength * w, angle_step)
        envelope = self._on_grid(-damping, angle_step)
        np.exp(envelope.clip(-_MAX_DAMPING, 0, out=envelope), out=envelope)
        wave = np.empty_like(self._spectrum)
        np.multiply(np.cos(phase), envelope, out=wave.real)
        np.multiply(np.sin(phase), envelope, out=wave.imag)
        wave *= self._spectrum
        wave = fft.ifft(wave, axis=1, overwrite_x=True)[:, : self._frame[1]]
        wave = fft.ifft(wave, axis=0, overwrite_x=True)[: self._frame[0]]
        intensity: Reals = wave.real**2 + wave.imag**2
        return intensity

    def _on_grid(self, coefficients: Reals, angle_step: float) -> Reals:
        """A polynomial in the scattering angle at every frequency of the spectrum, as two matrix products."""
        degree = len(coefficients) - 1
        y, x = (polynomial.polyvander(fft.fftfreq(side), degree) for side in self._spectrum.shape)
        scale = angle_step ** np.arange(degree + 1)
        # Powers of the frequency stay in float32's normal range, and terms too small to matter are dropped.
        left = y @ (coefficients * np.outer(scale, scale))
        left, x = (np.where(abs(factor) < 1e-15, 0, factor).astype(np.float32) for factor in (left, x))
        values: Reals = left @ x.T
        return values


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
