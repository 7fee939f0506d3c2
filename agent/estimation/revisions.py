"""How far later fits have revised earlier estimates, against the sigmas that those had.

If the model is right, an estimate moves by less than its own sigma as frames are added. If it is wrong, as on a thick
specimen, the estimate keeps moving while the sigma shrinks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agent.estimation.disagreement import BY_CHANCE
from agent.estimation.faults import CHANGES_CONTRAST, FrameFault
from agent.estimation.windowed_filter import WindowedFilter
from agent.results import USUAL_NAMES
from protocols.arrays import Reals

CAPTURE_FRAMES = 10  # before so many, the search for the contrast's optimum may move an estimate anywhere


@dataclass(frozen=True)
class _Estimate:
    frame: int
    values: Reals
    variances: Reals
    changes: list[tuple[object, ...]]  # of the column, as they were known then
    uses_contrast: bool


class Revisions:
    def __init__(self) -> None:
        self._earlier: list[_Estimate] = []
        self.factors: dict[str, float] = {}  # by aberration: its sigma is too small by this, which is at least 1

    def note(self, kalman: WindowedFilter, begun_at: int) -> None:
        """After a review. It is compared with those of the later half of the frames since `begun_at`."""
        self.factors, frame = {}, len(kalman) - 1
        if not (fit := kalman.fit):
            return
        first = max(kalman.first, begun_at + max(CAPTURE_FRAMES, (len(kalman) - begun_at) // 2) - 1)
        # A change of the column that is found late explains the revision that it brings, as does dropping the contrast.
        changes = [_identity(each) for each in kalman.faults if each.kind in CHANGES_CONTRAST]
        uses_contrast = bool(kalman.contrast)
        self._earlier = [each for each in self._earlier if first <= each.frame < frame]
        now = kalman.standing(kalman.belief.mean, kalman.samples[-1].optics)
        variances = np.abs(((now.jacobian[0] @ kalman.belief.covariance) * now.jacobian[0]).sum(axis=1)) + 1e-30
        squares = []
        for each in self._earlier:
            if each.changes == changes and (uses_contrast or not each.uses_contrast):
                at = each.frame - kalman.first
                revised = kalman.standing(fit.trajectory[at], kalman.samples[at].optics).value[0]
                # By chance, an estimate moves with the variance that it has lost since.
                by_chance = BY_CHANCE**2 * np.maximum(0, each.variances - variances)
                squares.append((np.square(revised - each.values) - by_chance) / each.variances)
        if squares:
            slots, mean = kalman.instrument.states.slots, np.mean(squares, axis=0)
            self.factors = {name: max(1.0, float(mean[slots[name]].mean())) ** 0.5 for name in USUAL_NAMES}
        self._earlier.append(_Estimate(frame, now.value[0], variances, changes, uses_contrast))


def _identity(fault: FrameFault) -> tuple[object, ...]:
    return fault.kind, fault.frame, fault.knob
