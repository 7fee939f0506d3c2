"""Frame in, estimate out: the tracker, the contrast and the filter, each feeding the others. Live or from files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import nan

import numpy as np

from agent.config import Config
from agent.estimation.batch import InstrumentModel, ShiftSample
from agent.estimation.disagreement import is_contradicted
from agent.estimation.dynamics import TRIM
from agent.estimation.faults import CHANGES_CONTRAST, FaultKind
from agent.estimation.fit import WindowFit
from agent.estimation.frame_log import FrameLog, FrameRecord
from agent.estimation.observation import Observation, Setup
from agent.estimation.revisions import Revisions
from agent.estimation.warm_start import initial_state
from agent.estimation.windowed_filter import WindowedFilter
from agent.results import FrameResult
from protocols import Knob, Optics
from protocols.aberrations import components, wavelength_nm
from protocols.arrays import Pixels, Reals
from tracker.contrast.measurement import ContrastMeasurement
from tracker.contrast.window import ContrastWindow, FrameOptics
from tracker.match import Expectation, Match, Mismatch
from tracker.repeats import REPEATED, RepeatCheck
from tracker.schedule import KEPT, MOST_FINAL_PASSES, WINDOW, have_settled, refit_is_due
from tracker.tracker import Tracker
from tracker.transfer import PhaseModel

SEARCH_SIGMAS = 3.5
TRACKED_ORDER = 4  # higher orders reach the image through the effective aberrations of these
STALE_RAD = 0.25  # of phase, between the estimate and the one that the template was built with
PATIENCE = 0.15  # of the window: the fewest frames between two refits for staleness
RECONSIDER_EVERY = 2.0  # the transfer model is tested each time the frames have grown by this factor
FIRST_RECONSIDERED = 10
DISPUTED_WITHIN = 5  # frames
LEAVING_NM = 30.0
NEAR_FOCUS = "it was taken too near focus, where the specimen has little contrast"
_TRACKED = slice(len(components(TRACKED_ORDER)))


class Pipeline:
    """Call `add` for each frame, and `refit_if_due` once its estimate is out. One thread at a time.

    The outcome depends on the frames alone, and on the frames after which `review` is called.
    """

    def __init__(self, config: Config, setup: Setup) -> None:
        self.config, self.setup = config, setup
        self.instrument = instrument = InstrumentModel(config, setup)
        levels = setup.carried.levels if setup.carried else {}
        self.kalman = WindowedFilter(instrument, initial_state(instrument.states, setup.carried), levels)
        self.frame_log = FrameLog(setup.pixel_size_nm)
        wavelength = wavelength_nm(setup.voltage_kv)
        self._model = PhaseModel(instrument.states.order, wavelength, setup.pixel_size_nm)
        self.tracker = Tracker(replace(self._model, order=TRACKED_ORDER))
        self.contrast = ContrastWindow(self._model) if setup.method == "combined" else None
        self.revisions = Revisions()
        self.contrast_ruled_out = False  # at the latest refit
        self.fitted_from = 0  # the first frame that the latest refit looked at
        self.initial_fit: WindowFit | None = None  # the latest one that began with the first frame
        self._refitted, self._passes, self._settled, self._reconsider_at = 0, 0, True, FIRST_RECONSIDERED
        self._templates_state = self.kalman.belief.mean
        self._repeat_check = RepeatCheck()
        self._pixels: Pixels | None = None

    @property
    def is_reviewed(self) -> bool:
        """Whether the estimate rests on a fit of all the frames, and not only on the filter's steps since one."""
        return self._refitted == len(self.kalman) and (self._settled or self._passes >= MOST_FINAL_PASSES)

    def add(self, observation: Observation) -> FrameResult:
        kalman, index, last = self.kalman, len(self.kalman), self.kalman.last
        if self._leaves_focus(observation.optics):
            self._begin_again()
        # A lost frame has no time of its own.
        time_s = observation.time_s if observation.pixels is not None else last.time_s if last else nan
        forecast, self._pixels = (
            kalman.forecast(ShiftSample(time_s, observation.optics, trial=observation.trial)),
            observation.pixels,
        )
        if observation.problem or observation.pixels is None:
            found: Match | Mismatch = Mismatch(observation.problem or "it has no pixels")
        elif self._repeat_check.repeats(observation.pixels):
            found = Mismatch(REPEATED)
        else:
            seen, covariance = forecast.apparent, forecast.belief.covariance
            (expected,) = self._expect(seen.value, seen.jacobian, covariance, [observation.optics.probe_tilt])
            found = self.tracker.measure(index, observation.pixels, expected)
        if (sample := self._with_shift(forecast.sample, found)).shift is None:
            kalman.skip(forecast)
        else:
            kalman.offer(forecast, sample.shift, sample.tracking_noise)
        entry = FrameRecord(
            observation.time_s, observation.optics, found, not observation.problem, index in kalman.flagged
        )
        self.frame_log.entries.append(entry)
        return self.frame_log.result(index)

    def refit_if_due(self) -> None:
        """What is off the frame's path: it enters the template and the contrast's window, and a refit may be due."""
        kalman, entry, pixels = self.kalman, self.frame_log.entries[-1], self._pixels
        if not (entry.reason or kalman.samples[-1].trial):
            self.tracker.keep(len(kalman) - 1)
        if self.contrast and pixels is not None and not (isinstance(entry.found, Mismatch) and entry.found.empty):
            self.contrast.add(len(kalman) - 1, pixels, _setting(entry.optics))
        due = self.tracker.restarted or refit_is_due(len(kalman), self._refitted) or self._is_stale()
        if not due and self._disputed():
            self._refilter()
            due = any(each.frame >= self._refitted and each.kind in CHANGES_CONTRAST for each in kalman.faults)
        if due:
            self._refit()

    def review(self) -> None:
        """Refit until the shifts settle."""
        while len(self.kalman) and not self.is_reviewed:
            self._refit()

    def _leaves_focus(self, optics: Optics) -> bool:
        """Whether the frames so far were near focus and gave no usable contrast, and this one is well away from it."""
        kalman = self.kalman
        if not (self.contrast and kalman.fit and kalman.last) or kalman.contrast or self.frame_log.begun_at:
            return False
        defocus_nm = kalman.standing(kalman.belief.mean, kalman.last.optics).value[0, 2]
        return bool(abs(optics.defocus - kalman.last.optics.defocus) > max(LEAVING_NM, 2 * abs(defocus_nm)))

    def _begin_again(self) -> None:
        """Without phase contrast a frame's shift follows the coma, and such frames would mislead the later ones."""
        kalman = self.kalman
        self.frame_log.flag_all(NEAR_FOCUS)
        self.frame_log.begun_at = len(kalman)
        for index, sample in enumerate(kalman.samples, kalman.first):
            kalman.remeasured(index, replace(sample, shift=None))
        kalman.drop_contrast()
        self.tracker, self.contrast = (
            Tracker(replace(self._model, order=TRACKED_ORDER)),
            ContrastWindow(self._model),
        )
        self._refitted, self._reconsider_at = 0, len(kalman) + FIRST_RECONSIDERED

    def _refit(self) -> None:
        """Measure the stored frames again with all that is now known, and fit them again."""
        kalman, count = self.kalman, len(self.kalman)
        if len(kalman.samples) > WINDOW:
            kalman.forget(count - KEPT)
            self.tracker.forget(kalman.first)
        self._passes = 1 + self._passes * (count == self._refitted)
        before = self._accepted()
        if self.tracker.restarted:  # the filter still rests on the frames that were given up
            self._remeasure(self._refilter())
        fit = self._refilter() if self._passes == 1 else kalman.fit
        if self._passes == 1 or not (kalman.contrast or self.contrast_ruled_out):
            fit = self._measure_contrast(fit)
        self._remeasure(fit)
        if (fit := self._refilter()) and is_contradicted(fit):
            self.contrast_ruled_out = True
            kalman.drop_contrast()
            self.tracker.doubt_model()  # it was tested with the aberrations that this contrast gave
            self._reconsider_at = 0
            self._remeasure(self._refilter())
            self._refilter()
        self._templates_state, self._refitted = kalman.belief.mean, count
        self._settled = have_settled(before, self._accepted())
        if self.is_reviewed:
            self.revisions.note(kalman, self.frame_log.begun_at)

    def _accepted(self) -> list[Match | Mismatch | None]:
        """Over the window, with None for a flagged frame."""
        return [None if entry.reason else entry.found for entry in self.frame_log.entries[self.kalman.first :]]

    def _refilter(self) -> WindowFit | None:
        kalman = self.kalman
        fit, self.fitted_from = kalman.refit(), kalman.first
        residuals = fit.batch.residual(fit.trajectory)[: fit.batch.shift_count].reshape(-1, 2) if fit else np.empty(0)
        by_frame: dict[int, Reals] = dict(zip(fit.batch.measured.tolist() if fit else [], residuals, strict=True))
        for k, entry in enumerate(self.frame_log.entries[kalman.first :]):
            entry.outlier, entry.residual = kalman.first + k in kalman.flagged, by_frame.get(k)
        if fit and kalman.first == 0:
            self.initial_fit = fit
        return fit

    def _remeasure(self, fit: WindowFit | None) -> None:
        if not fit:
            return
        kalman, entries = self.kalman, self.frame_log.entries
        window, seen = (
            range(kalman.first, len(kalman)),
            self.instrument.forward.apparent(fit.trajectory, fit.batch.settings),
        )
        rows = seen.jacobian.copy()
        rows[:, :, self.instrument.states.motion] = 0  # the smoother knows each position as well as its shift
        tilts = [entries[index].tilt for index in window]
        expected = dict(zip(window, self._expect(seen.value, rows, kalman.belief.covariance, tilts), strict=True))
        trusted = {
            index for index in window if not (entries[index].outlier or kalman.samples[index - kalman.first].trial)
        }
        if reconsider := len(kalman) >= self._reconsider_at:
            self._reconsider_at = int(RECONSIDER_EVERY * len(kalman)) + 1
        for index, found in self.tracker.refit(expected, trusted, reconsider=reconsider).items():
            if index in window:
                entries[index].found = found
                kalman.remeasured(index, self._with_shift(kalman.samples[index - kalman.first], found))

    def _measure_contrast(self, fit: WindowFit | None) -> WindowFit | None:
        kalman, forward = self.kalman, self.instrument.forward
        if not (self.contrast and fit):
            return fit
        latest, self.contrast_ruled_out = fit, False

        def estimate(indices: Sequence[int], measurement: ContrastMeasurement | None) -> FrameOptics:
            nonlocal latest
            latest = (kalman.take_contrast(measurement, final=False) if measurement else None) or latest
            at = np.array(indices) - kalman.first
            state, settings = latest.trajectory[at], latest.batch.settings[at]
            seen, tilts = forward.in_contrast(state, settings), forward.tilts(state, settings).value
            covariance, _ = latest.uncertainty(seen.jacobian[:, 2:5], at)
            return FrameOptics(seen.value, tilts @ np.array([1, 1j]), covariance.reshape(len(at), 3, len(at), 3))

        wrong = {each.frame for each in kalman.faults if each.kind is FaultKind.OUTLIER}
        found = enumerate((entry.found for entry in self.frame_log.entries[kalman.first :]), kalman.first)
        shifts = {index: each.shift for index, each in found if isinstance(each, Match) and index not in wrong}
        self.contrast.forget(kalman.first)
        return kalman.take_contrast(self.contrast.fit(shifts, estimate) if self.tracker.modelled else None, final=True)

    def _expect(self, values: Reals, jacobian: Reals, covariance: Reals, tilts: Sequence[complex]) -> list[Expectation]:
        """For frames with these apparent aberrations."""
        pixel_nm, rows, cs = self.setup.pixel_size_nm, jacobian[:, :2], self.instrument.states.slots["c40"].start
        spread = rows @ covariance @ rows.mT + self.kalman.noise
        radii = SEARCH_SIGMAS * np.sqrt(np.abs(np.linalg.eigvalsh(spread)[:, -1])) / pixel_nm
        cs_sigma = float(abs(covariance[cs, cs])) ** 0.5
        return [
            Expectation(complex(*value[:2]) / pixel_nm, radius, value[_TRACKED], 3 * abs(tilt) * cs_sigma)
            for value, radius, tilt in zip(values, radii.tolist(), tilts, strict=True)
        ]

    def _with_shift(self, sample: ShiftSample, found: Match | Mismatch) -> ShiftSample:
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
        entries = self.frame_log.entries
        return entries[-1].outlier and any(entry.outlier for entry in entries[-DISPUTED_WITHIN:-1])

    def _is_stale(self) -> bool:
        kalman = self.kalman
        if len(kalman) - self._refitted < max(1.0, PATIENCE * min(len(kalman), WINDOW)):
            return False
        states, settings = (kalman.belief.mean, self._templates_state), kalman.settings([kalman.samples[-1].optics])
        now, then = (self.instrument.forward.apparent(each[None], settings).value[0, _TRACKED] for each in states)
        return self.tracker.phase_error(now - then) > STALE_RAD


def _setting(optics: Optics) -> tuple[complex, ...]:
    """Equal for frames whose knobs differ by little more than a trim."""
    return tuple(complex(np.round(optics[knob] / (8 * TRIM[knob]))) for knob in Knob)
