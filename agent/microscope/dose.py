"""The dose that the exposures have spent, and the guard that keeps it within the budget."""

from __future__ import annotations

import sys
from collections import deque
from typing import Any

import numpy as np

from agent.estimation.observation import Observation
from agent.microscope.column import CalibratedColumn
from agent.recording.journal import EntryWriter
from protocols import NoEstimate

HEADROOM = 1.05  # a coming frame may be this much brighter than the brightest so far, as the tilt changes the light
SAMPLED_PIXELS = 2**18  # give the mean to 0.2 % at one count a pixel, in well under a millisecond


class DoseSpent(NoEstimate):
    """One more exposure could pass the budget."""


class Dose:
    """All doses are in e/Å². `earlier` was spent from the same budget, by frames of at most `per_frame` each."""

    def __init__(self, budget: float | None, per_count: float, earlier: float = 0.0, per_frame: float = 0.0) -> None:
        self.budget, self.earlier, self._per_count = budget, earlier, per_count
        self.per_frame = per_frame  # of the brightest frame so far; 0 while it is unknown
        self.frames = self._unseen = 0
        self._measured = 0.0

    @property
    def spent(self) -> float:
        """By this measurement. An exposure that was not seen counts as the brightest one."""
        return self._measured + self._unseen * self.per_frame

    @property
    def frames_left(self) -> int:
        """The exposures that the budget allows after those received, including any that are under way."""
        if self.budget is None:
            return sys.maxsize
        room = self.budget - self.earlier - self.spent
        return max(0, int(room / (HEADROOM * self.per_frame))) if self.per_frame else int(room > 0)

    def add(self, observation: Observation | None) -> None:
        """Counts one exposure. None stands for one that was requested and never received."""
        self.frames += 1
        if observation is None or observation.pixels is None:
            self._unseen += 1
            return
        sample = observation.pixels[:: max(1, observation.pixels.size // SAMPLED_PIXELS)]
        finite = sample[np.isfinite(sample)] if sample.dtype.kind == "f" else sample
        dose = max(0.0, float(finite.mean(dtype=float))) * self._per_count if finite.size else 0.0
        self._measured += dose
        if self.per_frame or not observation.problem:  # a blanked frame says nothing of the next one
            self.per_frame = max(self.per_frame, dose)

    def __str__(self) -> str:
        return (
            f"the dose budget of {self.budget:g} e/Å² allows no more frames: {self.earlier + self.spent:.4g} e/Å² "
            f"are spent, at up to {self.per_frame:.3g} a frame; raise limits.dose_e_a2 or widen the tolerances"
        )


class DoseLimitedColumn(CalibratedColumn):
    """Holds back each request until the frames so far show that the budget allows it."""

    def __init__(self, dose: Dose, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.dose = dose
        self._held_back: deque[complex] = deque()
        self._ahead = False

    @property
    def pending(self) -> list[complex]:
        return [*super().pending, *self._held_back][self._ahead :]

    def note_moves_in(self, journal: EntryWriter) -> None:
        """From now on, each step of a knob is written there before it is made."""
        self._controls.journal = journal

    def expose_ahead(self) -> None:
        """Begins the first, untilted exposure before anyone asks for it. The first request for no tilt then gets it."""
        self.request(0j)
        self._ahead = True

    def request(self, tilt: complex) -> None:
        if tilt or not self._ahead:
            self._held_back.append(tilt)
        self._ahead = False
        self._send_allowed()

    async def receive(self) -> Observation:
        """Raises `DoseSpent` if the oldest request is one that the budget does not allow."""
        if not super().pending:
            raise DoseSpent(str(self.dose))
        observation = None
        try:
            observation = await super().receive()
        finally:
            self.dose.add(observation)
        self._send_allowed()
        return observation

    def abandon(self) -> None:
        self._held_back.clear()
        self._ahead = False
        for _ in super().pending:
            self.dose.add(None)
        super().abandon()

    def _send_allowed(self) -> None:
        while self._held_back and len(super().pending) < self.dose.frames_left:
            super().request(self._held_back.popleft())
