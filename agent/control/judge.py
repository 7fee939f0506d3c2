"""After each frame: go on, correct, take a correction back, or stop. And at the end, the verdict."""

from __future__ import annotations

from dataclasses import dataclass, field

import msgspec

from agent.control.column import Column
from agent.control.corrector import NO_KNOB, Corrector, Estimate
from agent.control.probation import Probation
from agent.control.session import Job
from agent.estimation.conclusion import aberrations, conclude, doubt
from agent.estimation.doubts import STILL
from agent.estimation.dynamics import beyond_trims
from agent.estimation.pipeline import WITNESSES, Pipeline
from agent.results import USUAL_NAMES, Outcome, Result
from protocols import Knob

HOPELESS = 15  # flagged frames in a row
STILL_FRAMES = 30  # by then the tilts are large, and an image that has not moved never will
# The last passes move an estimate by a fraction of a sigma. That alone does not take the confirmation away.
# Half of this is granted early, for the frame that is still under way.
FINAL_SLACK = 0.3
TRIM_WITNESSES = 2  # a trim by knobs that have passed a larger move sets nothing free but the image's position
# Shifts this many times noisier than configured, in variance, may be bad frames that the first few cannot outvote.
ROUGH, ROUGH_FREEDOM = 9.0, 20.0


@dataclass(frozen=True)
class Decision:
    moves: dict[Knob, complex] = field(default_factory=dict)
    take_back: int = 0  # this many of the latest corrections


class Judge:
    """Only reads the column. Called in the numerics' thread, while the loop waits."""

    def __init__(self, pipeline: Pipeline, column: Column, job: Job) -> None:
        self._pipeline, self._column, self._measure_only = pipeline, column, job.measure_only
        self._most_frames = job.most_frames
        cs_nm, holding = pipeline.setup.cs_nm, pipeline.setup.carried is not None
        self._corrector = Corrector(job.config, column.limits.keys(), cs_nm, column.allowed, holding=holding)
        self._probation = Probation(self._corrector)
        self.knob_failed = False
        self._proven: set[Knob] = set()
        self._witnesses = WITNESSES  # that the latest correction needs
        self._ending: tuple[Outcome, str] | None = None

    def wants_frames(self, pending: int) -> bool:
        return self._ending is None and len(self._pipeline.history) + pending < self._most_frames

    def decide(self) -> Decision:
        pipeline, corrector = self._pipeline, self._corrector
        if self._ending:
            return Decision()
        reason = doubt(pipeline)
        still = reason is not None and reason.startswith(STILL) and len(pipeline.history) >= STILL_FRAMES
        if still or pipeline.ledger.flagged_in_a_row() >= HOPELESS:
            reason = reason or pipeline.ledger.commonest_reason()
            if self._probation.on_trial and not pipeline.witnesses():
                reason += ". That began with a correction, so a knob may be reversed or miscalibrated"
            return self._give_up("no_estimate", f"no reliable estimate: {reason}")
        if self._measure_only:
            return Decision()
        if reason or not self._witnessed() or self._is_rough():
            if self._probation.on_trial and len(pipeline.history) >= self._most_frames:
                return self._give_up("not_converged", "the frames ran out before a correction could be checked")
            return Decision()
        estimate, on_trial = aberrations(pipeline), self._probation.on_trial
        if failure := self._probation.judge(estimate):
            self.knob_failed = True
            return self._give_up("not_converged", failure.message, failure.corrections)
        self._proven |= beyond_trims(on_trial.moves) if on_trial else set()
        if not corrector.unconfirmed(estimate, FINAL_SLACK / 2 * len(self._column.pending)):
            self._ending = "converged", ""
        elif len(pipeline.history) + len(self._column.pending) + WITNESSES <= self._most_frames:
            plan = corrector.plan(estimate)
            if plan and not plan.moves:
                return self._give_up("not_converged", f"the knobs are at their limits, {self._misses(estimate)}")
            if plan:
                trim = not beyond_trims(plan.moves) and plan.moves.keys() <= self._proven
                # Never twice in a row: a knob that has just failed would lead the filter away, trim by trim.
                self._witnesses = TRIM_WITNESSES if trim and self._witnesses == WITNESSES else WITNESSES
                self._probation.begin(plan)
            return Decision(plan.moves if plan else {})
        return Decision()

    def verdict(self) -> Result | None:
        """With no exposure under way. None if the last passes undo the confirmation, and frames are left."""
        result = conclude(self._pipeline)
        status, message = self._ending or ("converged", "")
        if status != "converged":
            return self.at_these_settings(_restated(result, status, message), keep=status != "no_estimate")
        if self._measure_only:
            return result
        estimate, frames = result.aberrations, len(result.frames)
        if estimate and self._witnessed() and not self._corrector.unconfirmed(estimate, FINAL_SLACK):
            names = self._corrector.correctable(estimate)
            result.warnings.extend(
                f"{usual} was left alone: the microscope, the model or the limits give no way to correct it"
                for name, usual in USUAL_NAMES.items()
                if name not in names
            )
            if names:
                return _restated(result, "converged", f"{_listed(names)} confirmed within tolerance in {frames} frames")
            return _restated(result, "not_converged", NO_KNOB)
        self._ending = None
        if self.wants_frames(0):
            return None
        if not estimate:
            return result
        message = f"not converged in {frames} frames, {self._misses(estimate)}; allow more frames or wider tolerances"
        return self.at_these_settings(_restated(result, "not_converged", message))

    def at_these_settings(self, result: Result, *, keep: bool = True) -> Result:
        """An estimate for settings that the microscope no longer has would mislead."""
        return result if keep and self._is_current() else msgspec.structs.replace(result, aberrations={})

    def _is_current(self) -> bool:
        last = self._pipeline.history.last
        return last is not None and all(last.optics[knob] == self._column.settings[knob] for knob in Knob)

    def _witnessed(self) -> bool:
        """Whether enough frames have seen the microscope as it is now, and the latest ones are good."""
        pipeline = self._pipeline
        enough = pipeline.witnesses() >= (WITNESSES if pipeline.history.breaks else self._witnesses)
        return self._is_current() and enough and not pipeline.ledger.flagged_in_a_row()

    def _is_rough(self) -> bool:
        history, ((xx, _), (_, yy)) = self._pipeline.history, self._pipeline.config.noise.matrix()
        return history.freedom < ROUGH_FREEDOM and bool(history.noise.trace() > ROUGH * (xx + yy))

    def _give_up(self, status: Outcome, message: str, take_back: int = 0) -> Decision:
        """A correction that no frames have checked is taken back too."""
        take_back = take_back or int(self._probation.on_trial is not None)
        undone = "The last correction was" if take_back == 1 else f"The last {take_back} corrections were"
        self._ending = status, f"{message}. {undone} taken back" if take_back else message
        return Decision(take_back=take_back)

    def _misses(self, estimate: Estimate) -> str:
        return "with " + ", ".join(
            f"{USUAL_NAMES[name]} off by {abs(self._corrector.error(name, value.value)):.1f} ± {value.sigma:.1f} nm"
            for name in self._corrector.unconfirmed(estimate) or self._corrector.correctable(estimate)
            if (value := estimate[name])
        )


def _restated(result: Result, status: Outcome, message: str) -> Result:
    return msgspec.structs.replace(result, status=status, message=message)


def _listed(names: list[str]) -> str:
    *others, last = (USUAL_NAMES[name] for name in names)
    return f"{', '.join(others)} and {last}" if others else last
