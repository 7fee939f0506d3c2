"""A recording's tilts.csv: a tilt table with the knobs beside it, every number to its last bit."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from agent.estimation.observation import Observation
from agent.files.delimited import exact_text, inert
from agent.files.tilt_header import HEADINGS
from protocols import BadInput, Optics
from protocols.settings import read_text

# By field of Optics: the headings of x and y, and the power of ten from rad or nm to their unit.
_POINTS = {
    "probe_tilt": (HEADINGS["x"], HEADINGS["y"], 3),
    "stigmator": ("stigmator_x_nm", "stigmator_y_nm", 0),
    "beam_tilt": ("standing_tilt_x_mrad", "standing_tilt_y_mrad", 3),
    "coma": ("coma_x_nm", "coma_y_nm", 0),
    "image_shift": ("image_shift_x_nm", "image_shift_y_nm", 0),
}
_POINT_HEADINGS = [heading for x, y, _ in _POINTS.values() for heading in (x, y)]
_OTHER_HEADINGS = ["blanked", "stack", "section", "problem"]
_COLUMNS = [*HEADINGS.values(), "defocus_nm", *_POINT_HEADINGS[2:], *_OTHER_HEADINGS]
HEADER_LINE = ",".join(_COLUMNS).encode() + b"\n"


@dataclass(frozen=True)
class ExposureRow:
    observation: Observation  # without its pixels
    place: tuple[int, int] | None  # the number of the stack that holds them, and the section in it


def encode_exposure(observation: Observation, place: tuple[int, int] | None) -> bytes:
    optics = observation.optics
    row: dict[str, object] = {
        HEADINGS["time"]: exact_text(observation.time_s),
        "defocus_nm": exact_text(optics.defocus),
        "blanked": int(optics.blanked),
        "problem": inert(observation.problem or ""),
    }
    for field, (x, y, power) in _POINTS.items():
        point = complex(getattr(optics, field))
        row |= {x: exact_text(point.real, power), y: exact_text(point.imag, power)}
    if place:
        row["stack"], row["section"] = place
    line = io.StringIO()
    csv.DictWriter(line, _COLUMNS, lineterminator="\n").writerow(row)
    return line.getvalue().encode()


def read_exposures(path: Path) -> list[ExposureRow]:
    """A last line with no line ending was cut off, and is left out."""
    rows = csv.DictReader(read_text(path).split("\n")[:-1] if path.exists() else [])
    try:
        return [_exposure(row) for row in rows]
    except (csv.Error, KeyError, TypeError, AttributeError, ValueError, ArithmeticError) as error:
        raise BadInput(f"{path}, line {rows.line_num}: is not as it was recorded; copy the recording again") from error


def _exposure(row: dict[str, Any]) -> ExposureRow:
    row = dict.fromkeys(_POINTS["image_shift"][:2], "0") | row  # earlier releases wrote none

    def real(heading: str, power: int = 0) -> float:
        return float(Decimal(row[heading]).scaleb(-power))

    points: dict[str, Any] = {field: complex(real(x, p), real(y, p)) for field, (x, y, p) in _POINTS.items()}
    optics = replace(Optics(defocus=real("defocus_nm"), blanked=bool(int(row["blanked"]))), **points)
    place = (int(row["stack"]), int(row["section"])) if row["stack"] else None
    if place and min(place) < 0:
        raise ValueError(place)
    return ExposureRow(Observation(real(HEADINGS["time"]), optics, None, row["problem"] or None), place)
