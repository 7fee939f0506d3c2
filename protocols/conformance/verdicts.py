"""How a check ends when it does not simply pass, and the sizes of the moves that checks make."""

from __future__ import annotations

import math

from protocols.conformance.probe import Probe, ProtocolViolation
from protocols.microscope import Knob

SMALL_TILT = 0.5e-3
NUDGE = 0.02  # of a knob's step limit
READBACK = 0.2  # how far a readback may be off, as a share of the change


class Inconclusive(Exception):
    """This microscope gives no way to tell."""


class Tolerable(Exception):
    """Runs will work, but the user should know."""


def small_tilt(probe: Probe) -> complex:
    return complex(min(SMALL_TILT, probe.description.max_probe_tilt / 2))


def reach(probe: Probe, knob: Knob) -> float:
    """Returns the largest move that the knob may make at once."""
    limit = probe.description.knobs[knob]
    return min(limit.step, limit.total)


def nudge(probe: Probe, knob: Knob) -> float:
    """Returns a small move, in whole steps if the knob has them."""
    size, step = NUDGE * reach(probe, knob), probe.description.knobs[knob].smallest
    return min(step * math.ceil(size / step), reach(probe, knob)) if step else size


def require(holds: object, fault: str) -> None:
    if not holds:
        raise ProtocolViolation(fault)
