"""What a report says about a run, gathered from its recording."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from agent.estimation.dynamics import beyond_trims
from agent.events import Estimated, Notice, Tracked, corrections_in
from agent.recording import Recording, layout
from agent.resolution import with_coma_in_users_terms
from agent.results import Correction, FrameResult, KnobChange, Result, Value, target_nm
from agent.zemlin import Settings
from protocols import Knob
from protocols.aberrations import effective

NEARLY_UNTILTED_MRAD = 0.05  # adds under 0.03 nm of defocus at any Cs


@dataclass(frozen=True)
class View:
    """The column at one end of the run."""

    label: str
    aberrations: dict[str, Value]  # empty without a reliable estimate
    frame: FrameResult | None  # the one that shows it best
    trims: KnobChange | None = None  # that came after this frame
    unseen: bool = False  # it follows a correction that no frame has seen

    @property
    def is_tilted(self) -> bool:
        return self.frame is not None and abs(tilt_mrad(self.frame)) > NEARLY_UNTILTED_MRAD

    @property
    def rings_are_calculated(self) -> bool:
        """A tilt adds defocus and astigmatism of its own, so a tilted frame's rings would misrepresent the column."""
        return (self.is_tilted or self.unseen) and bool(self.aberrations)


@dataclass(frozen=True)
class Run:
    recording: Recording
    result: Result | None  # with what an earlier release did not yet store
    dose_e_a2: float | None
    estimates: list[Estimated]  # as they stood live
    corrections: list[Correction]
    warnings: list[str]
    views: list[View]  # before and after; only one if nothing was changed
    settings: Settings

    @property
    def of_image_shift(self) -> bool:
        """Its frames show several areas, and it aligns nothing."""
        return bool(self.recording.result and self.recording.result.image_shift)

    @property
    def by_rings(self) -> bool:
        return self.recording.result is not None and self.recording.result.method == "zemlin"

    @property
    def estimated(self) -> list[View]:
        return [view for view in self.views if view.aberrations]

    def first_frame_after(self, correction: Correction) -> int:
        """The first that saw it. Exposures that were under way did not."""
        starts = (stretch[0] for stretch in self.settings.stretches)
        return next((start for start in starts if start > correction.after_frame), correction.after_frame + 1)

    @property
    def frames(self) -> list[FrameResult]:
        return self.recording.frames

    @property
    def final(self) -> dict[str, Value]:
        return self.views[-1].aberrations

    def image_path(self) -> dict[float, complex]:
        """By time, where the image would be without a probe tilt: its shift, less the estimated effect of tilt."""
        live, path = {each.index: each.aberrations for each in self.estimates}, {}
        tolerances = self.recording.config.tolerance.by_name()
        for frame in self.frames:
            if frame.flagged or frame.shift_x_nm is None or frame.shift_y_nm is None or frame.index not in live:
                continue
            values = self.final | live[frame.index]
            # The errors of the first, rough estimates would pass for drift.
            if frame.index in self.settings.stretches[0] and any(
                values[name].sigma > tolerance for name, tolerance in tolerances.items() if name in values
            ):
                values |= self.views[0].aberrations
            known = {name: value.value for name, value in values.items() if name != "c11"}
            by_tilt = effective(known, 1e-3 * tilt_mrad(frame))["c11"]
            path[frame.time_s - self.frames[0].time_s] = complex(frame.shift_x_nm, frame.shift_y_nm) - by_tilt
        return path

    def target(self, name: str) -> float:
        return target_nm(name, self.recording.config.target.defocus_nm)

    def off_target(self, name: str, value: Value) -> float:
        return abs(value.value - self.target(name))


def gather(recording: Recording) -> Run:
    events, result = list(recording.events()), _completed_result(recording)
    estimates = {event.index: event for event in events if isinstance(event, Estimated)}
    notices = [event.message for event in events if isinstance(event, Notice)]
    if result and result.image_shift:  # its notices only name the positions
        notices = []
    if result:
        corrections, initial, final = result.corrections, result.initial_aberrations, result.aberrations
    else:
        corrections, initial, final = corrections_in(events), {}, {}
    settings, kept = Settings(recording), [frame for frame in recording.frames if recording.keeps(frame.index)]
    first = _clearest([frame for frame in kept if frame.index in settings.stretches[0]])
    if corrections:
        later = (index for stretch in settings.stretches[1:] for index in stretch)
        near = {index for index in later if _looks_alike(settings.apart(index, -1), recording)}
        last = _clearest([frame for frame in reversed(kept) if frame.index in near])
        trims = (
            KnobChange.of(settings.apart(-1, last.index)) if last and last.index < settings.stretches[-1][0] else None
        )
        label = "Taken back" if corrections[-1].taken_back else "After"
        views = [View("Before", initial, first), View(label, final, last, trims)]
        if result and result.status == "converged" and not result.confirmed:
            views[1] = View("Predicted", final, None, unseen=True)
    else:
        views = [View("Measured" if final else "As found", final, first)]
    warnings = list(dict.fromkeys([*(result.warnings if result else ()), *notices]))
    so_far = next((event.dose_e_a2 for event in reversed(events) if isinstance(event, Tracked)), None)
    dose_e_a2 = result.dose_e_a2 if result else so_far
    return Run(recording, result, dose_e_a2, list(estimates.values()), corrections, warnings, views, settings)


def _completed_result(recording: Recording) -> Result | None:
    """Releases that stored no `confirmed` converged only on frames after their last correction."""
    if (result := recording.result) is None:
        return None
    if result.status == "converged" and b'"confirmed"' not in (recording.folder / layout.RESULT).read_bytes():
        result = replace(result, confirmed=True)
    if result.coma_limit_a is None:
        result = replace(result, voltage_kv=result.voltage_kv or recording.setup.voltage_kv)
        result = with_coma_in_users_terms(result, recording.setup.cs_nm)
    return result


def tilt_mrad(frame: FrameResult) -> complex:
    return complex(frame.tilt_x_mrad, frame.tilt_y_mrad)


def _looks_alike(moves: Mapping[Knob, complex], recording: Recording) -> bool:
    """Whether these moves are trims, or within the tolerances. The loop takes no untilted frame after such moves."""
    tolerances = recording.config.tolerance.by_name()
    limits = {Knob.DEFOCUS: tolerances["c20"], Knob.STIGMATOR: tolerances["c22"]}
    return all(abs(moves[knob]) <= limits.get(knob, 0.0) for knob in beyond_trims(moves))


def _clearest(frames: list[FrameResult]) -> FrameResult | None:
    """The first of the least tilted, and a flagged frame only if there is no other."""
    return min(
        frames, key=lambda frame: (frame.flagged, max(abs(tilt_mrad(frame)), NEARLY_UNTILTED_MRAD)), default=None
    )
