"""The microscope under control, in true units on the camera's axes, behind the agent's own limits."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from math import ceil
from typing import Any

from agent.config import Limits
from agent.control.readback import Readback
from agent.estimation.observation import Observation, Setup
from protocols import Frame, FrameLost, Knob, KnobLimit, Optics
from protocols.client import Client

Moves = Mapping[Knob, complex]
MARGIN = 1 - 1e-6  # rounding must not carry a value past the microscope's limit


class Column:
    """Commands go out at once and run in order, so several exposures may be under way. The client holds the lease.

    `before` is what the microscope read when control was taken. The total limits count from `origin`.
    """

    def __init__(self, client: Client, limits: Limits, before: Optics, origin: Optics | None = None) -> None:
        self._client, self.description = client, client.description
        self.before = self.settings = replace(before, probe_tilt=0j)
        self._origin = origin or self.before
        self._readback = Readback(self.description)
        self._under_way: deque[tuple[asyncio.Future[Frame], Optics]] = deque()
        self._time_s = 0.0
        self.max_tilt = self.description.max_probe_tilt * MARGIN
        self.limits = {
            knob: KnobLimit(min(own.step, theirs.step * MARGIN), min(own.total, theirs.total * MARGIN))
            for knob, own in limits.by_knob().items()
            if (theirs := self.description.knobs.get(knob)) and own.step and own.total
        }

    @property
    def setup(self) -> Setup:
        mode = self.description.mode
        return Setup(mode.voltage_kv, mode.pixel_size_nm, self.description.cs_nm)

    @property
    def pending(self) -> list[complex]:
        """The tilts of the exposures under way."""
        return [asked.probe_tilt for _, asked in self._under_way]

    def request(self, tilt: complex) -> None:
        self._under_way.append((self._client.expose(tilt), replace(self.settings, probe_tilt=tilt)))

    async def receive(self) -> Observation:
        """The oldest exposure under way. Raises `MicroscopeError` if someone else has changed the microscope."""
        exposure, asked = self._under_way.popleft()
        try:
            frame = await exposure
        except FrameLost as error:
            return Observation(self._time_s, asked, None, f"it was lost: {error}")
        self._time_s = frame.time_s
        problem = self._readback.check(frame, asked)
        optics = asked if problem else replace(asked, probe_tilt=frame.optics.probe_tilt)
        return Observation(frame.time_s, optics, frame.pixels, problem)

    def abandon(self) -> None:
        """Stop waiting for the exposures under way."""
        while self._under_way:
            exposure, _ = self._under_way.popleft()
            if not exposure.cancel():
                exposure.exception()

    def allowed(self, knob: Knob, move: complex) -> complex:
        """As much of this move as the step and total limits leave."""
        if not move or not (limit := self.limits.get(knob)):
            return 0j
        move *= min(1.0, limit.step / abs(move))
        so_far = self.settings[knob] - self._origin[knob]
        along = (so_far * move.conjugate()).real / abs(move)
        room = max(0.0, along**2 + limit.total**2 - abs(so_far) ** 2) ** 0.5 - along
        return move * min(1.0, max(0.0, room) / abs(move))

    async def move(self, moves: Moves) -> None:
        await self.go_to(with_knobs(self.settings, {knob: self.settings[knob] + by for knob, by in moves.items()}))

    async def go_to(self, goal: Optics) -> None:
        """Set the knobs to `goal`, in as many steps as the microscope's limits need."""
        start = self.settings
        ways = {knob: way for knob in self.description.knobs if (way := goal[knob] - start[knob])}
        steps = max((ceil(abs(way) / self.description.knobs[knob].step) for knob, way in ways.items()), default=0)
        for left in reversed(range(steps)):
            self.settings = with_knobs(start, {knob: goal[knob] - way * left / steps for knob, way in ways.items()})
            await self._client.set(**{knob.value: getattr(self.settings, knob.value) for knob in ways})

    async def blank(self, blanked: bool) -> None:
        if blanked != self.settings.blanked:
            self.settings = replace(self.settings, blanked=blanked)
            await self._client.set(blanked=blanked)

    def changed(self) -> dict[Knob, complex]:
        """What this agent has moved since it took control, in the microscope's own units."""
        return {knob: self.settings[knob] - self.before[knob] for knob in Knob}


def with_knobs(optics: Optics, values: Moves) -> Optics:
    fields: dict[str, Any] = {knob.value: z.real if knob is Knob.DEFOCUS else z for knob, z in values.items()}
    return replace(optics, **fields)
