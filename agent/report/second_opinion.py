"""The same frames read by the method that the run did not use, beside the run's own answer."""

from __future__ import annotations

import math
from dataclasses import dataclass

from agent.offline import replay
from agent.report.notation import USUAL, usual_difference, usual_value
from agent.report.run import Run
from agent.report.tables import Table
from agent.results import USUAL_NAMES, Result
from agent.zemlin import found_no_rings, measure_recording
from protocols import NoEstimate, TiltloopError

AGREE_SIGMAS = 3.5  # of a difference in two dimensions, exceeded by chance once in 450
RINGS, SHIFTS, COMBINED = "Thon rings", "image shifts", "contrast and shifts"


@dataclass(frozen=True)
class SecondOpinion:
    source: str
    summary: str
    table: Table | None = None
    disagrees: bool = False


def second_opinion(run: Run) -> SecondOpinion:
    by_filter = COMBINED if run.recording.setup.method == "combined" else SHIFTS
    own, source = (RINGS, SHIFTS) if run.by_rings else (by_filter, RINGS)
    try:
        second = _measure(run)
    except TiltloopError as error:
        cause = (
            "the frames show no Thon rings, as is usual without an amorphous film" if found_no_rings(error) else error
        )
        return SecondOpinion(source, f"There is none: {cause}.")
    theirs = [second.initial_aberrations, second.aberrations][-len(run.views) :]
    tolerances, rows, disputed = run.recording.config.tolerance.by_name(), [], []
    for view, found in zip(run.views, theirs, strict=True):
        for name in (name for name in USUAL_NAMES if name in found and not view.unseen):
            label = f"{USUAL[name].name}, {USUAL[name].symbol}"
            ours, other = view.aberrations.get(name), found[name]
            first, difference = "no estimate", ""
            if ours:
                apart, sigma = abs(ours.value - other.value), math.hypot(ours.sigma, other.sigma)
                first, difference = usual_value(name, ours), usual_difference(name, apart, sigma)
                if apart > max(tolerances[name], AGREE_SIGMAS * sigma):
                    disputed.append(USUAL_NAMES[name])
                    difference += ", significant"
            rows.append([view.label, label, first, usual_value(name, other), difference])
    if disputed:
        summary = f"The two methods disagree on {' and '.join(dict.fromkeys(disputed))}."
    elif any(row[-1] for row in rows):
        summary = f"The two methods agree, within the tolerances or {AGREE_SIGMAS:g} sigma."
    else:
        summary = f"Only the {source} gave an estimate."
    notes = [f"Note: {warning}." for warning in second.warnings]
    table = Table(["", "", own.capitalize(), source.capitalize(), "Difference"], rows)
    return SecondOpinion(source, " ".join([summary, *notes]), table, bool(disputed))


def _measure(run: Run) -> Result:
    recording = run.recording
    if not recording.has_pixels:
        raise NoEstimate("the frames were not kept")
    if not run.by_rings:
        return measure_recording(recording)
    result = replay(recording, method="shift")
    if not result.aberrations:
        raise NoEstimate(result.message)
    return result
