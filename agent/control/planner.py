"""Which tilt comes next, and what more frames would be worth."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from math import ceil

import numpy as np

from agent.config import Pattern
from agent.control.forecast import Forecast
from agent.estimation.estimate import Outlook
from agent.estimation.forward import settings_of
from agent.microscope.controls import with_knobs
from agent.results import Value
from protocols import Knob, Optics
from protocols.arrays import Complexes

APERTURE_SHARE = 0.8  # of its radius: the edge charges, and deflects a beam that comes nearer
FIELD_SHARE = 0.25  # the largest shift: frames at opposite tilts then have half of the view in common
# Shares of the limit. The rim and the rings inside it tell defocus from Cs, and coma from that of fifth order.
CANDIDATES = np.append(0, np.outer([1, 0.6 * np.exp(0.25j)], np.exp(2j * np.pi * np.arange(12) / 12)))
# What stands for the frames to come: pairs of opposite tilts, which cancel a steady drift, in four directions.
PATTERN: Complexes = np.outer([1, 1j, 0.6 * np.exp(0.8j), np.exp(2.4j)], [1, -1]).ravel()


@dataclass(frozen=True, eq=False)
class Planner:
    """`optics` are the knobs of the frames to come, and `pending` the frames that are under way.

    `aims` are by state: the sigmas that count as equally good.
    """

    outlook: Outlook
    optics: Optics
    max_tilt: float
    aims: Mapping[str, float]
    frames: int = 0  # so far
    pending: Sequence[Optics] = ()

    @cached_property
    def forecast(self) -> Forecast:
        """After the frames that are under way."""
        first = self.pending[0] if self.pending else self.optics
        return Forecast.of(self.outlook, first).after(self.pending[self.outlook.optics is None :])

    def next_tilt(self) -> complex:
        """The one that most lowers Σ (sigma / aim)², of those that the microscope allows and the field can hold."""
        frame, pattern, carried = (
            self.frames + len(self.pending),
            self.outlook.model.config.pattern,
            self.outlook.model.setup.carried,
        )
        if not frame:
            return 0j
        if pattern == Pattern(pattern.frames, pattern.frame_period_s):
            pattern = Pattern(ramp_frames=2)
        # A column that is known from earlier areas needs no ramp. Turning the candidates varies them from stop to stop.
        turn = np.exp(1j * (carried.time_s or 0.0)) if carried else 1.0
        limit = self._limit(self.max_tilt if carried else pattern.limit(frame), self.optics)
        tilts = limit * turn * CANDIDATES
        ahead = self.forecast.later(
            settings_of([self.optics], self.forecast.outlook.reference)[0], self.outlook.period_s
        )
        rows = ahead.rows(_tilted(self.optics, np.append(tilts, limit * PATTERN[:5])))
        # Greed alone would neglect a state that takes several frames to resolve, so a faint pattern comes too.
        covariance, rows = ahead.given(rows[len(tilts) :], 0.1).covariance, rows[: len(tilts)]
        shared = rows @ covariance
        gains = shared @ ahead.targets(self.optics, self.aims).T
        gained = (gains * np.linalg.solve(shared @ rows.mT + np.eye(rows.shape[1]), gains)).sum(axis=(1, 2))
        # What a specimen's contrast gets wrong at one tilt, it gets wrong there again.
        taken = np.array([each.probe_tilt for each in (*self.outlook.taken, *self.pending)])
        return complex(tilts[(gained / (1 + (np.abs(tilts[:, None] - taken) < limit / 10).sum(axis=1))).argmax()])

    def after(self, frames: int, moves: Mapping[Knob, complex] | None = None) -> dict[str, Value]:
        """The aberrations' sigmas after so many more frames, when the knobs have then made these `moves`."""
        count = min(frames, len(PATTERN))
        planned = _tilted(self.optics, self._limit(self.max_tilt, self.optics) * PATTERN[:count]) if count else []
        ahead = self.forecast.after(planned, ceil(frames / max(1, count)))
        return ahead.aberrations(self._moved(moves or {}))

    def worst_sigmas(self, moves: Mapping[Knob, complex], focus_nm: Sequence[float]) -> Iterator[float]:
        """The largest sigma over its aim after each further frame, if the knobs now make these moves.

        Each frame is taken with the focus so far from where the moves put it.
        """
        goal = self._moved(moves)
        focused = {nm: replace(goal, defocus=goal.defocus + nm) for nm in focus_nm}
        limits = {nm: self._limit(self.max_tilt, optics) for nm, optics in focused.items()}
        frames = [
            replace(focused[nm], probe_tilt=limits[nm] * share)
            for nm, share in zip(focus_nm, cycle(PATTERN.tolist()), strict=False)
        ]
        targets = self.forecast.targets(goal, self.aims)
        for ahead in self.forecast.along(frames):
            yield float((targets @ ahead.covariance * targets).sum(axis=1).max()) ** 0.5

    def _moved(self, moves: Mapping[Knob, complex]) -> Optics:
        return with_knobs(self.optics, {knob: self.optics[knob] + by for knob, by in moves.items()})

    def _limit(self, wanted: float, optics: Optics) -> float:
        """No more than is allowed, and with the image well inside the field even if the estimate is a sigma off."""
        outlook, reference = self.outlook, self.forecast.outlook.reference
        clear = APERTURE_SHARE * outlook.imaging.aperture
        clear -= min(clear / 2, abs(optics.beam_tilt - outlook.imaging.centre))
        largest = min(wanted, self.max_tilt, 1e-3 * outlook.model.config.pattern.max_tilt_mrad, outlook.ceiling, clear)
        radii = largest * 0.75 ** np.arange(7)[::-1]
        tilts = np.append(0, np.outer(radii, np.exp(0.25j * np.pi * np.arange(3) * 4 / 3)))
        found = outlook.model.forward.apparent(
            outlook.belief.mean[None], settings_of(_tilted(optics, tilts), reference)
        )
        shifts, rows = found.value[1:, :2] - found.value[0, :2], found.jacobian[1:, :2] - found.jacobian[0, :2]
        sizes = np.linalg.norm(shifts, axis=1) + np.sqrt(
            np.abs((rows @ outlook.belief.covariance * rows).sum(axis=(1, 2)))
        )
        fitting = np.maximum.accumulate(sizes.reshape(len(radii), -1).max(axis=1)) < FIELD_SHARE * outlook.field_nm
        return float(radii[max(0, int(fitting.sum()) - 1)])


def _tilted(optics: Optics, tilts: Complexes) -> list[Optics]:
    return [replace(optics, probe_tilt=tilt) for tilt in tilts.tolist()]
