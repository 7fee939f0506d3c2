"""The phase that the lens gives each frequency of a frame, as a sum of a few terms.

A frame's terms are its effective aberrations of orders 1 to 4, in nm by the declared pixel size, and then the
specimen's angle of amplitude contrast, in rad. The first two are the frame's shift. Frequencies are x + iy, in cycles
per pixel.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from protocols.aberrations import basis, components, tilt_expansion
from protocols.arrays import Complexes, Reals

ORDER = 4
ORDERS = np.array([*(part.order for part in components(ORDER)), 0])
EVEN = ORDERS % 2 == 0
TERMS = len(ORDERS)
SHIFT, DEFOCUS, ASTIGMATISM, COMA, ANGLE = slice(0, 2), 2, slice(3, 5), 5, TERMS - 1
NYQUIST = 0.5


@dataclass(frozen=True)
class Sampling:
    """The electrons' wavelength, and the pixel after binning."""

    wavelength_nm: float
    pixel_nm: float

    @cached_property
    def rad_per_unit(self) -> Reals:
        """Of each term. Its phase is its value, times this, times its shape."""
        edge = NYQUIST * self.wavelength_nm / self.pixel_nm
        return np.where(ORDERS > 0, 2 * np.pi / self.wavelength_nm * edge**ORDERS, 1.0)

    def on_grid(self, terms: Reals, fx: Reals, fy: Reals) -> Reals:
        """The phase of these terms at each frequency of a grid: (fy, fx)."""
        polynomial = (terms * self.rad_per_unit @ _polynomials()).reshape(ORDER + 1, ORDER + 1)
        y, x = (np.vander(each / NYQUIST, ORDER + 1, increasing=True) for each in (fy, fx))
        phase: Reals = (y @ polynomial).astype(np.float32) @ x.T.astype(np.float32)
        return phase

    def uphill_nm(self, terms: Reals, slope: complex) -> Reals:
        """slope·∇W, in the units of the shapes: the height between where a ray leaves the specimen and is seen."""
        powers, expansion = tilt_expansion(ORDER)
        along_x, along_y = (expansion[powers.tolist().index(each)] for each in ([1, 0], [0, 1]))
        derived = np.pad(terms[:, :ANGLE] @ (slope.real * along_x + slope.imag * along_y).T, ((0, 0), (0, 1)))
        heights: Reals = derived * self.rad_per_unit * self.wavelength_nm / (2 * np.pi)
        return heights

    def phase_errors(self, errors: Reals, radii: Reals) -> tuple[Reals, Reals]:
        """The rms error at each radius, in rad: of the phases between the last frame and the others, and of its rings.

        `errors` is (frames, terms, causes), with one sigma of each independent cause. An error of the angle is left
        out, as it does not grow with the frequency.
        """
        around = shapes((radii[:, None] * np.exp(0.25j * np.pi * np.arange(4) + 0.2j)).ravel()).T * self.rad_per_unit
        between = np.square(around @ (errors[:-1] - errors[-1])).sum(axis=2).max(axis=0, initial=0.0)
        rings = np.square(around * (EVEN & (ORDERS > 0)) @ errors[-1]).sum(axis=1)
        return np.sqrt(between.reshape(-1, 4).mean(axis=1)), np.sqrt(rings.reshape(-1, 4).mean(axis=1))


def shapes(frequency: Complexes | Reals) -> Reals:
    """(terms, frequencies), each 1 or less. Amplitude contrast acts as a little underfocus does."""
    return np.vstack([basis(ORDER, frequency / NYQUIST), -np.ones(len(frequency))]).astype(np.float32)


def phasor(phase: Reals, size: Reals | None = None) -> Complexes:
    """size·exp(i·phase), several times faster."""
    both = np.empty(phase.shape, np.complex64)
    both.real, both.imag = (each(phase) if size is None else each(phase) * size for each in (np.cos, np.sin))
    return both


@cache
def _polynomials() -> Reals:
    """Each shape by powers of y and x."""
    y, x = np.mgrid[-1 : 1 : 1j * (ORDER + 1), -1 : 1 : 1j * (ORDER + 1)].reshape(2, -1)
    powers = np.polynomial.polynomial.polyvander2d(y, x, [ORDER, ORDER])
    return np.linalg.solve(powers, shapes(NYQUIST * (x + 1j * y)).T).T.round(6)
