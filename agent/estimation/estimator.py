"""Frame in, estimate out: a Kalman filter over the column's states, from area to area. Live or from files."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from agent.config import Config
from agent.estimation import readings
from agent.estimation.area import KEPT, Area
from agent.estimation.carry import carried_from, imaging_from, prior_from
from agent.estimation.changes import Change, Kind
from agent.estimation.checks import contradiction, doubt_of
from agent.estimation.dynamics import ColumnModel
from agent.estimation.estimate import Doubt, Estimate, Outlook
from agent.estimation.frame_log import CONTRADICTED, NO_PEAK, OTHER_SPECIMEN, RECENT, RULED_OUT, FrameLog
from agent.estimation.intake import Intake
from agent.estimation.matching import Exposure
from agent.estimation.observation import CarriedState, Observation, Setup
from agent.estimation.states import Belief
from agent.results import Value
from protocols import Knob, Optics
from tracker.flags import Unusable

NOISE_IS_KNOWN = 12.0  # numbers of the stage's noise: its level is then known to a fifth
DAY_S = 86_400.0


@dataclass(frozen=True, eq=False)
class _Visit:
    """An area, with what it began from."""

    area: Area
    carried: CarriedState | None
    first: int  # frame
    trusted: Area | None = None  # as it last stood with no doubt


class Estimator:
    """The outcome depends on the frames alone, so a replay gives the live estimate. One thread at a time."""

    def __init__(self, config: Config, setup: Setup) -> None:
        self.model, self.log = ColumnModel(config, setup), FrameLog()
        self.initial: dict[str, Value] = {}  # the aberrations at the first good frame, as later ones have shown them
        self.changes: dict[int, Change] = {}  # that lasted, by frame
        self.areas_begun: list[int] = []  # the frames at which the specimen gave way to another
        self._intake, self._first_good = Intake(self.model), inf
        self._times_s: deque[float] = deque(maxlen=6)
        self._visit: _Visit | None = None
        self._former: _Visit | None = None  # the area before, while the frames may yet return to it
        self._stray: _Visit | None = None  # what a frame that showed no known area may have begun
        self._contradiction: Doubt | None = None  # of the present area
        self._begun_again_for: Doubt | None = None
        self.estimate = Estimate(0, Optics(), {}, doubt_of(None, self.log), 0, 0, self._outlook())

    @property
    def area(self) -> Area | None:
        return self._visit.area if self._visit else None

    def add(self, observation: Observation) -> Estimate:
        index, optics = len(self.log.entries), observation.optics
        self.log.open(observation)
        try:
            if self.estimate.doubt and self.estimate.doubt.final:
                raise Unusable(CONTRADICTED)
            self._place(self._intake.exposure(index, observation, self.area))
        except Unusable as reason:
            self.log.flag([index], str(reason))
        area, doubt, good = self.area, self._doubt(), not self.log.entries[index].flagged
        in_doubt = 0 if good and not doubt else self.estimate.frames_in_doubt + 1
        if self._visit and not in_doubt:
            self._visit = replace(self._visit, trusted=area)
        self.estimate = Estimate(index + 1, optics, {}, doubt, 0, in_doubt, self._outlook())
        if area and area.links:
            self.estimate = replace(
                self.estimate,
                aberrations=readings.aberrations(area, area.fit.latest, optics),
                frames_since_change=self._since_change(area) if good else 0,
                changed_unannounced=index in self.changes and self.changes[index].kind is not Kind.STAGE_JUMP,
                gains=readings.gains(self.model.states, area.fit.latest),
                drift_nm_s=readings.drift(self.model.states, area.fit.latest),
            )
        return self.estimate

    def leave_area(self, optics: Optics) -> CarriedState | None:
        """What is known of the column with these knobs. The frames of an area that was never trusted add nothing."""
        if not self._visit:
            return self.model.setup.carried
        return carried_from(self._visit.trusted, optics) if self._visit.trusted else self._visit.carried

    def _place(self, exposure: Exposure) -> None:
        """Adds the frame to the area that it shows. A frame that shows none may be the first of a new one."""
        step, visit, jumps = exposure.step, self._visit, self._clock_jumps(exposure.step.time_s)
        shifted = bool(visit and step.optics.image_shift != visit.area.fit.window.reference.image_shift)
        if visit and self._contradiction and not (self._former or self.model.states.calibrating):
            self._begun_again_for = self._contradiction
            self._give_up(visit, step.frame, CONTRADICTED)
            self._enter(self._begun(exposure, None))
        elif jumps or shifted or not visit:
            self._enter(self._begun(exposure, self._left(step.optics, stage_moved=shifted)))
        elif area := visit.area.added(exposure):
            self._enter(replace(visit, area=area), self._former if step.frame - visit.first < KEPT else None)
        elif self._former and (area := self._former.area.added(exposure)):
            self._give_up(visit, step.frame, OTHER_SPECIMEN)
            self._enter(replace(self._former, area=area))
        elif self._stray and (area := self._stray.area.added(exposure)):
            if visit.trusted:
                self.areas_begun.append(self._stray.first)
            else:
                self._give_up(visit, step.frame, OTHER_SPECIMEN)
            self._enter(replace(self._stray, area=area), visit if visit.trusted else self._former)
        else:
            self._stray = None if step.trial else self._begun(exposure, self._left(step.optics, stage_moved=True))
            raise Unusable(NO_PEAK)

    def _left(self, optics: Optics, *, stage_moved: bool) -> CarriedState | None:
        carried = self.leave_area(optics)
        return replace(carried, stage_moved=stage_moved) if carried and self._visit and self._visit.trusted else carried

    def _begun(self, exposure: Exposure, carried: CarriedState | None) -> _Visit:
        prior = prior_from(self.model, carried, exposure.step.time_s)
        imaging = imaging_from(carried, exposure.step.optics.beam_tilt)
        area = Area.opened(self._intake.tools, self.model, prior, imaging, exposure)
        return _Visit(area, carried, exposure.step.frame)

    def _give_up(self, visit: _Visit, end: int, reason: str) -> None:
        self.log.flag((k for k in range(visit.first, end) if not self.log.entries[k].flagged), reason)
        self.changes = {k: each for k, each in self.changes.items() if k < visit.first}
        self.areas_begun = [k for k in self.areas_begun if k < visit.first]
        self._first_good = inf if visit.first <= self._first_good else self._first_good

    def _enter(self, visit: _Visit, former: _Visit | None = None) -> None:
        """Makes this the present area, and brings the log up to date with its smoother."""
        self._visit, self._former, self._stray = visit, former, None
        area, fit, first = visit.area, visit.area.fit, visit.area.fit.window.steps[0]
        spoiled = {each.frame for each in fit.changes if not each.kind.value.lasting}
        for (frame, k), ctf_nm in zip(fit.window.place.items(), readings.ctf_nm(area), strict=True):
            x, y = fit.passing[k, :2].tolist()
            self.log.flag([frame], RULED_OUT if frame in spoiled else None)
            self.log.note(frame, residual_x_nm=x, residual_y_nm=y, ctf_nm=ctf_nm)
        for frame, (shift, sigma_nm, peak) in readings.shifts(area, self.log).items():
            self.log.note(frame, shift_x_nm=shift.real, shift_y_nm=shift.imag, sigma_nm=sigma_nm, peak=peak)
        settled = first.frame + (not fit.window.prior.opens_area)
        self.changes = {k: each for k, each in self.changes.items() if k < settled}
        self.changes |= {each.frame: each for each in fit.changes if each.kind.value.lasting}
        if area.links and first.frame <= self._first_good:
            self._first_good, self.initial = first.frame, readings.aberrations(area, fit.belief(0), first.optics)

    def _doubt(self) -> Doubt | None:
        """Frames that contradict the tilts may be an accident once. They are given up, and the rest must prove more."""
        recent = (each for frame, each in self.changes.items() if frame > len(self.log.entries) - RECENT)
        surprises = sum(each.kind is not Kind.STAGE_JUMP and not each.after_a_move for each in recent)
        self._contradiction = contradiction(self.area, surprises) if self.area else None
        if self._contradiction and self._begun_again_for:
            return replace(self._contradiction, final=True)
        return self._contradiction or doubt_of(self.area, self.log, self._begun_again_for)

    def _outlook(self) -> Outlook:
        model, area, steps_s = self.model, self.area, np.diff(self._times_s)
        period_s = float(np.median(steps_s)) if len(steps_s) and steps_s.min() else model.config.pattern.frame_period_s
        imaging = area.imaging if area else imaging_from(model.setup.carried, 0j)
        frames = period_s, self._intake.field_nm, self.log.tilt_ceiling(), imaging, *readings.frame_sigmas(area, model)
        if not area:
            prior = prior_from(model, model.setup.carried, -inf)
            root = np.hstack(list(prior.roots.values()))
            return Outlook(model, Belief(prior.mean, root @ root.T), Optics(), None, {}, *frames, False)
        fit, window = area.fit, area.fit.window
        # A noise that a whole window of frames has not shown is too small to matter.
        known = fit.noise_seen >= NOISE_IS_KNOWN or not window.prior.opens_area
        taken = [each.optics for each in window.steps]
        return Outlook(model, fit.latest, window.reference, taken[-1], fit.posterior.levels, *frames, known, taken)

    def _clock_jumps(self, time_s: float) -> bool:
        """Whether the time since the last frame is unknown. The drift then says nothing of this frame's place."""
        times_s = self._times_s
        usual_s = np.diff(times_s).max() if len(times_s) > 1 else DAY_S
        if jumps := bool(times_s) and not 0 <= time_s - times_s[-1] <= min(DAY_S, 100 * usual_s + 600):
            times_s.clear()
        times_s.append(time_s)
        return jumps

    def _since_change(self, area: Area) -> int:
        steps, count = area.fit.window.steps, 0
        for step in reversed(steps):
            if any(step.optics[knob] != steps[-1].optics[knob] for knob in Knob):
                break
            count += not self.log.entries[step.frame].flagged
            if (change := self.changes.get(step.frame)) and change.kind is not Kind.STAGE_JUMP:
                break
        return count
