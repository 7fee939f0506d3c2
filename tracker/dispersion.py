"""Whether fine and coarse detail move together from frame to frame.

Under a pure shift the phase of two frames' cross spectrum is a plane. A beam tilt bends it, and a change of focus
reverses it in rings. No single shift is right then, and the correlation peak does not show by how much it is off.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from protocols.arrays import Complexes, Pixels, Reals

SIDE = 512  # of the central part that is compared
MIN_OVERLAP = 0.6  # of each side; with less, the frame becomes the new reference
RINGS = 24
BAND = (0.01, 0.4)  # in cycles per pixel; aliasing bends the phase further out
PHASE_ERROR_RAD = 0.02  # what the window and interpolation may leave in a ring, however little noise there is
BENT = 3.5  # χ² per degree of freedom; noise gives 1.3, since the window correlates neighbours
COMA_SIGMAS = 6.5  # of a shift that grows as the frequency squared, which is what a tilt adds first
REVERSED_SIGMAS = 7.0
ENOUGH = 4  # failures; more than one, since a frame may yet be flagged


class DispersionCheck:
    """Compares each frame that it is given with the first, and lists those that `failed`."""

    def __init__(self) -> None:
        self.failed: list[int] = []
        self._reference: tuple[Reals, complex] | None = None

    def add(self, index: int, pixels: Pixels, shift: complex) -> None:
        if len(self.failed) >= ENOUGH:
            return
        top, left = (max(0, (side - SIDE) // 2) for side in pixels.shape)
        image = _clipped(pixels[top : top + SIDE, left : left + SIDE])
        if self._reference is not None:
            reference, apart = self._reference[0], shift - self._reference[1]
            overlap = min(1 - abs(apart.imag) / image.shape[0], 1 - abs(apart.real) / image.shape[1])
            if overlap > MIN_OVERLAP / 2 and _disperses(reference, image, apart):
                self.failed.append(index)
            if overlap > MIN_OVERLAP:
                return
        self._reference = image, shift


def _clipped(pixels: Pixels) -> Reals:
    """A hot pixel would outweigh the specimen."""
    image = np.nan_to_num(pixels.astype("f4"), posinf=0, neginf=0)
    low, high = np.percentile(image[::3, ::3], [0.2, 99.8])
    return np.asarray(image.clip(low, high) / (high - low or 1), "f4")


def _disperses(reference: Reals, image: Reals, shift: complex) -> bool:
    cross, g = _cross_spectrum(reference, image, shift)
    ring = ((abs(g) - BAND[0]) / (BAND[1] - BAND[0]) * RINGS).astype(np.intp)
    pattern = np.exp(2j * np.pi * (g * shift.conjugate()).real)  # what stays fixed on the camera has this phase
    rows, values = [], []
    for members in (np.flatnonzero(ring == k) for k in range(RINGS)):
        c, fixed, along = cross[members], pattern[members], np.stack([g[members].real, g[members].imag])
        if len(c) < RINGS or not c.any():
            continue
        level = _orthogonal(np.ones(len(c)), fixed.real - fixed.real.mean())
        if level @ c.real < -REVERSED_SIGMAS * np.linalg.norm(level * c.real):
            return True
        for axis in _orthogonal(along, fixed.imag):
            sigma = np.hypot(np.linalg.norm(axis * c.imag), PHASE_ERROR_RAD * abs(axis) @ c.real) + 1e-30
            slopes = along * (axis * c.real) / sigma
            rows.append([*slopes.sum(axis=1), *(slopes @ abs(g[members]) ** 2)])
            values.append(axis @ c.imag / sigma)
    if len(values) <= 4:
        return False
    design, measured = np.array(rows), np.array(values)
    plane, with_coma = (_misfit(design[:, :terms], measured) for terms in (2, 4))
    return plane > BENT * 2 * RINGS or plane - with_coma > COMA_SIGMAS**2


def _misfit(design: Reals, measured: Reals) -> float:
    residual = measured - design @ np.linalg.lstsq(design, measured)[0]
    return float(residual @ residual)


def _orthogonal(weights: Reals, other: Reals) -> Reals:
    return np.asarray(weights - np.multiply.outer(weights @ other, other) / (other @ other + 1e-9))


def _cross_spectrum(reference: Reals, image: Reals, shift: complex) -> tuple[Complexes, Complexes]:
    """Of the common area with the shift taken out, and its frequencies, within the band."""
    x, y = round(shift.real), round(shift.imag)
    rows, columns = (fft.prev_fast_len(side - abs(step)) for side, step in zip(image.shape, (y, x), strict=True))
    window = np.outer(*(np.minimum(1, 4 * np.hanning(side)) for side in (rows, columns))).astype("f4")
    parts = reference[max(0, -y) :, max(0, -x) :], image[max(0, y) :, max(0, x) :]
    first, second = (fft.rfft2((part[:rows, :columns] - part[:rows, :columns].mean()) * window) for part in parts)
    g = fft.rfftfreq(columns) + 1j * fft.fftfreq(rows)[:, None]
    used = (abs(g) > BAND[0]) & (abs(g) < BAND[1]) & (g.real > 0) & (g.imag != 0)  # the camera's lines lie on the axes
    ramp = np.exp(2j * np.pi * (g[used] * (shift - complex(x, y)).conjugate()).real)
    return second[used] * first[used].conj() * ramp, g[used]
