"""What shapes the contrast, other than the aberrations: the specimen's slope and thickness, and the envelopes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from protocols.arrays import Complexes, Reals

NUMBERS = 7  # of `Imaging.numbers`
OPEN = 1.0  # rad: the radius that stands for no aperture
EDGE = 0.3e-3  # rad: the aperture's edge is taken to be this soft, as it is rough and seldom quite in the focal plane


@dataclass(frozen=True)
class Imaging:
    slope: complex = 0j  # defocus per length along x and y
    slope_sigma: float = 0.2
    depth_nm2: float = 12.0  # the variance of the heights that give contrast: a film's thickness squared, over 12
    focus_spread_nm2: float = 16.0
    aperture: float = OPEN  # the objective aperture's radius
    centre: complex = 0j  # the standing tilt that would put the beam in its middle
    searched: float = 0.0  # the largest tilt at which its edge has been looked for

    @property
    def numbers(self) -> Reals:
        slope, centre = ((each.real, each.imag) for each in (self.slope, self.centre))
        return np.array([*slope, self.depth_nm2, self.focus_spread_nm2, self.aperture, *centre])

    @property
    def sigmas(self) -> Reals:
        """How far the next frame may show those numbers to be off."""
        slope = float(np.clip(2 * self.slope_sigma, 0.02, Imaging.slope_sigma))
        return np.array([slope, slope, 2 * self.depth_nm2 + 20, self.focus_spread_nm2 + 10, *[EDGE] * 3])

    def stepped(self, step: Reals, slope_sigma: float) -> Imaging:
        """After one step of Newton's method, as far as that can be trusted."""
        (x, y, depth, spread), (wider, *moved) = step[:4].tolist(), step[4:].clip(-2 * EDGE, 2 * EDGE).tolist()
        depth_nm2, spread_nm2 = (
            float(np.clip(old + by, old / 3, 3 * old + 10))
            for old, by in ((self.depth_nm2, depth), (self.focus_spread_nm2, spread))
        )
        slope, slope_sigma = self.slope + complex(x, y), slope_sigma + 0.3 * abs(complex(x, y))
        aperture = self.aperture + wider, self.centre + complex(*moved)
        return Imaging(slope / max(1.0, abs(slope) / 3), slope_sigma, depth_nm2, spread_nm2, *aperture, self.searched)

    def sidebands(
        self, g: Complexes, tilts: Complexes, standing: complex, wavelength_nm: float
    ) -> tuple[Reals, list[Reals]]:
        """E⁺ and E⁻ at frequencies `g`, and their logs' derivatives by the focus spread and the aperture's numbers.

        `tilts` count from the `standing` one.
        """
        angles = np.array([tilts + wavelength_nm * g, tilts - wavelength_nm * g])
        squares = np.square(np.abs(angles)) - np.square(np.abs(tilts))
        by_spread = -2 * np.pi**2 * np.square(squares / (2 * wavelength_nm))
        envelopes = np.exp((self.focus_spread_nm2 * by_spread).clip(-7))
        radii = np.abs(angles := angles + np.complex64(standing - self.centre)) + 1e-9
        if (beyond := (radii - np.float32(self.aperture)) / EDGE).max() < -7:
            return envelopes, [by_spread]
        passed = 1 / (1 + np.exp(beyond.clip(-15, 7)))
        by_radius = (1 - passed) * (passed < 0.999) / EDGE
        return envelopes * passed, [
            by_spread,
            by_radius,
            by_radius * angles.real / radii,
            by_radius * angles.imag / radii,
        ]
