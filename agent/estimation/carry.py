"""The aberrations are carried from one measurement to the next. The position and the drift start afresh."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from agent.estimation.dynamics import Dynamics
from agent.estimation.fit import Start
from agent.estimation.kalman import Belief
from agent.estimation.observation import Carried
from protocols import BadInput
from protocols.arrays import Reals

if TYPE_CHECKING:
    from agent.estimation.pipeline import Pipeline

# Each measurement keeps this share of what was known. Errors that the model lacks then never outgrow the sigmas.
MEMORY = 0.8


def carry(pipeline: Pipeline, pause_s: float) -> Carried:
    model, belief = pipeline.model, pipeline.history.belief
    part = slice(2, model.rotation + 1)
    scale = model.scale[part]
    covariance = (belief.covariance / MEMORY + model.process_noise(pause_s))[part, part] * np.outer(scale, scale)
    return Carried((belief.mean[part] * scale).tolist(), covariance.tolist(), pipeline.history.noise.tolist())


def start_from(dynamics: Dynamics, noise: Reals, carried: Carried | None) -> Start:
    prior = dynamics.prior()
    if carried is None:
        return Start(prior, noise)
    part = slice(2, dynamics.model.rotation + 1)
    scale, mean, covariance = dynamics.model.scale[part], prior.mean.copy(), prior.covariance.copy()
    try:
        mean[part] = np.array(carried.state_nm) / scale
        covariance[part, part] = np.array(carried.covariance_nm2) / np.outer(scale, scale)
        return Start(Belief(mean, covariance), (noise + np.array(carried.noise_nm2)) / 2, carried=True)
    except ValueError:
        raise BadInput("the filter that this recording carries over is for another model.order; keep its own") from None
