"""The one record of a run's moves: what stands, what frames have checked, and how to go back."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from itertools import dropwhile

from msgspec.structs import replace

from agent.events import Corrected, Event
from agent.microscope.column import CalibratedColumn
from agent.microscope.controls import with_knobs
from agent.microscope.readback import Interference
from agent.results import Correction, KnobChange
from protocols import Knob, Optics


@dataclass(frozen=True)
class _Step:
    """A probing focus step that is on."""

    nm: float
    from_nm: float  # the focus setting that it left
    parts: tuple[int, ...]  # the corrections that made it


@dataclass(frozen=True)
class _Standing:
    """A correction that has not been taken back, and how things were before it."""

    index: int
    settings: Optics
    step: _Step | None


class Moves:
    """Moves are in true nm and rad. One that has begun arrives, even if its caller is cancelled."""

    def __init__(self, column: CalibratedColumn, emit: Callable[[Event], None]) -> None:
        self._column, self._emit = column, emit
        self.corrections: list[Correction] = []
        self._standing: list[_Standing] = []
        self._checked = 0  # how many of those
        self._step: _Step | None = None
        self._moving: asyncio.Future[None] | None = None

    @property
    def focus_step_nm(self) -> float:
        """The sum of the temporary moves of focus that are still on."""
        return self._step.nm if self._step else 0.0

    @property
    def has_probed(self) -> bool:
        """Whether the focus has begun to come back from a probing step, which is always into underfocus."""
        since = dropwhile(lambda each: not each.focus_step, self.corrections)
        return any(each.change.defocus_nm > 0 for each in since)

    @property
    def unchecked(self) -> int:
        """How many of the latest corrections stand, and have not been verified by frames."""
        return len(self._standing) - self._checked

    def checked(self) -> None:
        """Notes that frames have verified all corrections so far."""
        self._checked = len(self._standing)

    def keep_focus(self) -> None:
        """Frames have confirmed the focus, so what is left of a probing step is a correction."""
        self._step = None

    async def apply(self, moves: Mapping[Knob, complex], after_frame: int, temporary: bool = False) -> None:
        """The defocus of a `temporary` move is a probing step. The next other move of focus ends that step.

        So a way back that takes several moves is `temporary` in all but its last.
        """
        index, before, focus_nm = len(self.corrections), self._column.settings, moves.get(Knob.DEFOCUS, 0j).real
        self._standing.append(_Standing(index, before, self._step))
        if temporary and focus_nm:
            step = self._step or _Step(0.0, before.defocus, ())
            self._step = _Step(step.nm + focus_nm, step.from_nm, (*step.parts, index))
        elif focus_nm:
            self._step = None
        self.corrections.append(Correction(after_frame, KnobChange.of(moves), focus_step=temporary and bool(focus_nm)))
        self._emit(Corrected(correction=self.corrections[-1]))
        await self.see_through(self._column.move(moves))

    async def take_back(self, count: int = 1) -> None:
        """The latest corrections that stand, the newest first."""

        async def undo() -> None:
            for _ in range(min(count, len(self._standing))):
                await self._column.go_to(self._standing[-1].settings)
                last = self._standing.pop()
                self._step, self._checked = last.step, min(self._checked, len(self._standing))
                self._restate(last.index, replace(self.corrections[last.index], taken_back=True))

        await self.see_through(undo())

    async def take_up_backlash(self) -> None:
        await self.see_through(self._column.take_up_backlash())

    async def arrived(self) -> bool:
        """Waits for a move that is under way. Returns whether the microscope confirmed the last one."""
        if not self._moving:
            return True
        await asyncio.wait([self._moving])
        return not (self._moving.cancelled() or self._moving.exception())

    async def undo_focus_step(self, *, taken_over: bool) -> None:
        """The last move of a run. It moves the focus alone. Raises `MicroscopeError` if the step stays on."""
        if not (step := self._step):
            return
        if await self._column.changed_by_others(Knob.DEFOCUS, suspected=taken_over):
            raise Interference("someone else has changed the focus or the mode since")
        await self.see_through(self._column.go_to(with_knobs(self._column.settings, {Knob.DEFOCUS: step.from_nm})))
        self._step, self._standing, self._checked = None, [], 0
        for index in reversed(step.parts):
            whole = self.corrections[index]
            self._restate(index, replace(whole, change=KnobChange(whole.change.defocus_nm), taken_back=True))
            if (rest := replace(whole.change, defocus_nm=0.0)) != KnobChange():  # it corrected other knobs as well
                self.corrections.insert(index + 1, Correction(whole.after_frame, rest))
                self._emit(Corrected(correction=self.corrections[index + 1]))

    def _restate(self, index: int, correction: Correction) -> None:
        self.corrections[index] = correction
        self._emit(Corrected(correction=correction))

    async def see_through(self, move: Awaitable[None]) -> None:
        self._moving = asyncio.ensure_future(move)
        await asyncio.shield(self._moving)
