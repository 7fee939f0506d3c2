"""Which line of a tilt table is its header, and what its headings mean."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from pathlib import Path

from agent.files.delimited import DELIMITERS, split
from protocols.errors import BadInput

HEADINGS = {"x": "tilt_x_mrad", "y": "tilt_y_mrad", "time": "time_s"}
MAX_TITLE_LINES, MAX_HEADER_LENGTH = 1000, 10_000  # so that a wrong file is refused at once

_ANGLES = {
    **dict.fromkeys(("rad", "radian"), Decimal(1)),
    **dict.fromkeys(("mrad", "millirad", "milliradian"), Decimal("1e-3")),
    **dict.fromkeys(("μrad", "urad", "microrad", "microradian"), Decimal("1e-6")),
    **dict.fromkeys(("°", "deg", "degree"), Decimal(math.pi) / 180),
    "ærad": Decimal("1e-6"),  # Excel's "CSV (MS-DOS)" has µ and ° where Windows' code pages have æ and ø
    "ø": Decimal(math.pi) / 180,
}
_DURATIONS = {
    **dict.fromkeys(("s", "sec", "second"), Decimal(1)),
    **dict.fromkeys(("ms", "msec", "millisecond"), Decimal("1e-3")),
    **dict.fromkeys(("μs", "us", "microsecond"), Decimal("1e-6")),
    "ns": Decimal("1e-9"),
    **dict.fromkeys(("min", "minute"), Decimal(60)),
    **dict.fromkeys(("h", "hour"), Decimal(3600)),
    "day": Decimal(86400),  # as a spreadsheet counts dates
}
# On headings in lower case, without spaces and punctuation. The last group is the unit.
_TILT = "(?:beam|probe)?(?:tilt(?:angle)?{0}|{0}(?:beam)?tilt(?:angle)?|theta{0}|t{0}(?=.*(?:rad|deg|°)))(?:in)?(.*)"
_NAMES = {
    "x": re.compile(_TILT.format("x")),
    "y": re.compile(_TILT.format("y")),
    "time": re.compile(
        "(?:(?:elapsed|acquisition|frame|unix)?time(?:stamp|ofday|elapsed|(?:since|from)start)?|date(?:and)?time|elapsed|t|(?=seconds))(?:in)?"
        f"(?:utc|local|iso(?:8601)?|unix|epoch)?(|hh?mmss|au|(?:{'|'.join(_DURATIONS)}|frame|tick)s?)"
    ),
}


@dataclass(frozen=True)
class TableColumn:
    position: int
    heading: str
    unit: str  # as written; empty if there is none


@dataclass(frozen=True)
class Header:
    line: int  # counted from 1
    delimiter: str
    cells: list[str]
    columns: dict[str, TableColumn]  # by the keys of HEADINGS


def unit_scale(role: str, unit: str) -> Decimal | None:
    """To rad or to s."""
    units, name = _DURATIONS if role == "time" else _ANGLES, _squashed(unit)
    return units.get(name) or units.get(name.removesuffix("s"))


def find_header(path: Path, lines: dict[int, str]) -> Header:
    """The first line that names both tilts with units, else the first that names them at all."""
    found = []
    for line, text in islice(lines.items(), MAX_TITLE_LINES):
        if len(text) > MAX_HEADER_LENGTH or not {"x", "y"} <= set(text.lower()):
            continue
        for delimiter in DELIMITERS:
            cells = split(text.lstrip(" #%"), delimiter)
            matches = {role: _matches(role, cells) for role in HEADINGS}
            if matches["x"] and matches["y"]:
                found.append((line, delimiter, cells, matches))
    if not found:
        raise BadInput(
            f"{path}, line 1: no header names the tilts and their unit; "
            f"put a line such as {','.join(HEADINGS.values())} above the numbers"
        )
    line, delimiter, cells, matches = min(found, key=lambda each: not unit_scale("x", each[3]["x"][0].unit))
    for first, second, *_ in (columns for columns in matches.values() if len(columns) > 1):
        raise BadInput(f"{path}, line {line}: {first.heading!r} and {second.heading!r} mean the same; rename one")
    return Header(line, delimiter, cells, {role: columns[0] for role, columns in matches.items() if columns})


def _matches(role: str, cells: list[str]) -> list[TableColumn]:
    """The columns with the best claim to a role: our own heading, else one with a unit, else any."""
    named = [
        TableColumn(i, cell, found[1])
        for i, cell in enumerate(cells)
        if (found := _NAMES[role].fullmatch(_squashed(cell)))
    ]
    ours = [column for column in named if _squashed(column.heading) == _squashed(HEADINGS[role])]
    return ours or [column for column in named if unit_scale(role, column.unit)] or named


def _squashed(heading: str) -> str:
    return re.sub(r"[^\w°%]|_", "", heading.lower())
