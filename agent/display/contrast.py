"""The contrast that an estimate predicts for a frame, beside the frame's own power spectrum."""

from __future__ import annotations

import numpy as np

from agent.display.pictures import BLUR_PX, SIDE, power_spectrum
from agent.events import Prediction
from protocols.aberrations import Aberrations, wavefront, wavelength_nm
from protocols.arrays import Reals

MID_GREY, SWING = 0.48, 0.38  # about as the measured rings come out


def split_spectrum(prediction: Prediction, reach: float) -> Reals:
    """Greys from 0 to 1, out to `reach` cycles per pixel. The left half is sin²χ, and the right half is measured."""
    greys = power_spectrum(prediction.pixels, reach)
    if len(greys) < 2:
        return greys
    centre, tile_nm = len(greys) // 2, min(SIDE, *prediction.pixels.shape) * prediction.pixel_size_nm
    aberrations = {name: complex(*parts) for name, parts in prediction.ctf_nm.items()}
    greys[:, :centre] = predicted_rings(aberrations, prediction.voltage_kv, len(greys), 1 / tile_nm)[:, :centre]
    return greys


def predicted_rings(aberrations: Aberrations, voltage_kv: float, side: int, step_per_nm: float) -> Reals:
    """sin²χ as greys, for aberrations of even order."""
    wavelength = wavelength_nm(voltage_kv)
    axis = (np.arange(side) - side // 2) * wavelength * step_per_nm
    twice_chi = 4 * np.pi / wavelength * wavefront(aberrations, axis + 1j * axis[:, None])
    # Blurred as a measured spectrum is, so that rings too fine for the picture fade and make no false ones.
    visible = np.exp(-0.5 * (BLUR_PX * np.hypot(*np.gradient(twice_chi))) ** 2)
    greys: Reals = MID_GREY - SWING * visible * np.cos(twice_chi)
    return greys
