"""A pixel size or a voltage as a file states it, before anyone has judged it."""

from __future__ import annotations

import math
import unicodedata
from dataclasses import dataclass

_NM_PER_UNIT = {
    "pm": 1e-3,
    **dict.fromkeys(("å", "a", "ang", "angstrom", "ångström"), 0.1),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1.0),
    **dict.fromkeys(("μm", "um", "micron", "micrometer", "micrometre"), 1e3),
    "mm": 1e6,
    "cm": 1e7,
    "inch": 2.54e7,
    **dict.fromkeys(("m", "meter", "metre"), 1e9),
}
SAME_WITHIN = 0.01  # two statements of one value differ by rounding and by small recalibrations


@dataclass(frozen=True)
class Stated:
    value: float  # in nm or kV; NaN if what the file says is no measurement
    text: str  # for messages
    suspect: bool = False  # it was set on purpose, but to what others use as a placeholder


def number(value: object) -> float:
    """With a decimal point or comma. NaN if it is missing or no number."""
    try:
        return float(str(value).replace(",", "."))
    except ValueError:
        return math.nan


def agree(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=SAME_WITHIN)


def pixel_size(x: float, y: float, unit: str, *, deliberate: bool = False) -> Stated:
    """From the steps along both axes. Most programs that know no size write exactly 1, in whatever unit they use.

    `deliberate` says that this file's writer does not.
    """
    text = f"{x:.6g} {unit}".strip()
    nm_per_unit = _NM_PER_UNIT.get(unicodedata.normalize("NFKC", unit).strip().lower().removesuffix("s"))
    if nm_per_unit is None:
        return Stated(math.nan, f"{text}, which is not a length")
    if (one := math.isclose(x, 1, rel_tol=1e-6)) and not deliberate:
        return Stated(math.nan, f"exactly {text}, the usual placeholder")
    if y > 0 and not agree(x, y):
        return Stated(math.nan, f"{x:.6g} × {y:.6g} {unit}, which is not square")
    return Stated(float(f"{x * nm_per_unit:.7g}"), text, one)  # headers hold float32: further digits are noise


def voltage(kv: float) -> Stated:
    return Stated(kv, f"{kv:.6g} kV")
