"""A recorded run's shifts as the steps of the paper's filter. Its corrections are known inputs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from msgspec import structs

from agent.config import Config, ProcessNoise
from agent.paper.em import ShiftSeries, fit_noise
from agent.paper.kalman import Belief, Step, Transition, innovation, run_filter
from agent.paper.model import StateModel
from agent.recording import Recording
from protocols import Knob, Optics
from protocols.arrays import Reals

ACTS_ON = {Knob.DEFOCUS: "c20", Knob.STIGMATOR: "c22", Knob.COMA: "c31"}
POSITION_NM = 200.0  # one sigma of where the image is: at the start, after any knob has moved, and after a stage jump


def shift_series(recording: Recording, config: Config) -> ShiftSeries:
    """The state holds the aberrations about the first frame's standing tilt."""
    config = structs.replace(config, prior=structs.replace(config.prior, c11_nm=POSITION_NM))
    model = StateModel(config, recording.setup.cs_nm, config.process_noise or ProcessNoise())
    exposures, steps = list(recording.observations(with_pixels=False)), []
    for earlier, exposure, frame in zip(exposures[:1] + exposures, exposures, recording.frames, strict=False):
        dt = max(0.0, exposure.time_s - earlier.time_s)
        offset, noise = _correction(model, earlier.optics, exposure.optics, config.prior.knob_gain_percent / 100)
        tilt = exposure.optics.probe_tilt + exposure.optics.beam_tilt - exposures[0].optics.beam_tilt
        measured = not frame.flagged and frame.shift_x_nm is not None
        steps.append(
            Step(
                Transition(model.transition(dt), offset, model.process_noise(dt) + noise),
                model.observation(tilt),
                np.array([frame.shift_x_nm, frame.shift_y_nm]) if measured else None,
                (frame.sigma_nm or 0.0) ** 2 * np.eye(2),
            )
        )
    return ShiftSeries(Belief(model.prior_mean, np.eye(model.size)), steps)


def with_stage_jumps(run: ShiftSeries, guess: Reals) -> ShiftSeries:
    """Frees the image's position at the most surprising frame, for as long as that makes the series likelier."""
    fit = fit_noise([run], guess)
    while True:
        steps, at = list(run.steps), _most_surprising(run, fit.covariance)
        noise = steps[at].transition.noise.copy()
        noise[:2, :2] += np.eye(2)  # the position's unit is POSITION_NM
        steps[at] = replace(steps[at], transition=replace(steps[at].transition, noise=noise))
        trial = fit_noise([jumped := replace(run, steps=steps)], guess)
        if trial.log_likelihoods[-1] < fit.log_likelihoods[-1] + 1:  # the wide prior has already paid for the freedom
            return run
        run, fit = jumped, trial


def _most_surprising(run: ShiftSeries, noise: Reals) -> int:
    predicted = run_filter(run.prior, run.steps, noise).predicted
    distances = {
        at: innovation(belief, step.observation, step.shift, noise + step.tracking_noise).distance2
        for at, (step, belief) in enumerate(zip(run.steps, predicted, strict=True))
        if step.shift is not None
    }
    return max(distances, key=distances.__getitem__)


def _correction(model: StateModel, before: Optics, after: Optics, gain_error: float) -> tuple[Reals, Reals]:
    """What the moves between two frames add to the state, and the covariance of that."""
    offset, sigma = np.zeros(model.size), np.zeros(model.size)
    for knob, name in ACTS_ON.items():
        if (move := after[knob] - before[knob]) and (where := model.slots.get(name)):
            offset[where] = [move.real, move.imag][: where.stop - where.start]
            sigma[where] = gain_error * abs(move)
    if (tilt := abs(after.beam_tilt - before.beam_tilt)) and "c40" in model.slots:
        # An error e of the standing tilt is a coma of 3·Cs·e.
        cs_nm = (model.prior_mean * model.scale)[model.slots["c40"]]
        sigma[model.slots["c31"]] += 3 * np.abs(cs_nm) * gain_error * tilt
    if any(after[knob] != before[knob] for knob in Knob):  # no lens is perfectly centred
        sigma[model.slots["c11"]] = POSITION_NM
    return offset / model.scale, np.diag(np.square(sigma / model.scale))
