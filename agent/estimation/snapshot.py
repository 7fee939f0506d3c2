"""All that control may know of an estimate after one frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto

from agent.results import Value
from protocols import Knob, Optics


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
    along_last: complex = 1  # its effect over its move, in the direction of the last one
    sigma: float = 0.0  # of that

    def move_for(self, effect: complex) -> complex:
        direct, mirror = self.direct, self.mirror
        return (direct.conjugate() * effect - mirror * effect.conjugate()) / (abs(direct) ** 2 - abs(mirror) ** 2)


@dataclass(frozen=True)
class Snapshot:
    frames: int
    optics: Optics  # of the latest frame
    aberrations: Mapping[str, Value]  # about the standing tilt, with those knobs
    doubt: Doubt | None
    reviewed: bool  # it rests on a fit of all the frames. Control acts on no other
    frames_since_change: (
        int  # good frames since the last correction or unannounced change; 0 if the latest one is flagged
    )
    gains: Mapping[Knob, Gain] = field(default_factory=dict)
    contrast_share: Mapping[str, float] = field(default_factory=dict)
    # Without the errors that every measurement of this method shares, if it can tell.
    repeatable: Mapping[str, Value] | None = None
    begun_at: int = 0  # the frame at which the measurement began again, if it did
    final: bool = False  # more frames with these knobs would add nothing
