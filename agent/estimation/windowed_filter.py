"""The online Kalman filter, with a window of recent frames that it can fit again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import exp, isnan

import numpy as np

from agent.estimation.batch import BatchModel, InitialState, InstrumentModel, ShiftSample
from agent.estimation.disagreement import contrast_errors
from agent.estimation.faults import FLAGGING, FrameFault
from agent.estimation.fit import WindowFit, reviewed
from agent.estimation.forward import Linearised, settings_of
from agent.estimation.kalman import Belief, Transition, innovation, predict, update
from agent.estimation.regression import Levels
from protocols import Optics
from protocols.arrays import Complexes, Reals
from tracker.contrast.measurement import ContrastMeasurement

FALSE_ALARMS = 1e-4  # the share of good frames that the gate rules out
PRIOR_FREEDOM = 3.0  # the configured noise counts for this many residual numbers
MOST_LINEARISATIONS = 4
LINEAR = 0.3  # sigmas of a measurement: what the straight line may miss


@dataclass(frozen=True)
class Forecast:
    """The next frame, before its shift is known."""

    sample: ShiftSample
    belief: Belief
    apparent: Linearised


class WindowedFilter:
    """Frames are numbered from 0. The window begins at frame `first`, and so do the frames of `fit`."""

    def __init__(self, instrument: InstrumentModel, start: InitialState, levels: Levels) -> None:
        self.instrument, self._start, self.levels = instrument, start, levels
        states = instrument.states
        self.first = 0
        self.samples: list[ShiftSample] = []
        self.faults: list[FrameFault] = []  # by frame number, before the window too
        self.flagged: set[int] = set()
        self.belief = start.belief or Belief(states.mean, states.covariance())
        self.fit: WindowFit | None = None
        self.contrast: ContrastMeasurement | None = None
        self._offsets: Reals = np.zeros(states.size)
        self._trajectory: list[Reals] = []
        self._passing = lru_cache(8)(self._transition)

    def __len__(self) -> int:
        return self.first + len(self.samples)

    @property
    def last(self) -> ShiftSample | None:
        return self.samples[-1] if self.samples else self._start.after

    @property
    def noise(self) -> Reals:
        """Of every shift, beyond the tracker's own error."""
        return self.instrument.vibration * exp(self.levels.get("vibration", 0.0))

    @property
    def freedom(self) -> float:
        return self.fit.freedom if self.fit else 0.0

    def settings(self, optics: Sequence[Optics]) -> Complexes:
        return settings_of(optics, self._start.reference or optics[0])

    def standing(self, state: Reals, optics: Optics) -> Linearised:
        """The true aberrations with these knobs and no probe tilt."""
        return self.instrument.forward.effective(state[None], self.settings([replace(optics, probe_tilt=0j)]))

    def transition(self, dt: float, before: Optics, after: Optics) -> Transition:
        _, *moves = settings_of([after], before)[0].tolist()
        return self._passing(round(dt, 6), (0j, *moves))

    def forecast(self, sample: ShiftSample) -> Forecast:
        if self._start.reference is None:
            self._start = replace(self._start, reference=sample.optics)
        last = self.last or sample
        dt = sample.time_s - last.time_s  # NaN while no frame has had a time
        belief = predict(self.belief, self.transition(0.0 if isnan(dt) else dt, last.optics, sample.optics))
        apparent = self.instrument.forward.apparent(belief.mean[None], self.settings([sample.optics]))
        return Forecast(sample, belief, apparent)

    def skip(self, forecast: Forecast) -> None:
        self._append(forecast.sample, forecast.belief)

    def offer(self, forecast: Forecast, shift: Reals, tracking_noise: Reals) -> None:
        """Update with this shift, or flag it if it is ruled out."""
        belief, rows, noise = forecast.belief, forecast.apparent.jacobian[0, :2], self.noise + tracking_noise
        linear = shift - forecast.apparent.value[0, :2] + rows @ self.instrument.states.bounded(belief.mean)
        # The noise is itself an estimate, so the squared distance follows an F distribution and not χ².
        freedom = self.freedom + PRIOR_FREEDOM
        if forecast.sample.trial:
            pass  # its shift waits for the next refit, which allows for the trial
        elif innovation(belief, rows, linear, noise).distance2 <= freedom * (FALSE_ALARMS ** (-2 / freedom) - 1):
            belief, _ = update(belief, rows, linear, noise)
        else:
            self.flagged.add(len(self))
        self._append(replace(forecast.sample, shift=shift, tracking_noise=tracking_noise), belief)

    def remeasured(self, index: int, sample: ShiftSample) -> None:
        """Takes effect at the next `refit`."""
        self.samples[index - self.first] = sample

    def take_contrast(self, contrast: ContrastMeasurement | None, *, final: bool) -> WindowFit | None:
        """It replaces the previous one. The noise and the faults stay as they are. A `final` one sets its errors."""
        self.contrast = contrast if contrast and len(contrast.residual) else None
        if fit := self._fitted(len(self.samples), learning=False):
            self._offsets, self._trajectory = contrast_errors(fit) if final else self._offsets, list(fit.trajectory)
        return fit

    def drop_contrast(self) -> None:
        """And all that it has led to: the noise and the faults are learned afresh at the next `refit`."""
        self.contrast, self._offsets, self.levels = None, np.zeros_like(self._offsets), {}
        self.faults = [each for each in self.faults if each.frame < self.first]
        still = np.arange(len(self._offsets)) < self.instrument.states.aberrations.stop
        start = self._start.belief.mean if self._start.belief else self.instrument.states.mean
        self._trajectory = [np.where(still, each, start) for each in self._trajectory]

    def refit(self) -> WindowFit | None:
        """Fit the window again, with the likeliest noise and faults. None if no frame has a shift."""
        count, first = len(self.samples), self.first
        if not (fit := self._fitted(count, learning=True)):
            self.fit, self.flagged = None, set()
            return None
        fit = reviewed(fit)
        for _ in range(MOST_LINEARISATIONS):
            self.faults = [each for each in self.faults if each.frame < first]
            self.faults += [replace(each, frame=first + each.frame) for each in fit.faults]
            self.levels, self._trajectory = fit.levels, list(fit.trajectory)
            if _is_linear(fit, batch := self._batch(count)):
                break
            fit = WindowFit(batch, self._offsets, fit.faults, fit.levels)
            fit = reviewed(fit) if fit.faults else fit  # bad frames may have led the straight line astray
        self.fit, self.belief, self.flagged = fit, fit.last, {first + k for k in fit.flagged}
        self._passing.cache_clear()
        return fit

    def forget(self, before: int) -> None:
        """Keeps what the shifts of the earlier frames say. Contrast has to be measured anew."""
        if (gone := before - self.first) > 0:
            self.contrast = None
            if fit := self._fitted(gone, learning=False):
                self._start = replace(self._start, belief=fit.last, after=self.samples[gone - 1])
            del self.samples[:gone], self._trajectory[:gone]
            self.first = before

    def _batch(self, count: int) -> BatchModel:
        at = [index - self.first for index in self.contrast.frames] if self.contrast else []
        trajectory = np.array(self._trajectory[:count])
        return BatchModel(self.instrument, self._start, self.samples[:count], trajectory, self.contrast, at)

    def _fitted(self, count: int, *, learning: bool) -> WindowFit | None:
        """Of the window's first `count` frames. A frame that the gate has ruled out starts as an outlier."""
        if all(each.shift is None for each in self.samples[:count]):
            return None
        known = {each.frame for each in self.faults if each.kind in FLAGGING}
        faults = [*self.faults, *(FrameFault.wild(index) for index in sorted(self.flagged - known))]
        faults = [replace(each, frame=at) for each in faults if 0 <= (at := each.frame - self.first) < count]
        return WindowFit(self._batch(count), self._offsets, faults, self.levels, learning=learning)

    def _transition(self, dt: float, moves: tuple[complex, ...]) -> Transition:
        states, noise = self.instrument.states, np.zeros_like(self.belief.covariance)
        for name, inputs in self.instrument.dynamics.inputs(np.array([abs(dt)]), np.array([moves])).items():
            noise += exp(self.levels.get(name, 0.0)) * inputs.vectors @ inputs.vectors.T
        return Transition(states.transition(dt), np.zeros(states.size), noise)

    def _append(self, sample: ShiftSample, belief: Belief) -> None:
        self.samples.append(sample)
        self._trajectory.append(belief.mean)
        self.belief = belief


def _is_linear(fit: WindowFit, later: BatchModel) -> bool:
    """Whether the fit predicts the same as the model does about the fit's own trajectory."""
    missed = later.residual(fit.trajectory) - fit.batch.residual(fit.trajectory)
    return bool(np.linalg.norm(fit.posterior.whitening @ missed) < LINEAR)
