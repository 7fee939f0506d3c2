"""The measurements of a window of frames as one linear regression, about a trajectory of the state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import factorial

import numpy as np

from agent.config import Config, ProcessNoise
from agent.estimation.dynamics import MOVES_STATE, Dynamics, Inputs, by_source
from agent.estimation.forward import Forward, settings_of
from agent.estimation.kalman import Belief
from agent.estimation.observation import KnobTrial, Setup
from agent.estimation.regression import Regression, Tail
from agent.estimation.states import SEEN_BY_CONTRAST, States, offset_of
from protocols import Optics
from protocols.arrays import Complexes, Indices, Reals
from tracker.contrast.measurement import ABERRATIONS, ContrastMeasurement

# The config gives the stage's noise where the estimate starts, and the other sources at their least.
STAGE, HEAVY = Tail(spread=3.0, lowest=-2.5, lean=0.4), Tail(spread=2.0)
TAILS = {
    "vibration": STAGE,
    "wander": STAGE,
    "position": Tail(spread=3.0, lowest=-2.5),
    "tilt_shift": Tail(spread=4.0),
    "knob_jump": Tail(spread=3.0),
    "contrast": Tail(spread=1.0),
    "contrast_scatter": Tail(spread=3.0),
}
# Frames of like contrast share an error of their shifts, and contrast changes over tilts of about this many rad.
LIKE_CONTRAST = 0.01
CONTRAST_SCATTER_NM = np.array([0.03] * 3 + [3.0] * 2 + [0.0] * 7)  # of each frame's own aberrations, at least


@dataclass(frozen=True)
class ShiftSample:
    """One frame. With no `shift` only its time and settings count."""

    time_s: float
    optics: Optics
    shift: Reals | None = None  # nm
    tracking_noise: Reals = field(default_factory=lambda: np.zeros((2, 2)))
    bias: complex = 0j  # nm: what the tracker sees of it, by comparing low and high frequencies
    bias_variance: float = 0.0  # that noise gives that
    trial: KnobTrial | None = None


@dataclass(frozen=True)
class InitialState:
    """What is known before the first sample. With no `belief`, that is the prior."""

    belief: Belief | None = None
    after: ShiftSample | None = None  # the frame that `belief` is for, if it is of this measurement
    reference: Optics | None = None  # the knobs that the state's aberrations are for; the first sample's if None


class InstrumentModel:
    """The model of the microscope and the stage."""

    def __init__(self, config: Config, setup: Setup) -> None:
        self.config, self.states = config, States(config, setup)
        self.forward = Forward(self.states)
        self.dynamics = Dynamics(self.states, config.process_noise or ProcessNoise())
        self.vibration: Reals = np.array(config.noise.matrix())


class BatchModel:
    """Frames count from 0. The regression's data are the shifts and then the contrast, less the prior's prediction.

    `contrast_at` are the frames of `contrast`. `trajectory` is the state at each frame, as far as it is known.
    """

    def __init__(
        self,
        instrument: InstrumentModel,
        start: InitialState,
        samples: Sequence[ShiftSample],
        trajectory: Reals,
        contrast: ContrastMeasurement | None = None,
        contrast_at: Sequence[int] = (),
    ) -> None:
        self.instrument, self.start, self.samples, self.contrast = instrument, start, samples, contrast
        self.states = states = instrument.states
        trajectory = states.bounded(trajectory)
        before = start.after or samples[0]
        settings = settings_of((each.optics for each in (before, *samples)), start.reference or samples[0].optics)
        self.settings, self.moves = settings[1:], np.diff(settings, axis=0)
        steps_s = np.nan_to_num(np.diff([each.time_s for each in (before, *samples)]))  # NaN before the first time
        self.steps_s, self._times_s = steps_s, steps_s.cumsum()
        self.measured: Indices = np.flatnonzero([each.shift is not None for each in samples])
        self.contrast_at: Indices = np.array(contrast_at, int)
        self.shift_count = 2 * len(self.measured)

        onward = states.transition(steps_s[0])
        self.prior = {name: Inputs.at(0, onward @ root) for name, root in _prior_roots(states, start.belief).items()}
        self.walks = instrument.dynamics.inputs(np.abs(steps_s), self.moves)
        changes = np.zeros_like(trajectory)
        changes[0] = onward @ (start.belief.mean if start.belief else states.mean)
        self.prior_trajectory = self.accumulated(changes)

        away, at = (trajectory - self.prior_trajectory)[..., None], self.measured
        self.shifts = instrument.forward.apparent(trajectory[at], self.settings[at])[:2]
        shifts = np.array([samples[k].shift for k in at.tolist()])
        self.data: Reals = (shifts - self.shifts.value + (self.shifts.jacobian @ away[at])[..., 0]).ravel()
        if contrast:
            at, self._rows = self.contrast_at, contrast.rows.reshape(len(contrast.rows), -1)
            self.seen = instrument.forward.in_contrast(trajectory[at], self.settings[at])[ABERRATIONS]
            linear = contrast.at - self.seen.value + (self.seen.jacobian @ away[at])[..., 0]
            self.data = np.concatenate([self.data, contrast.residual + self._rows @ linear.ravel()])

    def regression(self, unknowns: Mapping[str, Inputs], fixed: Mapping[str, Inputs]) -> Regression:
        """With these heavy-tailed unknowns beside the prior's, and others whose size is `fixed`."""
        columns = self._prior_effects | by_source({**unknowns, **fixed}, self.effect)
        learned = [name for name in (*self.prior, *unknowns, *self._kernels) if name not in ("prior", "tracking")]
        return Regression(self.data, columns, self._kernels, {name: TAILS.get(name, HEAVY) for name in learned})

    def trials(self) -> dict[str, Inputs]:
        identity, trials = np.eye(self.states.size), ((k, each.trial) for k, each in enumerate(self.samples))
        return {
            f"trial {k}": Inputs.at(
                k, trial.sigma * identity[:, self.states.slots[MOVES_STATE[trial.knob]]], lasting=False
            )
            for k, trial in trials
            if trial
        }

    def offsets(self, sigmas: Reals) -> dict[str, Inputs]:
        """Contrast's own errors as unknowns. `sigmas` has an entry for each state."""
        places = {offset_of(name): self.states.slots[offset_of(name)] for name in SEEN_BY_CONTRAST}
        return {name: Inputs.at(0, np.diag(sigmas)[:, at]) for name, at in places.items() if sigmas[at].any()}

    def residual(self, trajectory: Reals) -> Reals:
        """The data, less what the straight line predicts of them for this trajectory."""
        away = (trajectory - self.prior_trajectory)[..., None]
        predicted = [(self.shifts.jacobian @ away[self.measured]).ravel()]
        if self.contrast:
            predicted.append(self._rows @ (self.seen.jacobian @ away[self.contrast_at]).ravel())
        return self.data - np.concatenate(predicted)

    def effect(self, inputs: Inputs) -> Reals:
        """On the data: (data, inputs)."""
        on_shifts = self.response(self.shifts.jacobian, self.measured, inputs)
        if not self.contrast:
            return on_shifts
        return np.vstack([on_shifts, self._rows @ self.response(self.seen.jacobian, self.contrast_at, inputs)])

    def response(self, jacobian: Reals, frames: Indices, inputs: Inputs) -> Reals:
        """Of quantities of these frames, whose derivatives by the state there are `jacobian`: (quantities, inputs)."""
        used, motion = np.flatnonzero(inputs.vectors.any(axis=1)), self.states.motion
        found = jacobian[:, :, used] @ inputs.vectors[used]
        for power in range(1, len(motion)):
            if (rates := inputs.vectors[motion[power:].ravel()]).any():
                since_s = self._times_s[frames, None] - self._times_s[inputs.frames]
                found += jacobian[:, :, motion[:-power].ravel()] @ rates * (since_s**power / factorial(power))[:, None]
        acting = (frames[:, None] == inputs.frames) | (frames[:, None] > inputs.frames) & inputs.lasting
        found *= acting[:, None]
        return np.reshape(found, (-1, len(inputs)))

    def accumulated(self, changes: Reals) -> Reals:
        """The state at each frame, if it changes by a row of `changes` just before each."""
        total, motion = changes.cumsum(axis=0), self.states.motion
        since_s = np.tril(self._times_s[:, None] - self._times_s)
        for power in range(1, len(motion)):
            total[:, motion[:-power].ravel()] += since_s**power / factorial(power) @ changes[:, motion[power:].ravel()]
        return total

    @cached_property
    def bias(self) -> Complexes:
        """Of each measured shift, in nm, as far as the frames together show more of it than chance would."""
        samples = [self.samples[k] for k in self.measured]
        # A trial is tracked with a contrast that it may not have, so its bias says nothing of the other frames'.
        seen = np.array([0j if each.trial else each.bias for each in samples])
        by_chance = sum(each.bias_variance for each in samples if not each.trial)
        by_chance *= 1 + 2 / len(samples) ** 0.5
        bias: Complexes = seen * max(0.0, 1 - by_chance / (float(np.square(np.abs(seen)).sum()) + 1e-30)) ** 0.5
        return bias

    @cached_property
    def walk_effects(self) -> dict[str, Reals]:
        return by_source(self.walks, self.effect)

    @cached_property
    def _prior_effects(self) -> dict[str, Reals]:
        return by_source(self.prior, self.effect)

    @cached_property
    def _kernels(self) -> dict[str, Reals]:
        samples, count, rest = [self.samples[k] for k in self.measured], self.shift_count, len(self.data)
        tracking, tilts = np.array([each.tracking_noise for each in samples]), self.settings[self.measured, 0]
        shared = np.median(tracking.trace(axis1=1, axis2=2))
        bias = self.bias[:, None].view(float).ravel()
        alike = np.abs(tilts[:, None] - tilts) / LIKE_CONTRAST
        of_shifts = {
            "vibration": np.kron(np.eye(len(samples)), self.instrument.vibration),
            "tracking": (np.eye(len(samples))[:, None, :, None] * tracking[:, :, None]).reshape(count, count),
            "tracking_bias": np.kron(shared / 2 * (1 + alike) * np.exp(-alike), np.eye(2)),
            "seen_bias": np.outer(bias, bias),
        }
        kernels = {name: each @ each.T for name, each in self.walk_effects.items()}
        if not self.contrast:
            return kernels | of_shifts
        # On a slope, a frame that has moved shows a part at another height, and the tilt moves that part further.
        places = np.array([each.shift for each in samples]) @ np.array([1, 1j])
        heights = ((places - places.mean()) * self.contrast.slope.conjugate()).real
        by_height = np.array([heights * tilts, self.contrast.height_sigma_nm * tilts / 2]).view(float)
        of_shifts["slope"] = by_height.T @ by_height
        scatter = (self.contrast.rows * CONTRAST_SCATTER_NM).reshape(rest - count, -1)
        of_contrast = {"contrast": np.eye(rest - count), "contrast_scatter": scatter @ scatter.T}
        kernels |= {name: np.pad(each, (0, rest - count)) for name, each in of_shifts.items()}
        return kernels | {name: np.pad(each, (count, 0)) for name, each in of_contrast.items()}


def _prior_roots(states: States, belief: Belief | None) -> dict[str, Reals]:
    """Square roots of the covariance, by source. Only a fresh prior has heavy tails."""
    if belief:
        sigma = np.where(belief.covariance.diagonal() > 0, belief.sigma, 1.0)
        values, axes = np.linalg.eigh(belief.covariance / np.outer(sigma, sigma))
        return {"prior": (sigma[:, None] * axes * np.sqrt(np.abs(values)))[:, values > 1e-15]}
    sigma, roots = states.sigma.copy(), {}
    for name, places in states.heavy_tailed.items():
        if sigma[places].any():
            roots[name], sigma[places] = np.diag(sigma)[:, places], 0.0
            if name in states.dragged:
                roots[name][states.slots[states.dragged[name]]] = -roots[name][places]
    return {"prior": np.diag(sigma)[:, sigma > 0], **roots}
