"""What a pipeline has found: a snapshot for control, and a result for the user."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from agent.config import Config
from agent.estimation import findings
from agent.estimation.exact_prior import allowing_exact
from agent.estimation.faults import FaultKind
from agent.estimation.kalman import Belief
from agent.estimation.observation import Observation, Setup
from agent.estimation.pipeline import Pipeline
from agent.estimation.snapshot import Cause, Gain, Snapshot
from agent.estimation.states import gain_of
from agent.estimation.validity import LEAST_FRAMES, STILL, check_validity, is_still
from agent.results import USUAL_NAMES, Pair, Result, Value, pair
from protocols import Knob, Optics
from protocols.aberrations import slots
from protocols.arrays import Complexes, Reals


def add_frames(observations: Iterable[Observation], config: Config, setup: Setup) -> Result:
    """The whole pipeline on frames that are already taken."""
    pipeline = Pipeline(config, setup)
    for observation in observations:
        if observation.after_review:
            pipeline.review()
        pipeline.add(observation)
        pipeline.refit_if_due()
    return conclude(pipeline)


def aberrations(pipeline: Pipeline, belief: Belief | None = None, frame: int = -1) -> dict[str, Value]:
    """About the standing tilt of this frame, by `belief`. By default, the latest frame and the latest belief."""
    kalman, states = pipeline.kalman, pipeline.instrument.states
    belief = allowing_exact(belief or kalman.belief, states)
    now = kalman.standing(belief.mean, pipeline.frame_log.entries[frame].optics)
    values, rows = now.value[0].tolist(), now.jacobian[0]
    sigmas = np.sqrt(np.abs(((rows @ belief.covariance) * rows).sum(axis=1))).tolist()
    found = {
        name: (complex(*values[states.slots[name]]), complex(*sigmas[states.slots[name]])) for name in states.reported
    }
    wider = pipeline.revisions.factors
    return {name: Value(*pair(value), *pair(sigma * wider.get(name, 1))) for name, (value, sigma) in found.items()}


def contrast_share(pipeline: Pipeline) -> dict[str, float]:
    """By how much contrast has lowered each variance, as of the latest fit."""
    if not ((fit := pipeline.kalman.fit) and fit.batch.contrast):
        return {}
    both, alone = (aberrations(pipeline, each) for each in (fit.last, fit.last_by_shifts))
    names = (name for name in USUAL_NAMES if name in both)
    return {name: round(max(0.0, 1 - (both[name].sigma / alone[name].sigma) ** 2), 3) for name in names}


def ctf_nm(pipeline: Pipeline, states: Reals, settings: Complexes) -> list[dict[str, Pair]]:
    """What sets the rings of frames with these states and settings: their even aberrations, as the camera sees them."""
    even = {name: where for name, where in slots(pipeline.instrument.states.order).items() if int(name[1]) % 2 == 0}
    seen = pipeline.instrument.forward.apparent(states, settings).value.tolist()
    return [{name: pair(complex(*row[where])) for name, where in even.items()} for row in seen]


def snapshot(pipeline: Pipeline) -> Snapshot:
    kalman, entries = pipeline.kalman, pipeline.frame_log.entries
    optics, gains = entries[-1].optics, {knob: _gain(pipeline, knob) for knob in Knob}
    since = next((k + 1 for k in reversed(range(len(entries))) if not _same_knobs(entries[k].optics, optics)), 0)
    since = max([since, *(each.frame for each in kalman.faults if each.kind is FaultKind.DISTURBANCE)])
    frames_since_change = 0 if entries[-1].reason else len(pipeline.frame_log.good(since))
    return Snapshot(
        len(entries),
        optics,
        aberrations(pipeline),
        check_validity(pipeline),
        pipeline.is_reviewed,
        frames_since_change,
        gains,
        contrast_share(pipeline),
        begun_at=pipeline.frame_log.begun_at,
    )


def conclude(pipeline: Pipeline) -> Result:
    pipeline.review()
    frame_log, states, setup = pipeline.frame_log, pipeline.instrument.states, pipeline.setup
    reason, good = check_validity(pipeline), len(frame_log.good())
    if reason and good < LEAST_FRAMES and good < len(frame_log.entries) / 2:
        frame_log.flag_all("too few other frames confirm it")
    elif reason and reason.cause is Cause.NO_SPECIMEN and is_still(frame_log):
        frame_log.flag_all(STILL)
    frames = [frame_log.result(index) for index in range(len(frame_log.entries))]
    if reason:
        return Result(
            "no_estimate",
            f"no reliable estimate: {reason.message}",
            setup.method,
            frames=frames,
            voltage_kv=setup.voltage_kv,
            pixel_size_nm=setup.pixel_size_nm,
            cause=reason.cause,
        )
    if fit := pipeline.kalman.fit:
        for index, ctf in enumerate(ctf_nm(pipeline, fit.trajectory, fit.batch.settings), pipeline.kalman.first):
            frames[index] = replace(frames[index], ctf_nm=ctf)
    state, found = pipeline.kalman.belief.mean, aberrations(pipeline)
    (xx, xy), (yx, yy) = pipeline.kalman.noise.tolist()
    return Result(
        "measured",
        f"measured from {good} of {len(frames)} frames",
        setup.method,
        aberrations=found,
        initial_aberrations=aberrations(pipeline, pipeline.initial_fit.first, 0) if pipeline.initial_fit else {},
        frames=frames,
        drift_nm_s=pair(complex(*state[states.motion[1]])) if states.drift_order else None,
        rotation_nm=float(
            state[states.slots["tilt_angle"]][0] * found["c20"].re_nm + state[states.slots["tilt_shift"]][1]
        ),
        noise_nm2=((xx, xy), (yx, yy)),
        voltage_kv=setup.voltage_kv,
        pixel_size_nm=setup.pixel_size_nm,
        warnings=findings.warnings(pipeline),
        contrast_share=contrast_share(pipeline),
        instrument=findings.instrument(pipeline),
    )


def _gain(pipeline: Pipeline, knob: Knob) -> Gain:
    belief, entries, where = (
        pipeline.kalman.belief,
        pipeline.frame_log.entries,
        pipeline.instrument.states.slots[gain_of(knob)],
    )
    move = next((by for each in reversed(entries) if (by := entries[-1].optics[knob] - each.optics[knob])), 0j)
    if not move:
        return Gain()
    parts, turn = belief.mean[where], move.conjugate() / move
    rows = np.array([1, 1j, turn, 1j * turn])[: len(parts)]
    variance = max(float(each @ belief.covariance[where, where] @ each) for each in (rows.real, rows.imag))
    return Gain(1 + complex(*parts[:2]), complex(*parts[2:]), complex(1 + rows @ parts), abs(variance) ** 0.5)


def _same_knobs(one: Optics, other: Optics) -> bool:
    return all(one[knob] == other[knob] for knob in Knob)
