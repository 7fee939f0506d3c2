"""What to do after a failure. The terminal, the live page and the report all take it from here."""

from __future__ import annotations

from agent.results import KnobChange, Result
from protocols import Busy, TiltloopError, Unreachable

NO_AGENT = "no_agent"
RINGS = "Use an amorphous area, such as carbon film, with more underfocus or more dose."
# By a failure's cause or, where it has none that is listed, by its status.
REMEDIES = {
    "no_specimen": "Open the column valves and bring a specimen with fine detail into view, then measure again.",
    "specimen_lost": "Check that the beam is on and the stage has settled, return to the specimen and measure again.",
    "too_few_frames": "Take more frames. If many were flagged, use more dose or an area with more detail.",
    "wrong_tilts": (
        "Check the pixel size, the voltage and Cs. Then check the tilts: in the table for files, "
        "or with `tiltloop calibrate` on a microscope."
    ),
    "undetermined": "Use larger tilts in more directions, on an area with more detail.",
    "noise": "Do what the message advises, or widen the tolerances to those that it names.",
    "frames": "Measure again from here, or raise limits.frames in the config, or widen the tolerances.",
    "dose": "Raise limits.dose_e_a2 in the config, or use less dose a frame, or widen the tolerances.",
    "knob_failed": "Try that knob by hand, then run `tiltloop calibrate`.",
    "knob_limits": "Align coarsely by hand, or raise that limit under [limits] in the config.",
    "knob_step": "Widen that tolerance to more than the knob's smallest step.",
    "no_knob": "Allow a knob to move under [limits] in the config, or pass --measure-only.",
    "nonlinear": "Let the column settle and measure again, or give a smaller --extent-um.",
    "no_rings": RINGS,
    "few_rings": RINGS,
    "misfit": "Check the pixel size, the voltage and Cs, and use an area without crystals.",
    "phase_plate": "Retract the phase plate, or fit the images with `tiltloop zemlin --phase-plate`.",
    "power_spectrum": "Use the image itself, and not its power spectrum or a diffraction pattern.",
    "rings_differ": "Run `tiltloop zemlin` with --each, or with --tilts for a tilt series.",
    "unreachable": "Start `tiltloop bridge` or `tiltloop sim`, and check the address with `tiltloop status`.",
    "busy": "Wait until the microscope is free, which `tiltloop status` shows.",
    NO_AGENT: "Start `tiltloop run`, and check that the monitor's --connect is that run's --publish address.",
    "not_converged": "Measure again from here. If it ends the same way, widen the tolerances.",
    "no_estimate": "Check that the frames show a specimen with fine detail, and measure again.",
    "interrupted": "Run it again to finish.",
    "microscope_error": "Check the microscope and the bridge's log, and measure again once `tiltloop status` answers.",
    "bad_input": "Correct what the message names, and start again.",
    "bug": "Report this, and start again.",
}


def next_steps(result: Result, undo: str | None = None) -> list[str]:
    """Sentences, and none after a success. `undo` is the command that undoes this run, if it is not the latest."""
    if not result.exit_code:
        return []
    steps = [REMEDIES.get(result.cause or "", REMEDIES[result.status])]
    if result.left_changed not in (None, KnobChange()):
        steps.append(f"Knobs were left moved: {undo or undo_latest(result.is_stop)} puts them back.")
    return steps


def after_a_kill(*, moved: bool, undo: str) -> list[str]:
    """For a run that ended with no result."""
    return [REMEDIES["interrupted"], *[f"Knobs may have been left moved: {undo} puts them back."] * moved]


def undo_latest(is_stop: bool) -> str:
    """After a stop, --last would also undo the alignment that the collection began with."""
    return f"`tiltloop restore --last{'-stop' * is_stop}`"


def cause_of(error: BaseException) -> str:
    """The key in `REMEDIES` of a failure that left no result."""
    if isinstance(error, Unreachable | Busy):
        return "busy" if isinstance(error, Busy) else "unreachable"
    return status_of(error) if isinstance(error, TiltloopError) else "bug"


def status_of(error: TiltloopError) -> str:
    return {2: "bad_input", 3: "no_estimate"}.get(error.exit_code, "microscope_error")
