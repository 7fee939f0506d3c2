"""The frames at one image shift. Each position has a filter of its own, so a spoiled one leaves no trace."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import msgspec
import numpy as np

from agent.calibration.off_axis import CORRECTS, EFFECTS, Added, OffAxis, measured_alone
from agent.config import Config
from agent.control.planner import Planner
from agent.estimation.changes import Kind
from agent.estimation.estimator import Estimator
from agent.estimation.forward import settings_of
from agent.estimation.frame_log import commonest_reason
from agent.estimation.observation import CarriedState, Observation, Setup
from agent.estimation.readings import values_of
from agent.estimation.states import Belief
from agent.events import Estimated, Event, Flagged, Tracked
from agent.results import FrameResult, Value
from protocols import Knob, Optics

AIM, CHECK_AIM = 0.27, 0.4  # of a tolerance: one sigma of what is then known at a position, and of its own frames
USUAL_FRAMES, MOST_FRAMES = 6, 12  # good ones, after which another position tells more, and all
EMPTY_FRAMES = 3  # of which no two match
CONSISTENT = 4.5  # sigmas


class Position:
    """`optics` has the shift from the first position, and `moves` are the knobs' from theirs there.

    Its frames count from `first`. Use it in the numerics' thread.
    """

    def __init__(self, config: Config, setup: Setup, optics: Optics, moves: Mapping[Knob, complex], first: int) -> None:
        self._estimator, self._tolerance = Estimator(config, setup), config.tolerance.by_name()
        self.optics, self._moves, self._first = optics, moves, first

    @property
    def frames(self) -> list[FrameResult]:
        entries = self._estimator.log.entries
        return [msgspec.structs.replace(each, index=self._first + each.index, ctf_nm=msgspec.UNSET) for each in entries]

    @property
    def off_axis(self) -> OffAxis:
        return OffAxis(self._estimator.model.states, self._estimator.estimate.outlook.belief)

    def next_tilt(self, max_tilt: float) -> complex | None:
        """None if there are enough frames, or if more would be of no use."""
        estimate, frames = self._estimator.estimate, self._estimator.log.entries
        matched = sum(not each.flagged and each.peak > 0 for each in frames)
        if len(frames) >= (MOST_FRAMES if matched else EMPTY_FRAMES):
            return None
        if not (estimate.doubt or estimate.frames_in_doubt) and (matched >= USUAL_FRAMES or self._is_precise()):
            return None
        aims = {name: self._tolerance[name] for name in CORRECTS.values()}
        if radius := abs(self.optics.image_shift):
            per_unit = self.off_axis.nm_per_unit
            aims = {name: aims[CORRECTS[knob]] / abs(per_unit(knob) * radius) for knob, name in EFFECTS.items()}
        # An untilted frame says least of coma. It comes first only while the coma is too open to match tilted ones.
        count = len(frames) or int(any(self._moves.values()))
        return Planner(estimate.outlook, self.optics, max_tilt, aims, count).next_tilt()

    def add(self, observation: Observation) -> list[Event]:
        optics = replace(observation.optics, image_shift=self.optics.image_shift)
        self._estimator.add(replace(observation, optics=optics))
        frame = self.frames[-1]
        if frame.reason:
            return [Tracked(frame=frame), Flagged(index=frame.index, reason=frame.reason)]
        return [Tracked(frame=frame), *([Estimated(frame.index, self._here())] if frame.peak else [])]

    def problem(self) -> str | None:
        """Why this position is of no use, if it is not."""
        estimator = self._estimator
        if not (estimator.area and estimator.area.links):
            return commonest_reason(estimator.log.entries) or "it has too few frames"
        if estimator.estimate.doubt:
            return estimator.estimate.doubt.message
        changes = (each for each in estimator.changes.values() if each.frame and each.kind is not Kind.STAGE_JUMP)
        if estimator.areas_begun or any(changes):
            return "the specimen or the aberrations changed from frame to frame"
        return None

    def is_vague(self) -> bool:
        """Such a measurement is too often at a wrong optimum, which would spoil the later ones."""
        found = self.measured() if self.optics.image_shift else {}
        return any(each.sigma > self._tolerance[name] for name, each in found.items())

    def _is_precise(self) -> bool:
        if not self.optics.image_shift:  # what the astigmatism's sigma shares with other positions cancels
            return self._estimator.estimate.aberrations["c31"].sigma < AIM * self._tolerance["c31"]
        known, own = self.off_axis.added(self.optics.image_shift, self._moves), self.measured()
        return all(max(known[name].sigma / AIM, own[name].sigma / CHECK_AIM) < self._tolerance[name] for name in own)

    def _here(self) -> dict[str, Value]:
        """The aberrations at this shift."""
        outlook = self._estimator.estimate.outlook
        found = outlook.model.forward.effective(
            outlook.belief.mean[None], settings_of([self.optics], outlook.reference)
        )
        (mean,), (rows,) = found.value, found.jacobian
        return values_of(outlook.model.states, Belief(mean, rows @ outlook.belief.covariance @ rows.T))

    def expected(self) -> dict[str, Added]:
        """By the earlier positions."""
        assert self._estimator.area
        prior = self._estimator.area.fit.window.prior
        root = np.hstack(list(prior.roots.values()))
        belief = Belief(prior.mean, root @ root.T)
        return replace(self.off_axis, belief=belief).added(self.optics.image_shift, self._moves)

    def measured(self) -> dict[str, Added]:
        """By this position's frames."""
        before, after = self.expected(), self.off_axis.added(self.optics.image_shift, self._moves)
        return {name: measured_alone(before[name], after[name]) for name in after}

    def contradicts(self) -> bool:
        """Whether the frames show what the earlier positions rule out. The filter may call that a change."""
        if not (self._estimator.model.setup.carried and self.optics.image_shift):
            return False
        expected = self.expected()
        return any(each.kind is Kind.DISTURBANCE for each in self._estimator.changes.values()) or any(
            abs(each.value - expected[name].value) > CONSISTENT * abs(complex(each.sigma, expected[name].sigma))
            for name, each in self.measured().items()
        )

    def carried(self, optics: Optics) -> CarriedState:
        """For the next position, whose knobs these are."""
        found = self._estimator.leave_area(optics)
        assert found
        return replace(found, stage_moved=True, by_image_shift=True)
