"""The frames of a calibration: planned tilts while the knobs take small steps, all in the filter of a run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from agent.calibration.column import Misfit, UncalibratedColumn, Unmeasured
from agent.calibration.rough_map import RoughMap
from agent.control.planner import Planner
from agent.estimation.estimate import Cause
from agent.estimation.estimator import Estimator
from agent.estimation.frame_log import commonest_reason
from agent.estimation.observation import KnobTrial, Known, Observation, Setup
from agent.estimation.states import PROBE_MAP, UNCALIBRATED, Belief, gain_of
from agent.microscope.controls import with_knobs
from agent.microscope.response import PROBE_TILT, LinearMap
from agent.results import FrameResult, pair
from protocols import Knob, Optics
from protocols.arrays import Reals

# What the planner aims at: the pixel and the tilts to this share, and the coils' image shift to this many nm per rad.
AIMS = dict.fromkeys((*PROBE_MAP, "tilt_cubic", "pixel_size", "anisotropy"), 1e-3) | {"tilt_shift": 2.0, "c31": 100.0}
CUBIC = 0.005  # one sigma
KNOB_GAIN = 1.5  # one sigma of each part: a multipole's unit may be three times too large, and on any axes
LEAST_DEFOCUS_NM, LEAST_DRIFT_NM_S = 1000.0, 0.2  # the rough map is off by a share of the former, and by the latter
SPARE_FRAMES = 4  # that may be flagged at one setting


class CalibrationSeries:
    """The filter counts tilts by the rough map, and the other knobs in their own units."""

    def __init__(
        self, column: UncalibratedColumn, rough: RoughMap, focus_nm: float, known: Mapping[str, Known] | None = None
    ) -> None:
        """`focus_nm` is the first frame's, from that of the start. `known` replaces the priors of its states."""
        self._column, self._rough, description = column, rough, column.description
        error = max(UNCALIBRATED, 2 * rough.sigma / rough.gain.least)
        sigmas = {"tilt_scale": [error], "tilt_angle": [error], "tilt_skew": [error] * 2, "tilt_cubic": [CUBIC]}
        sigmas |= {gain_of(knob): [KNOB_GAIN] * 4 for knob in Knob if knob is not Knob.DEFOCUS}
        wide = {name: Known([0.0] * len(each), each) for name, each in sigmas.items()}
        # From the first frame on, the tracker needs the contrast roughly, and a slow camera has to know the drift.
        sigma_nm = error * (abs(rough.defocus_nm) + abs(focus_nm) + abs(rough.astigmatism_nm) + LEAST_DEFOCUS_NM)
        wide["c20"] = Known([rough.defocus_nm + focus_nm], [sigma_nm])
        wide["c22"] = Known(list(pair(rough.astigmatism_nm)), [sigma_nm] * 2)
        if column.config.model.drift_order:
            wide["drift1"] = Known(list(pair(rough.drift_nm_s)), [abs(rough.drift_nm_s) + LEAST_DRIFT_NM_S] * 2)
        mode, wide = description.mode, {**wide, **(known or {})}
        setup = Setup(mode.voltage_kv, mode.pixel_size_nm, description.cs_nm, error, method="combined", instrument=wide)
        self.estimator = Estimator(column.config, setup)
        self.refined: Belief | None = None  # after the last frame, with what is known from elsewhere
        self.max_tilt = column.free(PROBE_TILT, rough.gain.most) * rough.gain.least

    @property
    def in_effect(self) -> Optics:
        controls = self._column.controls
        return self._counted(controls.in_effect(controls.settings))

    @property
    def frames(self) -> list[FrameResult]:
        return self.estimator.log.entries

    @property
    def belief(self) -> Belief:
        return self.refined or self.estimator.estimate.outlook.belief

    @property
    def last_tilt(self) -> complex:
        return self.estimator.estimate.optics.probe_tilt

    def state(self, name: str) -> tuple[Reals, Reals]:
        """The parts of a state, and their sigmas."""
        where, belief = self.estimator.model.states.slots[name], self.belief
        return belief.mean[where], belief.sigma[where]

    def gain(self, name: str) -> tuple[LinearMap, float]:
        """From a setting's own units to true ones, and one sigma of each element, relative to its weakest direction."""
        parts = [self.state(each) for each in (PROBE_MAP if name == PROBE_TILT else [gain_of(Knob(name))])]
        (a, b, c, d), sigmas = (np.concatenate(each).tolist() for each in zip(*parts, strict=True))
        found = LinearMap.of(1 + complex(a, b), complex(c, d))
        error = max(sigmas) / max(found.least, 1e-9)
        return found @ self._rough.gain if name in (PROBE_TILT, Knob.BEAM_TILT) else found, error

    async def take(self, frames: int) -> None:
        """So many good frames at the present knobs."""
        first = len(self.frames)
        while sum(not each.flagged or each.peak > 0 for each in self.frames[first:]) < frames:
            if len(self.frames) - first >= frames + SPARE_FRAMES:
                raise Unmeasured(f"most frames were flagged: {commonest_reason(self.frames[first:])}")
            planner = Planner(self.estimator.estimate.outlook, self.in_effect, self.max_tilt, AIMS, len(self.frames))
            await self.expose(await self._column.compute(planner.next_tilt))

    def require_reliable(self) -> None:
        if found := self.estimator.estimate.doubt:
            raise (Misfit if found.cause in (Cause.WRONG_TILTS, Cause.TOO_FEW_FRAMES) else Unmeasured)(found.message)

    async def trial(
        self, tilt: complex, trial: KnobTrial, settle_s: float | None = None
    ) -> tuple[complex, float] | None:
        """By how much a knob's effect differs in this one frame, and one sigma of that. None if it was flagged."""
        await self.expose(tilt, settle_s, trial)
        area, frame = self.estimator.area, self.frames[-1]
        return area.fit.trial(frame.index) if area and not frame.flagged else None

    async def expose(self, tilt: complex, settle_s: float | None = None, trial: KnobTrial | None = None) -> None:
        await self.add(await self._column.expose(self._rough.gain.inverse(tilt), settle_s), trial)

    async def add(self, frame: Observation, trial: KnobTrial | None = None) -> None:
        await self._column.compute(self.estimator.add, replace(frame, optics=self._counted(frame.optics), trial=trial))

    def _counted(self, own: Optics) -> Optics:
        gain = self._rough.gain
        return replace(with_knobs(own, {Knob.BEAM_TILT: gain(own.beam_tilt)}), probe_tilt=gain(own.probe_tilt))
