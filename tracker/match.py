"""What the tracker finds of a frame. Lengths in pixels; a point is x + iy."""

from __future__ import annotations

from dataclasses import dataclass

from protocols.arrays import Reals


@dataclass(frozen=True)
class Match:
    """`shift` counts from an origin that all frames share."""

    shift: complex
    peak: float  # the normalised correlation with the template, up to 1
    covariance: Reals  # of the shift
    pull: complex = 0j  # how far the windows have pulled the peak from the shift


@dataclass(frozen=True)
class Mismatch:
    """A frame with no shift."""

    reason: str
    peak: float = 0.0
    no_peak: bool = False  # nothing in it correlates with the template
