"""Finds a frame's shift by phase correlation of the whole frame, allowing for what the lens does to each frequency."""

from __future__ import annotations

from dataclasses import dataclass
from math import log, sqrt

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.contrast.image import taper
from tracker.contrast.phase import EVEN, NYQUIST, ORDERS, SHIFT, Sampling, phasor
from tracker.fourier import Transform, fast_size

RADII = np.linspace(0, 0.72, 37)  # of the rings in which the power is evened out
EVIDENCE = 9.0  # the log of the odds that a peak must have over the noise
UNFORESEEN = 6.0  # likewise, more for a peak that is far from where it was expected


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Of unit power in each ring, with the spots of a lattice cut down. `power` is what each ring had."""

    values: Complexes
    power: Reals


@dataclass(frozen=True)
class Peak:
    shift_nm: complex  # of the frame against the other one
    sigma_nm: float
    correlation: float  # up to 1
    height: float  # over the noise
    pattern: float  # the share of the noise that both frames have in common, on the camera


class Correlator:
    """For images of one shape. Use it from one thread."""

    def __init__(self, shape: tuple[int, ...], sampling: Sampling) -> None:
        self._sampling, self._shape = sampling, (fast_size(shape[0]), fast_size(shape[1]))
        self._forward, self._backward = (Transform(self._shape, forward=each, reused=False) for each in (True, False))
        self._fy, self._fx = np.fft.fftfreq(self._shape[0]), np.fft.rfftfreq(self._shape[1])
        radius = np.sqrt(np.square(self._fy, dtype=np.float32)[:, None] + np.square(self._fx, dtype=np.float32))
        self._ring = (radius / RADII[1] + 0.5).astype(np.intp)
        self._counts = np.bincount(self._ring.ravel(), minlength=len(RADII))
        self._tapers = [taper(np.arange(side, dtype=float), side, side / 16) for side in shape]

    def spectrum(self, image: Reals) -> Spectrum:
        down, across = self._tapers
        np.multiply(image * across, down[:, None], out=self._forward.image[: len(down), : len(across)])
        self._forward.execute()
        values = self._forward.spectrum
        values[0], values[:, 0] = 0, 0  # a camera's rows and columns put their pattern on the axes
        power = np.square(np.abs(values))
        rings = self._ring[1::3].ravel()
        totals, counts = (np.bincount(rings, each, len(RADII)) for each in (power[1::3].ravel(), None))
        mean = (totals + 1e-30) / np.maximum(counts, 1)
        power *= 0.25
        power += mean.astype(np.float32).take(self._ring)
        return Spectrum(values * np.reciprocal(np.sqrt(power, out=power), out=power), mean)

    def peak(self, frame: Spectrum, other: Spectrum, terms: Reals, errors: Reals, pattern: float) -> Peak | None:
        """`terms` and their `errors` are those of `other` and of `frame`, as `Sampling.phase_errors` takes them.

        `pattern` is the least that earlier pairs of frames have shown of it. A specimen that has not moved looks alike.
        """
        sampling, cross = self._sampling, frame.values * other.values.conj()
        rows, columns = cross.shape
        corner = np.s_[int(0.36 * rows) : int(0.64 * rows), int(0.72 * columns) :]
        pattern = min(pattern, max(0.0, float(cross[corner].real.mean())))
        power = np.sqrt(frame.power * other.power)
        noise = np.minimum(1, power[int(0.56 / RADII[1])] / power)
        cross.real -= (pattern * noise).astype(np.float32).take(self._ring)

        between, rings = sampling.phase_errors(errors * (ORDERS > 1)[:, None], RADII)
        weight = np.maximum(1 - noise, 0.3) * (RADII > 0.03) * (RADII <= NYQUIST)
        weight, with_rings = weight * np.exp(-np.square(between - between[2]) / 2), np.exp(-2 * np.square(rings)) / 2
        odd, difference, total = (
            sampling.on_grid(each * kind, self._fx, self._fy)
            for each, kind in (
                (terms[1] - terms[0], ~EVEN & (ORDERS > 1)),
                (terms[1] - terms[0], EVEN),
                (terms.sum(0), EVEN),
            )
        )
        transfer = np.cos(difference) - np.cos(total) * with_rings.astype(np.float32).take(self._ring)
        transfer *= weight.astype(np.float32).take(self._ring)
        cross *= transfer
        cross *= phasor(odd)
        self._backward.spectrum[:] = cross
        scatter = sqrt(2 * float(np.vdot(cross, cross).real)) + 1e-30
        self._backward.execute()

        expected = (terms[1] - terms[0])[SHIFT] / sampling.pixel_nm
        sigma = float(np.linalg.norm((errors[1] - errors[0])[SHIFT], axis=1).max()) / sampling.pixel_nm
        if (found := self._likeliest(self._backward.image, scatter, expected[::-1], sigma)) is None:
            return None
        shift, height = self._summit(cross, found[0]), found[1]
        if sigma > min(self._shape) / 50:
            shift = self._unwrapped(frame.values * transfer * phasor(odd), other.values, shift)
        radius = sqrt(float(np.average(RADII**2, weights=self._counts * weight + 1e-30)))
        sigma_nm = sampling.pixel_nm * (0.02 + 0.3 / height) / radius
        correlation = height * scatter / (2 * float(np.abs(transfer).sum()))
        return Peak(shift * sampling.pixel_nm, sigma_nm, min(1.0, correlation), height, pattern)

    def _likeliest(self, surface: Reals, scatter: float, expected: Reals, sigma: float) -> tuple[complex, float] | None:
        """The peak's place, and its height over the noise. A peak near the `expected` [y, x] needs less height."""
        # Tapers and an uneven specimen make the surface rougher at short shifts than its mean says.
        scatter = 1.15 * max(scatter, 1.48 * float(np.median(np.abs(surface[::7, ::7]))))
        reach = min(3 + int(4 * sigma), *(side // 2 for side in self._shape))
        y, x = (np.arange(-reach, reach) + round(each) for each in expected.tolist())
        near = surface[np.ix_(y % self._shape[0], x % self._shape[1])]
        row, column = np.unravel_index(near.argmax(), near.shape)
        anywhere = np.array(np.unravel_index(surface.argmax(), surface.shape))
        anywhere += np.round((expected - anywhere) / self._shape).astype(int) * self._shape
        heights = float(near.max()) / scatter, float(surface.max()) / scatter
        odds = heights[0] ** 2 / 2 - log(near.size), heights[1] ** 2 / 2 - log(surface.size) - UNFORESEEN
        if max(odds) < EVIDENCE:
            return None
        # A lattice has many peaks of nearly one height.
        expected_one = odds[0] >= odds[1] or (odds[0] >= EVIDENCE and heights[0] > 0.8 * heights[1])
        at = np.array([y[row], x[column]]) if expected_one else anywhere
        return complex(at[1], at[0]), heights[not expected_one]

    def _summit(self, cross: Complexes, shift: complex) -> complex:
        """Newton's method between the pixels, on the surface that the spectrum `cross` gives."""
        for _ in range(3):
            y, x = (
                (np.vander(2j * np.pi * f, 3, increasing=True) * np.exp(2j * np.pi * f * at)[:, None]).astype("c8")
                for f, at in ((self._fy, shift.imag), (self._fx, shift.real))
            )
            d = (y.T @ (cross @ x)).real  # derivatives, by their orders in y and x
            step = np.linalg.lstsq([[d[0, 2], d[1, 1]], [d[1, 1], d[2, 0]]], [-d[0, 1], -d[1, 0]])[0]
            # Where the surface is not yet a dome, the step is uphill.
            uphill = np.sign([d[0, 1], d[1, 0]]) * np.minimum(np.abs(step), 0.3)
            shift += complex(*(step.clip(-0.4, 0.4) if step @ [d[0, 1], d[1, 0]] > 0 else uphill))
        return shift

    def _unwrapped(self, frame: Complexes, other: Complexes, shift: complex) -> complex:
        """A peak stands as well for a shift of a whole frame more or less. The part that matches tells which."""
        (rows, columns), whole = self._shape, (round(shift.imag), round(shift.real))
        if abs(whole[0]) < rows / 10 and abs(whole[1]) < columns / 10:
            return shift  # the other parts are too small to have given a peak
        images = []
        for spectrum in (frame * np.outer(*map(_ramp, (self._fy, self._fx), (shift.imag, shift.real))), other):
            self._backward.spectrum[:] = spectrum
            self._backward.execute()
            images.append(self._backward.image.copy())
        product, (y, x) = images[0] * images[1], (-whole[0] % rows or rows, -whole[1] % columns or columns)
        down, across = (((slice(at), side - at), (slice(at, None), -at)) for at, side in ((y, rows), (x, columns)))
        parts = {complex(dx, dy): float(product[a, b].sum()) for a, dy in down for b, dx in across}
        return max(parts, key=parts.__getitem__) + shift - complex(*whole[::-1])


def _ramp(frequencies: Reals, shift: float) -> Complexes:
    return phasor(2 * np.pi * frequencies * shift)
