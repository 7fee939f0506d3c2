"""Tilt tables: one row per frame, with the beam tilt and perhaps the time."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from agent.files.delimited import DELIMITERS, SPACES, exact_text, number, numbered_rows, split
from agent.files.saving import save_bytes
from agent.files.tilt_header import HEADINGS, Header, find_header, unit_scale
from agent.files.timestamps import BadTimestamp, elapsed_seconds
from protocols.arrays import Complexes, Reals
from protocols.errors import BadInput
from protocols.microscope import MAX_FRAMES
from protocols.settings import read_text

# In rad, for the largest tilt of a table. Beyond them the unit is wrong, or these are the stage's tilts.
MIN_LARGEST_TILT, MAX_TILT = 2e-5, 0.1
# In s, between frames. Beyond them numbers without a unit are more likely a spreadsheet's days, or milliseconds.
MIN_UNITLESS_STEP, MAX_UNITLESS_TIME = 1e-3, 1e11
SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2099, as a spreadsheet numbers their days
MAX_SPAN_S = 1e7  # four months


@dataclass(frozen=True)
class TiltTable:
    tilts: Complexes  # x + iy, in rad
    times_s: Reals | None


@dataclass(frozen=True)
class _Rows:
    path: Path
    header: Header
    lines: list[int]
    cells: dict[str, list[str]]  # by the keys of HEADINGS

    def error(self, row: int, role: str, problem: str) -> BadInput:
        heading, cell = self.header.columns[role].heading, self.cells[role][row]
        return BadInput(f"{self.path}, line {self.lines[row]}: {heading} {f'{cell[:40]!r} ' * bool(cell)}{problem}")


def read_tilt_table(path: Path, frames: int | None = None) -> TiltTable:
    """`frames` is the number of rows that it must have."""
    rows = _read_rows(path)
    tilts = _tilts(rows, "x") + 1j * _tilts(rows, "y")
    row = int(np.argmax(np.abs(tilts)))
    if (largest := abs(tilts[row])) and not MIN_LARGEST_TILT <= largest <= MAX_TILT * (1 + 1e-9):
        raise BadInput(
            f"{path}, line {rows.lines[row]}: the largest tilt is {1e3 * largest:.3g} mrad, and a beam tilt series "
            f"reaches {1e3 * MIN_LARGEST_TILT:g} to {1e3 * MAX_TILT:g}; check the unit in the header, and that "
            "these are not the stage's tilts"
        )
    times = _times(rows) if any(rows.cells.get("time", ())) else None
    if frames is not None and frames != len(tilts):
        raise BadInput(
            f"{path}, line {rows.lines[min(frames, len(tilts) - 1)]}: the table has {len(tilts)} rows of tilts "
            f"but there are {frames} frames; give one row per frame"
        )
    return TiltTable(tilts, times)


def write_tilt_table(path: Path, tilts: ArrayLike, times_s: ArrayLike | None) -> None:
    points = np.asarray(tilts, complex)
    columns = [[exact_text(value, 3) for value in part] for part in (points.real, points.imag)]
    if times_s is not None:
        columns.append([exact_text(value) for value in np.asarray(times_s, float)])
    rows = [list(HEADINGS.values())[: len(columns)], *zip(*columns, strict=True)]
    save_bytes(path, "".join(",".join(row) + "\n" for row in rows).encode())


def _read_rows(path: Path) -> _Rows:
    lines = numbered_rows(read_text(path))
    header = find_header(path, lines)
    table: dict[int, list[str]] = {}
    for line, text in lines.items():
        if line <= header.line or not text.strip('\t;,|"-=:+` ') or _is_comment(text):
            continue
        if not table and len(split(text, header.delimiter)) == 1:  # numpy.savetxt leaves the header as it was typed
            fitting = (each for each in DELIMITERS if len(split(text, each)) == len(header.cells))
            header = replace(header, delimiter=next(fitting, header.delimiter))
        cells = split(text, header.delimiter)
        if cells == header.cells:  # two tables joined
            continue
        if len(cells) > len(header.cells) or (header.delimiter == SPACES and len(cells) < len(header.cells)):
            raise BadInput(
                f"{path}, line {line}: has {len(cells)} cells under {len(header.cells)} headings; give one cell per "
                "heading, and separate them by semicolons if the numbers have decimal commas"
            )
        table[line] = cells + [""] * (len(header.cells) - len(cells))
        if len(table) > MAX_FRAMES:
            raise BadInput(f"{path}, line {line}: has more than {MAX_FRAMES} rows, the limit; split the series")
    if table and all(unit_scale(axis, table[min(table)][header.columns[axis].position]) for axis in "xy"):
        units = table.pop(min(table))  # on a row of their own
        named = {role: replace(each, unit=each.unit or units[each.position]) for role, each in header.columns.items()}
        header = replace(header, columns=named)
    if not table:
        raise BadInput(f"{path}, line {header.line}: has no rows below its header; give one row per frame")
    by_role = {role: [row[column.position] for row in table.values()] for role, column in header.columns.items()}
    return _Rows(path, header, list(table), by_role)


def _is_comment(text: str) -> bool:
    """Not a spreadsheet's #N/A or #VALUE!, which stands where a number should."""
    return re.match(r"\s*#(?![A-Z/0]+[!?]|N/A)", text) is not None


def _tilts(rows: _Rows, axis: str) -> Reals:
    _require_unit(rows, axis)
    return _numbers(rows, axis, None)


def _require_unit(rows: _Rows, role: str) -> None:
    column = rows.header.columns[role]
    if unit_scale(role, column.unit) is None:
        raise BadInput(
            f"{rows.path}, line {rows.header.line}: the heading {column.heading!r} has no unit that tiltloop knows; "
            f"name it {HEADINGS[role]}, or with {'ms or min' if role == 'time' else 'rad or deg'}"
        )


def _numbers(rows: _Rows, role: str, decimal_mark: str | None) -> Reals:
    scale = unit_scale(role, rows.header.columns[role].unit) or 1
    values = []
    for row, cell in enumerate(rows.cells[role]):
        unit = re.search(r"(?<=[\d ])[a-zμ°]+$", cell)
        value = number(
            cell[: unit.start()].strip() if unit and unit_scale(role, unit[0]) == scale else cell, decimal_mark
        )
        if value is None or not np.isfinite(float(value * scale)):
            raise rows.error(row, role, f"is {'not a number' if cell else 'empty'}; give every frame its value")
        values.append(float(value * scale))
    return np.array(values)


def _like_seconds(times: Reals) -> bool:
    span = np.ptp(times)
    one_date = SPREADSHEET_DAYS[0] <= times[0] < SPREADSHEET_DAYS[1] and 0 < span < 1
    return not (one_date or times[0] > MAX_UNITLESS_TIME or 0 < span < MIN_UNITLESS_STEP * (len(times) - 1))


def _times(rows: _Rows) -> Reals:
    cells = rows.cells["time"]
    if re.search(r":|\dT\d", cells[0]):
        try:
            times: Reals = np.array(elapsed_seconds(cells))
        except BadTimestamp as error:
            raise rows.error(error.index, "time", str(error)) from error
    else:
        # No tilt reaches a thousand, so the tilts show what the comma in a time of 1,234 is.
        marks = [mark for mark in ",." if any(mark in cell for axis in "xy" for cell in rows.cells[axis])]
        times = _numbers(rows, "time", marks[0] if len(marks) == 1 else None)
        if rows.header.columns["time"].unit:
            _require_unit(rows, "time")
        elif not _like_seconds(times):
            raise rows.error(0, "time", "does not look like seconds; name the column time_s, time_ms or time_days")
    steps = np.diff(times)
    if np.any(steps < 0):
        raise rows.error(int(np.argmax(steps < 0)) + 1, "time", "runs backwards; list the frames as they were taken")
    if 2 * np.count_nonzero(steps) < len(steps):
        row = int(np.argmax(steps == 0)) + 1
        raise rows.error(row, "time", "repeats, as most times do; give more digits, or remove the column")
    if times[-1] - times[0] > MAX_SPAN_S:
        raise rows.error(int(np.argmax(steps)) + 1, "time", "is months after the first; check it and its unit")
    return times
