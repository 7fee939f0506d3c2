"""The `zemlin` method as the loop sees it: one tableau for each setting of the knobs, solved without the others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace as changed
from math import hypot

import numpy as np
from msgspec.structs import replace

from agent.control.corrector import SIGNIFICANT
from agent.control.planner import NO_STEP, FocusStep
from agent.control.session import Session
from agent.estimation.observation import Observation
from agent.estimation.snapshot import Cause, Doubt, Gain, Snapshot
from agent.events import Estimated, Event, Flagged, Tracked
from agent.results import USUAL_NAMES, FrameResult, Result, Value, pair
from agent.zemlin import SIGN_ASSUMED, TILTS_DOUBTED, Solution, Tableau
from protocols import BadInput, Knob, NoEstimate, Optics
from protocols.aberrations import effective, wavelength_nm
from tracker.rings.spectrum import diffractogram

RADIUS = 0.010  # rad; at Cs 2.7 mm this gives coma to 30 nm, and the terms above order 4 do not show yet
# A tilt adds a defocus of 2·Cs·t², which can bring a whole circle of tilts to focus, where there are no rings.
# The second circle is for that case. No defocus spoils both.
TILTS = np.append(0, np.outer([1, 0.6 * np.exp(1j * np.pi / 6)], np.exp(2j * np.pi * np.arange(6) / 6)))
FRAMES = 7  # of a tableau that needs one circle
LEAST_AGREEING = 5  # diffractograms; fewer can fit a wrong set of aberrations
CROSSTALK = 0.1  # the share of a defocus or stigmator move that may show in the other

NO_CS = "the microscope declares no Cs, which the Zemlin method needs; leave out --method zemlin"
SIGN_UNKNOWN = (
    "the rings do not tell underfocus from overfocus, as is usual on a corrected column, so a correction could go "
    "the wrong way; leave out --method zemlin, or pass --measure-only"
)


class TableauMeasurement:
    frames_to_check, largest_defocus_nm = FRAMES, 0.0  # a tableau makes no focus step

    def __init__(self, session: Session) -> None:
        self._session, self._setup = session, session.setup
        self._radius = min(RADIUS, session.column.max_tilt, 1e-3 * session.config.pattern.max_tilt_mrad)
        self._frames: list[FrameResult] = []
        self._tableau: Tableau | None = None
        self._first, self._planned = 0, FRAMES  # the present tableau's first frame, and how many it is to have
        self._seen = Snapshot(0, Optics(), {}, None, reviewed=True, frames_since_change=0)
        self._solved: list[Snapshot] = []
        self._warnings: list[str] = []

    def next_tilt(self, pending: Sequence[complex]) -> complex | None:
        position = len(self._frames) - self._first + len(pending)
        return complex(self._radius * TILTS[position]) if position < self._planned else None

    def add(self, observation: Observation) -> list[Event]:
        index = len(self._frames)
        self._frames.append(FrameResult(index, observation.time_s, *pair(1e3 * observation.optics.probe_tilt)))
        self._seen = Snapshot(index + 1, observation.optics, {}, None, reviewed=True, frames_since_change=0)
        try:
            problem = self._fit(observation)
        except (BadInput, NoEstimate) as error:
            problem = None
            self._doubt(str(error))
        flags = self._flag(index, problem)
        return [Tracked(frame=self._frames[index]), *flags]

    def refit_if_due(self, *, review: bool) -> list[Event]:
        count, last = len(self._frames), len(self._frames) >= self._session.most_frames
        if not self._tableau or (count < self._first + self._planned and not last):
            return []
        try:
            solution = self._solve(self._tableau)
        except NoEstimate as error:
            if self._planned == len(TILTS) or last:
                self._doubt(str(error))
            self._planned = len(TILTS)
            return []
        flags = [flag for k, panel in enumerate(solution.panels, self._first) for flag in self._flag(k, panel.problem)]
        self._tableau, self._first, self._planned = None, count, 0
        if solution.sign_is_known or self._session.job.measure_only:
            found, gains = solution.aberrations, self._gains(solution.aberrations)
            self._seen = changed(
                self._seen,
                aberrations=found,
                frames_since_change=FRAMES,
                gains=gains,
                repeatable=solution.repeatable,
                final=True,
            )
            self._solved.append(self._seen)
            self._warnings = [] if solution.sign_is_known else [SIGN_ASSUMED]
        else:
            self._doubt(SIGN_UNKNOWN)
        return [*flags, Estimated(index=count - 1, aberrations=solution.aberrations)]

    def snapshot(self) -> Snapshot:
        return self._seen

    def sigmas_after(self, frames: int, step: FocusStep = NO_STEP) -> Mapping[str, float]:
        return {name: value.sigma for name, value in self._seen.aberrations.items()}

    def remedy(self, names: Sequence[str]) -> str:
        return "it is corrected as far as Thon rings can measure; widen the tolerances, or leave out --method zemlin"

    def result(self) -> Result:
        found, doubt = dict(self._seen.aberrations), self._seen.doubt
        return Result(
            "measured" if found else "no_estimate",
            "from the Thon rings" if found else f"no reliable estimate: {doubt.message if doubt else 'too few frames'}",
            method="zemlin",
            aberrations=found,
            initial_aberrations=dict(self._solved[0].aberrations) if self._solved else {},
            frames=self._frames,
            voltage_kv=self._setup.voltage_kv,
            pixel_size_nm=self._setup.pixel_size_nm,
            warnings=self._warnings,
        )

    def _fit(self, observation: Observation) -> str | None:
        """The reason to flag this frame, if any."""
        setup, spectrum = self._setup, None
        if setup.cs_nm is None:
            raise NoEstimate(NO_CS)
        if not self._tableau:
            self._tableau, self._planned = Tableau(setup.cs_nm, self._session.config.prior), FRAMES
        if observation.pixels is not None and not observation.problem:
            spectrum = diffractogram([observation.pixels], setup.pixel_size_nm, wavelength_nm(setup.voltage_kv))
        panel = self._tableau.add(spectrum, observation.optics.probe_tilt)
        return observation.problem or panel.problem

    def _solve(self, tableau: Tableau) -> Solution:
        solution = tableau.solve()
        agreeing = sum(not panel.problem for panel in solution.panels)
        if agreeing < LEAST_AGREEING:
            raise NoEstimate(
                f"only {agreeing} of {len(solution.panels)} frames have Thon rings that agree, and a tableau needs "
                f"{LEAST_AGREEING}; use an amorphous area, more dose or more frames"
            )
        if not solution.tilts_are_plausible:
            raise NoEstimate(TILTS_DOUBTED)
        if not USUAL_NAMES.keys() <= solution.aberrations.keys():
            raise NoEstimate(f"tilts of {1e3 * self._radius:.2g} mrad do not determine coma; allow larger ones")
        return solution

    def _gains(self, found: Mapping[str, Value]) -> dict[Knob, Gain]:
        """Of the knobs whose last move has surely not had its nominal effect."""
        if not self._solved:
            return {}
        before, gains = self._solved[-1], {}
        moves = {knob: self._seen.optics[knob] - before.optics[knob] for knob in Knob}
        was = {"c40": complex(self._setup.cs_nm or 0.0)} | {
            name: each.value for name, each in before.aberrations.items()
        }
        tilted, coma = effective(was, moves[Knob.BEAM_TILT]), Knob.COMA if moves[Knob.COMA] else Knob.BEAM_TILT
        for name, knob in (("c20", Knob.DEFOCUS), ("c22", Knob.STIGMATOR), ("c31", coma)):
            by_tilt = tilted[name] - was[name]
            if intended := by_tilt if knob is Knob.BEAM_TILT else moves[knob]:
                others = CROSSTALK * (abs(moves[Knob.DEFOCUS]) + abs(moves[Knob.STIGMATOR]) - abs(intended)) + abs(
                    by_tilt
                )
                sigma = (
                    hypot(before.aberrations[name].sigma, found[name].sigma) + (name != "c31") * others / SIGNIFICANT
                )
                missed = found[name].value - tilted[name] - intended * (knob is not Knob.BEAM_TILT)
                if abs(missed) > SIGNIFICANT * sigma:
                    gains[knob] = Gain(along_last=1 + missed / intended, sigma=sigma / abs(intended))
        return gains

    def _doubt(self, message: str) -> None:
        self._tableau, self._planned = None, 0
        self._seen = changed(self._seen, doubt=Doubt(Cause.UNDETERMINED, message, final=True))

    def _flag(self, index: int, reason: str | None) -> list[Event]:
        if not reason or self._frames[index].flagged:
            return []
        self._frames[index] = replace(self._frames[index], flagged=True, reason=reason)
        return [Flagged(index=index, reason=reason)]
