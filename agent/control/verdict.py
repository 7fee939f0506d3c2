"""The last decision of a run, as the status and the words of its result."""

from __future__ import annotations

from collections.abc import Iterable

from msgspec.structs import replace

from agent.control.corrector import Corrector
from agent.control.policy import Decision
from agent.estimation.snapshot import Cause, Snapshot
from agent.results import USUAL_NAMES, Result

NO_KNOB = "no knob may be moved; raise the limits, or pass --measure-only"
REMEDIES = {
    Cause.FRAMES: "allow more frames or wider tolerances",
    Cause.DOSE: "raise limits.dose_e_a2 or widen the tolerances",
    Cause.KNOB_LIMITS: "align coarsely by hand, or raise the limits",
    Cause.KNOB_STEP: "widen that tolerance, or move the target",
}


def verdict(
    measured: Result, decision: Decision, seen: Snapshot, corrector: Corrector, remedy: str, only: tuple[str, ...]
) -> Result:
    """`measured` is the method's own result, and `remedy` what would lower its sigmas."""
    estimate, cause = seen.aberrations, decision.cause
    if cause is None:
        names = corrector.correctable(estimate)
        skipped = (usual for name, usual in USUAL_NAMES.items() if name not in names and name in (only or USUAL_NAMES))
        why = "the microscope, the model or the limits give no way to correct it"
        warnings = [*measured.warnings, *(f"{usual} was left alone: {why}" for usual in skipped)]
        message = f"{_listed(USUAL_NAMES[name] for name in names)} confirmed within tolerance in {seen.frames} frames"
        return replace(measured, status="converged", message=message, warnings=warnings, confirmed=True)
    if seen.doubt and cause is seen.doubt.cause:
        message = f"no reliable estimate: {seen.doubt.message}"
        if decision.take_back and not seen.frames_since_change:
            message += ". That began with a correction, so a knob may be reversed or miscalibrated"
        result = replace(measured, status="no_estimate", message=message, aberrations={})
    elif measured.exit_code and not decision.take_back and cause is not Cause.DOSE:
        return measured
    else:
        result = replace(measured, status="not_converged", message=_explained(decision, seen, corrector, remedy))
    if count := decision.take_back:
        undone = "The last correction was" if count == 1 else f"The last {count} corrections were"
        result = replace(result, message=f"{result.message}. {undone} taken back", aberrations={})
    return replace(result, cause=cause)


def _explained(decision: Decision, seen: Snapshot, corrector: Corrector, remedy: str) -> str:
    cause, names, estimate = decision.cause, decision.names, seen.aberrations
    if cause is Cause.NO_KNOB:
        return NO_KNOB
    if cause is Cause.KNOB_FAILED:
        knob = corrector.knob[names[0]]
        gain = seen.gains[knob].along_last
        effect = "made it worse" if abs(gain - 1) > 1.3 else "did not have its effect"
        return (
            f"a correction of {USUAL_NAMES[names[0]]} {effect} (it moved {gain.real:+z.1f} times as far as asked), "
            f"so the {knob.replace('_', ' ')} knob is stuck, reversed or miscalibrated"
        )
    ran_out = "the dose budget" if cause is Cause.DOSE else "the frames"
    if not names:
        what = "a correction could be checked" if decision.take_back else "the measurement was complete"
        return f"{ran_out} ran out before {what}; {REMEDIES[cause or Cause.FRAMES]}"
    errors = corrector.errors(estimate)
    misses = _listed(f"{USUAL_NAMES[n]} off by {abs(errors[n]):.1f} ± {estimate[n].sigma:.1f} nm" for n in names)
    opening = {
        Cause.NOISE: "the tolerances are out of reach",
        Cause.KNOB_LIMITS: "the knobs are at their limits",
        Cause.KNOB_STEP: "a knob's smallest step is too coarse",
        Cause.DOSE: "the dose budget allows no more frames",
    }.get(cause or Cause.FRAMES, f"not converged in {seen.frames} frames")
    message = f"{opening}, with {misses}; {REMEDIES.get(cause or Cause.FRAMES, remedy)}"
    if cause is not Cause.KNOB_LIMITS and all(name in decision.reachable for name in names):
        within = (f"{USUAL_NAMES[name]} within {_rounded_up(decision.reachable[name]):g} nm" for name in names)
        message += f". These conditions can confirm {_listed(within)}"
    return message


def _rounded_up(nm: float) -> float:
    return float(f"{1.05 * nm:.2g}")


def _listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last
