"""The three short series of frames that a calibration is made of."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from math import inf
from statistics import fmean, median

from agent.calibration.regression import Regression, Unmeasured, regress
from agent.calibration.response import PROBE_TILT, LinearMap
from agent.config import Config
from agent.control.controls import MARGIN, Controls
from agent.estimation.observation import Observation
from protocols import Knob
from tracker.survey import ROOM_PX

# Its odd part is blind to a steady drift. It does not repeat itself, so a camera that lags by a frame fits badly.
CROSS = (1, -1, 1j, -1j, -1, 1, -1j, 1j)
SIDES = (1, -1, 1, -1, 1, -1)
TRIES = 3
# Residuals beyond both of these are no noise: the stage has jumped, or a frame is not the one that was asked for.
SHAKEN_PX, SHAKEN_SHARE = 0.5, 0.02
PATIENT_S = 1.0  # until the settling is known, and after a knob has moved: more than SerialEM's wait for a tilt
FOCUS_APPROACH_NM = 200.0  # so that hysteresis is the same at both ends of a focus step


@dataclass(frozen=True)
class Cross:
    """The image's answer to a tilt t, in the units that it was asked in: odd(t) + even·Re(t²)."""

    odd: LinearMap  # if t is true, c20·t + c22·conj(t)
    even: complex  # if t is true, conj(c31)/3
    odd_sigma: float
    even_sigma: float


class Bench:
    """Each series is tried again if it fails, and raises `Unmeasured` in the end. `say` tells the user."""

    def __init__(self, controls: Controls, config: Config, worker: Executor, say: Callable[[str], None]) -> None:
        self.controls, self.config, self.say, self._worker = controls, config, say, worker
        self.description = controls.description
        self.frames = 0
        self.on_frame: Callable[[], None] = lambda: None
        self.field_nm = inf
        self.settle_s = self.patient_s = max(PATIENT_S, 2 * self.description.settle_s)
        self._noises: list[float] = []
        controls.approaches[Knob.DEFOCUS] = min(FOCUS_APPROACH_NM, self.room(Knob.DEFOCUS) / 4)

    def room(self, name: str, gain: float = 1.0) -> float:
        """How far a setting may go from its start, in its own units, if one of them is `gain` true ones."""
        if name == PROBE_TILT:
            return MARGIN * min(self.description.max_probe_tilt, 1e-3 * self.config.pattern.max_tilt_mrad / gain)
        own, theirs = self.config.limits.by_knob()[Knob(name)], self.description.knobs.get(Knob(name))
        return MARGIN * min(theirs.total, own.total / gain) if theirs and own.step else 0.0

    async def offset(self, knob: Knob, by: complex) -> None:
        """From where it stood at the start."""
        await self.controls.go_to({knob: self.controls.before[knob] + by})

    async def cross(self, size: float, gain: LinearMap, name: str = PROBE_TILT) -> Cross:
        """Tilts of `size` along ±x and ±y, in the units that `gain` leads to, by the probe or the standing tilt."""
        before = self.controls.before.beam_tilt

        async def place(tilt: complex) -> complex:
            if name == PROBE_TILT:
                return gain.inverse(size * tilt)
            await self.offset(Knob.BEAM_TILT, gain.inverse(size * tilt))
            return 0j

        def causes(_: complex, frame: Observation) -> list[float]:
            tilt = gain(frame.optics.probe_tilt + frame.optics.beam_tilt - before) / size
            return [tilt.real, tilt.imag, (tilt**2).real]

        found, noise = await self._series(CROSS, place, causes, self.settle_s)
        (x, y, even), (*odd, for_even) = found.slopes, found.leverage
        return Cross(LinearMap(x, y) / size, even / size**2, noise * fmean(odd) / size, noise * for_even / size**2)

    async def swing(self, tilt: complex, settle_s: float) -> tuple[complex, float]:
        """Half the image's travel between ±`tilt` with this wait, and its sigma, in nm."""

        async def place(side: complex) -> complex:
            return side * tilt

        found, noise = await self._series(SIDES, place, lambda side, _: [side.real], settle_s, settled=False)
        return found.slopes[0], noise * found.leverage[0]

    async def reversal(self, reach: complex) -> tuple[complex, float]:
        """The untilted image after the probe tilt was at `reach`, less that after −`reach`; and its sigma, in nm."""

        async def place(side: complex) -> complex:
            await self.controls.tilt_through([side * reach])
            return 0j

        found, noise = await self._series(SIDES, place, lambda side, _: [side.real / 2], self.settle_s)
        return found.slopes[0], noise * found.leverage[0]

    async def _series(
        self,
        pattern: Sequence[complex],
        place: Callable[[complex], Awaitable[complex]],
        causes: Callable[[complex, Observation], list[float]],
        settle_s: float,
        *,
        settled: bool = True,
    ) -> tuple[Regression, float]:
        """`place` prepares a frame and gives its probe tilt. Few residuals can be small by luck, hence the noise."""
        pixel_nm, failure = self.description.mode.pixel_size_nm, ""
        for _ in range(TRIES):
            frames: list[Observation] = []
            for point in pattern:
                frames.append(await self._expose(await place(point), settle_s if frames else self.patient_s))
            columns = [causes(point, frame) for point, frame in zip(pattern, frames, strict=True)]
            try:
                found = await asyncio.wrap_future(self._worker.submit(regress, frames, columns, pixel_nm))
            except Unmeasured as error:
                failure = str(error)
                continue
            if not settled:  # the lag itself is then in the residuals
                return found, self._usual_noise()
            if found.noise_nm <= SHAKEN_PX * pixel_nm + SHAKEN_SHARE * found.signal_nm:
                self._noises.append(found.noise_nm)
                return found, max(found.noise_nm, self._usual_noise())
            failure = f"the image moves erratically, by {found.noise_nm:.2g} nm"
        raise Unmeasured(failure)

    def _usual_noise(self) -> float:
        return median(self._noises)

    async def _expose(self, tilt: complex, settle_s: float) -> Observation:
        self.controls.request(tilt, settle_s)
        self.frames += 1
        frame = await self.controls.receive()
        self.on_frame()
        if frame.pixels is not None:
            self.field_nm = min(*frame.pixels.shape, ROOM_PX) * self.description.mode.pixel_size_nm
        return frame
