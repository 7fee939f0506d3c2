"""What the terminal, the live page and the report say of a result, so that they cannot disagree."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from agent.results import KnobChange, Result, Value

SIGMAS = 2.0  # an aberration is shown as within or outside its tolerance only with this margin
MEASURED = 0.5  # of the prior's sigma: a wider estimate near zero is still mostly the prior


def standing(distance_nm: float, sigma_nm: float, tolerance_nm: float) -> str:
    if distance_nm + SIGMAS * sigma_nm <= tolerance_nm:
        return "within"
    return "outside" if distance_nm - SIGMAS * sigma_nm > tolerance_nm else "unsure"


def without_priors(aberrations: Mapping[str, Value], prior_nm: Mapping[str, float]) -> dict[str, Value]:
    """Those of a live estimate of which the frames have said something. `prior_nm` are sigmas about zero."""
    return {
        name: value
        for name, value in aberrations.items()
        if value.sigma < MEASURED * prior_nm.get(name, math.inf) or abs(value.value) > SIGMAS * value.sigma
    }


def worth_a_point(distance_nm: float, sigma_nm: float, tolerance_nm: float) -> bool:
    """On a plot, a small distance with a wide sigma would look like a perfect alignment."""
    return distance_nm > sigma_nm or sigma_nm < tolerance_nm


def confirmation(result: Result) -> str:
    if result.status != "converged":
        return ""
    if result.confirmed:
        return "Confirmed by frames taken with the final settings."
    return "It ended on a correction that no frame has seen: the final values are predicted."


def coma_in_words(coma: Value | None, tilt_mrad: float | None, limit_a: float | None) -> str:
    """Such as "Coma: 0.037 ± 0.012 mrad of beam tilt, which allows 1.5 Å (1.8 Å at 2 sigma)"."""
    if coma is None or limit_a is None or not (size := abs(coma.value)):
        return ""
    # The limit goes as the cube root of coma. Alone it would flatter a value that is lost in its sigma.
    worst_a = limit_a * (1 + SIGMAS * coma.sigma / size) ** (1 / 3)
    allows = f"allows {limit_a:.1f} Å ({worst_a:.1f} Å at 2 sigma)"
    if tilt_mrad is None:
        return f"Coma {allows}"
    sigma = tilt_mrad * coma.sigma / size
    decimals = min(4, max(1, 1 - math.floor(math.log10(sigma)))) if 0 < sigma < math.inf else 3
    return f"Coma: {tilt_mrad:.{decimals}f} ± {sigma:.{decimals}f} mrad of beam tilt, which {allows}"


def coma_of(result: Result) -> str:
    return coma_in_words(result.aberrations.get("c31"), result.beam_tilt_mrad, result.coma_limit_a)


def proposal(result: Result) -> list[str]:
    """A dry run's heading, and then its moves."""
    if result.proposed is None:
        return []
    if result.proposed.change == KnobChange():
        return ["Dry run: this estimate calls for no move."]
    return [
        "Dry run: nothing was moved. A run would begin with this correction:",
        f"In true units: {result.proposed.change}",
        f"In the microscope's own: {result.proposed.own_change}",
    ]


def parts_used(tile_weights: Sequence[Sequence[float]]) -> str:
    """The caption of a picture in which each tile is tinted by what it was not worth."""
    if not (weights := [weight for row in tile_weights for weight in row]):
        return ""
    mean = sum(weights) / len(weights)
    worth = f"The whole frame was worth {100 * mean:.0f} % of one that is all like its best part"
    return f"The stronger the orange, the less a part counted. {worth}."
