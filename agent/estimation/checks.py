"""The reasons not to believe an estimate, however small its sigmas."""

from __future__ import annotations

from math import degrees, log

import numpy as np

from agent.estimation import readings
from agent.estimation.area import Area
from agent.estimation.changes import Kind
from agent.estimation.dynamics import TAILS
from agent.estimation.estimate import Cause, Doubt
from agent.estimation.frame_log import CONTRADICTED, NO_PEAK, OTHER_SPECIMEN, FrameLog, commonest_reason
from agent.estimation.links import USUAL_TILT
from agent.estimation.smoother import UNUSUAL
from agent.estimation.specimen import CONTRAST_RAD
from agent.estimation.states import CONTRAST_LENS, PIVOT_SIGMA_NM, PIXEL, PIXEL_SIGMA, PROBE_MAP
from tracker.contrast.phase import SHIFT

LEAST_FRAMES = 3  # a tilt that had not settled looks exactly like coma, so one tilted frame proves nothing
LOST_FRAMES = 6  # flagged in a row at the end: the specimen is gone
SURE = 4.0  # sigmas
WILD = 0.02  # of the field: such a scatter is not a stage's vibration, but wrong peaks or wrong tilts
CONTRADICTED_RAD = 0.15  # contrast that misses the model by this much in each frame does not follow the lens
LARGEST_ERROR = 0.08  # of an angle or a scale: no instrument that is set up is this far beyond two sigmas of its priors
CS_RATIO = 1.6  # to the nominal one: no data sheet is that far off, but tilts that are 15 % out of scale give it
SURELY_UNCORRECTED_NM = 3e5  # a Cs that no corrector leaves
CLEAR_RINGS = 0.6  # the visibility from which a specimen's contrast is a weak object's
SLOW_S = 60.0

STILL = "the image does not move with the tilt"
CHECK_THE_TILTS = "Check that the tilts are in the frames' order, in true units and on the camera's axes"
_CHECK_THE_SCALES = "check the pixel size, Cs and the voltage. If the contrast is not a lens's, try --method shift"


def contradiction(area: Area, surprises: int) -> Doubt | None:
    """Why these frames cannot be those of a lens at these tilts. `surprises` counts its recent unexplained changes."""
    if len(area.fit.window.steps) < LEAST_FRAMES:
        return None
    found = _of_lens(area) or _of_misfit(area, surprises) or _of_instrument(area) or _of_faint_rings(area)
    return _no_tilt(area) if (found or _is_unlikely(area)) and _only_drifts(area) else found


def doubt_of(area: Area | None, frames: FrameLog, earlier: Doubt | None = None) -> Doubt | None:
    """Why else there is no reliable estimate. `earlier` is a contradiction for which frames were given up."""
    if found := _of_flags(frames):
        return found
    count = sum(not frames.entries[each].flagged for each in area.fit.window.place) if area else 0
    if not area or count < LEAST_FRAMES * (2 if earlier or _is_unlikely(area) else 1):
        advice = far_apart(frames) or "take more, at several tilts"
        return earlier or Doubt(
            Cause.TOO_FEW_FRAMES, f"{count} usable frames are too few to check the estimate; {advice}"
        )
    # A camera's own pattern can pass for a specimen, but it stands still.
    if np.ptp(area.fit.terms[:, SHIFT], axis=0).max() < area.tiling.sampling.pixel_nm / 2:
        return Doubt(Cause.NO_SPECIMEN, f"{STILL}, so the specimen may be out of view, or the tilts too small")
    return _of_width(area, frames)


def is_contradicted(area: Area) -> bool:
    """Whether the contrast's level of noise has risen so far that only the shifts count."""
    levels = area.fit.posterior.levels
    in_frames = levels.get("contrast", 0.0) > 2 * log(CONTRADICTED_RAD / CONTRAST_RAD)
    return in_frames or levels.get("contrast_lens", 0.0) > -2 * log(CONTRAST_LENS)


def far_apart(frames: FrameLog) -> str | None:
    """A sentence, if the frames' times look as if they were not in seconds."""
    if len(frames.entries) < 2 or (step_s := np.median(np.diff([each.time_s for each in frames.recent]))) < SLOW_S:
        return None
    return (
        f"the frames are {step_s:.0f} s apart, so drift hides most of the shifts; check that the times are in seconds"
    )


def _wrong_tilts(symptom: str, also: str = "") -> Doubt:
    return Doubt(Cause.WRONG_TILTS, f"{symptom}. {CHECK_THE_TILTS}{also and ', and '}{also}")


def _no_tilt(area: Area) -> Doubt:
    cs_nm, advice = area.fit.window.model.setup.cs_nm, "if the column is that well corrected, give its Cs"
    if cs_nm is not None:
        advice = f"or else Cs is near zero, and not the nominal {cs_nm / 1e6:.2f} mm"
    message = f"{STILL}, so the beam may not tilt, or there is no specimen in view; {advice}. {CHECK_THE_TILTS}"
    return Doubt(Cause.WRONG_TILTS, message)


def _only_drifts(area: Area) -> bool:
    """Whether the image has followed a straight line in time, to a fifth of a pixel."""
    times_s, shifts_nm = np.array([each.time_s for each in area.fit.window.steps]), area.fit.terms[:, SHIFT]
    line = np.vander(times_s - times_s[0], 2)
    return bool(np.std(shifts_nm - line @ np.linalg.lstsq(line, shifts_nm)[0]) < area.tiling.sampling.pixel_nm / 5)


def _of_flags(frames: FrameLog) -> Doubt | None:
    recent, lost = [each for each in frames.recent if each.reason != CONTRADICTED], frames.flagged_in_a_row()
    good = sum(not each.flagged and each.peak > 0 for each in recent)
    if 2 * good < len(recent) - lost * (good >= LEAST_FRAMES) and any(each.flagged for each in recent):
        reason = commonest_reason(recent)
        message = f"only {good} of {len(recent)} frames could be used; mostly, {reason}"
        # Frames that match for a while and then fail are a sign of a transfer that is far from the expected one.
        if reason == OTHER_SPECIMEN or (reason == NO_PEAK and good > 1):
            return _wrong_tilts(message, _CHECK_THE_SCALES)
        return Doubt(Cause.NO_SPECIMEN, message)
    if lost >= LOST_FRAMES:
        first = len(frames.entries) - lost
        return Doubt(
            Cause.SPECIMEN_LOST, f"the specimen was lost from frame {first} on; {commonest_reason(recent[-lost:])}"
        )
    return None


def _is_unlikely(area: Area) -> bool:
    """Whether the fit needs an accident or an unusual instrument. So few frames can fit anything that way."""
    levels, names = area.fit.posterior.levels, (*PIXEL, *PROBE_MAP, "tilt_shift", "contrast_lens")
    if any(each.kind is not Kind.HEIGHT and not each.after_a_move for each in area.fit.changes):
        return True
    return any(levels.get(name, 0.0) > UNUSUAL for name in names) or levels["vibration"] > 2 * TAILS["vibration"].centre


def _of_lens(area: Area) -> Doubt | None:
    states, belief, cs_nm = area.fit.window.model.states, area.fit.latest, area.fit.window.model.setup.cs_nm
    (found,), (margin,) = belief.mean[states.slots["c40"]], SURE * belief.sigma[states.slots["c40"]]
    uncorrected = cs_nm is None or cs_nm > SURELY_UNCORRECTED_NM
    lens = states.index(["c20", "c22", "c31"])
    faint = np.maximum(SURE * belief.sigma, 0.01 * states.sigma)[lens]
    if uncorrected and abs(found) + margin < SURELY_UNCORRECTED_NM and np.all(np.abs(belief.mean[lens]) < faint):
        return _no_tilt(area)
    if found + margin < min(0.0, 2 * (cs_nm or 0.0)) - SURELY_UNCORRECTED_NM:
        return _wrong_tilts(f"the frames give a Cs of {found / 1e6:.2f} mm, as if the tilts were reversed")
    if cs_nm and uncorrected and not cs_nm / CS_RATIO - margin < found < CS_RATIO * cs_nm + margin:
        symptom = f"the frames give a Cs of {found / 1e6:.2f} mm, not the nominal {cs_nm / 1e6:.2f} mm"
        return _wrong_tilts(symptom, _CHECK_THE_SCALES)
    return None


def _of_misfit(area: Area, surprises: int) -> Doubt | None:
    fit, pixel_nm = area.fit, area.tiling.sampling.pixel_nm
    if surprises >= LEAST_FRAMES or len(fit.changes) >= max(LEAST_FRAMES, len(fit.window.steps) / 3):
        return _wrong_tilts("the frames follow the tilts as no lens does", _CHECK_THE_SCALES)
    scatter_nm = float(np.sqrt(np.mean(np.square(fit.passing[:, :2]))))
    scatter_nm = min(scatter_nm, (float(readings.noise_nm2(area).trace()) / 2) ** 0.5)
    # If the contrast does not follow the tilts either, a much smaller scatter says that they are wrong.
    missed_rad = fit.passing[:, fit.window.model.states.slots["contrast_error"]] / area.nm_per_rad
    follows = bool(area.latest) and not is_contradicted(area) and np.std(missed_rad[:, :3]) < CONTRADICTED_RAD
    if scatter_nm > pixel_nm * (WILD * min(area.tiling.shape) if follows else 1.0):
        return _wrong_tilts(f"the shifts miss the model by {scatter_nm:.1f} nm each", "fit in the field of view")
    return None


def _of_instrument(area: Area) -> Doubt | None:
    states, belief = area.fit.window.model.states, area.fit.latest
    beyond = np.maximum(0, np.abs(belief.mean - states.mean) - SURE * belief.sigma - 2 * states.sigma)
    if (angle := beyond[states.slots["tilt_angle"].start]) > LARGEST_ERROR:
        return _wrong_tilts(f"the image moves at {degrees(angle):.0f}° or more to the tilt")
    largest = max(USUAL_TILT, *(abs(each.optics.probe_tilt) for each in area.fit.window.steps))
    beyond[states.slots["tilt_cubic"]] *= (largest / USUAL_TILT) ** 2  # which is stated for the usual tilt
    distorted = beyond[states.index(["tilt_skew", "tilt_cubic"])].max() > LARGEST_ERROR / 2
    if distorted or np.any(states.bounded(belief.mean) != belief.mean):
        symptom = "the frames follow the tilts as no lens does, as if they were mirrored, out of scale or not applied"
        return _wrong_tilts(symptom, _CHECK_THE_SCALES)
    if beyond[states.index(["tilt_scale", *PIXEL])].max() > LARGEST_ERROR:
        return _wrong_tilts("the tilts and the pixel size contradict each other", _CHECK_THE_SCALES)
    return None


def _of_faint_rings(area: Area) -> Doubt | None:
    """A wrong pixel size or pivot point can reconcile any contrast with the shifts, so it takes clear rings."""
    states, belief = area.fit.window.model.states, area.fit.latest
    at = [states.slots[name].start for name in ("pixel_size", "tilt_shift")]
    likely = 3 * np.maximum(states.sigma[at], [PIXEL_SIGMA, PIVOT_SIGMA_NM])
    if area.visibility >= CLEAR_RINGS or np.all(np.abs(belief.mean - states.mean)[at] < likely):
        return None
    symptom = "the contrast agrees with the shifts only if the pixel size or the pivot points are far off"
    return _wrong_tilts(symptom, _CHECK_THE_SCALES)


def _of_width(area: Area, frames: FrameLog) -> Doubt | None:
    prior, states = area.fit.window.model.config.prior, area.fit.window.model.states
    belief, second = area.fit.latest, states.index(["c20", "c22"])
    # Far from focus, the pixel's size and shape alone leave a few per cent of the defocus open.
    allowed = 0.3 * np.array([prior.c20_nm, *[prior.c22_nm] * 2]) + 0.03 * abs(belief.mean[second[0]])
    if np.all(belief.sigma[second] < allowed):
        return None
    message = f"the frames do not determine defocus and astigmatism. {CHECK_THE_TILTS}, and point in several directions"
    return Doubt(Cause.UNDETERMINED, far_apart(frames) or message)
