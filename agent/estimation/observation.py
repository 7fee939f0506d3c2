"""What goes into the pipeline, from a live microscope or from a file."""

from __future__ import annotations

from dataclasses import dataclass

from protocols import Optics
from protocols.arrays import Pixels


@dataclass(frozen=True)
class Carried:
    """What an earlier measurement knew: the aberration vector without c11, then the rotation."""

    state_nm: list[float]
    covariance_nm2: list[list[float]]
    noise_nm2: list[list[float]]


@dataclass(frozen=True)
class Setup:
    """What is known before the first frame."""

    voltage_kv: float
    pixel_size_nm: float
    cs_nm: float | None = None  # nominal: the mean of the prior
    tilt_error: float = 0.0  # one sigma of each element of the tilt calibration, relative to its scale
    carried: Carried | None = None


@dataclass(frozen=True)
class Observation:
    """One exposure. A frame that is lost or known to be bad has a `problem`, and may have no pixels.

    `optics` is in true units on the camera's axes. A difference of the knobs between two frames is a correction.
    """

    time_s: float
    optics: Optics
    pixels: Pixels | None
    problem: str | None = None
    after_review: bool = False  # the run had made its last passes over the earlier frames, and then went on
