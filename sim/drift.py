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
        self.move_stage()
        self._wander = drift.stage_wander_nm_s * self._normal()
        speeds = {"c22": drift.astigmatism_nm_s, "c31": drift.coma_nm_s}
        self._rates = {name: speed * self._direction() for name, speed in speeds.items() if speed}

    def move_stage(self) -> None:
        """The stage creeps anew, in another direction."""
        self.stage, self._moved_at = 0j, self._time
        self._creep = self._drift.stage_nm_s * self._direction()

    def advance(self, time: float) -> None:
        if 0 < self._drift.wander_time_s < WANDER_TIME_S:
            steps = min(_MOST_STEPS, _STEPS_PER_WANDER_TIME * (time - self._time) / self._drift.wander_time_s)
            for between in np.linspace(self._time, time, ceil(steps) + 1)[1:-1]:
                self._step(float(between))
        self._step(time)

    def _step(self, time: float) -> None:
        drift, step = self._drift, time - self._time
        relaxing = _RELAXATION_S * exp((self._moved_at - self._time) / _RELAXATION_S) * (1 - exp(-step / _RELAXATION_S))
        memory = exp(-step / drift.wander_time_s) if drift.wander_time_s else 0.0
        wander = memory * self._wander + drift.stage_wander_nm_s * sqrt(1 - memory**2) * self._normal()
        self.stage += self._creep * (step + relaxing) / 2 + step * (self._wander + wander) / 2
        self.aberrations["c20"] += drift.defocus_nm_s * step + drift.defocus_walk_nm * sqrt(step) * self._normal().real
        self.aberrations["c22"] += drift.astigmatism_walk_nm * sqrt(step) * self._normal()
        self.aberrations["c31"] += drift.coma_walk_nm * sqrt(step) * self._normal()
        for name, rate in self._rates.items():
            self.aberrations[name] += rate * step
        self._time, self._wander = time, wander

    def vibration(self) -> complex:
        return self._drift.vibration_nm * self._normal()

    def _direction(self) -> complex:
        return complex(np.exp(2j * np.pi * self._rng.random()))

    def _normal(self) -> complex:
        return complex(*self._rng.standard_normal(2))
