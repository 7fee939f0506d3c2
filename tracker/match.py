"""What the tracker is told about a frame, and what it finds. Lengths in pixels; a point is x + iy."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

from protocols.arrays import Reals
from tracker.flags import MismatchKind
from tracker.peak import Precision


@dataclass(frozen=True)
class Expectation:
    shift: complex = 0j
    radius: float = inf  # the true shift is within this of `shift`, unless the stage has jumped
    aberrations: Reals | None = None  # effective, about the tilted beam, in nm
    coma_sigma_nm: float = 0.0  # of the coma that the tilt adds


@dataclass(frozen=True)
class Match:
    """`shift` counts from an origin that all frames share."""

    shift: complex
    peak: float  # the normalised correlation with the template, up to 1
    precision: Precision


@dataclass(frozen=True)
class Mismatch:
    """A frame with no shift. `reason` is for people, and `kind` is for code."""

    reason: str
    peak: float = 0.0
    empty: bool = False  # it shows nothing at all, so it says nothing about the template or the tilts
    kind: MismatchKind = MismatchKind.OTHER
