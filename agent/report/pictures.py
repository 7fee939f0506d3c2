"""Frames and aberrations as arrays to look at. Greys run from 0 to 1."""

from __future__ import annotations

import numpy as np

from agent.display.pictures import flattened, image, mean_value, power_spectrum, stretched
from protocols.aberrations import Aberrations, wavefront
from protocols.arrays import Reals

__all__ = ["flattened", "image", "mean_value", "phase_plate", "power_spectrum", "stretched"]

PLATE_SIDE = 601  # resolves the fringes of 3 µm of defocus at 300 kV and 10 mrad


def phase_plate(aberrations: Aberrations, aperture: float, wavelength_nm: float) -> Reals:
    """χ wrapped to ±π, as [y, x] over ±`aperture` rad, and NaN outside that circle."""
    axis = np.linspace(-aperture, aperture, PLATE_SIDE)
    angles = axis + 1j * axis[:, None]
    phase = 2 * np.pi / wavelength_nm * wavefront(aberrations, angles)
    return np.where(abs(angles) <= aperture, (phase + np.pi) % (2 * np.pi) - np.pi, np.nan)
