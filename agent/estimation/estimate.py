"""All that control may know of an estimate after one frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import TYPE_CHECKING

from agent.results import Value
from protocols import Knob, Optics

if TYPE_CHECKING:
    from agent.estimation.dynamics import ColumnModel
    from agent.estimation.regression import Levels
    from agent.estimation.states import Belief
    from protocols.arrays import Reals
    from tracker.contrast.imaging import Imaging


class Cause(StrEnum):
    """Why there is no reliable estimate, or no success. `Result.cause` holds the value."""

    NO_SPECIMEN = auto()  # the frames do not match, or the image does not move with the tilt
    SPECIMEN_LOST = auto()
    TOO_FEW_FRAMES = auto()
    WRONG_TILTS = auto()  # the frames contradict the tilts, the pixel size or Cs
    UNDETERMINED = auto()  # the tilts or the times leave the aberrations open
    NOISE = auto()  # the tolerances are out of reach
    FRAMES = auto()  # they ran out
    DOSE = auto()
    KNOB_FAILED = auto()
    KNOB_LIMITS = auto()
    KNOB_STEP = auto()
    NO_KNOB = auto()


@dataclass(frozen=True)
class Doubt:
    cause: Cause
    message: str
    final: bool = False  # more frames will not help


@dataclass(frozen=True)
class Gain:
    """What a knob really does: direct·move + mirror·conj(move)."""

    direct: complex = 1
    mirror: complex = 0
    shown: bool = False  # by a calibration, or by frames on both sides of a move

    def move_for(self, effect: complex) -> complex:
        direct, mirror = self.direct, self.mirror
        return (direct.conjugate() * effect - mirror * effect.conjugate()) / (abs(direct) ** 2 - abs(mirror) ** 2)


@dataclass(frozen=True, eq=False)
class Outlook:
    """What further frames can be foreseen from."""

    model: ColumnModel
    belief: Belief  # at the latest good frame
    reference: Optics  # the knobs that its aberrations are for
    optics: Optics | None  # of that frame; None before the first
    levels: Levels
    period_s: float
    field_nm: float
    ceiling: float  # the largest tilt to try, where frames at large tilts have failed
    imaging: Imaging
    sigmas_nm: Reals  # of a frame's shift, defocus, astigmatism and coma, against the earlier frames'
    rings: bool  # defocus and astigmatism are also measured in themselves
    noise_is_known: bool
    taken: Sequence[Optics] = ()  # the area's latest frames


@dataclass(frozen=True)
class Estimate:
    frames: int
    optics: Optics  # of the latest frame
    aberrations: Mapping[str, Value]  # about the standing tilt, with those knobs; empty until two frames match
    doubt: Doubt | None
    frames_since_change: int  # good frames since the last move or unannounced change; 0 if the latest is flagged
    frames_in_doubt: int  # in a row, flagged ones included
    outlook: Outlook
    gains: Mapping[Knob, Gain] = field(default_factory=dict)
    drift_nm_s: Value | None = None
    changed_unannounced: bool = False  # the lens, at the latest frame
