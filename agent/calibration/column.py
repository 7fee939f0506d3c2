"""The microscope during a calibration: how far each setting may go, and one exposure at a time."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor
from typing import ParamSpec, TypeVar

from agent.config import Config
from agent.estimation.observation import Observation
from agent.microscope.controls import MARGIN, Controls
from agent.microscope.response import PROBE_TILT
from protocols import Knob, NoEstimate

P = ParamSpec("P")
T = TypeVar("T")

PATIENT_S = 1.0  # until the settling is known: more than SerialEM's wait for a tilt
FOCUS_APPROACH_NM = 200.0  # so that hysteresis is the same at both ends of a focus step
USUAL_FRAMES = 45

OnFrame = Callable[[int, int], None]  # takes the frames so far, and the frames that are expected in all


class Unmeasured(NoEstimate):
    """The frames did not show enough. Another focus, or another specimen, may."""


class Misfit(Unmeasured):
    """The frames show a specimen, but follow no lens. A tilt that settles slowly does that too."""


class UncalibratedColumn:
    """All settings are in the microscope's own units. `say` tells the user."""

    def __init__(
        self,
        controls: Controls,
        config: Config,
        worker: Executor,
        say: Callable[[str], None],
        progress: OnFrame | None,
    ) -> None:
        self.controls, self.config, self.say, self._worker, self._progress = controls, config, say, worker, progress
        self.description = controls.description
        self.frames = 0
        self.patient_s = max(PATIENT_S, 2 * self.description.settle_s)
        controls.approaches[Knob.DEFOCUS] = min(FOCUS_APPROACH_NM, self.room(Knob.DEFOCUS) / 4)

    def room(self, name: str, gain: float = 1.0) -> float:
        """How far a setting may go from its start, in its own units, if one of them is `gain` true ones."""
        if name == PROBE_TILT:
            return MARGIN * min(self.description.max_probe_tilt, 1e-3 * self.config.pattern.max_tilt_mrad / gain)
        own, theirs = self.config.limits.by_knob()[Knob(name)], self.description.knobs.get(Knob(name))
        return MARGIN * min(theirs.total, own.total / gain) if theirs and own.step else 0.0

    def free(self, name: str, gain: float = 1.0) -> float:
        """The room that the approach leaves."""
        return max(0.0, self.room(name, gain) - abs(self.controls.run_up(name)))

    async def offset(self, offsets: dict[Knob, complex]) -> None:
        """From where each knob stood at the start."""
        await self.controls.go_to({knob: self.controls.before[knob] + by for knob, by in offsets.items()})

    async def expose(self, tilt: complex, settle_s: float | None = None) -> Observation:
        self.controls.request(tilt, self.patient_s if settle_s is None else settle_s)
        self.frames += 1
        frame = await self.controls.receive()
        if self._progress:
            self._progress(self.frames, max(USUAL_FRAMES, self.frames + 1))
        return frame

    async def compute(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await asyncio.wrap_future(self._worker.submit(function, *args, **kwargs))
