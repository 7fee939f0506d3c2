"""The online filter, with a window of recent frames that it can think about again."""

from __future__ import annotations

from dataclasses import dataclass, replace

from agent.estimation.dynamics import Break, Dynamics
from agent.estimation.fit import PRIOR_FREEDOM, Account, Fit, Sample, Start, step_to
from agent.estimation.kalman import Belief, Step, innovation, predict, update
from agent.estimation.review import review
from protocols.arrays import Reals

FALSE_ALARMS = 1e-4  # the share of good frames that the gate rules out


@dataclass(frozen=True)
class Forecast:
    """The next frame, before its shift is known."""

    sample: Sample
    step: Step
    belief: Belief


class History:
    """Frames are numbered from 0. The window begins at frame `first`."""

    def __init__(self, dynamics: Dynamics, start: Start) -> None:
        self._dynamics, self._start = dynamics, start
        self.first = 0
        self.samples: list[Sample] = []
        self.outliers: set[int] = set()
        self.breaks: dict[int, Break] = {}
        self.belief, self.noise = start.belief, start.noise
        self.freedom = 0.0  # residual numbers behind `noise`
        self._filtered: list[Belief] = []

    def __len__(self) -> int:
        return self.first + len(self.samples)

    @property
    def last(self) -> Sample | None:
        return self.samples[-1] if self.samples else self._start.after

    def forecast(self, sample: Sample) -> Forecast:
        step = step_to(
            self._dynamics, self.belief, self.last, sample, None, wary=Break.KNOB_FAULT in self.breaks.values()
        )
        return Forecast(sample, step, predict(self.belief, step.transition))

    def skip(self, forecast: Forecast) -> None:
        self._append(forecast.sample, forecast.belief)

    def offer(self, forecast: Forecast, shift: Reals, tracking_noise: Reals) -> bool:
        """Update with this shift, unless it is ruled out. Says whether it was taken."""
        belief, rows, noise = forecast.belief, forecast.step.observation, self.noise + tracking_noise
        surprise = innovation(belief, rows, shift, noise)
        # The noise is itself an estimate, so the squared distance follows an F distribution and not χ².
        freedom = self.freedom + PRIOR_FREEDOM
        taken: bool = surprise.distance2 <= freedom * (FALSE_ALARMS ** (-2 / freedom) - 1)
        if taken:
            belief, _ = update(belief, rows, shift, noise)
        else:
            self.outliers.add(len(self))
        self._append(replace(forecast.sample, shift=shift, tracking_noise=tracking_noise), belief)
        return taken

    def remeasured(self, index: int, shift: Reals | None, tracking_noise: Reals) -> None:
        """Takes effect at the next `refit`."""
        at = index - self.first
        self.samples[at] = replace(self.samples[at], shift=shift, tracking_noise=tracking_noise)
        if shift is None:
            self.outliers.discard(index)

    def refit(self, *, critical: bool) -> Fit:
        """Filter and smooth the window again, and learn the noise. `critical` also reviews outliers and breaks."""
        first = self.first
        account = Account(
            frozenset(index - first for index in self.outliers if index >= first),
            {index - first: kind for index, kind in self.breaks.items() if index >= first},
        )
        fit = Fit(self._dynamics, self._start, list(self.samples), account, self.noise, learn=critical)
        fit = review(fit) if critical else fit
        self.outliers = {first + k for k in fit.account.outliers}
        self.breaks = {index: kind for index, kind in self.breaks.items() if index < first}
        self.breaks |= {first + k: kind for k, kind in fit.account.breaks.items()}
        self._filtered = list(fit.forward.filtered)
        self.belief, self.noise, self.freedom = self._filtered[-1], fit.noise, fit.freedom
        return fit

    def forget(self, before: int) -> None:
        if (gone := before - self.first) > 0:
            self._start = Start(self._filtered[gone - 1], self._start.noise, self.samples[gone - 1])
            del self.samples[:gone], self._filtered[:gone]
            self.first = before

    def _append(self, sample: Sample, belief: Belief) -> None:
        self.samples.append(sample)
        self._filtered.append(belief)
        self.belief = belief
