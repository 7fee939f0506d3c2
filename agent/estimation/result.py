"""What an estimator has found, as the user gets it."""

from __future__ import annotations

from collections.abc import Iterable

from msgspec import UNSET
from msgspec.structs import replace

from agent.config import Config
from agent.estimation import findings, readings
from agent.estimation.estimator import Estimator
from agent.estimation.observation import Observation, Setup
from agent.results import Result, pair
from protocols import Optics


def add_frames(observations: Iterable[Observation], config: Config, setup: Setup) -> Result:
    """The whole estimator on frames that are already taken."""
    estimator, optics = Estimator(config, setup), Optics()
    for observation in observations:
        optics = estimator.add(observation).optics
    return result_of(estimator, optics)


def result_of(estimator: Estimator, optics: Optics) -> Result:
    """With the aberrations for these knobs."""
    setup, states, area = estimator.model.setup, estimator.model.states, estimator.area
    doubt = estimator.estimate.doubt
    # A frame that no other has matched has shown no specimen.
    alone = {"flagged": True, "reason": "no other frame confirms it"}
    frames = [each if each.flagged or each.peak else replace(each, **alone) for each in estimator.log.entries]
    frames = [replace(each, ctf_nm=UNSET) if each.flagged or doubt else each for each in frames]
    known = Result(
        "no_estimate", "", setup.method, frames=frames, voltage_kv=setup.voltage_kv, pixel_size_nm=setup.pixel_size_nm
    )
    if doubt or not area:
        assert doubt
        return replace(known, message=f"no reliable estimate: {doubt.message}", cause=doubt.cause)
    state, found = area.fit.latest.mean, readings.values_of(states, readings.after_moving(area, optics))
    drift, ((xx, xy), (yx, yy)) = readings.drift(states, area.fit.latest), readings.noise_nm2(area).tolist()
    return replace(
        known,
        status="measured",
        message=f"measured from {sum(not each.flagged for each in frames)} of {len(frames)} frames",
        aberrations=found,
        initial_aberrations=estimator.initial,
        drift_nm_s=pair(drift.value) if drift else None,
        rotation_nm=float(
            state[states.slots["tilt_angle"]][0] * found["c20"].re_nm + state[states.slots["tilt_shift"]][1]
        ),
        noise_nm2=((xx, xy), (yx, yy)),
        warnings=findings.warnings(estimator, area),
        contrast_share=readings.contrast_share(area),
        instrument=findings.instrument(area),
        tile_weights=readings.tile_weights(area),
    )
