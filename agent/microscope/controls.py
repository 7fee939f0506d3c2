"""The microscope in its own units: steps within its limits, an approach from one side, and checked exposures."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import ceil
from typing import Any

from agent.estimation.observation import Observation
from agent.microscope.readback import Readback, knobs_astray
from agent.microscope.response import PROBE_TILT
from agent.microscope.rounding import Rounding
from agent.recording.journal import EntryWriter
from protocols import Frame, FrameLost, Knob, Optics
from protocols.client import Client

Moves = Mapping[Knob, complex]
MARGIN = 1 - 1e-6  # rounding must not carry a value past the microscope's limit


class Controls:
    """Commands go out at once and run in order, so several exposures may be under way. The client holds the lease.

    `before` is what the microscope read when control was taken. Against backlash, each setting that is named in
    `approaches` reaches its values from that far below them, on both axes.
    """

    def __init__(self, client: Client, before: Optics, approaches: Mapping[str, float] | None = None) -> None:
        self._client, self.description = client, client.description
        self.before = self.settings = replace(before, probe_tilt=0j)
        self.approaches = dict(approaches or {})
        self.journal: EntryWriter | None = None  # is told of each step, before and after
        self._readback = Readback(self.description)
        self._roundings = {
            knob: Rounding(self.before[knob], limit.smallest) for knob, limit in self.description.knobs.items()
        }
        self._under_way: deque[tuple[asyncio.Future[Optics] | None, asyncio.Future[Frame], Optics]] = deque()
        self._time_s = 0.0

    def run_up(self, name: str) -> complex:
        """From where an approach begins to its goal."""
        return self.approaches.get(name, 0.0) * (1 if name == Knob.DEFOCUS else 1 + 1j)

    def request(self, tilt: complex, settle_s: float | None = None) -> None:
        run_up = self.run_up(PROBE_TILT)
        approach = self._client.set(probe_tilt=tilt - run_up) if run_up else None
        self._under_way.append((approach, self._client.expose(tilt, settle_s), replace(self.settings, probe_tilt=tilt)))

    async def receive(self) -> Observation:
        """Returns the oldest exposure under way, with the knobs at the values that were really in effect.

        Those are the readings of a knob that moves in whole steps, and the settings of any other.
        Raises `MicroscopeError` if someone else has changed the microscope.
        """
        approach, exposure, asked = self._under_way.popleft()
        try:
            if approach:
                await approach
            frame = await exposure
        except FrameLost as error:
            return Observation(self._time_s, self.in_effect(asked), None, f"it was lost: {error}")
        self._time_s = frame.time_s
        problem = self._readback.check(frame, asked)
        if not problem:
            for knob, rounding in self._roundings.items():
                rounding.observe(asked[knob], frame.optics[knob])
            asked = replace(asked, probe_tilt=frame.optics.probe_tilt)
        return Observation(frame.time_s, self.in_effect(asked), frame.pixels, problem)

    def in_effect(self, settings: Optics) -> Optics:
        """Returns `settings` with each knob at the value that it took, where a frame has shown that it was rounded."""
        return with_knobs(settings, {knob: each.in_effect(settings[knob]) for knob, each in self._roundings.items()})

    def smallest_step(self, knob: Knob) -> float:
        """Returns the knob's smallest step in its own units: the declared one, or else what the frames so far prove.

        That is 0 until a knob has been rounded. After one move it is a lower bound, and it is exact after a few.
        """
        return self._roundings[knob].step if knob in self._roundings else 0.0

    def abandon(self) -> None:
        """Stop waiting for the exposures under way."""
        while self._under_way:
            _, exposure, _ = self._under_way.popleft()
            exposure.cancel()

    async def go_to(self, values: Moves) -> None:
        """Set these knobs. One that is there already is approached again, which takes up its backlash."""
        await self._walk({knob: value - self.run_up(knob) for knob, value in values.items()})
        await self._walk(values)

    async def shift_to(self, shift_nm: complex) -> None:
        """In as many steps as the microscope's limit needs. Raises `Refused` if the column does not follow."""
        way, limit = shift_nm - self.settings.image_shift, self.description.image_shift_limit
        steps = ceil(abs(way) / (MARGIN * limit.step)) if limit else 0
        for left in reversed(range(steps)):
            goal = shift_nm - way * left / steps
            await self._client.set(image_shift=goal)
            self.settings = replace(self.settings, image_shift=goal)

    async def changed_by_others(self, knob: Knob, *, suspected: bool) -> bool:
        """Whether someone else has turned this knob, or chosen a mode in which it means something else.

        Unless that is `suspected`, a knob that no frame has seen at its setting counts as still on its way.
        """
        now = await self._client.set(probe_tilt=0j)  # it waits for the commands that are under way
        if (await self._client.status(passive=True)).mode.name != self.description.mode.name:
            return True
        astray = knob in knobs_astray(self.description, now, self.settings)
        return astray and (suspected or self._readback.has_arrived(knob, self.settings[knob]))

    async def tilt_through(self, tilts: Iterable[complex]) -> None:
        """Set the probe tilt to each in turn, with no approach and no exposure."""
        for tilt in tilts:
            await self._client.set(probe_tilt=tilt)

    async def blank(self, blanked: bool) -> None:
        if blanked != self.settings.blanked:
            self.settings = replace(self.settings, blanked=blanked)
            await self._client.set(blanked=blanked)

    def changed(self) -> dict[Knob, complex]:
        """What has been moved since control was taken."""
        now = self.in_effect(self.settings)
        return {knob: now[knob] - self.before[knob] for knob in Knob}

    async def _walk(self, values: Moves) -> None:
        """In as many steps as the microscope's limits need."""
        limits = self.description.knobs
        ways = {knob: way for knob, value in values.items() if knob in limits and (way := value - self.settings[knob])}
        steps = max((ceil(abs(way) / limits[knob].step) for knob, way in ways.items()), default=0)
        for left in reversed(range(steps)):
            goal = with_knobs(self.settings, {knob: values[knob] - ways[knob] * left / steps for knob in ways})
            if self.journal:
                await asyncio.to_thread(self.journal.moving_to, goal)
            self.settings = goal
            await self._client.set(**{knob.value: getattr(goal, knob.value) for knob in ways})
            if self.journal:
                await asyncio.to_thread(self.journal.arrived, goal)


def with_knobs(optics: Optics, values: Moves) -> Optics:
    fields: dict[str, Any] = {knob.value: z.real if knob is Knob.DEFOCUS else z for knob, z in values.items()}
    return replace(optics, **fields)
