"""What a pipeline has found, in the user's terms."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from agent.config import Config
from agent.estimation.doubts import (
    CHECK_THE_TILTS,
    LEAST_FRAMES,
    STILL,
    SURE,
    SURELY_UNCORRECTED_NM,
    doubt_frames,
    doubt_residuals,
    doubt_scatter,
    doubt_state,
    is_still,
)
from agent.estimation.dynamics import Break
from agent.estimation.fit import PRIOR_FREEDOM
from agent.estimation.kalman import Belief
from agent.estimation.observation import Observation, Setup
from agent.estimation.pipeline import Pipeline
from agent.estimation.systematics import miscalibration, rotation_angle, truncation
from agent.results import Result, Value, pair
from protocols.arrays import Reals

NOTABLE_ANGLE = 0.01  # rad
NOTABLE_CS = 2.0  # sigmas of the prior
BREAKS = {
    Break.STAGE_JUMP: "the image jumped at frame {}",
    Break.DISTURBANCE: "the aberrations changed at frame {}, although no knob did",
}


def digest(observations: Iterable[Observation], config: Config, setup: Setup) -> Result:
    """The whole pipeline on frames that are already taken."""
    pipeline = Pipeline(config, setup)
    for observation in observations:
        if observation.after_review:
            conclude(pipeline)
        pipeline.add(observation)
        pipeline.tidy()
    return conclude(pipeline)


def aberrations(pipeline: Pipeline, belief: Belief | None = None) -> dict[str, Value]:
    """Now, or for another belief, with every known error in the sigmas."""
    model = pipeline.model
    state, variances = _in_nm(pipeline, belief)
    systematic = miscalibration(model, state, variances, pipeline.setup.tilt_error)
    sigmas = np.sqrt(variances + systematic + pipeline.misfit + truncation(model, pipeline.largest_tilt))
    values, errors = state.tolist(), sigmas.tolist()
    found = {}
    for name, where in model.slots.items():
        if name != "c11":
            value, sigma = complex(*values[where]), complex(*errors[where])
            found[name] = Value(value.real, value.imag, sigma.real, sigma.imag)
    return found


def doubt(pipeline: Pipeline) -> str | None:
    """Why there is no reliable estimate, if there is none."""
    history, setup = pipeline.history, pipeline.setup
    return (
        doubt_frames(pipeline.ledger, history.freedom)
        or doubt_scatter(history.noise, pipeline.tracker.field_px * setup.pixel_size_nm)
        or (doubt_residuals(pipeline.ledger, history.freedom) if pipeline.is_noisy else None)
        or doubt_state(pipeline.model, *_in_nm(pipeline), setup.cs_nm)
    )


def conclude(pipeline: Pipeline) -> Result:
    pipeline.finish()
    ledger, model, setup = pipeline.ledger, pipeline.model, pipeline.setup
    reason, good = doubt(pipeline), len(ledger.good())
    if reason and good < LEAST_FRAMES and good < len(ledger.entries) / 2:
        ledger.disown("too few other frames confirm it")
    elif reason and reason.startswith(STILL) and is_still(ledger):
        ledger.disown(STILL)
    frames = [ledger.result(index) for index in range(len(ledger.entries))]
    if reason:
        message = f"no reliable estimate: {reason}"
        return Result(
            "no_estimate",
            message,
            frames=frames,
            voltage_kv=setup.voltage_kv,
            pixel_size_nm=setup.pixel_size_nm,
            warnings=_without_cs(pipeline),
        )
    state, _ = _in_nm(pipeline)
    (xx, xy), (yx, yy) = pipeline.history.noise.tolist()
    return Result(
        "measured",
        f"measured from {good} of {len(frames)} frames",
        aberrations=aberrations(pipeline),
        initial_aberrations=aberrations(pipeline, pipeline.initial),
        frames=frames,
        drift_nm_s=pair(complex(*state[model.motion[:, 1]])) if model.drift_order else None,
        rotation_nm=float(state[model.rotation]),
        noise_nm2=((xx, xy), (yx, yy)),
        voltage_kv=setup.voltage_kv,
        pixel_size_nm=setup.pixel_size_nm,
        warnings=[*_without_cs(pipeline), *_warnings(pipeline)],
    )


def _in_nm(pipeline: Pipeline, belief: Belief | None = None) -> tuple[Reals, Reals]:
    """The state and its variances. The noise is learned, so the errors follow Student's t and not a Gaussian."""
    belief, scale = belief or pipeline.history.belief, pipeline.model.scale
    freedom = pipeline.history.freedom + PRIOR_FREEDOM
    return belief.mean * scale, np.abs(belief.covariance.diagonal()) * scale**2 * freedom / (freedom - 2)


def _without_cs(pipeline: Pipeline) -> list[str]:
    left_out = "c40" not in pipeline.model.slots and (pipeline.setup.cs_nm or 0.0) > SURELY_UNCORRECTED_NM
    return (
        ["the model leaves out this column's Cs, which spoils the estimate; set model.order to 4"] if left_out else []
    )


def _warnings(pipeline: Pipeline) -> list[str]:
    model, nominal = pipeline.model, pipeline.setup.cs_nm
    state, variances = _in_nm(pipeline)
    warnings = [BREAKS[kind].format(index) for index, kind in sorted(pipeline.history.breaks.items()) if kind in BREAKS]
    if not pipeline.tracker.modelled:
        warnings.append(
            "the contrast does not follow the thin-specimen model, so a plain template was used; "
            "check the pixel size and the voltage, or move to a thinner area"
        )
    if (angle := rotation_angle(model, state, variances, SURE)) > NOTABLE_ANGLE:
        warnings.append(f"the tilts are turned by at least {np.degrees(angle):.1f}° against the camera's axes")
    if nominal is not None and (where := model.slots.get("c40")):
        found = state[where.start]
        if abs(found - nominal) > NOTABLE_CS * model.scale[where.start]:
            warnings.append(f"Cs comes out at {found / 1e6:.2f} mm, not {nominal / 1e6:.2f} mm. {CHECK_THE_TILTS}")
    return warnings
