"""The last decision of a run, as the status and the words of its result."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np
from msgspec.structs import replace

from agent.control.corrector import Corrector
from agent.control.decide import Decision, Done, GiveUp, Goal
from agent.estimation.estimate import Cause, Estimate
from agent.estimation.forward import settings_of
from agent.estimation.states import PIXEL
from agent.results import USUAL_NAMES, Result
from protocols import Knob

NO_KNOB = "no knob may be moved; raise the limits, or pass --measure-only"
REMEDIES = {
    Cause.FRAMES: "allow more frames with limits.frames, or wider tolerances",
    Cause.DOSE: "raise limits.dose_e_a2 or widen the tolerances",
    Cause.KNOB_STEP: "widen that tolerance, or move the target",
}
# What would help, if these states are most of a sigma.
LIMITING = {
    PIXEL: "the frames do not show the pixel size well enough; run `tiltloop calibrate` on an amorphous area or, if "
    "you know it, set prior.pixel_size_percent and prior.anisotropy_percent",
    ("depth",): "the specimen is too thick to have one defocus; move to a thinner area",
    ("contrast_error",): "the specimen's contrast is not quite that of a thin film; move to a thinner, amorphous area",
    ("tilt_shift",): "the Thon rings are too faint to tell the defocus from an error of the pivot points; run "
    "`tiltloop calibrate` on an amorphous area or, if you know how well they are set, give prior.tilt_shift_nm",
}


def verdict(measured: Result, decision: Decision, seen: Estimate, goal: Goal, only: Collection[str] = ()) -> Result:
    """`measured` is the estimator's own result, and `only` the aberrations that were asked for, if not all."""
    if not isinstance(decision, GiveUp):
        names = goal.corrector.correctable(seen.aberrations)
        skipped = (usual for name, usual in USUAL_NAMES.items() if name not in names and name in (only or USUAL_NAMES))
        why = "the microscope, the model or the limits give no way to correct it"
        warnings = [*measured.warnings, *(f"{usual} was left alone: {why}" for usual in skipped)]
        confirmed, listed = isinstance(decision, Done), _listed(USUAL_NAMES[name] for name in names)
        message = f"{listed} confirmed within tolerance in {seen.frames} frames"
        if not confirmed:
            message = f"{listed} corrected to within tolerance after {seen.frames} frames, with no frame to confirm it"
        return replace(measured, status="converged", message=message, warnings=warnings, confirmed=confirmed)
    if seen.doubt and decision.cause is seen.doubt.cause:
        message = f"no reliable estimate: {seen.doubt.message}"
        if decision.out_of_dose:
            message += ". The dose budget allows no more frames"
        if decision.take_back and (decision.missed or not seen.frames_since_change):
            message += ". That began with a correction, so a knob may be reversed or miscalibrated"
        result = replace(measured, status="no_estimate", message=message, aberrations={})
    else:
        result = replace(measured, status="not_converged", message=_explained(decision, seen, goal, measured))
    if count := decision.take_back:
        undone = "The last correction was" if count == 1 else f"The last {count} corrections were"
        result = replace(result, message=f"{result.message}. {undone} taken back", aberrations={})
    return replace(result, cause=decision.cause)


def _explained(decision: GiveUp, seen: Estimate, goal: Goal, measured: Result) -> str:
    cause, names, found, corrector = decision.cause, decision.names, seen.aberrations, goal.corrector
    if cause is Cause.NO_KNOB:
        return NO_KNOB
    if failure := decision.failure:
        effect = "made it worse" if abs(failure.gain - 1) > 1.3 else "did not have its effect"
        return (
            f"a correction of {USUAL_NAMES[failure.name]} {effect} (it moved {failure.gain.real:+z.1f} times as far as "
            f"asked), so the {corrector.knob[failure.name].replace('_', ' ')} knob is stuck, reversed or miscalibrated"
        )
    ran_out, drift = "the dose budget" if cause is Cause.DOSE else "the frames", seen.drift_nm_s
    if not names and drift and goal.max_drift_nm_s is not None and seen.frames_since_change:
        return (
            f"{ran_out} ran out while the drift was {abs(drift.value):.2f} ± {drift.sigma:.2f} nm/s, for a limit of "
            f"{goal.max_drift_nm_s:g}; let the stage settle, or raise that limit"
        )
    if not names:
        what = "a correction could be checked" if decision.take_back else "the measurement was complete"
        return f"{ran_out} ran out before {what}; {REMEDIES[cause]}"
    errors = corrector.errors(found)
    misses = _listed(f"{USUAL_NAMES[n]} off by {abs(errors[n]):.1f} ± {found[n].sigma:.1f} nm" for n in names)
    opening = {
        Cause.NOISE: "the tolerances are out of reach",
        Cause.KNOB_LIMITS: "the knobs are at their limits",
        Cause.KNOB_STEP: "a knob's smallest step is too coarse",
        Cause.DOSE: "the dose budget allows no more frames",
    }.get(cause, f"not converged in {seen.frames} frames")
    if cause is Cause.KNOB_LIMITS:
        return f"{opening}, with {misses}; align coarsely by hand, or raise {_limit_keys(corrector, names)}"
    message = f"{opening}, with {misses}; {REMEDIES.get(cause) or _what_limits(seen, names, measured)}"
    if all(name in decision.reachable for name in names):
        within = (
            f"{USUAL_NAMES[name]} within {float(f'{1.05 * decision.reachable[name]:.2g}'):g} nm" for name in names
        )
        message += f". These conditions can confirm {_listed(within)}"
    return message


def _limit_keys(corrector: Corrector, names: Iterable[str]) -> str:
    knobs = (corrector.knob[name] for name in names)
    keys = _listed(f"limits.{knob}_total_{'mrad' if knob is Knob.BEAM_TILT else 'nm'}" for knob in knobs)
    return f"{keys}, and the microscope's own limit if that is the tighter one"


def _what_limits(seen: Estimate, names: Collection[str], measured: Result) -> str:
    model, belief = seen.outlook.model, seen.outlook.belief
    matrix = model.forward.standing_matrix(belief.mean, settings_of([seen.optics], seen.outlook.reference))[1]
    for states, remedy in LIMITING.items():
        at = model.states.index(states)
        scale = np.where(belief.sigma[at] > 0, belief.sigma[at], 1.0)
        inverse = np.linalg.pinv(belief.covariance[np.ix_(at, at)] / np.outer(scale, scale), hermitian=True)
        for rows in (matrix[model.states.slots[name]] for name in names):
            shared = rows @ belief.covariance[:, at] / scale
            if (shared @ inverse @ shared.T).trace() > (rows @ belief.covariance @ rows.T).trace() / 2:
                return remedy
    if all(measured.contrast_share.get(name, 0.0) > 0.5 for name in names):
        return "the frames' contrast limits it; use more dose, larger tilts, or a thinner and more amorphous area"
    return "the scatter of the image's shifts limits it; use larger tilts, quicker frames or a steadier stage"


def _listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last
