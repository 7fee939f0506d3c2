"""What goes into the pipeline, from a live microscope or from a file."""

from __future__ import annotations

from dataclasses import dataclass, field

from protocols import BadInput, Knob, Optics
from protocols.arrays import Pixels

METHODS = ("combined", "shift", "zemlin")


def require_method(name: str) -> str:
    if name not in METHODS:
        raise BadInput(f"there is no method {name!r}; choose one of {', '.join(METHODS)}")
    return name


@dataclass(frozen=True)
class CarriedState:
    """What an earlier measurement knew of the states that `names` lists, and the noise levels that it learned.

    With no `names`, the state is the aberration vector without c11, and then a rotation that is not used.
    """

    state_nm: list[float]
    covariance_nm2: list[list[float]]
    noise_nm2: list[list[float]]
    names: list[str] = field(default_factory=list)
    levels: dict[str, float] = field(default_factory=dict)
    time_s: float | None = None  # of its last frame, by the frames' clock
    pause_s: float = 0.0  # since then, by the agent's clock
    stage_moved: bool = False  # so little is known of the specimen's height
    focus_moved_nm: float = 0.0  # by someone else, since then
    envelopes: dict[str, float] = field(default_factory=dict)
    by_image_shift: bool = False  # the next area is only that, and seconds, away


@dataclass(frozen=True)
class Known:
    """The parts of one state, and one sigma of each."""

    value: list[float]
    sigma: list[float]


@dataclass(frozen=True)
class Setup:
    """What is known before the first frame."""

    voltage_kv: float
    pixel_size_nm: float
    cs_nm: float | None = None  # nominal: the mean of the prior
    tilt_error: float = 0.0  # one sigma of each element of the tilt calibration, relative to its scale
    carried: CarriedState | None = None
    method: str = "shift"  # as it was for recordings that name none
    instrument: dict[str, Known] = field(default_factory=dict)  # by state, from a calibration


@dataclass(frozen=True)
class KnobTrial:
    """In one frame, a knob is set in an unusual way to see what that does. `sigma` is of its effect, in nm or rad."""

    knob: Knob
    sigma: float


@dataclass(frozen=True)
class Observation:
    """One exposure. A frame that is lost or known to be bad has a `problem`, and may have no pixels.

    `optics` is in true units on the camera's axes. A difference of the knobs between two frames is a correction.
    """

    time_s: float
    optics: Optics
    pixels: Pixels | None
    problem: str | None = None
    trial: KnobTrial | None = None
