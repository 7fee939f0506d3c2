"""The journal's entries as a table and as JSON."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from statistics import mean

from agent.display.words import printable
from agent.recording.journal import Entry
from agent.resolution import beam_tilt_mrad, coma_limit_a
from agent.results import KnobChange, Value
from protocols import Knob

_FIELDS = (
    *("time", "kind", "instrument", "address", "mode", "status", "message", "undone", "frames"),
    *("aberrations", "initial_aberrations", "target_defocus_nm", "dose_e_a2", "recording"),
)
_HEADING = ["Time", "Instrument", "Status", "", "Defocus, nm", "Astigmatism x y, nm", "Beam tilt or coma x y", "Allows"]
LISTED_STOPS = 5  # more stops in a row are summed up, so that the runs between them stay in sight


def as_document(entry: Entry) -> dict[str, object]:
    """Returns the fields that `history --json` gives for one entry."""
    after, coma = entry.after, entry.aberrations.get("c31")
    return {name: getattr(entry, name) for name in _FIELDS} | {
        "left_changed": after and KnobChange.of({knob: after[knob] - entry.before[knob] for knob in Knob}),
        "beam_tilt_mrad": coma and beam_tilt_mrad(abs(coma.value), entry.cs_nm),
        "coma_limit_a": coma and coma_limit_a(abs(coma.value), entry.mode.voltage_kv),
    }


def labels(entries: Sequence[Entry]) -> list[str]:
    """Returns each entry's microscope: its name, and its address if another has that name too."""
    addresses = Counter(name for name, _ in {(entry.instrument, entry.address) for entry in entries if entry.address})
    return [
        printable(
            f"{entry.instrument} at {entry.address}"
            if addresses[entry.instrument] > 1 and entry.address
            else entry.instrument
        )
        for entry in entries
    ]


def as_table(entries: Sequence[Entry], *, all_stops: bool = False) -> str:
    """Returns a heading, and a line for each entry as it found the column and one as it left it."""
    rows: list[list[str] | str] = [_HEADING]
    summed = False
    for of_stops, group in groupby(zip(labels(entries), entries, strict=True), lambda each: each[1].kind == "focus"):
        listed = list(group)
        if of_stops and not all_stops and len(listed) > LISTED_STOPS:
            for label in dict.fromkeys(label for label, _ in listed):
                *earlier, last = (entry for own, entry in listed if own == label)
                rows += [_summary(label, earlier)] if earlier else []
                rows += _rows(label, last)
            summed = True
        else:
            rows += [row for label, entry in listed for row in _rows(label, entry)]
    widths = [max(map(len, column)) for column in zip(*(row for row in rows if isinstance(row, list)), strict=True)]
    lines = [row if isinstance(row, str) else "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    note = "± is one sigma. Allows is the resolution at which the coma is a phase error of 45°."
    return "\n".join([*lines, "", note + " --stops lists every stop." * summed])


def _when(entry: Entry) -> str:
    return f"{entry.time.astimezone():%Y-%m-%d %H:%M}"


def _summary(label: str, stops: Sequence[Entry]) -> str:
    endings = Counter(printable(stop.status) for stop in stops) + Counter("undone" for stop in stops if stop.undone)
    words = [f"{count} {status}" for status, count in endings.items()]
    if frames := [stop.frames for stop in stops if stop.frames is not None]:
        words.append(f"{mean(frames):.1f} frames a stop")
    return f"{_when(stops[0])}  {label}, earlier stops until {_when(stops[-1])}: {', '.join(words)}"


def _rows(label: str, entry: Entry) -> Iterator[list[str]]:
    status = entry.status if entry.kind == "run" else f"{entry.kind} {entry.status}"
    head = [_when(entry), label, printable(status) + ", undone" * entry.undone]
    if entry.moved and entry.initial_aberrations:
        yield [*head, "found", *_cells(entry, entry.initial_aberrations)]
        head = [""] * len(head)
    yield [*head, "left" if entry.moved else "", *_cells(entry, entry.aberrations)]


def _cells(entry: Entry, values: Mapping[str, Value]) -> list[str]:
    cells = ["-"] * 4
    if defocus := values.get("c20"):
        cells[0] = f"{defocus.re_nm:+z.1f} ± {defocus.sigma:.1f}"
    if astigmatism := values.get("c22"):
        cells[1] = _signed(astigmatism, 1.0, 1)
    if coma := values.get("c31"):
        per_nm = beam_tilt_mrad(1.0, entry.cs_nm)
        cells[2] = f"{_signed(coma, per_nm, 3)} mrad" if per_nm else f"{_signed(coma, 1.0, 0)} nm"
        cells[3] = f"{coma_limit_a(abs(coma.value), entry.mode.voltage_kv):.1f} Å"
    return cells


def _signed(value: Value, scale: float, digits: int) -> str:
    return f"{scale * value.re_nm:+z.{digits}f} {scale * value.im_nm:+z.{digits}f} ± {scale * value.sigma:.{digits}f}"
