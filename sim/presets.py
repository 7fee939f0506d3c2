"""The two columns, and how misaligned they start."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from protocols import Knob, KnobLimit
from sim.scenario import Preset

MAX_PROBE_TILT = 20e-3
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


def misalignment(sheet: DataSheet, rng: Generator) -> dict[str, complex]:
    def any_azimuth(smallest: float, largest: float) -> complex:
        return complex(rng.uniform(smallest, largest) * np.exp(2j * np.pi * rng.random()))

    return {
        "c20": -500 + rng.uniform(-1500, 1500),
        "c22": any_azimuth(30, 300),
        "c31": any_azimuth(1000, 10_000),
        "c33": any_azimuth(50, 500),
        "c40": sheet.cs_nm + sheet.cs_error_nm * rng.uniform(-1, 1),
        "c42": any_azimuth(2000, 20_000),
        "c44": any_azimuth(1000, 10_000),
        "c51": any_azimuth(50_000, 200_000),
        "c60": rng.uniform(2e6, 5e6),
    }
