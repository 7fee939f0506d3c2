"""An area's latest frames, what is known before them, and how a change at one frame reaches the later ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import factorial

import numpy as np

from agent.estimation.dynamics import MOVES_STATE, TAILS, ColumnModel, Inputs
from agent.estimation.forward import settings_of
from agent.estimation.observation import KnobTrial
from agent.estimation.regression import Tail
from protocols import Optics
from protocols.arrays import Complexes, Reals
from tracker.contrast.comparison import Equations


@dataclass(frozen=True)
class Step:
    """One frame of an area."""

    frame: int  # as the run counts it
    time_s: float
    optics: Optics
    trial: KnobTrial | None = None


@dataclass(frozen=True, eq=False)
class Factor:
    """What has been measured of these frames' terms. Shifts and contrast are alike in this."""

    frames: tuple[int, ...]
    equations: Equations
    by_contrast: bool = False

    @staticmethod
    def from_frame(factors: Sequence[Factor], first: int) -> Factor:
        """What these factors on the same frames say, if nothing is known of the frames before `first`."""
        rows = np.concatenate([each.equations.rows for each in factors])
        values = np.concatenate([each.equations.values for each in factors])
        gone, scaled = np.array(factors[0].frames) < first, rows / (np.abs(rows).max(axis=(0, 1)) + 1e-300)
        left, sizes, _ = np.linalg.svd(scaled[:, gone].reshape(len(rows), -1))
        free = left[:, np.count_nonzero(sizes > 1e-6) :].T
        return Factor(factors[0].frames[gone.sum() :], Equations(np.tensordot(free, rows[:, ~gone], 1), free @ values))


@dataclass(frozen=True, eq=False)
class Prior:
    """Of the state at a window's first frame. The covariance is Σ root·rootᵀ over the sources."""

    mean: Reals
    roots: Mapping[str, Reals]
    tails: Mapping[str, Tail] = field(default_factory=lambda: TAILS)
    opens_area: bool = True
    noise_seen: float = 0.0  # how many numbers earlier frames have given of the stage's noise

    @staticmethod
    def roots_of(covariance: Reals) -> dict[str, Reals]:
        sigma = np.sqrt(covariance.diagonal().clip(0))
        scale = np.where(sigma > 0, sigma, 1.0)
        values, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        return {"prior": (sigma[:, None] * axes * np.sqrt(np.abs(values)))[:, values > 1e-15]}


@dataclass(frozen=True, eq=False)
class Window:
    model: ColumnModel
    prior: Prior
    reference: Optics  # the knobs that the state's aberrations are for
    steps: tuple[Step, ...]

    @cached_property
    def place(self) -> dict[int, int]:
        return {step.frame: k for k, step in enumerate(self.steps)}

    @cached_property
    def settings(self) -> Complexes:
        return settings_of((step.optics for step in self.steps), self.reference)

    @cached_property
    def since_s(self) -> Reals:
        """(frame, earlier frame)."""
        times_s = np.array([step.time_s for step in self.steps])
        since: Reals = np.tril(times_s[:, None] - times_s)
        return since

    @cached_property
    def moves(self) -> Complexes:
        return np.diff(self.settings, axis=0, prepend=self.settings[:1])

    @cached_property
    def inputs(self) -> dict[str, Inputs]:
        found = {name: Inputs.at(0, root) for name, root in self.prior.roots.items()}
        found |= self.model.inputs(np.append(0.0, self.since_s.diagonal(-1)), self.moves)
        for k, step in enumerate(self.steps):
            if step.trial:
                sigmas = step.trial.sigma * (np.arange(k + 1) == k)
                found[f"trial {step.frame}"] = self.model.each(MOVES_STATE[step.trial.knob], sigmas, lasting=False)
        return found

    def response(self, jacobian: Reals, inputs: Inputs) -> Reals:
        """Of quantities of each frame, whose derivatives by the state there are `jacobian`: (frames, n, inputs)."""
        motion, frames = self.model.states.motion, np.arange(len(self.steps))[:, None]
        found = (jacobian.reshape(-1, jacobian.shape[2]) @ inputs.vectors).reshape(*jacobian.shape[:2], -1)
        for power in range(1, len(motion)):
            rates = inputs.vectors[motion[power:].ravel()]
            moving = np.flatnonzero(rates.any(axis=0))
            growth = self.since_s[:, None, inputs.frames[moving]] ** power / factorial(power)
            found[..., moving] += jacobian[:, :, motion[:-power].ravel()] @ rates[:, moving] * growth
        found *= ((frames == inputs.frames) | (frames > inputs.frames) & inputs.lasting)[:, None]
        return found

    def accumulated(self, changes: Reals) -> Reals:
        """The state at each frame, if it changes by a row of `changes` at each."""
        total, motion = changes.cumsum(axis=0), self.model.states.motion
        for power in range(1, len(motion)):
            total[:, motion[:-power].ravel()] += (
                self.since_s**power / factorial(power) @ changes[:, motion[power:].ravel()]
            )
        return total
