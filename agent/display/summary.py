"""A result as text: the verdict first, then the evidence."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator

from agent.display import image_shift
from agent.display.outcome import coma_of, confirmation, proposal
from agent.display.words import (
    NAMES,
    as_sentence,
    corrected,
    counted,
    dose,
    encodable,
    folded,
    from_contrast,
    measured,
    name_of,
    printable,
    spans,
    verdict,
)
from agent.results import USUAL_NAMES, FrameResult, Result, StoredFrame, Truth

MAX_LISTED = 12  # corrections, or kinds of flag; the JSON document has them all
COLUMNS, ROWS = 80, 22  # of the smallest usual terminal, less a prompt


def summarise(result: Result, encoding: str | None = None) -> str:
    sections = [
        [verdict(result.status, result.message), *filter(None, [confirmation(result)])],
        [*_aberrations(result, encoding), *filter(None, [coma_of(result), from_contrast(result.contrast_share)])],
        _image_shift(result, encoding),
        [*_frames(result.frames), *_calibration(result), *_corrections(result), *_conditions(result)],
        _instrument(result.instrument),
        _proposed(result),
        _truth(result.truth) if isinstance(result.truth, Truth) else [],
        [*map(printable, image_shift.for_serialem(result))],
        [f"Warning: {printable(warning)}" for warning in result.warnings],
    ]
    text = "\n\n".join("\n".join(lines) for lines in sections if lines)
    if text.count("\n") >= ROWS and not result.exit_code:  # it has scrolled away; a failure is repeated on stderr
        text += f"\n\n{sections[0][0]}"
    return encodable(text, encoding)


def _aberrations(result: Result, encoding: str | None) -> list[str]:
    columns = {"Estimate": result.aberrations}
    if result.corrections and result.initial_aberrations:
        columns = {"Before": result.initial_aberrations, "After": result.aberrations}
    columns = {title: values for title, values in columns.items() if values}
    # c11 is where the image sits against the first frame, which says nothing about the column.
    names = sorted({name for values in columns.values() for name in values} - {"c11"})
    rows = [
        [_label(name), *(measured(name, values[name]) if name in values else "" for values in columns.values())]
        for name in names
    ]
    spelled = [[encodable(cell, encoding) for cell in row] for row in [["Aberration ± 1 sigma", *columns], *rows]]
    return _table(spelled) if rows else []


def _image_shift(result: Result, encoding: str | None) -> list[str]:
    rows = [[encodable(cell, encoding) for cell in row] for row in image_shift.matrix_rows(result)]
    return [*_table(rows), "", *map(printable, image_shift.conclusions(result))] if rows else []


def _label(name: str) -> str:
    return f"{name} {name_of(name)}" if name in NAMES else name_of(name)


def _frames(frames: list[FrameResult]) -> Iterator[str]:
    if not frames:
        return
    if files := [printable(frame.file) for frame in frames if isinstance(frame, StoredFrame)]:
        yield f"Files, in order: {', '.join(files if len(files) <= 5 else [*files[:3], '…', files[-1]])}"
    kinds: dict[str, list[FrameResult]] = {}
    for frame in frames:
        if frame.flagged:  # reasons that differ only in their figures are one kind
            kinds.setdefault(re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", "", frame.reason or ""), []).append(frame)
    yield f"Frames: {len(frames)}, {sum(map(len, kinds.values())) or 'none'} flagged"
    lines = []
    for kind in sorted(kinds.values(), key=len, reverse=True):
        example = "for example, " * (len({frame.reason for frame in kind}) > 1)
        reason = printable(kind[0].reason or "no reason given")
        lines.append(f"{counted(len(kind), 'frame')} ({spans(frame.index for frame in kind)}): {example}{reason}")
    yield from _listed(lines)


def _calibration(result: Result) -> Iterator[str]:
    if result.calibration_frames:
        yield f"Calibration: {counted(result.calibration_frames, 'frame')} before these"


def _corrections(result: Result) -> Iterator[str]:
    if result.corrections:
        yield f"Corrections: {len(result.corrections)}"
        for line in _listed([corrected(correction) for correction in result.corrections]):
            yield from folded(line, COLUMNS)
    if result.left_changed is not None:
        yield from folded(f"Left changed: {result.left_changed}", COLUMNS)


def _instrument(findings: list[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(COLUMNS, initial_indent="  ", subsequent_indent="    ")
    lines = [line for each in findings for line in wrapper.wrap(as_sentence(each))]
    return ["Learned of the instrument:", *lines] if lines else []


def _proposed(result: Result) -> list[str]:
    lines = proposal(result)
    return [*lines[:1], *(line for move in lines[1:] for line in folded(f"  {move}", COLUMNS))]


def _conditions(result: Result) -> Iterator[str]:
    if result.dose_e_a2 is not None:
        yield dose(result.dose_e_a2)
    if result.drift_nm_s:
        yield "Specimen drift: ({:z.3f}, {:z.3f}) nm/s".format(*result.drift_nm_s)
    for key, title, value, unit in (
        ("voltage_kv", "Voltage", result.voltage_kv, "kV"),
        ("pixel_size_nm", "Pixel size", result.pixel_size_nm, "nm"),
    ):
        if value is not None:
            source = f" ({printable(result.sources[key])})" if key in result.sources else ""
            yield f"{title}: {value:.5g} {unit}{source}"


def _truth(truth: Truth) -> list[str]:
    rows = [
        [_label(name), f"{truth.before[name]:.1f} nm", f"{truth.after[name]:.1f} nm"]
        for name in USUAL_NAMES
        if name in truth.before and name in truth.after
    ]
    title = "The simulator's true distance from the target, which the loop never saw:"
    return [title, *_table([["", "Before", "After"], *rows])]


def _listed(lines: list[str]) -> list[str]:
    rest = [f"and {len(lines) - MAX_LISTED} more; --json lists all"] * (len(lines) > MAX_LISTED)
    return [f"  {line}" for line in lines[:MAX_LISTED] + rest]


def _table(rows: list[list[str]]) -> list[str]:
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, cells, others)]).rstrip() for name, *cells in rows]
