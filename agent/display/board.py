"""Where a measurement stands, folded from its events in constant memory."""

from __future__ import annotations

import math

import msgspec
from msgspec.structs import replace

from agent.display import outcome
from agent.display.remedies import REMEDIES, next_steps
from agent.display.words import as_sentence, dose, from_contrast
from agent.events import Corrected, Estimated, Event, Finished, Flagged, Notice, Started, Tracked
from agent.resolution import beam_tilt_mrad, coma_limit_a
from agent.results import Correction, Result, Value, target_nm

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
    tile_weights: list[list[float]] = []
    trouble: Notice | None = None  # that keeps the next measurement from starting

    def after(self, event: Event) -> Board:
        match event:
            case Started():
                return Board(event)
            case Tracked() if self.finished:  # a subscriber missed the start
                return Board(self.started, frames=event.frame.index + 1, dose_e_a2=event.dose_e_a2)
            case Tracked():
                return replace(self, frames=max(self.frames, event.frame.index + 1), dose_e_a2=event.dose_e_a2)
            case Estimated():
                return replace(
                    self,
                    aberrations=outcome.without_priors(
                        event.aberrations, self.started.prior_nm if self.started else {}
                    ),
                    frames=max(self.frames, event.index + 1),
                    contrast_share=event.contrast_share,
                    tile_weights=event.tile_weights or self.tile_weights,
                )
            case Flagged():
                return replace(self, flag_count=self.flag_count + 1, flags=(*self.flags, event)[-RECENT:])
            case Corrected() if event.correction.taken_back:  # the estimate was of the optics that are now undone
                earlier = (each for each in self.corrections if each.key != event.correction.key)
                recent = (*earlier, event.correction)[-RECENT:]
                return replace(self, aberrations={}, correction_count=max(1, self.correction_count), corrections=recent)
            case Corrected():
                recent = (*self.corrections, event.correction)[-RECENT:]
                return replace(self, correction_count=self.correction_count + 1, corrections=recent)
            case Notice() if event.cause or event.recovered:
                return replace(self, trouble=event if event.cause else None)
            case Finished():
                return self._ended(event)
        return self

    def _ended(self, event: Finished) -> Board:
        """The result overrules all that was shown on the way to it."""
        board = replace(self, finished=event, dose_e_a2=event.dose_e_a2 or self.dose_e_a2)
        if not (result := event.result):  # from an earlier release
            return replace(board, aberrations={} if event.status == "no_estimate" else self.aberrations)
        if event.frame_count:
            flags = tuple(Flagged(*flag) for flag in event.flags[-RECENT:])
            board = replace(board, frames=event.frame_count, flag_count=event.flag_count, flags=flags)
        return replace(
            board,
            aberrations=result.aberrations,
            correction_count=len(result.corrections),
            corrections=tuple(result.corrections[-RECENT:]),
            contrast_share=result.contrast_share,
            tile_weights=result.tile_weights,
        )

    @property
    def result(self) -> Result | None:
        """Without its frames."""
        if not (end := self.finished):
            return None
        return end.result or Result(end.status, end.message, left_changed=end.left_changed)

    def remarks(self) -> list[str]:
        """Returns lines on the dose, on what the estimate rests on, and on what was learned of the instrument."""
        budget = self.started.dose_budget_e_a2 if self.started else None
        lines = [] if self.dose_e_a2 is None else [dose(self.dose_e_a2, budget)]
        if self.aberrations and (shares := from_contrast(self.contrast_share)):
            lines.append(shares)
        return lines + [as_sentence(sentence) for sentence in (self.finished.instrument if self.finished else [])]

    def conclusions(self) -> list[str]:
        """Returns whether a finished measurement was confirmed, and a dry run's moves."""
        result = self.finished.result if self.finished else None
        return [*filter(None, [outcome.confirmation(result)]), *outcome.proposal(result)] if result else []

    def next_steps(self) -> list[str]:
        steps = next_steps(result) if (result := self.result) else []
        if self.trouble:  # its remedy comes first, but knobs that were left moved still are
            return [REMEDIES.get(self.trouble.cause or "", REMEDIES["no_estimate"]), *steps[1:]]
        return steps

    def coma_in_words(self) -> str:
        if self.finished and self.finished.result:
            return outcome.coma_of(self.finished.result)
        if not ((coma := self.aberrations.get("c31")) and self.started and self.started.voltage_kv):
            return ""
        size, started = abs(coma.value), self.started
        return outcome.coma_in_words(
            coma, beam_tilt_mrad(size, started.cs_nm), coma_limit_a(size, self.started.voltage_kv)
        )

    def distance_nm(self, name: str) -> float | None:
        """From the target, if both are known."""
        if self.started is None or name not in self.aberrations:
            return None
        value, target = self.aberrations[name], target_nm(name, self.started.target_defocus_nm)
        return math.hypot(value.re_nm - target, value.im_nm)

    def standing(self, name: str) -> str:
        """Within, outside or unsure of its tolerance. Empty if either is unknown."""
        distance = self.distance_nm(name)
        if distance is None or self.started is None or name not in self.started.tolerance_nm:
            return ""
        return outcome.standing(distance, self.aberrations[name].sigma, self.started.tolerance_nm[name])
