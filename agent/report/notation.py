"""Aberrations in the names, units and digits that microscopists read."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass

from agent.results import Value

SIGNIFICANT = 2.0  # in sigmas: a smaller value has no direction


@dataclass(frozen=True)
class Usual:
    """An aberration in CEOS's notation: ours divided by `divisor`."""

    name: str
    symbol: str
    divisor: int = 1
    unit: str = "nm"


_NM_PER_UNIT = {"nm": 1.0, "µm": 1e3, "mm": 1e6}
USUAL = {
    "c20": Usual("Defocus", "C1"),
    "c22": Usual("Astigmatism", "A1"),
    "c31": Usual("Coma", "B2", 3),
    "c33": Usual("Threefold astigmatism", "A2"),
    "c40": Usual("Spherical aberration", "Cs", unit="mm"),
    "c42": Usual("Star aberration", "S3", 4, "µm"),
    "c44": Usual("Fourfold astigmatism", "A3", unit="µm"),
}


def with_sigma(value: float, sigma: float) -> str:
    """Two digits of the sigma, and the value to the same place."""
    digits = min(6, 1 - math.floor(math.log10(sigma))) if 0 < sigma < math.inf else 1
    shown = (f"{round(number, digits) + 0.0:,.{max(0, digits)}f}" for number in (value, sigma))
    return " ± ".join(shown).replace("-", "−").replace(",", "\N{NARROW NO-BREAK SPACE}")


def usual_length(name: str, length_nm: float) -> str:
    usual = USUAL[name]
    return f"{length_nm / usual.divisor / _NM_PER_UNIT[usual.unit]:.3g} {usual.unit}"


def usual_difference(name: str, length_nm: float, sigma_nm: float) -> str:
    return usual_value(name, Value(length_nm, 0.0, sigma_nm, 0.0)).partition(" at ")[0]


def usual_value(name: str, value: Value) -> str:
    """Signed if the aberration is round, otherwise its size and the azimuth at which it adds most to W."""
    usual, foldness = USUAL[name], int(name[2])
    scale = usual.divisor * _NM_PER_UNIT[usual.unit]
    size = f"{with_sigma((abs(value.value) if foldness else value.re_nm) / scale, value.sigma / scale)} {usual.unit}"
    if not foldness or abs(value.value) < SIGNIFICANT * value.sigma:
        return size
    return f"{size} at {round(math.degrees(cmath.phase(value.value)) / foldness) % (360 // foldness)}°"


def coma_as_tilt(coma: Value, cs_nm: float) -> str:
    """The beam tilt that would cause it: c31 = 3·Cs·tilt."""
    return f"{with_sigma(1e3 * abs(coma.value) / (3 * cs_nm), 1e3 * coma.sigma / (3 * cs_nm))} mrad"


def parts(name: str, value: Value) -> list[str]:
    """The real and the imaginary part, in nm."""
    return [with_sigma(value.re_nm, value.sigma_re_nm), with_sigma(value.im_nm, value.sigma_im_nm) * (name[2] != "0")]
