"""Which tilt comes next: the most informative one that the microscope allows and the tracker can follow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from agent.control.planner import FocusStep, Planner
from agent.estimation.frame_log import FrameRecord
from agent.estimation.pipeline import Pipeline
from protocols import Optics
from tracker.contrast.window import MOST_FRAMES
from tracker.match import Mismatch

FIELD_SHARE = 0.3  # the largest shift; such a frame still has half of its window in common with an untilted one
SURE_SHARE = 1 / 32  # of the field: the largest sigma of a predicted shift
CARRIED_RAMP = 4  # a filter that is carried over knows the defocus, and can climb this much faster
SHRINK, SMALLEST = 0.8, 0.1  # the latter of the first tilt
RECOVERY = 0.15  # per good frame, divided by the square of the times that the tilts had to shrink
RECENT = 4
HIGH_ORDERS_SHOW, INNER_RING = 0.012, 0.55  # rad; and a share of the limit
APERTURE_SHARE = 0.75  # the aperture is seldom well centred, and its edge charges
_PROBES = np.append(0, np.outer([1, 0.5], np.exp(0.25j * np.pi * np.arange(4))))


class Tiltable(Protocol):
    """In true units."""

    @property
    def max_tilt(self) -> float: ...

    @property
    def in_effect(self) -> Optics: ...


class Tilts:
    """`aims` are by state: the sigmas that count as equally good. By default they are the tolerances."""

    def __init__(self, pipeline: Pipeline, column: Tiltable, aims: Mapping[str, float] | None = None) -> None:
        self._aims = aims or pipeline.config.tolerance.by_name()
        self._pipeline, self._column, self._pattern = pipeline, column, pipeline.config.pattern
        self._ceiling = self._largest = min(column.max_tilt, 1e-3 * self._pattern.max_tilt_mrad)
        self._setbacks, self._shrinking = 0, False

    @property
    def held_back(self) -> float | None:
        """The ceiling, if large tilts have failed more than once. Frames that a refit has found since do not count."""
        entries = self._pipeline.frame_log.entries
        failed = sum(abs(entry.tilt) > self._ceiling for entry in entries if _has_failed(entry))
        return self._ceiling if min(self._setbacks, failed) > 1 and self._ceiling < SHRINK * self._largest else None

    def next(self, pending: Sequence[complex]) -> complex:
        pipeline = self._pipeline
        if not (len(pipeline.kalman) or pending):
            return 0j
        frame = len(pipeline.kalman) + len(pending)
        limit = self._limit(self._pattern.limit(frame * (CARRIED_RAMP if pipeline.setup.carried else 1)))
        # At one size of tilt, fifth order passes for coma. The planner underrates that, as it takes the window's mean
        # contrast for exact.
        sizes = np.abs([*(entry.tilt for entry in pipeline.frame_log.entries[-RECENT:]), *pending][1 - RECENT :])
        if limit > HIGH_ORDERS_SHOW and sizes.min() > 1.2 * INNER_RING * limit:
            limit *= INNER_RING
        return self._planner().next_tilt(limit, pending, SURE_SHARE * self._field_nm)

    def sigmas_after(self, frames: int, step: FocusStep) -> dict[str, float]:
        """In nm, by aberration. The contrast's window is bounded, so later frames only replace its weaker ones."""
        with_contrast = max(0, MOST_FRAMES + MOST_FRAMES // 6 - len(self._pipeline.kalman))
        return self._planner().sigmas_after(frames, with_contrast, self._limit(self._largest), step)

    def learn(self) -> None:
        """From the latest frame. A beam that leaves the view, or an aperture, spoils the large tilts only."""
        recent = self._pipeline.frame_log.entries[-RECENT:]
        failed = [abs(entry.tilt) for entry in recent if _has_failed(entry)]
        if not isinstance(recent[-1].found, Mismatch):
            self._shrinking = False
            self._ceiling = min(self._largest, self._ceiling * (1 + RECOVERY / max(1, self._setbacks) ** 2))
        elif len(failed) > 1 and recent[-1].exposed:
            self._setbacks += not self._shrinking
            self._shrinking = True
            smallest = min(self._largest, SMALLEST * 1e-3 * self._pattern.first_tilt_mrad)
            self._ceiling = max(smallest, SHRINK * min(self._ceiling, max(failed)))

    @property
    def _field_nm(self) -> float:
        return self._pipeline.tracker.field_px * self._pipeline.setup.pixel_size_nm

    def _planner(self) -> Planner:
        pipeline, kalman = self._pipeline, self._pipeline.kalman
        steps = np.diff([entry.time_s for entry in pipeline.frame_log.entries[-RECENT:]])
        dt = float(np.median(steps)) if len(steps) and steps.min() > 0 else self._pattern.frame_period_s
        tracking = [match.precision.covariance for match in pipeline.frame_log.good(-RECENT)] or [np.zeros((2, 2))]
        noise = kalman.noise + np.mean(tracking, axis=0) * pipeline.setup.pixel_size_nm**2
        return Planner(kalman, self._aims, self._column.in_effect, dt, noise)

    def _limit(self, wanted: float) -> float:
        """Inside the objective aperture, and with the image well inside the field."""
        contrast = self._pipeline.contrast
        limit = min(wanted, self._ceiling, APERTURE_SHARE * contrast.imaging.envelope.aperture if contrast else wanted)
        while limit > 1e-3 * self._pattern.first_tilt_mrad and self._shift_nm(limit) > FIELD_SHARE * self._field_nm:
            limit *= SHRINK
        return limit

    def _shift_nm(self, tilt: float) -> float:
        """The largest to expect, in any direction, at this tilt or at half of it."""
        kalman = self._pipeline.kalman
        settings = kalman.settings([self._column.in_effect]).repeat(len(_PROBES), axis=0)
        settings[:, 0] = tilt * _PROBES
        shifts = kalman.instrument.forward.apparent(kalman.belief.mean[None], settings)[:2]
        rows = shifts.jacobian[1:] - shifts.jacobian[0]
        sigmas = np.sqrt(np.abs(((rows @ kalman.belief.covariance) * rows).sum(axis=(1, 2))))
        return float((np.linalg.norm(shifts.value[1:] - shifts.value[0], axis=1) + sigmas).max())


def _has_failed(entry: FrameRecord) -> bool:
    return isinstance(entry.found, Mismatch) and entry.exposed
