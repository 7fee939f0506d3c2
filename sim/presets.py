"""The two columns, and how misaligned they start."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from protocols import Knob, KnobLimit
from sim.scenario import Misalignment, Preset

_FOCUS_AND_STIGMATOR = {Knob.DEFOCUS: KnobLimit(2000.0, 20_000.0), Knob.STIGMATOR: KnobLimit(500.0, 3000.0)}


@dataclass(frozen=True)
class DataSheet:
    cs_nm: float
    cs_error_nm: float  # the true Cs is within this of the declared one
    knobs: Mapping[Knob, KnobLimit]


PRESETS: Mapping[Preset, DataSheet] = {
    "uncorrected": DataSheet(2.7e6, 1e5, {**_FOCUS_AND_STIGMATOR, Knob.BEAM_TILT: KnobLimit(3e-3, 10e-3)}),
    "corrected": DataSheet(5e3, 4e3, {**_FOCUS_AND_STIGMATOR, Knob.COMA: KnobLimit(15_000.0, 60_000.0)}),
}


def data_sheet(preset: Preset, cs_nm: float | None) -> DataSheet:
    """The preset's sheet, with another declared Cs if one is given. That is known as well as either preset's."""
    if cs_nm is None:
        return PRESETS[preset]
    share = PRESETS["uncorrected"].cs_error_nm / PRESETS["uncorrected"].cs_nm
    return replace(PRESETS[preset], cs_nm=cs_nm, cs_error_nm=max(share * abs(cs_nm), PRESETS["corrected"].cs_error_nm))


def misalignment(sheet: DataSheet, sizes: Misalignment, rng: Generator) -> dict[str, complex]:
    """Draw the aberrations at the start, in nm."""

    def any_azimuth(largest: float, span: float = 10) -> complex:
        return complex(rng.uniform(largest / span, largest) * np.exp(2j * np.pi * rng.random()))

    return {
        "c20": sizes.about_defocus_nm + rng.uniform(-sizes.defocus_nm, sizes.defocus_nm),
        "c22": any_azimuth(sizes.astigmatism_nm),
        "c31": any_azimuth(sizes.coma_nm),
        "c33": any_azimuth(sizes.threefold_nm),
        "c40": sheet.cs_nm + sheet.cs_error_nm * rng.uniform(-1, 1),
        "c42": any_azimuth(sizes.fourth_order_nm),
        "c44": any_azimuth(sizes.fourth_order_nm / 2),
        "c51": any_azimuth(sizes.fifth_order_nm, span=4),
        "c60": rng.uniform(2e6, 5e6),
    }
