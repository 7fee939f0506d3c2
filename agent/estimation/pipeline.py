"""Frame in, estimate out: the tracker and the filter, each feeding the other. Live runs and files both use it."""

from __future__ import annotations

from math import nan

import numpy as np

from agent.config import Config
from agent.estimation.carry import start_from
from agent.estimation.doubts import LEAST_FREEDOM
from agent.estimation.dynamics import Dynamics
from agent.estimation.fit import Fit, Sample
from agent.estimation.history import History
from agent.estimation.kalman import Belief
from agent.estimation.ledger import Entry, Ledger
from agent.estimation.observation import Observation, Setup
from agent.estimation.review import NOISY
from agent.estimation.systematics import misfit, shared_error
from agent.results import FrameResult
from protocols import Knob
from protocols.aberrations import tilt_matrix, wavelength_nm
from protocols.arrays import Pixels, Reals
from tracker.match import Expectation, Match, Mismatch
from tracker.schedule import KEPT, MOST_FINAL_PASSES, WINDOW, have_settled, refit_is_due
from tracker.tracker import Tracker
from tracker.transfer import Lens

SEARCH_SIGMAS = 3.5
STALE_RAD = 0.25  # of phase, between the estimate and the one that the template was built with
PATIENCE = 0.15  # of the window: the fewest frames between two refits for staleness
RECONSIDER_EVERY = 2.0  # the transfer model is tested each time the frames have grown by this factor
FIRST_RECONSIDERED = 16
WITNESSES = 5  # good frames after a correction: three numbers more than it sets free
REPEATED = "it repeats the previous frame"
_NO_NOISE = np.zeros((2, 2))


class Pipeline:
    """Call `add` for each frame, and `tidy` once its estimate is out. The outcome depends on the frames alone.

    One thread at a time.
    """

    def __init__(self, config: Config, setup: Setup) -> None:
        self.config, self.setup = config, setup
        dynamics = Dynamics(config, setup.cs_nm)
        self.model = dynamics.model
        self.history = History(dynamics, start_from(dynamics, np.array(config.noise.matrix()), setup.carried))
        self.ledger = Ledger(setup.pixel_size_nm)
        self.tracker = Tracker(Lens(self.model.order, wavelength_nm(setup.voltage_kv), setup.pixel_size_nm))
        self.fitted_from = 0  # the first frame that the latest refit looked at
        self.initial = self.history.belief  # at the first frame, given the later ones
        self.largest_tilt = 0.0
        self.misfit: Reals = np.zeros(self.model.size)
        self._refitted, self._reconsider_at = 0, FIRST_RECONSIDERED
        self._templates_state = self.history.belief.mean
        self._fingerprint = b""
        self._corrected_at, self._unchecked = 0, True

    @property
    def is_noisy(self) -> bool:
        return bool(self.history.noise.trace() > NOISY * np.trace(self.config.noise.matrix()))

    def add(self, observation: Observation) -> FrameResult:
        index, tilt = len(self.history), observation.optics.probe_tilt
        last, self.largest_tilt = self.history.last, max(self.largest_tilt, abs(tilt))
        if last and any(last.optics[knob] != observation.optics[knob] for knob in Knob):
            self._corrected_at, self._unchecked = index, True
        # A lost frame has no time of its own.
        time_s = observation.time_s if observation.pixels is not None else last.time_s if last else nan
        forecast = self.history.forecast(Sample(time_s, observation.optics))
        transition = forecast.step.transition
        self._templates_state = transition.matrix @ self._templates_state + transition.offset
        if observation.problem or observation.pixels is None:
            found: Match | Mismatch = Mismatch(observation.problem or "it has no pixels")
        elif self._repeats(observation.pixels):
            found = Mismatch(REPEATED)
        else:
            expected = self._expect(forecast.belief, forecast.step.observation, tilt)
            found = self.tracker.measure(index, observation.pixels, expected)
        entry = Entry(observation.time_s, tilt, found, exposed=not observation.problem)
        if isinstance(found, Mismatch):
            self.history.skip(forecast)
        else:
            entry.outlier = not self.history.offer(forecast, *self._in_nm(found))
        self.ledger.entries.append(entry)
        return self.ledger.result(index)

    def tidy(self) -> bool:
        """What is off the frame's path: it enters the template. Says whether a refit was due as well."""
        history = self.history
        if not self.ledger.entries[-1].reason:
            self.tracker.keep(len(history) - 1)
        witnessed = self._unchecked and self.witnesses() >= WITNESSES
        due = witnessed or self.tracker.restarted or refit_is_due(len(history), self._refitted)
        due = due or self._is_stale() or self._is_unsettled()
        if not due and self._disputed():
            before = set(history.outliers)
            self._refilter(critical=True)
            due = history.outliers != before
        if due:
            self._unchecked &= not witnessed
            self.refit()
            history.forget(len(history) - KEPT if len(history) > WINDOW else 0)
            self.tracker.forget(history.first)
        return due

    def refit(self) -> None:
        """Measure the stored frames again with all that is now known, and filter them again."""
        history = self.history
        if self.tracker.restarted:  # the filter still rests on the frames that were given up
            self._remeasure(self._refilter(critical=False))
        self._remeasure(self._refilter(critical=False))
        self._templates_state = history.belief.mean
        fit = self._refilter(critical=True)
        precisions = {k: each.precision for k in fit.inliers if isinstance(each := self._found(k), Match)}
        pixel_nm = self.setup.pixel_size_nm
        shared = shared_error(fit, precisions.values(), pixel_nm, self.largest_tilt, plain=not self.tracker.modelled)
        self.misfit = np.maximum(misfit(fit, precisions, pixel_nm), shared)  # two views of one error
        self._refitted = len(history)

    def finish(self) -> None:
        """The last passes over the frames."""
        self._reconsider_at = min(self._reconsider_at, len(self.history))
        for _ in range(MOST_FINAL_PASSES if len(self.history) else 0):
            before = self._accepted()
            self.refit()
            if have_settled(before, self._accepted()):
                break

    def witnesses(self) -> int:
        """The good frames since the last correction or break."""
        return len(self.ledger.good(max([self._corrected_at, len(self.history) - WINDOW, *self.history.breaks])))

    def _accepted(self) -> list[Match | Mismatch | None]:
        """Over the window, with None for a flagged frame."""
        return [None if entry.reason else entry.found for entry in self.ledger.entries[self.history.first :]]

    def _found(self, position: int) -> Match | Mismatch:
        return self.ledger.entries[self.history.first + position].found

    def _remeasure(self, fit: Fit) -> None:
        history, entries = self.history, self.ledger.entries
        window = range(history.first, len(history))
        expected = {
            index: self._expect(belief, step.observation, entries[index].tilt)
            for index, belief, step in zip(window, fit.smoothed, fit.steps, strict=True)
        }
        trusted = {index for index in window if not entries[index].outlier}
        if reconsider := len(history) >= self._reconsider_at:
            self._reconsider_at = int(RECONSIDER_EVERY * len(history)) + 1
        for index, found in self.tracker.refit(expected, trusted, reconsider=reconsider).items():
            if index in window:
                entries[index].found = found
                history.remeasured(index, *(self._in_nm(found) if isinstance(found, Match) else (None, _NO_NOISE)))

    def _refilter(self, *, critical: bool) -> Fit:
        history = self.history
        fit, self.fitted_from = history.refit(critical=critical), history.first
        for k, entry in enumerate(self.ledger.entries[history.first :]):
            entry.outlier, entry.residual = k in fit.account.outliers, fit.residuals.get(k)
        if history.first == 0:
            self.initial = fit.smoothed[0]
        return fit

    def _expect(self, belief: Belief, rows: Reals, tilt: complex) -> Expectation:
        model, pixel_nm = self.model, self.setup.pixel_size_nm
        (xx, xy), (_, yy) = (rows @ belief.covariance @ rows.T + self.history.noise).tolist()
        sigma = abs((xx + yy) / 2 + abs(complex((xx - yy) / 2, xy))) ** 0.5
        aberrations = tilt_matrix(model.order, tilt) @ (belief.mean * model.scale)[model.aberrations]
        cs = where.start if (where := model.slots.get("c40")) else None
        cs_variance = belief.covariance[cs, cs] * model.scale[cs] ** 2 + self.misfit[cs] if cs else 0.0
        shift, radius = complex(*rows @ belief.mean) / pixel_nm, SEARCH_SIGMAS * sigma / pixel_nm
        return Expectation(shift, radius, aberrations, 3 * abs(tilt) * abs(cs_variance) ** 0.5)

    def _in_nm(self, match: Match) -> tuple[Reals, Reals]:
        pixel_nm = self.setup.pixel_size_nm
        return pixel_nm * np.array([match.shift.real, match.shift.imag]), pixel_nm**2 * match.precision.covariance

    def _disputed(self) -> bool:
        """Whether the latest frame is ruled out, and not as the only one. The filter itself may then be wrong."""
        entries = self.ledger.entries
        return entries[-1].outlier and any(entry.outlier for entry in entries[-WITNESSES:-1])

    def _is_stale(self) -> bool:
        history, model = self.history, self.model
        if len(history) - self._refitted < max(1.0, PATIENCE * min(len(history), WINDOW)):
            return False
        moved = ((history.belief.mean - self._templates_state) * model.scale)[model.aberrations]
        return self.tracker.phase_error(tilt_matrix(model.order, self.ledger.entries[-1].tilt) @ moved) > STALE_RAD

    def _is_unsettled(self) -> bool:
        """Only a refit learns the noise. Until it has, or while it comes out large, a run waits on the next one."""
        history, since = self.history, len(self.ledger.good(self._refitted))
        if history.freedom < LEAST_FREEDOM:
            return len(history) >= self.model.size // 2 and since >= max(1.0, PATIENCE * min(len(history), WINDOW))
        return self.is_noisy and since >= 2 * PATIENCE * min(len(history), WINDOW)

    def _repeats(self, pixels: Pixels) -> bool:
        """Two exposures never share their noise. Only a blank frame equals another, and that has its own flag."""
        sample = pixels[:: len(pixels) // 16 + 1]
        previous, self._fingerprint = self._fingerprint, sample.tobytes()
        return previous == self._fingerprint and bool(sample.min() < sample.max())
