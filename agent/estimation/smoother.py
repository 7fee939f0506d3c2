"""The fixed-lag smoother: the state at each of an area's latest frames, from the factors that link those frames."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import factorial

import numpy as np

from agent.estimation.changes import CHANGING, Change, likeliest
from agent.estimation.dynamics import HEAVY, STAGE, Inputs
from agent.estimation.regression import Levels, Posterior, Regression, Tail, learn
from agent.estimation.states import Belief
from agent.estimation.window import Factor, Prior, Step, Window
from protocols.arrays import Reals
from tracker.contrast.phase import TERMS

MOST_CHANGES = 6  # in one window
IGNORED = "ignored contrast"  # a source so wide that the contrast says nothing of the state
UNUSUAL = 2.0  # a level that has risen this far may stand for another
NOISES = (*STAGE, "lens", "focus", "creep", "knobs", "knob_jump", "contrast")


@dataclass(frozen=True, eq=False)
class Fit:
    """One step of Gauss and Newton from the trajectory `about`. Its results are computed when they are first read."""

    window: Window
    about: Reals  # (frames, states)
    factors: Sequence[Factor] = ()
    specimen: Mapping[str, Inputs] = field(default_factory=dict)  # the sources of noise that the frames have shown
    changes: tuple[Change, ...] = ()
    levels: Levels = field(default_factory=dict)
    learning: bool = False  # whether the levels are learned, from these onwards

    @cached_property
    def posterior(self) -> Posterior:
        sources, prior = self._sources, self.window.prior
        ends = np.cumsum([len(each) for each in sources.values()]).tolist()
        places = {name: slice(end - len(each), end) for (name, each), end in zip(sources.items(), ends, strict=True)}
        learned = (name for name in sources if name in (*prior.tails, *self.window.model.states.heavy_tailed))
        values = np.concatenate([[], *(each.equations.values for each in self.factors)])
        start, response = self._terms[0].ravel(), self._terms[1].reshape(self._rows.shape[1], -1)
        tails = {name: prior.tails.get(name, HEAVY) for name in learned}
        found = Posterior(Regression(values - self._rows @ start, self._rows @ response, places, tails), self.levels)
        return learn(found) if self.learning else found

    @cached_property
    def terms(self) -> Reals:
        """(frames, terms)."""
        return self._terms[0] + self._terms[1] @ self.posterior.mean

    def terms_of(self, frames: Sequence[int]) -> Reals:
        return self.terms[[self.window.place[each] for each in frames]]

    def term_errors(self, frames: Sequence[int]) -> Reals:
        """(frames, terms, independent causes). Errors that only serve to ignore the contrast are not expected."""
        response = self._terms[1][[self.window.place[each] for each in frames]]
        response[..., self.posterior.regression.sources.get(IGNORED, slice(0))] = 0
        return response @ self.posterior.root

    @cached_property
    def passing(self) -> Reals:
        """The part of each frame's state that is gone by the next one: (frames, states)."""
        return self._by_frame(~self._inputs.lasting)

    @cached_property
    def trajectory(self) -> Reals:
        """The state at each frame, without that part."""
        return self._expected + self.window.accumulated(self._by_frame(self._inputs.lasting))

    def errors(self, k: int) -> Reals:
        """Of that state at place k: (states, independent causes)."""
        inputs, window = self._inputs, self.window
        vectors, motion = inputs.vectors * (inputs.lasting & (inputs.frames <= k)), window.model.states.motion
        moved = vectors.copy()
        for power in range(1, len(motion)):
            moved[motion[:-power]] += (
                vectors[motion[power:]] * window.since_s[k, inputs.frames] ** power / factorial(power)
            )
        return moved @ self.posterior.root

    def belief(self, k: int) -> Belief:
        root = self.errors(k)
        return Belief(self.trajectory[k], root @ root.T)

    @cached_property
    def latest(self) -> Belief:
        return self.belief(len(self.window.steps) - 1)

    def trial(self, frame: int) -> tuple[complex, float]:
        """By how much the knob that was tried in this frame missed, and one sigma of that."""
        at, trial = (
            self.posterior.regression.sources[f"trial {frame}"],
            self.window.steps[self.window.place[frame]].trial,
        )
        assert trial
        sigma = float(np.linalg.norm(self.posterior.root[at], axis=1).max())
        return trial.sigma * complex(*self.posterior.mean[at]), trial.sigma * sigma

    @property
    def noise_seen(self) -> float:
        return self.window.prior.noise_seen + sum(self.posterior.determined.get(name, 0.0) for name in STAGE)

    def next(self, **changed: object) -> Fit:
        """Another step, from where this one ends."""
        start = {"about": self.trajectory + self.passing, "levels": self.posterior.levels, "learning": False}
        return replace(self, **start | changed)  # type: ignore[arg-type]

    def extended(self, step: Step) -> Fit:
        """With a further frame, of which nothing has been measured yet."""
        window = self.window
        onward = window.model.transition(step.time_s - window.steps[-1].time_s) @ self.trajectory[-1]
        about = np.vstack([self.trajectory + self.passing, onward])
        return self.next(window=replace(window, steps=(*window.steps, step)), about=about)

    def with_changes(self) -> Fit:
        """With the levels learned, and with each change that is likelier than the noise that it would stand for."""
        window, states = self.window, self.window.model.states
        best = self.next(changes=(), learning=True)._from_wide_priors()
        by_state = best._jacobian[:, :, states.index(CHANGING)]
        effects = np.einsum("rkt,ktc->rkc", best._rows.reshape(-1, *by_state.shape[:2]), by_state, optimize=True)
        moved = {frame: bool(window.moves[k, 1:].any()) for frame, k in window.place.items()}
        moved[window.steps[0].frame] = window.prior.opens_area
        while len(best.changes) < MOST_CHANGES and len(effects):
            # A noise that has risen to explain a change would hide it, so it is looked for at the usual levels.
            levels, tails = best.posterior.levels, best.posterior.regression.tails
            usual = {name: min(levels[name], tails[name].centre) for name in NOISES if name in levels}
            risen = any(levels[name] > level + 1 for name, level in usual.items())
            before = replace(best, levels={**levels, **usual}, learning=False) if risen else best
            if not (found := likeliest(before.posterior, effects, moved, best.changes)):
                break
            other = replace(best, changes=(*best.changes, found[0]), levels=before.posterior.levels)
            if other.posterior.log_posterior + found[1] < best.posterior.log_posterior:
                break
            best = other
        return best

    def _from_wide_priors(self) -> Fit:
        """One level that has risen keeps another from rising that would explain more. So all get a start from above."""
        levels, tails = self.posterior.levels, self.posterior.regression.tails
        if all(level < tails[name].centre + UNUSUAL for name, level in levels.items()):
            return self
        wide = {name: 3 * tail.spread for name, tail in tails.items() if name not in NOISES}
        other = replace(self, levels=wide)
        other = replace(other, levels=other.posterior.levels)
        return max(self, other, key=lambda each: each.posterior.log_posterior)

    def from_place(self, k: int) -> Fit:
        """Without the frames before place k. What they said is in the prior, and their factors are dropped."""
        window, first = self.window, self.window.steps[k].frame
        past = self.next(factors=[each for each in self.factors if each.frames[-1] <= first])
        belief, seen, tails = past.belief(k), past.posterior.determined, dict(window.prior.tails)
        for name in tails.keys() & seen.keys():  # a level stays free to follow a stage that changes
            spread = max(0.7, (tails[name].spread ** -2 + seen[name] / 2) ** -0.5)
            tails[name] = Tail(spread, tails[name].lowest, self.posterior.levels[name])
        prior = Prior(belief.mean, Prior.roots_of(belief.covariance), tails, False, past.noise_seen)
        later = tuple(
            each for each in self.changes if each.frame > first or (each.frame == first and not each.kind.value.lasting)
        )
        window = replace(window, prior=prior, steps=window.steps[k:])
        return Fit(window, past.about[k:], changes=later, levels=self.posterior.levels)

    @cached_property
    def _sources(self) -> dict[str, Inputs]:
        window = self.window
        changes = {str(each): each.inputs(window.model.states, window.place[each.frame]) for each in self.changes}
        return {name: each for name, each in {**window.inputs, **self.specimen, **changes}.items() if len(each)}

    @cached_property
    def _inputs(self) -> Inputs:
        return Inputs.joined(list(self._sources.values()))

    @cached_property
    def _expected(self) -> Reals:
        """The trajectory before any frame is seen."""
        changes = np.zeros_like(self.about)
        changes[0] = self.window.prior.mean
        return self.window.accumulated(changes)

    @property
    def _jacobian(self) -> Reals:
        return self._terms[2]

    @cached_property
    def _terms(self) -> tuple[Reals, Reals, Reals]:
        """Along the straight line: the terms of that trajectory, and their derivatives by the inputs and the state."""
        window = self.window
        about = window.model.states.bounded(self.about)
        found = window.model.forward.terms(about, window.settings)
        start = found.value + (found.jacobian @ (self._expected - about)[..., None])[..., 0]
        return start, window.response(found.jacobian, self._inputs), found.jacobian

    @cached_property
    def _rows(self) -> Reals:
        """Of all factors, by all frames' terms."""
        ends = np.cumsum([0, *(len(each.equations.values) for each in self.factors)])
        rows = np.zeros((ends[-1], len(self.window.steps), TERMS))
        for factor, start, end in zip(self.factors, ends, ends[1:], strict=False):
            rows[start:end, [self.window.place[each] for each in factor.frames]] = factor.equations.rows
        return rows.reshape(len(rows), len(self.window.steps) * TERMS)

    def _by_frame(self, chosen: np.ndarray) -> Reals:
        inputs = self._inputs
        weights = (np.arange(len(self.about))[:, None] == inputs.frames) * (self.posterior.mean * chosen)
        summed: Reals = weights @ inputs.vectors.T
        return summed
