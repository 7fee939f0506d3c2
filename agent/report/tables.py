"""The report's tables, as rows of plain text."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agent.display.outcome import standing
from agent.display.words import change_of, dose, percent
from agent.report import pictures
from agent.report.notation import USUAL, coma_as_tilt, parts, usual_length, usual_value
from agent.report.run import Run
from agent.results import USUAL_NAMES
from protocols.aberrations import USABLE_CS_NM

DOSE_SAMPLES = 16  # frames read for their mean
CS_KNOWN_SIGMAS = 10.0


@dataclass(frozen=True)
class Table:
    headings: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Card:
    """One of the three corrected aberrations, at a glance."""

    name: str
    before: str | None
    after: str
    sigma: str
    tolerance: str
    standing: str
    seems_within: bool  # by its value alone


def cards(run: Run) -> list[Card]:
    found = []
    for name, tolerance in run.recording.config.tolerance.by_name().items():
        if name in run.final:
            *before, after = (
                run.off_target(name, view.aberrations[name]) for view in run.views if name in view.aberrations
            )
            label = f"{USUAL_NAMES[name].capitalize()}{' error' * (name == 'c20')}, {name}"
            was, sigma = _length(before[0], before[0]) if before else None, run.final[name].sigma
            now = _length(after, max(after, sigma))
            word = standing(after, sigma, tolerance)
            found.append(Card(label, was, now, _length(sigma, sigma), _tolerance(tolerance), word, after <= tolerance))
    return found


def usual_names(run: Run) -> Table:
    views = run.estimated
    tolerances, cs_nm, rows = run.recording.config.tolerance.by_name(), _cs_nm(run), []
    for name in (name for name in USUAL if all(name in view.aberrations for view in views)):
        usual, values = USUAL[name], [view.aberrations[name] for view in views]
        aim = f"under {usual_length(name, tolerances[name])}" if name in tolerances else ""
        if name == "c20":
            aim = f"{run.target(name):g} nm, within {_tolerance(tolerances[name])}".replace("-", "−")
        symbol = f"{usual.symbol} = {name}" + f"/{usual.divisor}" * (usual.divisor > 1)
        rows.append([usual.name, symbol, *(usual_value(name, value) for value in values), aim])
        if name == "c31" and cs_nm:
            aim = f"under {1e3 * tolerances[name] / (3 * cs_nm):.2g} mrad"
            rows.append(["Coma as beam tilt", "c31/(3·Cs)", *(coma_as_tilt(value, cs_nm) for value in values), aim])
    return Table(["", "", *(view.label for view in views), "Target"], rows)


def our_notation(run: Run) -> Table:
    views = run.estimated
    known = views[0].aberrations if views else {}
    names = [name for name in known if name != "c11" and all(name in view.aberrations for view in views)]
    rows = [[name, *(part for view in views for part in parts(name, view.aberrations[name]))] for name in names]
    return Table(["nm", *(f"{view.label}, {part}" for view in views for part in ("real", "imaginary"))], rows)


def shares(run: Run) -> Table:
    found = run.recording.result.contrast_share if run.recording.result and run.estimated else {}
    rows = [
        [f"{usual.capitalize()}, {name}", percent(found[name]), percent(1 - found[name])]
        for name, usual in USUAL_NAMES.items()
        if name in found
    ]
    return Table(["", "From contrast", "From image shifts"], rows)


def corrections(run: Run) -> Table:
    rows = [[str(each.after_frame), change_of(each)] for each in run.corrections]
    return Table(["After frame", "Change"], rows)


def facts(run: Run) -> dict[str, str]:
    recording, frames = run.recording, run.frames
    mode, result, flagged = recording.description.mode, recording.result, sum(frame.flagged for frame in frames)
    exposed = max(len(recording), len(frames))
    found = {
        "Microscope": f"{recording.description.name}, {mode.name} at {mode.magnification:,.0f}×",
        "Voltage and pixel size": f"{recording.setup.voltage_kv:g} kV, {recording.setup.pixel_size_nm:.4g} nm",
        "Frames": f"{exposed} exposed, {len(frames) - flagged} used, {flagged} flagged",
    }
    if frames:
        found["First to last frame"] = f"{frames[-1].time_s - frames[0].time_s:.1f} s"
    found["Dose"] = _dose(run, exposed)
    if result and result.drift_nm_s:
        x, y = result.drift_nm_s
        found["Drift at the end"] = f"{math.hypot(x, y):.2f} nm/s (x {x:+.2f}, y {y:+.2f})"
    if result and result.noise_nm2:
        (xx, _), (_, yy) = result.noise_nm2
        found["Noise of the shifts"] = (
            f"{1e3 * math.sqrt(abs(xx + yy) / 2):.1f} pm per axis, beyond the tracker's own error"
        )
    return found


def _dose(run: Run, exposed: int) -> str:
    """As the run counted it. Only a recording that has no count needs its frames for this."""
    if run.dose_e_a2 is not None:
        return dose(run.dose_e_a2).removeprefix("Dose: ")
    recording = run.recording
    kept = [index for index in range(len(recording)) if recording.keeps(index)]
    sampled = (recording.pixels(index) for index in kept[:: -(-len(kept) // DOSE_SAMPLES) or 1])
    means = [pictures.mean_value(pixels) for pixels in sampled if pixels is not None]
    if not means:
        return "not known without the frames"
    mean = float(np.mean(means))
    total = exposed * mean / (10 * recording.setup.pixel_size_nm) ** 2
    return (
        f"{mean:.3g} counts per pixel and frame, about {total:,.0f} counts/Å² in all. "
        "These are electrons only if the camera counts one for each"
    )


def _cs_nm(run: Run) -> float | None:
    measured = run.final.get("c40")
    known = measured and measured.re_nm > CS_KNOWN_SIGMAS * measured.sigma
    cs_nm = run.recording.setup.cs_nm  # the nominal one comes first, as in the result's `beam_tilt_mrad`
    cs_nm = measured.re_nm if cs_nm is None and measured and known else cs_nm
    return abs(cs_nm) if cs_nm and abs(cs_nm) >= USABLE_CS_NM else None


def _length(nm: float, scale_nm: float) -> str:
    return f"{nm:,.{int(scale_nm < 20)}f} nm".replace(",", "\N{NARROW NO-BREAK SPACE}")


def _tolerance(nm: float) -> str:
    """One that follows from a resolution has more digits than mean anything."""
    return f"{float(f'{nm:.4g}'):g} nm"
