"""Coma in a microscopist's terms: the beam tilt that causes it, and the resolution that it allows.

At the spacing d, a coma c31 shifts the phase by 2π·c31·λ²/(3·d³). The usual limit is π/4.
"""

from __future__ import annotations

from msgspec.structs import replace

from agent.results import Result
from protocols.aberrations import USABLE_CS_NM, wavelength_nm


def coma_allowed_nm(resolution_a: float, voltage_kv: float) -> float:
    return 3 * (resolution_a / 10) ** 3 / (8 * wavelength_nm(voltage_kv) ** 2)


def coma_limit_a(coma_nm: float, voltage_kv: float) -> float:
    return float((coma_nm / coma_allowed_nm(1.0, voltage_kv)) ** (1 / 3))


def beam_tilt_mrad(coma_nm: float, cs_nm: float | None) -> float | None:
    """None where Cs is unknown or corrected."""
    return None if cs_nm is None or abs(cs_nm) < USABLE_CS_NM else 1e3 * coma_nm / (3 * abs(cs_nm))


def with_coma_in_users_terms(result: Result, cs_nm: float | None) -> Result:
    """Fills in `beam_tilt_mrad` and `coma_limit_a`. `cs_nm` is the nominal value."""
    if not ((coma := result.aberrations.get("c31")) and result.voltage_kv):
        return replace(result, beam_tilt_mrad=None, coma_limit_a=None)
    size_nm = abs(coma.value)
    return replace(
        result, beam_tilt_mrad=beam_tilt_mrad(size_nm, cs_nm), coma_limit_a=coma_limit_a(size_nm, result.voltage_kv)
    )
