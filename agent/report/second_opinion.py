"""The same frames read by their Thon rings, beside the shifts' answer."""

from __future__ import annotations

import math
from dataclasses import dataclass

from agent.report.notation import USUAL, usual_length, usual_value
from agent.report.run import Run
from agent.report.tables import Table
from agent.results import USUAL_NAMES, Value
from agent.zemlin import measure_recording
from protocols import TiltloopError

AGREE_SIGMAS = 3.5  # of a difference in two dimensions, exceeded by chance once in 450


@dataclass(frozen=True)
class SecondOpinion:
    summary: str
    table: Table | None = None
    disagrees: bool = False


def second_opinion(run: Run) -> SecondOpinion:
    if run.recording.result and run.recording.result.method == "zemlin":
        return SecondOpinion("There is none: this run itself measured by Thon rings.")
    if not run.recording.has_pixels:
        return SecondOpinion("There is none: the frames were not kept.")
    try:
        rings = measure_recording(run.recording)
    except TiltloopError as error:
        return SecondOpinion(f"There is none: {error}.")
    theirs = [rings.initial_aberrations, rings.aberrations][-len(run.views) :]
    tolerances, rows, disputed = run.recording.config.tolerance.by_name(), [], []
    for view, by_rings in zip(run.views, theirs, strict=True):
        for name in (name for name in USUAL_NAMES if name in by_rings):
            label = f"{USUAL[name].name}, {USUAL[name].symbol}"
            ours, other = view.aberrations.get(name), by_rings[name]
            by_shifts, difference = "no estimate", ""
            if ours:
                by_shifts, difference = usual_value(name, ours), usual_length(name, abs(ours.value - other.value))
                if _differ(ours, other, tolerances[name]):
                    disputed.append(USUAL_NAMES[name])
                    difference += ", significant"
            rows.append([view.label, label, by_shifts, usual_value(name, other), difference])
    if disputed:
        summary = f"The two methods disagree on {' and '.join(dict.fromkeys(disputed))}."
    elif any(row[-1] for row in rows):
        summary = f"The two methods agree, within the tolerances or {AGREE_SIGMAS:g} sigma."
    else:
        summary = "Only the rings gave an estimate."
    notes = [f"Note: {warning}." for warning in rings.warnings]
    table = Table(["", "", "Image shifts", "Thon rings (Zemlin)", "Difference"], rows)
    return SecondOpinion(" ".join([summary, *notes]), table, bool(disputed))


def _differ(one: Value, other: Value, tolerance_nm: float) -> bool:
    return abs(one.value - other.value) > max(tolerance_nm, AGREE_SIGMAS * math.hypot(one.sigma, other.sigma))
