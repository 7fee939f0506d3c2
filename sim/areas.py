"""Which part of the grid is in view, after moves of the stage and at an image shift."""

from __future__ import annotations

from cmath import rect
from dataclasses import dataclass
from math import radians, tan

import numpy as np
from msgspec.structs import replace
from numpy.random import SeedSequence

from protocols.stage_control import Area
from sim.grid import Grid
from sim.scenario import Scenario
from sim.specimens import Specimen, make_specimen

_PATCH_NM = 500.0  # image shifts within one square of this side slide the same specimen; another square has another
_DIRTY_CRYSTALS = 8


@dataclass(frozen=True)
class View:
    """The same view always has the same specimen."""

    stage_moves: int = 0
    area: Area = "usual"
    patch: complex = 0j  # the centre of the square, as an image shift in nm

    def specimen(self, scenario: Scenario, grid: Grid, first: SeedSequence) -> Specimen:
        """`first` is the seed of the view at the start."""
        key = [int(each) % 2**32 for each in (self.stage_moves, self.patch.real, self.patch.imag)]
        seed = SeedSequence(first.entropy, spawn_key=(*first.spawn_key, *key)) if any(key) else first
        name, sample = scenario.specimen, scenario.sample
        if self.area == "empty":
            name, sample = "vacuum", replace(sample, dirt=0)
        elif self.area == "dirty":
            sample = replace(sample, dirt=sample.dirt + _DIRTY_CRYSTALS)
        return make_specimen(name, sample, grid, scenario.camera.shape, np.random.default_rng(seed))


def patch_at(shift: complex) -> complex:
    return _PATCH_NM * complex(round(shift.real / _PATCH_NM), round(shift.imag / _PATCH_NM))


def height_at(shift: complex, scenario: Scenario) -> float:
    """The defocus in nm that a tilted stage adds at this image shift."""
    slope = rect(tan(radians(scenario.sample.tilt_deg)), radians(scenario.sample.tilt_azimuth_deg))
    return (shift * slope.conjugate()).real
