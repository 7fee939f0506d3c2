"""The covariance that further frames would leave: a Kalman filter that runs ahead without measurements."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import exp

import numpy as np

from agent.estimation.dynamics import level_of
from agent.estimation.estimate import Outlook
from agent.estimation.forward import settings_of
from agent.estimation.readings import values_of
from agent.estimation.states import Belief
from agent.results import Value
from protocols import Optics
from protocols.arrays import Complexes, Reals

SEEN = 7  # of a frame's terms: its shift, defocus, astigmatism and coma


@dataclass(frozen=True, eq=False)
class Forecast:
    """Frames are only compared with each other, so what the earlier ones show of each term joins the state."""

    outlook: Outlook
    covariance: Reals
    settings: Complexes  # of the last frame
    noise_nm2: Reals  # of each term
    process_noise: dict[tuple[complex, ...], Reals] = field(default_factory=dict)  # as computed, by time and move

    @staticmethod
    def of(outlook: Outlook, optics: Optics) -> Forecast:
        """Before the first frame, that one is taken to have these `optics`."""
        model, belief = outlook.model, outlook.belief
        outlook = outlook if outlook.optics else replace(outlook, reference=optics)
        (settings,) = settings_of([outlook.optics or optics], outlook.reference)
        shaking = np.square(model.vibration).sum(axis=1) * exp(level_of("vibration", outlook.levels))
        noise = np.minimum(np.square(outlook.sigmas_nm), 1e16) + np.pad(shaking, (0, SEEN - 2))
        compared = np.array([True] * 2 + [not outlook.rings] * 3 + [True] * 2)
        rows = model.forward.terms(belief.mean[None], settings[None]).jacobian[0, :SEEN] * compared[:, None]
        joined = np.vstack([np.eye(model.states.size), rows])
        covariance = joined @ belief.covariance @ joined.T + np.diag(
            np.pad(noise * compared / 2, (model.states.size, 0))
        )
        return Forecast(outlook, covariance, settings, noise)

    def after(self, frames: Sequence[Optics], repeats: int = 1) -> Forecast:
        """With these further frames, each of which stands for `repeats` of them."""
        return [self, *self.along(frames, repeats)][-1]

    def along(self, frames: Sequence[Optics], repeats: int = 1) -> Iterator[Forecast]:
        """Likewise after each of them."""
        ahead, settings = self, settings_of(frames, self.outlook.reference)
        for setting, rows in zip(settings, self.rows(frames) if frames else (), strict=True):
            yield (ahead := ahead.later(setting, self.outlook.period_s).given(rows, repeats))

    def later(self, settings: Complexes, dt: float) -> Forecast:
        model, covariance, move = self.outlook.model, self.covariance.copy(), settings - self.settings
        own, matrix = slice(model.states.size), model.transition(dt)
        covariance[own] = matrix @ covariance[own]
        covariance[:, own] = covariance[:, own] @ matrix.T
        if (key := (dt, *move[1:])) not in self.process_noise:
            self.process_noise[key] = model.process_noise(dt, move, self.outlook.levels)
        covariance[own, own] += self.process_noise[key]
        return replace(self, covariance=covariance, settings=settings)

    def given(self, rows: Reals, weight: float = 1.0) -> Forecast:
        rows = rows.reshape(-1, rows.shape[-1])
        shared = rows @ self.covariance
        covariance = self.covariance - shared.T @ np.linalg.solve(shared @ rows.T + np.eye(len(rows)) / weight, shared)
        return replace(self, covariance=(covariance + covariance.T) / 2)

    def rows(self, frames: Sequence[Optics]) -> Reals:
        """What each frame would measure, in units of its noise: (frames, terms, states)."""
        outlook = self.outlook
        found = outlook.model.forward.terms(
            outlook.belief.mean[None].repeat(len(frames), 0), settings_of(frames, outlook.reference)
        )
        rows: Reals = np.dstack([found.jacobian[:, :SEEN], np.tile(-np.eye(SEEN), (len(frames), 1, 1))])
        return rows / np.sqrt(self.noise_nm2)[:, None]

    def targets(self, optics: Optics, aims: Mapping[str, float]) -> Reals:
        """The states that `aims` names, each in units of its aim, with the aberrations for these knobs."""
        model = self.outlook.model
        matrix = model.forward.standing_matrix(self.outlook.belief.mean, settings_of([optics], self.outlook.reference))[
            1
        ]
        rows = np.vstack([matrix[model.states.slots[name]] / aim for name, aim in aims.items()])
        return np.pad(rows, ((0, 0), (0, SEEN)))

    def aberrations(self, optics: Optics) -> dict[str, Value]:
        """Once the knobs have moved on to `optics`."""
        model, settings = self.outlook.model, settings_of([optics], self.outlook.reference)
        covariance = self.later(settings[0], 0.0).covariance[:-SEEN, :-SEEN]
        return values_of(model.states, model.forward.standing(Belief(self.outlook.belief.mean, covariance), settings))
