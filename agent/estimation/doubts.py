"""The reasons not to believe an estimate, however small its sigmas."""

from __future__ import annotations

from math import degrees

import numpy as np

from agent.estimation.ledger import Ledger
from agent.estimation.model import StateModel
from agent.estimation.systematics import rotation_angle
from protocols.arrays import Reals
from tracker.match import Mismatch
from tracker.schedule import WINDOW
from tracker.tracker import STRANGER

LEAST_FRAMES = 5
AMPLE_FRAMES = 25  # far more numbers than the usual model has states, so more frames would not help
LEAST_FREEDOM = 2.0  # residual numbers: with none, any shifts fit
LOST_FRAMES, LOST_SHARE = 6, 0.2  # flagged in a row at the end: the specimen is gone
MOVED_PX, MOVED_SIGMAS = 0.15, 5.0  # rms
WILD = 0.02  # of the field: such a scatter is not a stage's vibration, but wrong peaks or wrong tilts
PATTERN_NUMBERS, PATTERN_F = 8, 3.0  # an F test; the fit has taken most of these shapes out of honest residuals
INSIDE = 0.8  # of the good frames' median tilt
MEASURED = 0.3  # of the prior's sigma
SURE = 4.0  # sigmas
LARGEST_ANGLE = 0.15  # rad; the rotation state is linear in it, and turns only the defocus term
CS_RATIO = 1.6  # to the nominal one: no data sheet is that far off, but tilts that are 15 % out of scale give it
SURELY_UNCORRECTED_NM = 3e5  # a Cs that no corrector leaves

STILL = "the image does not move with the tilt"
CHECK_THE_TILTS = "Check that the tilts are in the frames' order, in true units and on the camera's axes"


def doubt_frames(ledger: Ledger, freedom: float) -> str | None:
    """About the recent frames."""
    count, since = len(ledger.entries), max(0, len(ledger.entries) - WINDOW)
    good, lost = ledger.good(since), ledger.flagged_in_a_row()
    if 2 * len(good) < count - since and len(good) < max(LEAST_FRAMES, (count - since - lost) // 2):
        reason = ledger.commonest_reason(since)
        if reason == STRANGER:  # frames match for a while and then fail, as under a transfer model that is far off
            reason += f". {CHECK_THE_TILTS}, and check the pixel size and the voltage"
        return f"only {len(good)} of {count - since} frames could be used; mostly, {reason}"
    if lost >= max(LOST_FRAMES, LOST_SHARE * (count - since)):
        return f"the specimen was lost from frame {count - lost} on; {ledger.commonest_reason(count - lost)}"
    if len(good) >= LEAST_FRAMES and _only_the_rim_fits(ledger):
        return (
            f"the frames at small tilts disagree with those at large ones. {CHECK_THE_TILTS}, and check the pixel size"
        )
    if len(good) >= LEAST_FRAMES and is_still(ledger):
        return f"{STILL}, so there is no specimen in view, only the camera's fixed pattern, or the beam does not tilt"
    if len(good) >= AMPLE_FRAMES and freedom < LEAST_FREEDOM:
        return (
            "the frames are so far apart that the drift allowed for could explain any shifts; "
            "check that the times are in seconds, take frames faster, or lower [process_noise] in the config"
        )
    if len(good) < LEAST_FRAMES or freedom < LEAST_FREEDOM:
        return f"{len(good)} usable frames are too few to check the estimate; take more, at several tilts"
    return None


def _only_the_rim_fits(ledger: Ledger) -> bool:
    """On one ring, wrong tilts pass for other aberrations. It is the frames inside it that then look like outliers."""
    seen = (each for each in ledger.entries[-WINDOW:] if not (isinstance(each.found, Mismatch) and each.found.empty))
    tilted = [each for each in seen if each.tilt and each.exposed]
    rim = np.median([abs(each.tilt) for each in tilted if not each.reason] or [0.0])
    inside = [each for each in tilted if abs(each.tilt) < INSIDE * rim]
    return sum(bool(each.reason) for each in inside) >= max(LEAST_FRAMES, len(inside) / 2)


def is_still(ledger: Ledger) -> bool:
    good = ledger.good(max(0, len(ledger.entries) - WINDOW))
    if len(good) < 2:
        return False
    sigma2 = np.median([match.precision.covariance.trace() for match in good])
    return bool(np.var([match.shift for match in good]) < max(MOVED_PX**2, MOVED_SIGMAS**2 * sigma2))


def doubt_residuals(ledger: Ledger, freedom: float) -> str | None:
    """A stage shakes at random. What the fit leaves of mirrored or reversed tilts is a smooth function of the tilt."""
    recent = ledger.entries[-WINDOW:]
    pairs = [(each.tilt, complex(*each.residual)) for each in recent if each.residual is not None and not each.reason]
    if freedom < PATTERN_NUMBERS + LEAST_FREEDOM or not pairs:
        return None
    t, residuals = np.array(pairs).T
    t /= max(np.abs(t).max(), 1e-30)
    # The model turns only the defocus term. What a small turn does to the Cs term passes for noise, and does no harm.
    turned = np.column_stack([1j * t, 1j * abs(t) ** 2 * t])
    residuals -= turned @ np.linalg.lstsq((turned.conj().T @ turned).real, (turned.conj().T @ residuals).real)[0]
    shapes = np.column_stack([t, t.conj(), abs(t) ** 2 * t, abs(t) ** 2 * t.conj()])
    explained = np.linalg.norm(shapes @ np.linalg.lstsq(shapes, residuals)[0]) ** 2
    left = np.linalg.norm(residuals) ** 2 - explained
    if explained > left * PATTERN_F * PATTERN_NUMBERS / (freedom - PATTERN_NUMBERS):
        return f"the shifts follow the tilts as no lens does, as if mirrored or out of scale. {CHECK_THE_TILTS}"
    return None


def doubt_scatter(noise_nm2: Reals, field_nm: float) -> str | None:
    if (scatter_nm := (float(noise_nm2.trace()) / 2) ** 0.5) > WILD * field_nm:
        return f"the shifts miss the model by {scatter_nm:.1f} nm each. {CHECK_THE_TILTS}, and fit in the field of view"
    return None


def doubt_state(model: StateModel, state: Reals, variances: Reals, cs_nm: float | None) -> str | None:
    """`state` and `variances` are in nm."""
    sigmas = np.sqrt(variances)
    if any(np.any(sigmas[model.slots[name]] > MEASURED * model.scale[model.slots[name]]) for name in ("c20", "c22")):
        return (
            f"the shifts do not determine defocus and astigmatism. {CHECK_THE_TILTS}, and point in several directions"
        )
    lens = slice(model.slots["c20"].start, model.rotation)
    if cs_nm is None and np.all(np.abs(state[lens]) < SURE * sigmas[lens]):
        return (
            f"{STILL}, only with the stage, so the beam may not tilt; if the column is that well corrected, give its Cs"
        )
    if (angle := rotation_angle(model, state, variances, SURE)) > LARGEST_ANGLE:
        return f"the image moves at {degrees(angle):.0f}° or more to the tilt. {CHECK_THE_TILTS}"
    if where := model.slots.get("c40"):
        found, sigma = state[where.start], sigmas[where.start]
        if found + SURE * sigma < min(0.0, 2 * (cs_nm or 0.0)) - SURELY_UNCORRECTED_NM:
            return f"the shifts give a Cs of {found / 1e6:.2f} mm, as if the tilts were reversed. {CHECK_THE_TILTS}"
        uncorrected, margin = cs_nm and cs_nm > SURELY_UNCORRECTED_NM, SURE * sigma
        if cs_nm and uncorrected and not cs_nm / CS_RATIO - margin < found < CS_RATIO * cs_nm + margin:
            return (
                f"the shifts give a Cs of {found / 1e6:.2f} mm, not the nominal {cs_nm / 1e6:.2f} mm. "
                f"{CHECK_THE_TILTS}, and check the pixel size and Cs"
            )
    return None
