"""Which tilt comes next: the most informative one that the microscope allows and the tracker can follow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from agent.design.planner import Planner
from agent.estimation.pipeline import Pipeline
from tracker.match import Mismatch

FIELD_SHARE = 0.3  # the largest shift; such a frame still has half of its window in common with an untilted one
SURE_SHARE = 1 / 32  # of the field: the largest sigma of a predicted shift
CARRIED_RAMP = 4  # a filter that is carried over knows the defocus, and can climb this much faster
SHRINK, SMALLEST = 0.8, 0.1  # the latter of the first tilt
RECOVERY = 0.15  # per good frame, divided by the square of the times that the tilts had to shrink
RECENT = 4
DEFOCUS_EASE = 1.5  # the tilts that give astigmatism give defocus too, so it is seldom the last to be confirmed
_PROBES = np.outer([1, 0.5], np.exp(0.25j * np.pi * np.arange(4))).ravel()


class Tilts:
    def __init__(self, pipeline: Pipeline, max_tilt: float) -> None:
        self._pipeline, self._pattern = pipeline, pipeline.config.pattern
        tolerance = pipeline.config.tolerance.by_name()
        self._planner = Planner(pipeline.model, tolerance | {"c20": DEFOCUS_EASE * tolerance["c20"]})
        self._ceiling = self._largest = min(max_tilt, 1e-3 * self._pattern.max_tilt_mrad)
        self._setbacks, self._shrinking = 0, False

    @property
    def held_back(self) -> float | None:
        """The ceiling, if large tilts have failed more than once."""
        return self._ceiling if self._setbacks > 1 and self._ceiling < SHRINK * self._largest else None

    def next(self, pending: Sequence[complex]) -> complex:
        pipeline, history = self._pipeline, self._pipeline.history
        frame = len(history) + len(pending)
        limit = min(self._ceiling, self._pattern.limit(frame * (CARRIED_RAMP if pipeline.setup.carried else 1)))
        field_nm = pipeline.tracker.field_px * pipeline.setup.pixel_size_nm
        while limit > 1e-3 * self._pattern.first_tilt_mrad and self._shift_nm(limit) > FIELD_SHARE * field_nm:
            limit *= SHRINK
        times = [entry.time_s for entry in pipeline.ledger.entries[-2:]]
        dt = times[1] - times[0] if len(times) == 2 and times[1] > times[0] else self._pattern.frame_period_s
        noise = history.noise + sum(match.precision.covariance for match in pipeline.ledger.good(-1)) * (
            pipeline.setup.pixel_size_nm**2
        )
        return self._planner.next_tilt(history.belief.covariance, noise, limit, pending, dt, SURE_SHARE * field_nm)

    def learn(self) -> None:
        """From the latest frame. A beam that leaves the view, or an aperture, spoils the large tilts only."""
        recent = self._pipeline.ledger.entries[-RECENT:]
        failed = [abs(entry.tilt) for entry in recent if isinstance(entry.found, Mismatch) and entry.exposed]
        if not isinstance(recent[-1].found, Mismatch):
            self._shrinking = False
            self._ceiling = min(self._largest, self._ceiling * (1 + RECOVERY / max(1, self._setbacks) ** 2))
        elif len(failed) > 1 and recent[-1].exposed:
            self._setbacks += not self._shrinking
            self._shrinking = True
            smallest = min(self._largest, SMALLEST * 1e-3 * self._pattern.first_tilt_mrad)
            self._ceiling = max(smallest, SHRINK * min(self._ceiling, max(failed)))

    def _shift_nm(self, tilt: float) -> float:
        """The largest to expect, in any direction, at this tilt or at half of it."""
        model, belief = self._pipeline.model, self._pipeline.history.belief
        rows = model.observation(tilt * _PROBES) - model.observation(0j)
        sigmas = np.sqrt(np.abs(((rows @ belief.covariance) * rows).sum(axis=(1, 2))))
        return float((np.linalg.norm(rows @ belief.mean, axis=1) + sigmas).max())
