"""The `combined` and `shift` methods as the loop sees them: the pipeline, with planned tilts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from agent.control.planner import NO_STEP, FocusStep
from agent.control.policy import VERIFYING_FRAMES
from agent.control.session import Session
from agent.control.tilts import Tilts
from agent.estimation import conclusion
from agent.estimation.observation import CarriedState, Observation
from agent.estimation.pipeline import Pipeline
from agent.estimation.snapshot import Snapshot
from agent.estimation.states import PIXEL
from agent.estimation.validity import LEAST_FRAMES
from agent.estimation.warm_start import warm_start
from agent.events import Estimated, Event, Flagged, Tracked
from agent.results import Result
from protocols.aberrations import wavelength_nm
from tracker.contrast.tiles import largest_defocus_nm

EACH_REVIEWED = 24  # frames
GROWN = 1.12  # after those, the frames are fitted afresh when they have grown by this factor
MAINLY = 0.5  # of a variance


class FilterMeasurement:
    frames_to_check = VERIFYING_FRAMES

    def __init__(self, session: Session) -> None:
        self.pipeline, self._correcting = Pipeline(session.config, session.setup), not session.job.measure_only
        self._tilts = Tilts(self.pipeline, session.column)
        self._flagged: set[int] = set()
        self._reviewed = 0

    @property
    def largest_defocus_nm(self) -> float:
        setup = self.pipeline.setup
        return largest_defocus_nm(self.pipeline.tracker.field_px, setup.pixel_size_nm, wavelength_nm(setup.voltage_kv))

    def next_tilt(self, pending: Sequence[complex]) -> complex | None:
        return None if pending and self._review_is_due(len(pending)) else self._tilts.next(pending)

    def add(self, observation: Observation) -> list[Event]:
        frame = self.pipeline.add(observation)
        events: list[Event] = [Tracked(frame=frame), *self._new_flags(frame.index)]
        return events if frame.flagged else [*events, self._estimated()]

    def refit_if_due(self, *, review: bool) -> list[Event]:
        pipeline, before = self.pipeline, self.pipeline.kalman.fit
        if not review:
            self._tilts.learn()
            pipeline.refit_if_due()
        if review or self._review_is_due(0):
            pipeline.review()
            self._reviewed = len(pipeline.kalman)
        if pipeline.kalman.fit is before:
            return []
        return [
            *self._new_flags(pipeline.fitted_from),
            *([] if pipeline.frame_log.entries[-1].reason else [self._estimated()]),
        ]

    def snapshot(self) -> Snapshot:
        return conclusion.snapshot(self.pipeline)

    def sigmas_after(self, frames: int, step: FocusStep = NO_STEP) -> Mapping[str, float]:
        wider = self.pipeline.revisions.factors
        return {name: sigma * wider.get(name, 1) for name, sigma in self._tilts.sigmas_after(frames, step).items()}

    def remedy(self, names: Sequence[str]) -> str:
        if any(1 - self.pipeline.revisions.factors.get(name, 1) ** -2 > MAINLY for name in names):
            return "the estimate keeps moving by more than the noise explains; move to a thinner, more even area"
        if any(self._pixel_share(name) > MAINLY for name in names):
            return (
                "the frames do not show the pixel size well enough; if you know it, "
                "set prior.pixel_size_percent and prior.anisotropy_percent"
            )
        shares = conclusion.contrast_share(self.pipeline)
        if all(shares.get(name, 0.0) > MAINLY for name in names):
            return "the frames' contrast limits it; use more dose, larger tilts, or a thinner and more amorphous area"
        return "the scatter of the image's shifts limits it; use larger tilts, quicker frames or a steadier stage"

    def result(self) -> Result:
        result = conclusion.conclude(self.pipeline)
        if ceiling := self._tilts.held_back:
            result.warnings.append(
                f"frames at large tilts were flagged, so the tilts were held to {1e3 * ceiling:.1f} mrad; "
                "check the pivot points and the objective aperture"
            )
        return result

    def learned(self) -> CarriedState:
        return warm_start(self.pipeline.kalman, 0.0, self.pipeline.config.tolerance.by_name())

    def _pixel_share(self, name: str) -> float:
        """Of an aberration's variance: what would go if the pixel's size and shape were known."""
        kalman, states = self.pipeline.kalman, self.pipeline.instrument.states
        covariance, pixel = kalman.belief.covariance, states.index(PIXEL)
        rows = kalman.standing(kalman.belief.mean, kalman.samples[-1].optics).jacobian[0, states.slots[name]]
        shared = rows @ covariance[:, pixel]
        explained = shared @ np.linalg.pinv(covariance[np.ix_(pixel, pixel)], hermitian=True) @ shared.T
        return float(explained.trace() / (rows @ covariance @ rows.T).trace())

    def _review_is_due(self, ahead: int) -> bool:
        """Only a review adds contrast and learns the noise. While a frame costs most, each one gets its own."""
        frames = len(self.pipeline.kalman) + ahead
        enough = self._correcting and frames >= (VERIFYING_FRAMES if self.pipeline.setup.carried else LEAST_FRAMES)
        early = frames - self.pipeline.frame_log.begun_at <= EACH_REVIEWED
        return enough and (early or frames >= GROWN * self._reviewed)

    def _estimated(self) -> Estimated:
        pipeline, kalman = self.pipeline, self.pipeline.kalman
        found, shares = conclusion.aberrations(pipeline), conclusion.contrast_share(pipeline)
        (ctf,) = conclusion.ctf_nm(pipeline, kalman.belief.mean[None], kalman.settings([kalman.samples[-1].optics]))
        return Estimated(index=len(kalman) - 1, aberrations=found, contrast_share=shares, ctf_nm=ctf)

    def _new_flags(self, since: int) -> list[Event]:
        reasons = enumerate((entry.reason for entry in self.pipeline.frame_log.entries[since:]), since)
        flags = [
            Flagged(index=index, reason=reason) for index, reason in reasons if reason and index not in self._flagged
        ]
        self._flagged.update(flag.index for flag in flags)
        return [*flags]
