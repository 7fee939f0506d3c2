"""What shapes the contrast, other than the aberrations: the specimen's slope and thickness, and the envelopes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from protocols.arrays import Complexes, Reals

NUMBERS = 5  # of `Imaging.numbers`
OPEN = 1.0  # rad: the radius that stands for no aperture
EDGE = 0.3e-3  # rad: the aperture's edge is taken to be this soft, as it is seldom well centred


@dataclass(frozen=True)
class Imaging:
    slope: complex = 0j  # defocus per length along x and y
    slope_sigma: float = 0.2
    depth_nm2: float = 12.0  # the variance of the heights that give contrast: a film's thickness squared, over 12
    focus_spread_nm2: float = 16.0
    aperture: float = OPEN  # the objective aperture's radius

    @property
    def numbers(self) -> Reals:
        return np.array([self.slope.real, self.slope.imag, self.depth_nm2, self.focus_spread_nm2, self.aperture])

    @property
    def sigmas(self) -> Reals:
        """How far the next frame may show those numbers to be off."""
        slope = float(np.clip(2 * self.slope_sigma, 0.02, Imaging.slope_sigma))
        return np.array([slope, slope, 2 * self.depth_nm2 + 20, self.focus_spread_nm2 + 10, EDGE])

    def stepped(self, step: Reals, slope_sigma: float) -> Imaging:
        """After one step of Newton's method, as far as that can be trusted."""
        x, y, depth, spread, aperture = step.tolist()
        depth_nm2, spread_nm2 = (
            float(np.clip(old + by, old / 3, 3 * old + 10))
            for old, by in ((self.depth_nm2, depth), (self.focus_spread_nm2, spread))
        )
        slope, aperture = self.slope + complex(x, y), self.aperture + float(np.clip(aperture, -2 * EDGE, 2 * EDGE))
        return Imaging(
            slope / max(1.0, abs(slope) / 3), slope_sigma + 0.3 * abs(complex(x, y)), depth_nm2, spread_nm2, aperture
        )

    def sidebands(self, g: Complexes, tilts: Complexes, wavelength_nm: float) -> tuple[Reals, list[Reals]]:
        """E⁺ and E⁻ at frequencies `g`, and the derivatives of their logs by the focus spread and by the aperture."""
        squares = np.square(np.abs(np.array([tilts + wavelength_nm * g, tilts - wavelength_nm * g])))
        by_spread = -2 * np.pi**2 * np.square((squares - np.square(np.abs(tilts))) / (2 * wavelength_nm))
        passed = 1 / (1 + np.exp(((np.sqrt(squares) - self.aperture) / EDGE).clip(-15, 7)))
        return np.exp((self.focus_spread_nm2 * by_spread).clip(-7)) * passed, [
            by_spread,
            (1 - passed) * (passed < 0.999) / EDGE,
        ]
