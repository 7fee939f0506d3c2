"""The reasons not to believe an estimate, however small its sigmas."""

from __future__ import annotations

from math import degrees, log

import numpy as np

from agent.estimation.frame_log import FrameLog
from agent.estimation.pipeline import Pipeline
from agent.estimation.snapshot import Cause, Doubt
from agent.estimation.states import PIXEL, PROBE_MAP
from protocols.arrays import Complexes
from tracker.flags import MismatchKind
from tracker.match import Match, Mismatch
from tracker.schedule import WINDOW

LEAST_FRAMES = 6
AMPLE_FRAMES = 20  # by then the tilts are large, and the numbers far more than the usual model has states
LEAST_FREEDOM = 2.0  # residual numbers: with none, any shifts fit
# Shifts that scatter this many times more than configured may be bad frames that the first few cannot outvote.
ROUGH, ROUGH_FREEDOM = 25.0, 16.0
LOST_FRAMES, LOST_SHARE = 6, 0.2  # flagged in a row at the end: the specimen is gone
HOPELESS = 15  # flagged in a row
MOVED_PX, MOVED_SIGMAS = 0.15, 5.0  # rms
WILD = 0.02  # of the field: such a scatter is not a stage's vibration, but wrong peaks or wrong tilts
BIASED_PX = 0.3  # rms: the tracker then finds only part of its own bias
LARGEST_BIAS = 25.0  # times the tracker's own error
SLOW_S = 60.0
INSIDE, INSIDE_FRAMES = 0.8, 4  # of the good frames' median tilt; and the fewest flagged ones there that count
MEASURED, FAINT = 0.3, 0.01  # of the prior's sigma
SURE = 4.0  # sigmas
# No instrument that is set up is this far beyond two sigmas of its priors, so the tilts are not the frames' own.
LARGEST_ANGLE, LARGEST_SCALE, LARGEST_DISTORTION = 0.08, 0.08, 0.04
WIDEST_PRIOR = 0.4  # of the pixel or the tilts: frames that need a wider one follow neither
CS_RATIO = 1.6  # to the nominal one: no data sheet is that far off, but tilts that are 15 % out of scale give it
SURELY_UNCORRECTED_NM = 3e5  # a Cs that no corrector leaves

NO_LENS = "the frames follow the tilts as no lens does, as if mirrored or out of scale"
STILL = "the image does not move with the tilt"
CHECK_THE_TILTS = "Check that the tilts are in the frames' order, in true units and on the camera's axes"


def check_validity(pipeline: Pipeline) -> Doubt | None:
    """Why there is no reliable estimate, if there is none."""
    frame_log, kalman = pipeline.frame_log, pipeline.kalman
    found = _of_frames(frame_log) or _of_motion(pipeline) or _of_freedom(pipeline)
    found = found or _of_aberrations(pipeline) or _of_instrument(pipeline)
    if frame_log.flagged_in_a_row() >= HOPELESS and len(kalman):
        return (
            Doubt(found.cause, found.message, True)
            if found
            else Doubt(Cause.SPECIMEN_LOST, frame_log.commonest_reason(), True)
        )
    return found


def is_still(frame_log: FrameLog) -> bool:
    good = frame_log.good(max(0, len(frame_log.entries) - WINDOW))
    if len(good) < 2:
        return False
    sigma2 = np.median([match.precision.covariance.trace() for match in good])
    return bool(np.var([match.shift for match in good]) < max(MOVED_PX**2, MOVED_SIGMAS**2 * sigma2))


def _wrong_tilts(symptom: str, also: str = "") -> Doubt:
    return Doubt(Cause.WRONG_TILTS, f"{symptom}. {CHECK_THE_TILTS}{also and ', and '}{also}")


def _of_frames(frame_log: FrameLog) -> Doubt | None:
    """About the recent frames."""
    count, since = len(frame_log.entries), max(frame_log.begun_at, len(frame_log.entries) - WINDOW)
    good, lost = frame_log.good(since), frame_log.flagged_in_a_row()
    if 2 * len(good) < count - since and len(good) < max(LEAST_FRAMES, (count - since - lost) // 2):
        reason, kind = frame_log.commonest_flag(since)
        message = f"only {len(good)} of {count - since} frames could be used; mostly, {reason}"
        # Frames that match for a while and then fail are a sign of a transfer model that is far off.
        if kind is MismatchKind.OTHER_SPECIMEN:
            return _wrong_tilts(message, "check the pixel size and the voltage")
        return Doubt(Cause.NO_SPECIMEN, message)
    if lost >= max(LOST_FRAMES, LOST_SHARE * (count - since)):
        message = f"the specimen was lost from frame {count - lost} on; {frame_log.commonest_reason(count - lost)}"
        return Doubt(Cause.SPECIMEN_LOST, message)
    if len(good) < LEAST_FRAMES:
        return _too_few(len(good))
    if _only_the_rim_fits(frame_log):
        return _wrong_tilts("the frames at small tilts disagree with those at large ones", "check the pixel size")
    if is_still(frame_log):
        cause = "there is no specimen in view, only the camera's fixed pattern, or the beam does not tilt"
        return Doubt(Cause.NO_SPECIMEN, f"{STILL}, so {cause}", len(good) >= AMPLE_FRAMES)
    return None


def _too_few(good: int) -> Doubt:
    message = f"{good} usable frames are too few to check the estimate; take more, at several tilts"
    return Doubt(Cause.TOO_FEW_FRAMES, f"{message}. {CHECK_THE_TILTS}" if good >= AMPLE_FRAMES else message)


def _only_the_rim_fits(frame_log: FrameLog) -> bool:
    """On one ring, wrong tilts pass for other aberrations. It is the frames inside it that then look like outliers."""
    seen = (
        each
        for each in frame_log.entries[frame_log.begun_at :][-WINDOW:]
        if not (isinstance(each.found, Mismatch) and each.found.empty)
    )
    tilted = [each for each in seen if each.tilt and each.exposed]
    rim = np.median([abs(each.tilt) for each in tilted if not each.reason] or [0.0])
    inside = [each for each in tilted if abs(each.tilt) < INSIDE * rim]
    return sum(bool(each.reason) for each in inside) >= max(INSIDE_FRAMES, len(inside) / 2)


def _of_motion(pipeline: Pipeline) -> Doubt | None:
    """Whether a smooth drift explains the shifts. This needs no fit, for the fit of such frames can end anywhere."""
    cs_nm, entries = pipeline.setup.cs_nm, pipeline.frame_log.entries[pipeline.kalman.first :]
    good = [(each.time_s, each.tilt, each.found.shift) for each in entries if isinstance(each.found, Match)]
    if len(good) < 2 * LEAST_FRAMES:
        return None
    times, tilts, shifts = np.array(good).T
    drift = np.vander((times - times.mean()) / (times.std() or 1.0), 4)
    by_cs = (SURELY_UNCORRECTED_NM if cs_nm is None else cs_nm) * tilts * np.abs(tilts) ** 2
    # A defocus can cancel a part of what Cs does.
    least_px = _unexplained(by_cs, np.c_[drift, tilts]) / pipeline.setup.pixel_size_nm
    return _no_tilt(cs_nm) if _unexplained(shifts, drift) < min(1.0, least_px / CS_RATIO**2) else None


def _unexplained(values: Complexes, columns: Complexes) -> float:
    """The rms that least squares leave."""
    return float(np.std(values - columns @ np.linalg.lstsq(columns, values)[0]))


def _no_tilt(cs_nm: float | None) -> Doubt:
    advice = (
        "if the column is that well corrected, give its Cs"
        if cs_nm is None
        else f"or else Cs is near zero, and not the nominal {cs_nm / 1e6:.2f} mm"
    )
    return Doubt(Cause.WRONG_TILTS, f"{STILL}, only with the stage, so the beam may not tilt; {advice}")


def _of_freedom(pipeline: Pipeline) -> Doubt | None:
    kalman, good = pipeline.kalman, len(pipeline.frame_log.good(pipeline.kalman.first))
    # A stage shakes at random. What the fit leaves of mirrored or reversed tilts is a smooth function of the tilt.
    if kalman.levels.get("tracking_bias", 0.0) > 2 * log(LARGEST_BIAS):
        return _wrong_tilts(NO_LENS)
    allowed_px = BIASED_PX if pipeline.tracker.modelled else MOVED_PX  # a plain template shows less of its bias
    if kalman.fit and np.std(kalman.fit.batch.bias) > allowed_px * pipeline.setup.pixel_size_nm:
        symptom = "fine and coarse detail move differently with the tilt, and not as the lens would move them"
        return _wrong_tilts(symptom, "check the pixel size and the voltage")
    if kalman.freedom < LEAST_FREEDOM and good >= AMPLE_FRAMES:
        # A fit uses up so many frames by widening its priors, and what it has widened them for is the better reason.
        return _of_aberrations(pipeline) or _of_instrument(pipeline) or _too_few(good)
    rough = kalman.levels.get("vibration", 0.0) > 2 * log(ROUGH)
    if kalman.freedom < (ROUGH_FREEDOM if rough else LEAST_FREEDOM):
        return _too_few(good)
    scatter_nm = (float(kalman.noise.trace()) / 2) ** 0.5
    # If the contrast does not follow the tilts either, a much smaller scatter says that they are wrong.
    allowed_px = (
        WILD * pipeline.tracker.field_px if pipeline.tracker.modelled and not pipeline.contrast_ruled_out else 1.0
    )
    if scatter_nm > allowed_px * pipeline.setup.pixel_size_nm:
        return _wrong_tilts(f"the shifts miss the model by {scatter_nm:.1f} nm each", "fit in the field of view")
    return None


def _of_instrument(pipeline: Pipeline) -> Doubt | None:
    states, belief = pipeline.instrument.states, pipeline.kalman.belief
    beyond = np.maximum(0, np.abs(belief.mean - states.mean) - SURE * belief.sigma - 2 * states.sigma)
    (angle,), (scale,) = beyond[states.slots["tilt_angle"]], beyond[states.slots["tilt_scale"]]
    if angle > LARGEST_ANGLE:
        return _wrong_tilts(f"the image moves at {degrees(LARGEST_ANGLE + angle):.0f}° or more to the tilt")
    distorted = beyond[states.index(["tilt_skew", "tilt_cubic"])].max() > LARGEST_DISTORTION
    levels = pipeline.kalman.levels
    widened = max(
        states.sigma[states.slots[name].start] * np.exp(levels.get(name, 0.0) / 2) for name in (*PIXEL, *PROBE_MAP)
    )
    if distorted or widened > WIDEST_PRIOR or np.any(np.abs(belief.mean) > states.bound):
        return _wrong_tilts(NO_LENS)
    if max(scale, beyond[states.index(PIXEL)].max()) > LARGEST_SCALE:
        return _wrong_tilts(
            "the tilts and the pixel size contradict each other", "check the pixel size and the voltage"
        )
    return None


def _of_aberrations(pipeline: Pipeline) -> Doubt | None:
    states, belief, cs_nm = pipeline.instrument.states, pipeline.kalman.belief, pipeline.setup.cs_nm
    state, sigmas, second = belief.mean, belief.sigma, states.index(["c20", "c22"])
    prior = pipeline.config.prior
    if np.any(sigmas[second] > MEASURED * np.array([prior.c20_nm, prior.c22_nm, prior.c22_nm])):
        if slow := far_apart(pipeline.frame_log):
            return Doubt(Cause.UNDETERMINED, slow)
        message = f"the frames do not determine defocus and astigmatism. {CHECK_THE_TILTS}"
        return Doubt(Cause.UNDETERMINED, f"{message}, and point in several directions")
    lens = slice(2, states.aberrations.stop)
    if cs_nm is None and np.all(np.abs(state[lens]) < np.maximum(SURE * sigmas, FAINT * states.sigma)[lens]):
        return _no_tilt(cs_nm)
    (found,), (margin,) = state[states.slots["c40"]], SURE * sigmas[states.slots["c40"]]
    if found + margin < min(0.0, 2 * (cs_nm or 0.0)) - SURELY_UNCORRECTED_NM:
        return _wrong_tilts(f"the frames give a Cs of {found / 1e6:.2f} mm, as if the tilts were reversed")
    if cs_nm and cs_nm > SURELY_UNCORRECTED_NM and not cs_nm / CS_RATIO - margin < found < CS_RATIO * cs_nm + margin:
        symptom = f"the frames give a Cs of {found / 1e6:.2f} mm, not the nominal {cs_nm / 1e6:.2f} mm"
        return _wrong_tilts(symptom, "check the pixel size and Cs")
    return None


def far_apart(frame_log: FrameLog) -> str | None:
    """A sentence, if the frames' times look as if they were not in seconds."""
    if (
        len(frame_log.entries) < 2
        or (step_s := np.median(np.diff([each.time_s for each in frame_log.entries]))) < SLOW_S
    ):
        return None
    return (
        f"the frames are {step_s:.0f} s apart, so drift hides most of the shifts; check that the times are in seconds"
    )
