"""Which frames of a recording saw which setting of the knobs."""

from __future__ import annotations

from itertools import groupby, takewhile

import numpy as np

from agent.estimation.dynamics import beyond_trims
from agent.recording import Recording
from protocols import Knob, Optics


class Settings:
    def __init__(self, recording: Recording) -> None:
        self.optics = [each.optics for each in recording.observations(with_pixels=False)]
        knobs = [_knobs(optics) for optics in self.optics]
        self.stretches = [list(indices) for _, indices in groupby(range(len(knobs)), knobs.__getitem__)]

    def apart(self, index: int, other: int) -> dict[Knob, complex]:
        """Where the knobs stood for one frame, counted from where they stood for the other."""
        return {knob: self.optics[index][knob] - self.optics[other][knob] for knob in Knob}

    def near_last(self) -> list[int]:
        """The frames after the first correction that only trims separate from the last one."""
        later = reversed(self.stretches[1:] or self.stretches)
        return sorted(k for near in takewhile(lambda ks: not beyond_trims(self.apart(ks[0], -1)), later) for k in near)


def _knobs(optics: Optics) -> tuple[complex, ...]:
    """Rounded far below any correction, since a calibration's arithmetic leaves the last bits unsteady."""
    return tuple(np.round([optics.defocus, optics.stigmator, 1e6 * optics.beam_tilt, optics.coma], 3))
