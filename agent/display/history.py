"""The journal's entries as a table and as JSON."""

from __future__ import annotations

from collections.abc import Sequence

from agent.display.words import printable
from agent.recording.journal import Entry
from agent.results import USUAL_NAMES, KnobChange, Value, target_nm
from protocols import Knob

_FIELDS = ("time", "kind", "instrument", "mode", "status", "message", "aberrations", "initial_aberrations")


def as_document(entry: Entry) -> dict[str, object]:
    """Returns the fields that `history --json` gives for one entry."""
    after = entry.after
    return {name: getattr(entry, name) for name in (*_FIELDS, "target_defocus_nm", "dose_e_a2", "recording")} | {
        "left_changed": after and KnobChange.of({knob: after[knob] - entry.before[knob] for knob in Knob})
    }


def off_target_nm(entry: Entry, name: str, value: Value) -> float:
    """Returns the distance of one of the entry's aberrations from its target."""
    return abs(value.value - target_nm(name, entry.target_defocus_nm or 0.0))


def as_table(entries: Sequence[Entry]) -> str:
    """Returns one line for each entry, under a heading."""
    rows = [["Time", "Instrument", "Status", *(usual.capitalize() for usual in USUAL_NAMES.values())]]
    for entry in entries:
        status = entry.status if entry.kind == "run" else f"{entry.kind} {entry.status}"
        when = f"{entry.time.astimezone():%Y-%m-%d %H:%M}"
        rows.append([when, printable(entry.instrument), printable(status), *(_cell(entry, n) for n in USUAL_NAMES)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, "", "Aberrations are distances from the target in nm, as found > as left."])


def _cell(entry: Entry, name: str) -> str:
    values = (each.get(name) for each in (entry.initial_aberrations, entry.aberrations))
    sizes = [off_target_nm(entry, name, value) if value else None for value in values]
    found, left = ("?" if size is None else f"{size:.{int(size < 100)}f}" for size in sizes)
    if not entry.moved or sizes == [None, None]:
        return "-" if sizes[1] is None else left
    return f"{found} > {left}"
