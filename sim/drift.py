"""What changes by itself: the stage and the aberrations."""

from __future__ import annotations

from math import ceil, exp, sqrt

import numpy as np
from numpy.random import Generator

from sim.scenario import WANDER_TIME_S, Drift

_RELAXATION_S = 20.0  # of the stage's creep after its last move
# The velocity is integrated in steps of a share of its correlation time. The default time is long beside any frame.
_STEPS_PER_WANDER_TIME = 4
_MOST_STEPS = 200


class Drifting:
    def __init__(self, drift: Drift, rng: Generator) -> None:
        self.stage = 0j
        self.aberrations = {"c20": 0j, "c22": 0j, "c31": 0j}
        self._drift = drift
        self._rng = rng
        self._time = 0.0
        self._creep = drift.stage_nm_s * complex(np.exp(2j * np.pi * rng.random()))
        self._wander = drift.stage_wander_nm_s * self._normal()

    def advance(self, time: float) -> None:
        if 0 < self._drift.wander_time_s < WANDER_TIME_S:
            steps = min(_MOST_STEPS, _STEPS_PER_WANDER_TIME * (time - self._time) / self._drift.wander_time_s)
            for between in np.linspace(self._time, time, ceil(steps) + 1)[1:-1]:
                self._step(float(between))
        self._step(time)

    def _step(self, time: float) -> None:
        drift, step = self._drift, time - self._time
        relaxing = _RELAXATION_S * (exp(-self._time / _RELAXATION_S) - exp(-time / _RELAXATION_S))
        memory = exp(-step / drift.wander_time_s) if drift.wander_time_s else 0.0
        wander = memory * self._wander + drift.stage_wander_nm_s * sqrt(1 - memory**2) * self._normal()
        self.stage += self._creep * (step + relaxing) / 2 + step * (self._wander + wander) / 2
        self.aberrations["c20"] += drift.defocus_nm_s * step + drift.defocus_walk_nm * sqrt(step) * self._normal().real
        self.aberrations["c22"] += drift.astigmatism_walk_nm * sqrt(step) * self._normal()
        self.aberrations["c31"] += drift.coma_walk_nm * sqrt(step) * self._normal()
        self._time, self._wander = time, wander

    def vibration(self) -> complex:
        return self._drift.vibration_nm * self._normal()

    def _normal(self) -> complex:
        return complex(*self._rng.standard_normal(2))
