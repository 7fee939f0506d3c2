"""Which tilt comes next, and what more frames or a step of focus would be worth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np

from agent.config import Pattern
from agent.control.forecast import Forecast
from agent.estimation.estimate import Outlook
from agent.estimation.forward import settings_of
from agent.microscope.controls import with_knobs
from agent.results import Value
from protocols import Knob, Optics
from protocols.aberrations import wavelength_nm
from protocols.arrays import Complexes
from tracker.contrast.tiles import largest_defocus_nm

FIELD_SHARE = 0.25  # the largest shift: frames at opposite tilts then have half of the view in common
LARGEST_STEP_NM = 1500.0  # of a probing focus
# Shares of the limit. The rim and the rings inside it tell defocus from Cs, and coma from that of fifth order.
CANDIDATES = np.append(0, np.outer([1, 0.6 * np.exp(0.25j)], np.exp(2j * np.pi * np.arange(12) / 12)))
# What stands for the frames to come: a spiral by the golden angle, which repeats no direction.
PATTERN = np.array([1, 1, 0.6, 0, 1, 0.6, 1, 0.6]) * np.exp(2.39996j * np.arange(8))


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
        limit = self._limit(self.max_tilt if carried else pattern.limit(frame))
        tilts = limit * turn * CANDIDATES
        ahead = self.forecast.later(
            settings_of([self.optics], self.forecast.outlook.reference)[0], self.outlook.period_s
        )
        rows = ahead.rows(self._frames(np.append(tilts, limit * PATTERN[:5])))
        # Greed alone would neglect a state that takes several frames to resolve, so a faint pattern comes too.
        covariance, rows = ahead.given(rows[len(tilts) :], 0.1).covariance, rows[: len(tilts)]
        shared = rows @ covariance
        gains = shared @ ahead.targets(self.optics, self.aims).T
        gained = (gains * np.linalg.solve(shared @ rows.mT + np.eye(rows.shape[1]), gains)).sum(axis=(1, 2))
        return complex(tilts[gained.argmax()])

    def after(
        self, frames: int, focus_step_nm: float = 0.0, moves: Mapping[Knob, complex] | None = None
    ) -> dict[str, Value]:
        """The aberrations' sigmas after so many more frames, of which the first two may have a step of focus.

        The knobs then make these `moves`.
        """
        count = min(frames, len(PATTERN))
        planned = self._frames(self._limit(self.max_tilt) * PATTERN[:count])
        stepped = [replace(each, defocus=each.defocus + focus_step_nm) for each in planned[: 2 * bool(focus_step_nm)]]
        ahead = self.forecast.after(stepped).after(planned[len(stepped) :], ceil(frames / max(1, count)))
        return ahead.aberrations(
            with_knobs(self.optics, {knob: self.optics[knob] + by for knob, by in (moves or {}).items()})
        )

    @property
    def focus_step_nm(self) -> float:
        """Into underfocus, and no further than the field can hold the spread of fine detail."""
        setup = self.outlook.model.setup
        pixels = self.outlook.field_nm / setup.pixel_size_nm
        return -min(LARGEST_STEP_NM, largest_defocus_nm(pixels, setup.pixel_size_nm, wavelength_nm(setup.voltage_kv)))

    def _frames(self, tilts: Complexes) -> list[Optics]:
        return [replace(self.optics, probe_tilt=tilt) for tilt in tilts.tolist()]

    def _limit(self, wanted: float) -> float:
        """No more than is allowed, and with the image well inside the field even if the estimate is a sigma off."""
        outlook, reference = self.outlook, self.forecast.outlook.reference
        largest = min(wanted, self.max_tilt, 1e-3 * outlook.model.config.pattern.max_tilt_mrad, outlook.ceiling)
        radii = largest * 0.75 ** np.arange(7)[::-1]
        tilts = np.append(0, np.outer(radii, np.exp(0.25j * np.pi * np.arange(3) * 4 / 3)))
        found = outlook.model.forward.apparent(outlook.belief.mean[None], settings_of(self._frames(tilts), reference))
        shifts, rows = found.value[1:, :2] - found.value[0, :2], found.jacobian[1:, :2] - found.jacobian[0, :2]
        sizes = np.linalg.norm(shifts, axis=1) + np.sqrt(
            np.abs((rows @ outlook.belief.covariance * rows).sum(axis=(1, 2)))
        )
        fitting = np.maximum.accumulate(sizes.reshape(len(radii), -1).max(axis=1)) < FIELD_SHARE * outlook.field_nm
        return float(radii[max(0, int(fitting.sum()) - 1)])
