"""The edge of the beam. It stays put when the specimen moves, and walks when the beam tilts."""

from __future__ import annotations

import numpy as np
from scipy import special

from protocols.arrays import Reals
from sim.scenario import Beam

_FRINGES = 8.0  # the Fresnel argument at which the source's size has damped them to 1/e
_TABLE = np.linspace(-3 * _FRINGES, 3 * _FRINGES, 4801)
_MIN_FRINGE_PX = 4.0  # at low magnification the fringes are coarsened to this


def _straight_edge() -> Reals:
    sine, cosine = special.fresnel(_TABLE)
    coherent, sharp = ((0.5 + sine) ** 2 + (0.5 + cosine) ** 2) / 2, _TABLE > 0
    profile: Reals = (sharp + (coherent - sharp) * np.exp(-((_TABLE / _FRINGES) ** 2))).astype(np.float32)
    return profile


_PROFILE = _straight_edge()


def illumination(beam: Beam, frame: tuple[int, int], pixel_nm: float, tilt: complex) -> Reals | float:
    """The intensity that falls on each pixel, 1 well inside the beam, at a beam tilt in rad."""
    if beam.diameter_nm is None:
        return 1.0
    centre = complex(*beam.offset_nm) + complex(*beam.walk_nm_rad) * tilt
    y, x = ((np.arange(side, dtype=np.float32) - (side - 1) / 2) * pixel_nm for side in frame)
    inside_nm = beam.diameter_nm / 2 - np.sqrt((y[:, None] - centre.imag) ** 2 + (x - centre.real) ** 2)
    argument = inside_nm / max(beam.fringe_nm, _MIN_FRINGE_PX * pixel_nm)
    lit: Reals = _PROFILE.take(((argument - _TABLE[0]) / (_TABLE[1] - _TABLE[0])).astype(np.intp), mode="clip")
    return lit
