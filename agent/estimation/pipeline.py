"""Frame in, estimate out: the tracker, the contrast and the filter, each feeding the others. Live or from files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import nan

import numpy as np

from agent.config import Config
from agent.estimation.carry import start_from
from agent.estimation.disagreement import is_contradicted
from agent.estimation.dynamics import TRIM
from agent.estimation.faults import Kind
from agent.estimation.fit import Fit
from agent.estimation.history import History
from agent.estimation.ledger import Entry, Ledger
from agent.estimation.observation import Observation, Setup
from agent.estimation.series import Instrument, Sample
from agent.results import FrameResult
from protocols import Knob, Optics
from protocols.aberrations import components, wavelength_nm
from protocols.arrays import Pixels, Reals
from tracker.contrast.measurement import ContrastMeasurement
from tracker.contrast.window import ContrastWindow, FrameOptics
from tracker.match import Expectation, Match, Mismatch
from tracker.schedule import KEPT, MOST_FINAL_PASSES, WINDOW, have_settled, refit_is_due
from tracker.tracker import Tracker
from tracker.transfer import Lens

SEARCH_SIGMAS = 3.5
TRACKED_ORDER = 4  # higher orders reach the image through the effective aberrations of these
STALE_RAD = 0.25  # of phase, between the estimate and the one that the template was built with
PATIENCE = 0.15  # of the window: the fewest frames between two refits for staleness
RECONSIDER_EVERY = 2.0  # the transfer model is tested each time the frames have grown by this factor
FIRST_RECONSIDERED = 10
DISPUTED_WITHIN = 5  # frames
CHANGES_CONTRAST = (Kind.DISTURBANCE, Kind.KNOB_GAIN)
REPEATED = "it repeats the previous frame"
_TRACKED = slice(len(components(TRACKED_ORDER)))


class Pipeline:
    """Call `add` for each frame, and `tidy` once its estimate is out. One thread at a time.

    The outcome depends on the frames alone, and on the frames after which `review` is called.
    """

    def __init__(self, config: Config, setup: Setup) -> None:
        self.config, self.setup = config, setup
        self.instrument = instrument = Instrument(config, setup)
        levels = setup.carried.levels if setup.carried else {}
        self.history = History(instrument, start_from(instrument.states, setup.carried), levels)
        self.ledger = Ledger(setup.pixel_size_nm)
        wavelength = wavelength_nm(setup.voltage_kv)
        self.tracker = Tracker(Lens(TRACKED_ORDER, wavelength, setup.pixel_size_nm))
        lens = Lens(instrument.states.order, wavelength, setup.pixel_size_nm)
        self.contrast = ContrastWindow(lens) if setup.method == "combined" else None
        self.contrast_ruled_out = False  # at the latest refit
        self.fitted_from = 0  # the first frame that the latest refit looked at
        self.initial_fit: Fit | None = None  # the latest one that began with the first frame
        self._refitted, self._passes, self._settled, self._reconsider_at = 0, 0, True, FIRST_RECONSIDERED
        self._templates_state = self.history.belief.mean
        self._fingerprint = b""
        self._pixels: Pixels | None = None

    @property
    def is_reviewed(self) -> bool:
        """Whether the estimate rests on a fit of all the frames, and not only on the filter's steps since one."""
        return self._refitted == len(self.history) and (self._settled or self._passes >= MOST_FINAL_PASSES)

    def add(self, observation: Observation) -> FrameResult:
        history, index, last = self.history, len(self.history), self.history.last
        # A lost frame has no time of its own.
        time_s = observation.time_s if observation.pixels is not None else last.time_s if last else nan
        forecast, self._pixels = (
            history.forecast(Sample(time_s, observation.optics, trial=observation.trial)),
            observation.pixels,
        )
        if observation.problem or observation.pixels is None:
            found: Match | Mismatch = Mismatch(observation.problem or "it has no pixels")
        elif self._repeats(observation.pixels):
            found = Mismatch(REPEATED)
        else:
            seen, covariance = forecast.apparent, forecast.belief.covariance
            (expected,) = self._expect(seen.value, seen.jacobian, covariance, [observation.optics.probe_tilt])
            found = self.tracker.measure(index, observation.pixels, expected)
        if (sample := self._with_shift(forecast.sample, found)).shift is None:
            history.skip(forecast)
        else:
            history.offer(forecast, sample.shift, sample.tracking_noise)
        entry = Entry(observation.time_s, observation.optics, found, not observation.problem, index in history.flagged)
        self.ledger.entries.append(entry)
        return self.ledger.result(index)

    def tidy(self) -> None:
        """What is off the frame's path: it enters the template and the contrast's window, and a refit may be due."""
        history, entry, pixels = self.history, self.ledger.entries[-1], self._pixels
        if not (entry.reason or history.samples[-1].trial):
            self.tracker.keep(len(history) - 1)
        if self.contrast and pixels is not None and not (isinstance(entry.found, Mismatch) and entry.found.empty):
            self.contrast.add(len(history) - 1, pixels, _setting(entry.optics))
        due = self.tracker.restarted or refit_is_due(len(history), self._refitted) or self._is_stale()
        if not due and self._disputed():
            self._refilter()
            due = any(each.frame >= self._refitted and each.kind in CHANGES_CONTRAST for each in history.faults)
        if due:
            self._refit()

    def review(self) -> None:
        """Refit until the shifts settle."""
        while len(self.history) and not self.is_reviewed:
            self._refit()

    def _refit(self) -> None:
        """Measure the stored frames again with all that is now known, and fit them again."""
        history, count = self.history, len(self.history)
        if len(history.samples) > WINDOW:
            history.forget(count - KEPT)
            self.tracker.forget(history.first)
        self._passes = 1 + self._passes * (count == self._refitted)
        before = self._accepted()
        if self.tracker.restarted:  # the filter still rests on the frames that were given up
            self._remeasure(self._refilter())
        fit = self._refilter() if self._passes == 1 else history.fit
        if self._passes == 1 or not (history.contrast or self.contrast_ruled_out):
            fit = self._measure_contrast(fit)
        self._remeasure(fit)
        if (fit := self._refilter()) and is_contradicted(fit):
            self.contrast_ruled_out = True
            history.drop_contrast()
            self.tracker.doubt_model()  # it was tested with the aberrations that this contrast gave
            self._reconsider_at = 0
            self._remeasure(self._refilter())
            self._refilter()
        self._templates_state, self._refitted = history.belief.mean, count
        self._settled = have_settled(before, self._accepted())

    def _accepted(self) -> list[Match | Mismatch | None]:
        """Over the window, with None for a flagged frame."""
        return [None if entry.reason else entry.found for entry in self.ledger.entries[self.history.first :]]

    def _refilter(self) -> Fit | None:
        history = self.history
        fit, self.fitted_from = history.refit(), history.first
        residuals = fit.series.residual(fit.trajectory)[: fit.series.shift_count].reshape(-1, 2) if fit else np.empty(0)
        by_frame: dict[int, Reals] = dict(zip(fit.series.measured.tolist() if fit else [], residuals, strict=True))
        for k, entry in enumerate(self.ledger.entries[history.first :]):
            entry.outlier, entry.residual = history.first + k in history.flagged, by_frame.get(k)
        if fit and history.first == 0:
            self.initial_fit = fit
        return fit

    def _remeasure(self, fit: Fit | None) -> None:
        if not fit:
            return
        history, entries = self.history, self.ledger.entries
        window, seen = (
            range(history.first, len(history)),
            self.instrument.forward.apparent(fit.trajectory, fit.series.settings),
        )
        rows = seen.jacobian.copy()
        rows[:, :, self.instrument.states.motion] = 0  # the smoother knows each position as well as its shift
        tilts = [entries[index].tilt for index in window]
        expected = dict(zip(window, self._expect(seen.value, rows, history.belief.covariance, tilts), strict=True))
        trusted = {
            index for index in window if not (entries[index].outlier or history.samples[index - history.first].trial)
        }
        if reconsider := len(history) >= self._reconsider_at:
            self._reconsider_at = int(RECONSIDER_EVERY * len(history)) + 1
        for index, found in self.tracker.refit(expected, trusted, reconsider=reconsider).items():
            if index in window:
                entries[index].found = found
                history.remeasured(index, self._with_shift(history.samples[index - history.first], found))

    def _measure_contrast(self, fit: Fit | None) -> Fit | None:
        history, forward = self.history, self.instrument.forward
        if not (self.contrast and fit):
            return fit
        latest, self.contrast_ruled_out = fit, False

        def estimate(indices: Sequence[int], measurement: ContrastMeasurement | None) -> FrameOptics:
            nonlocal latest
            latest = (history.take_contrast(measurement, final=False) if measurement else None) or latest
            at = np.array(indices) - history.first
            state, settings = latest.trajectory[at], latest.series.settings[at]
            seen, tilts = forward.in_contrast(state, settings), forward.tilts(state, settings).value
            covariance, _ = latest.uncertainty(seen.jacobian[:, 2:5], at)
            return FrameOptics(seen.value, tilts @ np.array([1, 1j]), covariance.reshape(len(at), 3, len(at), 3))

        wrong = {each.frame for each in history.faults if each.kind is Kind.OUTLIER}
        found = enumerate((entry.found for entry in self.ledger.entries[history.first :]), history.first)
        shifts = {index: each.shift for index, each in found if isinstance(each, Match) and index not in wrong}
        self.contrast.forget(history.first)
        return history.take_contrast(self.contrast.fit(shifts, estimate) if self.tracker.modelled else None, final=True)

    def _expect(self, values: Reals, jacobian: Reals, covariance: Reals, tilts: Sequence[complex]) -> list[Expectation]:
        """For frames with these apparent aberrations."""
        pixel_nm, rows, cs = self.setup.pixel_size_nm, jacobian[:, :2], self.instrument.states.slots["c40"].start
        spread = rows @ covariance @ rows.mT + self.history.noise
        radii = SEARCH_SIGMAS * np.sqrt(np.abs(np.linalg.eigvalsh(spread)[:, -1])) / pixel_nm
        cs_sigma = float(abs(covariance[cs, cs])) ** 0.5
        return [
            Expectation(complex(*value[:2]) / pixel_nm, radius, value[_TRACKED], 3 * abs(tilt) * cs_sigma)
            for value, radius, tilt in zip(values, radii.tolist(), tilts, strict=True)
        ]

    def _with_shift(self, sample: Sample, found: Match | Mismatch) -> Sample:
        if isinstance(found, Mismatch):
            return replace(sample, shift=None)
        nm, precision = self.setup.pixel_size_nm, found.precision
        return replace(
            sample,
            shift=nm * np.array([found.shift.real, found.shift.imag]),
            tracking_noise=nm**2 * precision.covariance,
            bias=nm * precision.bias,
            bias_variance=nm**2 * precision.bias_variance,
        )

    def _disputed(self) -> bool:
        """Whether the latest frame is ruled out, and not as the only one. The filter itself may then be wrong."""
        entries = self.ledger.entries
        return entries[-1].outlier and any(entry.outlier for entry in entries[-DISPUTED_WITHIN:-1])

    def _is_stale(self) -> bool:
        history = self.history
        if len(history) - self._refitted < max(1.0, PATIENCE * min(len(history), WINDOW)):
            return False
        states, settings = (history.belief.mean, self._templates_state), history.settings([history.samples[-1].optics])
        now, then = (self.instrument.forward.apparent(each[None], settings).value[0, _TRACKED] for each in states)
        return self.tracker.phase_error(now - then) > STALE_RAD

    def _repeats(self, pixels: Pixels) -> bool:
        """Two exposures never share their noise. Only a blank frame equals another, and that has its own flag."""
        sample = pixels[:: len(pixels) // 16 + 1]
        previous, self._fingerprint = self._fingerprint, sample.tobytes()
        return previous == self._fingerprint and bool(sample.min() < sample.max())


def _setting(optics: Optics) -> tuple[complex, ...]:
    """Equal for frames whose knobs differ by little more than a trim."""
    return tuple(complex(np.round(optics[knob] / (8 * TRIM[knob]))) for knob in Knob)
