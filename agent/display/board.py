"""Where a measurement stands, folded from its events in constant memory."""

from __future__ import annotations

import math

import msgspec
from msgspec.structs import replace

from agent.display.words import as_sentence, dose, from_contrast
from agent.events import Corrected, Estimated, Event, Finished, Flagged, Started, Tracked
from agent.results import Correction, Value, target_nm

RECENT = 3  # flags and corrections kept, so that the view fits a 24-line terminal


class Board(msgspec.Struct, frozen=True):
    """Frozen, so that another thread can draw it while the loop makes the next."""

    started: Started | None = None
    frames: int = 0
    aberrations: dict[str, Value] = {}
    flag_count: int = 0
    flags: tuple[Flagged, ...] = ()
    correction_count: int = 0
    corrections: tuple[Correction, ...] = ()
    finished: Finished | None = None
    dose_e_a2: float | None = None
    contrast_share: dict[str, float] = {}

    def after(self, event: Event) -> Board:
        match event:
            case Started():
                return Board(event)
            case Tracked() if self.finished:  # a subscriber missed the start
                return Board(self.started, frames=event.frame.index + 1, dose_e_a2=event.dose_e_a2)
            case Tracked():
                return replace(self, frames=max(self.frames, event.frame.index + 1), dose_e_a2=event.dose_e_a2)
            case Estimated():
                frames = max(self.frames, event.index + 1)
                return replace(self, aberrations=event.aberrations, frames=frames, contrast_share=event.contrast_share)
            case Flagged():
                return replace(self, flag_count=self.flag_count + 1, flags=(*self.flags, event)[-RECENT:])
            case Corrected() if event.correction.taken_back:  # the estimate was of the optics that are now undone
                earlier = (each for each in self.corrections if each.after_frame != event.correction.after_frame)
                recent = (*earlier, event.correction)[-RECENT:]
                return replace(self, aberrations={}, correction_count=max(1, self.correction_count), corrections=recent)
            case Corrected():
                recent = (*self.corrections, event.correction)[-RECENT:]
                return replace(self, correction_count=self.correction_count + 1, corrections=recent)
            case Finished():  # an estimate that the run has disowned must not stay on show
                kept = {} if event.status == "no_estimate" else self.aberrations
                return replace(self, finished=event, aberrations=kept, dose_e_a2=event.dose_e_a2 or self.dose_e_a2)
        return self

    def remarks(self) -> list[str]:
        """Returns lines on the dose, on what the estimate rests on, and on what was learned of the instrument."""
        budget = self.started.dose_budget_e_a2 if self.started else None
        lines = [] if self.dose_e_a2 is None else [dose(self.dose_e_a2, budget)]
        if self.aberrations and (shares := from_contrast(self.contrast_share)):
            lines.append(shares)
        return lines + [as_sentence(sentence) for sentence in (self.finished.instrument if self.finished else [])]

    def distance_nm(self, name: str) -> float | None:
        """From the target, if both are known."""
        if self.started is None or name not in self.aberrations:
            return None
        value, target = self.aberrations[name], target_nm(name, self.started.target_defocus_nm)
        return math.hypot(value.re_nm - target, value.im_nm)
